"""Bayesian optimization as BoTorch's defaults have it, on the high fidelity alone."""

import itertools
import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import ClassVar

import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.models import SingleTaskGP
from botorch.models.model import Model
from botorch.optim import optimize_acqf
from torch import Tensor

from torchbf import Asking, Query, Solver, Stop, Task

from . import gp
from .limits import check_variables

# The first design has two points for each variable, and must fit in the model.
MAX_VARIABLES = 400
# A step is cubic in the model's points, so beyond these it sees a subset.
MAX_POINTS = 1000
# Up to here a fit is cheap enough to repeat at every step.
ALWAYS_REFIT = 100
# The points of a step are chosen in turn, each given all before it.
MAX_Q = 64


@dataclass(frozen=True, kw_only=True)
class BoTorch(Solver):
    """`SingleTaskGP` with inferred noise and `qLogNoisyExpectedImprovement`; `batch` gives q.

    Each point gets one replication on a fresh random input, also with `crn`, since the model takes
    the noise to be independent. It recommends the optimum of the posterior mean.

    Attributes:
        restarts: Of the acquisition function's optimiser.
        raw_samples: From which those restarts are chosen.
    """

    name: ClassVar[str] = "botorch"

    restarts: int = 10
    raw_samples: int = 512

    def __post_init__(self) -> None:
        gp.check_search(self.restarts, self.raw_samples)

    def solve(self, task: Task) -> Asking[Stop]:
        check_variables(task, self.name, MAX_VARIABLES)
        gp.check_finite_box(task, self.name)
        surrogate, inputs = _Surrogate(task), itertools.count()
        first = min(max(2 * task.dim + 2, task.batch), _affordable(task) // 2)
        with gp.isolated(task):
            points = gp.sobol_start(task, max(2, first))
        while True:
            surrogate.add(points, (yield from _simulate(task, points, inputs)))
            q = min(task.batch, MAX_Q, _affordable(task))
            with gp.isolated(task):
                chosen = None
                with suppress(*gp.NUMERICAL_TROUBLE):
                    if (model := surrogate.fit()) is not None:
                        surrogate.recommend(model)
                        chosen = self._choose(model, q)
                # Without a model, random points keep the run going and change the data.
                points = torch.rand(q, task.dim, dtype=torch.float64) if chosen is None else chosen

    def _choose(self, model: Model, q: int) -> Tensor:
        tried = model.train_inputs[0]
        points: Tensor = optimize_acqf(
            qLogNoisyExpectedImprovement(model, X_baseline=tried),
            gp.unit_cube(tried.shape[1]),
            q=q,
            num_restarts=self.restarts,
            raw_samples=self.raw_samples,
            options={"maxiter": 200, "init_batch_limit": 64},
            sequential=True,
        )[0]
        return points.detach()


def _affordable(task: Task) -> int:
    """Replications that the budget can still pay for, but at least one."""
    return max(1, int(min(task.remaining / task.high_cost, 2**53)))


def _simulate(task: Task, points: Tensor, inputs: Iterator[int]) -> Asking[Tensor]:
    """A value for each point. A failure is tried once more, since the input may be to blame."""

    def query(unit: Tensor) -> Query:
        return Query("high", gp.from_cube(task, unit), 1, [next(inputs) for _ in unit])

    values = (yield query(points)).clone()
    if 0 < (failed := values.isnan()).sum() <= task.remaining / task.high_cost:
        values[failed] = yield query(points[failed])
    return values


class _Surrogate:
    """The observations of a run, in the unit cube, and the hyperparameters that fit them."""

    def __init__(self, task: Task) -> None:
        self._task, self._hyperparameters = task, gp.Hyperparameters()
        self._points, self._values = task.x0.new_empty(0, task.dim), task.x0.new_empty(0)
        self._best = torch.full_like(task.x0, 0.5)
        self._offset, self._scale = 0.0, 1.0

    def add(self, points: Tensor, values: Tensor) -> None:
        self._points = torch.cat([self._points, points])
        self._values = torch.cat([self._values, values])

    def fit(self) -> Model | None:
        """A model in which higher is better; None until a point has worked."""
        values, size = self._values, len(self._values)
        if values.isnan().all():
            return None
        # A failed point stands in as the worst one, so that the search leaves it.
        values = values.nan_to_num(float(values.nan_to_num(-math.inf).max()))
        # BoTorch standardises too, but takes a spread below 1e-8 for none.
        self._offset, self._scale = float(values.mean()), float(values.std()) or 1.0
        rows = self._modelled()
        gains = (self._offset - values[rows, None]) / self._scale
        model = SingleTaskGP(self._points[rows], gains)
        if size <= ALWAYS_REFIT or self._hyperparameters.outgrown(size):
            self._hyperparameters.fit(model, size)
        else:
            self._hyperparameters.restore(model)
        return model.eval()

    def recommend(self, model: Model) -> None:
        best, gain = gp.highest_mean(model, model.train_inputs[0])
        stderr = self._scale * model.posterior(best).variance.sqrt().item()
        self._best, fun = best[0], self._offset - self._scale * gain.item()
        self._task.recommend(gp.from_cube(self._task, self._best), fun, stderr)

    def _modelled(self) -> Tensor:
        """All rows, or MAX_POINTS: half nearest the recommendation, and the latest of the rest."""
        priority = torch.arange(len(self._points))
        if len(priority) <= MAX_POINTS:
            return priority
        nearest = (self._points - self._best).norm(dim=1).argsort(stable=True)[: MAX_POINTS // 2]
        priority[nearest] = len(priority)
        return priority.topk(MAX_POINTS).indices.sort().values
