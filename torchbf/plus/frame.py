"""The ellipsoid in which designs are laid out and the pooled model measures distance."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..trust_region.design import coordinate_design

# Longest over shortest axis: enough for a Hessian whose condition number is 10,000.
MAX_ELONGATION = 100


@dataclass(frozen=True, eq=False)
class Frame:
    """Local coordinates, in which the ellipsoid is the unit ball.

    Attributes:
        centre: `[k]`.
        axes: Orthonormal columns, `[k, k]`.
        widths: The half-length along each, `[k]`.
    """

    centre: Tensor
    axes: Tensor
    widths: Tensor

    @classmethod
    def ball(cls, centre: Tensor, radius: float) -> "Frame":
        return cls(
            centre, torch.eye(len(centre), dtype=centre.dtype), torch.full_like(centre, radius)
        )

    # Both maps are symmetric, so that nothing depends on the order or the signs of the axes.
    @cached_property
    def to_local(self) -> Tensor:
        return self.axes / self.widths @ self.axes.T

    @cached_property
    def to_steps(self) -> Tensor:
        return self.axes * self.widths @ self.axes.T

    @property
    def radius(self) -> float:
        """Of the ball with the same volume."""
        return float(self.widths.log().mean().exp())

    def local(self, points: Tensor) -> Tensor:
        """`[..., k]` in local coordinates."""
        return (points - self.centre) @ self.to_local

    def points(self, local: Tensor) -> Tensor:
        """The inverse of `local`."""
        return self.centre + local @ self.to_steps

    def star(self, lower: Tensor, upper: Tensor) -> Tensor:
        """The centre and two points on each coordinate axis, inside the box: `[2k + 1, k]`."""
        design = coordinate_design(self.centre, self.radius, lower, upper)
        return torch.cat([self.centre[None], design.points])

    def scaled(self, factor: float, max_width: float) -> "Frame":
        return Frame(self.centre, self.axes, (factor * self.widths).clamp(max=max_width))

    def stretched(self, directions: Tensor, factors: Tensor, max_width: float) -> "Frame":
        """Scale by `factors` `[k]` along the orthonormal local `directions` `[k, k]`."""
        axes, widths, _ = torch.linalg.svd(self.to_steps @ directions.T * factors)
        widths = widths.clamp(max=max_width)
        return Frame(self.centre, axes, widths.clamp(min=float(widths.max()) / MAX_ELONGATION))
