"""Advancing several runs together, so that a batched simulator sees few, large calls."""

import math
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import accumulate, islice, pairwise
from typing import Any, get_args

import torch

from ..definition.problem import Fidelity, Problem
from ..driver.optimizer import Optimizer
from ..results.failures import Failures, count_failed, notes
from ..results.result import Status
from ..simulation import trees
from ..simulation.calls import call
from ..simulation.oracles import Request, is_out_of_memory, read_output
from .runs import CRASHED, TIMED_OUT, Job, Judgement, Run, is_constrained


def run_together(jobs: Sequence[Job]) -> list[Run]:
    """Search and judge `jobs` of one problem. Whatever goes wrong becomes a run's status."""
    searches: list[_Search] = []
    calls = _SharedCalls(jobs[0].problem)
    try:
        searches.extend(map(_Search, jobs))
        while any(search.request for search in searches):
            for fidelity in get_args(Fidelity):
                calls.serve([s for s in searches if s.request and s.request.fidelity == fidelity])
    finally:
        for search in searches:
            search.abandon()
    return _judged(jobs[0], [search.unjudged_run() for search in searches])


class _Search:
    """A run under way.

    Attributes:
        request: What it waits for; None once it has ended.
        seconds: Its own time, and its rows' share of the time of shared calls.
    """

    def __init__(self, job: Job) -> None:
        self._job, self.seconds = job, 0.0
        self.request: Request | None = None
        self._optimizer: Optimizer | None = None
        self._run_status = self._message = ""
        self._made_by = job.version
        with self._advancing():
            self._optimizer = job.start()
            self._made_by = job.made_by(resumed=self._optimizer.cost > 0)

    def step_alone(self) -> None:
        assert self._optimizer is not None
        with self._advancing():
            self._optimizer.step()

    def tell(self, values: Any, reported: Failures) -> None:
        assert self._optimizer is not None
        with self._advancing():
            self._optimizer._tell(values, reported)

    def abandon(self) -> None:
        if self._optimizer is not None:
            self._optimizer.stop()

    def unjudged_run(self) -> Run:
        if self._optimizer is None:
            return self._job.lost(CRASHED, self._message, self.seconds)
        result = self._optimizer.result()
        status = self._run_status or str(result.status)
        key, seconds = self._job.key, self.seconds
        return Run(*key, status, result.message, seconds, [], [], result, self._made_by)

    @contextmanager
    def _advancing(self) -> Iterator[None]:
        """Time a move, and then find the next request, or why there is none."""
        started, self.request = time.perf_counter(), None
        limit = self._job.protocol.time_limit or math.inf
        try:
            yield
            if self._optimizer is not None and not self._optimizer.done:
                if self.seconds + time.perf_counter() - started > limit:
                    self._end(TIMED_OUT, f"passed the time limit of {limit:g} s", Status.STOPPED)
                else:
                    self.request = self._optimizer.ask()
        except Exception as error:
            self._end(CRASHED, repr(error) + notes(error), Status.ERROR)
        self.seconds += time.perf_counter() - started

    def _end(self, run_status: str, message: str, status: Status) -> None:
        self._run_status, self._message = run_status, message
        if self._optimizer is not None:
            self._optimizer.stop(message, status)


class _SharedCalls:
    """Packs whole requests into calls, within `max_batch` and the memory that there is."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._max_rows = problem, problem.max_batch or sys.maxsize

    def serve(self, searches: Sequence[_Search]) -> None:
        waiting = [(search, search.request) for search in searches if search.request]
        while waiting:
            totals = accumulate(len(request.x) for _, request in waiting)
            count = max(1, sum(total <= self._max_rows for total in totals))
            packed, waiting = dict(waiting[:count]), waiting[count:]
            if count == 1 or not self._call(packed):
                for search in packed:
                    search.step_alone()

    def _call(self, packed: dict[_Search, Request]) -> bool:
        """Answer all in one call. False if it fails, since the fault may be one run's alone."""
        requests, started = list(packed.values()), time.perf_counter()
        fidelity, edges = requests[0].fidelity, [0, *accumulate(len(r.x) for r in requests)]
        try:
            x, xi = trees.concatenate([(request.x, request.xi) for request in requests])
            output, reported = call(self._problem, Request(fidelity, x, xi))
            values = read_output(output, fidelity, edges[-1], self._problem.constraints)
            # Cut in the output's own type, which tells the solver of its precision.
            answers = [self._cut(output, fidelity, slice(*span)) for span in pairwise(edges)]
        except Exception as error:
            if is_out_of_memory(error):
                self._max_rows = edges[-1] // 2
            return False
        seconds_per_row = (time.perf_counter() - started) / edges[-1]
        failures = Failures()
        failures.include(reported, count_failed(values))
        for (search, request), answer, start in zip(packed.items(), answers, edges, strict=False):
            search.seconds += seconds_per_row * len(request.x)
            failed = count_failed(values[start : start + len(request.x)])
            search.tell(answer, failures.for_part(failed))
        return True

    def _cut(self, output: Any, fidelity: Fidelity, rows: slice) -> Any:
        if fidelity == "both" and isinstance(output, tuple | list):
            return tuple(self._cut(half, "high", rows) for half in output)
        if self._problem.constraints and isinstance(output, tuple):
            return tuple(columns[rows] for columns in output)
        return output[rows]


def _judged(job: Job, runs: Sequence[Run]) -> list[Run]:
    """Judge all `runs` in shared calls or, if that fails, each alone."""
    chosen = [job.records_to_judge(run) for run in runs]
    points = [record.x for records in chosen for record in records]
    try:
        judged = job.protocol.judge(job.problem, torch.stack(points), len(runs)) if points else []
    except Exception as error:
        if len(runs) > 1:
            return [_judged(job, [run])[0] for run in runs]
        (run,), judged = runs, [Judgement()] * len(points)
        message = run.message if run.status in (CRASHED, TIMED_OUT) else f"while judging: {error!r}"
        runs = [replace(run, status=CRASHED, message=message)]
    remaining, finished = iter(judged), []
    for run, records in zip(runs, chosen, strict=True):
        own = list(islice(remaining, len(records)))
        costs, values = [each.cost for each in records], [each.value for each in own]
        feasible = [each.feasible for each in own] if is_constrained(job.problem) else None
        finished.append(replace(run, costs=costs, values=values, feasible=feasible))
    return finished
