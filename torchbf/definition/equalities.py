"""Linear equalities as the user states them, and in the form that a projection needs."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import checks

# A start may miss an equality by this share of the size of its terms, as float32 numbers do.
TOLERANCE = 1e-6
# A row that is this near to a combination of others repeats them, but for float32's rounding.
DEPENDENT = TOLERANCE / 4


class Equalities(NamedTuple):
    """A x = b, with `matrix` `[m, d]` and `target` `[m]`."""

    matrix: Tensor
    target: Tensor


def checked_equalities(given: Any, dim: int) -> Equalities | None:
    if given is None:
        return None
    form = f"equalities must be a pair (A, b), with A of shape [m, {dim}] and m numbers in b"
    try:
        matrix, target = (
            checks.as_float64(each.toarray() if hasattr(each, "toarray") else each)
            for each in given
        )
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{form}, not {given!r}") from error
    matrix, target = torch.atleast_2d(matrix), target.flatten()  # type: ignore[no-untyped-call]
    if matrix.shape != (len(target), dim):
        raise ValueError(f"{form}, but A has shape {list(matrix.shape)} and b has {len(target)}")
    if not (matrix.isfinite().all() and target.isfinite().all()):
        raise ValueError("A and b of equalities must be finite numbers")
    return Equalities(matrix, target) if len(target) else None


def broken(equalities: Equalities, x: Tensor, errors: Tensor | float = 0.0) -> Tensor:
    """Which `[..., m]` the points `x` `[..., d]` miss by more than rounding and their `errors`."""
    matrix, target = equalities
    slack = (TOLERANCE * x.abs() + errors) @ matrix.abs().T + TOLERANCE * target.abs() + 1e-12
    return (x @ matrix.T - target).abs() > slack


def check_solvable(equalities: Equalities, lower: Tensor, upper: Tensor) -> None:
    from scipy.optimize import linprog

    matrix, target = (each.numpy() for each in equalities)
    for bounds, where in (
        ((None, None), ""),
        (np.c_[lower.numpy(), upper.numpy()], " within the bounds"),
    ):
        if linprog(np.zeros(len(lower)), A_eq=matrix, b_eq=target, bounds=bounds).status == 2:
            raise ValueError(
                f"equalities are inconsistent: no x{where} has A x = b; correct A or b"
            )


def magnitude(equalities: Equalities, start: Tensor) -> float:
    """The size of the largest variable that they hold at `start` `[d]`, and at least 1."""
    return max(1.0, float((start.abs() * equalities.matrix.any(dim=0)).max()))


def binding_upper_bounds(equalities: Equalities, lower: Tensor, upper: Tensor) -> Tensor:
    """`upper` `[d]`, but infinite where one equality and the lower bounds already imply it.

    So it is with shares of at most 1, whose corners would else lie on one bound too many.
    """
    matrix, target = equalities
    one_sign = (matrix >= 0).all(dim=1) | (matrix <= 0).all(dim=1)
    terms = (matrix * lower).masked_fill(matrix == 0, 0)
    # Beside a huge lower bound, rounding would hide any upper one.
    room = (target - terms.sum(dim=1)).abs() + 1e-14 * terms.abs().sum(dim=1)
    implied = room[:, None] <= matrix.abs() * (upper - lower + 1e-12 * upper.abs())
    implied &= (matrix != 0) & (one_sign & room.isfinite())[:, None]
    return upper.masked_fill(implied.any(dim=0), math.inf)


def echelon_form(matrix: Tensor, target: Tensor) -> Equalities:
    """The same equalities as independent rows, each solved for a variable of its own.

    Their condition is then good, however nearly the given rows repeat. No column may be all 0.
    """
    from scipy.linalg import qr

    norms = matrix.abs().amax(dim=1)
    matrix = (matrix / norms[:, None])[norms > 0]
    target = (target / norms)[norms > 0]
    # Rows do not repeat merely because one variable of a large scale dominates them.
    balanced = matrix
    for _ in range(10):
        balanced = balanced / balanced.norm(dim=0)
        balanced = balanced / balanced.norm(dim=1, keepdim=True)
    triangle, order = qr(balanced.T.numpy(), mode="r", pivoting=True)
    rows = order[: (np.abs(triangle.diagonal()) > DEPENDENT).sum()].tolist()
    columns = qr(matrix[rows].numpy(), mode="r", pivoting=True)[1][: len(rows)].tolist()
    solved = torch.linalg.solve(
        matrix[rows][:, columns], torch.column_stack([matrix, target])[rows]
    )
    # A coefficient that only rounding has left would tie variables that are not tied.
    solved[solved.abs() < 1e-14 * solved.abs().amax(dim=0)] = 0
    return Equalities(solved[:, :-1], solved[:, -1])
