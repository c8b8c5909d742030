"""Bi-fidelity Bayesian optimization: co-kriging with expected improvement."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

from botorch.acquisition import AcquisitionFunction, LogExpectedImprovement
from botorch.models.model import Model
from botorch.optim import optimize_acqf
from torch import Tensor

from torchbf import Task

from .bayesian import BayesianSolver, Choice, ModelFactory
from .cokriging import CoKriging
from .gp import unit_cube


@dataclass(frozen=True, kw_only=True)
class BFBO(BayesianSolver):
    """Simulates both fidelities where the high fidelity's acquisition function is highest.

    Attributes:
        acquisition: Builds a BoTorch acquisition function from the model and the best
            posterior mean.
    """

    name: ClassVar[str] = "bfbo"

    model: ModelFactory = CoKriging
    acquisition: Callable[[Model, Tensor], AcquisitionFunction] = LogExpectedImprovement

    def choose(self, task: Task, model: Model, best: Tensor) -> Choice:
        point, _ = optimize_acqf(
            self.acquisition(model, best),
            unit_cube(task.dim + 1),
            q=1,
            num_restarts=self.restarts,
            raw_samples=self.raw_samples,
            fixed_features={task.dim: 1.0},
            options={"maxiter": 50},
            retry_on_optimization_warning=False,
        )
        return Choice(high=point[:, :-1], low=point[:, :-1])
