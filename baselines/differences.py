"""Gradients in one query: the problem's own, or finite differences."""

from collections.abc import Sequence
from typing import Literal

import torch
from torch import Tensor

from torchbf import Answer, Asking, Query, Task

from .cache import Cache

MAX_VARIABLES = 2000
# Of the one query for n gradients of k variables, which has 2nk rows of k numbers.
MAX_ROWS, MAX_NUMBERS = 2_000_000, 200_000_000


def has_gradient(task: Task, fidelity: Literal["high", "low"]) -> bool:
    return task.levels[fidelity == "low"].gradient_cost is not None


def check_size(task: Task, method: str, **inputs: int) -> None:
    """Refuse too many variables, and settings that ask for too many gradients at once."""
    task.check_size(method, MAX_VARIABLES)
    most = min(MAX_ROWS, MAX_NUMBERS // task.dim) // (2 * task.dim)
    for name, count in inputs.items():
        if count > most:
            raise ValueError(
                f"with {task.dim} free variables, {name} of {method} can be at most {most:,}, "
                f"not {count:,}; give fewer"
            )


def gradients(
    task: Task,
    cache: Cache,
    fidelity: Literal["high", "low"],
    x: Tensor,
    width: Tensor,
    inputs: Sequence[int],
) -> Asking[Tensor]:
    """Gradients `[n, k]` at `x`, one for each of n numbered random `inputs`. NaN marks a failure.

    Where the fidelity has none, they are central differences that reach `width` `[k]` to each
    side, but stop at a bound.
    """
    if has_gradient(task, fidelity):
        answer: Answer = yield Query(fidelity, x.expand(len(inputs), -1), 1, inputs, gradient=True)
        return answer.gradients
    ahead = (x + width.diag()).clamp(task.lower, task.upper)
    behind = (x - width.diag()).clamp(task.lower, task.upper)
    values = yield from cache.values(fidelity, torch.cat([ahead, behind]), inputs)
    values = values.view(len(inputs), 2, task.dim)
    return (values[:, 0] - values[:, 1]) / (ahead - behind).diagonal()
