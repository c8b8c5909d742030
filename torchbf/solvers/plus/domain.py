"""The points that may be simulated: in the box, on the grid, and within the known constraints."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..interface import Task
from .region import Region

# A move stops this share of the way short of a bound, where many objectives have a pole, until
# the bound is nearer than the second share of the region's width, or of its way from the start.
SHORT_OF_BOUND, ON_BOUND = 0.1, 0.003
PROJECTIONS = 8  # The most corrections that bring a point within the constraints.

Constraints = Callable[[Tensor], Tensor]
"""Maps points `[p, k]` to values `[p, c]` that must be 0 or less."""


class Linearised(NamedTuple):
    """Constraints at one point: their `values` `[c]` and local `gradients` `[c, k]`."""

    values: Tensor
    gradients: Tensor

    @property
    def slopes(self) -> Tensor:
        """The gradients' lengths, `[c]`; 1 for a constraint that is flat."""
        lengths: Tensor = self.gradients.norm(dim=1)
        return lengths.where(lengths > 0, 1.0)


class Domain:
    """The task's domain as seen from a `region`, whose centre is in it.

    Attributes:
        lower: The lowest values that may be tried from there, `[k]`.
        upper: The highest.
    """

    def __init__(self, task: Task, region: Region) -> None:
        self._task, self._region = task, region
        self._spacing = task.spacing(region.centre)
        bounds = torch.stack([task.lower, task.upper])
        room = (region.centre - bounds).nan_to_num(0, 0, 0)
        short = (room.abs() > ON_BOUND * region.widths.maximum(bounds.abs())) & (self._spacing == 0)
        self.lower, self.upper = bounds + SHORT_OF_BOUND * room * short

    def admit(self, points: Tensor) -> Tensor:
        """Valid points near `points` `[p, k]`; the centre, where none is found."""
        known, rounded = self._task.known_constraints, self._round(points)
        if not (known(rounded) > 0).any():
            return rounded
        points = self.project(points, known, self._known)
        return points.where((known(points) <= 0).all(dim=1, keepdim=True), self._region.centre)

    def neighbours(self, x: Tensor) -> Tensor:
        """The points `[p, k]` one spacing from `x` `[k]` in a pinned variable."""
        steps = 1.01 * self._spacing.diag()[self._region.pinned]
        return self._round(torch.cat([x + steps, x - steps]))

    def project(self, points: Tensor, constraints: Constraints, linear: Linearised) -> Tensor:
        """Move each of `points` `[p, k]` back across its most violated constraint, repeatedly."""
        normals = linear.gradients / linear.slopes[:, None] @ self._region.axes
        for count in range(PROJECTIONS * bool(len(normals))):
            distances, worst = (constraints(self._round(points)) / linear.slopes).max(dim=1)
            if (distances <= 0).all():
                break
            # Ever further across, since curvature, bounds and rounding undo part of each move.
            lengths = (distances.clamp(max=2) + 1e-4) * 1.3**count * (distances > 0)
            points = points - lengths[:, None] * normals[worst]
        return self._round(points)

    def linearise(self, constraints: Constraints, x: Tensor) -> Linearised:
        """By forward differences from `x` `[k]`, towards the farther bound of each variable."""
        task, region = self._task, self._region
        steps = (0.01 * region.widths).maximum(1.01 * self._spacing)
        steps = steps.where(task.upper - x >= x - task.lower, -steps)
        values = constraints(torch.cat([x[None], x + steps.diag()]))
        return Linearised(values[0], (values[1:] - values[0]).T / steps @ region.axes.T)

    @cached_property
    def _known(self) -> Linearised:
        return self.linearise(lambda x: known_constraints(self._task, x), self._region.centre)

    def _round(self, points: Tensor) -> Tensor:
        points, near = self._task.round(points), 1e-4 * self._region.widths
        # A step that is projected onto a bound ends only very near it.
        points = points.where(points > self.lower + near, self.lower)
        return points.where(points < self.upper - near, self.upper)


def known_constraints(task: Task, points: Tensor) -> Tensor:
    """The task's known constraints `[p, j]`, kept finite for the sake of sums and differences."""
    return task.known_constraints(points).clamp(-1e100, 1e100)
