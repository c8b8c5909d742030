"""Adam as torch users run it: with a cosine schedule, on autograd or on antithetic pairs."""

import itertools
import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchbf import Asking, Query, Solver, Stop, Task, checks

from .adam import STEEPEST
from .limits import MAX_REPLICATIONS

# Without a given batch size, the budget is cut into so many steps.
STEPS = 200
# The answer is noted about so often.
RECORDS = 200


@dataclass(frozen=True, kw_only=True)
class _Annealed(Solver):
    """Settings of `torch.optim.Adam` with a rate that falls to 0 as a cosine of the cost.

    Attributes:
        rate: The first one, in units of the problem's `scale`.
        replications: Fresh random inputs for each step. By default enough for 200 steps on the
            high fidelity, or to fill a `batch`.
        coarse_to_fine: Whether to give each fidelity in turn an equal share of the budget, the
            cheapest first.
    """

    rate: float = 0.1
    replications: int | None = None
    coarse_to_fine: bool = False

    def __post_init__(self) -> None:
        checks.positive("rate", self.rate)
        if self.replications is not None:
            checks.whole("replications", self.replications, most=MAX_REPLICATIONS)

    @abstractmethod
    def _gradient(self, task: Task, level: int, x: Tensor, inputs: range) -> Asking[Tensor]:
        """An estimate `[k]`, which is NaN if every row failed."""

    def solve(self, task: Task) -> Asking[Stop]:
        x, budget, noted = task.x0.clone(), task.remaining, -math.inf
        adam, last_working = torch.optim.Adam([x]), x.clone()
        levels = sorted(range(len(task.levels)), key=lambda i: task.levels[i].cost)
        levels = levels if self.coarse_to_fine else [0]
        price = task.levels[0].gradient_cost or 2 * task.high_cost
        by_autograd = isinstance(self, CosineAdam) and task.levels[0].gradient_cost
        full = task.batch if by_autograd else task.batch // 2
        count = self.replications or max(2, full, int(budget / price / STEPS))
        for start in itertools.count(step=count):
            share = min(1 - task.remaining / budget, 1 - 1e-9)
            level = levels[int(share * len(levels))]
            gradient = yield from self._gradient(
                task, level, x.clone(), range(start, start + count)
            )
            if gradient.isnan().all():
                x.lerp_(last_working, 0.5)
                continue
            last_working, x.grad = x.clone(), gradient.clamp(-STEEPEST, STEEPEST)
            adam.param_groups[0]["lr"] = self.rate * (1 + math.cos(math.pi * share)) / 2
            adam.step()
            x.clamp_(task.lower, task.upper)
            if share >= noted + 1 / RECORDS or share > 1 - 2 / RECORDS:
                task.recommend(x.clone())
                noted = share
        raise AssertionError("the count has no end")


@dataclass(frozen=True, kw_only=True)
class Antithetic(_Annealed):
    """Adam on differences along Gaussian directions, each pair on a random input of its own.

    Attributes:
        spread: The directions' standard deviation, in units of the problem's `scale`.
    """

    name: ClassVar[str] = "antithetic"

    spread: float = 0.02

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.positive("spread", self.spread)

    def _gradient(self, task: Task, level: int, x: Tensor, inputs: range) -> Asking[Tensor]:
        moves = self.spread * torch.randn(
            len(inputs), task.dim, generator=task.generator, dtype=x.dtype
        )
        points = torch.cat([x + moves, x - moves]).clamp(task.lower, task.upper)
        values: Tensor = yield Query(task.levels[level].name, points, 1, [*inputs, *inputs])
        ahead, behind = values.view(2, -1)
        slopes: Tensor = (ahead - behind)[:, None] * moves
        return slopes.nanmean(dim=0) / (2 * self.spread**2)


@dataclass(frozen=True, kw_only=True)
class CosineAdam(Antithetic):
    """Adam on the gradients of each fidelity that has them, and on antithetic pairs elsewhere."""

    name: ClassVar[str] = "adam-cosine"

    def _gradient(self, task: Task, level: int, x: Tensor, inputs: range) -> Asking[Tensor]:
        name, _, gradient_cost = task.levels[level]
        if gradient_cost is None:
            return (yield from super()._gradient(task, level, x, inputs))
        gradients: Tensor = (yield Query(name, x[None], len(inputs), inputs.start, True)).gradients
        return gradients[0]
