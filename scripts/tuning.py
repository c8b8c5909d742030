"""Measure the held-out loss after 40 full trainings: the default beside TPE with Hyperband."""

import argparse
from itertools import product
from typing import Any

import numpy as np
import optuna
import pandas as pd
from loky import ProcessPoolExecutor
from support.trials import ONE_THREAD

import torchbf
from torchbf import Benchmark, problems

METHODS = ("auto", "tpe-hyperband", "sampler with Hyperband")
JUDGES = 5


def continued(problem: Benchmark) -> Benchmark:
    """`problem` where a level costs only what it adds to the one below."""
    high, *lows = -np.diff([*(level.cost for level in problem.levels), 0])
    return problem.replace(high_cost=high, low_cost=lows)


def suggested(trial: optuna.Trial, space: torchbf.Space, name: str) -> Any:
    """A parameter of `space` as a user of Optuna would ask for it."""
    if name in space.choices:
        return trial.suggest_categorical(name, space.choices[name].values)
    low, high = (space.decode(end)[name] for end in (space.lower, space.upper))
    suggest = trial.suggest_int if isinstance(low, int) else trial.suggest_float
    return suggest(name, low, high, log=low > 0 and high / low > 10)


def by_sampler(problem: Benchmark, seed: int) -> Any:
    """The parameters that `OptunaSampler` recommends in a study with Optuna's own pruner."""
    space, sampler, spent = problem.space, torchbf.OptunaSampler(seed=seed), 0.0
    assert space is not None

    def objective(trial: optuna.Trial) -> float:
        nonlocal spent
        x = space.encode({name: suggested(trial, space, name) for name in space.names})
        for rung, level in enumerate(reversed(problem.levels)):
            spent += level.cost
            value = float(
                problem.simulator(level.name)(x[None], x.new_tensor([trial.number]).long())
            )
            trial.report(value, 3**rung)
            if level.name != "high" and trial.should_prune():
                raise optuna.TrialPruned
        return value

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    pruner = optuna.pruners.HyperbandPruner(1, 27, 3)
    study = optuna.create_study(sampler=sampler, pruner=pruner, study_name=str(seed))
    while spent + 1 <= problem.budget:
        study.optimize(objective, n_trials=1)
    return space.encode(sampler.recommend(study))


def run(name: str, method: str, seed: int) -> float:
    problem = problems.get(name)
    if method == "auto":
        x = torchbf.minimize(problem, problem.budget, seed=seed).x
    elif method == "tpe-hyperband":
        # Its first row, at the start, is on top of the budget.
        problem = continued(problem)
        x = torchbf.minimize(
            problem, problem.budget + problem.high_cost, method=method, seed=seed, validation=0
        ).x
    else:
        x = by_sampler(continued(problem), seed)
    return torchbf.evaluate(problem, x, JUDGES, seed=0).mean


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", nargs="?", default="tuning-aside")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--runs", type=int, default=10)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    names = [str(problem.name) for problem in problems.suite(options.suite)]
    jobs = list(product(names, options.methods, range(options.seed, options.seed + options.runs)))
    with ProcessPoolExecutor(options.workers, env=ONE_THREAD) as pool:
        losses = list(pool.map(run, *zip(*jobs, strict=True)))
    table = pd.DataFrame(jobs, columns=["problem", "method", "seed"]).assign(loss=losses)
    summary = (
        table.fillna(np.inf).groupby(["problem", "method"])["loss"].agg(["min", "median", "max"])
    )
    print(summary.to_string(float_format="{:.3g}".format))


if __name__ == "__main__":
    main()
