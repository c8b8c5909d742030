"""Processor time, calls and memory, each beside its reference in the same run."""

import heapq
import os
import random
import runpy
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from itertools import count, pairwise, product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from loky import ProcessPoolExecutor
from scipy import optimize
from support.common import Lab, run_experiments
from support.meter import Meter, measure, measure_apart, peak_megabytes
from support.trials import ONE_THREAD, geometric_mean, log_late_gap
from torch import Tensor

import torchbf
from torchbf import Benchmark, problems

DEFAULT = "auto"
ROW = 0.02  # Seconds.
WIDTH = 1024  # The rows that a wide simulator runs in the time of one.


def seconds(work: Callable[[], object], clock: Callable[[], float] = time.process_time) -> float:
    started = clock()
    work()
    return clock() - started


def methods(lab: Lab) -> None:
    """On 20-d Rosenbrock, beside SciPy's COBYQA called directly on one fixed replication."""
    problem = problems.get("rosenbrock", dim=3 if lab.quick else 20)
    xi = problem.sample(1, torch.Generator().manual_seed(0))
    cobyqa = seconds(
        lambda: optimize.minimize(  # type: ignore[call-overload]
            lambda x: float(problem.high(torch.tensor(x)[None], xi)),
            problem.x0.numpy(),
            method="COBYQA",
            bounds=optimize.Bounds(problem.lower.numpy(), problem.upper.numpy()),
            options={"maxfev": 4000, "initial_tr_radius": 0.8},
        )
    )
    print(f"SciPy's COBYQA: {cobyqa:.2f} s")
    for method in ("astro-bfdf", "astro-df", DEFAULT):
        run = measure_apart(problem, 4000, method=method)
        print(f"{method}: {run.seconds / cobyqa:.3f} of COBYQA | {run}", flush=True)


def network(lab: Lab) -> None:
    """The time outside the simulator on a policy of 113 weights, beside that of CMA-ES."""
    problem = problems.get("swing-up-network")
    budget = 2000 if lab.quick else problem.budget
    for seed in range(1 if lab.quick else 3):
        ours, theirs = (
            measure(problem, budget, method=method, batch=256, seed=seed, validation=0)
            for method in (DEFAULT, "cma")
        )
        print(f"{ours.outside / theirs.outside:.2f} of cma's | {ours} | {theirs}", flush=True)


def bayesian(lab: Lab) -> None:
    """At a small budget, beside the loop that a user of BoTorch writes."""
    problem = problems.get("published-park-a", replications=3 if lab.quick else 15)
    theirs, ours = (
        measure(problem, problem.budget, method=method, seed=0, validation=0)
        for method in ("botorch", DEFAULT)
    )
    print(f"{ours.seconds / theirs.seconds:.3f} of botorch's | {ours} | {theirs}", flush=True)


def budgets(lab: Lab) -> None:
    chosen = [problems.get("wedge", low="good"), problems.get("rosenbrock", crn=False)]
    for problem in chosen[: 1 if lab.quick else None]:
        sizes = (1e3, 1e4) if lab.quick else (1e3, 1e4, 1e5, 1e6)
        runs = [measure_apart(problem, budget) for budget in sizes]
        print(problem.name, [round(b.seconds / a.seconds, 1) for a, b in pairwise(runs)])
        print(*(f"  {run.result.budget:g}: {run}" for run in runs), sep="\n", flush=True)


def quadratic(dim: int, crn: bool) -> Benchmark:
    """Curvatures from 1 to 10, and noise of 1% of the first gap, which also tilts each path."""
    weights = torch.linspace(1, 10, dim, dtype=torch.float64)

    def mean(x: Tensor) -> Tensor:
        return (weights * x**2).sum(dim=1) / (weights.sum() / 4)

    return Benchmark(
        lambda x, xi: mean(x) + 0.01 * (xi[:, 0] + (xi[:, 1:] * x).sum(dim=1) / dim**0.5),
        sample=lambda n, generator: torch.randn(n, dim + 1, generator=generator).double(),
        x0=[0.5] * dim,
        lower=-2,
        upper=2,
        crn=crn,
        budget=100 * dim,
        true_mean=mean,
        optimum=0.0,
    )


def variables(lab: Lab) -> None:
    for crn in (True, False):
        problem = quadratic(10 if lab.quick else 200, crn)
        for method in ("astro-bfdf", DEFAULT):
            run = measure_apart(problem, problem.budget, method=method)
            print(f"d={problem.dim}, crn={crn}, {method}: {run}", flush=True)


def _trained(rate: float | None, width: int, rows: int, seed: int = 0) -> dict[str, float]:
    """The policy of examples/policy.py, by the default or by a bare Adam loop at that `rate`."""
    example = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "policy.py"))
    torch.manual_seed(seed)
    policy = example["make_policy"](width)
    within: list[float] = []

    def timed(*arguments: Any) -> Any:
        started = time.process_time()
        losses = episodes(*arguments)
        within.append(time.process_time() - started)
        return losses

    def loss(count: int) -> Any:
        inputs = 2 * torch.rand(count) - 1, torch.randn(count, example["FINE"])
        return episodes(policy, example["swing"], example["FINE"], *inputs).mean()

    episodes, weights = example["episodes"], torchbf.Weights(policy)
    example["make_problem"].__globals__["episodes"] = timed
    adam = torch.optim.Adam(policy.parameters(), rate or 1.0)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(adam, rows // 256)
    started = time.process_time()
    if rate is None:
        problem = example["make_problem"](weights).replace(low=None, gradient_cost=1)
        weights.load(torchbf.minimize(problem, rows, batch=256, seed=seed, progress=False).x)
    for _ in range(rows // 256 if rate else 0):
        adam.zero_grad()
        loss(256).backward()
        adam.step()
        schedule.step()
    taken, peak = time.process_time() - started, peak_megabytes()
    torch.manual_seed(0)
    with torch.no_grad():
        final = float(loss(2**12))
    return {"seconds": taken, "forward": sum(within), "MiB": peak, "loss": final}


def _apart(*arguments: Any) -> dict[str, float]:
    with ProcessPoolExecutor(1, env=ONE_THREAD) as pool:
        return dict(pool.submit(_trained, *arguments).result())


def policy(lab: Lab) -> None:
    """On as many rows as a bare Adam loop at each of five rates, each in a process of its own."""
    for seed in range(1 if lab.quick else 3):
        rates = (None, 0.01) if lab.quick else (None, 0.001, 0.003, 0.01, 0.03, 0.1)
        runs = {rate: _apart(rate, 64, 256 * (4 if lab.quick else 300), seed) for rate in rates}
        print(pd.DataFrame(runs).T.to_string(), flush=True)


def many_variables(lab: Lab) -> None:
    """The same policy with ten thousand to a million weights, beside the bare loop."""
    for width in (8, 16) if lab.quick else (98, 314, 998):
        runs = {rate: _apart(rate, width, 256 * (4 if lab.quick else 30)) for rate in (None, 0.003)}
        print(
            f"{width * (width + 6) + 1:,} weights\n{pd.DataFrame(runs).T.to_string()}", flush=True
        )


def drawing(lab: Lab) -> None:
    """The time to draw the README's inputs, beside that of its fine simulator on them."""
    problem = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "demo.py"))["problem"]

    class Asking(torchbf.Solver):
        name = "asking"

        def solve(self, task: torchbf.Task) -> Any:
            for start in count(step=64):
                yield torchbf.Query("high", task.x0[None], 64, start, gradient=True)

    optimizer = torchbf.Optimizer(problem, 1e9, method=Asking(), seed=0)
    times = np.zeros(3)
    for _ in range(2 if lab.quick else 200):
        times[0] += seconds(optimizer.ask)
        request = optimizer.ask()
        times[1] += seconds(partial(problem.high, request.x, request.xi))
        times[2] += seconds(optimizer.step)
    print(f"drawing / a call: {times[0] / times[1]:.2f}, with gradients {times[0] / times[2]:.2f}")


def wide_calls(lab: Lab) -> None:
    """The wide runs' budget doubles until their gap is as small as that of the narrow ones."""
    chosen = [
        problems.get("wedge", low="good"),
        problems.get("branin", crn=False),
        problems.get("hartmann3", noise="tilted"),
    ]

    def averages(problem: Benchmark, budget: float, batch: int) -> tuple[float, float]:
        seeds = range(1 if lab.quick else 3)
        runs = [measure(problem, budget, width=WIDTH, batch=batch, seed=seed) for seed in seeds]
        calls = statistics.mean(run.calls for run in runs)
        units = statistics.mean(run.units for run in runs)
        gap = statistics.geometric_mean(max(run.gap, 1e-6) for run in runs)
        print(
            f"  {batch=}, {budget=:g}: {calls:.0f} calls, {units:.0f} units of time, gap {gap:.2g}",
            flush=True,
        )
        return units, gap

    for problem in chosen[: 1 if lab.quick else None]:
        print(problem.name)
        units, gap = averages(problem, 20_000, 1)
        for budget in (20_000 * 2**doublings for doublings in range(7)):
            wide, wide_gap = averages(problem, budget, WIDTH)
            if wide_gap <= gap:
                print(f"  the same gap in {wide / units:.2f} of the units of time")
                break


def shared_calls(lab: Lab) -> None:
    """Twenty runs of `compare` beside one, the calls for judging included."""
    for name in ("branin",) if lab.quick else ("branin", "inventory"):
        for method, batch in ((DEFAULT, 1), (DEFAULT, WIDTH)):
            one, twenty = (Meter(problems.get(name), WIDTH) for _ in range(2))
            for meter, runs in ((one, 1), (twenty, 20)):
                torchbf.compare(meter.problem, method, runs=runs, batch=batch, progress=False)
            print(
                f"{name}, {method}, {batch=}: "
                f"calls {twenty.calls} / {one.calls} = {twenty.calls / one.calls:.2f}, "
                f"units of time {twenty.units} / {one.units} = {twenty.units / one.units:.2f}"
            )


def two_workers(lab: Lab) -> None:
    """Whole runs on a simulator that keeps a processor busy for 20 ms a row; in wall time."""

    def busy(x: Any, seed: int) -> float:
        end = time.thread_time() + ROW
        while time.thread_time() < end:
            pass
        return float(((x - 1) ** 2).sum() + seed / 2**32)

    def run(**where: Any) -> float:
        problem = torchbf.Problem(torchbf.rowwise(busy, **where), x0=[0.0] * 4, crn=False)
        torchbf.evaluate(problem, problem.x0, 40)  # The workers start.
        work = partial(torchbf.minimize, problem, 60 if lab.quick else 1000, seed=0, progress=False)
        return seconds(work, time.perf_counter)

    alone = run()
    print(f"the pool: {alone / run(workers=2):.2f} times as fast as one process, {alone:.1f} s")
    with torchbf.Cluster(workers=2) as cluster:
        print(f"Ray: {alone / run(executor=cluster):.2f} times as fast")


def busy_workers(lab: Lab) -> None:
    """On a virtual clock with lognormal times: rows as workers fall free, beside whole batches."""

    def one_by_one(problem: Benchmark, workers: int, seed: int) -> tuple[float, torchbf.Result]:
        optimizer, times = (
            torchbf.Optimizer(problem, problem.budget, seed=seed),
            random.Random(seed),
        )
        running: list[tuple[float, int, torchbf.Request]] = []
        costs, now, busy = {level.name: level.cost for level in problem.levels}, 0.0, 0.0
        while not optimizer.done:
            while len(running) < workers and (request := optimizer.ask(1)):
                busy += (duration := costs[request.fidelity] * times.lognormvariate(0, 1))
                heapq.heappush(running, (now + duration, int(request.ids[0]), request))
            now, _, request = heapq.heappop(running)
            optimizer.tell(problem.simulator(request.fidelity)(request.x, request.xi), request.ids)
        return 1 - busy / (workers * now), optimizer.result()

    names = ("currin",) if lab.quick else ("currin", "branin", "rosenbrock")
    chosen = [problems.get(f"published-{name}").replace(low=None, budget=600) for name in names]
    for workers in (4, 16):
        idle, logs = [], []
        for problem, seed in product(chosen, range(1 if lab.quick else 12)):
            share, ours = one_by_one(problem, workers, seed)
            whole = torchbf.minimize(problem, problem.budget, batch=workers, seed=seed)
            idle.append(share)
            logs.append(log_late_gap(problem, ours.history) - log_late_gap(problem, whole.history))
        ratio = geometric_mean(logs)
        print(
            f"{workers} workers: idle {statistics.mean(idle):.1%}, late gap over batches' {ratio}"
        )


def imports(lab: Lab) -> None:
    def importing(module: str) -> float:
        command = [sys.executable, "-c", f"import {module}"]
        return seconds(partial(subprocess.run, command), lambda: sum(os.times()[2:4]))

    ratios = [importing("torchbf") / importing("torch") for _ in range(2 if lab.quick else 15)]
    print(f"import torchbf / import torch: median {statistics.median(ratios):.2f}")


if __name__ == "__main__":
    solvers = [methods, network, bayesian, budgets, variables, many_variables, policy, drawing]
    calls = [wide_calls, shared_calls, two_workers, busy_workers]
    run_experiments(__doc__, [*solvers, *calls, imports])
