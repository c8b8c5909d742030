"""Worker processes whose death or hang costs only the call that they were making."""

import os
import pickle
import sys
import threading
import time
import weakref
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import (
    BrokenExecutor,
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
    wait,
)
from contextlib import contextmanager, suppress
from functools import partial
from queue import SimpleQueue
from typing import Any

import cloudpickle
import torch

from .. import checks

# Processes on one machine.
MAX_WORKERS = 1024
# A process with another id was forked from the one that imported this module.
_IMPORTER = os.getpid()


class WorkerDied(RuntimeError):
    """A worker process ended in the middle of a call."""


def check_executor(executor: object, workers: int) -> None:
    """Refuse what is no executor, one that comes with `workers`, and too many `workers`."""
    checks.whole("workers", workers, most=MAX_WORKERS, advice="give at most one for each processor")
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise TypeError(f"executor must be a Cluster or a concurrent.futures one, not {executor!r}")
    if executor is not None and workers != 1:
        raise ValueError(
            "workers is for torchbf's own processes; leave it out, or leave out executor"
        )


@contextmanager
def submitting(
    executor: Executor, function: Callable[..., Any], arguments: Iterable[tuple[Any, ...]]
) -> Iterator[list[Future[Any]]]:
    """Yield a future for each call. Calls still unfinished when the block ends are cancelled."""
    function = partial(_with_dtype, torch.get_default_dtype(), function)
    if isinstance(executor, ProcessPoolExecutor):
        pickled = _pickles(function)
        function, arguments = _call_pickled, ((pickled, _pickles(each)) for each in arguments)
    futures: list[Future[Any]] = []
    try:
        futures.extend(executor.submit(function, *each) for each in arguments)
        yield futures
    except BrokenExecutor:
        futures = []  # The pool is failing them, and in early Python 3.11 trips on a cancelled one.
        raise
    finally:
        for future in futures:
            future.cancel()


def _with_dtype(dtype: torch.dtype, function: Callable[..., Any], *arguments: Any) -> Any:
    """A worker takes its caller's default, or it would draw other random numbers."""
    if torch.get_default_dtype() != dtype:
        torch.set_default_dtype(dtype)
    return function(*arguments)


def _pickles(value: Any) -> list[bytes]:
    """`value` with its functions by name, and by their code, as far as each is possible.

    Names come first, since they find the globals that a pool's initializer has set. Code serves
    for lambdas and closures, and for what a worker cannot import, as from a notebook.
    """
    try:
        pickles = [pickle.dumps(value)]
    except (pickle.PicklingError, AttributeError, TypeError):
        return [cloudpickle.dumps(value)]
    with suppress(Exception):  # A function's globals may hold a lock or a connection.
        pickles.append(cloudpickle.dumps(value))
    return pickles


def _unpickled(pickles: list[bytes]) -> Any:
    try:
        return pickle.loads(pickles[0])
    except (AttributeError, ImportError):
        return pickle.loads(pickles[-1])


def _call_pickled(function: list[bytes], arguments: list[bytes]) -> "_Reply":
    if os.getpid() != _IMPORTER:
        torch.set_num_threads(1)  # OpenMP's threads do not survive a fork, and it waits for them.
    try:
        return _Reply(_unpickled(function)(*_unpickled(arguments)))
    except Exception as error:
        raise _Reply(error) from error


class _Reply(Exception):
    """A worker's result or exception, which arrives as itself.

    The pool's own pickler refuses classes that came by their code, and holds a file open for
    each tensor.
    """

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (_pickles(self.args[0]),)


class Workers:
    """`count` processes that share this one's threads. Lambdas and closures can be sent to them."""

    def __init__(self, count: int) -> None:
        threads = max(1, torch.get_num_threads() // count)
        self._everyone = [_Worker(threads) for _ in range(count)]
        self._idle: SimpleQueue[_Worker] = SimpleQueue()
        for worker in self._everyone:
            self._idle.put(worker)

    @contextmanager
    def calling(
        self,
        function: Callable[..., Any],
        arguments: Iterable[tuple[Any, ...]],
        timeout: float | None,
    ) -> Iterator[list[Future[Any]]]:
        """Yield a future for each call. Calls still unfinished when the block ends are killed.

        A future raises `TimeoutError` if its call ran for `timeout` seconds, `WorkerDied`, or
        whatever the function raised.
        """

        def delegate(each: tuple[Any, ...]) -> Any:
            worker = self._idle.get()
            try:
                return worker.call(function, each, timeout)
            finally:
                self._idle.put(worker)

        supervisors = ThreadPoolExecutor(len(self._everyone))
        futures = [supervisors.submit(delegate, each) for each in arguments]
        try:
            yield futures
        finally:
            supervisors.shutdown(wait=False, cancel_futures=True)
            if not all(future.done() for future in futures):
                self.close()

    def close(self) -> None:
        """End the processes. New ones start if there are further calls."""
        for worker in self._everyone:
            worker.kill()


class _Worker:
    """A process with a pool to itself, since a death breaks a pool for all its calls."""

    def __init__(self, threads: int) -> None:
        self._environment = os.environ | dict.fromkeys(
            ("OMP_NUM_THREADS", "MKL_NUM_THREADS"), str(threads)
        )
        self._pool: Any = None

    def call(
        self, function: Callable[..., Any], arguments: tuple[Any, ...], timeout: float | None
    ) -> Any:
        import loky

        try:
            if (pool := self._pool) is None:
                pool = self._pool = loky.ProcessPoolExecutor(
                    1, initializer=_settle_in, initargs=(os.getpid(),), env=self._environment
                )
                # Loky's own clean-up at exit comes too late, and prints a traceback.
                self._end = weakref.finalize(self, pool.shutdown, kill_workers=True)
                # Unpickling the function imports what it needs, which should not count as its time.
                pool.submit(callable, function).result()
            future = pool.submit(_with_dtype, torch.get_default_dtype(), function, *arguments)
            if wait([future], timeout).done:
                return future.result()
        except BrokenExecutor as error:
            self.kill()
            raise WorkerDied(f"its process died: {str(error).splitlines()[0]}") from error
        self.kill()
        raise TimeoutError(f"killed after {timeout:g} s")

    def kill(self) -> None:
        pool, self._pool = self._pool, None
        if pool is not None:
            self._end()


def _settle_in(parent: int) -> None:
    """In a new worker: keep it however much it loads, but no longer than its `parent` lives."""
    vars(sys.modules["loky.process_executor"])["_MAX_MEMORY_LEAK_SIZE"] = float("inf")

    def watch() -> None:
        while os.getppid() == own_parent:
            time.sleep(0.5)
        os._exit(1)

    own_parent = os.getppid() if sys.platform == "win32" else parent
    threading.Thread(target=watch, daemon=True).start()
