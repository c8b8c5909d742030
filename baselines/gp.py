"""What every method built on BoTorch needs: a unit cube, a seed, and a fit that may fail."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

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

from torchbf import Task, checks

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


def check_search(restarts: int, raw_samples: int) -> None:
    """Refuse bad settings of the acquisition function's optimiser."""
    fewest = checks.whole("restarts", restarts, most=MAX_RESTARTS)
    checks.whole("raw_samples", raw_samples, fewest, MAX_RAW_SAMPLES)


def check_finite_box(task: Task, method: str) -> None:
    if not (task.upper - task.lower).isfinite().all():
        raise ValueError(f"{method} needs a finite box: give the problem lower and upper")


def unit_cube(dim: int) -> Tensor:
    """Bounds `[2, dim]` in BoTorch's layout."""
    return torch.tensor([[0.0] * dim, [1.0] * dim], dtype=torch.float64)


def from_cube(task: Task, unit: Tensor) -> Tensor:
    """Points of the unit cube as points of the task's box."""
    return torch.lerp(task.lower, task.upper, unit.detach())


def to_cube(task: Task, points: Tensor) -> Tensor:
    """The inverse of `from_cube`."""
    return (points - task.lower) / (task.upper - task.lower)


def sobol_start(task: Task, count: int) -> Tensor:
    """x0 and a Sobol sequence in the unit cube, `[count, k]`."""
    sobol = draw_sobol_samples(unit_cube(task.dim), n=count - 1, q=1)[:, 0]
    return torch.cat([to_cube(task, task.x0)[None], sobol])


def highest_mean(
    model: Model, tried: Tensor, fixed: dict[int, float] | None = None
) -> tuple[Tensor, Tensor]:
    """The point `[1, d]` and value of the posterior mean's peak, from the best of `tried`."""
    mean = PosteriorMean(model)
    with torch.no_grad():
        start = tried[model.posterior(tried).mean.argmax()]
    point, value = optimize_acqf(
        mean,
        unit_cube(len(start)),
        q=1,
        num_restarts=1,
        fixed_features=fixed,
        batch_initial_conditions=start[None, None],
        retry_on_optimization_warning=False,
    )
    return point.detach(), value.detach().reshape(())


class Hyperparameters:
    """Those of a run's last successful fit."""

    def __init__(self) -> None:
        self._values: dict[str, Tensor] = {}
        self._size = 0

    def outgrown(self, size: int) -> bool:
        """Whether `size` points call for a new fit."""
        return size >= REFIT_GROWTH * self._size

    def restore(self, model: Any) -> None:
        model.load_state_dict(self._values, strict=False)

    def fit(self, model: Any, size: int, **options: int) -> None:
        """Fit `model` when the run has `size` points, or restore it if the fit fails."""
        try:
            fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model), **options)
        # A prior raises ValueError when a trial step underflows a parameter out of its support.
        except (*NUMERICAL_TROUBLE, ValueError):
            self.restore(model)
        else:
            self._values = {name: p.detach().clone() for name, p in model.named_parameters()}
            self._size = size


@contextmanager
def isolated(task: Task) -> Iterator[None]:
    """Seed the global generator, which BoTorch draws from, and restore it afterwards."""
    seed = int(torch.randint(2**32, (), generator=task.generator))
    with torch.random.fork_rng(devices=[]), torch.enable_grad(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        torch.default_generator.manual_seed(seed)
        yield
