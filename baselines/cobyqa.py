"""SciPy's COBYQA (Ragonneau and Zhang), on fixed samples of replications."""

import importlib
import math
import sys
from contextlib import closing, suppress
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from scipy.optimize import Bounds
from torch import Tensor

from torchbf import Asking, Solver, Status, Stop, Task, checks, inside_out

from .cache import Cache
from .limits import MAX_REPLICATIONS

# Each step decomposes a matrix of three times as many rows.
MAX_VARIABLES = 500


@dataclass(frozen=True, kw_only=True)
class COBYQA(Solver):
    """A deterministic trust-region method on the high fidelity, recommending its best value.

    A run that ends is restarted from its best point, on twice as many new replications.

    Attributes:
        replications: Averaged at each point; with `crn`, the same ones until a restart.
        initial_radius: In units of the problem's `scale`.
    """

    name: ClassVar[str] = "cobyqa"

    replications: int = 1
    initial_radius: float = 1.0

    def __post_init__(self) -> None:
        checks.whole("replications", self.replications, most=MAX_REPLICATIONS)
        checks.positive("initial_radius", self.initial_radius)

    def solve(self, task: Task) -> Asking[Stop]:
        task.check_size(self.name, MAX_VARIABLES)
        x, inputs, earlier = task.x0, range(self.replications), math.nan
        while True:
            x, first, last = yield from self._run(task, x, inputs)
            if math.isclose(first, earlier, rel_tol=1e-12):
                return Stop(Status.CONVERGED, "COBYQA ended twice, and new inputs changed nothing")
            earlier, inputs = last, range(inputs.stop, inputs.stop + 2 * len(inputs))

    def _run(self, task: Task, start: Tensor, inputs: range) -> Asking[tuple[Tensor, float, float]]:
        """Minimise the mean over `inputs`. Return the best point, and the first and best means."""
        minimize, cache = _scipy_cobyqa(), Cache()
        bounds = Bounds(task.lower.numpy(), task.upper.numpy())
        options = {
            "radius_init": self.initial_radius,
            "maxfev": sys.maxsize,
            "maxiter": sys.maxsize,
        }
        calls = inside_out(lambda f: minimize(f, start.numpy(), bounds=bounds, options=options))
        best, first, least, worst = start, math.nan, math.inf, -math.inf
        if inputs.start:  # COBYQA moves a start that is near a bound, and would forget this one.
            first = float((yield from cache.values("high", start[None], inputs)).nanmean())
            least = min(least, first)
        with closing(calls), suppress(StopIteration):
            x = torch.tensor(next(calls))
            while True:
                mean = float((yield from cache.values("high", x[None], inputs)).nanmean())
                if mean < least:
                    best, least = x, mean
                    task.recommend(x, mean)
                worst = max(worst, mean)
                # COBYQA would read NaN as 2**100, which ruins its model.
                x = torch.tensor(
                    calls.send(worst if math.isnan(mean) and least < math.inf else mean)
                )
        return best, first, least


def _scipy_cobyqa() -> Any:
    # `scipy.optimize.minimize` holds a process-wide lock around this function, so one paused run
    # would block every other for good.
    try:
        return importlib.import_module("scipy._lib.cobyqa").minimize
    except ImportError:
        return importlib.import_module("scipy._external.cobyqa").minimize
