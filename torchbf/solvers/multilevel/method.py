"""The first-order method: a descent proposes, and fresh values decide."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import torch

from ...results.result import Status
from ..interface import Asking, Solver, Stop, Task
from .averaged import GROWTH, Averaged
from .estimator import Estimator
from .evidence import CLEAR, CONFIRMING, Incumbent, is_minimum, verify
from .inspection import Inspection, inspect
from .meter import Meter
from .probes import GROUPS, Gauge
from .quasi_newton import Model, QuasiNewton
from .state import MOST_ERROR, State

JITTER = 1e-3  # The search begins so far from x0, which may be a saddle or have no derivative.
VERIFY_GROWTH = 1.25  # Each time the spending has grown so much, the candidate is verified,
INSPECT_GROWTH = 3.0  # and at this factor the simulator is inspected.
CHECK_SHARE = 0.005  # Each takes this share of the spending so far, or a few inputs.
FEWEST_STEPS = 30  # However wide the calls.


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
            if search.inspection_is_due(state):
                state = yield from search.inspected(state)
            state = yield from search.advanced(state)
            descent = state.descent
            if isinstance(descent, QuasiNewton) and descent.at_rest:
                x = descent.candidate
                claimed = descent.converged and search.can_confirm(state)
                if not claimed or (yield from is_minimum(search.meter, x)):
                    state = yield from search.verified(state)
                    if claimed and (state.incumbent.x - x).abs().max() < JITTER / 10:
                        return Stop(Status.CONVERGED, "no step that matters is left")
                state = search.after_failure(state)
            elif search.verification_is_due(state):
                state = yield from search.verified(state)


class Search:
    """The steps of the loop. Each takes a `State`, and returns the next."""

    def __init__(self, task: Task) -> None:
        self.task = task
        self.meter = Meter(task)
        self._estimator = Estimator()
        # A small budget cannot spare four inputs for each check.
        self._fewest = 4 if task.remaining > 500 * task.high_cost else 2
        # What a step should spend at least: as much as one call does in the same time.
        row = task.levels[0].gradient_cost or task.high_cost
        self._least = min(task.batch * row, task.remaining / FEWEST_STEPS)

    def opened(self) -> Asking[State]:
        x = self.meter.beside(self.task.x0, JITTER * self.meter.signs(1)[0])
        smooth = (yield from self.meter.start(x)) or self.task.crn
        trusted = frozenset(i for i, level in enumerate(self.task.levels) if level.gradient_cost)
        gauge = Gauge(self.meter, trusted, torch.zeros_like(x, dtype=torch.bool), smooth)
        state = State(x, Incumbent(self.task.x0, x[:0]), Inspection(gauge, {}, 0.0, 0.0, x, 0.0))
        return (yield from self.inspected(state))

    def inspection_is_due(self, state: State) -> bool:
        last = state.inspection
        if self.task.remaining < max(self.meter.spent / 3, 150 * self.task.high_cost):
            return False
        if isinstance(state.descent, QuasiNewton):  # A model may lead far in a few steps.
            far = max(math.sqrt(self.task.dim), float(last.x.norm()))
            if (state.descent.candidate - last.x).norm() > far:
                return True
        due = INSPECT_GROWTH * max(last.spent, 3 * self._least, 100 * self.task.high_cost)
        return due < self.meter.spent == state.verified_at

    def inspected(self, state: State) -> Asking[State]:
        last = state.inspection
        x = state.descent.candidate if isinstance(state.descent, QuasiNewton) else state.home
        funds = CHECK_SHARE * self.meter.spent
        count = min(max(self._fewest, int(funds / self.task.high_cost / 4)), GROUPS)
        costs = {i: level.cost for i, level in enumerate(self.task.levels)}
        cheaper = sorted((i for i in costs if costs[i] < costs[0]), key=lambda i: -costs[i])
        alike = [i for i in cheaper if i in last.secants and last.secants[i].bias < MOST_ERROR]
        found = yield from inspect(last, x, alike if last.spent else cheaper, count)
        yield from self._estimator.survey(found.gauge, x, cheaper, funds)
        # What a descent has learnt from broken gradients is of no use.
        descent = state.descent if found.gauge.price(0) == last.gauge.price(0) else None
        return replace(state, inspection=found, descent=descent)

    def advanced(self, state: State) -> Asking[State]:
        """After one step of the descent that the mode calls for."""
        descent = state.descent
        gauge = state.inspection.gauge
        spent = self.meter.spent * bool(state.incumbent.x.any())
        if isinstance(mode := state.mode(self._least), Model):
            if isinstance(descent, QuasiNewton):
                fast = yield from descent.with_model(state.inspection, mode)
            else:
                fast = yield from QuasiNewton.begin(state.inspection, state.home, mode, spent)
            fast = yield from fast.advance(gauge, self._estimator, self._least, self._most(state))
            return replace(state, descent=fast)
        if not isinstance(descent, Averaged):
            descent = yield from Averaged.begin(gauge, state.home, self._fewest, spent)
        funds = min(max(GROWTH * self.meter.spent, self._least), self._most(state))
        sample = yield from self._estimator.sample(gauge, descent.x, funds, mode)
        # A cheaper level's iterates are biased, and must soon count for little.
        sample = sample._replace(cost=sample.cost / 10) if mode else sample
        return replace(state, descent=descent.advance(gauge, sample, state.incumbent.gain(1)))

    def verification_is_due(self, state: State) -> bool:
        price = state.inspection.gauge.price
        step = min(2 * price(0), 10 * self.task.high_cost)
        if isinstance(state.descent, QuasiNewton):
            step += state.descent.model.size * price(state.descent.model.level)
        if self._most(state) < 1.2 * step + 0.1 * self._least:  # It may be the last.
            return self.task.remaining >= 6 * self.task.high_cost
        wait = max(50 * self._fewest * self.task.high_cost, 4 * self._least)
        return self.meter.spent > max(VERIFY_GROWTH * state.verified_at, state.verified_at + wait)

    def verified(self, state: State) -> Asking[State]:
        """After fresh values have judged the candidate, which the history then records."""
        descent = state.descent
        assert descent is not None
        incumbent = state.incumbent
        if not descent.candidate.equal(state.home):
            funds = min(self._check_funds(state), self.task.remaining)
            noise = descent.noise if isinstance(descent, Averaged) else None
            incumbent = yield from verify(self.meter, incumbent, descent.candidate, funds, noise)
        top = self._estimator.terms[0]
        notice = "; ".join([*state.inspection.gauge.notices, *sorted(self._estimator.notices)])
        # The diagnostics are those of astro-bfdf-plus, so that all histories have the same columns.
        self.task.recommend(
            incumbent.x,
            incumbent.value * self.meter.unit,
            incumbent.stderr * self.meter.unit,
            stage=descent.name,
            radius=descent.radius,
            samples_high=self._estimator.sizes[0],
            samples_low=sum(self._estimator.sizes[1:]),
            noise_correlation=top.correlation if len(top.levels) > 1 else math.nan,
            **({"notice": notice} if notice else {}),
        )
        failed = incumbent.failures > state.incumbent.failures
        state = replace(state, incumbent=incumbent, verified_at=self.meter.spent)
        return self.after_failure(state) if failed else state

    def after_failure(self, state: State) -> State:
        """Back at home: with a lower rate, or without the model for a while."""
        descent = state.descent
        if not isinstance(descent, QuasiNewton):
            return replace(state, descent=descent and descent.back_to(state.home))
        # One that has claimed a minimum has missed what only many inputs show.
        until = (20 if descent.converged else 2) * 3 ** len(state.barred) * self.meter.spent
        return replace(state, descent=None, barred=(*state.barred, (descent.model.level, until)))

    def can_confirm(self, state: State) -> bool:
        return self._most(state) > 2 * sum(CONFIRMING) * self.task.high_cost

    def _most(self, state: State) -> float:
        """What a step may spend: less than a last verification leaves, as sizes are rounded."""
        return 0.95 * (self.task.remaining - self._check_funds(state))

    def _check_funds(self, state: State) -> float:
        """A verification gets more while the gain is in doubt, and most as its last chance."""
        share = CHECK_SHARE * (1 if state.incumbent.gain(-CLEAR) > 0 else 2)
        if not state.incumbent.x.any() and self.task.remaining < 0.08 * self.meter.spent:
            share = 0.07
        return max(share * self.meter.spent, 3 * self._fewest * self.task.high_cost)
