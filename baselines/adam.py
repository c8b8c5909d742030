"""ADAM (Kingma and Ba, 2015) on finite differences."""

import itertools
from dataclasses import dataclass
from typing import ClassVar

import torch

from torchbf import Asking, Solver, Stop, Task, checks

from .cache import Cache
from .differences import check_size, gradients
from .limits import MAX_REPLICATIONS, check_count

# Adam squares a gradient, which overflows across the edge of a huge penalty.
STEEPEST = 1e150


@dataclass(frozen=True, kw_only=True)
class Adam(Solver):
    """`torch.optim.Adam` on central differences of the high fidelity, kept in the box.

    Attributes:
        lr: The step size and the differences' reach, in the units of x. By default the
            problem's `scale`, which is the first radius of the trust-region methods.
        replications: Fresh random inputs for each gradient.
    """

    name: ClassVar[str] = "adam"

    lr: float | None = None
    replications: int = 10

    def __post_init__(self) -> None:
        if self.lr is not None:
            checks.positive("lr", self.lr)
        check_count("replications", self.replications, MAX_REPLICATIONS)

    def solve(self, task: Task) -> Asking[Stop]:
        check_size(task, self.name, replications=self.replications)
        width = torch.ones_like(task.x0) if self.lr is None else self.lr / task.typical_step
        # Adam moves `steps` at a rate of 1, so that each variable can have a width of its own.
        steps, last_working = task.x0.clone(), task.x0.clone()
        adam = torch.optim.Adam([steps], lr=1.0)
        starts = itertools.count(step=self.replications)
        while True:
            inputs = range(start := next(starts), start + self.replications)
            # No input comes back, so a cache serves one gradient: at bounds, points coincide.
            slopes = yield from gradients(task, Cache(), "high", steps * width, width, inputs)
            gradient = slopes.nanmean(0)
            if gradient.isnan().all():
                steps.lerp_(last_working, 0.5)
            else:
                last_working = steps.clone()
                steps.grad = (gradient.nan_to_num(0.0) * width).clamp(-STEEPEST, STEEPEST)
                adam.step()
                steps.clamp_(task.lower / width, task.upper / width)
            task.recommend(steps * width)
