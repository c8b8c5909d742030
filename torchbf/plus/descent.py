"""A trust-region descent on one sample path, treated as a function without noise."""

import math
from collections.abc import Callable
from typing import TypeAlias

import torch
from torch import Tensor

from ..solver import Asking, Task
from ..trust_region.limits import UNBOUNDED_RADIUS, min_radius
from ..trust_region.step import best_point
from .path_model import UNKNOWN, PathFit, fit_path

Path: TypeAlias = Callable[[Tensor], Asking[Tensor]]
"""Asks for the values `[p]` of a fixed function at points `[p, k]`."""

# Above this variance, a failed step is blamed on the gradient rather than on the radius.
DOUBTFUL = 3.0
# Shares of the predicted decrease that make a step fair and good; the textbook values.
FAIR, GOOD = 0.1, 0.7
# The variables tried one by one after a step at which the simulator failed.
MOST_SUSPECTS = 4


class Descent:
    """The state of a descent that starts from known `values` `[p]` at `points` `[p, k]`.

    Attributes:
        centre: The best point so far.
        value: The path's value there.
        radius: Of the trust region.
        hessian: The model's latest, `[k, k]`.
        evaluations: Points asked for so far.
    """

    def __init__(
        self, task: Task, path: Path, points: Tensor, values: Tensor, radius: float, hessian: Tensor
    ) -> None:
        self._task, self._path = task, path
        self._points, self._values = points[:0], values[:0]
        self.centre, self.value = points[0], math.inf
        self.radius, self.hessian = radius, hessian
        self.evaluations = 0
        self._stumbled = False
        self._walls = hessian.new_tensor([[-math.inf], [math.inf]]).repeat(1, task.dim)
        # In many variables one point teaches too little to be worth a fit of its own.
        self._points_per_call = min(max(task.batch, task.dim // 10), task.dim + 1)
        self._add(points, values)

    @property
    def resolvable(self) -> bool:
        return self.radius > min_radius(self._task, self.centre)

    def step(self) -> Asking[None]:
        """Try the model's minimiser, or learn the gradient better if that is what is lacking."""
        model, uncertainty = self._fit()
        self.hessian = model.hessian
        # A slight grading decides between equally unknown directions, so that rounding does not.
        grading = torch.linspace(1.001, 1, len(uncertainty), dtype=torch.float64)
        variances, directions = torch.linalg.eigh(uncertainty * grading * grading[:, None])
        least_known = directions.T.flip(0)
        blind = int((variances > math.sqrt(UNKNOWN)).sum())
        doubtful = int((variances > DOUBTFUL).sum())

        if blind or (self._stumbled and doubtful):
            self._stumbled = False
            probes = self._probes(least_known[: max(blind, self._points_per_call)], model.gradient)
            if (yield from self._visit(probes)).isnan().any():
                self.radius /= 2
            return

        task, centre, value = self._task, self.centre, self.value
        lower = torch.maximum(task.lower, (centre + self._walls[0]) / 2).clamp(max=centre)
        upper = torch.minimum(task.upper, (centre + self._walls[1]) / 2).clamp(min=centre)
        candidate = best_point(model, centre, self.radius, lower, upper, max_faces=0)
        length, predicted = float((candidate - centre).norm()), -model(candidate - centre)
        if 0 < predicted < task.precision * abs(value) and not doubtful:
            self.radius = 0.0  # The outputs' type cannot show so small a gain.
            return
        ratio = 0.0
        if predicted > 0 and length > self.radius / 20:
            probes = self._probes(least_known[: self._points_per_call - 1], model.gradient)
            if len(probes) == task.dim:  # A whole gradient is best had where the next step starts.
                probes = (probes + candidate - centre).clamp(task.lower, task.upper)
            values = yield from self._visit(torch.cat([candidate[None], probes]))
            ratio = (value - float(values[0])) / predicted
            if math.isnan(ratio) and (yield from self._find_walls(centre, candidate)):
                return
        self._stumbled = not ratio > FAIR
        if self._stumbled:
            self.radius *= 0.95 if doubtful else 0.5
        else:
            reach = 2 * length if ratio > GOOD else length
            self.radius = min(max(0.7 * self.radius, reach), UNBOUNDED_RADIUS)

    def _find_walls(self, centre: Tensor, failed: Tensor) -> Asking[bool]:
        """See if single variables' moves are to blame; later steps go at most halfway to those."""
        step = failed - centre
        suspects = step.abs().topk(min(MOST_SUSPECTS, int(step.count_nonzero()))).indices
        guilty = suspects[(yield from self._visit(centre + step.diag()[suspects])).isnan()]
        self._walls[(step[guilty] > 0).long(), guilty] = failed[guilty]
        return len(guilty) > 0

    def _fit(self) -> PathFit:
        """Fit the nearest points and forget the rest, which bounds the time of a step."""
        steps, changes = self._points - self.centre, self._values - self.value
        distances = steps.norm(dim=1)
        nearest = distances.argsort(stable=True)[: 4 * self._task.dim + 4]
        self._points, self._values = self._points[nearest], self._values[nearest]
        used = nearest[distances[nearest] > 0]
        return fit_path(steps[used], changes[used], self.hessian, self.radius)

    def _probes(self, directions: Tensor, gradient: Tensor) -> Tensor:
        """A point along each of `directions` `[p, k]`: downhill, unless the box is in the way."""
        task, centre = self._task, self.centre
        steps = (
            directions * torch.where(directions @ gradient > 0, -0.5, 0.5)[:, None] * self.radius
        )
        down, up = ((centre + side * steps).clamp(task.lower, task.upper) for side in (1, -1))
        blocked = (down - centre).norm(dim=1) < 0.7 * (up - centre).norm(dim=1)
        return torch.where(blocked[:, None], up, down)

    def _visit(self, points: Tensor) -> Asking[Tensor]:
        values = yield from self._path(points)
        self.evaluations += len(points)
        self._add(points, values)
        return values

    def _add(self, points: Tensor, values: Tensor) -> None:
        works = values.isfinite()
        self._points = torch.cat([self._points, points[works]])
        self._values = torch.cat([self._values, values[works]])
        if self._values[best := self._values.argmin()] < self.value:
            self.centre, self.value = self._points[best], float(self._values[best])
