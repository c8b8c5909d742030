"""Which level of a ladder serves as the model's low fidelity."""

import math

import torch
from torch import Tensor

from ...estimation.moments import efficiency
from ..interface import Task

# Without a pilot sample, the level that costs about this share of the high one is taken.
USUAL_COST = 0.1


def usual_level(task: Task) -> int | None:
    ratios = [abs(math.log(each.cost / task.high_cost / USUAL_COST)) for each in task.levels[1:]]
    return 1 + ratios.index(min(ratios)) if ratios else None


def best_level(task: Task, values: Tensor) -> int | None:
    """The best control variate, by each level's `values` `[levels, p, n]` on common inputs.

    Where the high fidelity has no noise, the correlation is that of the points' means.
    """
    values = values.nan_to_num(0, 0, 0)
    signal = values - values.mean(dim=1, keepdim=True)
    noise = (each := signal if task.crn else values) - each.mean(dim=2, keepdim=True)
    compared = noise if noise[0].norm() > 1e-9 * signal[0].norm() else signal
    correlations = torch.corrcoef(compared.flatten(1))[0].nan_to_num().tolist()
    gains = {
        i: efficiency(correlations[i], level.cost / task.high_cost, task.has_both and i == 1)
        for i, level in enumerate(task.levels[1:], 1)
    }
    return max(gains, key=gains.__getitem__) if max(gains.values()) > 1 else usual_level(task)
