"""The noise that a run has seen, for estimates whose own replications show none."""

import sys
from collections import OrderedDict

import numpy as np
from torch import Tensor

# Searches come back to recent points, so older ones are forgotten.
REMEMBERED_POINTS = 4096
# A standard error below this share of the values is only rounding.
ROUNDING = 1e-14


class Noise:
    """Watches for unequal values at one point.

    Attributes:
        spread: The widest gap between two values at one point; 0 if there has been none.
    """

    def __init__(self) -> None:
        self.spread = 0.0
        self._seen: OrderedDict[int, tuple[float, float, int]] = OrderedDict()

    def watch(self, points: Tensor, owners: Tensor, values: Tensor) -> None:
        """Note `values` `[m]`. The sorted `owners` index their `points` `[p, k]`."""
        finite = np.isfinite(values.numpy())
        found = values.numpy()[finite]
        indices, firsts, counts = np.unique(
            owners.numpy()[finite], return_index=True, return_counts=True
        )
        lows, highs = np.minimum.reduceat(found, firsts), np.maximum.reduceat(found, firsts)
        for point, low, high, count in zip(
            points.numpy()[indices], lows.tolist(), highs.tolist(), counts.tolist(), strict=True
        ):
            lowest, highest, before = self._seen.pop(key := _key(point), (low, high, 0))
            lowest, highest = min(lowest, low), max(highest, high)
            self._seen[key] = lowest, highest, before + count
            self.spread = max(self.spread, min(highest - lowest, sys.float_info.max))
            if len(self._seen) > REMEMBERED_POINTS:
                self._seen.popitem(last=False)

    def replications_at(self, point: Tensor) -> int:
        """How many values are remembered at `point` `[k]`."""
        return self._seen.get(_key(point.numpy()), (0.0, 0.0, 0))[2]

    def stderr(self, stderr: float, size: float, replications: int) -> float:
        """`stderr`, unless values of about `size` were all equal: then allow for one that is not.

        A noisy simulator gives equal values where its noise is a rare event, such as a penalty.
        """
        if stderr <= ROUNDING * abs(size):
            return max(stderr, self.spread / max(1, replications))
        return stderr


def _key(point: np.ndarray) -> int:
    # Adding zero turns -0.0 into 0.0, so that equal points have equal bytes.
    return hash((point + 0.0).tobytes())
