"""The trust region: the ellipsoid in which points are tried and the model measures distance."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

REACH = 1.25  # The longest step, in local coordinates.
PINNED = 1.5  # A discrete variable is pinned when the region is at most so many spacings wide.


@dataclass(frozen=True, eq=False)
class Region:
    """The points `centre + z @ axes` for local coordinates z of length 1 or less.

    Attributes:
        centre: `[k]`.
        axes: `[k, k]`.
        inverse: Of `axes`.
        pinned: The discrete variables along which it can narrow no more, `[k]`. Each of them is a
            local coordinate of its own.
    """

    centre: Tensor
    axes: Tensor
    inverse: Tensor
    pinned: Tensor

    @classmethod
    def upright(cls, centre: Tensor, widths: Tensor) -> "Region":
        return cls(centre, widths.diag(), widths.reciprocal().diag(), widths < 0)

    @cached_property
    def widths(self) -> Tensor:
        """How far it reaches along each variable, `[k]`."""
        widths: Tensor = self.axes.norm(dim=0)
        return widths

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

    def within_reach(self, points: Tensor) -> Tensor:
        """Draw the far ones of `points` `[p, k]` in towards the centre."""
        distances: Tensor = self.local(points).norm(dim=1, keepdim=True)
        return self.centre.lerp(points, REACH / distances.clamp(min=REACH))

    def scaled(self, factors: Tensor | float) -> "Region":
        """Scale by one factor, or by one for each variable."""
        return replace(self, axes=self.axes * factors, inverse=(self.inverse.T / factors).T)

    def stretched(self, directions: Tensor, factors: Tensor) -> "Region":
        """Scale by `factors` `[p]` along the orthonormal local `directions` `[p, k]`."""
        axes = self.axes + directions.T * (factors - 1) @ (directions @ self.axes)
        inverse = self.inverse + self.inverse @ directions.T * (1 / factors - 1) @ directions
        return replace(self, axes=axes, inverse=inverse)

    def at_least(self, spacing: Tensor) -> "Region":
        """Widen it to the `spacing` `[k]` of discrete variables, so that neighbours stay inside."""
        pinned = self.widths <= PINNED * spacing
        if not pinned.any():
            return replace(self, pinned=pinned)
        axes, free = self.widths.maximum(spacing).diag(), (~pinned).nonzero()
        axes[free, free.T] = torch.linalg.qr(self.axes[:, ~pinned]).R
        identity = torch.ones_like(spacing).diag()
        inverse = torch.linalg.solve_triangular(axes, identity, upper=True)
        return Region(self.centre, axes, inverse, pinned)


def random_directions(count: int, dim: int, generator: torch.Generator) -> Tensor:
    """Unit vectors `[count, dim]`, each `dim` of them orthogonal."""
    shape = (-(-count // dim), dim, min(dim, count))
    draws = torch.randn(shape, generator=generator, dtype=torch.float64)
    directions: Tensor = torch.linalg.qr(draws).Q.mT.flatten(0, 1)[:count]
    return directions


def mirrored(steps: Tensor) -> Tensor:
    """No step, then each of `steps` `[p, k]` followed by its opposite: `[1 + 2p, k]`."""
    return torch.cat([0 * steps[:1], torch.stack([steps, -steps], dim=1).flatten(0, 1)])
