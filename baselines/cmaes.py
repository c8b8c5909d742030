"""CMA-ES, from Hansen's `cma` package."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchbf import Task, checks

from .evolution import Evolution, Strategy

FLAT_GENERATIONS = 30


@dataclass(frozen=True, kw_only=True)
class CMA(Evolution):
    """CMA-ES on the high fidelity, recommending its distribution's mean."""

    name: ClassVar[str] = "cma"

    def __post_init__(self) -> None:
        super().__post_init__()
        _import_cma()

    def _strategy(self, task: Task, size: int) -> Strategy:
        return _Strategy(task, size, self.initial_step)


class _Strategy:
    def __init__(self, task: Task, size: int, step: float) -> None:
        def normals(*shape: int) -> Any:
            return torch.randn(shape, generator=task.generator, dtype=torch.float64).numpy()

        # The package does not support one variable, so it is given an idle second one.
        idle = [1.0] * (task.dim == 1)
        options = {
            "bounds": [
                task.lower.tolist() + [-5 * x for x in idle],
                task.upper.tolist() + [5 * x for x in idle],
            ],
            "randn": normals,
            "seed": math.nan,  # Leaves NumPy's global state alone.
            "signals_filename": "",
            "verbose": -9,
            "maxiter": math.inf,
            "popsize": size,
            # Outputs such as 0 or 1 often tie for a whole generation, far from any optimum.
            "tolflatfitness": FLAT_GENERATIONS,
            # These two depend on the units of f.
            "tolfun": 0,
            "tolfunhist": 0,
        }
        self._dim = task.dim
        self._cma = _import_cma().CMAEvolutionStrategy(
            [0.0] * (task.dim + len(idle)), step, options
        )

    def ask(self) -> Tensor:
        self._population = self._cma.ask()
        return torch.tensor(np.array(self._population))[:, : self._dim]

    def tell(self, values: list[float]) -> None:
        self._cma.tell(self._population, values)

    def narrow(self) -> None:
        self._cma.sigma /= 2

    def centre(self) -> Tensor:
        return torch.tensor(self._cma.result.xfavorite[: self._dim])

    def stopped(self) -> bool:
        return bool(self._cma.stop())


def _import_cma() -> Any:
    return checks.optional("cma", "the method cma", extra="cma")
