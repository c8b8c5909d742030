"""The steps of the first-order method's loop."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..interface import Asking, Task, is_grouped
from .averaged import EVEN_GROWTH, GROWTH, Averaged
from .estimator import Estimator
from .evidence import CLEAR, CONFIRMING, Incumbent, is_minimum, verify
from .inspection import Inspection, inspect
from .meter import Meter
from .probes import GROUPS, Gauge
from .quasi_newton import Model, QuasiNewton
from .state import MOST_ERROR, State

JITTER = 1e-3  # The search begins so far from x0, which may be a saddle or have no derivative.
INSPECT_GROWTH = 3.0  # Each time the spending has grown so much, the simulator is inspected.
CHECK_SHARE = (
    0.005  # That and a verification take this share of the spending so far, or a few inputs.
)


class Search:
    """Each step takes a `State`, and returns the next."""

    averaged, newton = Averaged, QuasiNewton
    verify_growth = 1.25  # The candidate is verified each time the spending has grown so much,
    least_wait = 50  # and by so many times the fewest inputs of a check.
    fewest_steps = 30  # However wide the calls.

    def __init__(self, task: Task, meter: Meter) -> None:
        self.task = task
        self.meter = meter
        self._estimator = Estimator()
        # A small budget cannot spare four inputs for each check.
        self._fewest = 4 if task.remaining > 500 * task.high_cost and not is_grouped(task) else 2
        # What a step should spend at least: as much as one call does in the same time.
        row = task.levels[0].gradient_cost or task.high_cost
        self._least = min(task.batch * row, task.remaining / self.fewest_steps)

    def opened(self) -> Asking[State]:
        x = self.meter.admitted(self.meter.beside(self.task.x0, JITTER * self.meter.signs(1)[0]))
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
        if isinstance(mode := self._mode(state), Model):
            if isinstance(descent, QuasiNewton):
                fast = yield from descent.with_model(state.inspection, mode)
            else:
                fast = yield from self.newton.begin(state.inspection, state.home, mode, spent)
            fast = yield from fast.advance(gauge, self._estimator, self._least, self._most(state))
            return replace(state, descent=fast)
        if not isinstance(descent, Averaged):
            descent = yield from self.averaged.begin(gauge, state.home, self._fewest, spent)
        growth = EVEN_GROWTH if self.task.quasi_random and gauge.smooth else GROWTH
        funds = min(max(growth * self.meter.spent, self._least), self._most(state))
        sample = yield from self._estimator.sample(gauge, descent.x, funds, mode)
        if descent.meets_a_wall(sample) and funds <= self._most(state):
            # A wall shows on any input, and a rare cost hardly twice in a row.
            again = yield from self._estimator.sample(gauge, descent.x, 0.0, mode)
            if 2 * again.gradient.norm() > sample.gradient.norm():
                return replace(state, descent=descent.off_the_wall())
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
        due = max(self.verify_growth * state.verified_at, state.verified_at + self._wait)
        return self.meter.spent > due

    @property
    def _wait(self) -> float:
        """The least that is spent between two verifications."""
        rows = self.least_wait * self._fewest / (2 if is_grouped(self.task) else 1)
        return max(rows * self.task.high_cost, 4 * self._least)

    def rested(self, state: State) -> Asking[State | None]:
        """After a model has no step left; None if it has led to a minimum."""
        descent = state.descent
        assert isinstance(descent, QuasiNewton)
        x, claimed = descent.candidate, descent.converged and self.can_confirm(state)
        if not claimed or (yield from self._is_minimum(x)):
            state = yield from self.verified(state)
            if claimed and (state.incumbent.x - x).abs().max() < JITTER / 10:
                return None
        return self.after_failure(state)

    def verified(self, state: State) -> Asking[State]:
        """After fresh values have judged the candidate, which the history then records."""
        failures = state.incumbent.failures
        state = yield from self._judged(state)
        descent, incumbent = state.descent, state.incumbent
        assert descent is not None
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
            **self._diagnostics(),
            **({"notice": notice} if notice else {}),
        )
        state = replace(state, verified_at=self.meter.spent)
        return self.after_failure(state) if incumbent.failures > failures else state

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

    def _mode(self, state: State) -> Model | int:
        return state.mode(self._least)

    def _is_minimum(self, x: Tensor) -> Asking[bool]:
        return is_minimum(self.meter, x)

    def _judged(self, state: State) -> Asking[State]:
        """With the incumbent that fresh values leave."""
        descent = state.descent
        assert descent is not None
        if descent.candidate.equal(state.home):
            return state
        funds = min(self._check_funds(state), self.task.remaining)
        noise = descent.noise if isinstance(descent, Averaged) else None
        incumbent = yield from verify(
            self.meter, state.incumbent, descent.candidate, funds, noise, self.meter.values
        )
        return replace(state, incumbent=incumbent)

    def _diagnostics(self) -> dict[str, float]:
        return {}

    def _most(self, state: State) -> float:
        """What a step may spend: less than a last verification leaves, as sizes are rounded."""
        return 0.95 * (self.task.remaining - self._check_funds(state))

    def _check_funds(self, state: State) -> float:
        """A verification gets more while the gain is in doubt, and most as its last chance."""
        share = CHECK_SHARE * (1 if state.incumbent.gain(-CLEAR) > 0 else 2)
        if not state.incumbent.x.any() and self.task.remaining < 0.08 * self.meter.spent:
            share = 0.07
        return max(share * self.meter.spent, 3 * self._fewest * self.task.high_cost)
