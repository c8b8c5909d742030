"""ADAM (Kingma and Ba, 2015) on the problem's gradients, or on finite differences."""

import itertools
from dataclasses import dataclass
from typing import ClassVar

import torch

from torchbf import Asking, Query, Solver, Stop, Task, checks

from .cache import Cache
from .differences import check_size, gradients, has_gradient
from .limits import MAX_REPLICATIONS

# Adam squares a gradient, which overflows across the edge of a huge penalty.
STEEPEST = 1e150


@dataclass(frozen=True, kw_only=True)
class Adam(Solver):
    """`torch.optim.Adam` on the high fidelity's gradients or central differences, in the box.

    Attributes:
        lr: The step size and the differences' reach, in the units of x. By default the
            problem's `scale`, which is the first radius of the trust-region methods.
        replications: Fresh random inputs for each gradient. Where the problem has gradients,
            there are at least enough to fill a `batch`.
    """

    name: ClassVar[str] = "adam"

    lr: float | None = None
    replications: int = 10

    def __post_init__(self) -> None:
        if self.lr is not None:
            checks.positive("lr", self.lr)
        checks.whole("replications", self.replications, most=MAX_REPLICATIONS)

    def solve(self, task: Task) -> Asking[Stop]:
        exact = has_gradient(task, "high")
        count = max(self.replications, task.batch) if exact else self.replications
        if not exact:
            check_size(task, self.name, replications=count)
        width = torch.ones_like(task.x0) if self.lr is None else self.lr / task.typical_step
        # Adam moves `steps` at a rate of 1, so that each variable can have a width of its own.
        steps, last_working = task.x0.clone(), task.x0.clone()
        adam = torch.optim.Adam([steps], lr=1.0)
        starts = itertools.count(step=count)
        while True:
            x, start = steps * width, next(starts)
            if exact:
                gradient = (yield Query("high", x[None], count, start, gradient=True)).gradients[0]
            else:
                # No input comes back, so a cache serves one gradient: at bounds, points coincide.
                inputs = range(start, start + count)
                gradient = (yield from gradients(task, Cache(), "high", x, width, inputs)).nanmean(
                    0
                )
            if gradient.isnan().all():
                steps.lerp_(last_working, 0.5)
            else:
                last_working = steps.clone()
                steps.grad = (gradient.nan_to_num(0.0) * width).clamp(-STEEPEST, STEEPEST)
                adam.step()
                steps.clamp_(task.lower / width, task.upper / width)
            task.recommend(steps * width)
