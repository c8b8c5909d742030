"""Finite-difference gradients, in one query."""

from collections.abc import Sequence
from typing import Literal

import torch
from torch import Tensor

from torchbf import Asking, Task

from .cache import Cache
from .limits import check_variables

MAX_VARIABLES = 2000
# Of the one query for n gradients of k variables, which has 2nk rows of k numbers.
MAX_ROWS, MAX_NUMBERS = 2_000_000, 200_000_000


def check_size(task: Task, method: str, **inputs: int) -> None:
    """Refuse too many variables, and settings that ask for too many gradients at once."""
    check_variables(task, method, MAX_VARIABLES)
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
    """Central differences `[n, k]` at `x`, one for each of n numbered random `inputs`.

    They reach `width` `[k]` to each side, but stop at a bound. NaN marks a failure.
    """
    ahead = (x + width.diag()).clamp(task.lower, task.upper)
    behind = (x - width.diag()).clamp(task.lower, task.upper)
    values = yield from cache.values(fidelity, torch.cat([ahead, behind]), inputs)
    values = values.view(len(inputs), 2, task.dim)
    return (values[:, 0] - values[:, 1]) / (ahead - behind).diagonal()
