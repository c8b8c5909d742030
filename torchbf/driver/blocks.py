"""A risk as the mean of something: a solver's replication is a block of the simulator's rows.

Its value is the CVaR of that block. No solver needs a threshold variable, or knows of the risk.
"""

import copy
import math
import warnings
from collections import defaultdict
from contextlib import closing
from dataclasses import replace

import torch
from torch import Tensor

from ..definition.fidelities import Level
from ..definition.problem import Problem
from ..definition.risk import CVaR, tail_weights
from ..solvers.interface import Answer, Asking, EntrywiseQuery, Query, Replications, Stop, Task

# A block has between so many rows in its tail. Its CVaR is too low by about the tail's own spread
# over their number, which hardly moves the optimum.
FEWEST_IN_TAIL, MOST_IN_TAIL = 2, 20
# The block grows with the budget once that buys so many for each variable and one more.
BLOCKS_EACH = 100
# A search needs about so many rows in the tail for each of those.
SUFFICIENT = 100


class Blocks:
    """The run of `task` in blocks.

    Attributes:
        view: What the solver is given.
    """

    def __init__(self, task: Task, risk: CVaR) -> None:
        self._task, self._risk, share = task, risk, 1 - risk.level
        in_tail = share * (task.spent + task.remaining) / task.high_cost / (task.dim + 1)
        self._tail = int(min(max(in_tail / BLOCKS_EACH, FEWEST_IN_TAIL), MOST_IN_TAIL))
        self._size = size = math.floor(self._tail / share + 1e-9)
        self.view = view = copy.copy(task)
        view.levels = tuple(
            Level(name, size * cost, extra and size * cost + self._tail * extra)
            for name, cost, extra in task.levels
        )
        view.high_cost, view.low_cost = (
            size * task.high_cost,
            task.low_cost and size * task.low_cost,
        )
        view.batch, view._spares = max(1, task.batch // size), []
        view.earlier = task.earlier and self._in_blocks(task.earlier)

    def run(self, steps: Asking[Stop]) -> Asking[Stop]:
        """The queries of a solver that works on `view`, in rows."""
        with closing(steps):
            try:
                query = next(steps)
                while True:
                    answer = yield from self._answer(query)
                    self.view.precision = self._task.precision
                    query = steps.send(answer)
            except StopIteration as end:
                return Stop(*end.value)

    def _answer(self, query: Query) -> Asking[Tensor | Answer]:
        size = self._size
        counts, starts = (size * query.counts).tolist(), (size * query.starts).tolist()
        rows: Tensor = yield Query(query.fidelity, query.points, counts, starts)
        rows = rows.view(-1, size, *rows.shape[1:])
        values = self._values(rows)
        if not query.gradient:
            return values
        # Only the tail's rows have a gradient that counts, so only they are run again for it.
        blocks = torch.from_numpy(query.counts.copy())
        owners = torch.repeat_interleave(blocks)
        numbers = (
            torch.arange(len(owners))
            + (torch.tensor(query.starts) + blocks - blocks.cumsum(0))[owners]
        )
        weights = tail_weights(self._risk, rows[..., 0] if self._task.constraints else rows)
        if entrywise := isinstance(query, EntrywiseQuery):
            weights[(values[:, 0] if self._task.constraints else values).isnan()] = 0
        block, row = (weights > 0).nonzero().T
        tail = replace(
            query,
            points=query.points[owners[block]],
            count=1,
            start=(size * numbers[block] + row).tolist(),
        )
        answer: Answer = yield tail
        gradients = answer.gradients[:, 0] if self._task.constraints else answer.gradients
        usable = answer.counts > 0 if entrywise else gradients.isfinite().all(dim=1)
        shares = weights[block, row] * usable
        sums = torch.zeros_like(query.points).index_add(
            0, owners[block], shares[:, None] * gradients.where(usable[:, None], 0)
        )
        totals = sums.new_zeros(len(sums)).index_add(0, owners[block], shares)
        return Answer(values, sums / totals[:, None], totals.round().long())

    def _values(self, rows: Tensor) -> Tensor:
        """From `[blocks, size, ...]`: the objective's CVaR, and the constraints' means."""
        outputs = (rows if self._task.constraints else rows[..., None]).movedim(1, -1)
        values, losses = outputs.nanmean(dim=-1), outputs[..., 0, :]
        values[..., 0] = (tail_weights(self._risk, losses) * losses.nan_to_num()).sum(dim=-1)
        values[2 * losses.isnan().sum(dim=-1) > self._size] = math.nan
        return values if self._task.constraints else values[..., 0]

    def _in_blocks(self, earlier: Replications) -> Replications | None:
        """The whole blocks among `earlier` rows, point by point."""
        groups: dict[tuple[bytes, int], dict[int, int]] = defaultdict(dict)
        keys = zip(map(bytes, earlier.points.numpy()), earlier.levels.tolist(), strict=True)
        for row, (key, number) in enumerate(zip(keys, earlier.inputs.tolist(), strict=True)):
            groups[key][number] = row
        whole = [
            row
            for rows in groups.values()
            for row in list(rows.values())[: len(rows) // self._size * self._size]
        ]
        if not whole:
            return None
        blocks = torch.tensor(whole).view(-1, self._size)
        firsts = blocks[:, 0]
        ranks = torch.unique(earlier.inputs[firsts], return_inverse=True)[1]
        return Replications(
            earlier.points[firsts],
            earlier.levels[firsts],
            ranks,
            self._values(earlier.values[blocks]),
        )


def warn_of_thin_tail(problem: Problem, budget: float) -> None:
    if (risk := problem.risk) is None:
        return
    tail_rows = SUFFICIENT * (1 + int((problem.lower < problem.upper).sum()))
    if (
        budget
        < (enough := math.ceil(round(tail_rows / (1 - risk.level), 6)) * problem.high_cost) / 2
    ):
        warnings.warn(
            f"this budget shows little of the worst {100 * (1 - risk.level):.3g}% of the outputs; "
            f"give a budget of {enough:.10g} or more, or a lower level",
            RuntimeWarning,
            stacklevel=4,
        )
