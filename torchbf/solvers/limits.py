"""Limits on a trust region's scaled radius, and on its number of variables."""

from torch import Tensor

from .interface import Task

# Where the box sets no limit. It keeps a run on an unbounded objective finite.
UNBOUNDED_RADIUS = 1e6
# The root of float64's precision: near a minimum, shorter steps change f by rounding alone.
SMALLEST_RADIUS = 2.0**-26


def check_variables(task: Task, method: str, most: int) -> None:
    """Refuse a problem whose memory or time would be out of reach."""
    if task.dim > most:
        raise ValueError(
            f"{method} takes up to {most} free variables, not {task.dim}; "
            "fix some of them by making lower equal to upper, or use method='multilevel'"
        )


def min_radius(task: Task, centre: Tensor, unit: float = 1.0) -> float:
    """Below this, design points differ from `centre` by little more than rounding.

    `unit` is the variables' scale, where that has proved not to be 1.
    """
    return max(16 * task.resolution(centre), SMALLEST_RADIUS * unit)
