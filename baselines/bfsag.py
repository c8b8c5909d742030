"""Bi-fidelity stochastic average gradient (De, Maute and Doostan, 2020)."""

from dataclasses import dataclass
from typing import ClassVar

import torch

from torchbf import Asking, Solver, Status, Stop, Task, checks

from .cache import Cache
from .differences import check_size, gradients, has_gradient

# Without a given `lr`: the first step's length and the differences' reach, both scaled.
DEFAULT_STEP = 0.2
MAX_SLOTS = 100_000
# Passes over the table without a new replication, after which x has come to rest.
IDLE_PASSES = 10


@dataclass(frozen=True, kw_only=True)
class BFSAG(Solver):
    """Steps along the mean of a table of gradients, of which each iteration refreshes a few.

    A fidelity that has no gradients of its own gives central differences.

    Attributes:
        lr: The factor on the mean gradient and the differences' reach, in the units of x and f.
            By default the first step is a fifth of the problem's `scale`.
        slots: The table's size. Slot i always uses random input i.
        high_slots: Random slots refreshed at high fidelity in each iteration.
        low_slots: Other slots refreshed at low fidelity, if there is one.
    """

    name: ClassVar[str] = "bfsag"

    lr: float | None = None
    slots: int = 50
    high_slots: int = 10
    low_slots: int = 20

    def __post_init__(self) -> None:
        if self.lr is not None:
            checks.positive("lr", self.lr)
        refreshed = checks.whole("high_slots", self.high_slots, most=MAX_SLOTS)
        refreshed += checks.whole("low_slots", self.low_slots, 0, MAX_SLOTS)
        checks.whole("slots", self.slots, refreshed, MAX_SLOTS)

    def solve(self, task: Task) -> Asking[Stop]:
        low_slots = 0 if task.low_cost is None else self.low_slots
        if not has_gradient(task, "high") or (low_slots and not has_gradient(task, "low")):
            check_size(task, self.name, high_slots=self.high_slots, low_slots=low_slots)
        x = last_working = task.x0
        table = x.new_zeros(self.slots, task.dim)
        width = torch.full_like(x, DEFAULT_STEP) if self.lr is None else self.lr / task.typical_step
        rate = None if self.lr is None else self.lr / task.typical_step**2
        cache, idle = Cache(), 0
        while idle * self.high_slots < IDLE_PASSES * self.slots:
            spent = task.spent
            order = torch.randperm(self.slots, generator=task.generator).tolist()
            high, low = order[: self.high_slots], order[self.high_slots :][: self.low_slots]
            fresh = yield from gradients(task, cache, "high", x, width, high)
            if fresh.isnan().all():
                x = (x + last_working) / 2
            else:
                table[high] = fresh.where(fresh.isfinite(), table[high])
                if low and task.low_cost is not None:
                    fresh = yield from gradients(task, cache, "low", x, width, low)
                    table[low] = fresh.where(fresh.isfinite(), table[low])
                gradient = table.mean(dim=0)
                if rate is None and gradient.any():
                    rate = DEFAULT_STEP / gradient.norm()
                step = gradient if rate is None else rate * gradient
                last_working, x = x, (x - step).clamp(task.lower, task.upper)
            task.recommend(x)
            idle = idle + 1 if task.spent == spent else 0
        return Stop(Status.CONVERGED, "x has come to rest on the table's random inputs")
