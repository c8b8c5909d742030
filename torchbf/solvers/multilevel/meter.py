"""The one place where the method's rows are ordered and its outputs are read."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..extremes import compressed
from ..interface import Answer, Asking, EntrywiseQuery, Query, Task


class Reading(NamedTuple):
    """What one level gave at one point, with NaN for a failure.

    Attributes:
        values: For each input, `[n]`.
        gradients: The mean of each group of inputs, `[groups, k]`.
    """

    values: Tensor
    gradients: Tensor


class Design(NamedTuple):
    """Rows as in a `Query`, for any level."""

    points: Tensor
    counts: list[int]
    starts: list[int]
    gradient: bool = False


class Probe(NamedTuple):
    """Some `designs`, and how to `read` their answers."""

    designs: tuple[Design, ...]
    read: Callable[..., Reading]


class Meter:
    """Hands out fresh inputs, and gives outputs in a unit in which their squares are finite.

    Attributes:
        unit: A power of two, by which outputs are divided.
    """

    def __init__(self, task: Task) -> None:
        self.task = task
        self.unit = 1.0
        self._entrywise = False
        self._next_input = 0
        self._spent_before = task.spent

    @property
    def spent(self) -> float:
        """By this search, which may have taken over from another."""
        return self.task.spent - self._spent_before

    def fresh(self, count: int) -> range:
        self._next_input += count
        return range(self._next_input - count, self._next_input)

    def coins(self, *shape: int) -> Tensor:
        """±1 at random."""
        return 2 * torch.randint(2, shape, generator=self.task.generator, dtype=torch.float64) - 1

    def signs(self, count: int) -> Tensor:
        return self.coins(count, self.task.dim)

    def beside(self, x: Tensor, moves: Tensor) -> Tensor:
        """`x` plus `moves` `[..., k]`, each of which is turned round where it meets a bound."""
        ahead = self.task.round(x + moves)
        behind = self.task.round(x - moves)
        return ahead.where((ahead - x).abs() >= 0.99 * (behind - x).abs(), behind)

    def start(self, x: Tensor) -> Asking[bool]:
        """Buy nothing else until the simulator works at `x`. True if it shows no noise there."""
        values = x.new_full((1, 1), math.nan)
        while values.isnan().all():
            values = yield from self.values(x[None], self.fresh(2))
        self.unit = min(1.0, 2.0 ** math.frexp(float(values.abs().nanmean()))[1])
        return bool(values[0, 0] == values[0, 1])

    def values(self, points: Tensor, inputs: range) -> Asking[Tensor]:
        """The high fidelity's `[p, n]`, at `points` `[p, k]` on common `inputs`."""
        answer = yield Query("high", points, len(inputs), inputs.start)
        return compressed(answer / self.unit).view(len(points), len(inputs))

    def cost(self, level: int, probe: Probe) -> float:
        _, plain, with_gradient = self.task.levels[level]
        return sum(
            sum(design.counts) * ((design.gradient and with_gradient) or plain)
            for design in probe.designs
        )

    def read(self, level: int, probes: list[Probe], entrywise: bool = False) -> Asking[Reading]:
        """The readings of `probes` with one design each, stacked."""
        answers = yield from self.answers(level, [probe.designs[0] for probe in probes], entrywise)
        readings = [probe.read(answer) for probe, answer in zip(probes, answers, strict=True)]
        return Reading(*map(torch.stack, zip(*readings, strict=True)))

    def run(self, wanted: Sequence[tuple[int, Probe]]) -> Asking[list[Reading]]:
        """Run each probe at its level, with one query for all the designs that can share it."""
        kinds: dict[tuple[int, bool], list[Design]] = {}
        for level, probe in wanted:
            for design in probe.designs:
                kinds.setdefault((level, design.gradient), []).append(design)
        answers = {}
        for kind, designs in kinds.items():
            answers[kind] = iter((yield from self.answers(kind[0], designs)))
        return [
            probe.read(*(next(answers[level, design.gradient]) for design in probe.designs))
            for level, probe in wanted
        ]

    def answers(
        self, level: int, designs: list[Design], entrywise: bool = False
    ) -> Asking[Sequence[Any]]:
        gradient = designs[0].gradient
        answer = yield (EntrywiseQuery if gradient and (entrywise or self._entrywise) else Query)(
            self.task.levels[level].name,
            torch.cat([design.points for design in designs]),
            [count for design in designs for count in design.counts],
            [start for design in designs for start in design.starts],
            gradient,
        )
        rows = [sum(design.counts) for design in designs]
        if not gradient:
            return torch.split(compressed(answer / self.unit), rows)
        # A gradient with a broken entry is left out whole, until that leaves too few.
        self._entrywise |= (
            not level and 2 * int(answer.counts.sum()) < answer.values.isfinite().sum()
        )
        points = [len(design.counts) for design in designs]
        parts = compressed(answer.values / self.unit), compressed(answer.gradients / self.unit)
        return list(map(Answer, *map(torch.split, (*parts, answer.counts), (rows, points, points))))
