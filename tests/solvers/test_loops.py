"""A user's own loop as a method."""

import contextlib
import threading

import numpy as np
import pytest
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from helpers import Spy, bowl, height, high, path_of

import torchbf
from torchbf import as_solver, minimize


def bayesian(objective):
    bounds = torch.stack([objective.lower, objective.upper])
    x = torch.rand(6, 2, dtype=torch.float64)
    y = objective(x)
    while objective.remaining >= 1:
        model = SingleTaskGP(x, -y[:, None])
        new, _ = optimize_acqf(LogExpectedImprovement(model, -y.min()), bounds, 1, 1, 16)
        x, y = torch.cat([x, new]), torch.cat([y, objective(new)])
        objective.recommend(x[model.posterior(x).mean.argmax()])


def test_a_botorch_loop_repeats_resumes_and_leaves_the_global_generator_alone(tmp_path):
    path, before, solver = tmp_path / "run.jsonl", torch.get_rng_state(), as_solver(bayesian)
    options = {"method": solver, "seed": 0, "validation": 0}
    whole = minimize(bowl(), 12, **options)
    minimize(bowl(), 12, checkpoint=path, callback=lambda record: record.cost > 8, **options)
    spy = Spy(bowl())
    resumed = minimize(spy.problem, 12, checkpoint=path, **options)
    assert (path_of(resumed), spy.rows("high")) == (path_of(whole), 3)
    assert (whole.method, height(whole.x[None]) < 0.1) == ("bayesian", True)
    assert torch.get_rng_state().equal(before)


def test_a_loop_has_its_own_units_its_own_sign_and_fresh_noise():
    seen = []

    def loop(objective):
        seen.extend(objective(objective.x0.numpy()) for _ in range(3))
        seen.extend(objective(np.array([[0.3, 0.3]] * 3)))

    spy = Spy(bowl(high=lambda x, xi: -high(x, xi), maximize=True))
    result = minimize(spy.problem, 100, method=as_solver(loop), seed=0, validation=0)
    assert seen == torch.cat([values for *_, values in spy.calls]).tolist()
    assert (len(set(seen)), result.x.tolist()) == (6, pytest.approx([0.3, 0.3]))


def test_loops_that_share_calls_keep_their_own_draws():
    def random_search(objective):
        while True:
            objective(np.random.rand(5, 2))

    solver = as_solver(random_search)
    runs = torchbf.compare(bowl(), solver, runs=2, budget=40, progress=False).runs
    alone = torchbf.compare(bowl(), solver, runs=1, seed=1, budget=40, progress=False).runs
    assert path_of(runs[1].result) == path_of(alone[0].result) != path_of(runs[0].result)


def test_a_point_outside_the_box_is_refused():
    with pytest.raises(ValueError, match="within objective"):
        minimize(bowl(), 40, method=as_solver(lambda objective: objective([2.0, 0.5])))


def test_a_feasible_start_is_kept_while_every_trial_is_infeasible():
    def loop(objective):
        while True:
            objective([[0.1], [0.2]])

    problem = torchbf.Problem(
        lambda x, xi: (x[:, 0], 0.3 - x[:, 0]), x0=[0.4], lower=0, upper=1, constraints=1
    )
    result = minimize(problem, 10, method=as_solver(loop), seed=0, validation=0)
    assert float(result.x) == pytest.approx(0.4)


def test_each_thread_of_a_loop_gets_the_value_of_its_own_point():
    errors, threads = [], []

    def work(objective, x):
        with contextlib.suppress(GeneratorExit, RuntimeError):
            while True:
                errors.append(abs(float(objective([x])) - x))

    def loop(objective):
        threads.extend(threading.Thread(target=work, args=(objective, k / 4)) for k in range(4))
        for action in (threading.Thread.start, threading.Thread.join):
            for thread in threads:
                action(thread)

    problem = torchbf.Problem(lambda x, xi: x[:, 0], x0=[0.4], lower=0, upper=1)
    minimize(problem, 100, method=as_solver(loop), seed=0, validation=0)
    for thread in threads:
        thread.join(10)
    assert not any(thread.is_alive() for thread in threads)
    assert len(errors) > 90
    assert max(errors) < 1e-9
