"""What values along a few short lines say of an output that is to be differenced."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..extremes import compressed
from ..interface import Asking, Query, Task
from .probes import random_signs

# Each line has four points, and reaches this far to each side in each variable.
REACH = 0.05
# On a line so short, a third difference is only the simulator's own rounding.
FINE_REACH = 1e-4


class Lines(NamedTuple):
    """The findings at one point.

    Attributes:
        moments: The mean products of the levels' slopes, `[levels, levels]`.
        shared: The share of the high slopes' noise that each level's explains, `[levels]`.
        roughness: The mean square of third differences beside that of lower ones, up to 1. Jumps
            and fresh noise raise it.
        variance: The trace of the covariance of one input's gradient.
        noise_ratio: That over the squared length of the mean gradient.
        width: The best for forward differences (Gill, Murray and Wright, 1981).
    """

    moments: Tensor
    shared: Tensor
    roughness: float
    variance: float
    noise_ratio: float
    width: float


def along_lines(
    task: Task, x: Tensor, levels: Sequence[int], inputs: range, repeats: int
) -> Asking[Lines]:
    """Run `levels`, the high one first, on random lines through `x`, with `repeats` inputs each."""
    reach = ((task.upper - task.lower) / 2).clamp(max=REACH)
    moves = reach * random_signs(task, len(inputs) // repeats)
    moves = torch.cat([moves, moves[:1] * FINE_REACH / REACH])
    places = x.new_tensor([-1, -1 / 3, 1 / 3, 1])[:, None, None]
    points = task.round(x.clamp(task.lower + reach, task.upper - reach) + places * moves).flatten(
        0, 1
    )
    answers, starts = [], [*inputs[::repeats], inputs.start] * len(places)
    for level in levels:
        answers.append(compressed((yield Query(task.levels[level].name, points, repeats, starts))))
    values = torch.stack(answers).view(len(levels), len(places), len(moves), repeats)
    high, fine = values[0, :, :-1], values[0, :, -1]
    slopes = (values[:, -1, :-1] - values[:, 0, :-1]) / (2 * REACH)
    flat = slopes.nan_to_num().flatten(1)
    moments, noise = (
        flat @ flat.T / flat.shape[1],
        float(slopes[0].var(dim=1).nanmean().nan_to_num()),
    )
    residuals = (slopes - slopes.nanmean(dim=2, keepdim=True)).nan_to_num().flatten(1)
    products = residuals @ residuals.T
    second = _size(high.diff(2, dim=0))
    bend = second / (2 * REACH / 3) ** 2 / task.dim
    width = math.sqrt(_size(fine.diff(3, dim=0)) / bend) if bend > 0 else REACH
    # Near an optimum the first differences vanish, and only the second ones are left.
    lower, third = math.hypot(_size(high[-1] - high[0]), second), _size(high.diff(3, dim=0))
    return Lines(
        moments,
        (products[0].square() / products[0, 0] / products.diagonal()).nan_to_num(1.0),
        min(third / lower, 1.0) ** 2 if lower else 1.0,
        noise,
        noise / max(float(moments[0, 0]) - noise, 1e-6 * noise, math.ulp(0.0)),
        min(REACH, max(width, 1e-7, 100 * task.resolution(x))),
    )


def _size(values: Tensor) -> float:
    return float(values.square().nanmean().sqrt().nan_to_num())
