"""Optuna's samplers, through its ask-and-tell interface."""

import copy
import math
from collections import deque
from dataclasses import dataclass
from statistics import fmean
from typing import Any, ClassVar

import numpy as np
import torch

from torchbf import Asking, Query, Solver, Stop, Task, checks

from .limits import MAX_REPLICATIONS, check_count, check_variables

# Each trial reads every variable of every earlier trial.
MAX_VARIABLES = 1000
# One trial in so many is evaluated twice, to measure the noise.
REPEAT_EVERY = 20
# The recommendation is one of so many trials, those with the lowest values.
MOST_CANDIDATES = 200


@dataclass(frozen=True, kw_only=True)
class Optuna(Solver):
    """An Optuna study on the high fidelity, recommending its best trial after allowing for luck.

    Attributes:
        sampler: A sampler, which each run copies and seeds; or a class or function that makes one
            from `seed=`. By default Optuna's own choice, `TPESampler`.
        replications: Averaged in each trial, and fresh each time.
    """

    name: ClassVar[str] = "optuna"

    sampler: Any = None
    replications: int = 1

    def __post_init__(self) -> None:
        check_count("replications", self.replications, MAX_REPLICATIONS)
        base = _import_optuna().samplers.BaseSampler
        if not isinstance(self._sampler(0), base):
            raise TypeError(
                "sampler must be an Optuna sampler, or make one from seed=, as "
                f"optuna.samplers.GPSampler does; not {self.sampler!r}"
            )

    def solve(self, task: Task) -> Asking[Stop]:
        check_variables(task, self.name, MAX_VARIABLES)
        if not (task.upper - task.lower).isfinite().all():
            raise ValueError("optuna needs a finite box: give every variable lower and upper")
        optuna = _import_optuna()
        bounds = zip(task.lower.tolist(), task.upper.tolist(), strict=True)
        space = {f"x{i}": optuna.distributions.FloatDistribution(*b) for i, b in enumerate(bounds)}
        study = self._study(int(torch.randint(2**31, (), generator=task.generator)))
        study.enqueue_trial(dict.fromkeys(space, 0.0))
        points: list[list[float]] = []
        values: list[float] = []
        variances: deque[float] = deque(maxlen=10)
        repeats: list[int] = []
        used = reviewed = 0
        recommended = None
        while True:
            size = max(min(task.batch // self.replications, self._affordable(task)), 1)
            repeats = repeats[:size]
            trials = [study.ask(space) for _ in range(size - len(repeats))]
            asked = [[trial.params[name] for name in space] for trial in trials]
            means = yield from self._evaluate(asked + [points[i] for i in repeats], used)
            used += size
            for i, again in zip(repeats, means[len(trials) :], strict=True):
                if not math.isnan(change := again - values[i]):
                    variances.append(change * change / 2)
            repeats = []
            for trial, x, mean in zip(trials, asked, means, strict=False):
                # A sampler ignores a failed trial, and would ask for its like again and again.
                study.tell(trial, math.inf if math.isnan(mean) else mean)
                if not math.isnan(mean):
                    if len(points) % REPEAT_EVERY == REPEAT_EVERY // 2:
                        repeats.append(len(points))
                    points.append(x)
                    values.append(mean)
            if values and (len(values) > 1.02 * reviewed or self._affordable(task) < 2):
                reviewed = len(values)
                best = _best_trial(task, points, values, fmean(variances or [0.0]))
                if best != recommended:
                    recommended = best
                    task.recommend(torch.tensor(points[best], dtype=torch.float64))

    def _affordable(self, task: Task) -> int:
        return int(task.remaining / (task.high_cost * self.replications) + 1e-9)

    def _evaluate(self, points: list[list[float]], used: int) -> Asking[list[float]]:
        starts = [(used + i) * self.replications for i in range(len(points))]
        tensor = torch.tensor(points, dtype=torch.float64)
        values = yield Query("high", tensor, self.replications, starts)
        return values.view(len(points), -1).nanmean(dim=1).tolist()

    def _study(self, seed: int) -> Any:
        optuna = _import_optuna()
        logger = optuna.logging.get_logger("optuna")
        level = logger.level
        logger.setLevel(optuna.logging.WARNING)  # It announces every study.
        try:
            return optuna.create_study(sampler=self._sampler(seed))
        finally:
            logger.setLevel(level)

    def _sampler(self, seed: int) -> Any:
        if self.sampler is None:
            return _import_optuna().samplers.TPESampler(seed=seed)
        if callable(self.sampler):
            return self.sampler(seed=seed)
        # Samplers have no way to be given a seed later, but the copy's memo lists their generators.
        parts: dict[int, Any] = {}
        sampler = copy.deepcopy(self.sampler, parts)
        seeds = np.random.default_rng(seed)
        for part in parts.values():
            if type(part).__name__ == "LazyRandomState":
                part.rng.seed(seeds.integers(2**31))
        return sampler


def _best_trial(task: Task, points: list[list[float]], values: list[float], noise: float) -> int:
    """The lowest value, once each is drawn towards its neighbours' as far as noise explains it.

    `noise` is a variance. Without any, this is Optuna's `best_trial`.
    """
    y = torch.tensor(values, dtype=torch.float64)
    if noise == 0 or len(y) < 4:
        return int(y.argmin())
    x = torch.tensor(points, dtype=torch.float64) / (task.upper - task.lower)
    candidates = y.argsort(stable=True)[: min(len(y) // 2, MOST_CANDIDATES)]
    nearest = torch.cdist(x[candidates], x).topk(1 + math.isqrt(len(y)), largest=False).indices
    around = y[nearest[:, 1:]]
    # What the neighbours' spread has beyond the noise is real, and so is that share of a lead.
    luck = (noise / around.var(dim=1).median()).clamp(max=1 - 1 / nearest.shape[1])
    return int(candidates[y[candidates].lerp(around.mean(dim=1), luck).argmin()])


def _import_optuna() -> Any:
    return checks.optional("optuna", "the method optuna", extra="optuna")
