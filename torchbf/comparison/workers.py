"""Making runs in other processes."""

import math
from collections.abc import Iterator, Sequence
from concurrent.futures import as_completed
from contextlib import closing

from ..processes import WorkerDied, Workers
from .runs import CRASHED, TIMED_OUT, Job, Run

# Time past a run's limit for its last call and for judging, before its process is killed.
GRACE_SECONDS = 60.0


def in_processes(jobs: Sequence[Job], workers: int, time_limit: float | None) -> Iterator[Run]:
    """Yield each job's run as it finishes."""
    timeout = None if time_limit is None else time_limit + GRACE_SECONDS
    with closing(Workers(workers)) as pool, pool.calling(Job.run, zip(jobs), timeout) as futures:
        job_of = dict(zip(futures, jobs, strict=True))
        for future in as_completed(futures):
            try:
                yield future.result()
            except TimeoutError as error:
                yield job_of[future].lost(TIMED_OUT, str(error), timeout or math.nan)
            except WorkerDied as error:
                yield job_of[future].lost(CRASHED, str(error), math.nan)
