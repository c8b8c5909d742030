"""What a search has observed, or could observe."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

# Larger values would overflow in sums and differences.
LARGEST = 1e290


@dataclass(frozen=True, eq=False)
class Observations:
    """Sample means. Each field but `points` `[p, k]` has the shape `[p]`.

    Attributes:
        fidelity: 0 for low and 1 for high.
        first: The number of the mean's first replication.
        sizes: How many consecutive replications it has.
        fitted: The model's latest estimate of the mean output there; NaN before there is one.
        means: Of the replications that worked; NaN if none did.
        failed: The share of them that did not.
    """

    points: Tensor
    fidelity: Tensor
    first: Tensor
    sizes: Tensor
    fitted: Tensor
    means: Tensor
    failed: Tensor

    @classmethod
    def planned(
        cls, points: Tensor, fidelity: int, first: Tensor, size: int, fitted: Tensor
    ) -> "Observations":
        """Observations that have no values yet."""
        sizes, means, failed = (torch.full_like(fitted, each) for each in (size, torch.nan, 0))
        return cls(
            points, torch.full((len(points),), fidelity), first, sizes, fitted, means, failed
        )

    @classmethod
    def joined(cls, *parts: "Observations") -> "Observations":
        return cls(*map(torch.cat, zip(*(vars(part).values() for part in parts), strict=True)))

    def __len__(self) -> int:
        return len(self.means)

    def __getitem__(self, rows: Tensor | slice) -> "Observations":
        return Observations(*(column[rows] for column in vars(self).values()))

    def answered(self, values: Tensor) -> "Observations":
        """With the `values` `[p, n]` of their replications."""
        means = values.clamp(-LARGEST, LARGEST).nanmean(dim=1)
        return replace(self, means=means, failed=values.isnan().double().mean(dim=1))

    def overlap(self, other: "Observations") -> Tensor:
        """The covariance `[p, q]` of two means of a unit noise that depends on the input alone."""
        begin = torch.maximum(self.first[:, None], other.first)
        end = torch.minimum((self.first + self.sizes)[:, None], other.first + other.sizes)
        return (end - begin).clamp_(min=0) / torch.outer(self.sizes, other.sizes)
