"""Looking over the whole box: points that fill it, and successive halving up the ladder."""

import torch
from torch import Tensor

from ...estimation.differences import ranked
from ..interface import Asking, Task, of_means
from ..points import admitted, is_valid, sobol_points
from .observations import HIGH, Observations
from .orders import Orders

SHARE = 0.4  # Of the budget, that a screening costs,
MOST_EACH = 6  # but no more than so many high replications a variable.
MOST_POINTS = 16  # In its first round, for each variable.
FEWEST_POINTS = 4  # In one call.
# An earlier row is dropped if a fresh replication is worse by so many times the others' spread.
OUTLYING = 5.0
MOST_CHECKS = 5


def screen(task: Task, orders: Orders) -> Asking[Tensor]:
    """Return the best point `[k]`. Each level, from the cheapest up, gets an equal share."""
    levels = [i for i, level in enumerate(task.levels) if not i or level.cost < task.high_cost]
    levels.sort(key=lambda i: task.levels[i].cost)
    funds = min(SHARE * task.remaining, MOST_EACH * task.dim * task.high_cost) / len(levels)
    filling = sobol_points(task, task.lower, task.upper, MOST_POINTS * task.dim)
    points, first = admitted(task, torch.cat([task.x0[None], filling])), orders.fresh_inputs(1)
    for level in levels:
        points = points[: max(2, int(funds / task.levels[level].cost))]
        outputs = points.new_empty(0, 1 + task.constraints)
        # In growing parts, so that a run which ends early has the best point so far.
        while (done := len(outputs)) < len(points):
            part = points[done : done + max(FEWEST_POINTS, task.batch, done // 2)]
            outputs = torch.cat([outputs, (yield from orders.buy_one(level, part, first))])
            if not recommend_best_seen(task, orders):
                task.recommend(points[ranked(outputs)[0]], stage="screening")
        points = points[ranked(outputs)]
    return points[0]


def recommend_best_seen(task: Task, orders: Orders) -> bool:
    """Answer without a model, if the high fidelity has worked anywhere."""
    for leader in (leaders := orders.tally.leaders(1)):
        task.recommend(leader.x, leader.value, stage="screening")
    return bool(leaders)


def best_rows(task: Task, data: Observations) -> Tensor:
    """The indices of the high means among earlier `data` that could be the answer, best first."""
    values = of_means(task, data.values, data.points)
    usable = data.worked(HIGH) & is_valid(task, data.points) & (values[:, 1:] <= 0).all(dim=1)
    return usable.nonzero()[:, 0][values[usable, 0].argsort(stable=True)]


def checked(task: Task, orders: Orders, data: Observations) -> Asking[Observations]:
    """Earlier `data` without any best rows that a fresh replication refutes."""
    order, believed = best_rows(task, data), torch.ones(len(data), dtype=torch.bool)
    if task.outputs is not None:  # One replication says nothing of a function of means.
        return data
    for rank, row in enumerate(order[: min(MOST_CHECKS, max(0, len(order) - 3))].tolist()):
        fresh = yield from orders.buy(0, data.points[row][None], 1)
        lower, upper = data.means[order[rank + 1 :]].quantile(fresh.new_tensor([0.25, 0.75]))
        if not fresh[0, 0, 0] - data.means[row] > OUTLYING * (upper - lower):
            break
        believed[row] = False
    return data[believed]
