"""Advancing several runs together, so that a batched simulator sees few, large calls."""

import math
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import accumulate, islice, pairwise, product

import torch

from ..definition.problem import Problem
from ..driver.optimizer import Optimizer
from ..record.checkpoint import WRITING
from ..results.failures import Failures, notes
from ..results.result import Status
from ..simulation import trees
from ..simulation.calls import call, is_pointwise
from ..simulation.oracles import Request, is_out_of_memory
from ..simulation.outputs import Outputs
from .runs import CRASHED, TIMED_OUT, Job, Judgement, Run, is_constrained
from .versions import loaded_packages


def run_together(jobs: Sequence[Job]) -> list[Run]:
    """Search and judge `jobs` of one problem. Whatever goes wrong becomes a run's status."""
    searches: list[_Search] = []
    calls = _SharedCalls(jobs[0].problem)
    fidelities = [*(level.name for level in jobs[0].problem.levels), "both"]
    kinds = list(product(fidelities, (False, True)))
    try:
        searches.extend(map(_Search, jobs))
        for search in searches:
            while search.runs_alone:
                search.step_alone()
        while any(search.request for search in searches):
            for kind in kinds:
                calls.serve([search for search in searches if search.waits_for == kind])
    finally:
        for search in searches:
            search.abandon()
    return judge_runs(jobs[0], [search.unjudged_run() for search in searches])


class _Search:
    """A run under way.

    Attributes:
        request: What it waits for; None once it has ended.
        runs_alone: Whether it goes on without one, as a `pointwise` simulator cannot share calls.
        seconds: Its own time, and its rows' share of the time of shared calls.
    """

    def __init__(self, job: Job) -> None:
        self._job, self.seconds = job, 0.0
        self.request: Request | None = None
        self.runs_alone = False
        self._optimizer: Optimizer | None = None
        self._run_status = self._message = ""
        self._made_by = job.version
        with self._advancing():
            self._optimizer = job.start()
            self._made_by = job.made_by(resumed=self._optimizer.cost > 0)

    @property
    def waits_for(self) -> tuple[str, bool] | None:
        """A fidelity, and whether with gradients. Requests of one kind can share a call."""
        return (self.request.fidelity, self.request.gradient) if self.request else None

    def step_alone(self) -> None:
        assert self._optimizer is not None
        with self._advancing():
            self._optimizer.step()

    def tell(self, outputs: Outputs, reported: Failures) -> None:
        assert self._optimizer is not None
        request = self.request
        assert request is not None
        with self._advancing():
            self._optimizer._tell(request, outputs, reported)

    def abandon(self) -> None:
        if self._optimizer is not None:
            self._optimizer.stop()

    def unjudged_run(self) -> Run:
        if self._optimizer is None:
            return self._job.lost(CRASHED, self._message, self.seconds)
        result = replace(self._optimizer.result())  # A copy has no evaluations to carry about.
        status = self._run_status or str(result.status)
        key, seconds = self._job.key, self.seconds
        run = Run(*key, status, result.message, seconds, [], [], result, self._made_by)
        return replace(run, packages=loaded_packages())

    @contextmanager
    def _advancing(self) -> Iterator[None]:
        """Time a move, and then find the next request, or why there is none."""
        started, self.request = time.perf_counter(), None
        self.runs_alone = False
        limit = self._job.protocol.time_limit or math.inf
        try:
            yield
            if self._optimizer is not None and not self._optimizer.done:
                if self.seconds + time.perf_counter() - started > limit:
                    self._end(TIMED_OUT, f"passed the time limit of {limit:g} s", Status.STOPPED)
                elif is_pointwise(self._job.problem, "high"):
                    self.runs_alone = True
                else:
                    self.request = self._optimizer.ask()
        except Exception as error:
            if isinstance(error, OSError) and WRITING in notes(error):
                raise  # The run is sound, and goes on once the disk has room.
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
        edges = [0, *accumulate(map(len, requests))]
        try:
            x, xi = trees.concatenate([(request.x, request.xi) for request in requests])
            given = [each.weights for each in requests if each.weights is not None]
            if 0 < len(given) < len(requests):
                return False
            whole = replace(requests[0], x=x, xi=xi, weights=torch.cat(given) if given else None)
            outputs, reported = call(self._problem, whole)
        except Exception as error:
            if is_out_of_memory(error):
                self._max_rows = edges[-1] // 2
            return False
        seconds_per_row = (time.perf_counter() - started) / edges[-1]
        failures = Failures()
        failures.include(reported, outputs.n_failed)
        for search, span in zip(packed, pairwise(edges), strict=True):
            own = outputs[slice(*span)]
            search.seconds += seconds_per_row * len(own)
            search.tell(own, failures.for_part(own.n_failed))
        return True


def judge_runs(job: Job, runs: Sequence[Run]) -> list[Run]:
    """Judge all `runs` in shared calls or, if that fails, each alone."""
    chosen = [job.records_to_judge(run) for run in runs]
    points = [record.x for records in chosen for record in records]
    try:
        judged = job.protocol.judge(job.problem, torch.stack(points), len(runs)) if points else []
    except Exception as error:
        if len(runs) > 1:
            return [judge_runs(job, [run])[0] for run in runs]
        (run,), judged = runs, [Judgement()] * len(points)
        message = run.message if run.status in (CRASHED, TIMED_OUT) else f"while judging: {error!r}"
        runs = [replace(run, status=CRASHED, message=message)]
    remaining, finished = iter(judged), []
    for run, records in zip(runs, chosen, strict=True):
        own = list(islice(remaining, len(records)))
        costs, values = [each.cost for each in records], [each.value for each in own]
        feasible = [each.feasible for each in own] if is_constrained(job.problem) else None
        deviations = [each.deviations for each in own]
        run = replace(run, costs=costs, values=values, feasible=feasible)
        noise = deviations if any(deviations) else None
        finished.append(replace(run, deviations=noise, replications=job.protocol.replications))
    return finished
