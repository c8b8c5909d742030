"""The step: the minimiser of a quadratic model in a ball and a box together."""

import heapq
import itertools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..quadratic import Quadratic
from .ball import BallMinimum, minima_in_ball

# All faces of a box in five dimensions. Beyond, the search for a global minimum is exponential.
MAX_FACES = 3**5
SLACK = 1e-12


def best_point(
    model: Quadratic, centre: Tensor, radius: float, lower: Tensor, upper: Tensor
) -> Tensor:
    """The point `[k]` that `best_step` leads to from `centre`; exactly on any bound it reaches."""
    step = best_step(model, radius, lower - centre, upper - centre)
    point = torch.where(step <= lower - centre, lower, centre + step)
    return torch.where(step >= upper - centre, upper, point).clamp(lower, upper)


def best_step(model: Quadratic, radius: float, lower: Tensor, upper: Tensor) -> Tensor:
    """Minimise `model` over steps `[k]` with |s| <= radius and lower <= s <= upper.

    Requires `lower <= 0 <= upper`. The result is exact if the model is convex, if the box does
    not bind, or if at most `MAX_FACES` faces of the box could hold a better step. Otherwise it
    is the best of those searched, and no worse than the Cauchy step.
    """
    gradient, hessian = model.gradient * radius, model.hessian * radius**2
    size = float(torch.maximum(gradient.abs().max(), hessian.abs().max()))
    if not 0 < size < math.inf:
        return torch.zeros_like(gradient)
    unit = _Subproblem(Quadratic(gradient / size, hessian / size), lower / radius, upper / radius)

    step = unit.minima_on(torch.zeros_like(gradient))[0].step
    if not unit.contains(step):
        step = unit.active_set_step()
        if torch.linalg.eigvalsh(unit.model.hessian)[0] < 0:
            step = unit.search_faces(min(step, unit.cauchy_step(), key=unit.model))
    step = torch.where(
        step <= unit.lower, lower, torch.where(step >= unit.upper, upper, step * radius)
    )
    return step.clamp(lower, upper)


@dataclass(frozen=True)
class _Subproblem:
    """The problem in the unit ball. A face `[k]` holds each variable low (-1), high (1) or free."""

    model: Quadratic
    lower: Tensor
    upper: Tensor

    def contains(self, step: Tensor) -> bool:
        return bool(((step >= self.lower - SLACK) & (step <= self.upper + SLACK)).all())

    def minima_on(self, face: Tensor) -> list[BallMinimum]:
        """Local minimisers on `face`, best first, ignoring the free variables' bounds."""
        free = face == 0
        held = torch.where(free, 0.0, torch.where(face < 0, self.lower, self.upper))
        room = 1 - float(held @ held)
        if room < -SLACK:
            return []
        if room < SLACK or not free.any():
            return [BallMinimum(held, 0.0)]
        gradient = self.model.slope(held)[free]
        minima = minima_in_ball(gradient, self.model.hessian[free][:, free], math.sqrt(room))
        return [BallMinimum(held.masked_scatter(free, step), nu) for step, nu in minima]

    def active_set_step(self) -> Tensor:
        """Hold the bounds that block and free those that pull inwards, until neither is left."""
        gradient = self.model.gradient
        best = step = torch.zeros_like(gradient)
        face = ((self.upper == 0) & (gradient < 0)).double()
        face -= ((self.lower == 0) & (gradient > 0)).double()
        for _ in range(10 * len(face)):
            goal, multiplier = self.minima_on(face)[0]
            if self.contains(goal):
                step = goal
                best = min(best, step, key=self.model)
                pull = face * (self.model.slope(step) + multiplier * step)
                if pull.max() <= SLACK:
                    break
                face[pull.argmax()] = 0
            else:
                direction = goal - step
                share, blocking = self._reach(step, direction).min(dim=0)
                step = step + share * direction
                face[blocking] = direction[blocking].sign()
        return best

    def cauchy_step(self) -> Tensor:
        """The best step along the steepest descent that the box allows."""
        origin = torch.zeros_like(self.lower)
        direction = -self.model.gradient
        direction = torch.where(self._reach(origin, direction) > 0, direction, 0.0)
        if not (length := float(direction.norm())):
            return origin
        direction = direction / length
        curvature = float(direction @ self.model.hessian @ direction)
        reach = float(self._reach(origin, direction).min())
        return direction * min(1.0, reach, length / curvature if curvature > 0 else 1.0)

    def search_faces(self, best: Tensor) -> Tensor:
        """Branch and bound: a face's minimum in the ball bounds those of all faces within it."""
        order = itertools.count()
        queue = [(-math.inf, next(order), 0, torch.zeros_like(best))]
        for _ in range(MAX_FACES):
            if not queue or queue[0][0] >= self.model(best) - SLACK:
                break
            _, _, first_open, face = heapq.heappop(queue)
            steps = [minimum.step for minimum in self.minima_on(face)]
            best = min([best, *filter(self.contains, steps)], key=self.model)
            if not steps or self.contains(steps[0]):
                continue
            bound = self.model(steps[0])
            for i, side in itertools.product(range(first_open, len(face)), (-1, 1)):
                if abs(self.lower[i] if side < 0 else self.upper[i]) <= 1:
                    narrower = face.clone()
                    narrower[i] = side
                    heapq.heappush(queue, (bound, next(order), i + 1, narrower))
        return best

    def _reach(self, step: Tensor, direction: Tensor) -> Tensor:
        """How many `direction`s each variable can move from `step` before its bound, `[k]`."""
        room = torch.where(direction > 0, self.upper, self.lower) - step
        return torch.where(direction == 0, math.inf, room / direction).clamp(min=0)
