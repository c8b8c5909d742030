"""Making groups of runs in other processes, or on an executor."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import AbstractContextManager, closing

from ..definition.modes import plain_tensors
from ..definition.problem import simulators
from ..record.identity import digest
from ..simulation.cluster import lost_by_ray
from ..simulation.generators import reseed_copies, this_process
from ..simulation.processes import WorkerDied, Workers, submitting
from .lockstep import run_together
from .runs import CRASHED, TIMED_OUT, Job, Run

Groups = Sequence[Sequence[Job]]
Submit = Callable[[Groups], AbstractContextManager[list[Future[list[Run]]]]]

# Time past a run's limit for its last call and for judging, before its process is killed.
GRACE_SECONDS = 60.0


def in_processes(groups: Groups, workers: int, time_limit: float | None) -> Iterator[Run]:
    """Yield the runs as their groups finish."""
    timeout = None if time_limit is None else time_limit + GRACE_SECONDS
    with closing(Workers(workers)) as pool:
        yield from _collect(
            groups, lambda g: pool.calling(_run_copies, _tasks(g), timeout), timeout
        )


def on_executor(groups: Groups, executor: Executor, time_limit: float | None) -> Iterator[Run]:
    """Likewise. If a process pool breaks, torchbf's own processes make the runs that are left."""
    finished = set()
    try:
        for run in _collect(groups, lambda g: submitting(executor, _run_copies, _tasks(g)), None):
            finished.add((run.problem, run.method, run.seed))
            yield run
    except BrokenProcessPool:
        # One death fails all of a pool's calls, so marking them crashed would blame sound runs.
        warnings.warn(
            "a process of the executor died, which broke it; the unfinished runs are made in "
            "torchbf's own processes, as with workers=, without the executor's initializer",
            RuntimeWarning,
            stacklevel=3,
        )
        left = [jobs for group in groups if (jobs := [j for j in group if j.key not in finished])]
        yield from in_processes(left, getattr(executor, "_max_workers", 1), time_limit)


def _tasks(groups: Groups) -> list[tuple[Sequence[Job], tuple[str, int]]]:
    return [(group, this_process()) for group in groups]


@plain_tensors()
def _run_copies(jobs: Sequence[Job], origin: tuple[str, int]) -> list[Run]:
    entropy = [int(digest(*(job.key for job in jobs)), 16)]
    reseed_copies(simulators(jobs[0].problem), origin, entropy)
    return run_together(jobs)


def _collect(groups: Groups, submit: Submit, timeout: float | None) -> Iterator[Run]:
    again: list[Sequence[Job]] = []
    with submit(groups) as futures:
        group_of = dict(zip(futures, groups, strict=True))
        for future in as_completed(futures):
            group = group_of[future]
            try:
                yield from future.result()
            except TimeoutError as error:
                yield from (job.lost(TIMED_OUT, str(error), timeout or math.nan) for job in group)
            except Exception as error:
                if not (isinstance(error, WorkerDied) or lost_by_ray(error)):
                    raise
                if len(group) == 1:
                    yield group[0].lost(CRASHED, str(error), math.nan)
                else:  # One run may have taken the others with it.
                    again += [[job] for job in group]
    if again:
        yield from _collect(again, submit, timeout)
