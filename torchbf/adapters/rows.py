"""Plain functions of one point and one seed, as simulators."""

import math
import time
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from functools import partial
from typing import Any, Literal

import numpy as np
import numpy.typing as npt
import torch
from torch import Tensor

from .. import checks
from ..processes import Workers, check_executor, submitting
from .cluster import Cluster

RowFunction = Callable[[npt.NDArray[np.float64], int], Any]
Row = tuple[npt.NDArray[np.float64], int]

# A task on Ray costs some milliseconds, so quick rows travel together, up to about so many seconds.
TASK_SECONDS = 0.5


def rowwise(
    f: RowFunction,
    *,
    workers: int = 1,
    executor: Executor | None = None,
    on_error: Literal["raise", "fail"] = "raise",
    timeout: float | None = None,
) -> Callable[[Tensor, Tensor], Tensor]:
    """Turn `f(x, seed) -> float` into a simulator for a `Problem` that has no `sample`.

    `x` is a NumPy array `[d]` and `seed` an int below 2**32, from which `f` should draw all its
    randomness. The values then do not depend on how rows are spread over processes.

    Args:
        workers: Processes to spread the rows over. They start on first use and are kept.
        executor: Any `concurrent.futures` executor to use instead. It is left running.
        on_error: `"fail"` makes an exception or a crash in one row a failed replication, rather
            than the end of the run.
        timeout: Seconds after which a row is killed and counts as a failed replication.
    """
    if not callable(f):
        raise TypeError(f"f must be a function of x and a seed, not {f!r}")
    if on_error not in ("raise", "fail"):
        raise checks.unknown_name("on_error", on_error, ["raise", "fail"])
    check_executor(executor, workers)
    if executor is not None and timeout is not None:
        raise ValueError("only torchbf's own processes can be timed out; leave out executor")
    timeout = None if timeout is None else checks.positive("timeout", timeout)
    return _Rowwise(f, checks.whole("workers", workers), executor, on_error == "fail", timeout)


class _Rowwise:
    def __init__(
        self,
        f: RowFunction,
        workers: int,
        executor: Executor | None,
        lenient: bool,
        timeout: float | None,
    ) -> None:
        self._f, self._count, self._executor = f, workers, executor
        self._lenient, self._timeout = lenient, timeout
        self._workers: Workers | None = None
        self._row_seconds = math.inf

    def __call__(self, x: Tensor, xi: Tensor) -> Tensor:
        if not isinstance(xi, Tensor) or xi.dtype != torch.int64 or xi.ndim != 1:
            raise ValueError("a rowwise simulator takes seeds; leave sample out of its Problem")
        points = x.detach().cpu().double().numpy()
        rows = [(point.copy(), seed) for point, seed in zip(points, xi.tolist(), strict=True)]
        # Where rows may fail one by one, a crash must not take others with it.
        if isinstance(self._executor, Cluster) and not self._lenient and rows:
            return self._in_groups(self._executor, rows)
        if self._executor is not None:
            with submitting(self._executor, self._f, rows) as futures:
                return self._collect(future.result for future in futures)
        if self._count == 1 and self._timeout is None:
            return self._collect(partial(self._f, *row) for row in rows)
        self._workers = self._workers or Workers(self._count)
        with self._workers.calling(self._f, rows, self._timeout) as futures:
            return self._collect(future.result for future in futures)

    def __getstate__(self) -> dict[str, Any]:
        # A copy in another process starts workers of its own.
        return vars(self) | {"_workers": None}

    def _in_groups(self, cluster: Cluster, rows: list[Row]) -> Tensor:
        """Send as many rows to a task as the previous call's pace allows."""
        per_task = max(1.0, TASK_SECONDS / self._row_seconds)
        rounds = math.ceil(len(rows) / (per_task * cluster.workers))
        count = min(len(rows), rounds * cluster.workers)
        groups = [(self._f, rows[first::count]) for first in range(count)]
        started = time.perf_counter()
        with submitting(cluster, _call_each, groups) as futures:
            outputs = [future.result() for future in futures]
        elapsed = time.perf_counter() - started
        self._row_seconds = elapsed / math.ceil(len(rows) / cluster.workers)
        return _tensor(_number(outputs[i % count][i // count]) for i in range(len(rows)))

    def _collect(self, results: Iterable[Callable[[], Any]]) -> Tensor:
        values = []
        for result in results:
            try:
                value = result()
            except Exception as error:
                if not (self._lenient or (self._timeout and isinstance(error, TimeoutError))):
                    raise
                value = math.nan
            values.append(_number(value))
        return _tensor(values)


def _call_each(f: RowFunction, rows: list[Row]) -> list[Any]:
    # Ray hands over arrays as read-only views.
    return [f(point.copy(), seed) for point, seed in rows]


def _number(value: Any) -> float:
    try:
        return float(checks.as_float64(value))
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"a rowwise function must return one number, not {value!r}") from error


def _tensor(values: Iterable[float]) -> Tensor:
    return torch.tensor(list(values), dtype=torch.float64, device="cpu")
