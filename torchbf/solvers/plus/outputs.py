"""Models of the objective and the constraints. Under `combine`, they rest on one of each output."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..interface import Task, of_means
from ..quadratic import Quadratic
from .domain import known_constraints
from .model import KNEE, Model, Posterior
from .observations import HIGH, Observations
from .region import Region, mirrored

# An output's high values are no worse than its low ones, so only penalties are flattened.
OUTPUT_KNEE = 1000.0
WIDTH = 1e-3  # Of the local differences that give the slope of a function of the models.


class Outputs:
    """What some observations say in a `region`.

    Attributes:
        data: Those observations, as ones of the objective and of each constraint.
    """

    def __init__(self, task: Task, data: Observations, region: Region, earlier: "Outputs | None"):
        self._task, self._region, self.data = task, region, data
        self._models: list[Model] = []
        if task.outputs is None:
            return
        self._models = [
            Model(task, replace(data, values=data.values[:, [i]]), region, last, OUTPUT_KNEE)
            for i, last in enumerate(earlier._models if earlier else [None] * task.outputs)
        ]
        # `combine` of a few rows is biased. Its tangent at the fitted means is not.
        fitted = self._means(data.points)[data.fidelity, torch.arange(len(data))]
        values, weights, _ = task.combine(fitted, data.points)
        values = values + (weights @ (data.values - fitted)[..., None])[..., 0]
        self._worst = values.nan_to_num(-torch.inf).amax(dim=0).nan_to_num(0, 0, 0)
        self.data = replace(data, values=values.where(values.isfinite(), self._worst))

    def model(
        self, factors: Tensor, earlier: Model | None, knee: float = KNEE, least_spread: float = 0.0
    ) -> Model:
        """Of a sum with these `factors`: of the objective, the constraints and any known ones."""

        def summed(values: Tensor, points: Tensor) -> Tensor:
            count = values.shape[-1]
            total = values @ factors[:count]
            known = factors[count:]
            return total + known_constraints(self._task, points) @ known if known.any() else total

        def exact(points: Tensor) -> Tensor:
            values = of_means(self._task, self._means(points).flatten(0, 1), points.repeat(2, 1))
            values = values.where(values.isfinite(), self._worst)
            return summed(values.view(2, len(points), len(self._worst)), points)

        data = replace(self.data, values=summed(self.data.values, self.data.points)[:, None])
        arguments = self._task, data, self._region, earlier, knee, least_spread
        return Combined(exact, *arguments) if self._models else Model(*arguments)

    def _means(self, points: Tensor) -> Tensor:
        """Each fidelity's at `points` `[p, k]`, `[2, p, outputs]`."""
        return torch.stack([model.means(points) for model in self._models], dim=2)


class Combined(Model):
    """A model whose means are an `exact` function of others'.

    Its own fit gives the noise, the errors and the curvature, which need not be exact.
    """

    def __init__(self, exact: Callable[[Tensor], Tensor], *arguments: Any) -> None:
        self._exact = exact
        super().__init__(*arguments)

    def means(self, points: Tensor) -> Tensor:
        return self._exact(points)

    def expansion(self, x: Tensor) -> Quadratic:
        ends = self._exact(x + mirrored(WIDTH * self.region.axes)[1:])[HIGH].view(-1, 2)
        slopes = (ends[:, 0] - ends[:, 1]) / (2 * WIDTH * self.units[HIGH])
        return Quadratic(slopes, super().expansion(x).hessian)

    def posterior(self, points: Tensor) -> Posterior:
        posterior = super().posterior(points)
        posterior.mean = self._exact(points)[HIGH] / self.units[HIGH]
        return posterior
