"""Looking over the whole box: points that fill it, and successive halving up the ladder."""

import math

import torch
from torch import Tensor

from ..interface import Asking, Task
from .domain import distinct
from .observations import HIGH, Observations
from .orders import Orders

# A screening costs this share of the budget, and at most so many high replications a variable.
SHARE, MOST_EACH = 0.4, 6
# Its first round has at most so many points a variable.
MOST_POINTS = 16
# An earlier row is dropped if a fresh replication is worse by so many times the spread of the
# others. The best few are tested in turn.
OUTLYING, MOST_CHECKS = 5.0, 5


def spread(task: Task, lower: Tensor, upper: Tensor, count: int) -> Tensor:
    """Up to `count` distinct, valid points `[p, k]` of a scrambled Sobol sequence in a box."""
    seed = int(torch.randint(2**31, (), generator=task.generator))
    sobol = torch.quasirandom.SobolEngine(task.dim, scramble=True, seed=seed)  # type: ignore[no-untyped-call]
    points = distinct(task.round(torch.lerp(lower, upper, sobol.draw(count, dtype=torch.float64))))
    return points[(task.known_constraints(points) <= 0).all(dim=1)]


def screen(task: Task, orders: Orders) -> Asking[Tensor]:
    """Return the best point `[k]`. Each level, from the cheapest up, gets an equal share."""
    levels = [i for i, level in enumerate(task.levels) if not i or level.cost < task.high_cost]
    levels.sort(key=lambda i: task.levels[i].cost)
    funds = min(SHARE * task.remaining, MOST_EACH * task.dim * task.high_cost) / len(levels)
    points = torch.cat(
        [task.x0[None], spread(task, task.lower, task.upper, MOST_POINTS * task.dim)]
    )
    first = orders.fresh_inputs(1)
    for level in levels:
        points = distinct(points)[: max(2, int(funds / task.levels[level].cost))]
        outputs = (yield from orders.buy(level, points, 1, first))[:, 0].nan_to_num(
            math.inf, math.inf
        )
        ranks = [(sum(max(each, 0) for each in rest), value) for value, *rest in outputs.tolist()]
        points = points[sorted(range(len(points)), key=ranks.__getitem__)]
    return points[0]


def best_rows(task: Task, data: Observations) -> Tensor:
    """The indices of the high means among earlier `data` that could be the answer, best first."""
    usable = data.worked(HIGH) & ((task.round(data.points) - data.points).abs() < 1e-9).all(dim=1)
    usable &= (task.known_constraints(data.points) <= 0).all(dim=1)
    usable &= (data.values[:, 1:] <= 0).all(dim=1)
    return usable.nonzero()[:, 0][data.means[usable].argsort(stable=True)]


def checked(task: Task, orders: Orders, data: Observations) -> Asking[Observations]:
    """Earlier `data` without any best rows that a fresh replication refutes."""
    order, believed = best_rows(task, data), torch.ones(len(data), dtype=torch.bool)
    for rank, row in enumerate(order[: min(MOST_CHECKS, max(0, len(order) - 3))].tolist()):
        fresh = yield from orders.buy(0, data.points[row][None], 1, orders.fresh_inputs(1))
        lower, upper = data.means[order[rank + 1 :]].quantile(fresh.new_tensor([0.25, 0.75]))
        if not fresh[0, 0, 0] - data.means[row] > OUTLYING * (upper - lower):
            break
        believed[row] = False
    return data[believed]
