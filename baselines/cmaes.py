"""CMA-ES, from Hansen's `cma` package."""

import itertools
import math
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchbf import Asking, Query, Solver, Stop, Task, checks

from .limits import MAX_CMA_VARIABLES, MAX_REPLICATIONS, check_count, check_variables

FEWEST_GENERATIONS = 20
FLAT_GENERATIONS = 30
GENERATIONS_PER_DUEL = 10


@dataclass(frozen=True, kw_only=True)
class CMA(Solver):
    """CMA-ES on the high fidelity, recommending its distribution's mean.

    A run that stops is restarted with twice the population (IPOP). The population also grows to
    fill a `batch`.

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
        starts = itertools.count(step=self.replications)
        usual = 4 + int(3 * math.log(max(task.dim, 2)))
        size = max(usual, min(task.batch // self.replications, self._largest_population(task)))
        best = None
        while True:
            best = yield from self._run(task, self._strategy(task, size), starts, best)
            size = max(size, min(2 * size, self._largest_population(task)))

    def _run(
        self, task: Task, strategy: Any, starts: Iterator[int], best: Tensor | None
    ) -> Asking[Tensor | None]:
        """Run until a stopping rule is met, and return the better of its mean and `best`."""
        leading = best is None
        for generation in itertools.count(1):
            population = strategy.ask()
            points = torch.tensor(np.array(population))[:, : task.dim]
            values = yield Query("high", points, self.replications, next(starts))
            means = values.view(len(points), -1).nanmean(dim=1)
            if means.isnan().all():
                strategy.sigma /= 2
                continue
            # Only ranks count, so any value above the worst will do for a failed point.
            worst = float(means.nan_to_num(-math.inf).max())
            failed = min(worst + abs(worst) + 1, sys.float_info.max)
            strategy.tell(population, means.nan_to_num(failed).tolist())
            x = torch.tensor(strategy.result.xfavorite[: task.dim])
            stopped = bool(strategy.stop())
            due = stopped or generation % GENERATIONS_PER_DUEL == 0
            # Once a restart has overtaken the earlier runs, its mean is the answer from then on.
            if not leading and due and best is not None:
                leading = yield from self._beats(x, best, len(points), starts)
            if leading:
                best = x
                task.recommend(x)
            if stopped:
                break
        return best

    def _beats(self, x: Tensor, rival: Tensor, size: int, starts: Iterator[int]) -> Asking[bool]:
        """Whether `x` is clearly the better, at the cost of one generation of `size` points."""
        start, *_ = itertools.islice(starts, size // 2)
        values = yield Query("high", torch.stack([x, rival]), size // 2 * self.replications, start)
        ours, theirs = values.view(2, -1)
        leads = (theirs - ours)[(theirs - ours).isfinite()]
        return len(leads) > 1 and bool(leads.mean() > 2 * leads.std() / math.sqrt(len(leads)))

    def _largest_population(self, task: Task) -> int:
        """A population that leaves too few generations learns nothing, however full its calls."""
        return int(task.remaining / (task.high_cost * self.replications * FEWEST_GENERATIONS))

    def _strategy(self, task: Task, size: int) -> Any:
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
        start = [0.0] * (task.dim + len(idle))
        return _import_cma().CMAEvolutionStrategy(start, self.initial_step, options)


def _import_cma() -> Any:
    return checks.optional("cma", "the method cma", extra="cma")
