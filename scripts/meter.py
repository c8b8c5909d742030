"""Measuring one run: its time in and outside the simulator, its calls and its memory."""

import resource
import time
from contextlib import closing
from typing import Any, NamedTuple

import torch
from torch import Tensor

import torchbf
from torchbf import Benchmark, Result
from torchbf.processes import Workers


class Meter:
    """Wraps a problem's simulators, to count and time their calls. Each lasts `delay` or more."""

    def __init__(self, problem: Benchmark, delay: float = 0.0) -> None:
        self.calls, self.seconds, self._delay = 0, 0.0, delay
        names = [name for name in ("high", "low", "both") if getattr(problem, name)]
        self.problem = problem.replace(**{n: self._wrap(getattr(problem, n)) for n in names})

    def _wrap(self, simulator: Any) -> Any:
        def metered(x: Tensor, xi: Any) -> Any:
            started = time.perf_counter()
            output = simulator(x, xi)
            if self._delay:
                time.sleep(max(0.0, started + self._delay - time.perf_counter()))
            self.calls += 1
            self.seconds += time.perf_counter() - started
            return output

        return metered


class Measurement(NamedTuple):
    """Seconds, and megabytes: the process's peak, and how much of it the run added."""

    wall: float
    outside: float
    calls: int
    peak: float
    added: float
    gap: float
    result: Result

    def __str__(self) -> str:
        return (
            f"{self.wall:.2f} s, {self.outside:.2f} s outside the simulator, {self.calls} calls, "
            f"peak {self.peak:.0f} MB ({self.added:.0f} added), gap {self.gap:.2g}, "
            f"{self.result.n_high + self.result.n_low} replications, status {self.result.status}"
        )


def measure(
    problem: Benchmark, budget: float, delay: float = 0.0, limit: float = 1e9, **options: Any
) -> Measurement:
    """Run here, for at most about `limit` seconds. `options` are those of `minimize`."""
    meter, before, started = Meter(problem, delay), _peak_megabytes(), time.perf_counter()
    optimizer = torchbf.Optimizer(meter.problem, budget, **options)
    while not optimizer.done and time.perf_counter() - started < limit:
        optimizer.step()
    optimizer.stop("cut off")
    wall, result, peak = time.perf_counter() - started, optimizer.result(), _peak_megabytes()
    assert problem.true_mean is not None
    assert problem.optimum is not None
    end, start = problem.true_mean(torch.stack([result.x, problem.x0])) - problem.optimum
    gap = float(end / start)
    return Measurement(wall, wall - meter.seconds, meter.calls, peak, peak - before, gap, result)


def measure_apart(problem: Benchmark, budget: float, **options: Any) -> Measurement:
    """Run in a new process, so that the peak is its own, once the method's imports are done."""

    def warmed_up() -> Measurement:
        measure(torchbf.problems.get("branin"), 400, seed=0, **options | {"limit": 1})
        return measure(problem, budget, seed=0, **options)

    with closing(Workers(1)) as pool, pool.calling(warmed_up, [()], None) as (future,):
        measurement: Measurement = future.result()
        return measurement


def _peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024  # Linux counts in KiB.
