"""Measuring one run: its processor time in and outside the simulator, its calls and its memory."""

import math
import time
from pathlib import Path
from typing import Any, NamedTuple

import torch
from loky import ProcessPoolExecutor
from torch import Tensor

import torchbf
from torchbf import Benchmark, Result


class Meter:
    """Wraps a problem's simulators, to count and time their calls.

    `units` is the time that the calls would take if `width` rows ran in the time of one.
    """

    def __init__(self, problem: Benchmark, width: int = 1) -> None:
        self.calls, self.units, self.seconds = 0, 0, 0.0
        self._width = width
        high, *lows = (self._wrap(problem.simulator(level.name)) for level in problem.levels)
        self.problem = problem.replace(
            high=high, low=lows, both=problem.both and self._wrap(problem.both)
        )

    def _wrap(self, simulator: Any) -> Any:
        def metered(x: Tensor, xi: Any) -> Any:
            started = time.process_time()
            output = simulator(x, xi)
            self.calls += 1
            self.units += math.ceil(len(x) / self._width)
            self.seconds += time.process_time() - started
            if x.requires_grad:  # The backward pass is the simulator's time too.
                output.register_hook(lambda _: self._clock(-1))
                x.register_hook(lambda _: self._clock(1))  # type: ignore[no-untyped-call]
            return output

        return metered

    def _clock(self, sign: int) -> None:
        self.seconds += sign * time.process_time()


class Measurement(NamedTuple):
    """Processor seconds, and megabytes: the process's peak, and how much of it the run added."""

    seconds: float
    outside: float
    calls: int
    units: int
    peak: float
    added: float
    gap: float
    result: Result

    def __str__(self) -> str:
        return (
            f"{self.seconds:.2f} s, {self.outside:.2f} s outside the simulator, "
            f"{self.calls} calls, peak {self.peak:.0f} MB ({self.added:.0f} added), "
            f"gap {self.gap:.2g}, {self.result.n_high + self.result.n_low} replications, "
            f"cost {self.result.cost:g}, status {self.result.status}"
        )


def measure(
    problem: Benchmark,
    budget: float,
    limit: float = math.inf,
    width: int | None = None,
    **options: Any,
) -> Measurement:
    """Run here, for at most about `limit` seconds. `options` are those of `minimize`.

    The simulator's `width` is the run's `batch`, unless it is given.
    """
    meter = Meter(problem, width or options.get("batch", 1))
    before, started = peak_megabytes(), time.process_time()
    optimizer = torchbf.Optimizer(meter.problem, budget, **options)
    while not optimizer.done and time.process_time() - started < limit:
        optimizer.step()
    optimizer.stop("cut off")
    seconds, result, peak = time.process_time() - started, optimizer.result(), peak_megabytes()
    gap = math.nan
    if problem.true_mean is not None and problem.optimum is not None:
        end, start = problem.true_mean(torch.stack([result.x, problem.x0])) - problem.optimum
        gap = float(end / start)
    outside = seconds - meter.seconds
    return Measurement(seconds, outside, meter.calls, meter.units, peak, peak - before, gap, result)


def measure_apart(problem: Benchmark, budget: float, **options: Any) -> Measurement:
    """Run in a new process, so that the peak is its own, once the method's imports are done."""

    def warmed_up() -> Measurement:
        measure(torchbf.problems.get("branin"), 400, limit=0.2, seed=0, **options)
        return measure(problem, budget, seed=0, **options)

    threads = (torch.get_num_threads(),)
    with ProcessPoolExecutor(1, initializer=torch.set_num_threads, initargs=threads) as pool:
        measurement: Measurement = pool.submit(warmed_up).result()
        return measurement


def peak_megabytes() -> float:
    """Of this process alone, on Linux. `getrusage` would count that of its parent too."""
    return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) / 1024
