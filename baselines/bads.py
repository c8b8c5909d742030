"""Bayesian adaptive direct search (Acerbi and Ma), from PyBADS."""

import logging
import math
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchbf import Asking, Query, Solver, Status, Stop, Task, checks, inside_out

from .limits import MAX_REPLICATIONS

# Its authors advise about 20 at most. Beyond this, fitting a length scale for each is too slow.
MAX_VARIABLES = 200
# The scaled width of a box, unless the problem gives a scale of its own.
PLAUSIBLE_WIDTH = 5.0
# PyBADS picks its answer by the mean plus so many deviations, its `final_quantile` of 0.001.
Z_SCORE = 3.09


@dataclass(frozen=True, kw_only=True)
class BADS(Solver):
    """PyBADS on the high fidelity with its noise handling on, restarted until the budget ends.

    Attributes:
        replications: Averaged in each evaluation, and fresh each time.
    """

    name: ClassVar[str] = "bads"

    replications: int = 1

    def __post_init__(self) -> None:
        checks.whole("replications", self.replications, most=MAX_REPLICATIONS)
        _import_pybads()

    def solve(self, task: Task) -> Asking[Stop]:
        task.check_size(self.name, MAX_VARIABLES)
        search = _Search(task, self.replications)
        start = task.x0
        while True:
            yield from search.run(start)
            if search.evaluations_left < 1:
                return Stop(Status.BUDGET, "the budget is spent")
            lower, upper = search.plausible
            shares = torch.rand(task.dim, generator=task.generator, dtype=torch.float64)
            start = lower.lerp(upper, shares)


class _Search:
    """What lasts from one run of PyBADS to the next."""

    def __init__(self, task: Task, replications: int) -> None:
        self.task, self.replications = task, replications
        self.plausible = (
            task.lower.nan_to_num(neginf=-PLAUSIBLE_WIDTH / 2).clamp(min=-PLAUSIBLE_WIDTH),
            task.upper.nan_to_num(posinf=PLAUSIBLE_WIDTH / 2).clamp(max=PLAUSIBLE_WIDTH),
        )
        self.used = 0
        self.worst = -math.inf
        self.recommended = task.x0
        # The best of the finished runs, with a cautious estimate of its mean.
        self.best = math.inf, task.x0

    @property
    def evaluations_left(self) -> int:
        return int(self.task.remaining / (self.task.high_cost * self.replications) + 1e-9)

    def run(self, start: Tensor) -> Asking[None]:
        """One run of PyBADS, on values in units of the noise, as its tolerances assume."""
        pilot = yield from self._evaluate(start, min(max(self.evaluations_left // 50, 3), 10))
        pilot = pilot[pilot.isfinite()]
        if not len(pilot):
            return
        noise = (float(pilot.std()) if pilot.min() < pilot.max() else 0.0) or 1.0
        optimizer: Any = None
        lowest = math.inf

        def optimize(objective: Callable[[Any], float]) -> Any:
            nonlocal optimizer
            optimizer = self._optimizer(objective, start)
            with np.errstate(all="ignore"):
                return optimizer.optimize()

        with closing(inside_out(optimize)) as calls:
            try:
                x = next(calls)
                while True:
                    if hasattr(optimizer, "search_es_hedge"):  # Its first design is done.
                        incumbent = optimizer.var_transf.inverse_transf(optimizer.u_best)
                        self._offer(incumbent, noise * (optimizer.fval + Z_SCORE * optimizer.fsd))
                    # PyBADS cannot know of the evaluations that were repeated.
                    value = yield from self._finite_value(torch.tensor(x).flatten())
                    if value < lowest and not hasattr(optimizer, "search_es_hedge"):
                        # The incumbent that PyBADS would take if its first design ended here.
                        lowest = value
                        self._offer(x, value + Z_SCORE * noise)
                    optimizer.options["max_fun_evals"] = min(
                        optimizer.options["max_fun_evals"],
                        optimizer.function_logger.func_count + 1 + self.evaluations_left,
                    )
                    x = calls.send(value / noise)
            except StopIteration as end:
                found = end.value
        self.best = self._offer(found["x"], noise * (found["fval"] + Z_SCORE * found["fsd"]))

    def _offer(self, x: Any, estimate: float) -> tuple[float, Tensor]:
        """Recommend `x`, unless an earlier run ended at a better point."""
        leader = (estimate, torch.tensor(x).flatten()) if estimate < self.best[0] else self.best
        if not leader[1].equal(self.recommended):
            self.recommended = leader[1]
            self.task.recommend(self.recommended)
        return leader

    def _evaluate(self, x: Tensor, times: int = 1) -> Asking[Tensor]:
        count = times * self.replications
        values: Tensor = yield Query("high", x[None], count, self.used)
        self.used += count
        means = values.view(times, -1).nanmean(dim=1)
        self.worst = max(self.worst, float(means.nan_to_num(-math.inf).max()))
        return means

    def _finite_value(self, x: Tensor) -> Asking[float]:
        """PyBADS refuses NaN, so a point that fails twice counts as the worst so far."""
        value = float((yield from self._evaluate(x)))
        if math.isnan(value) and self.evaluations_left:
            value = float((yield from self._evaluate(x)))
        return self.worst if math.isnan(value) else value

    def _optimizer(self, objective: Callable[[Any], float], start: Tensor) -> Any:
        options = {
            "uncertainty_handling": True,
            "noise_size": 1.0,
            "max_fun_evals": max(self.evaluations_left, 1),
            # These would only estimate the answer's value, which the driver does.
            "noise_final_samples": 0,
            "random_seed": int(torch.randint(2**31, (), generator=self.task.generator)),
            "display": "off",
            "show_tips": False,
        }
        vectors = (start, self.task.lower, self.task.upper, *self.plausible)
        with _logging_kept():
            optimizer = _import_pybads().BADS(
                objective, *(each.numpy().copy() for each in vectors), options=options
            )
        optimizer.logger = logging.Logger("BADS", logging.CRITICAL)
        return optimizer


@contextmanager
def _logging_kept() -> Iterator[None]:
    """Undo PyBADS's level, and stop its `basicConfig`, which yields to any handler on the root."""
    logger, placeholder = logging.getLogger("BADS"), logging.NullHandler()
    level = logger.level
    logging.root.addHandler(placeholder)
    try:
        yield
    finally:
        logging.root.removeHandler(placeholder)
        logger.setLevel(level)


def _import_pybads() -> Any:
    return checks.optional("pybads", "the method bads", extra="bads")
