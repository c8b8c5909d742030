"""Values so large that their squares would overflow, as penalties often are."""

from contextlib import closing

import torch
from torch import Tensor

from .interface import Asking, T

# Leaves room for a square, summed over any sample and divided by a small variance.
HUGE = 1e100


def compressed(values: Tensor) -> Tensor:
    """`values` in the same order, but growing only as a logarithm beyond `HUGE`."""
    size = values.abs()
    return torch.where(size > HUGE, values.sign() * HUGE * (1 + (size / HUGE).log()), values)


def compressing(steps: Asking[T]) -> Asking[T]:
    """`steps`, with every answer `compressed`."""
    with closing(steps):
        try:
            query = next(steps)
            while True:
                query = steps.send(compressed((yield query)))
        except StopIteration as end:
            outcome: T = end.value
            return outcome
