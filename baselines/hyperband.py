"""Optuna's TPE with its Hyperband pruner, on a ladder of fidelities."""

import itertools
import math
from dataclasses import dataclass
from typing import Any, ClassVar

from torchbf import Asking, Query, Solver, Stop, Task

from .optuna import distribution, import_optuna, new_study
from .variables import to_points, variables_of

# Hyperband keeps one trial in so many at each rung.
REDUCTION = 3


@dataclass(frozen=True, kw_only=True)
class Hyperband(Solver):
    """Each trial climbs the levels, cheapest first and on one random input, until it is pruned.

    It recommends the best of the start and the complete trials.
    A trial pays for each level that it runs. If a training
    can be continued, give the problem each level's further cost, so that none is paid twice.
    """

    name: ClassVar[str] = "tpe-hyperband"
    handles: ClassVar[frozenset[str]] = frozenset({"integer"})

    def __post_init__(self) -> None:
        import_optuna()

    def solve(self, task: Task) -> Asking[Stop]:
        if not (task.upper - task.lower).isfinite().all():
            raise ValueError(f"{self.name} needs a finite box: give every variable lower and upper")
        optuna, variables = import_optuna(), variables_of(task, self.name)
        space = {f"x{i}": distribution(each) for i, each in enumerate(variables)}
        rungs = [*sorted(task.levels[1:], key=lambda level: level.cost), task.levels[0]]
        pruner = optuna.pruners.HyperbandPruner(1, REDUCTION ** (len(rungs) - 1), REDUCTION)
        seed = int(task.x0.new_empty(()).uniform_(0, 2**31, generator=task.generator))
        study = new_study(optuna.samplers.TPESampler(seed=seed), pruner)
        # Nothing cheap is bought until the start has shown that the simulator works.
        inputs = itertools.count()
        while math.isnan(best := float((yield Query("high", task.x0[None], 1, next(inputs))))):
            pass
        task.recommend(task.x0, best)
        while True:
            trial: Any = study.ask(space)
            x, start = (
                to_points(task, variables, [[trial.params[name] for name in space]]),
                next(inputs),
            )
            for rung, level in enumerate(rungs):
                value = float((yield Query(level.name, x, 1, start)).nan_to_num(math.inf, math.inf))
                trial.report(value, REDUCTION**rung)
                if level is not rungs[-1] and (value == math.inf or trial.should_prune()):
                    study.tell(trial, state=optuna.trial.TrialState.PRUNED)
                    break
            else:
                study.tell(trial, value)
                if value < best:
                    task.recommend(x[0], best := value)
