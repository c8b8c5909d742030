"""A look at the simulator along one segment: how to measure it, and which models would serve."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..interface import Asking
from .audit import audited
from .meter import Reading
from .probes import WIDE, Gauge, by_autograd

STEPS = (0.025, 1e-4)  # Along two lines. On the finer, a third difference is only rounding.
ROUGH = 0.3  # On the coarser, jumps or fresh noise make it this share of the lower differences.


class Secants(NamedTuple):
    """How well a `multiple` of one level's secants matches the high fidelity's mean secant."""

    multiple: float
    bias: float  # The squared error of their mean, over its squared length.
    shared: float  # The share of their mean square that is common to all inputs.


class Inspection(NamedTuple):
    gauge: Gauge
    secants: dict[int, Secants]  # By level.
    noise: float  # The variance of one input's gradient,
    square: float  # and its mean square.
    x: Tensor
    spent: float


def inspect(last: Inspection, x: Tensor, cheaper: list[int], count: int) -> Asking[Inspection]:
    """Run `count` inputs at the `last` point and at `x`, also at those `cheaper` levels."""
    gauge = last.gauge
    meter = gauge.meter
    other = meter.beside(x, WIDE * meter.signs(1)[0]) if last.x.equal(x) else last.x
    ends = torch.stack([other, x])
    inputs = meter.fresh(count)
    probes = [by_autograd(end, inputs) for end in ends]
    if 0 in gauge.trusted:
        high = yield from meter.read(0, probes, entrywise=True)
        gauge = yield from audited(gauge, ends, inputs, high)
    if gauge.smooth and (gauge.missing.any() or 0 not in gauge.trusted):
        gauge = yield from _with_width(gauge, x)
    if not gauge.smooth:
        return Inspection(gauge, {}, math.inf, math.inf, x, meter.spent)
    if by_differences := 0 not in gauge.trusted:
        # All inputs share two directions, so that only their own noise parts them.
        signs = meter.signs(2).repeat(count, 1)
        probes = [gauge.along_signs(end, inputs, signs) for end in ends]
        high = yield from meter.read(0, probes)
    secants = {}
    for level in [0, *(i for i in cheaper if by_differences or i in gauge.trusted)]:
        found = _secants((yield from meter.read(level, probes)) if level else high, high)
        # So few inputs are often alike by chance. Bad news counts at once, and good news by half.
        pooled = (found.shared + last.secants.get(level, found).shared) / 2
        secants[level] = found._replace(shared=min(pooled, found.shared + 0.2))
    gradients = high.gradients[1].nan_to_num() * (math.sqrt(2 / len(x)) if by_differences else 1)
    noise = float(gradients.var(dim=0).sum())
    square = float(gradients.square().sum()) / count
    return Inspection(gauge, secants, noise, square, x, meter.spent)


def _secants(own: Reading, high: Reading) -> Secants:
    if (works := (own.values + high.values).isfinite().all(dim=0)).sum() < 2:
        return Secants(1.0, 1.0, 0.0)
    secants, target = (each.gradients[:, works].diff(dim=0)[0].nan_to_num() for each in (own, high))
    if not secants.any():  # Between two kinks, only the gradients show how inputs differ.
        secants, target = (each.gradients[1, works].nan_to_num() for each in (own, high))
    mean = secants.mean(dim=0)
    multiple = mean @ target.mean(dim=0) / (mean @ mean)
    cosine = torch.cosine_similarity(mean, target.mean(dim=0), dim=0, eps=1e-300).clamp(min=0)
    shared = 1 - secants.var(dim=0).sum() / secants.square().mean(dim=0).sum()
    return Secants(*torch.stack([multiple, 1 - cosine**2, shared]).nan_to_num().relu().tolist())


def _with_width(gauge: Gauge, x: Tensor) -> Asking[Gauge]:
    """With the best width for forward differences at `x` (Gill, Murray and Wright, 1981)."""
    meter = gauge.meter
    move = meter.beside(x, 4 * STEPS[0] * meter.signs(1)[0]) - x
    shares = x.new_tensor(STEPS).outer(torch.arange(1, 5).to(x)) / (4 * STEPS[0])
    points = meter.task.round(x + shares.view(-1, 1) * move)
    coarse, fine = (yield from meter.values(points, meter.fresh(2))).chunk(2)
    first, second, third = (_size(coarse.diff(order, dim=0)) for order in (1, 2, 3))
    rounding = max(_size(fine.diff(3, dim=0)) / 4, meter.task.precision * _size(fine))
    # Where the output is straight, its slope says how fast it may yet turn.
    bend = max(second / STEPS[0] ** 2 / len(x), first / STEPS[0] / math.sqrt(len(x)))
    width = min(2 * math.sqrt(rounding / bend) if bend else 1.0, STEPS[0])
    width = max(width, 1e-7, 100 * meter.task.resolution(x))
    roughness = min(third / math.hypot(3 * first, second), 1.0) if first else 1.0
    roughness = roughness if gauge.roughness is None else (roughness + gauge.roughness) / 2
    smooth = roughness < ROUGH or 0 in gauge.trusted
    return replace(gauge, width=width, roughness=roughness, smooth=smooth)


def _size(values: Tensor) -> float:
    return float(values.square().nanmean().sqrt().nan_to_num())
