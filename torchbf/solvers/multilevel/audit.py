"""Whether gradients agree with the values that they come with."""

import math
from enum import Enum, auto

import torch
from torch import Tensor

from ..interface import Answer, Asking, Query, Task
from .probes import Reading

# Gradients are looked into once they leave this share of the changes in value unexplained.
SUSPICIOUS = 0.2
# A segment is then cut into `PARTS`, and so is its worst part, `ZOOMS` times in all. The errors
# of curvature or of a kink fall with each cut, and those of a jump or a wrong gradient do not.
PARTS, ZOOMS = 8, 3


class Finding(Enum):
    SOUND = auto()
    BLIND = auto()
    UNREPEATABLE = auto()


class Audit:
    """Holds the trapezoid rule on one level's gradients against its changes in value."""

    def __init__(self, task: Task) -> None:
        self._task, self._missed, self._changed, self._cleared_at = task, 0.0, 0.0, 0.0

    def examine(
        self, level: int, points: Tensor, inputs: range, reading: Reading
    ) -> Asking[Finding]:
        """Take in a `reading` at two `points`, and pay for a closer look if there is cause."""
        step = points[1] - points[0]
        values, slopes = (
            reading.values.view(2, reading.gradients.shape[1], -1),
            reading.gradients @ step,
        )
        means = values.mean(dim=2)
        errors = self._errors(means, slopes)[0]
        # As slopes, so that long early steps do not outweigh all later ones.
        self._missed += float(errors.sum() / step.norm())
        self._changed += float(means.diff(dim=0).abs().nansum() / step.norm())
        if self._missed <= SUSPICIOUS * self._changed or self._task.spent < 2 * self._cleared_at:
            return Finding.SOUND
        group = int(errors.argmax())
        worst = group * values.shape[2] + int(
            self._errors(values[:, group], slopes[:, group, None]).argmax()
        )
        finding = yield from self._zoom(level, points, inputs[worst], reading.values[:, worst])
        self._missed, self._changed, self._cleared_at = 0.0, 0.0, self._task.spent
        return finding

    def _zoom(self, level: int, ends: Tensor, start: int, known: Tensor) -> Asking[Finding]:
        """Follow one input between two points, at which it gave the values `known` before."""
        shares = torch.linspace(0, 1, PARTS + 1, dtype=ends.dtype)[:, None]
        for _ in range(ZOOMS):
            line = torch.lerp(ends[0], ends[1], shares)
            answer: Answer = yield Query(
                self._task.levels[level].name, line, 1, start, gradient=True
            )
            values, slopes = answer.values, answer.gradients @ (ends[1] - ends[0])
            whole = self._errors(values[::PARTS], slopes[::PARTS])[0]
            errors = self._errors(values, slopes / PARTS)
            if (values[::PARTS] - known).abs().sum() > whole / 10 > 0:
                return Finding.UNREPEATABLE
            if not errors.sum() > whole / 2 > 0:
                return Finding.SOUND
            part = slice(worst := int(errors.argmax()), worst + 2)
            ends, known = line[part], values[part]
        return Finding.BLIND

    def _errors(self, values: Tensor, slopes: Tensor) -> Tensor:
        """Those of the rule beyond rounding, between each two of `values` `[p, ...]`."""
        rounding = 16 * max(self._task.precision, math.ulp(1.0)) * values[1:].abs()
        errors = (values.diff(dim=0) - (slopes[1:] + slopes[:-1]) / 2).abs()
        return (errors - rounding).clamp(min=0).nan_to_num()
