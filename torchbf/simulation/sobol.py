"""Points of scrambled Sobol sequences, by their position."""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

# Torch's direction numbers have so many bits, and so a sequence has 2**BITS points.
BITS = 30


def points(dimensions: int, seed: int, first: int, count: int) -> Tensor:
    """`count` points `[count, dimensions]` from the `first` on, strictly inside the unit cube."""
    directions, shift = _scrambled(dimensions, seed)
    gray = first ^ (first >> 1)
    start = np.bitwise_xor.reduce(directions[[bit for bit in range(BITS) if gray >> bit & 1]])
    # In Gray's order, a point differs from the last by the direction of its number's lowest bit.
    numbers = np.arange(first + 1, first + count)
    changes = directions[np.frexp(numbers & -numbers)[1] - 1]
    digits = np.bitwise_xor.accumulate(np.vstack([shift ^ start, changes]))
    return torch.from_numpy((digits + 0.5) / 2**BITS)


@lru_cache(maxsize=256)
def _scrambled(dimensions: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The direction numbers `[BITS, dimensions]` and the shift. Torch's engine cannot jump."""
    engine = torch.quasirandom.SobolEngine(dimensions, scramble=True, seed=seed)  # type: ignore[no-untyped-call]
    return engine.sobolstate.T.numpy().astype(np.int32), engine.shift.numpy().astype(np.int32)
