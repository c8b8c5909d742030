"""The search under constraints or `combine`, which measures the outputs' means as it verifies."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ..interface import Asking, Task
from .averaged import Averaged
from .evidence import CONFIRMING, verify
from .gauss_newton import GaussNewton, is_a_fit
from .lagrangian import Lagrangian
from .limits import Limits, Standing
from .quasi_newton import Model
from .search import Search
from .state import State
from .steered import SteeredAveraged, SteeredNewton

# The means get between these multiples of what the descent has spent since they last did: more,
# the more their errors cost beside what it still gains.
MEANS_SHARES = (0.1, 4.0)
ROUGH_GRADIENTS = 5  # Under rough constraints, a step spends the price of so many at least.
FAR_OUTSIDE = 0.1  # A candidate fails by so much more violation than the incumbent has.
# A step of a fit spends this share of the budget or else of the spending on its slopes, and this
# multiple of that on the means.
FIRST_FIT, FIT_GROWTH, FIT_MEANS = 0.01, 0.08, 1.5
MOST_FAILURES = 5  # Of its steps, before the base descent takes over.
FEWEST_ROWS = 100  # It needs so many for each variable,
MOST_FITTED = 30  # and gives way to gradients in more variables than this.


class StructuredSearch(Search):
    averaged, newton = SteeredAveraged, SteeredNewton
    least_wait, fewest_steps = 15, 60
    meter: Lagrangian

    def __init__(self, task: Task) -> None:
        super().__init__(task, Lagrangian(task))
        self._limits = Limits(self.meter)
        self._start: Standing | None = None  # That of x0,
        self._standing: Standing | None = None  # and of the incumbent.
        self._is_lost = True  # Whether the anchor is not at home, where a descent is to begin.

    def advanced(self, state: State) -> Asking[State]:
        meter, gauge = self.meter, state.inspection.gauge
        if state.descent is None or self._is_lost:
            funds = max(8 * self._fewest * self.task.high_cost, 0.02 * meter.spent)
            funds = min(funds, self.task.remaining / 8)
            worked = yield from self._limits.measure(state.home, funds)
            found, self._is_lost = self._limits.standing(state.incumbent.x), False
            self._start, old = self._start or found, self._standing or found
            # One lucky sample must not let an incumbent that breaks a limit beat all that keep it.
            refuted = found.limits - found.margins > old.limits + old.margins
            sharper = (found.margins < old.margins)[: self.task.constraints]
            self._standing = found if worked and (refuted.any() or sharper.any()) else old
        self._limits.keep_clear(gauge, state.home)
        if self.task.constraints and not gauge.smooth:
            # Steps are projected along the normals, which a few wide differences would make up.
            most = (meter.spent + self.task.remaining) / self.fewest_steps
            self._least = max(self._least, min(ROUGH_GRADIENTS * gauge.price(0), most))
        if self._fits(state):
            return (yield from self._fitted(state))
        state = yield from super().advanced(state)
        assert state.descent is not None
        broken = meter.excess(state.descent.candidate) > meter.margins
        if not (
            gauge.smooth and (broken & ~meter.normals.any(dim=1))[: self.task.constraints].any()
        ):
            return state
        # An event's 0 or 1 has no slope, but wide differences show that of its mean.
        notice = "a constraint had no gradient, so the search went on by wide differences"
        gauge = replace(gauge, trusted=frozenset(), smooth=False).noting(notice)
        inspection = state.inspection._replace(gauge=gauge, secants={})
        return replace(state, inspection=inspection, descent=None)

    def verification_is_due(self, state: State) -> bool:
        if state.descent is None or isinstance(state.descent, GaussNewton):
            return False  # Each step of a fit has one.
        stage = self.meter.spent + self._means_funds(state) - state.verified_at
        waited = self.meter.spent - state.verified_at > self._wait / 2
        is_long = waited and stage > (self.verify_growth - 1) * state.verified_at + self._wait
        # The last few rows would place a limit worse than it is placed already.
        adds = waited or not (self._limits.noisy and state.incumbent.x.any())
        return is_long or (adds and super().verification_is_due(state))

    def rested(self, state: State) -> Asking[State | None]:
        """While the means are uncertain, better ones will move the model again."""
        if self._limits.noisy:
            due = (self.verify_growth - 1) * state.verified_at / MEANS_SHARES[1]
            since = min(state.verified_at, self.meter.spent - due)
            self._limits.progress = 0.0
            return (yield from self.verified(replace(state, verified_at=since)))
        ended = yield from super().rested(state)
        feasible = self._standing is not None and not (self._standing.limits > 0).any()
        return ended if ended or feasible else self.after_failure(state)

    def after_failure(self, state: State) -> State:
        if self._standing is not None:
            self.meter.multipliers = self._standing.multipliers
            self.meter.normals = self._standing.normals
        self._is_lost = True
        return super().after_failure(state)

    def _mode(self, state: State) -> Model | int:
        if not isinstance(mode := super()._mode(state), Model):
            return mode
        # An inspection sees a tangent of `combine`, and cannot tell if few inputs share its bend.
        return 0 if self.task.outputs and self._limits.noisy else mode._replace(multiple=1.0)

    def _fits(self, state: State) -> bool:
        """Whether Gauss and Newton's steps are the ones to take."""
        task, known, gauge = self.task, self._limits.known, state.inspection.gauge
        if task.outputs is None or known is None or not known.noisy:
            return False
        if isinstance(state.descent, GaussNewton):
            return state.incumbent.failures < MOST_FAILURES
        rows = (self.meter.spent + task.remaining) / task.high_cost / (task.dim + 1)
        rivalled = 0 in gauge.trusted and (task.dim > MOST_FITTED or not gauge.smooth)
        if state.descent is not None or state.incumbent.failures or rivalled or rows < FEWEST_ROWS:
            return False
        return is_a_fit(self.meter, known.x, known.noise.diagonal().sqrt())

    def _fitted(self, state: State) -> Asking[State]:
        """After one of those steps, and its verification."""
        meter, descent, remaining = self.meter, state.descent, self.task.remaining
        if not isinstance(descent, GaussNewton):
            descent = GaussNewton.begin(state.home)
        funds = max(FIT_GROWTH * meter.spent, FIRST_FIT * (meter.spent + remaining), self._least)
        funds = min(funds, remaining / (1.2 + FIT_MEANS))
        state = replace(state, verified_at=meter.spent)
        descent = yield from descent.advance(state.inspection.gauge, meter, funds)
        return (yield from self.verified(replace(state, descent=descent)))

    def _is_minimum(self, x: Tensor) -> Asking[bool]:
        """Only a model without noise can claim one, and that is the simulator itself."""
        meter = self.meter
        (rows,) = yield from meter.outputs(0, x[None], meter.fresh(sum(CONFIRMING)))
        if not (rows == rows[0]).all():
            return False
        # Its gradients may be wrong, so no value nearby may be clearly lower either.
        points = meter.admitted(meter.beside(x, 1e-3 * meter.signs(CONFIRMING[0])))
        nearby = (yield from meter.outputs(0, points, meter.fresh(1)))[:, 0]
        values = meter.exactly(torch.cat([rows[:1], nearby]), torch.cat([x[None], points]))
        lagrangian = values @ meter.factors
        return bool((lagrangian[1:] >= lagrangian[0] - 1e-3 * values[:, 0].std()).all())

    def _judged(self, state: State) -> Asking[State]:
        """Measure the candidate, move it onto the limits, and judge it: by them first of all."""
        meter, descent, incumbent = self.meter, state.descent, state.incumbent
        assert descent is not None
        failed = replace(state, incumbent=incumbent._replace(failures=incumbent.failures + 1))
        funds = self._means_funds(state)
        checking = min(max(super()._check_funds(state), funds / 10), self.task.remaining)
        funds = min(funds, 0.85 * (self.task.remaining - checking))
        x, anchor = meter.admitted(descent.candidate), meter.anchor
        if not (yield from self._limits.measure(x, funds)):
            return failed
        shape = descent.rates if isinstance(descent, SteeredAveraged) else 1.0
        new = yield from self._limits.restored(x, shape, funds / 8, checking)
        old, start = self._standing or new, self._start or new
        if isinstance(descent, SteeredNewton):
            gauge, model = state.inspection.gauge, descent.model
            if self.task.remaining > checking + model.size * gauge.price(model.level):
                descent = yield from descent.at(gauge, new.x)
        elif isinstance(descent, GaussNewton):
            descent = replace(descent, candidate=new.x)
        violation, before = (self._limits.violation(each) for each in (new, old))
        if violation > before + FAR_OUTSIDE:
            return failed
        wins = violation < before
        if self.task.outputs is not None and violation == before:
            # A few rows say little of a function of means, and each point has had many.
            wins = new.value + 2 * new.stderr < old.value - old.stderr
        if wins or new.x.equal(incumbent.x):
            incumbent = incumbent._replace(x=new.x)
        if violation <= before and not new.x.equal(state.incumbent.x):
            noise = descent.noise if isinstance(descent, Averaged) else None
            merits = partial(self._limits.merits, [new, old, start][: 2 + bool(old.x.any())])
            funds = min(checking, self.task.remaining)
            judged = yield from verify(meter, state.incumbent, new.x, funds, noise, merits)
            incumbent = incumbent._replace(gains=judged.gains) if wins else judged
        if incumbent.x.equal(new.x):
            self._standing = new
            incumbent = incumbent._replace(value=new.value, stderr=new.stderr)
        elif not incumbent.x.any():
            self._standing = start
        if isinstance(descent, Averaged):  # Its anchor follows the iterate.
            meter.anchor = anchor
        return replace(state, incumbent=incumbent, descent=descent)

    def _diagnostics(self) -> dict[str, float]:
        if not self.task.constraints or self._standing is None:
            return {}
        return {"violation": float(self._standing.limits[: self.task.constraints].max())}

    def _check_funds(self, state: State) -> float:
        return super()._check_funds(state) + 1.2 * self._means_funds(state)

    def _means_funds(self, state: State) -> float:
        """They get little unless they place a limit, or lead a fit."""
        limits, least = self._limits, 2 * self._fewest * self.task.high_cost
        if not limits.noisy:
            return least / self._fewest
        loss = float(self.meter.multipliers @ limits.errors()[1:])
        fewest = 1.0 if loss > 0 and self.task.remaining < self.meter.spent else MEANS_SHARES[0]
        share = min(max(loss / (limits.progress or 1e-300), fewest), MEANS_SHARES[1])
        share = FIT_MEANS if isinstance(state.descent, GaussNewton) else share
        return max(share * (self.meter.spent - state.verified_at), least)
