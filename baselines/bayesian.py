"""The loop that the bi-fidelity Bayesian methods share: observe, fit, recommend, choose."""

import itertools
import math
from abc import abstractmethod
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, NamedTuple

import torch
from botorch.models.model import Model
from torch import Tensor

from torchbf import Asking, Query, Solver, Stop, Task, checks

from . import gp
from .limits import MAX_REPLICATIONS

# The third argument is a tensor of variances, or None with `infer_noise`.
ModelFactory = Callable[[Tensor, Tensor, Any], Model]

# Points of the unit cube that agree to these decimals may be one point to the simulator.
SAME_POINT_DECIMALS = 6


class Choice(NamedTuple):
    """Points `[p, k]` of the unit cube to simulate at each fidelity."""

    high: Tensor
    low: Tensor


@dataclass(frozen=True, kw_only=True)
class BayesianSolver(Solver):
    """Settings of the Bayesian methods.

    Attributes:
        model: Builds a BoTorch model from inputs `[n, k + 1]`, means `[n, 1]` and their
            variances `[n, 1]`. Inputs lie in the unit cube, with the fidelity last: 0 for low
            and 1 for high. Means are standardised, and higher is better.
        infer_noise: Fit one noise level with the other hyperparameters, in place of the sample
            variances. `model` then gets None for them, and a point may have one replication.
        high_replications: At each high-fidelity point.
        low_replications: At each low-fidelity point.
        restarts: Of the acquisition function's optimiser.
        raw_samples: From which those restarts are chosen.
    """

    # The first design has six points for each variable, and a fit is cubic in the points.
    _max_variables: ClassVar[int] = 500

    model: ModelFactory
    infer_noise: bool = False
    high_replications: int = 10
    low_replications: int = 20
    restarts: int = 8
    raw_samples: int = 256

    def __post_init__(self) -> None:
        for name in ("high_replications", "low_replications"):
            count = checks.whole(name, getattr(self, name), most=MAX_REPLICATIONS)
            if count < 2 and not self.infer_noise:
                raise ValueError(
                    f"{name} must be at least 2 for a sample variance; to take single "
                    "replications, give infer_noise=True"
                )
        gp.check_search(self.restarts, self.raw_samples)

    @abstractmethod
    def choose(self, task: Task, model: Model, best: Tensor) -> Choice:
        """Where to simulate next, given the highest posterior mean of the high fidelity."""

    def solve(self, task: Task) -> Asking[Stop]:
        task.check_size(self.name, self._max_variables)
        gp.check_finite_box(task, self.name)
        surrogate = _Surrogate(self, task)
        with gp.isolated(task):
            choice = self._nested_start(task)
        while True:
            yield from surrogate.observe(choice)
            with gp.isolated(task):
                # If the numerics fail, a random point keeps the run going and changes the data.
                choice = Choice(*[torch.rand(1, task.dim, dtype=torch.float64)] * 2)
                with suppress(*gp.NUMERICAL_TROUBLE):
                    if (model := surrogate.fit()) is not None:
                        choice = self.choose(task, model, surrogate.recommend(model))

    def _nested_start(self, task: Task) -> Choice:
        """x0 and a Sobol sequence, whose first half gets the high fidelity as well."""
        cost = self.high_replications * task.high_cost
        cost += 2 * self.low_replications * (task.low_cost or 0)
        count = max(2, min(2 * task.dim + 2, int(task.remaining / 3 / cost)))
        points = gp.sobol_start(task, 2 * count)
        return Choice(points[:count], points)


class _Surrogate:
    """The observations of a run, and the hyperparameters that last fitted them."""

    def __init__(self, solver: BayesianSolver, task: Task) -> None:
        self._solver, self._task = solver, task
        self._inputs = task.x0.new_empty(0, task.dim + 1)
        self._means, self._variances = task.x0.new_empty(2, 0)
        self._offset, self._scale = 0.0, 1.0
        self._hyperparameters = gp.Hyperparameters()
        self._visits: Counter[tuple[str, tuple[float, ...]]] = Counter()
        self._fresh = itertools.count()

    def observe(self, choice: Choice) -> Asking[None]:
        task, solver = self._task, self._solver
        nested = len(choice.high) if choice.high.equal(choice.low[: len(choice.high)]) else 0
        fidelity: Literal["high", "both"] = "both" if task.has_both and nested else "high"
        starts = self._unused(choice.high, *(("high", "low") if nested else ("high",)))
        points = gp.from_cube(task, choice.high)
        values = yield Query(fidelity, points, solver.high_replications, starts)
        values = values.view(len(choice.high), solver.high_replications, 1 + (fidelity == "both"))
        self._add(choice.high, 1, values[..., 0])
        if task.low_cost is None:
            return
        # The short runs inside the long ones are free.
        free = [*values[:, : solver.low_replications, 1:].flatten(1)][:nested]
        free += [values.new_empty(0)] * (len(choice.low) - len(free))
        starts = starts[:nested] + self._unused(choice.low[nested:], "low")
        starts = [start + len(each) for start, each in zip(starts, free, strict=True)]
        counts = [solver.low_replications - len(each) for each in free]
        paid = yield Query("low", gp.from_cube(task, choice.low), counts, starts)
        for point, *parts in zip(choice.low, free, torch.split(paid, counts), strict=True):
            self._add(point[None], 0, torch.cat(parts)[None])

    def fit(self) -> Model | None:
        """A model of all data so far; None until the high fidelity has worked somewhere."""
        means, variances, high = self._means.clone(), self._variances, self._inputs[:, -1] == 1
        if means[high].isnan().all():
            return None
        # A failed high-fidelity point stands in as the worst one, so that the search leaves it.
        means[high] = means[high].nan_to_num(float(means[high].nan_to_num(-math.inf).max()))
        usable = means.isfinite()
        self._offset, self._scale = (
            float(means.nanmean()),
            float(means[usable].std(correction=0)) or 1.0,
        )
        variances = variances.nan_to_num(float(variances.nanmean().nan_to_num())) / self._scale**2
        model = self._solver.model(
            self._inputs[usable],
            ((self._offset - means) / self._scale)[usable, None],
            None if self._solver.infer_noise else variances.clamp(min=1e-6)[usable, None],
        )
        self._hyperparameters.restore(model)
        if self._hyperparameters.outgrown(len(means)):
            self._hyperparameters.fit(model, len(means), max_attempts=2)
        return model.eval()

    def recommend(self, model: Model) -> Tensor:
        """Recommend the optimum of the high fidelity's posterior mean, and return that mean."""
        task = self._task
        tried = self._inputs[(self._inputs[:, -1] == 1) & self._means.isfinite()]
        best, gain = gp.highest_mean(model, tried, fixed={task.dim: 1.0})
        stderr = self._scale * model.posterior(best).variance.sqrt().item()
        fun = self._offset - self._scale * gain.item()
        task.recommend(gp.from_cube(task, best[0, :-1]), fun, stderr)
        return gain

    def _unused(self, points: Tensor, *fidelities: str) -> list[int]:
        """Claim replications that none of `fidelities` has had: the first one at each point.

        A first visit starts from 0, so that points share their random inputs under `crn`. Single
        replications are all fresh, or the model would see one sample path and no noise.
        """
        stride = max(self._solver.high_replications, self._solver.low_replications)
        if min(self._solver.high_replications, self._solver.low_replications) == 1:
            return [stride * next(self._fresh) for _ in points]
        starts = []
        for point in points.round(decimals=SAME_POINT_DECIMALS).tolist():
            keys = [(fidelity, tuple(point)) for fidelity in fidelities]
            visits = max(self._visits[key] for key in keys)
            for key in keys:
                self._visits[key] = visits + 1
            starts.append(visits * stride)
        return starts

    def _add(self, points: Tensor, fidelity: int, values: Tensor) -> None:
        means, counts = values.nanmean(dim=1), values.isfinite().sum(dim=1)
        variances = (values - means[:, None]).square().nanmean(dim=1) / (counts - 1)
        inputs = torch.nn.functional.pad(points, (0, 1), value=fidelity)
        self._inputs = torch.cat([self._inputs, inputs])
        self._means = torch.cat([self._means, means])
        self._variances = torch.cat([self._variances, variances])
