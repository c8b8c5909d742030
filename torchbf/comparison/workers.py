"""Making runs in other processes."""

import os
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor, as_completed
from queue import SimpleQueue

import torch
from loky import ProcessPoolExecutor

from .runs import CRASHED, TIMED_OUT, Job, Run

# Time past a run's limit for its last call and for judging, before its process is killed.
GRACE_SECONDS = 60.0


def in_processes(jobs: Sequence[Job], workers: int) -> Iterator[Run]:
    """Yield each job's run as it finishes."""
    everyone = [_Worker(threads=max(1, torch.get_num_threads() // workers)) for _ in range(workers)]
    idle: SimpleQueue[_Worker] = SimpleQueue()
    for worker in everyone:
        idle.put(worker)

    def delegate(job: Job) -> Run:
        worker = idle.get()
        try:
            return worker.run(job)
        finally:
            idle.put(worker)

    supervisors = ThreadPoolExecutor(workers)
    try:
        for future in as_completed([supervisors.submit(delegate, job) for job in jobs]):
            yield future.result()
    finally:
        supervisors.shutdown(wait=False, cancel_futures=True)
        for worker in everyone:
            worker.kill()


class _Worker:
    """A process with a pool to itself, so that its death or a hang costs one run only."""

    def __init__(self, threads: int) -> None:
        self._environment = {"OMP_NUM_THREADS": str(threads), "MKL_NUM_THREADS": str(threads)}
        self._pool: ProcessPoolExecutor | None = None

    def run(self, job: Job) -> Run:
        if self._pool is None:
            self._pool = ProcessPoolExecutor(1, env=self._environment)
            self._pool.submit(_warm_up).result()
        limit, started = job.protocol.time_limit, time.perf_counter()
        try:
            run: Run = self._pool.submit(job.run).result(limit and limit + GRACE_SECONDS)
        except TimeoutError:
            mishap = TIMED_OUT, f"killed, well past the time limit of {limit:g} s"
        except BrokenExecutor as error:
            mishap = CRASHED, f"its process died: {str(error).splitlines()[0]}"
        else:
            return run
        self.kill()
        return job.lost(*mishap, time.perf_counter() - started)

    def kill(self) -> None:
        pool, self._pool = self._pool, None
        if pool is not None:
            pool.shutdown(kill_workers=True)


def _warm_up() -> int:
    """Unpickling this imports torch, which should not count against the first run's time."""
    return os.getpid()
