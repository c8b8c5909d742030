"""Values so large that their squares would overflow, as penalties often are."""

import torch
from torch import Tensor

from .interface import Asking, Query, T
from .relay import relayed

# Leaves room for a square, summed over any sample and divided by a small variance.
HUGE = 1e100


def compressed(values: Tensor) -> Tensor:
    """`values` in the same order, but growing only as a logarithm beyond `HUGE`."""
    size = values.abs()
    return torch.where(size > HUGE, values.sign() * HUGE * (1 + (size / HUGE).log()), values)


def compressing(steps: Asking[T]) -> Asking[T]:
    """`steps`, with every answer `compressed`."""

    def answer(query: Query) -> Asking[Tensor]:
        return compressed((yield query))

    return relayed(steps, answer)
