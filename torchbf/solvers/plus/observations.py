"""What a search has observed, or could observe."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..interface import Replications, Task, row_width

LARGEST = 1e290  # Larger values would overflow in sums and differences.
LOW, HIGH = 0, 1  # The model's two fidelities.


@dataclass(frozen=True, eq=False)
class Observations:
    """Sample means at `points` `[p, k]`. The other fields have the shape `[p]`, but for `values`.

    Attributes:
        fidelity: `LOW` or `HIGH`.
        first: The number of the mean's first replication.
        sizes: How many consecutive replications it has.
        values: The objective and then each constraint, `[p, outputs]`; NaN if all failed.
        failed: The share of the replications that failed.
    """

    points: Tensor
    fidelity: Tensor
    first: Tensor
    sizes: Tensor
    values: Tensor
    failed: Tensor

    @classmethod
    def planned(cls, points: Tensor, fidelity: int, first: Tensor, size: int) -> "Observations":
        """Observations that have no values yet."""
        sizes, means, failed = (torch.full_like(first, each) for each in (size, torch.nan, 0))
        fidelities = torch.full((len(points),), fidelity)
        return cls(points, fidelities, first, sizes, means[:, None], failed)

    @classmethod
    def earlier(cls, task: Task, low: int | None) -> "Observations":
        """The task's data of the high level and of `low`, averaged over consecutive inputs."""
        if (
            task.earlier is None
            or not (kept := torch.isin(task.earlier.levels, torch.tensor([0, low or 0]))).any()
        ):
            empty = cls.planned(task.x0[None][:0], HIGH, task.x0[:0], 1)
            return replace(empty, values=task.x0.new_empty(0, row_width(task)))
        data = Replications(*(column[kept] for column in task.earlier))
        same = (data.points[1:] == data.points[:-1]).all(dim=1) & (data.levels.diff() == 0)
        begins = torch.cat([same.new_ones(1), ~same | (data.inputs.diff() != 1)])
        values = data.values.view(len(begins), -1).clamp(-LARGEST, LARGEST)
        columns = (torch.ones_like(values[:, 0]), values[:, 0].isnan(), *values.nan_to_num().T)
        sizes, failures, *sums = (torch.bincount(begins.cumsum(0) - 1, c.double()) for c in columns)
        # Below zero, since the solver's own inputs are others.
        first = (data.inputs - data.inputs.max() - 1)[begins].double()
        means = (torch.stack(sums) / (sizes - failures)).T
        fidelity = (data.levels[begins] == 0).long()
        return cls(data.points[begins], fidelity, first, sizes, means, failures / sizes)

    @classmethod
    def joined(cls, *parts: "Observations") -> "Observations":
        return cls(*map(torch.cat, zip(*(vars(part).values() for part in parts), strict=True)))

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, rows: Tensor | slice) -> "Observations":
        return Observations(*(column[rows] for column in vars(self).values()))

    @property
    def means(self) -> Tensor:
        """Of the first output, `[p]`."""
        return self.values[:, 0]

    def worked(self, fidelity: int) -> Tensor:
        """Which are of that fidelity and have a value, `[p]`."""
        return (self.fidelity == fidelity) & self.means.isfinite()

    def answered(self, values: Tensor) -> "Observations":
        """With the `values` `[p, n, outputs]` of their replications."""
        means = values.clamp(-LARGEST, LARGEST).nanmean(dim=1)
        return replace(self, values=means, failed=values[..., 0].isnan().double().mean(dim=1))

    def overlap(self, other: "Observations") -> Tensor:
        """The covariance `[p, q]` of two means of a unit noise that depends on the input alone."""
        begin = torch.maximum(self.first[:, None], other.first)
        end = torch.minimum((self.first + self.sizes)[:, None], other.first + other.sizes)
        return (end - begin).clamp_(min=0) / torch.outer(self.sizes, other.sizes)
