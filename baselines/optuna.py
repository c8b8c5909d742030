"""Optuna's samplers, through its ask-and-tell interface."""

import copy
import math
from collections import deque
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchbf import Asking, Query, Solver, Stop, Task, checks

from .limits import MAX_REPLICATIONS
from .variables import Category, Variable, Whole, to_points, variables_of

# Each trial reads every variable of every earlier trial.
MAX_VARIABLES = 1000
# One trial in so many is evaluated twice, to measure the noise.
REPEAT_EVERY = 20
# The recommendation is one of so many trials, those with the lowest values.
MOST_CANDIDATES = 200
# A constraint holds with a probability of 95% if its mean is so many deviations below 0.
Z_SCORE = 1.645


@dataclass(frozen=True, kw_only=True)
class Optuna(Solver):
    """An Optuna study on the high fidelity, recommending its best trial after allowing for noise.

    Attributes:
        sampler: A sampler, which each run copies and seeds; or a class or function that makes one
            from `seed=`. By default Optuna's own choice, `TPESampler`.
        replications: Averaged in each trial, and fresh each time.
    """

    name: ClassVar[str] = "optuna"
    handles: ClassVar[frozenset[str]] = frozenset({"integer", "constraints"})

    sampler: Any = None
    replications: int = 1

    def __post_init__(self) -> None:
        checks.whole("replications", self.replications, most=MAX_REPLICATIONS)
        base = import_optuna().samplers.BaseSampler
        if not isinstance(self._sampler(0), base):
            raise TypeError(
                "sampler must be an Optuna sampler, or make one from seed=, as "
                f"optuna.samplers.GPSampler does; not {self.sampler!r}"
            )

    def solve(self, task: Task) -> Asking[Stop]:
        task.check_size(self.name, MAX_VARIABLES)
        if not (task.upper - task.lower).isfinite().all():
            raise ValueError("optuna needs a finite box: give every variable lower and upper")
        variables = variables_of(task, self.name)
        space = {f"x{i}": distribution(each) for i, each in enumerate(variables)}
        study = new_study(self._sampler(int(torch.randint(2**31, (), generator=task.generator))))
        study.enqueue_trial({f"x{i}": each.start for i, each in enumerate(variables)})
        points: list[list[float]] = []
        # Each has the objective, and then any constraints.
        values: list[list[float]] = []
        variances: deque[Tensor] = deque(maxlen=10)
        repeats: list[int] = []
        used = reviewed = 0
        recommended = None
        while True:
            size = max(min(task.batch // self.replications, self._affordable(task)), 1)
            repeats = repeats[:size]
            trials = [study.ask(space) for _ in range(size - len(repeats))]
            params = [[trial.params[name] for name in space] for trial in trials]
            asked = to_points(task, variables, params).tolist() if trials else []
            means = yield from self._evaluate(asked + [points[i] for i in repeats], used)
            used += size
            for i, again in zip(repeats, means[len(trials) :], strict=True):
                if not math.isnan(again[0]):
                    change = task.x0.new_tensor([again, values[i]]).diff(dim=0)[0]
                    variances.append(change * change / 2)
            repeats = []
            for trial, x, mean in zip(trials, asked, means, strict=False):
                _tell(study, trial, mean)
                if not math.isnan(mean[0]):
                    if len(points) % REPEAT_EVERY == REPEAT_EVERY // 2:
                        repeats.append(len(points))
                    points.append(x)
                    values.append(mean)
            if values and (len(values) > 1.02 * reviewed or self._affordable(task) < 2):
                reviewed = len(values)
                noise = torch.stack([*variances] or [task.x0.new_zeros(1)]).mean(dim=0)
                best = _best_trial(task, points, values, noise)
                if best != recommended:
                    recommended = best
                    task.recommend(torch.tensor(points[best], dtype=torch.float64))

    def _affordable(self, task: Task) -> int:
        return int(task.remaining / (task.high_cost * self.replications) + 1e-9)

    def _evaluate(self, points: list[list[float]], used: int) -> Asking[list[list[float]]]:
        starts = [(used + i) * self.replications for i in range(len(points))]
        tensor = torch.tensor(points, dtype=torch.float64)
        values: Tensor = yield Query("high", tensor, self.replications, starts)
        return values.view(len(points), self.replications, -1).nanmean(dim=1).tolist()

    def _sampler(self, seed: int) -> Any:
        if self.sampler is None:
            return import_optuna().samplers.TPESampler(seed=seed)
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


def new_study(sampler: Any, pruner: Any = None) -> Any:
    optuna = import_optuna()
    logger = optuna.logging.get_logger("optuna")
    level = logger.level
    logger.setLevel(optuna.logging.WARNING)  # It announces every study.
    try:
        # Hyperband deals trials to its brackets by the study's name, which must not be random.
        return optuna.create_study(sampler=sampler, pruner=pruner, study_name="torchbf")
    finally:
        logger.setLevel(level)


def distribution(variable: Variable) -> Any:
    distributions = import_optuna().distributions
    if isinstance(variable, Category):
        return distributions.CategoricalDistribution(range(len(variable.levels)))
    if isinstance(variable, Whole):
        return distributions.IntDistribution(variable.lower, variable.upper, log=variable.log)
    return distributions.FloatDistribution(variable.lower, variable.upper)


def _tell(study: Any, trial: Any, outputs: list[float]) -> None:
    # A sampler ignores a failed trial, and would ask for its like again and again.
    objective, *constraints = (math.inf if math.isnan(each) else each for each in outputs)
    for i, value in enumerate(constraints):
        trial.set_constraint(str(i), value)
    study.tell(trial, objective)


def _best_trial(
    task: Task, points: list[list[float]], values: list[list[float]], noise: Tensor
) -> int:
    """The best trial, once each is drawn towards its neighbours as far as noise explains it.

    `noise` is a variance for each output. Without any, this is Optuna's `best_trial`.
    """
    y = torch.tensor(values, dtype=torch.float64)
    if not noise.any() or len(y) < 4:
        return int(_ranking(y)[0])
    x = torch.tensor(points, dtype=torch.float64) / (task.upper - task.lower)
    candidates = _ranking(y)[: min(len(y) // 2, MOST_CANDIDATES)]
    nearest = torch.cdist(x[candidates], x).topk(1 + math.isqrt(len(y)), largest=False).indices
    around = y[nearest[:, 1:]]
    # What the neighbours' spread has beyond the noise is real, and so is that share of a lead.
    shrinkage = (noise / around.var(dim=1).median(dim=0).values).nan_to_num()
    shrinkage = shrinkage.clamp(max=1 - 1 / nearest.shape[1])
    estimates = y[candidates].lerp(around.mean(dim=1), shrinkage)
    estimates[:, 1:] += Z_SCORE * (noise * (1 - shrinkage))[1:].sqrt()
    return int(candidates[_ranking(estimates)[0]])


def _ranking(outputs: Tensor) -> Tensor:
    """Rows from best to worst, as Optuna has it: by total violation, and then by objective."""
    order = outputs[:, 0].argsort(stable=True)
    return order[outputs[order, 1:].clamp(min=0).sum(dim=1).argsort(stable=True)]


def import_optuna() -> Any:
    return checks.optional("optuna", "the method optuna", extra="optuna")
