"""CMA-ES, from Hansen's `cma` package."""

import itertools
import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch

from torchbf import Asking, Query, Solver, Status, Stop, Task, checks

from .limits import MAX_CMA_VARIABLES, MAX_REPLICATIONS, check_count, check_variables


@dataclass(frozen=True, kw_only=True)
class CMA(Solver):
    """CMA-ES on the high fidelity, recommending its distribution's mean.

    Attributes:
        replications: Averaged at each point; fresh in each generation.
        initial_step: The first standard deviation, in typical steps.
    """

    name: ClassVar[str] = "cma"

    replications: int = 1
    initial_step: float = 1.0

    def __post_init__(self) -> None:
        check_count("replications", self.replications, MAX_REPLICATIONS)
        checks.positive("initial_step", self.initial_step)
        _import_cma()

    def solve(self, task: Task) -> Asking[Stop]:
        check_variables(task, self.name, MAX_CMA_VARIABLES)
        strategy = self._strategy(task)
        starts = itertools.count(step=self.replications)
        while not (reasons := strategy.stop()):
            population = strategy.ask()
            points = torch.tensor(np.array(population))[:, : task.dim]
            values = yield Query("high", points, self.replications, next(starts))
            means = values.view(len(points), -1).nanmean(dim=1)
            if means.isnan().all():
                strategy.sigma /= 2
                continue
            # Only ranks count, so any value above the worst will do for a failed point.
            worst = float(means.nan_to_num(-math.inf).max())
            strategy.tell(population, means.nan_to_num(worst + abs(worst) + 1).tolist())
            task.recommend(torch.tensor(strategy.result.xfavorite[: task.dim]))
        return Stop(Status.CONVERGED, f"CMA-ES met its stopping rule {', '.join(reasons)}")

    def _strategy(self, task: Task) -> Any:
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
            # These two depend on the units of f.
            "tolfun": 0,
            "tolfunhist": 0,
        }
        start = [0.0] * (task.dim + len(idle))
        return _import_cma().CMAEvolutionStrategy(start, self.initial_step, options)


def _import_cma() -> Any:
    return checks.optional("cma", "the method cma", extra="cma")
