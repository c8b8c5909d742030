"""Plain functions of one point and one seed, as simulators."""

import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, as_completed
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import Any, Literal

import numpy as np
import numpy.typing as npt
import torch
from torch import Tensor

from .. import checks
from ..definition.problem import Oracle
from ..results import failures
from .cluster import Cluster
from .generators import generators_of, global_generators, reseed, this_process
from .outputs import UnequalRows, as_row, stack_rows
from .processes import Workers, check_executor, submitting
from .signatures import asking_for_gradient, with_seed

# A point, a seed, and whether the gradient is wanted.
Row = tuple[npt.NDArray[np.float64], int, bool]
# Some rows of a call, and a simulator that gives their values, whatever it is called with.
Part = tuple[slice, Oracle]

# A task on Ray costs some milliseconds, so quick rows travel together, up to about so many seconds.
TASK_SECONDS = 0.5

# An asynchronous run calls a simulator from several threads.
_starting = threading.Lock()


def rowwise(
    f: Callable[..., Any],
    *,
    workers: int = 1,
    executor: Executor | None = None,
    on_error: Literal["raise", "fail"] = "raise",
    timeout: float | None = None,
) -> Callable[[Tensor, Tensor], Tensor]:
    """Turn `f(x, seed) -> float` into a simulator for a `Problem` that has no `sample`.

    `x` is a NumPy array `[d]` and `seed` an int below 2**32, from which `f` should draw all its
    randomness. The values then do not depend on how rows are spread over processes.

    `f` may be a function of `x` alone. A parameter with a default gets the seed only if it is named
    as one, like `seed` or `random_state`. `None`, `pd.NA` or a masked value fails the replication.
    With constraints, `f` returns `(objective, [first, second])`, or all of them in one sequence.

    For a `Problem` with gradients, `f` returns `(value, gradient)`, with the gradient `[d]` in `x`.
    If it has a parameter `gradient=False`, that is True only where the gradient is wanted, and it
    may return the value alone elsewhere. With constraints the pair is `([1 + k], [1 + k, d])`.

    Args:
        workers: Processes to spread the rows over. They start on first use and are kept.
        executor: Any `concurrent.futures` executor to use instead. It is left running.
        on_error: `"fail"` makes an exception or a crash in one row a failed replication, rather
            than the end of the run.
        timeout: Seconds after which a row is killed and counts as a failed replication.
    """
    if not callable(f):
        raise TypeError(f"f must be a function of x, or of x and a seed, not {f!r}")
    if on_error not in ("raise", "fail"):
        raise checks.unknown_name("on_error", on_error, ["raise", "fail"])
    check_executor(executor, workers)
    if executor is not None and timeout is not None:
        raise ValueError("only torchbf's own processes can be timed out; leave out executor")
    timeout = None if timeout is None else checks.positive("timeout", timeout)
    workers = checks.whole("workers", workers)
    return Rowwise(_Replication(f), workers, executor, on_error == "fail", timeout)


class _Replication:
    """One row of `f`.

    Every copy of `f` in another process has its generators in the same state, and would draw the
    same noise. There they are reseeded for each row. The user's own are never touched.
    """

    def __init__(self, f: Callable[..., Any]) -> None:
        self._f, self._call = f, with_seed(f)
        self._call_for_gradient = with_seed(asking_for_gradient(f))
        self._copied_from: tuple[str, int] | None = None
        self._generators: list[Any] | None = None

    def __call__(
        self, x: npt.NDArray[np.float64], seed: int, gradient: bool, in_worker: bool = False
    ) -> Any:
        if self._copied_from is not None and self._copied_from != this_process():
            if self._generators is None:
                self._generators = generators_of(self._f)
            if generators := self._generators + (global_generators() if in_worker else []):
                # With x, since such noise is not common to the points in one process either.
                reseed(generators, [seed % 2**64, *x.view(np.uint64).tolist()])
        return (self._call_for_gradient if gradient else self._call)(x, seed)

    def __getstate__(self) -> dict[str, Any]:
        origin = self._copied_from or this_process()
        return vars(self) | {"_copied_from": origin, "_generators": None}


class Rowwise:
    """The simulator that `rowwise` makes."""

    def __init__(
        self,
        f: _Replication,
        workers: int,
        executor: Executor | None,
        lenient: bool,
        timeout: float | None,
    ) -> None:
        self._f, self._count, self._executor = f, workers, executor
        self._in_worker = partial(f, in_worker=True)
        self._lenient, self._timeout = lenient, timeout
        self._workers: Workers | None = None
        self._row_seconds = math.inf

    @property
    def workers(self) -> int:
        """How many rows it can run at once."""
        own = getattr(self._executor, "_max_workers", self._count)
        count: int = getattr(self._executor, "workers", own)
        return count

    def close(self) -> None:
        """End its own processes, and any rows in them. New ones start with the next call."""
        if self._workers is not None:
            self._workers.close()

    def __call__(self, x: Tensor, xi: Tensor) -> Tensor:
        values: list[Any] = [None] * len(x)
        with self.parts(x, xi, x.requires_grad, in_order=True) as parts:
            for rows, simulator in parts:
                values[rows] = simulator(x, xi).unbind()
        return _tensor(values)

    def __getstate__(self) -> dict[str, Any]:
        # A copy in another process starts workers of its own.
        return vars(self) | {"_workers": None}

    @contextmanager
    def parts(
        self, x: Tensor, xi: Tensor, gradient: bool, in_order: bool
    ) -> Iterator[Iterator[Part]]:
        """Start a call, and yield its parts: `in_order`, or as they finish."""
        if not isinstance(xi, Tensor) or xi.dtype != torch.int64 or xi.ndim != 1:
            raise ValueError("a rowwise simulator takes seeds; leave sample out of its Problem")
        points = x.detach().cpu().double().numpy()
        rows = [(row.copy(), seed, gradient) for row, seed in zip(points, xi.tolist(), strict=True)]
        # Where rows may fail one by one, a crash must not take others with it.
        if isinstance(self._executor, Cluster) and not self._lenient and rows:
            with self._in_groups(self._executor, rows) as futures:
                yield (
                    (slice(i, None, len(futures)), partial(_group_values, futures[i]))
                    for i in _turns(futures, in_order)
                )
        elif self._executor is None and self._count == 1 and self._timeout is None:
            yield (self._part(i, partial(self._f, *row)) for i, row in enumerate(rows))
        else:
            with self._one_by_one(rows) as futures:
                yield (self._part(i, futures[i].result) for i in _turns(futures, in_order))

    def _one_by_one(self, rows: list[Row]) -> AbstractContextManager[list[Future[Any]]]:
        if self._executor is not None:
            return submitting(self._executor, self._in_worker, rows)
        with _starting:
            self._workers = self._workers or Workers(self._count)
        return self._workers.calling(self._in_worker, rows, self._timeout)

    @contextmanager
    def _in_groups(self, cluster: Cluster, rows: list[Row]) -> Iterator[list[Future[Any]]]:
        """Send as many rows to a task as the previous call's pace allows."""
        per_task = max(1.0, TASK_SECONDS / self._row_seconds)
        rounds = math.ceil(len(rows) / (per_task * cluster.workers))
        count = min(len(rows), rounds * cluster.workers)
        groups = [(self._in_worker, rows[first::count]) for first in range(count)]
        started = time.perf_counter()
        with submitting(cluster, _call_each, groups) as futures:
            yield futures
        elapsed = time.perf_counter() - started
        self._row_seconds = elapsed / math.ceil(len(rows) / cluster.workers)

    def _part(self, row: int, result: Callable[[], Any]) -> Part:
        def simulator(x: Tensor, xi: Tensor) -> Tensor:
            try:
                value = result()
            except Exception as error:
                if not (self._lenient or (self._timeout and isinstance(error, TimeoutError))):
                    raise
                failures.report(error)
                value = math.nan
            return _tensor([value])

        return slice(row, row + 1), simulator


def _turns(futures: Sequence[Future[Any]], in_order: bool) -> Iterator[int]:
    """The indices of `futures`: in order, or as they finish, with a success before an exception."""
    # Another library's executor may have futures of its own kind, which cannot be waited on so.
    if in_order or not all(isinstance(future, Future) for future in futures):
        yield from range(len(futures))
        return
    left = {future: i for i, future in enumerate(futures)}
    for future in as_completed(futures):
        if future.exception() is not None:
            yield from [left.pop(f) for f in list(left) if f.done() and f.exception() is None]
        if future in left:
            yield left.pop(future)


def _group_values(group: Future[Any], x: Tensor, xi: Tensor) -> Tensor:
    return _tensor(group.result())


def _call_each(f: Callable[..., Any], rows: list[Row]) -> list[Any]:
    # Ray hands over arrays as read-only views.
    return [f(point.copy(), *others) for point, *others in rows]


def _numbers(value: Any) -> Tensor:
    if value is None:
        failures.report(ValueError("the rowwise function returned None; does it lack a return?"))
    try:
        return as_row(value)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(
            f"a rowwise function must return one number and any constraints, not {value!r}"
        ) from error


def _tensor(outputs: list[Any]) -> Tensor:
    """The rows' values: `[m]`, or `[m, 1 + k]` if they come with constraints."""
    if not outputs:
        return torch.empty(0, dtype=torch.float64, device="cpu")
    try:
        return stack_rows(map(_numbers, outputs)).squeeze(1)
    except UnequalRows as error:
        raise ValueError(
            f"a rowwise function must return as many numbers each time, but {error}; "
            "return None for a replication that fails"
        ) from None
