"""A look at the simulator along one segment: how to measure it, and which models would serve."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..interface import Asking
from .audit import audited
from .meter import Meter, Reading
from .probes import DIRECTIONS, Gauge, along_signs, by_autograd

# Two lines of four points show the output. On the shorter, a third difference is only rounding.
REACHES = (0.1, 3e-4)
# On the longer, jumps or fresh noise make it more than this share of the lower differences.
ROUGH = 0.3


class Secants(NamedTuple):
    """How well a `multiple` of one level's secants matches the high fidelity's mean secant.

    Attributes:
        bias: The squared error of their mean, over its squared length.
        shared: The share of their mean square that is common to all inputs.
    """

    multiple: float
    bias: float
    shared: float


class Inspection(NamedTuple):
    """The `secants` of each level, and the `noise` and mean `square` of one input's gradient."""

    gauge: Gauge
    secants: dict[int, Secants]
    noise: float = math.inf
    square: float = math.inf


def inspect(
    meter: Meter, last: Inspection, levels: list[int], ends: Tensor, count: int
) -> Asking[Inspection]:
    """Run the high fidelity and those other `levels` at the `ends` `[2, k]` of a segment."""
    gauge = last.gauge
    inputs = meter.fresh(count)
    probes = [by_autograd(x, inputs, count) for x in ends]
    if 0 in gauge.trusted:
        high = yield from meter.read(0, probes, entrywise=True)
        gauge = yield from audited(meter, gauge, ends, inputs, high)
    if gauge.missing.any() or (0 not in gauge.trusted and gauge.smooth):
        gauge = yield from _with_width(meter, gauge, ends[1])
    if not gauge.smooth:
        return Inspection(gauge, {})
    if by_differences := 0 not in gauge.trusted:
        # All inputs share a few directions, so that only their own noise parts them.
        signs = meter.signs(DIRECTIONS // 2).repeat(count, 1)
        probes = [along_signs(meter, x, inputs, gauge.width, signs, count) for x in ends]
        high = yield from meter.read(0, probes)
    secants = {0: _secants(high, high)}
    for level in levels:
        if by_differences or level in gauge.trusted:
            secants[level] = _secants((yield from meter.read(level, probes)), high)
    for level in secants.keys() & last.secants.keys():  # So few inputs are often alike by chance.
        shared = (secants[level].shared + last.secants[level].shared) / 2
        secants[level] = secants[level]._replace(shared=min(shared, secants[level].shared + 0.2))
    gradients = high.gradients[1, high.values[1].isfinite()].nan_to_num()
    gradients *= math.sqrt(DIRECTIONS // 2 / len(ends[1])) if by_differences else 1
    noise = float(gradients.var(dim=0).sum()) if len(gradients) > 1 else math.inf
    return Inspection(gauge, secants, noise, float(gradients.square().mean(dim=0).sum()))


def _secants(own: Reading, high: Reading) -> Secants:
    works = (own.values + high.values).isfinite().all(dim=0)
    secants, target = (each.gradients[:, works].diff(dim=0)[0].nan_to_num() for each in (own, high))
    if len(secants) < 2:
        return Secants(1.0, 1.0, 0.0)
    if not secants.any():  # Between two kinks, only the gradients show how inputs differ.
        secants = target = own.gradients[1, works].nan_to_num()
    mean = secants.mean(dim=0)
    product = mean @ target.mean(dim=0)
    cosine = torch.cosine_similarity(mean, target.mean(dim=0), dim=0, eps=1e-300).clamp(min=0)
    shared = 1 - secants.var(dim=0).sum() / secants.square().mean(dim=0).sum()
    numbers = torch.stack([product / (mean @ mean), 1 - cosine**2, shared])
    return Secants(*numbers.nan_to_num().clamp(min=0).tolist())


def _with_width(meter: Meter, gauge: Gauge, x: Tensor) -> Asking[Gauge]:
    """With the best width for forward differences at `x` (Gill, Murray and Wright, 1981)."""
    task = meter.task
    move = meter.beside(x, REACHES[0] * meter.signs(1)[0]) - x
    shares = x.new_tensor(REACHES).outer(torch.arange(1, 5).to(x)) / (4 * REACHES[0])
    points = task.round(x + shares.view(-1, 1) * move)
    coarse, fine = (yield from meter.values(points, meter.fresh(2))).split(4)
    first, second, third = (_size(coarse.diff(order, dim=0)) for order in (1, 2, 3))
    rounding = max(_size(fine.diff(3, dim=0)) / 4, task.precision * _size(fine))
    # Where the output is straight, its slope says how fast it may yet turn.
    step = REACHES[0] / 4
    bend = max(second / step**2 / len(x), first / step / math.sqrt(len(x)))
    width = min(2 * math.sqrt(rounding / bend), step) if bend else step
    roughness = min(third / math.hypot(3 * first, second), 1.0) if first else 1.0
    roughness = (roughness + gauge.roughness) / 2 if gauge.roughness >= 0 else roughness
    smooth = gauge.smooth and (roughness < ROUGH or 0 in gauge.trusted)
    width = max(width, 1e-7, 100 * task.resolution(x))
    return replace(gauge, width=width, roughness=roughness, smooth=smooth)


def _size(values: Tensor) -> float:
    return float(values.square().nanmean().sqrt().nan_to_num())
