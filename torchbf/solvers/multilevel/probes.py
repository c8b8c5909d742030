"""Ways to measure a gradient at one point, and the gauge that says which of them to use."""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from ..interface import Answer, Task
from .meter import Design, Meter, Probe, Reading

# Inputs are averaged in so many groups, whose spread gives the variance.
GROUPS = 8
# Forward differences share an input's first row among so many directions. With more, the variance
# for a given cost hardly falls, and fewer inputs are seen.
DIRECTIONS = 4
# The reach of central differences, which smooth an output that is rough.
WIDE = 0.2
# Bounds the numbers in the points of one probe.
MOST_NUMBERS = 2**23


@dataclass(frozen=True)
class Gauge:
    """What has been found of how gradients can be measured.

    Attributes:
        trusted: The levels whose own gradients are used.
        missing: The variables in which those are broken, and are replaced by differences, `[k]`.
        smooth: Whether a short step on the same input tells the slope.
        width: Of forward differences.
        roughness: Third differences beside lower ones, on average.
        notices: What the result should say of all this.
    """

    trusted: frozenset[int]
    missing: Tensor
    smooth: bool
    width: float = math.nan
    roughness: float = math.nan
    notices: tuple[str, ...] = ()

    def noting(self, notice: str) -> Self:
        return replace(self, notices=tuple(dict.fromkeys([*self.notices, notice])))

    def price(self, task: Task, levels: tuple[int, ...]) -> float:
        """Of a whole gradient of each of `levels`, on one input."""
        plain = sum(task.levels[i].cost for i in levels)
        if not self.trusted.issuperset(levels):
            return (task.dim + 1) * plain
        missing = int(self.missing.sum())
        own = sum(task.levels[i].gradient_cost or 0.0 for i in levels)
        return own + (missing and missing + 1) * plain

    def whole(self, meter: Meter, levels: tuple[int, ...], x: Tensor, inputs: range) -> Probe:
        """A whole gradient on each of `inputs`."""
        if not self.trusted.issuperset(levels):
            return along_axes(meter, x, inputs, self.width, torch.ones_like(self.missing))
        own = by_autograd(x, inputs)
        if not self.missing.any():
            return own
        others = along_axes(meter, x, inputs, self.width if self.smooth else WIDE, self.missing)

        def read(answer: Answer, rows: Tensor) -> Reading:
            values, gradients = own.read(answer)
            return Reading(values, others.read(rows).gradients.where(self.missing, gradients))

        return Probe(own.designs + others.designs, read)

    def probe(self, meter: Meter, levels: tuple[int, ...], x: Tensor, funds: float) -> Probe:
        """The best for about these `funds` at all of `levels`, on fresh inputs."""
        task = meter.task
        count = funds / self.price(task, levels) + 1e-9
        rows = min(count * (task.dim + 1), max(2 * task.batch, MOST_NUMBERS / task.dim))
        if self.trusted.issuperset(levels):
            return self.whole(meter, levels, x, meter.fresh(grouped(count)))
        if not self.smooth:
            return across(meter, x, meter.fresh(grouped(rows / 2)))
        if count >= 1 and task.dim**2 <= MOST_NUMBERS:
            return self.whole(meter, levels, x, meter.fresh(grouped(count) if count >= 2 else 1))
        inputs = meter.fresh(grouped(rows / (DIRECTIONS + 1)))
        return along_signs(meter, x, inputs, self.width, meter.signs(DIRECTIONS * len(inputs)))


def grouped(count: float) -> int:
    """The most inputs up to `count` that make equal groups, and at least two."""
    return max(2, int(count) if count < GROUPS else int(count) // GROUPS * GROUPS)


def by_autograd(x: Tensor, inputs: range, groups: int = GROUPS) -> Probe:
    groups = min(groups, len(inputs))
    size = len(inputs) // groups
    design = Design(x.expand(groups, -1), [size] * groups, list(inputs[::size]), True)
    return Probe((design,), lambda answer: Reading(answer.values, answer.gradients))


def along_axes(meter: Meter, x: Tensor, inputs: range, width: float, variables: Tensor) -> Probe:
    """Forward differences in each of the `variables` `[k]`, on every input."""
    (axes,) = variables.nonzero(as_tuple=True)
    ends = meter.beside(x, torch.full_like(x, width))[axes]
    points = x.repeat(len(axes) + 1, 1)
    points[1 + torch.arange(len(axes)), axes] = ends

    def read(answer: Tensor) -> Reading:
        values = answer.view(len(points), -1)
        slopes = (values[1:] - values[0]) / (ends - x[axes])[:, None]
        means = slopes.view(len(axes), min(GROUPS, len(inputs)), -1).nanmean(dim=2).T
        return Reading(values[0], x.new_zeros(len(means), len(x)).index_copy(1, axes, means))

    design = Design(points, [len(inputs)] * len(points), [inputs.start] * len(points))
    return Probe((design,), read)


def along_signs(
    meter: Meter, x: Tensor, inputs: range, width: float, signs: Tensor, groups: int = GROUPS
) -> Probe:
    """Forward differences along `signs` `[m, k]`, of which each input has as many."""
    task = meter.task
    room = ((task.upper - task.lower) / 2).clamp(max=width)
    centre = x.clamp(task.lower + room, task.upper - room)

    def read(answer: Tensor) -> Reading:
        values = answer[: len(inputs)]
        changes = answer[len(inputs) :].view(len(inputs), -1) - values[:, None]
        return Reading(values, _along(signs, changes, min(groups, len(inputs))) / room)

    return Probe((paired_rows(centre, task.round(centre + room * signs), inputs),), read)


def across(meter: Meter, x: Tensor, inputs: range) -> Probe:
    """Wide central differences along random signs, with one direction for each input."""
    ahead = meter.task.round(x + WIDE)
    behind = meter.task.round(x - WIDE)
    signs = meter.signs(len(inputs))
    points = torch.cat([ahead.where(signs > 0, behind), behind.where(signs > 0, ahead)])

    def read(answer: Tensor) -> Reading:
        pairs = answer.view(2, -1)
        gradients = _along(signs, pairs[0] - pairs[1], min(GROUPS, len(inputs))) / (ahead - behind)
        return Reading(pairs.mean(dim=0), gradients)

    return Probe((Design(points, [1] * len(points), [*inputs, *inputs]),), read)


def paired_rows(x: Tensor, others: Tensor, inputs: range) -> Design:
    """All `inputs` at `x`, and then each at as many of the `others` `[m, k]`."""
    starts = [inputs.start, *(i for i in inputs for _ in range(len(others) // len(inputs)))]
    return Design(torch.cat([x[None], others]), [len(inputs)] + [1] * len(others), starts)


def _along(signs: Tensor, changes: Tensor, groups: int) -> Tensor:
    """Each group's mean `[groups, k]` of `signs` `[m, k]` times `changes` `[m]`."""
    changes = changes.view(groups, 1, -1)
    sums = changes.nan_to_num() @ signs.view(groups, -1, signs.shape[1])
    return sums[:, 0] / changes.isfinite().sum(dim=2)
