"""The loop that the Bayesian methods share: observe, fit, recommend, choose."""

import math
import warnings
from abc import abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, NamedTuple

import torch
from botorch.acquisition import PosteriorMean
from botorch.exceptions import BotorchError, ModelFittingError
from botorch.exceptions.errors import OptimizationGradientError
from botorch.fit import fit_gpytorch_mll
from botorch.models.model import Model
from botorch.optim import optimize_acqf
from botorch.utils.sampling import draw_sobol_samples
from gpytorch.mlls import ExactMarginalLogLikelihood
from linear_operator.utils.errors import NanError, NotPSDError
from torch import Tensor

from torchbf import Asking, Query, Solver, Stop, Task

from .limits import MAX_REPLICATIONS, check_count, check_variables

ModelFactory = Callable[[Tensor, Tensor, Tensor], Model]

NUMERICAL_TROUBLE = (
    BotorchError,
    ModelFittingError,
    NanError,
    NotPSDError,
    OptimizationGradientError,
    torch.linalg.LinAlgError,  # type: ignore[attr-defined]
)
# Hyperparameters barely move with one more point, so they are refitted as the data grows.
REFIT_GROWTH = 1.1
MAX_RESTARTS, MAX_RAW_SAMPLES = 1024, 65_536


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
        high_replications: At each high-fidelity point.
        low_replications: At each low-fidelity point.
        restarts: Of the acquisition function's optimiser.
        raw_samples: From which those restarts are chosen.
    """

    # The first design has six points for each variable, and a fit is cubic in the points.
    _max_variables: ClassVar[int] = 500

    model: ModelFactory
    high_replications: int = 10
    low_replications: int = 20
    restarts: int = 8
    raw_samples: int = 256

    def __post_init__(self) -> None:
        check_count("high_replications", self.high_replications, MAX_REPLICATIONS, minimum=2)
        check_count("low_replications", self.low_replications, MAX_REPLICATIONS, minimum=2)
        restarts = check_count("restarts", self.restarts, MAX_RESTARTS)
        check_count("raw_samples", self.raw_samples, MAX_RAW_SAMPLES, minimum=restarts)

    @abstractmethod
    def choose(self, task: Task, model: Model, best: Tensor) -> Choice:
        """Where to simulate next, given the highest posterior mean of the high fidelity."""

    def solve(self, task: Task) -> Asking[Stop]:
        check_variables(task, self.name, self._max_variables)
        if not (task.upper - task.lower).isfinite().all():
            raise ValueError(f"{self.name} needs a finite box: give the problem lower and upper")
        surrogate = _Surrogate(self, task)
        with _isolated(task):
            choice = self._nested_start(task)
        while True:
            yield from surrogate.observe(choice)
            with _isolated(task):
                # If the numerics fail, a random point keeps the run going and changes the data.
                choice = Choice(*[torch.rand(1, task.dim, dtype=torch.float64)] * 2)
                with suppress(*NUMERICAL_TROUBLE):
                    if (model := surrogate.fit()) is not None:
                        choice = self.choose(task, model, surrogate.recommend(model))

    def _nested_start(self, task: Task) -> Choice:
        """x0 and a Sobol sequence, whose first half gets the high fidelity as well."""
        cost = self.high_replications * task.high_cost
        cost += 2 * self.low_replications * (task.low_cost or 0)
        count = max(2, min(2 * task.dim + 2, int(task.remaining / 3 / cost)))
        sobol = draw_sobol_samples(unit_cube(task.dim), n=2 * count - 1, q=1)[:, 0]
        points = torch.cat([(-task.lower / (task.upper - task.lower))[None], sobol])
        return Choice(points[:count], points)


def unit_cube(dim: int) -> Tensor:
    """Bounds `[2, dim]` in BoTorch's layout."""
    return torch.tensor([[0.0] * dim, [1.0] * dim], dtype=torch.float64)


class _Surrogate:
    """The observations of a run, and the hyperparameters that last fitted them."""

    def __init__(self, solver: BayesianSolver, task: Task) -> None:
        self._solver, self._task = solver, task
        self._inputs = task.x0.new_empty(0, task.dim + 1)
        self._means, self._variances = task.x0.new_empty(2, 0)
        self._offset, self._scale = 0.0, 1.0
        self._parameters: dict[str, Tensor] = {}
        self._fitted_size = 0

    def observe(self, choice: Choice) -> Asking[None]:
        task, solver = self._task, self._solver
        nested = len(choice.high) if choice.high.equal(choice.low[: len(choice.high)]) else 0
        fidelity: Literal["high", "both"] = "both" if task.has_both and nested else "high"
        values = yield Query(fidelity, self._scaled(choice.high), solver.high_replications)
        values = values.view(len(choice.high), solver.high_replications, 1 + (fidelity == "both"))
        self._add(choice.high, 1, values[..., 0])
        if task.low_cost is None:
            return
        # The short runs inside the long ones are free.
        free = [*values[:, : solver.low_replications, 1:].flatten(1)][:nested]
        free += [values.new_empty(0)] * (len(choice.low) - len(free))
        starts = [len(each) for each in free]
        counts = [solver.low_replications - start for start in starts]
        paid = yield Query("low", self._scaled(choice.low), counts, starts)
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
            variances.clamp(min=1e-6)[usable, None],
        )
        self._tune(model)
        return model.eval()

    def recommend(self, model: Model) -> Tensor:
        """Recommend the optimum of the high fidelity's posterior mean, and return that mean."""
        task, mean = self._task, PosteriorMean(model)
        tried = self._inputs[(self._inputs[:, -1] == 1) & self._means.isfinite(), None]
        with torch.no_grad():
            start = tried[mean(tried).argmax()]
        best, value = optimize_acqf(
            mean,
            unit_cube(task.dim + 1),
            q=1,
            num_restarts=1,
            fixed_features={task.dim: 1.0},
            batch_initial_conditions=start[None],
            retry_on_optimization_warning=False,
        )
        stderr = self._scale * model.posterior(best).variance.sqrt().item()
        task.recommend(
            self._scaled(best[0, :-1]), self._offset - self._scale * value.item(), stderr
        )
        highest: Tensor = value.detach().reshape(())
        return highest

    def _tune(self, model: Any) -> None:
        """Start from the last hyperparameters, and keep them if a new fit fails."""
        model.load_state_dict(self._parameters, strict=False)
        if len(self._means) < REFIT_GROWTH * self._fitted_size:
            return
        try:
            fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model), max_attempts=2)
        # A prior raises ValueError when a trial step underflows a parameter out of its support.
        except (*NUMERICAL_TROUBLE, ValueError):
            model.load_state_dict(self._parameters, strict=False)
        else:
            self._parameters = {name: p.detach().clone() for name, p in model.named_parameters()}
            self._fitted_size = len(self._means)

    def _add(self, points: Tensor, fidelity: int, values: Tensor) -> None:
        means, counts = values.nanmean(dim=1), values.isfinite().sum(dim=1)
        variances = (values - means[:, None]).square().nanmean(dim=1) / (counts - 1)
        inputs = torch.nn.functional.pad(points, (0, 1), value=fidelity)
        self._inputs = torch.cat([self._inputs, inputs])
        self._means = torch.cat([self._means, means])
        self._variances = torch.cat([self._variances, variances])

    def _scaled(self, unit: Tensor) -> Tensor:
        return torch.lerp(self._task.lower, self._task.upper, unit.detach())


@contextmanager
def _isolated(task: Task) -> Iterator[None]:
    """Seed the global generator, which BoTorch draws from, and restore it afterwards."""
    seed = int(torch.randint(2**32, (), generator=task.generator))
    with torch.random.fork_rng(devices=[]), torch.enable_grad(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        torch.default_generator.manual_seed(seed)
        yield
