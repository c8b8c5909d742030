"""The one place where the method's rows are ordered and its outputs are read."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..extremes import compressed
from ..interface import Answer, Asking, EntrywiseQuery, Query, Task
from ..merging import merged, split

NONE = torch.empty(0, dtype=torch.float64, device="cpu")
LANE = 2**32  # The inputs of two ladder terms begin so far apart, and so are independent.


class Reading(NamedTuple):
    """What one level gave at one point, with NaN for a failure."""

    values: Tensor  # For each input, [n].
    gradients: Tensor  # The mean of each group of inputs, [groups, k].
    means: Tensor = NONE  # Under constraints or `combine`, those of the outputs, [width],
    normals: Tensor = NONE  # and the gradients of the limits, [c, k].


class Probe(NamedTuple):
    """Some `queries` around `x` that any level can run, and how to `read` their answers."""

    x: Tensor
    queries: tuple[Query, ...]
    read: Callable[..., Reading]
    anchor: Any = None  # Of a `Lagrangian`, in place of its own.


class Meter:
    """Hands out fresh inputs, and gives outputs in a `unit` in which their squares are finite."""

    def __init__(self, task: Task) -> None:
        self.task = task
        self.unit = 1.0
        self._entrywise = False
        self._next_inputs: dict[tuple[int, ...], int] = {(): 0}
        self._spent_before = task.spent

    @property
    def spent(self) -> float:
        """By this search, which may have taken over from another."""
        return self.task.spent - self._spent_before

    def fresh(self, count: int) -> range:
        """Inputs that nothing has had. If they are quasi-random, they begin an even block."""
        first = self._next_inputs[()]
        if self.task.quasi_random:
            first += -first % (1 << (count - 1).bit_length())
        self._next_inputs[()] = first + count
        return range(first, first + count)

    def following(self, levels: tuple[int, ...], most: int) -> range:
        """Up to `most` fresh inputs for samples of these `levels`, which are to be pooled.

        Quasi-random ones have a scrambling of their own, and leave no gap in its sequence.
        """
        if not self.task.quasi_random:
            return self.fresh(most)
        first = self._next_inputs.setdefault(levels, len(self._next_inputs) * LANE)
        first += first % 2 * (most > 1)
        count = min(1 << (most.bit_length() - 1), first & -first)
        self._next_inputs[levels] = first + count
        return range(first, first + count)

    def signs(self, count: int) -> Tensor:
        """`[count, k]` of ±1 at random."""
        shape = (count, self.task.dim)
        return 2 * torch.randint(2, shape, generator=self.task.generator, dtype=torch.float64) - 1

    def beside(self, x: Tensor, moves: Tensor) -> Tensor:
        """`x` plus `moves` `[..., k]`, each of which is turned round where it meets a bound."""
        ahead = self.task.round(x + moves)
        behind = self.task.round(x - moves)
        return ahead.where((ahead - x).abs() >= 0.99 * (behind - x).abs(), behind)

    def admitted(self, points: Tensor) -> Tensor:
        """The nearest to `points` `[..., k]` that keep any known constraints."""
        return points

    def start(self, x: Tensor) -> Asking[bool]:
        """Buy nothing else until the simulator works at `x`. True if it shows no noise there."""
        while (values := (yield from self.values(x[None], self.fresh(2)))[0]).isnan().all():
            pass
        self.unit = min(1.0, 2.0 ** math.frexp(float(values.abs().nanmean()))[1])
        return bool(values[0] == values[1])

    def values(self, points: Tensor, inputs: range) -> Asking[Tensor]:
        """The high fidelity's `[p, n]`, at `points` `[p, k]` on common `inputs`."""
        values = yield from self.ask(Query("high", points, len(inputs), inputs.start))
        return values.view(len(points), len(inputs))

    def ask(self, query: Query) -> Asking[Tensor]:
        return (yield from self._rows(query))

    def cost(self, level: int, probe: Probe) -> float:
        _, plain, dear = self.task.levels[level]
        return sum(int(q.counts.sum()) * ((q.gradient and dear) or plain) for q in probe.queries)

    def read(self, level: int, probes: list[Probe], entrywise: bool = False) -> Asking[Reading]:
        """The readings of one level, stacked."""
        readings = yield from self.run([(level, probe) for probe in probes], entrywise)
        return Reading(*map(torch.stack, zip(*readings, strict=True)))

    def run(
        self, plan: Sequence[tuple[int, Probe]], entrywise: bool = False
    ) -> Asking[list[Reading]]:
        """Run each probe at its level, with one call for all the queries that can share it."""
        kinds = defaultdict(list)
        for level, probe in plan:
            for query in probe.queries:
                kinds[level, query.gradient].append(self._prepared(probe, query))
        parts: dict[tuple[int, bool], Any] = {}
        for (level, gradient), queries in kinds.items():
            query = replace(merged(queries), fidelity=self.task.levels[level].name)
            answer: Tensor | Answer
            if gradient:
                kind = EntrywiseQuery if entrywise or self._entrywise else Query
                whole = yield kind(**vars(query))
                values, gradients = (compressed(each / self.unit) for each in whole[:2])
                worked = values.view(len(values), -1)[:, 0].isfinite().sum()
                # A gradient with a broken entry is left out whole, until that leaves too few.
                self._entrywise |= not level and 2 * whole.counts.sum() < worked
                answer = Answer(values, gradients, whole.counts)
            else:
                answer = yield from self._rows(query)
            parts[level, gradient] = iter(split(answer, queries))
        return [
            self._reading(probe, [next(parts[level, query.gradient]) for query in probe.queries])
            for level, probe in plan
        ]

    def _rows(self, query: Query) -> Asking[Tensor]:
        return compressed((yield query) / self.unit)

    def _prepared(self, probe: Probe, query: Query) -> Query:
        return query

    def _reading(self, probe: Probe, answers: list[Any]) -> Reading:
        return probe.read(*answers)
