"""What a search has observed, or could observe."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..interface import Task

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
    def earlier(cls, task: Task) -> "Observations":
        """The task's data, averaged over each run of consecutive inputs at one point."""
        if (data := task.data) is None or not len(data.points):
            return cls.planned(task.x0[None][:0], 1, task.x0[:0], 1, task.x0[:0])
        same = (data.points[1:] == data.points[:-1]).all(dim=1) & (data.high[1:] == data.high[:-1])
        begins = torch.cat([same.new_ones(1), ~same | (data.inputs.diff() != 1)])
        values = data.values.clamp(-LARGEST, LARGEST)
        sizes, failures, totals = (
            torch.bincount(begins.cumsum(0) - 1, each.double())
            for each in (torch.ones_like(values), values.isnan(), values.nan_to_num())
        )
        # Below zero, since the solver's own inputs are others.
        first = (data.inputs - data.inputs.max() - 1)[begins].double()
        unknown, means = torch.full_like(sizes, torch.nan), totals / (sizes - failures)
        fidelity = data.high[begins].long()
        return cls(data.points[begins], fidelity, first, sizes, unknown, means, failures / sizes)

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
