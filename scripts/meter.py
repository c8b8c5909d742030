"""Measuring one run: its time in and outside the simulator, its calls and its memory."""

import math
import resource
import time
from typing import Any, NamedTuple

import torch
from loky import ProcessPoolExecutor
from torch import Tensor

import torchbf
from torchbf import Benchmark, Result


class Meter:
    """Wraps a problem's simulators, to count and time their calls.

    The simulator runs `width` rows in the time of one, so a call takes ⌈rows / width⌉ `units` of
    time. Each unit lasts `delay` seconds or more.
    """

    def __init__(self, problem: Benchmark, delay: float = 0.0, width: int = 1) -> None:
        self.calls, self.units, self.seconds = 0, 0, 0.0
        self._delay, self._width = delay, width
        names = [name for name in ("high", "low", "both") if getattr(problem, name)]
        self.problem = problem.replace(**{n: self._wrap(getattr(problem, n)) for n in names})

    def _wrap(self, simulator: Any) -> Any:
        def metered(x: Tensor, xi: Any) -> Any:
            started, units = time.perf_counter(), math.ceil(len(x) / self._width)
            output = simulator(x, xi)
            if self._delay:
                time.sleep(max(0.0, started + units * self._delay - time.perf_counter()))
            self.calls += 1
            self.units += units
            self.seconds += time.perf_counter() - started
            return output

        return metered


class Measurement(NamedTuple):
    """Seconds, and megabytes: the process's peak, and how much of it the run added."""

    wall: float
    outside: float
    calls: int
    units: int
    peak: float
    added: float
    gap: float
    result: Result

    def __str__(self) -> str:
        return (
            f"{self.wall:.2f} s, {self.outside:.2f} s outside the simulator, {self.calls} calls, "
            f"{self.units} units of time, "
            f"peak {self.peak:.0f} MB ({self.added:.0f} added), gap {self.gap:.2g}, "
            f"{self.result.n_high + self.result.n_low} replications, status {self.result.status}"
        )


def measure(
    problem: Benchmark,
    budget: float,
    delay: float = 0.0,
    limit: float = 1e9,
    width: int | None = None,
    **options: Any,
) -> Measurement:
    """Run here, for at most about `limit` seconds. `options` are those of `minimize`.

    The simulator's `width` is the run's `batch`, unless it is given.
    """
    meter = Meter(problem, delay, width or options.get("batch", 1))
    before, started = _peak_megabytes(), time.perf_counter()
    optimizer = torchbf.Optimizer(meter.problem, budget, **options)
    while not optimizer.done and time.perf_counter() - started < limit:
        optimizer.step()
    optimizer.stop("cut off")
    wall, result, peak = time.perf_counter() - started, optimizer.result(), _peak_megabytes()
    assert problem.true_mean is not None
    assert problem.optimum is not None
    end, start = problem.true_mean(torch.stack([result.x, problem.x0])) - problem.optimum
    gap = float(end / start)
    outside = wall - meter.seconds
    return Measurement(wall, outside, meter.calls, meter.units, peak, peak - before, gap, result)


def measure_apart(problem: Benchmark, budget: float, **options: Any) -> Measurement:
    """Run in a new process, so that the peak is its own, once the method's imports are done."""

    def warmed_up() -> Measurement:
        measure(torchbf.problems.get("branin"), 400, seed=0, **options | {"limit": 1})
        return measure(problem, budget, seed=0, **options)

    threads = (torch.get_num_threads(),)
    with ProcessPoolExecutor(1, initializer=torch.set_num_threads, initargs=threads) as pool:
        measurement: Measurement = pool.submit(warmed_up).result()
        return measurement


def _peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024  # Linux counts in KiB.
