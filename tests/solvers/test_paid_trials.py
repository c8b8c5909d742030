"""A low fidelity or earlier data never mislead for long, and the answer uses what was paid for."""

import math
import time
from functools import partial

import pandas as pd
import pytest
import torch
from helpers import normals, tensor

import torchbf
from torchbf import Choice, Problem, Space, minimize
from torchbf.estimation.differences import paired_loss, ranked
from torchbf.solvers.plus.incumbent import Incumbent, choose

SPACE = Space(kind=Choice("a", "b", "c"), **{f"v{i}": (0, 1) for i in range(9)})


def training(x, xi, epochs=27):
    """The middle of the box has a loss near 3."""
    loss = 8 * (x[:, 1] - 0.1) ** 2 + 4 * (x[:, 2] - 0.9) ** 2 + (x[:, 0] == 0)
    return loss + 1 / epochs + 0.02 * xi[:, 0]


def true_loss(x):
    return float(training(x[None], torch.zeros(1, 1)))


@pytest.mark.parametrize("budget", [10, 15, 20])
def test_a_small_budget_keeps_the_screened_point(budget):
    lows = [partial(training, epochs=epochs) for epochs in (9, 3, 1)]
    problem = Problem(training, lows, low_cost=[1 / 3, 1 / 9, 1 / 27], space=SPACE, sample=normals)
    assert true_loss(minimize(problem, budget, seed=0).x) < true_loss(problem.x0) / 2


@pytest.mark.parametrize("ending", ["time_limit", "interrupted"])
def test_a_run_that_ends_during_the_screening_has_the_best_point_so_far(ending, monkeypatch):
    clock, seen = [time.monotonic()], []

    def simulator(x, xi):
        if ending == "interrupted" and len(seen) >= 20:
            raise KeyboardInterrupt
        clock[0] += len(x)
        seen.extend(map(true_loss, x))
        return training(x, xi)

    monkeypatch.setattr("torchbf.driver.deadline.monotonic", lambda: clock[0])
    problem = Problem(simulator, space=SPACE, sample=normals)
    result = minimize(problem, 1000, seed=0, time_limit=35 if ending == "time_limit" else None)
    assert result.status == ending
    assert true_loss(result.x) < min(seen) + 0.1


@pytest.mark.parametrize("seed", range(2))
def test_a_choice_that_the_low_fidelity_misranks_is_found(seed):
    def level(*extra):
        def simulator(x, xi):
            bowl = 4 * (x[:, 0] - 0.3) ** 2 + 4 * (x[:, 1] - 0.7) ** 2
            return bowl + tensor(extra)[x[:, 2].long()] + 0.05 * xi[:, 0]

        return simulator

    space = Space(a=(0, 1), b=(0, 1), kind=Choice("steel", "alu", "glass", "wood"))
    high, low = level(0.6, 0.3, 0, 0.9), level(0.3, 0, 0.9, 0.6)
    problem = Problem(high, low, low_cost=0.1, space=space, sample=normals, crn=False)
    assert minimize(problem, 60, seed=seed).params["kind"] == "glass"


def test_short_runs_that_miss_congestion_do_no_harm():
    price = tensor([0.3, 1, 0.5, 2])

    def run(x, xi, longest, spread):
        queue, s = 1 / (x - 1 + 1 / longest), spread / x
        return (queue * (s * xi - s * s / 2).exp()).sum(dim=1) + x @ price

    def gaps(problem):
        ends = torch.stack([minimize(problem, 40, seed=seed).x for seed in range(12)])
        return run(ends, 0, math.inf, 0) - run(1 + price[None] ** -0.5, 0, math.inf, 0)

    problem = Problem(
        lambda x, xi: run(x, xi[:, :4], math.inf, 0.6),
        lambda x, xi: run(x, xi[:, 4:], 1, 1),
        low_cost=0.14,
        sample=lambda n, generator: torch.randn(n, 8, generator=generator, dtype=torch.float64),
        x0=[4.5] * 4,
        lower=1.2,
        upper=6,
    )
    assert (gaps(problem) / gaps(problem.replace(low=None))).log().mean().exp() < 1.5


@pytest.mark.parametrize("offset", [-1.0, 1.0])
def test_earlier_data_may_sit_at_another_level(offset):
    def mean(x):
        return 4 * (x - tensor([0.3, 0.7, 0.4])).square().sum(dim=-1)

    generator = torch.Generator().manual_seed(5)
    x = torch.rand(60, 3, generator=generator, dtype=torch.float64)
    data = pd.DataFrame(x.numpy(), columns=["x[0]", "x[1]", "x[2]"])
    data["value"] = (mean(x) + 0.05 * normals(60, generator)[:, 0] + offset).numpy()
    box = {"x0": [0.8, 0.2, 0.8], "lower": 0, "upper": 1}
    problem = Problem(lambda x, xi: mean(x) + 0.05 * xi[:, 0], sample=normals, crn=False, **box)
    result = minimize(problem, 100, seed=0, data=data)
    assert mean(result.x) < 0.01


@pytest.mark.parametrize("seed", range(2))
def test_with_more_workers_than_points_the_best_that_was_told_is_the_answer(seed):
    def cost(x):
        return float((x[0] - 3) ** 2 + (x[1] != 2))

    problem = Problem(space=Space(n=(1, 4, "int"), kind=Choice(*"abc")), x0={"n": 1}, crn=False)
    optimizer, running = torchbf.Optimizer(problem, 64, seed=seed), []
    while not optimizer.done:
        while len(running) < 32 and (request := optimizer.ask(1)):
            running.append(request)
        request = running.pop(0)
        optimizer.tell(cost(request.x[0]), ids=request.ids[0])
    assert cost(optimizer.result().x) == 0


@pytest.mark.parametrize("seed", range(2))
def test_one_lucky_trial_of_a_loss_of_0_or_1_is_not_the_answer(seed):
    def chance(x):
        return (x[..., 0] - 0.2) ** 2 / 1.5

    def loss(x, xi):
        return (torch.special.ndtr(xi[:, 0]) < chance(x)).double()

    problem = Problem(loss, sample=normals, x0=[-0.7], lower=-1, upper=1)
    assert chance(minimize(problem, 1000, seed=seed).x) < 0.1


def test_a_start_of_1e_16_is_as_good_as_zero():
    def simulator(x, xi):
        return (x - 2).square().sum(dim=1) + 0.05 * xi[:, 0]

    problem = Problem(simulator, sample=normals, x0=[1e-16] * 3, crn=False)
    assert (minimize(problem, 150, seed=0).x - 2).square().sum() < 0.05


@pytest.mark.parametrize(
    ("value", "stderr", "exact", "winner"),
    [
        (1.2, 0.05, False, "model"),  # The best value seen may be luck.
        (1.2, 0.05, True, "seen"),
        (-5.0, 0.05, False, "seen"),  # The model promises what nothing bears out.
        (1.0, 3.0, False, "seen"),
    ],
)
def test_the_answer_is_the_models_unless_the_best_point_seen_is_surer(value, stderr, exact, winner):
    found = {
        "model": Incumbent(tensor([0]), value, stderr),
        "seen": Incumbent(tensor([1]), 1.0, 0.1),
    }
    assert choose(found["model"], found["seen"], 2.0, exact) is found[winner]


def test_the_paired_test_is_students():
    from scipy import stats

    values, reference = normals(12, torch.Generator().manual_seed(0)).T
    loss = paired_loss(values, reference)
    assert loss.mean / loss.stderr == pytest.approx(stats.ttest_rel(values, reference).statistic)


def test_failing_is_never_a_gain():
    assert paired_loss(tensor([-9, math.nan, math.nan]), tensor([0, 0, 0])).mean == math.inf
    assert paired_loss(tensor([9, 9]), tensor([math.nan, math.nan])).clearly_better(3)


def test_points_rank_by_violation_then_by_value_with_failures_last():
    outputs = tensor([[math.nan, math.nan], [0, 2], [5, -1], [3, 0], [1, 1]])
    assert ranked(outputs).tolist() == [3, 2, 4, 1, 0]
