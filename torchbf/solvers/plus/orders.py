"""The ways to buy a batch: its fidelities, its size and its random inputs."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...definition.problem import Fidelity
from ..interface import Asking, Query, Task
from .observations import Observations

FIDELITIES = {"low": (0,), "high": (1,), "both": (0, 1)}
# However little a low replication costs, its time and memory count as this much of a high one.
LEAST_LOW_COST = 1e-3


@dataclass
class Inputs:
    """The first replication number that no batch has had."""

    unused: int = 0


class Order(NamedTuple):
    """`size` replications at each of `count` points.

    Attributes:
        source: `both` means the two fidelities on the same inputs, from one call or from two.
        first: The number of the first replication.
        group: So many points in a row share their inputs, and the next ones get the next inputs.
    """

    source: Fidelity
    count: int
    size: int
    first: int
    group: int

    def plan(self, points: Tensor, fitted: Tensor) -> Observations:
        """The rows at `points` `[p, k]`, where the fidelities' `fitted` means are `[2, p]`."""
        # Points left over join the last group, since one alone would show only its offset.
        groups = (torch.arange(len(points)) // self.group).clamp(
            max=max(0, len(points) // self.group - 1)
        )
        first = self.first + self.size * groups.double()
        return Observations.joined(
            *(
                Observations.planned(points, fidelity, first, self.size, fitted[fidelity])
                for fidelity in FIDELITIES[self.source]
            )
        )


def prices(task: Task) -> dict[Fidelity, float]:
    """What one replication costs from each source that is worth considering."""
    if task.low_cost is None:
        return {"high": task.high_cost}
    low = max(task.low_cost, LEAST_LOW_COST * task.high_cost)
    if task.has_both:
        return {"both": task.high_cost, "low": low}
    return {"both": task.high_cost + task.low_cost, "high": task.high_cost, "low": low}


def simulate(task: Task, plan: Observations) -> Asking[Observations]:
    """Buy the rows of an order's `plan`."""
    low, high = plan[plan.fidelity == 0], plan[plan.fidelity == 1]
    size = int(plan.sizes[0])

    def query(source: Fidelity, rows: Observations) -> Query:
        return Query(source, rows.points, size, rows.first.long().tolist())

    if len(low) and len(high) and task.has_both:
        values = (yield query("both", high)).T.flip(0)
        return plan.answered(values.reshape(-1, size))
    high = high.answered((yield query("high", high)).view(-1, size))
    if not len(low) or (len(high) and high.means.isnan().all()):
        return high
    return Observations.joined(low.answered((yield query("low", low)).view(-1, size)), high)


def full_call(task: Task) -> int:
    """The rows that a call should have: the simulator's batch, if the budget has room for many."""
    return max(1, min(task.batch, math.floor((task.spent + task.remaining) / task.high_cost / 20)))
