"""Searches along the axes beyond the region, for the variables' scales and for a better basin."""

import math

import torch
from torch import Tensor

from ..interface import Asking, Query, Task, other_steps
from .domain import Domain, distinct
from .orders import Orders
from .region import Region
from .search import Search

# Two guesses at a variable's scale that differ by this factor are settled by steps that grow by
# the second, until the value is worse by the third number of standard deviations.
DOUBTFUL, LADDER, WORSE = 300.0, 8.0, 4.0
# Points on each half of an axis, in a sweep and in the one that may end a run; and how many of
# the variable's scales they reach where no bound is nearer.
RUNGS, FINAL_RUNGS, SWEEP_REACH = 4, 8, 5.0
# A sweep is expected to gain this share of what the search has gained so far.
PROMISE = 0.0004
# It may cost this share of the budget. If it fails, spending must first grow by the factor.
SWEEP_SHARE, PATIENCE = 0.12, 3.0
# In standard errors: how far a rival may trail the centre and stay in the race, and a clear lead.
LENIENCE, CLEAR_LEAD = 1.0, 3.0
# The replications on which a winner must have kept to the constraints.
CONSTRAINED_RACE = 16
# The most replications spent on making sure that a simulator has no noise.
NOISE_TEST = 256


class Sweeps:
    """The wide looks of one run, all at the high fidelity.

    Attributes:
        steps: Each variable's scale, `[k]`.
    """

    def __init__(self, task: Task, orders: Orders) -> None:
        self._task, self._orders, self.steps = task, orders, torch.ones_like(task.x0)
        self._cost = 2 * RUNGS * task.dim * task.high_cost
        self._not_before, self._noisy = 0.0, False

    def find_scales(self) -> Asking[Tensor]:
        """Bracket a minimum along each axis whose scale is in doubt. Return the best point."""
        task = self._task
        guesses, x = other_steps(task), task.x0
        for axis in (guesses.log().abs() > math.log(DOUBTFUL)).nonzero()[:, 0].tolist():
            start = yield from self._outputs(x[None], 3)
            repeats = start[0, :, 0]
            best, margin = float(repeats.median()), WORSE * float(repeats.std().nan_to_num(0, 0))
            origin, (step, longest) = x, sorted([1.0, float(guesses[axis])])
            sides = x.new_tensor([[-1], [1]]) * (torch.arange(task.dim) == axis)
            while len(sides) and step < SWEEP_REACH * longest:
                ends = origin + step * sides
                points = task.round(ends)
                valid = (task.known_constraints(points) <= 0).all(dim=1)
                sides, ends, points = sides[valid], ends[valid], points[valid]
                if not len(points):
                    break
                values = _objective((yield from self._outputs(points, 1)), start.amax(dim=1))[:, 0]
                if values.min() < best - margin / 2:
                    x, best = points[values.argmin()], float(values.min())
                sides = sides[
                    (values <= best + margin)
                    & (ends == ends.clamp(task.lower, task.upper)).all(dim=1)
                ]
                self.steps[axis], step = step / 3, LADDER * step
        return x

    def due(self, search: Search) -> bool:
        """Whether a sweep promises more for its cost than spending as much again in the region."""
        spent, settled = self._task.spent, search.settled
        pays = settled or search.expected_gain * self._cost < PROMISE * search.gain * spent
        return (
            (pays and spent >= self._not_before)
            or (settled and not self._noisy)
            or search.within_tolerance
        )

    def look(self, search: Search) -> Asking[Tensor | None]:
        """Race safe points on the axes against the centre. Return a winner `[k]`, if any."""
        task, final = self._task, search.settled and not self._noisy
        points = self._points(search.region, final)
        points = torch.cat(
            [search.region.centre[None], points[search.surrogate.violation(points) <= 0]]
        )
        funds = min(
            SWEEP_SHARE * (task.spent + task.remaining), max(2 * self._cost, task.spent / 2)
        )
        # The last sweep is asked for whatever it costs: a run that cannot pay has not converged.
        funds = math.inf if final else min(funds, task.remaining)
        winner = yield from self._race(distinct(points), search.noise, funds)
        if winner is None:
            self._not_before = PATIENCE * task.spent
        return winner

    def finds_noise(self, x: Tensor) -> Asking[bool]:
        """Whether replications at `x` `[k]` differ, as those of a rare event may only seldom do."""
        task = self._task
        for size in (4, min(NOISE_TEST, int(task.remaining / task.high_cost / 20))):
            if size and not self._noisy:
                values = (yield from self._outputs(x[None], size))[0]
                self._noisy = bool((values != values[0]).any())
        return self._noisy

    def _points(self, region: Region, final: bool) -> Tensor:
        """Points `[p, k]` on each axis through the centre: on all scales, before a run may end."""
        task, centre = self._task, region.centre
        reach = torch.maximum(SWEEP_REACH * self.steps, centre.abs())
        ends = torch.stack([centre - reach, centre + reach]).clamp(task.lower, task.upper)
        offsets = torch.rand(2, 1, task.dim, generator=task.generator, dtype=torch.float64)
        if final:
            shares = 0.5 ** (torch.arange(FINAL_RUNGS)[:, None] + offsets)
        else:
            shares = ((torch.arange(RUNGS)[:, None] + offsets) / (RUNGS - 1)).clamp(max=1) ** 1.5
        moves = (shares * (ends - centre)[:, None]).diag_embed().flatten(0, 2)
        outside = (moves / region.widths).norm(dim=1) > 1.5
        neighbours = Domain(task, region).neighbours(centre)
        points = torch.cat([task.round(centre + moves[outside | final]), neighbours])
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
            outputs = yield from self._outputs(points, size)
            values = _objective(outputs, outputs[0])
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

    def _outputs(self, points: Tensor, size: int) -> Asking[Tensor]:
        """`[p, size, outputs]` on fresh inputs. A failure counts as infinite."""
        self._orders.unused += size
        values: Tensor = yield Query("high", points, size, self._orders.unused - size)
        return (
            values.view(len(points), size, -1).clamp(-1e150, 1e150).nan_to_num(math.inf, math.inf)
        )


def _objective(outputs: Tensor, centre: Tensor) -> Tensor:
    """`[p, size]`; infinite where a constraint is violated more than in the `centre`'s outputs."""
    kept = (outputs <= centre.clamp(min=0))[..., 1:].all(dim=2)
    return outputs[..., 0].where(kept, math.inf)
