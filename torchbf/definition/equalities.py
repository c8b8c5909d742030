"""Linear equalities, which hold because every point of the box is mapped onto them.

The map is a projection in an entropy's metric: it scales each variable's distance from its bounds.
For shares that sum to one, that is the division by their sum. It is smooth, it moves no point that
already meets the equalities, and it keeps a variable that is on a bound there. A solver thus works
in the plain box.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import checks

# A start may miss an equality by this share of the size of its terms, as float32 numbers do.
TOLERANCE = 1e-6
# Points are moved this share of a scale into the box, so that even a corner has a projection.
INSIDE = 1e-13
NEWTON_STEPS = 200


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


def broken(equalities: Equalities, x: Tensor) -> Tensor:
    """Which equalities `[..., m]` the points `x` `[..., d]` miss by more than rounding."""
    matrix, target = equalities
    return (x @ matrix.T - target).abs() > TOLERANCE * (
        x.abs() @ matrix.abs().T + target.abs()
    ) + 1e-12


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


class Projection:
    """Onto `equalities` within the bounds, for variables of these `scales` `[d]`; 0 if fixed."""

    def __init__(
        self, equalities: Equalities, lower: Tensor, upper: Tensor, scales: Tensor
    ) -> None:
        self._lower, self._upper, self._scales = lower, upper, scales
        norms = (equalities.matrix * scales).norm(dim=1)
        self._matrix = (equalities.matrix / norms[:, None])[norms > 0]
        self._target = (equalities.target / norms)[norms > 0]

    def __call__(self, points: Tensor) -> Tensor:
        """`[p, d]` in the box, onto the equalities."""
        x = self._solve(points)[0]
        for bound in (self._lower, self._upper):
            x = bound.where((x - bound).abs() < 100 * INSIDE * self._scales, x)
        return x

    def pull_back(self, points: Tensor, gradients: Tensor) -> Tensor:
        """The `gradients` `[p, j, d]` at the projections of `points` `[p, d]`, as those at them.

        An entry that is not finite becomes NaN, as do those of the variables that are tied to it.
        """
        _, responses, slopes = self._solve(points)
        unknown = ~gradients.isfinite()
        gradients = gradients.masked_fill(unknown, 0)
        multipliers = self._balance(responses, (gradients * responses[:, None]) @ self._matrix.T)
        reduced: Tensor = gradients - multipliers @ self._matrix
        return (reduced * slopes[:, None]).masked_fill(self._with_tied(unknown), math.nan)

    def _with_tied(self, marked: Tensor) -> Tensor:
        """The `marked` variables `[..., d]`, and all that a chain of equalities joins to one."""
        touches = (self._matrix * self._scales != 0).double()
        while not (more := marked | (marked.double() @ touches.T @ touches > 0)).equal(marked):
            marked = more
        return marked

    def _solve(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """By damped Newton steps on the dual: x, and its derivatives in forces and in points."""
        margin = INSIDE * self._scales
        points = points.clamp(self._lower + margin, self._upper - margin)
        forces, bounded = torch.zeros_like(points), self._lower.isfinite() | self._upper.isfinite()
        for _ in range(NEWTON_STEPS):
            x, responses, slopes = self._moved(points, forces)
            errors = self._target - x @ self._matrix.T
            unmet = (errors.abs() > 4e-15 * (x.abs() @ self._matrix.abs().T) + 1e-16).any(
                dim=1, keepdim=True
            )
            if not unmet.any():
                break
            step = self._balance(responses, errors[:, None])[:, 0] @ self._matrix
            size = (step * self._scales * bounded).abs().amax(dim=1, keepdim=True).clamp(min=1e-300)
            forces = forces + unmet * step * size.log1p() / size
        return x, responses, slopes

    def _moved(self, points: Tensor, forces: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """A force multiplies the ratio of a variable's distances from its bounds by a factor."""
        lower, upper, scales = self._lower, self._upper, self._scales
        factor = (forces * scales).clamp(-300, 300).exp()
        above, below = (points - lower).nan_to_num(posinf=1), (upper - points).nan_to_num(posinf=1)
        low, high = lower.isfinite() & (scales > 0), upper.isfinite() & (scales > 0)
        total = (above * factor + below) / (above + below)
        kinds = [low & high, low, high, torch.ones_like(low)]
        x = _select(
            kinds,
            [
                lower + above * factor / total,
                lower + above * factor,
                upper - below / factor,
                points + forces * scales**2,
            ],
        )
        rates = _select(
            kinds,
            [
                above * below * factor / total**2 / (above + below),
                above * factor,
                below / factor,
                scales.expand_as(x),
            ],
        )
        return (
            x,
            rates * scales,
            _select(kinds, [factor / total**2, factor, 1 / factor, torch.ones_like(x)]),
        )

    def _balance(self, responses: Tensor, wanted: Tensor) -> Tensor:
        """The multipliers `[p, j, m]` that change A x by `wanted`. Equalities may repeat."""
        stiffness = self._matrix * responses[:, None] @ self._matrix.T
        balanced: Tensor = wanted @ torch.linalg.pinv(stiffness, rtol=1e-15, hermitian=True)
        return balanced


def _select(conditions: list[Tensor], choices: list[Tensor]) -> Tensor:
    """For each entry, the choice of the first condition that holds."""
    result = choices[-1]
    for condition, choice in zip(conditions[-2::-1], choices[-2::-1], strict=True):
        result = choice.where(condition, result)
    return result
