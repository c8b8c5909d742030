"""Evolution strategies for many variables, from `cmaes` and EvoTorch."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchbf import Task, checks

from .evolution import Evolution, Strategy


@dataclass(frozen=True, kw_only=True)
class SepCMA(Evolution):
    """`cmaes.SepCMA`, whose covariance is diagonal, on the high fidelity."""

    name: ClassVar[str] = "sep-cma"
    _most_variables: ClassVar[int] = 1_000_000

    def __post_init__(self) -> None:
        super().__post_init__()
        _import_cmaes()

    def _strategy(self, task: Task, size: int) -> Strategy:
        return _SepCMA(task, size, self.initial_step)


@dataclass(frozen=True, kw_only=True)
class PGPE(Evolution):
    """EvoTorch's PGPE with ClipUp and centred ranks, on the high fidelity.

    As ClipUp's authors advise, the first radius is 15 times the largest speed, and the step is half
    of that speed. `initial_step` thus sets all three.
    """

    name: ClassVar[str] = "pgpe"
    _most_variables: ClassVar[int] = 1_000_000

    initial_step: float = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        _import_evotorch()

    def _strategy(self, task: Task, size: int) -> Strategy:
        # With a fixed speed, only a larger population averages out the noise.
        size = max(size, self._largest_population(task) // 10)
        return _PGPE(task, math.ceil(size / 2), self.initial_step)


class _SepCMA:
    def __init__(self, task: Task, size: int, step: float) -> None:
        # The package does not support one variable, so it is given an idle second one.
        self._task, self._dim = task, max(2, task.dim)
        seed = int(torch.randint(2**31, (), generator=task.generator))
        bounds = np.resize(torch.stack([task.lower, task.upper], dim=1).numpy(), (self._dim, 2))
        # In many variables nearly every draw leaves the box, so it is clipped without more tries.
        tries = 100 if self._dim < 20 else 1
        self._cma = _import_cmaes().SepCMA(np.zeros(self._dim), step, bounds, tries, seed, size)
        # The package lets this rate pass 1 in a large population, and variances turn negative.
        self._cma._cmu = min(self._cma._cmu, 1 - self._cma._c1)

    def ask(self) -> Tensor:
        self._population = [self._cma.ask() for _ in range(self._cma.population_size)]
        return torch.tensor(np.array(self._population))[:, : self._task.dim]

    def tell(self, values: list[float]) -> None:
        self._cma.tell(list(zip(self._population, values, strict=True)))

    # The package has no public way to its step size or mean.
    def narrow(self) -> None:
        self._cma._sigma /= 2

    def centre(self) -> Tensor:
        return self._task.round(torch.tensor(self._cma._mean[: self._task.dim]))

    def stopped(self) -> bool:
        return bool(self._cma.should_stop())


class _PGPE:
    def __init__(self, task: Task, pairs: int, step: float) -> None:
        self._task, self._pairs, speed = task, pairs, step * math.sqrt(task.dim) / 15
        self._state = _import_evotorch().pgpe(
            center_init=task.x0.clone(),
            center_learning_rate=speed / 2,
            stdev_learning_rate=0.1,
            stdev_init=step,
            objective_sense="min",
            optimizer_config={"max_speed": speed},
        )

    def ask(self) -> Tensor:
        # Drawn here, since the package would use torch's global generator.
        centre, task = self._state.optimizer_state.center, self._task
        normals = torch.randn(self._pairs, task.dim, generator=task.generator, dtype=torch.float64)
        moves = self._state.stdev * torch.stack([normals, -normals], dim=1).flatten(0, 1)
        self._population: Tensor = centre + moves
        return task.round(self._population)

    def tell(self, values: list[float]) -> None:
        evals = self._population.new_tensor(values)
        state = _import_evotorch().pgpe_tell(self._state, self._population, evals)
        # A gradient of 0, as on a plateau, has no direction for ClipUp.
        if (centre := state.optimizer_state.center).isfinite().all():
            centre.clamp_(self._task.lower, self._task.upper)
            self._state = state

    def narrow(self) -> None:
        self._state = self._state._replace(stdev=self._state.stdev / 2)

    def centre(self) -> Tensor:
        centre: Tensor = self._state.optimizer_state.center
        return centre.clone()

    def stopped(self) -> bool:
        return False


def _import_cmaes() -> Any:
    return checks.optional("cmaes", "the method sep-cma", extra="catcma")


def _import_evotorch() -> Any:
    return checks.optional("evotorch.algorithms.functional", "the method pgpe", extra="pgpe")
