"""`compare`: the paper's two-stage experiment."""

import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import asdict, replace
from itertools import chain, groupby
from typing import TypeAlias

from .. import checks
from ..definition.benchmark import Benchmark
from ..definition.loading import built_in
from ..definition.modes import plain_tensors
from ..definition.problem import Problem, check_problem
from ..driver.minimize import progress_bar
from ..driver.settings import MAX_BATCH
from ..files.storage import PathLike
from ..record.identity import describe_problem, describe_solver
from ..simulation.processes import check_executor
from ..solvers.interface import Solver
from ..solvers.registry import resolve_method
from .lockstep import judge_runs, run_together
from .marks import (
    from_random_start,
    judged_start,
    warn_of_best_start,
    with_reference,
    yardstick_of,
)
from .outcome import Comparison
from .runs import Job, Protocol, Run
from .store import Store
from .versions import current_version
from .workers import in_processes, on_executor

Problems: TypeAlias = Problem | str | Iterable[Problem | str] | Mapping[str, Problem]
Methods: TypeAlias = Solver | str | Iterable[Solver | str] | Mapping[str, Solver | str]

# Every run stays in memory with its history, and so do the values that judge a group of runs.
MAX_RUNS, MAX_TOTAL_RUNS = 100_000, 1_000_000
MAX_REPLICATIONS = MAX_CHECKPOINTS = 100_000


@plain_tensors()
def compare(
    problems: Problems,
    methods: Methods,
    *,
    runs: int = 20,
    budget: float | None = None,
    seed: int = 0,
    replications: int = 200,
    checkpoints: int | None = None,
    time_limit: float | None = None,
    batch: int = 1,
    merge: int = 20,
    workers: int = 1,
    executor: Executor | None = None,
    store: PathLike | None = None,
    progress: bool | None = None,
    random_x0: bool = False,
) -> Comparison:
    """Run each method several times on each problem, then judge all their answers alike.

    Args:
        problems: One or several, or a dict by label. A string names a built-in problem or, if
            there is none of that name, a suite.
        methods: Names or solvers, or a dict of them by label.
        runs: Independent runs of each method. Run i is that of `minimize` with the seed
            `seed + i` and `validation=0`, since it is judged afterwards anyway.
        budget: For each run. By default each `Benchmark`'s own.
        seed: The first run's seed; it also fixes the inputs used for judging.
        replications: Fresh ones for judging each recommendation, where the true mean is not
            known. They are not charged to the budget.
        checkpoints: Judge only the recommendations in force at so many even shares of the
            budget, and at 70 and 85% of it, rather than all.
        time_limit: Seconds for each search, checked between simulator calls. With several
            workers, a call that hangs is killed too. Timed runs do not share calls.
        batch: As for `minimize`, for each run.
        merge: The most runs, of one method on one problem, that advance together and share
            their simulator calls. 1 gives each run calls of its own.
        workers: Processes to spread the runs over.
        executor: A `Cluster`, or any `concurrent.futures` executor, to use instead.
        store: A folder that keeps each run. Repeat the call to go on from there, with more runs,
            methods or problems if you like. With other `replications`, its runs are judged again.
        progress: Whether to show a bar. By default, only on a terminal or in a notebook.
        random_x0: Give each seed a start of its own within the bounds, the same for all methods.
    """
    if checkpoints is not None:
        advice = "leave it out to judge every recommendation"
        checkpoints = checks.whole("checkpoints", checkpoints, most=MAX_CHECKPOINTS, advice=advice)
    protocol = Protocol(
        checks.whole("seed", seed, minimum=0),
        checks.whole("replications", replications, most=MAX_REPLICATIONS),
        checkpoints,
        None if time_limit is None else checks.positive("time_limit", time_limit),
    )
    runs = checks.whole(
        "runs", runs, most=MAX_RUNS, advice="make several comparisons, with seeds far apart"
    )
    batch = checks.whole("batch", batch, most=MAX_BATCH)
    merge, workers = checks.whole("merge", merge), checks.whole("workers", workers)
    check_executor(executor, workers)
    named, solvers = _named_problems(problems), _named_methods(methods)
    total = runs * len(named) * len(solvers)
    checks.whole(
        "runs times problems times methods",
        total,
        most=MAX_TOTAL_RUNS,
        advice="compare them in parts",
    )
    budgets = {name: _budget(name, problem, budget) for name, problem in named.items()}
    version = current_version()
    firsts = [
        Job(name, label, protocol.seed, problem, solver, budgets[name], batch, protocol, version)
        for name, problem in named.items()
        for label, solver in solvers.items()
    ]
    for job in firsts:
        _check_start(job)

    folder = None if store is None else Store(store)
    if folder is not None:
        # Only where they are used, so that older stores still belong.
        further = {"batch": batch if batch > 1 else None, "random_x0": bool(random_x0)}
        folder.claim_protocol(asdict(protocol) | {k: v for k, v in further.items() if v})
        for label, solver in solvers.items():
            folder.claim(f"method {label}", {"solver": describe_solver(solver)})
        for name, problem in named.items():
            folder.claim(f"problem {name}", describe_problem(problem) | {"budget": budgets[name]})
            folder.claim_simulators(f"problem {name}", problem)
    yardsticks = [
        yardstick_of(name, named[name], budgets[name], protocol, folder) for name in named
    ]
    jobs = [replace(job, seed=job.seed + i) for job in firsts for i in range(runs)]
    starts = {}
    if random_x0:
        moved = {
            (n, s): from_random_start(named[n], s) for n in named for s in range(seed, seed + runs)
        }
        starts = {key: judged_start(key[0], each, protocol, folder) for key, each in moved.items()}
        jobs = [replace(job, problem=moved[job.problem_name, job.seed]) for job in jobs]
    for yardstick in () if random_x0 else yardsticks:
        warn_of_best_start(yardstick)
    done = {job.key: run for job in jobs if folder and (run := _stored(job, folder))}
    pending = [job for job in jobs if job.key not in done]
    # An executor's workers may be on machines that cannot see the store, and a timed run that
    # resumed would get its time twice.
    if folder is not None and executor is None and time_limit is None:
        pending = [folder.with_checkpoint(job) for job in pending]
    _warn_of_other_versions(done.values(), pending, version)
    with progress_bar(len(jobs), "runs", progress) as show:
        for run in _make(pending, protocol, merge, workers, executor):
            if folder is not None:
                folder.keep(run)
            done[run.problem, run.method, run.seed] = run
            show(len(done))
    made = [replace(done[job.key], start=starts.get(job.key[::2])) for job in jobs]
    for i, (name, problem) in enumerate(named.items()):
        own = [run for run in made if run.problem == name]
        yardsticks[i] = with_reference(yardsticks[i], problem, own, protocol, folder)
    return Comparison(yardsticks, made)


def _stored(job: Job, folder: Store) -> Run | None:
    """The job's run, judged on the job's replications; None if it is yet to be made."""
    run = folder.find(job)
    if run and (run.replications or folder.first_replications) != job.protocol.replications:
        (again,) = judge_runs(job, [run])
        if again.status != run.status:
            raise RuntimeError(f"a stored run was left as it is, after an error {again.message}")
        folder.keep(run := again)
    return run


def _warn_of_other_versions(done: Iterable[Run], pending: Iterable[Job], version: str) -> None:
    """Say what a store holds from other versions, while there is still time to choose another."""
    stored = [(run.method, run.made_by) for run in done]
    stored += [(job.method_name, job.begun_by) for job in pending if job.begun_by]
    if others := [
        f"{method} by {made}" for method, made in dict.fromkeys(stored) if made != version
    ]:
        warnings.warn(
            f"this is torchbf {version}, and the store holds runs by other versions, in which a "
            f"method may differ: {', '.join(others)}. They count like new ones. For runs by this "
            "version alone, give the method another label, or give another store",
            RuntimeWarning,
            stacklevel=4,
        )


def _make(
    jobs: Sequence[Job], protocol: Protocol, merge: int, workers: int, executor: Executor | None
) -> Iterable[Run]:
    """Cut the jobs of each problem and method into groups, enough for all workers, and run them."""
    parallel = workers if executor is None else getattr(executor, "workers", len(jobs))
    groups = []
    for _, alike in groupby(jobs, lambda job: job.key[:2]):
        cell = list(alike)
        size = 1 if protocol.time_limit else min(merge, math.ceil(len(cell) / parallel))
        groups += [cell[start : start + size] for start in range(0, len(cell), size)]
    if executor is not None:
        return on_executor(groups, executor, protocol.time_limit)
    if workers > 1:
        return in_processes(groups, workers, protocol.time_limit)
    return chain.from_iterable(map(run_together, groups))


def _check_start(job: Job) -> None:
    """Refuse a method that cannot run on a problem, before anything is spent on the others."""
    try:
        job.start().stop()
    except ValueError as error:
        raise ValueError(f"{job.method_name} cannot run on {job.problem_name}: {error}") from error


def _budget(name: str, problem: Problem, budget: float | None) -> float:
    if budget is not None:
        return checks.positive("budget", budget)
    if not isinstance(problem, Benchmark):
        raise ValueError(f"{name} has no budget of its own; give a budget")
    return problem.budget


def _named_problems(problems: Problems) -> dict[str, Problem]:
    if isinstance(problems, Mapping):
        pairs = [(str(name), problem) for name, problem in problems.items()]
    else:
        listed = (
            problems
            if isinstance(problems, Iterable) and not isinstance(problems, str)
            else [problems]
        )
        found = [
            each
            for item in listed
            for each in (built_in(item) if isinstance(item, str) else [item])
        ]
        pairs = [
            (getattr(each, "name", None) or f"problem {i}", each) for i, each in enumerate(found, 1)
        ]
    for _, problem in pairs:
        check_problem(problem)
    _check_labels("problems", [name for name, _ in pairs])
    return dict(pairs)


def _named_methods(methods: Methods) -> dict[str, Solver]:
    if isinstance(methods, Mapping):
        pairs = [(str(label), resolve_method(method)) for label, method in methods.items()]
    else:
        listed = [methods] if isinstance(methods, str | Solver) else methods
        pairs = [(describe_solver(solver), solver) for solver in map(resolve_method, listed)]
    _check_labels("methods", [label for label, _ in pairs])
    return dict(pairs)


def _check_labels(argument: str, labels: list[str]) -> None:
    if not labels:
        raise ValueError(f"{argument} is empty; give at least one")
    if repeated := [label for label in labels if labels.count(label) > 1]:
        raise ValueError(f"two {argument} are called {repeated[0]!r}; label them with a dict")
