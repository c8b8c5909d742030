"""Limits on a trust region's scaled radius."""

from torch import Tensor

from .interface import Task

# Where the box sets no limit. It keeps a run on an unbounded objective finite.
UNBOUNDED_RADIUS = 1e6
# The root of float64's precision: near a minimum, shorter steps change f by rounding alone.
SMALLEST_RADIUS = 2.0**-26


def min_radius(task: Task, centre: Tensor, unit: float = 1.0) -> float:
    """Below this, design points differ from `centre` by little more than rounding.

    `unit` is the variables' scale, where that has proved not to be 1.
    """
    return max(16 * task.resolution(centre), SMALLEST_RADIUS * unit)
