"""Rows as a simulator takes them: with their random inputs, on its device, and few enough."""

import sys

import numpy as np

from ..record.rows import Rows
from ..simulation.calls import is_pointwise, points_of
from ..simulation.grid import ROWS_PER_CALL
from ..simulation.oracles import Request
from ..simulation.streams import Purpose, Stream
from .settings import Settings

# Bounds a call's `x` and `xi` where neither `max_batch` nor `batch` says what the simulator takes.
CALL_BYTES = 2**25


class Requests:
    """Makes a run's requests."""

    def __init__(self, settings: Settings) -> None:
        self._problem = problem = settings.problem
        seed = settings.stream_seed()
        self._search = Stream(problem, seed, Purpose.SEARCH, problem._draws_evenly)
        self._validation = Stream(problem, seed, Purpose.VALIDATION)
        row_bytes = problem.dim * problem.dtype.itemsize + self._search.row_bytes
        self._allowed = problem.max_batch or max(settings.batch, CALL_BYTES // row_bytes)
        if is_pointwise(problem, "high") and not problem.max_batch:
            # Its memory goes to what it computes for each row, which only `batch` tells of.
            whole = max(1, CALL_BYTES // self._search.row_bytes)
            self._allowed = settings.batch if settings.batch > 1 else min(whole, ROWS_PER_CALL)
        self._in_memory = sys.maxsize

    @property
    def size(self) -> int:
        """The most rows in one."""
        return min(self._allowed, self._in_memory)

    def halve(self, rows: Rows) -> None:
        """Note that `rows` were too many for the memory."""
        self._in_memory = len(rows) // 2

    def of(self, rows: Rows | None, grouped: bool = False) -> Request:
        """The request for `rows`, perhaps with their `counts`; an empty one for None."""
        problem = self._problem
        if rows is None:
            none = np.empty(0, np.int64)
            rows = Rows("high", False, none, problem.x0[None], none, none)
        stream = self._validation if rows.validation else self._search
        x, counts = points_of(problem, rows.points, rows.owners, grouped)
        xi = stream.take(rows.inputs)
        weights = None if rows.weights is None else rows.weights[rows.owners]
        return Request(rows.fidelity, x, xi, rows.ids.copy(), rows.gradient, weights, counts)
