"""Bayesian optimization as BoTorch's defaults have it, on the high fidelity alone."""

import itertools
import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import torch
from botorch.acquisition import PosteriorMean, qLogNoisyExpectedImprovement
from botorch.acquisition.objective import LinearMCObjective, ScalarizedPosteriorTransform
from botorch.models import SingleTaskGP
from botorch.models.model import Model
from botorch.optim import optimize_acqf
from torch import Tensor

from torchbf import Asking, Query, Solver, Stop, Task

from . import gp
from .region import Region

# The first design has two points for each variable, and must fit in the model.
MAX_VARIABLES = 400
# A step is cubic in the model's points, so beyond these it sees a subset.
MAX_POINTS = 1000
# Up to here a fit is cheap enough to repeat at every step.
ALWAYS_REFIT = 100
# The points of a step are chosen in turn, each given all before it.
MAX_Q = 64
# A constraint holds with a probability of 95% if its mean is so many deviations below 0.
Z_SCORE = 1.645


@dataclass(frozen=True, kw_only=True)
class BoTorch(Solver):
    """`SingleTaskGP` with inferred noise and `qLogNoisyExpectedImprovement`; `batch` gives q.

    Each point gets one replication on a fresh random input, also with `crn`, since the model takes
    the noise to be independent. It recommends the optimum of the posterior mean.

    Each constraint is a further output of the model, and an outcome constraint of the acquisition
    function; the recommendation meets each with a probability of 95%. Known constraints are
    `nonlinear_inequality_constraints` of the optimiser.

    Attributes:
        restarts: Of the acquisition function's optimiser.
        raw_samples: From which those restarts are chosen.
    """

    name: ClassVar[str] = "botorch"
    handles: ClassVar[frozenset[str]] = frozenset({"constraints", "known_constraints"})

    restarts: int = 10
    raw_samples: int = 512

    def __post_init__(self) -> None:
        gp.check_search(self.restarts, self.raw_samples)

    def solve(self, task: Task) -> Asking[Stop]:
        task.check_size(self.name, MAX_VARIABLES)
        gp.check_finite_box(task, self.name)
        region = Region(task)
        surrogate, inputs = _Surrogate(task, region), itertools.count()
        first = min(max(2 * task.dim + 2, task.batch), _affordable(task) // 2)
        with gp.isolated(task):
            points = region.redraw(gp.sobol_start(task, max(2, first)))
        while True:
            surrogate.add(points, (yield from _simulate(task, region.points(points), inputs)))
            q = min(task.batch, MAX_Q, _affordable(task))
            with gp.isolated(task):
                chosen = None
                with suppress(*gp.NUMERICAL_TROUBLE):
                    if (model := surrogate.fit()) is not None:
                        surrogate.recommend(model)
                        chosen = self._choose(model, region, q)
                # Without a model, random points keep the run going and change the data.
                points = region.sample(q) if chosen is None else chosen

    def _choose(self, model: Model, region: Region, q: int) -> Tensor:
        tried, outcomes = _tried(model), dict[str, Any]()
        if model.num_outputs > 1:
            outcomes["objective"] = LinearMCObjective(_objective_weights(model))
            outcomes["constraints"] = [
                partial(torch.select, dim=-1, index=i) for i in range(1, model.num_outputs)
            ]
        points: Tensor = optimize_acqf(
            qLogNoisyExpectedImprovement(model, X_baseline=tried, **outcomes),
            gp.unit_cube(tried.shape[1]),
            q=q,
            num_restarts=self.restarts,
            raw_samples=self.raw_samples,
            options={"maxiter": 200, "init_batch_limit": 64},
            sequential=True,
            **region.options(),
        )[0]
        return points.detach()


def _tried(model: Model) -> Tensor:
    """The model's points `[n, k]`, of which it keeps a copy for each output."""
    points: Tensor = model.train_inputs[0]
    return points[0] if model.num_outputs > 1 else points


def _objective_weights(model: Model) -> Tensor:
    return torch.eye(model.num_outputs, dtype=torch.float64)[0]


def _constrained_peak(model: Model, region: Region) -> Tensor:
    """The point `[1, k]` of the highest mean among those that are likely to be feasible.

    If no tried point is, it is the tried one that comes nearest.
    """

    def slacks(x: Tensor) -> Tensor:
        posterior = model.posterior(x[..., None, :])
        cautious: Tensor = posterior.mean + Z_SCORE * posterior.variance.sqrt()
        return -cautious[..., 0, 1:]

    def slack(i: int, x: Tensor) -> Tensor:
        return slacks(x)[i]

    mean = PosteriorMean(model, ScalarizedPosteriorTransform(_objective_weights(model)))
    tried = _tried(model)
    with torch.no_grad():
        shortfall = (-slacks(tried)).clamp(min=0).sum(dim=1)
        if shortfall.min() > 0:
            return tried[shortfall.argmin()][None]
        start = tried[mean(tried[:, None]).masked_fill(shortfall > 0, -math.inf).argmax()][None]
    likely = [(partial(slack, i), True) for i in range(model.num_outputs - 1)]
    with suppress(*gp.NUMERICAL_TROUBLE):
        peak: Tensor = optimize_acqf(
            mean,
            gp.unit_cube(tried.shape[1]),
            q=1,
            num_restarts=1,
            nonlinear_inequality_constraints=likely + region.inequalities(),
            post_processing_func=region.retreat,
            batch_initial_conditions=start[None],
            retry_on_optimization_warning=False,
        )[0]
        return peak.detach()
    return start


def _affordable(task: Task) -> int:
    """Replications that the budget can still pay for, but at least one."""
    return max(1, int(min(task.remaining / task.high_cost, 2**53)))


def _simulate(task: Task, points: Tensor, inputs: Iterator[int]) -> Asking[Tensor]:
    """Outputs `[p, 1 + constraints]`. A failure is tried again, since the input may be to blame."""

    def outputs(points: Tensor) -> Asking[Tensor]:
        values: Tensor = yield Query("high", points, 1, [next(inputs) for _ in points])
        return values.view(len(points), -1).clone()

    values = yield from outputs(points)
    if 0 < (failed := values[:, 0].isnan()).sum() <= task.remaining / task.high_cost:
        values[failed] = yield from outputs(points[failed])
    return values


class _Surrogate:
    """The observations of a run, in the unit cube, and the hyperparameters that fit them."""

    def __init__(self, task: Task, region: Region) -> None:
        self._task, self._region, self._hyperparameters = task, region, gp.Hyperparameters()
        self._points = task.x0.new_empty(0, task.dim)
        self._values = task.x0.new_empty(0, 1 + task.constraints)
        self._best = torch.full_like(task.x0, 0.5)
        self._offset, self._scale = 0.0, 1.0

    def add(self, points: Tensor, values: Tensor) -> None:
        self._points = torch.cat([self._points, points])
        self._values = torch.cat([self._values, values])

    def fit(self) -> Model | None:
        """A model of the gain, then of each constraint; None until a point has worked."""
        values, size = self._values, len(self._values)
        if values.isnan().all():
            return None
        # A failed point stands in as the worst one, so that the search leaves it.
        values = values.where(~values.isnan(), values.nan_to_num(-math.inf).amax(dim=0))
        # BoTorch standardises too, but takes a spread below 1e-8 for none.
        scales = [float(each.std()) or 1.0 for each in values.T]
        self._offset, self._scale = float(values[:, 0].mean()), scales[0]
        values[:, 0] = self._offset - values[:, 0]
        rows = self._modelled()
        model = SingleTaskGP(self._points[rows], values[rows] / values.new_tensor(scales))
        if size <= ALWAYS_REFIT or self._hyperparameters.outgrown(size):
            self._hyperparameters.fit(model, size)
        else:
            self._hyperparameters.restore(model)
        return model.eval()

    def recommend(self, model: Model) -> None:
        if self._task.constraints or self._region.inequalities():
            best = _constrained_peak(model, self._region)
        else:
            best, _ = gp.highest_mean(model, _tried(model))
        posterior = model.posterior(best)
        stderr = self._scale * posterior.variance[0, 0].sqrt().item()
        self._best, fun = best[0], self._offset - self._scale * posterior.mean[0, 0].item()
        self._task.recommend(self._region.points(best)[0], fun, stderr)

    def _modelled(self) -> Tensor:
        """All rows, or MAX_POINTS: half nearest the recommendation, and the latest of the rest."""
        priority = torch.arange(len(self._points))
        if len(priority) <= MAX_POINTS:
            return priority
        nearest = (self._points - self._best).norm(dim=1).argsort(stable=True)[: MAX_POINTS // 2]
        priority[nearest] = len(priority)
        return priority.topk(MAX_POINTS).indices.sort().values
