"""Three ways to measure a gradient on common inputs: by autograd, along axes and along signs."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..extremes import compressed
from ..interface import Answer, Asking, Query, Task

# Inputs are averaged in so many groups, whose spread gives the variance.
GROUPS = 8

Metric = Callable[[Tensor], Tensor]


class Reading(NamedTuple):
    """What one level gave at p points, with NaN for a failure.

    Attributes:
        values: On inputs that the points share, `[p, n]`.
        gradients: The mean of each group of inputs, `[p, groups, k]`.
    """

    values: Tensor
    gradients: Tensor


class Probe(NamedTuple):
    """Rows that any level can run, and how to `read` its answer.

    Attributes:
        whole: Whether each of the `inputs` gives a whole gradient.
    """

    points: Tensor
    counts: list[int]
    starts: list[int]
    gradient: bool
    inputs: range
    whole: bool
    read: Callable[[Any], Reading]


def grouped(count: float) -> int:
    """The most inputs up to `count` that make equal groups, and at least two."""
    return max(2, int(count) if count < GROUPS else int(count) // GROUPS * GROUPS)


def random_signs(task: Task, count: int) -> Tensor:
    """`[count, k]` of ±1."""
    return (
        2 * torch.randint(2, (count, task.dim), generator=task.generator, dtype=torch.float64) - 1
    )


def by_autograd(points: Tensor, inputs: range) -> Probe:
    groups = min(GROUPS, len(inputs))
    size = len(inputs) // groups

    def read(answer: Answer) -> Reading:
        return Reading(
            answer.values.view(len(points), -1), answer.gradients.view(len(points), groups, -1)
        )

    starts = list(inputs[::size]) * len(points)
    return Probe(
        points.repeat_interleave(groups, dim=0),
        [size] * len(starts),
        starts,
        True,
        inputs,
        True,
        read,
    )


def along_axes(task: Task, points: Tensor, inputs: range, width: float) -> Probe:
    """Forward differences in every variable, on each input: k + 1 rows for a whole gradient."""
    room_ahead, room_behind = task.upper - points, points - task.lower
    widths = torch.where(
        room_ahead >= room_behind.clamp(max=width),
        room_ahead.clamp(max=width),
        -room_behind.clamp(max=width),
    )
    rows = torch.cat([points[:, None], points[:, None] + widths.diag_embed()], dim=1).flatten(0, 1)

    def read(answer: Tensor) -> Reading:
        values = answer.view(len(points), task.dim + 1, -1)
        slopes = (values[:, 1:] - values[:, :1]) / widths[..., None]
        means = slopes.view(*widths.shape, min(GROUPS, len(inputs)), -1).nanmean(dim=3)
        return Reading(values[:, 0], means.mT)

    return Probe(
        rows, [len(inputs)] * len(rows), [inputs.start] * len(rows), False, inputs, True, read
    )


def given_first(probe: Probe, values: Tensor) -> Probe:
    """The `probe` without its first point, whose `values` are known."""
    return probe._replace(
        points=probe.points[1:],
        counts=probe.counts[1:],
        starts=probe.starts[1:],
        read=lambda answer: probe.read(torch.cat([values, answer])),
    )


def along_signs(task: Task, points: Tensor, inputs: range, width: float) -> Probe:
    """Central differences along random signs, with one direction for each input.

    For two points they are taken halfway. A few more inputs then run at both points and halfway,
    which gives the change in value and the curvature between them.
    """
    centre, step, count = points.mean(dim=0), points[-1] - points[0], len(inputs)
    ahead, behind = (centre + width).minimum(task.upper), (centre - width).maximum(task.lower)
    positive = (signs := random_signs(task, count)) > 0
    rows = [ahead.where(positive, behind), behind.where(positive, ahead)]
    counts, starts, tests = [1] * 2 * count, [*inputs, *inputs], max(4, count // GROUPS)
    if len(points) > 1:
        rows.append(torch.stack([points[0], centre, points[1]]))
        counts, starts = counts + [tests] * 3, starts + [inputs.start] * 3

    def read(answer: Tensor) -> Reading:
        groups, pairs = min(GROUPS, count), answer[: 2 * count].view(2, -1)
        changes = (pairs[0] - pairs[1]).view(groups, 1, -1)
        sums = (changes.nan_to_num() @ signs.view(groups, -1, task.dim))[:, 0]
        gradients = sums / changes.isfinite().sum(dim=2) / (ahead - behind)
        if len(points) == 1:
            return Reading(pairs.mean(dim=0)[None], gradients[None])
        before, halfway, after = answer[2 * count :].view(3, -1)
        bend = 2 * (before - 2 * halfway + after).nanmean().nan_to_num() * step / (step @ step)
        return Reading(
            torch.stack([before, after]), torch.stack([gradients - bend, gradients + bend])
        )

    return Probe(torch.cat(rows), counts, starts, False, inputs, False, read)


def run(task: Task, wanted: Sequence[tuple[int, Probe]]) -> Asking[list[Reading]]:
    """Run each probe at its level, with one query for all that can share it."""
    readings: dict[int, Reading] = {}
    for level, gradient in dict.fromkeys((level, probe.gradient) for level, probe in wanted):
        shared = {
            i: probe
            for i, (own, probe) in enumerate(wanted)
            if (own, probe.gradient) == (level, gradient)
        }
        probes = list(shared.values())
        answer = yield Query(
            task.levels[level].name,
            torch.cat([probe.points for probe in probes]),
            [count for probe in probes for count in probe.counts],
            [start for probe in probes for start in probe.starts],
            gradient,
        )
        rows, points = (
            [sum(probe.counts) for probe in probes],
            [len(probe.counts) for probe in probes],
        )
        parts: Sequence[Any]
        if gradient:
            answer = compressed(answer.values), compressed(answer.gradients), answer.counts
            parts = list(map(Answer, *map(torch.split, answer, (rows, points, points))))
        else:
            parts = torch.split(compressed(answer), rows)
        readings |= {
            i: probe.read(part) for (i, probe), part in zip(shared.items(), parts, strict=True)
        }
    return [readings[i] for i in range(len(wanted))]


def covariance(gradients: Tensor, metric: Metric | None = None) -> Tensor:
    """The traces `[p, p]` of the covariances of one group, from `gradients` `[p, groups, k]`."""
    residuals = (gradients - gradients.nanmean(dim=1, keepdim=True)).nan_to_num()
    products = residuals.flatten(1) @ (metric(residuals) if metric else residuals).flatten(1).T
    groups = int(gradients.isfinite().any(dim=2).all(dim=0).sum())
    return products / (groups - 1 if groups > 1 else math.nan)
