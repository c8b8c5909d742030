"""Rows that are handed out while others are pending."""

import heapq
import os
import time
from itertools import count

import numpy as np
import pandas as pd
import pytest
from helpers import bowl, height, path_of

import torchbf
from torchbf import Optimizer, Problem, minimize, rowwise
from torchbf.cli import main


def on_a_virtual_clock(problem, optimizer, workers, seed, lost=(), last=None):
    """Run with lognormal times, for at most `last` values. Return the share of idle time."""
    random, running, now, busy, told = np.random.default_rng(seed), [], 0.0, 0.0, count(1)
    costs = {level.name: level.cost for level in problem.levels}
    while not optimizer.done:
        while len(running) < workers and (request := optimizer.ask(1)):
            if request.ids[0] not in lost:
                busy += (seconds := costs[request.fidelity] * random.lognormal())
                heapq.heappush(running, (now + seconds, request.ids[0], request))
        if not running:
            break
        now, _, request = heapq.heappop(running)
        optimizer.tell(problem.simulator(request.fidelity)(request.x, request.xi), request.ids)
        if next(told) == last:
            break
    return 1 - busy / (workers * now or 1)


@pytest.mark.parametrize(
    ("workers", "budget", "changes"), [(4, 200, {}), (16, 1000, {"low": None, "crn": False})]
)
def test_workers_are_kept_busy_within_the_budget(workers, budget, changes):
    problem = bowl(**changes)
    optimizer = Optimizer(problem, budget, seed=0)
    assert on_a_virtual_clock(problem, optimizer, workers, 0) < 0.1
    result = optimizer.result()
    assert 0.97 * budget < result.cost <= budget
    assert (result.status, height(result.x[None]) < 0.004) == ("budget", True)


def test_a_row_that_is_never_told_holds_nobody_up_and_can_be_given_up():
    problem = bowl(low=None)
    optimizer = Optimizer(problem, 150, seed=0)
    on_a_virtual_clock(problem, optimizer, 4, 0, lost={20})
    assert (optimizer.pending.ids.tolist(), optimizer.cost > 130) == ([20], True)
    assert height(optimizer.result().x[None]) < 0.01
    optimizer.give_up([20])
    on_a_virtual_clock(problem, optimizer, 4, 0)
    assert (optimizer.done, optimizer.cost <= 150) == (True, True)


@pytest.mark.parametrize("last", [3, 60])
def test_a_run_resumes_with_its_rows_in_flight_and_pays_for_none_twice(last, tmp_path):
    problem, path = bowl(), tmp_path / "run.jsonl"
    first = Optimizer(problem, 60, seed=0, checkpoint=path)
    on_a_virtual_clock(problem, first, 6, 0, last=last)
    before = first.result()
    first.stop()
    second = Optimizer(problem, 60, checkpoint=path)
    assert path_of(second.result()) == path_of(before)
    while len(request := second.pending):
        second.tell(problem.simulator(request.fidelity)(request.x, request.xi), request.ids)
    on_a_virtual_clock(problem, second, 6, 1)
    table = torchbf.read_checkpoint(path)
    assert not table.drop(columns="value").duplicated().any()
    assert second.result().cost == pytest.approx(
        table["fidelity"].map({"high": 1, "low": 0.1}).sum()
    )
    assert str(minimize(problem, 60, checkpoint=path)) == str(second.result())


@pytest.mark.parametrize("last", [None, 390])
def test_rows_that_the_validation_overtook_serve_when_the_budget_grows(last, tmp_path):
    problem, path = bowl(low=None, crn=False), tmp_path / "run.jsonl"
    first = Optimizer(problem, 400, seed=0, checkpoint=path)
    on_a_virtual_clock(problem, first, 16, 0, last=last)
    first.stop()
    second = Optimizer(problem, 500, checkpoint=path)
    while len(request := second.pending):
        second.tell(problem.high(request.x, request.xi), request.ids)
    on_a_virtual_clock(problem, second, 16, 1)
    table = torchbf.read_checkpoint(path)
    assert not table.drop(columns="value").duplicated().any()
    assert 480 < second.result().cost == len(table) <= 500
    assert path_of(Optimizer(problem, 500, checkpoint=path).result()) == path_of(second.result())


def test_a_method_that_must_wait_says_so():
    optimizer = Optimizer(bowl(), 200, method="cma", seed=0)
    assert len(optimizer.ask(4)) + len(optimizer.ask(4)) == 6
    with pytest.warns(RuntimeWarning, match="cma waits for each whole batch"):
        assert optimizer.ask(4) is None


def test_real_workers_end_well_although_one_dies(tmp_path):
    def mortal(x, seed):
        time.sleep(seed % 5 / 200)
        if x[0] < 0.5 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os._exit(1)
        return ((x - 0.3) ** 2).sum() + np.random.default_rng(seed).normal() / 50

    problem = Problem(rowwise(mortal, workers=2, on_error="fail"), x0=[0.8, 0.8], lower=0, upper=1)
    result = minimize(problem, 60, seed=0, asynchronous=True)
    assert (result.status, 1 <= result.n_failed <= 2, result.cost <= 60) == ("budget", True, True)
    assert height(result.x[None]) < height(problem.x0[None]) / 4


def test_a_simulator_without_workers_is_refused():
    with pytest.raises(ValueError, match="needs a simulator with workers"):
        minimize(bowl(), 60, asynchronous=True)


def test_jobs_of_a_queue_each_take_rows_of_their_own(tmp_path):
    run, jobs = tmp_path / "run.toml", [tmp_path / f"job{i}.csv" for i in range(8)]
    run.write_text("x0 = [0.5, 0.5]\nbudget = 40\nlow_cost = 0.1\nseed = 0")
    for job in jobs:
        assert main(["ask", str(run), str(job), "--new", "2"]) == 0
        table = pd.read_csv(job)
        table.assign(value=table["x[0]"] ** 2).to_csv(job, index=False)
    told = pd.concat(map(pd.read_csv, jobs))
    assert (told["id"].is_unique, told["fidelity"].nunique()) == (True, 2)
    assert main(["tell", str(run), *map(str, jobs)]) == 0
    assert len(torchbf.read_checkpoint(tmp_path / "run.jsonl")) == len(told)
