"""The map from every point of the box onto the equalities, so that a solver works in a plain box.

Each equality exerts a force on its variables, and Newton's method finds the forces at which all
hold. The map has these properties:

- It moves no point that already meets the equalities.
- A force towards a bound shrinks the distance from it by a factor. A variable on that bound thus
  stays there, yet keeps the derivative that a Euclidean projection would set to 0.
- A force away from a bound frees even a variable that is on it. The derivatives are therefore
  bounded, where a division of shares by their sum has a pole at the corner.
- A far bound acts as none.

It is differentiable wherever the variables that are off their bounds can meet the equalities by
themselves. Elsewhere no such map need be, and the gradient is that along the equalities.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .equalities import TOLERANCE, Equalities, binding_upper_bounds, echelon_form, magnitude

# A bound that is many more scales away than this hardly slows a variable: ten default boxes.
REACH = 50.0
# Distances from bounds are kept between these, in scales, so that their ratios are finite.
NEAREST = 1e-150
FARTHEST = 1e100
# The relative error of a sum of float64 numbers.
ROUNDING = 4e-15
NEWTON_STEPS = 200
HALVINGS = 60
# Projecting again removes the rounding of a long move, and each time gains some 14 digits.
REFINEMENTS = 4


class _Moved(NamedTuple):
    """The k tied variables of p points under some forces, each `[p, k]`.

    Attributes:
        x: In the user's units.
        sizes: Of the terms that `x` is a sum of, and so has the rounding of.
        responses: The derivatives of `x`, in scales, in the forces.
        slopes: Those of `x` in the points.
    """

    x: Tensor
    sizes: Tensor
    responses: Tensor
    slopes: Tensor


class Projection:
    """Onto `equalities` within the bounds, for variables of these `scales` `[d]`; 0 if fixed.

    `start` `[d]` is within the bounds, and meets the equalities to their `TOLERANCE`.
    """

    def __init__(
        self, equalities: Equalities, lower: Tensor, upper: Tensor, scales: Tensor, start: Tensor
    ) -> None:
        self._tied = tied = equalities.matrix.any(dim=0) & (scales > 0)
        if not tied.any():
            return
        matrix = equalities.matrix[:, tied]
        target = equalities.target - equalities.matrix[:, ~tied] @ start[~tied]
        self._touches = (matrix != 0).double()
        self._scales = scales[tied]
        self._lower = lower[tied]
        self._upper = upper[tied]
        self._ceiling = binding_upper_bounds(Equalities(matrix, target), self._lower, self._upper)
        self._negligible = 1e-15 * self._scales.clamp(max=magnitude(equalities, start))
        start = start[tied]
        self._matrix, misses = echelon_form(matrix * self._scales, target - matrix @ start)
        self._pairs = _pair_products(self._matrix)
        self._aim_near(start, misses)

    def __call__(self, points: Tensor) -> Tensor:
        """`[p, d]` in the box, onto the equalities."""
        if not self._tied.any():
            return points
        x = points[:, self._tied]
        for _ in range(REFINEMENTS):
            x = self._solve(x).x
            if not self._errors(x, x.abs()).any():
                break
        for bound in (self._lower, self._upper):
            x = bound.where((x - bound).abs() < 100 * self._negligible, x)
        return points.masked_scatter(self._tied, x.clamp(self._lower, self._upper))

    def pull_back(self, points: Tensor, gradients: Tensor) -> Tensor:
        """The `gradients` `[p, j, d]` at the projections of `points` `[p, d]`, as those at them.

        An entry that is not finite becomes NaN, as do those of the variables that are tied to it.
        """
        if not self._tied.any():
            return gradients
        moved = self._solve(points[:, self._tied])
        scaled = gradients[..., self._tied] * self._scales
        unknown = ~scaled.isfinite()
        scaled = scaled.masked_fill(unknown, 0)
        # Variables on their bounds settle the multipliers that the others leave open. Their weight
        # is small even beside that of the variable with the least leverage.
        leverage = self._matrix.square().sum(dim=0).clamp(min=1e-16)
        largest = moved.responses.amax(dim=1, keepdim=True).clamp(min=NEAREST)
        weights = moved.responses / largest + 1e-12 * leverage.min() / leverage
        multipliers = self._balance(weights, (scaled * weights[:, None]) @ self._matrix.T, 0.0)
        pulled = (scaled - multipliers @ self._matrix) * moved.slopes[:, None] / self._scales
        pulled = pulled.masked_fill(self._with_tied(unknown), math.nan)
        return gradients.masked_scatter(self._tied, pulled)

    def _aim_near(self, start: Tensor, misses: Tensor) -> None:
        """Aim at the stated target, or at the start's own if no point near it meets that.

        Rounded numbers can put a target just outside the box, and nearly dependent rows far off.
        """
        own = self._matrix @ (start / self._scales)
        self._target = own + misses
        x = self._solve(start[None]).x
        near = (x - start).abs() <= 100 * TOLERANCE * start.abs().max()
        if self._errors(x, x.abs() + start.abs()).any() or not near.all():
            self._target = own

    def _with_tied(self, marked: Tensor) -> Tensor:
        """The `marked` variables `[..., k]`, and all that a chain of equalities joins to one."""
        while not (more := marked.double() @ self._touches.T @ self._touches > 0).equal(marked):
            marked = more
        return marked

    def _errors(self, x: Tensor, sizes: Tensor) -> Tensor:
        """What `x` `[p, k]` lacks of each target, `[p, m]`; 0 if only the rounding of `sizes`."""
        errors = self._target - (x / self._scales) @ self._matrix.T
        rounding = ((ROUNDING * sizes + self._negligible) / self._scales) @ self._matrix.abs().T
        return errors.masked_fill((errors.abs() <= rounding).all(dim=1, keepdim=True), 0)

    def _solve(self, points: Tensor) -> _Moved:
        """The `points` `[p, k]` under the forces at which they meet the equalities."""
        forces = torch.zeros_like(points)
        least_errors = points.new_full((len(points),), math.inf)
        # Levenberg and Marquardt's, since a variable on a bound has no response.
        damping = points.new_full((len(points), 1), 0.01)
        unmet = torch.arange(len(points))
        for _ in range(NEWTON_STEPS):
            moved = self._moved(points[unmet], forces[unmet])
            errors = self._errors(moved.x, moved.sizes)
            left = errors.any(dim=1)
            if not left.any():
                break
            unmet = unmet[left]
            errors = errors[left]
            least_errors[unmet] = least_errors[unmet].minimum(errors.norm(dim=1))
            ridge = damping[unmet] * errors.abs().clamp(max=1)
            step = self._balance(moved.responses[left], errors[:, None], ridge)[:, 0]
            length = self._step_length(points[unmet], forces[unmet], step, least_errors[unmet])
            forces[unmet] += (length * step) @ self._matrix
            damping[unmet] = (damping[unmet] / (4 * length)).clamp(max=0.01)
        return self._moved(points, forces)

    def _step_length(
        self, points: Tensor, forces: Tensor, step: Tensor, least_errors: Tensor
    ) -> Tensor:
        """The share `[p, 1]` of a `step` `[p, m]` in the multipliers that is progress.

        The errors are the gradient of a concave dual. A step is taken if it halves the least of
        them so far, or does not pass the dual's peak.
        """
        length = step.new_ones(len(step), 1)
        for _ in range(HALVINGS):
            moved = self._moved(points, forces + (length * step) @ self._matrix)
            errors = self._errors(moved.x, moved.sizes)
            taken = (errors.norm(dim=1) <= least_errors / 2) | ((errors * step).sum(dim=1) >= 0)
            if taken.all():
                break
            length = length.where(taken[:, None], length / 2)
        return length

    def _moved(self, points: Tensor, forces: Tensor) -> _Moved:
        """A force t shrinks the distance D ahead by exp(-t r / D), where B is the distance behind.

        The rate r has 1 / r = 1 / D + 1 / (B + t²) + 1 / REACH. All are measured in scales.
        """
        rising = forces > 0
        unit = self._scales.where(rising, -self._scales)
        bound = self._ceiling.where(rising, self._lower)
        strength = forces.abs()
        ahead = ((bound - points) / unit).clamp(NEAREST, FARTHEST)
        behind = (points - self._lower.where(rising, self._ceiling)) / unit
        behind = (behind + strength**2).clamp(NEAREST, FARTHEST)
        rate = 1 / (1 / ahead + 1 / behind + 1 / REACH)
        share_ahead = rate / ahead
        share_behind = rate / behind
        exponent = -strength * share_ahead
        factor = exponent.exp()
        # Measured from the nearer of the point and the bound, lest the other swallow its digits.
        from_bound = factor < 0.5
        base = bound.where(from_bound, points)
        offset = -unit * ahead * factor.where(from_bound, exponent.expm1())
        responses = factor * (rate + 2 * (strength * share_behind) ** 2)
        return _Moved(
            x=base + offset,
            sizes=base.abs() + offset.abs() + responses * strength * self._scales,
            responses=responses,
            slopes=factor * (1 + strength * (share_behind**2 + share_ahead * (1 - share_ahead))),
        )

    def _balance(self, responses: Tensor, wanted: Tensor, ridge: Tensor | float) -> Tensor:
        """The multipliers `[p, j, m]` that change the equalities' sums by `wanted`."""
        if self._pairs is None:
            stiffness = self._matrix * responses[:, None] @ self._matrix.T
        else:
            stiffness = (self._pairs @ responses.T).T.reshape(-1, *[len(self._matrix)] * 2)
        diagonal = stiffness.diagonal(dim1=1, dim2=2)
        diagonal += ROUNDING * diagonal + ridge + NEAREST
        # With a diagonal of ones, an equality among small variables keeps its digits.
        norms = diagonal.sqrt()[:, None]
        solved: Tensor = torch.linalg.solve_ex(stiffness / norms / norms.mT, (wanted / norms).mT)[0]
        return solved.mT / norms


def _pair_products(matrix: Tensor) -> Tensor | None:
    """Those of each two rows, `[m m, k]`, if `matrix` is so sparse that they are worth keeping."""
    rows, used = len(matrix), matrix != 0
    if used.sum(dim=0).square().sum() > min(matrix.numel() * rows / 50, 2**24):
        return None
    parts = [(row * matrix).to_sparse() for row in matrix]
    return torch.cat(parts).coalesce()
