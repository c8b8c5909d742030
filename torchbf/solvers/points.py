"""Points that a task allows, and a way to fill a box with them."""

import torch
from torch import Tensor

from .interface import Task


def is_valid(task: Task, points: Tensor) -> Tensor:
    """Which of `points` `[p, k]` are in the box, on the grid and within the known constraints."""
    on_grid = ((task.round(points) - points).abs() < 1e-9).all(dim=1)
    return on_grid & (task.known_constraints(points) <= 0).all(dim=1)


def distinct(points: Tensor) -> Tensor:
    """`points` `[p, k]` in their order, without repeats."""
    return points[list({tuple(point): i for i, point in enumerate(points.tolist())}.values())]


def admitted(task: Task, points: Tensor) -> Tensor:
    """`points` `[p, k]` rounded, without repeats and those that break a known constraint."""
    points = distinct(task.round(points))
    return points[is_valid(task, points)]


def sobol_points(task: Task, lower: Tensor, upper: Tensor, count: int) -> Tensor:
    """So many points `[count, k]` of a freshly scrambled Sobol sequence in a box."""
    seed = int(torch.randint(2**31, (), generator=task.generator))
    sobol = torch.quasirandom.SobolEngine(task.dim, scramble=True, seed=seed)  # type: ignore[no-untyped-call]
    return torch.lerp(lower, upper, sobol.draw(count, dtype=torch.float64))
