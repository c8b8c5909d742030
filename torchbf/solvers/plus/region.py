"""The trust region: the ellipsoid in which points are tried and the model measures distance."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..interface import Task

# A move stops this share of the way short of a bound, where many objectives have a pole, until
# the bound is nearer than the second share of the region's width.
SHORT_OF_BOUND, ON_BOUND = 0.1, 0.03


@dataclass(frozen=True, eq=False)
class Region:
    """The points `centre + z @ axes` for local coordinates z of length 1 or less.

    Attributes:
        centre: `[k]`.
        axes: `[k, k]`.
        inverse: Of `axes`.
    """

    centre: Tensor
    axes: Tensor
    inverse: Tensor

    @classmethod
    def upright(cls, centre: Tensor, widths: Tensor) -> "Region":
        return cls(centre, widths.diag(), widths.reciprocal().diag())

    @classmethod
    def spanning(cls, centre: Tensor, points: Tensor, widest: Tensor) -> "Region":
        """The region in which the nearer half of `points` `[p, k]` would be a typical design."""
        steps = (points - centre) / widest
        steps = steps[steps.norm(dim=1) <= steps.norm(dim=1).median()]
        moments = steps.T @ steps * len(centre) / len(steps)
        # A variable that the points hardly vary has still to be explored.
        widths = moments.diagonal().sqrt()
        widths = widths.where(widths > 1e-3 * widths.max(), 1.0)
        correlations = (0.9 * moments / widths.outer(widths)).fill_diagonal_(1)
        axes = torch.linalg.cholesky(correlations).T
        return cls(centre, axes, axes.inverse()).scaled(widths.clamp(max=1) * widest)

    @cached_property
    def widths(self) -> Tensor:
        """How far it reaches along each variable, `[k]`."""
        return self.axes.norm(dim=0)

    @property
    def radius(self) -> float:
        """The geometric mean of the widths."""
        return float(self.widths.log().mean().exp())

    def local(self, points: Tensor) -> Tensor:
        """`[..., k]` in local coordinates."""
        return (points - self.centre) @ self.inverse

    def points(self, local: Tensor) -> Tensor:
        """The inverse of `local`."""
        return self.centre + local @ self.axes

    def scaled(self, factors: Tensor | float) -> "Region":
        """Scale by one factor, or by one for each variable."""
        return Region(self.centre, self.axes * factors, (self.inverse.T / factors).T)

    def stretched(self, directions: Tensor, factors: Tensor) -> "Region":
        """Scale by `factors` `[p]` along the orthonormal local `directions` `[p, k]`."""
        axes = self.axes + directions.T * (factors - 1) @ (directions @ self.axes)
        inverse = self.inverse + self.inverse @ directions.T * (1 / factors - 1) @ directions
        return Region(self.centre, axes, inverse)


def limits(task: Task, region: Region) -> tuple[Tensor, Tensor]:
    """The lowest and the highest values `[k]` that may be tried from the region's centre."""
    bounds = torch.stack([task.lower, task.upper])
    room = (region.centre - bounds).nan_to_num(0, 0, 0)
    lower, upper = bounds + SHORT_OF_BOUND * room * (room.abs() > ON_BOUND * region.widths)
    return lower, upper


def random_directions(count: int, dim: int, generator: torch.Generator) -> Tensor:
    """Unit vectors `[count, dim]`, each `dim` of them orthogonal."""
    draws = torch.randn(
        -(-count // dim), dim, min(dim, count), generator=generator, dtype=torch.float64
    )
    directions: Tensor = torch.linalg.qr(draws).Q.mT.flatten(0, 1)[:count]
    return directions


def mirrored(steps: Tensor) -> Tensor:
    """No step, then each of `steps` `[p, k]` followed by its opposite: `[1 + 2p, k]`."""
    return torch.cat([0 * steps[:1], torch.stack([steps, -steps], dim=1).flatten(0, 1)])
