"""What a run has observed."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Observations:
    """Means at points. Those with the same `inputs` were asked for with the same random inputs.

    Attributes:
        points: `[p, k]`.
        means: `[p]`; NaN where the point failed.
        inputs: The first replication's number, `[p]`.
        sizes: How many replications each mean is worth, `[p]`.
    """

    points: Tensor
    means: Tensor
    inputs: Tensor
    sizes: Tensor

    @classmethod
    def of(cls, points: Tensor, means: Tensor, inputs: int, size: float) -> "Observations":
        return cls(points, means, torch.full_like(means, inputs), torch.full_like(means, size))

    @classmethod
    def joined(cls, parts: Iterable["Observations"]) -> "Observations":
        return cls(*map(torch.cat, zip(*(vars(part).values() for part in parts), strict=True)))

    @property
    def same_batch(self) -> Tensor:
        """Which pairs of points were asked for with the same inputs, `[p, p]`."""
        return self.inputs[:, None] == self.inputs

    def __len__(self) -> int:
        return len(self.means)

    def __getitem__(self, rows: Tensor | slice) -> "Observations":
        return Observations(*(column[rows] for column in vars(self).values()))


class Scatter(NamedTuple):
    """Pure noise: the covariance `[p, p]` of single replications at `points` `[p, k]`."""

    points: Tensor
    covariance: Tensor
    freedom: int
