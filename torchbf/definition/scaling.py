"""The map between a user's variables and the scaled ones that solvers work in."""

import math
from contextlib import suppress

import torch
from torch import Tensor

from .. import checks
from .equalities import magnitude
from .lattice import Lattice
from .problem import Problem, known_values, round_into_box
from .projection import Projection

# A move by less than this share of a variable only polishes its digits.
POLISH = 1e-6
# Under equalities, a box so many times wider than the start is large stands for no bounds. Steps
# of its size would leave a sum too few of its digits.
WIDEST = 1e8


class Scaling:
    """Puts `x0` at the origin of the `Lattice`'s coordinates, and divides each by its scale."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._lattice = lattice = Lattice(problem)
        self.discrete, self.choices, self.source = lattice.discrete, lattice.blocks, lattice.source
        self.continuous = not self.discrete.any()
        self._origin = lattice.encode(problem.x0)
        self._lower, self._upper = lattice.lower, lattice.upper
        # A shorter step would be rounded away.
        self._least_step = lattice.spacing(self._lower) / 2
        self._boxed = self._has_telling_box()
        self.step = self._scale()
        self.lower = (self._lower - self._origin) / self.step
        self.upper = (self._upper - self._origin) / self.step
        self._projection = None
        if problem.equalities is not None:
            scales = torch.zeros_like(problem.x0)
            scales[lattice.source] = self.step * ~self.discrete
            self._projection = Projection(
                problem.equalities, problem.lower, problem.upper, scales, problem.x0
            )

    def resolution(self, scaled: Tensor) -> float:
        """The shortest scaled step from `scaled` `[k]` that rounding keeps in every variable."""
        return float(self._resolutions(scaled).max())

    def finest_steps(self, scaled: Tensor) -> Tensor:
        """The shortest scaled step from `scaled` `[k]` that matters in each variable, `[k]`."""
        size = (self._origin / self.step + scaled).abs()
        size = torch.where(size == 0, self.other_steps(), size).clamp(max=1)
        return torch.maximum(POLISH * size, 16 * self._resolutions(scaled))

    def _resolutions(self, scaled: Tensor) -> Tensor:
        size = self._origin.abs() / self.step + scaled.abs()
        rounding = torch.finfo(self.problem.dtype).eps * size
        # The least positive float, so that a step from exactly 0 has a length too.
        return rounding.clamp(min=math.ulp(0.0))

    def other_steps(self) -> Tensor:
        """A second guess `[k]` at each scale, over the first; 1 where the user gave `scale`.

        The first guess may be far off: a box can span many decades, and a start can be almost 0.
        """
        if self.problem.scale is not None:
            return torch.ones_like(self.step)
        steps = torch.where(self._boxed, _step_from_start(self._origin), self.step.clamp(min=1))
        return steps.clamp(min=self._least_step) / self.step

    def from_user(self, x: Tensor) -> Tensor:
        """Map `[p, d]` to `[p, k]`."""
        return (self._lattice.encode(x) - self._origin) / self.step

    def to_user(self, scaled: Tensor) -> Tensor:
        """Map `[p, k]` to the nearest valid points `[p, d]`, in the problem's dtype on the CPU."""
        x = self._unscaled(scaled)
        if self._projection is not None:
            x = self._projection(x).where(scaled.any(dim=1, keepdim=True), x)
        return round_into_box(self.problem, x)

    def _unscaled(self, scaled: Tensor) -> Tensor:
        unscaled = self._origin + scaled * self.step
        # A scaled bound stands for the bound itself, whatever the rounding on the way back.
        inside = torch.where(scaled <= self.lower, self._lower, unscaled)
        inside = torch.where(scaled >= self.upper, self._upper, inside)
        if self.continuous:
            x = self.problem.x0.repeat(len(scaled), 1)
            x[:, self._lattice.source] = inside
        else:
            x = self._lattice.decode(torch.where(self.discrete, unscaled, inside))
        return x

    def scaled_gradients(self, scaled: Tensor, gradients: Tensor) -> Tensor:
        """Map gradients `[p, j, d]` at the points `[p, k]` to `[p, j, k]`; 0 where discrete."""
        if self._projection is not None:
            gradients = self._projection.pull_back(self._unscaled(scaled), gradients)
        return gradients[..., self._lattice.source] * self.step.masked_fill(self.discrete, 0.0)

    def round(self, scaled: Tensor) -> Tensor:
        """The nearest valid points `[..., k]` inside the bounds."""
        if not self.continuous:
            valid = self._lattice.round(self._origin + scaled * self.step)
            scaled = torch.where(self.discrete, (valid - self._origin) / self.step, scaled)
        return scaled.clamp(self.lower, self.upper)

    def spacing(self, scaled: Tensor) -> Tensor:
        """The scaled step `[k]` from `scaled` `[k]` to a neighbouring valid value, or 0."""
        if self.continuous:
            return torch.zeros_like(scaled)
        return self._lattice.spacing(self._origin + scaled * self.step) / self.step

    def known_constraints(self, scaled: Tensor) -> Tensor:
        """Their values `[p, j]` at the points that the simulator would see for `[p, k]`."""
        if self.problem.known_constraints is None:
            return scaled.new_empty(len(scaled), 0)
        return known_values(self.problem, self.to_user(scaled))

    def known_normals(self, scaled: Tensor) -> Tensor:
        """Their gradients `[j, k]` at `scaled` `[k]`: by autograd if they are few and have it."""
        values = self.known_constraints(scaled[None])[0]
        if 16 * len(values) < len(scaled):
            with suppress(RuntimeError, TypeError, ValueError, AttributeError), torch.enable_grad():
                x = self.to_user(scaled[None]).to(self.problem._known_on).requires_grad_()
                found = self.problem.known_constraints(x.clone()).flatten()  # type: ignore[misc]
                rows = [torch.autograd.grad(each, x, retain_graph=True)[0] for each in found]
                gradients = torch.stack(rows, dim=1).cpu().double().nan_to_num(0, 0, 0)
                return self.scaled_gradients(scaled[None], gradients)[0]
        width = math.sqrt(max(self.resolution(scaled), torch.finfo(self.problem.dtype).eps))
        steps = torch.where(self.upper - scaled >= scaled - self.lower, width, -width).to(scaled)
        slopes = []
        for axes in torch.split(torch.arange(len(scaled)), 1 + 2**22 // len(scaled)):
            points = scaled.repeat(len(axes), 1)
            points[torch.arange(len(axes)), axes] += steps[axes]
            slopes.append((self.known_constraints(points) - values).T / steps[axes])
        return torch.cat(slopes, dim=1).nan_to_num(0, 0, 0)

    def _has_telling_box(self) -> Tensor:
        """Which variables `[k]` have bounds that say something of their scale."""
        boxed = self._lower.isfinite() & self._upper.isfinite()
        if (equalities := self.problem.equalities) is None:
            return boxed
        wide = self._upper - self._lower > WIDEST * magnitude(equalities, self.problem.x0)
        return boxed & ~(wide & equalities.matrix.any(dim=0)[self.source])

    def _scale(self) -> Tensor:
        if self.problem.scale is not None:
            step = self.problem.scale[self._lattice.source]
        else:
            step = self._upper / 5 - self._lower / 5
            step = torch.where(self._boxed, step, _step_from_start(self._origin))
        return step.masked_fill(self._lattice.one_hot, 0.0).clamp(min=self._least_step)


def _step_from_start(x0: Tensor) -> Tensor:
    return torch.where(x0 == 0, 1.0, x0.abs() / 2)


def check_room(problem: Problem) -> None:
    """Refuse known constraints that leave no room around `x0`, as an equality does."""
    if problem.known_constraints is None or (scaling := Scaling(problem)).discrete.all():
        return
    shape, generator = (256, len(scaling.step)), torch.Generator().manual_seed(0)
    moves = torch.randn(shape, generator=generator, dtype=torch.float64) * ~scaling.discrete
    if any(
        (scaling.known_constraints(size * moves) <= 0).all(dim=1).float().mean() > 0.01
        for size in (0.1, 1e-3)
    ):
        return
    # A narrow corner has little room too, but no constraint there is broken both ways.
    inside = 1e-3 * moves * ((scaling.lower < 0) & (scaling.upper > 0))
    ahead, behind = scaling.known_constraints(inside), scaling.known_constraints(-inside)
    opposed = torch.cdist(ahead.T, -ahead.T) < 1e-3 * ahead.norm(dim=0)
    if (equal := ((ahead > 0) & (behind > 0)).all(dim=0) | opposed.any(dim=0)).any():
        raise ValueError(
            f"value {checks.first(equal)} of known_constraints leaves no room around x0, as an "
            "equality does; state a linear one as equalities=(A, b), or eliminate a variable"
        )
