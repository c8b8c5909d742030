"""Looks beyond the region, for a better basin and before a run may be called converged."""

import math

import torch
from torch import Tensor

from ..interface import Asking, Task
from .domain import Domain, distinct
from .orders import Orders, objective
from .screening import spread
from .search import Search

# Points on each half of an axis, in a sweep and in the one that may end a run; and how many of
# the variable's scales they reach where no bound is nearer.
RUNGS, FINAL_RUNGS, SWEEP_REACH = 4, 8, 5.0
# So many of the best points seen join each sweep.
RIVALS = 3
# Before a run ends, so many points a variable are spread over the box. If it has no more than the
# second number of valid points, and the budget allows, all are tried.
FAR_POINTS, MOST_CELLS = 32, 2048
# A sweep is expected to gain this share of what the search has gained so far.
PROMISE = 0.0004
# It may cost this share of the budget. If it fails, spending must first grow by the factor.
SWEEP_SHARE, PATIENCE = 0.12, 3.0
# In standard errors: how far a rival may trail the centre and stay in the race, and a clear lead.
LENIENCE, CLEAR_LEAD = 1.0, 3.0
# The replications on which a winner must have kept to the constraints.
CONSTRAINED_RACE = 16
# The most replications spent on making sure that a simulator has no noise: at the end, and on the
# way if it may have rare events.
NOISE_TEST, EVENT_TEST = 256, 8


class Sweeps:
    """The wide looks of one run, all at the high fidelity."""

    def __init__(self, task: Task, orders: Orders, scales: Tensor) -> None:
        self._task, self._orders, self._steps = task, orders, scales / math.sqrt(task.dim)
        self._cost = 2 * RUNGS * task.dim * task.high_cost
        self._not_before = self._repeated_at = 0.0

    def test_for_noise(self, x: Tensor) -> Asking[None]:
        """Until noise has shown, repeat `x` `[k]` whenever spending has doubled.

        The best point seen is the likeliest to have been lucky.
        """
        task, tally = self._task, self._orders.tally
        if (
            not tally.noisy
            and task.spent > 2 * self._repeated_at
            and task.remaining > 2 * task.high_cost
        ):
            self._repeated_at = task.spent
            size = int(min(EVENT_TEST, task.remaining / task.high_cost / 8)) * tally.has_events or 1
            yield from self._orders.buy(0, x[None], size, self._orders.fresh_inputs(size))

    def due(self, search: Search) -> bool:
        """Whether a sweep promises more for its cost than spending as much again in the region."""
        spent, settled = self._task.spent, search.settled
        pays = settled or search.expected_gain * self._cost < PROMISE * search.gain * spent
        may_end = search.within_tolerance or (settled and not self._orders.tally.noisy)
        return may_end or (pays and spent >= self._not_before)

    def look(self, search: Search) -> Asking[Tensor | None]:
        """Race far points against the centre. Return a winner `[k]`, if there is one."""
        task, tally, region = self._task, self._orders.tally, search.region
        if search.settled and tally.exact:
            return (yield from self._last_look(search))
        lists = [self._on_axes(region.centre, False), tally.leaders(RIVALS, search.noise)]
        if search.surrogate.flat:
            lists.append(self._far(region.centre, RUNGS * task.dim))
        far = torch.cat(lists)
        far = far[((far - region.centre) / region.widths).norm(dim=1) > 1.5]
        rivals = torch.cat([far, Domain(task, region).neighbours(region.centre)])
        rivals = rivals[search.surrogate.violation(rivals) <= 0]
        funds = min(
            SWEEP_SHARE * (task.spent + task.remaining), max(2 * self._cost, task.spent / 2)
        )
        points = distinct(torch.cat([region.centre[None], rivals]))
        winner = yield from self._race(points, search.noise, min(funds, task.remaining))
        if winner is None:
            self._not_before = (1.5 if search.surrogate.flat else PATIENCE) * task.spent
        return winner

    def _last_look(self, search: Search) -> Asking[Tensor | None]:
        """Try all that could beat the best point seen, and then make sure that there is no noise.

        It is asked for whatever it costs: a run that cannot pay has not converged.
        """
        task, tally, x = self._task, self._orders.tally, search.answer
        most = int(min(MOST_CELLS, task.remaining / task.high_cost / 2))
        far = self._far(
            x, 16 * MOST_CELLS if (task.spacing(x) > 0).all() else FAR_POINTS * task.dim
        )
        far = far[~tally.tried(far)]
        near = torch.cat([Domain(task, search.region).neighbours(x), self._on_axes(x, True)])
        for points in (near, far if len(far) <= most else far[: FAR_POINTS * task.dim]):
            points = distinct(points[(task.known_constraints(points) <= 0).all(dim=1)])
            if len(points := points[~tally.tried(points)]):
                yield from self._orders.trial(points, 1)
            if tally.best is not None and not tally.best.equal(x):
                return tally.best
        for size in (4, min(NOISE_TEST, int(task.remaining / task.high_cost / 20))):
            if size and not tally.noisy:
                yield from self._orders.trial(x[None], size)
        return None

    def _ends(self, x: Tensor) -> Tensor:
        """How far down and up `[2, k]` a sweep from `x` `[k]` goes."""
        reach = torch.maximum(SWEEP_REACH * self._steps, x.abs())
        return torch.stack([x - reach, x + reach]).clamp(self._task.lower, self._task.upper)

    def _far(self, x: Tensor, count: int) -> Tensor:
        return spread(self._task, self._ends(x)[0], self._ends(x)[1], count)

    def _on_axes(self, x: Tensor, final: bool) -> Tensor:
        """Points `[p, k]` on each axis through `x`: on all scales, before a run may end."""
        task = self._task
        offsets = torch.rand(2, 1, task.dim, generator=task.generator, dtype=torch.float64)
        if final:
            shares = 0.5 ** (torch.arange(FINAL_RUNGS)[:, None] + offsets)
        else:
            shares = ((torch.arange(RUNGS)[:, None] + offsets) / (RUNGS - 1)).clamp(max=1) ** 1.5
        points = task.round(x + (shares * (self._ends(x) - x)[:, None]).diag_embed().flatten(0, 2))
        return points[(task.known_constraints(points) <= 0).all(dim=1)]

    def _race(self, points: Tensor, noise: float, funds: float) -> Asking[Tensor | None]:
        """Successive halving of `points` `[p, k]` against the first."""
        task = self._task
        reserve, gaps = task.remaining - funds, points.new_empty(len(points), 0)
        fewest = CONSTRAINED_RACE if task.constraints else 2
        while len(points) > 1:
            affordable = (task.remaining - reserve) / task.high_cost / len(points)
            size = int(min(max(1, gaps.shape[1], task.batch // len(points)), affordable))
            if size < 1:
                break
            outputs = yield from self._orders.trial(points, size)
            values = objective(outputs, outputs[0])
            gaps = torch.cat([gaps, (values - values[0]).nan_to_num(0, 1e150, -1e150)], dim=1)
            means, count = gaps.mean(dim=1), gaps.shape[1]
            # The model's noise counts as one more replication beside the race's own scatter.
            errors = (gaps - means[:, None]).norm(dim=1).hypot(means.new_tensor(noise)) / count
            lags = (means / errors).nan_to_num(math.inf)
            if count >= fewest and lags.min() < -CLEAR_LEAD:
                return points[means.where(lags < -CLEAR_LEAD, math.inf).argmin()]
            rivals = 1 + means[1:].argsort(stable=True)[: len(points) // 2]
            racing = torch.cat(
                [rivals[:1] * 0, rivals[(lags[rivals] < LENIENCE) & gaps[rivals].any(dim=1)]]
            )
            points, gaps, lags = points[racing], gaps[racing], lags[racing]
        leads = len(points) > 1 and gaps.shape[1] >= fewest and lags[1] < -2 * LENIENCE
        return points[1] if leads else None
