"""A task's variables by kind, for packages that take whole numbers and categories as such."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import torch
from torch import Tensor

from torchbf import Task


@dataclass(frozen=True)
class Real:
    """A continuous variable, whose values are the task's own."""

    column: int
    lower: float
    upper: float

    start = 0.0

    def put(self, points: Tensor, values: Tensor) -> None:
        points[:, self.column] = values


@dataclass(frozen=True)
class Whole:
    """Whole numbers from `lower` to `upper`, which count from 0 unless they are on a `log` scale.

    Attributes:
        start: The one at `x0`.
        unit: The scaled length of a step of 1 in the number, or in its logarithm.
    """

    column: int
    lower: int
    upper: int
    start: int
    unit: float
    log: bool = False

    def scaled(self, values: Tensor) -> Tensor:
        return self.unit * ((values / self.start).log() if self.log else values - self.start)

    def put(self, points: Tensor, values: Tensor) -> None:
        points[:, self.column] = self.scaled(values)


@dataclass(frozen=True, eq=False)
class Category:
    """Values without an order, numbered from 0. Each is a row of `levels` `[n, len(columns)]`."""

    columns: list[int]
    levels: Tensor

    @property
    def start(self) -> int:
        return int(self.levels.norm(dim=1).argmin())

    def put(self, points: Tensor, values: Tensor) -> None:
        points[:, self.columns] = self.levels[values.long()]


Variable: TypeAlias = Real | Whole | Category


def variables_of(task: Task, method: str) -> list[Variable]:
    """In the task's order. A variable with only two values is a category."""
    spacing, found = task.spacing(task.x0), list[Variable]()
    blocks = {i: list(block) for block in task.choices for i in block}
    for i, (lower, upper) in enumerate(zip(task.lower.tolist(), task.upper.tolist(), strict=True)):
        if block := blocks.get(i):
            if i == block[0]:
                chosen = torch.eye(len(block), dtype=torch.bool)
                found.append(Category(block, task.upper[block].where(chosen, task.lower[block])))
        elif spacing[i] == 0:
            found.append(Real(i, lower, upper))
        elif math.isinf(upper - lower):
            raise ValueError(f"{method} needs a finite lower and upper for each whole number")
        else:
            found.append(_discrete(task, i))
    return found


def to_points(task: Task, variables: Sequence[Variable], rows: Sequence[Sequence[float]]) -> Tensor:
    """The task's points `[p, k]` for p `rows`, each with a value for every variable."""
    points = task.x0.repeat(len(rows), 1)
    for variable, values in zip(variables, points.new_tensor(rows).T, strict=True):
        variable.put(points, values)
    return task.round(points)


def _discrete(task: Task, i: int) -> Whole | Category:
    """Tell the kind from the gaps at both ends, which on a log scale differ."""
    ends = task.round(torch.stack([task.lower, task.upper]).nan_to_num())
    inwards = torch.stack([task.spacing(ends[0]), -task.spacing(ends[1])])
    first, last = ends[:, i].tolist()
    second, last_but_one = task.round(ends + 1.01 * inwards)[:, i].tolist()
    gap = second - first
    if second == last:
        return Category([i], ends[:, [i]])
    if math.isclose(gap, last - last_but_one, rel_tol=1e-6):
        count = round((last - first) / (unit := 1 / float(task.typical_step[i])))
        return Whole(i, 0, count, round(-first / unit), unit)
    # The first gap is log(1 + 1 / lower) in the user's units.
    step = float(task.typical_step[i])
    lower = round(1 / math.expm1(gap * step))
    start, upper = (round(lower * math.exp((x - first) * step)) for x in (0.0, last))
    return Whole(i, lower, upper, start, 1 / step, log=True)
