"""Ways to measure a gradient at one point, and the gauge that says which of them to use."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import torch
from torch import Tensor

from ..interface import Answer, Query, calls_by_point, is_grouped
from .meter import Meter, Probe, Reading

GROUPS = 8  # Inputs are averaged in so many groups, whose spread gives the variance.
DIRECTIONS = 4  # So many share an input's first row. More gain little, and see fewer inputs.
WIDE = 0.2  # The reach of central differences, which smooth an output that is rough.
MOST_CHEAP = 2**14  # Inputs in one probe of cheaper levels alone.
MOST_NUMBERS = 2**23  # In the points of one probe.


@dataclass(frozen=True)
class Gauge:
    """What has been found of how gradients can be measured."""

    meter: Meter
    trusted: frozenset[int]  # The levels whose own gradients are used.
    missing: Tensor  # The variables in which those are broken, so that differences stand in, [k].
    smooth: bool  # Whether a short step on the same input tells the slope.
    width: float = 0.0  # Of forward differences.
    roughness: float | None = None  # Third differences beside lower ones, on average.
    notices: tuple[str, ...] = ()  # What the result should say of all this.

    def noting(self, notice: str) -> Self:
        return replace(self, notices=tuple(dict.fromkeys([*self.notices, notice])))

    def price(self, *levels: int) -> float:
        """Of a whole gradient of each of `levels`, on one input."""
        chosen = [self.meter.task.levels[i] for i in levels]
        own = self.trusted.issuperset(levels)
        axes = int(self.missing.sum()) if own else len(self.missing)
        return sum((axes and axes + 1) * cost + own * (dear or 0.0) for _, cost, dear in chosen)

    def probe(self, levels: tuple[int, ...], x: Tensor, funds: float, groups: int = 4) -> Probe:
        """The best for about these `funds` at all of `levels`, on fresh inputs.

        It needs so many `groups`. A lone input is enough for one only if it stands for many rows.
        """
        meter, fresh = self.meter, partial(self.meter.following, levels)
        count = funds / self.price(*levels) + 1e-9
        if 0 not in levels:  # However little they cost, rows take memory.
            count = min(count, max(meter.task.batch, MOST_CHEAP))
        rows = min(count * (len(x) + 1), max(2 * meter.task.batch, MOST_NUMBERS / len(x)))
        if self.trusted.issuperset(levels):
            single = count < 2 and is_grouped(meter.task) and len(meter.task.levels) == 1
            return self.whole(
                levels, x, fresh(1 if single and groups == 1 else grouped(count)), groups
            )
        if not self.smooth:
            return self.across(x, fresh(grouped(rows / 2)))
        if count >= 1 and len(x) ** 2 <= MOST_NUMBERS:
            return self.whole(levels, x, fresh(grouped(count) if count >= 2 else 1))
        inputs = fresh(grouped(rows / (DIRECTIONS + 1)))
        return self.along_signs(x, inputs, meter.signs(DIRECTIONS * len(inputs)))

    def whole(self, levels: tuple[int, ...], x: Tensor, inputs: range, groups: int = 1) -> Probe:
        """A whole gradient on each of `inputs`: in more than those `groups` where that is free."""
        if not self.trusted.issuperset(levels):
            return self._along_axes(x, inputs, torch.arange(len(x)))
        if not self.missing.any():
            return by_autograd(x, inputs, groups if calls_by_point(self.meter.task) else GROUPS)
        own = by_autograd(x, inputs)
        others = self._along_axes(x, inputs, self.missing.nonzero()[:, 0])

        def read(answer: Answer, rows: Tensor) -> Reading:
            gradients = others.read(rows).gradients.where(self.missing, answer.gradients)
            return Reading(answer.values, gradients)

        return Probe(x, own.queries + others.queries, read)

    def along_signs(self, x: Tensor, inputs: range, signs: Tensor) -> Probe:
        """Forward differences along `signs` `[m, k]`, of which each input has as many."""
        task = self.meter.task
        room = ((task.upper - task.lower) / 2).clamp(max=self.width)
        centre = x.clamp(task.lower + room, task.upper - room)

        def read(answer: Tensor) -> Reading:
            values = answer[: len(inputs)]
            changes = answer[len(inputs) :].view(len(inputs), -1) - values[:, None]
            return Reading(values, _along(signs, changes) / room)

        return Probe(x, (paired_rows(centre, task.round(centre + room * signs), inputs),), read)

    def across(self, x: Tensor, inputs: range) -> Probe:
        """Wide central differences along random signs, with one direction for each input."""
        ahead, behind = self.meter.task.round(torch.stack([x + WIDE, x - WIDE]))
        signs = self.meter.signs(len(inputs))
        points = torch.cat([ahead.where(signs > 0, behind), behind.where(signs > 0, ahead)])

        def read(answer: Tensor) -> Reading:
            pairs = answer.view(2, -1)
            return Reading(pairs.mean(dim=0), _along(signs, pairs[0] - pairs[1]) / (ahead - behind))

        return Probe(x, (Query("high", points, 1, [*inputs, *inputs]),), read)

    def _along_axes(self, x: Tensor, inputs: range, axes: Tensor) -> Probe:
        ends = self.meter.beside(x, torch.full_like(x, self.width if self.smooth else WIDE))[axes]
        points = x.repeat(len(axes) + 1, 1)
        points[1 + torch.arange(len(axes)), axes] = ends

        def read(answer: Tensor) -> Reading:
            values = answer.view(len(points), -1)
            slopes = (values[1:] - values[0]) / (ends - x[axes])[:, None]
            means = slopes.view(len(axes), min(GROUPS, len(inputs)), -1).nanmean(dim=2).T
            return Reading(values[0], x.new_zeros(len(means), len(x)).index_copy(1, axes, means))

        return Probe(x, (Query("high", points, len(inputs), inputs.start),), read)


def grouped(count: float) -> int:
    """The most inputs up to `count` that make equal groups, and at least two."""
    return max(2, int(count) if count < GROUPS else int(count) // GROUPS * GROUPS)


def by_autograd(x: Tensor, inputs: range, groups: int = GROUPS) -> Probe:
    parts = np.array_split(np.arange(inputs.start, inputs.stop), min(groups, len(inputs)))
    counts, starts = [len(part) for part in parts], [int(part[0]) for part in parts]
    query = Query("high", x.expand(len(parts), -1), counts, starts, gradient=True)
    return Probe(x, (query,), lambda answer: Reading(answer.values, answer.gradients))


def paired_rows(x: Tensor, others: Tensor, inputs: range) -> Query:
    """All `inputs` at `x`, and then each at as many of the `others` `[m, k]`."""
    starts = [inputs.start, *(i for i in inputs for _ in range(len(others) // len(inputs)))]
    return Query("high", torch.cat([x[None], others]), [len(inputs)] + [1] * len(others), starts)


def _along(signs: Tensor, changes: Tensor) -> Tensor:
    """Each group's mean `[groups, k]` of `signs` times `changes` `[inputs, ...]`."""
    changes = changes.reshape(min(GROUPS, len(changes)), 1, -1)
    sums = changes.nan_to_num() @ signs.view(len(changes), -1, signs.shape[1])
    return sums[:, 0] / changes.isfinite().sum(dim=2)
