"""The first-order method: a descent proposes, and fresh values decide."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import torch

from ...results.result import Status
from ..interface import Asking, Solver, Stop, Task
from . import averaged
from .averaged import Averaged
from .estimator import Estimator, cheaper_levels
from .evidence import CLEAR, Incumbent, is_minimum, verify
from .inspection import Inspection, inspect
from .meter import Meter
from .probes import WIDE, Gauge
from .quasi_newton import QuasiNewton
from .state import State

CONVERGED = Stop(Status.CONVERGED, "the gradient is known, and leaves no step that matters")
# The search begins this far from x0, which may be a saddle, or have no derivative.
JITTER = 1e-3
# A candidate is verified each time the spending has grown by the first of these factors, and the
# simulator is inspected at the second. Each takes `CHECK_SHARE` of the spending, or a few inputs.
VERIFY_GROWTH = 1.15
INSPECT_GROWTH = 3.0
CHECK_SHARE = 0.006
DOUBT = 1.0
PATIENCE = 12
# However wide its calls, a run gets so many steps.
FEWEST_STEPS = 30


@dataclass(frozen=True, kw_only=True)
class Multilevel(Solver):
    """Follows one estimate of the gradient, fed by any level, by autograd or by differences.

    It has no settings. Time and memory for a row are linear in the number of variables.
    """

    name: ClassVar[str] = "multilevel"

    def solve(self, task: Task) -> Asking[Stop]:
        search = Search(task)
        state = yield from search.opened()
        while True:
            if state.descent is None or search.inspection_is_due(state):
                state = yield from search.in_its_mode(state)
            state = yield from search.advanced(state)
            descent = state.descent
            if isinstance(descent, QuasiNewton) and descent.at_rest:
                confirmed = descent.converged and (
                    yield from is_minimum(search.meter, descent.candidate)
                )
                if confirmed or not descent.converged:
                    state = yield from search.verified(state)
                if confirmed and state.incumbent.x.equal(descent.candidate):
                    return CONVERGED
                state = search.after_failure(state)
            elif search.verification_is_due(state):
                state = yield from search.verified(state)


class Search:
    """The steps of the loop. Each takes a `State`, and returns the next."""

    def __init__(self, task: Task) -> None:
        self.task = task
        self.meter = Meter(task)
        self.estimator = Estimator(self.meter)
        # A small budget cannot spare four inputs for each check.
        self._fewest = 4 if task.remaining > 500 * task.high_cost else 2
        self._widest = task.remaining / FEWEST_STEPS

    def opened(self) -> Asking[State]:
        task = self.task
        x = self.meter.beside(task.x0, JITTER * self.meter.signs(1)[0])
        noiseless = yield from self.meter.start(x)
        trusted = frozenset(i for i, level in enumerate(task.levels) if level.gradient_cost)
        gauge = Gauge(trusted, torch.zeros_like(x, dtype=torch.bool), task.crn or noiseless)
        return State(x, Incumbent(task.x0, x[:0]), Inspection(gauge, {}), x)

    def inspection_is_due(self, state: State) -> bool:
        spent = self.meter.spent
        waited = spent > INSPECT_GROWTH * max(state.inspected_at, 3 * self._least(state))
        return waited and state.verified_at == spent < 3 * self.task.remaining

    def in_its_mode(self, state: State) -> Asking[State]:
        """With the descent that suits the simulator, after any inspection that is due."""
        if not state.inspected_at or self.inspection_is_due(state):
            state = yield from self._inspected(state)
        descent = state.descent
        gauge = state.inspection.gauge
        model = state.mode(self.meter)
        if model and isinstance(descent, QuasiNewton):
            descent = yield from descent.with_model(self.meter, gauge, model)
        elif model:
            noise = state.inspection.noise
            descent = yield from QuasiNewton.begin(self.meter, gauge, state.home, model, noise)
        elif not isinstance(descent, Averaged):
            spent = self.meter.spent * bool(state.incumbent.x.any())
            descent = yield from Averaged.begin(self.meter, gauge, state.home, self._fewest, spent)
        return replace(state, descent=descent)

    def advanced(self, state: State) -> Asking[State]:
        descent = state.descent
        gauge = state.inspection.gauge
        least = self._least(state)
        # A little less than is left, since sample sizes are rounded.
        most = 0.95 * (self.task.remaining - self._check_funds(state))
        if isinstance(descent, QuasiNewton):
            descent = yield from descent.advance(self.estimator, gauge, least, most)
        elif descent:
            funds = min(max(averaged.GROWTH * self.meter.spent, least), most)
            gain = state.incumbent.gain(1)
            descent = yield from descent.advance(self.estimator, gauge, funds, gain)
        return replace(state, descent=descent)

    def verification_is_due(self, state: State) -> bool:
        task = self.task
        step = 2 * state.inspection.gauge.price(task, (0,))
        if isinstance(state.descent, Averaged):
            step = min(step, 10 * task.high_cost)
        funds = self._check_funds(state)
        if task.remaining < funds + 1.5 * step + 0.1 * self._least(state):  # It may be the last.
            return task.remaining >= 6 * task.high_cost
        wait = max(PATIENCE * 3 * self._fewest * task.high_cost, 4 * self._least(state))
        return self.meter.spent > max(VERIFY_GROWTH * state.verified_at, state.verified_at + wait)

    def verified(self, state: State) -> Asking[State]:
        descent = state.descent
        assert descent is not None
        incumbent = state.incumbent
        if not descent.candidate.equal(incumbent.x):
            funds = min(self._check_funds(state), self.task.remaining)
            spread = 0.0
            doubt = DOUBT  # A model keeps its place only while fresh values bear it out.
            if isinstance(descent, Averaged):
                spread = float(
                    (descent.noise @ (descent.candidate - incumbent.x)).std(correction=0)
                )
                doubt = CLEAR
            incumbent = yield from verify(
                self.meter, incumbent, descent.candidate, funds, spread, doubt
            )
        failed = incumbent.failures > state.incumbent.failures
        state = replace(state, incumbent=incumbent, verified_at=self.meter.spent)
        self._recommend(state, descent)
        if TRACE:
            TRACE(self, state, "ACCEPTED" if incumbent.x is descent.candidate else "UNPROVEN")
        return self.after_failure(state) if failed else state

    def after_failure(self, state: State) -> State:
        """Back at the incumbent: with a lower rate, or without the model for a while."""
        descent = state.descent
        if TRACE and descent:
            TRACE(self, state, "failure")
        if not isinstance(descent, QuasiNewton):
            return replace(state, descent=descent and descent.back_to(state.home))
        until = INSPECT_GROWTH ** (1 + len(state.barred)) * self.meter.spent
        return replace(state, descent=None, barred=(*state.barred, (descent.model.level, until)))

    def _inspected(self, state: State) -> Asking[State]:
        meter = self.meter
        x = state.home
        other = state.inspected
        if other.equal(x):
            other = meter.beside(x, WIDE * meter.signs(1)[0])
        funds = CHECK_SHARE * meter.spent
        count = min(max(self._fewest, int(funds / self.task.high_cost / 4)), 32)
        old = state.inspection.gauge
        levels = [term.levels[0] for term in self.estimator.terms[1:]]
        levels = levels if 0 in old.trusted else cheaper_levels(meter)
        found = yield from inspect(meter, state.inspection, levels, torch.stack([other, x]), count)
        yield from self.estimator.survey(found.gauge, x, funds)
        if TRACE:
            TRACE(
                self,
                state,
                (
                    found.secants,
                    found.gauge.notices,
                    found.gauge.smooth,
                    found.gauge.roughness,
                    [t.levels for t in self.estimator.terms],
                ),
            )
        if old.trusted != found.gauge.trusted or not old.missing.equal(found.gauge.missing):
            state = replace(state, descent=None)
        return replace(state, inspection=found, inspected=x, inspected_at=meter.spent)

    def _least(self, state: State) -> float:
        """What a step should spend at least: as much as one call does in the same time."""
        gauge = state.inspection.gauge
        row = gauge.price(self.task, (0,)) if 0 in gauge.trusted else self.task.high_cost
        return min(self.task.batch * row, self._widest)

    def _check_funds(self, state: State) -> float:
        """A verification gets more while the gain over `x0` is in doubt."""
        share = CHECK_SHARE * (1 if state.incumbent.gain(-CLEAR) > 0 else 2.5)
        if not state.incumbent.x.any() and self.task.remaining < 0.08 * self.meter.spent:
            share = 0.07
        return max(share * self.meter.spent, 3 * self._fewest * self.task.high_cost)

    def _recommend(self, state: State, descent: Averaged | QuasiNewton) -> None:
        """With the diagnostics of `astro-bfdf-plus`, so that all histories have the same columns."""
        top = self.estimator.terms[0]
        notice = "; ".join([*state.inspection.gauge.notices, *self.estimator.notices])
        self.task.recommend(
            state.incumbent.x,
            state.incumbent.value * self.meter.unit,
            state.incumbent.stderr * self.meter.unit,
            stage=descent.name,
            radius=descent.radius,
            samples_high=self.estimator.sizes[0],
            samples_low=sum(self.estimator.sizes[1:]),
            noise_correlation=top.correlation if len(top.levels) > 1 else math.nan,
            **({"notice": notice} if notice else {}),
        )


TRACE = None
