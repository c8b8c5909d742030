"""Looks beyond the region, for a better basin and before a run may be called converged."""

import math

import torch
from torch import Tensor

from ...estimation.differences import paired_loss
from ..interface import Asking, Task, row_width, scores
from ..points import admitted, distinct, sobol_points
from .domain import Domain
from .orders import Orders
from .search import Search

# Points on each half of an axis, in a sweep and in the one that may end a run; and how many of
# the variable's scales they reach where no bound is nearer.
RUNGS, FINAL_RUNGS, SWEEP_REACH = 4, 8, 5.0
RIVALS = 3  # So many of the best points seen join each sweep.
# Before a run ends, so many points a variable are spread over the box. If it has no more than the
# second number of valid points, and the budget allows, all are tried.
FAR_POINTS, MOST_CELLS = 32, 2048
FIRST_SWEEP = 10.0  # It is made once so many times the cost of its first round has been spent,
PATIENCE = 3.0  # and after one that fails, spending must grow by this factor.
SWEEP_SHARE = 0.12  # Of the budget, that it may cost.
# In standard errors: how far a rival may trail the centre and stay in the race, and a clear lead.
LENIENCE, CLEAR_LEAD = 1.0, 3.0
CONSTRAINED_RACE = 16  # The replications that a winner needs, under constraints or `combine`.
# The most replications spent on making sure that a simulator has no noise: at the end, and before.
NOISE_TEST, EVENT_TEST = 256, 8


class Sweeps:
    """The wide looks of one run, all at the high fidelity."""

    def __init__(self, task: Task, orders: Orders, scales: Tensor) -> None:
        self._task, self._orders, self._steps = task, orders, scales / math.sqrt(task.dim)
        self._cost = 2 * RUNGS * task.dim * task.high_cost
        self._not_before = self._repeated_at = 0.0

    def test_for_noise(self, search: Search) -> Asking[None]:
        """Repeat the answer when spending has doubled, and sooner if it may have been lucky."""
        task, tally = self._task, self._orders.tally
        if tally.noisy and task.batch > EVENT_TEST and not search.overruled:
            return  # Wide calls repeat their points anyway, and this one would be all but empty.
        growth = 1.2 if search.overruled else 2
        if task.spent > growth * self._repeated_at and task.remaining > 2 * task.high_cost:
            self._repeated_at = task.spent
            most = min(EVENT_TEST, task.spent / task.high_cost / 16) * (not tally.noisy)
            size = max(1, int(min(most, task.remaining / task.high_cost)))
            yield from self._orders.buy(0, search.answer[None], size)
            if tally.exact or search.overruled:
                search.advance()

    def due(self, search: Search) -> bool:
        spent, settled = self._task.spent, search.settled
        may_end = search.within_tolerance or (settled and not self._orders.tally.noisy)
        pays = settled or FIRST_SWEEP * self._cost < spent < 2 * self._task.remaining
        return may_end or (pays and spent >= self._not_before)

    def look(self, search: Search) -> Asking[Tensor | None]:
        """Race far points against the centre. Return a winner `[k]`, if there is one."""
        task, tally, region = self._task, self._orders.tally, search.region
        if search.settled and tally.exact:
            return (yield from self._last_look(search))
        lists = [self._on_axes(region.centre, False), *(r.x[None] for r in tally.leaders(RIVALS))]
        if search.surrogate.flat:
            lists.append(self._far(region.centre, RUNGS * task.dim))
        far = torch.cat(lists)
        far = far[((far - region.centre) / region.widths).norm(dim=1) > 1.5]
        rivals = torch.cat([far, Domain(task, region).neighbours(region.centre)])
        rivals = rivals[search.surrogate.violation(rivals) <= 0]
        funds = min(SWEEP_SHARE * (task.spent + task.remaining), task.remaining)
        funds = min(funds, max(2 * self._cost, task.spent / 2))
        points = distinct(torch.cat([region.centre[None], rivals]))
        winner = yield from self._race(points, search.noise, funds)
        if winner is None:
            self._not_before = (1.5 if search.surrogate.flat else PATIENCE) * task.spent
        return winner

    def _last_look(self, search: Search) -> Asking[Tensor | None]:
        """Try all that could beat the best point seen, and then make sure that there is no noise.

        It is asked for whatever it costs: a run that cannot pay has not converged.
        """
        task, tally, x = self._task, self._orders.tally, search.answer
        most = int(min(MOST_CELLS, task.remaining / task.high_cost / 2))
        count = 16 * MOST_CELLS if (task.spacing(x) > 0).all() else FAR_POINTS * task.dim
        far = self._far(x, count)
        far = far[~tally.tried(far)]
        near = torch.cat([Domain(task, search.region).neighbours(x), self._on_axes(x, True)])
        for points in (near, far if len(far) <= most else far[: FAR_POINTS * task.dim]):
            points = admitted(task, points)
            if len(points := points[~tally.tried(points)]):
                yield from self._orders.buy(0, points, 1, modelled=False)
            if not (best := tally.leaders(1)[0].x).equal(x):
                return best
        for size in (4, min(NOISE_TEST, int(task.remaining / task.high_cost / 20))):
            if size and not tally.noisy:
                yield from self._orders.buy(0, x[None], size, modelled=False)
        return None

    def _ends(self, x: Tensor) -> Tensor:
        """How far down and up `[2, k]` a sweep from `x` `[k]` goes."""
        reach = torch.maximum(SWEEP_REACH * self._steps, x.abs())
        return torch.stack([x - reach, x + reach]).clamp(self._task.lower, self._task.upper)

    def _far(self, x: Tensor, count: int) -> Tensor:
        lower, upper = self._ends(x)
        return admitted(self._task, sobol_points(self._task, lower, upper, count))

    def _on_axes(self, x: Tensor, final: bool) -> Tensor:
        """Points `[p, k]` on each axis through `x`: on all scales, before a run may end."""
        task = self._task
        offsets = torch.rand(2, 1, task.dim, generator=task.generator, dtype=torch.float64)
        if final:
            shares = 0.5 ** (torch.arange(FINAL_RUNGS)[:, None] + offsets)
        else:
            shares = ((torch.arange(RUNGS)[:, None] + offsets) / (RUNGS - 1)).clamp(max=1) ** 1.5
        moves = (shares * (self._ends(x) - x)[:, None]).diag_embed().flatten(0, 2)
        return admitted(task, x + moves)

    def _race(self, points: Tensor, noise: float, funds: float) -> Asking[Tensor | None]:
        """Successive halving of `points` `[p, k]` against the first."""
        task, winner = self._task, None
        rows = points.new_empty(len(points), 0, row_width(task))
        reserve, fewest = task.remaining - funds, CONSTRAINED_RACE if task.constraints else 2
        if task.outputs is not None and self._orders.tally.noisy:
            fewest = CONSTRAINED_RACE
        while len(points) > 1:
            affordable = (task.remaining - reserve) / task.high_cost / len(points)
            size = int(min(max(1, rows.shape[1], task.batch // len(points)), affordable))
            if size < 1:
                return winner
            fresh = yield from self._orders.buy(0, points, size, modelled=False)
            scored = scores(task, rows := torch.cat([rows, fresh], dim=1), points)
            values, outputs = scored[..., 0], scored[:, -size:]
            # A rival is out once it fails, or violates a constraint more, where the centre works.
            sound = (outputs <= outputs[0].relu())[..., 1:].all(dim=2) & outputs[..., 0].isfinite()
            sound = (sound | outputs[0, :, 0].isnan()).all(dim=1) & (values != values[0]).any(dim=1)
            rivals = sound.nonzero()[:, 0].tolist()
            losses = {i: paired_loss(values[i], values[0], noise) for i in rivals}
            order = sorted(losses, key=losses.__getitem__)[: len(points) // 2]
            racing = [i for i in order if losses[i].mean < LENIENCE * losses[i].stderr]
            few = 1 + 4 / values.shape[1]  # About what Student's quantiles add to normal ones.
            ahead = [i for i in racing if losses[i].clearly_better(2 * LENIENCE * few)]
            winner = points[ahead[0]] if ahead and values.shape[1] >= fewest else None
            if winner is not None and losses[ahead[0]].clearly_better(CLEAR_LEAD * few):
                return winner
            points, rows = points[[0, *racing]], rows[[0, *racing]]
        return None
