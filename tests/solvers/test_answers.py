"""The answer rests on what was paid for, and `converged` is true."""

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import Script, Spy, bowl, height, high, low, normals

import torchbf
from torchbf import Choice, Problem, Query, Space, minimize

pytestmark = pytest.mark.parametrize("seed", range(2))


@pytest.mark.parametrize(
    ("limit", "upper", "least"), [(5, 10, 5), (4.5, 10, 5), (370.2, 5000, 371)]
)
def test_the_least_feasible_whole_number_is_found(limit, upper, least, seed):
    problem = Problem(
        lambda x, xi: (x[:, 0], limit - x[:, 0]),
        x0=[upper - 1],
        lower=0,
        upper=upper,
        integer=[0],
        constraints=1,
    )
    result = minimize(problem, 400, seed=seed)
    assert (result.x.item(), result.feasible) == (least, True)


def test_a_table_without_structure_is_searched_whole(seed):
    table = torch.tensor(np.random.default_rng(seed).permutation(75)).view(5, 5, 3).double()
    space = Space(a=Choice(*"abcde"), b=Choice(*"vwxyz"), c=(0, 2, "int"))
    result = minimize(Problem(lambda x, xi: table[tuple(x.long().T)], space=space), 1500, seed=seed)
    assert (result.status, result.fun) == ("converged", 0)


@pytest.mark.parametrize("budget", [25, 70])
def test_without_noise_the_answer_is_the_best_point_seen(budget, seed):
    spy = Spy(bowl(high=lambda x, xi: height(x) + 0.1 * (30 * x).sin().sum(dim=1), low=None))
    result = minimize(spy.problem, budget, seed=seed, validation=0)
    assert result.fun == min(float(values.min()) for *_, values in spy.calls)


def test_a_constraint_that_is_zero_where_it_holds_is_met(seed):
    def simulator(x, xi):
        return -x @ x.new_tensor([1, 2, 3]) + 0.1 * xi[:, 0], x[:, 1]

    problem = Problem(
        simulator,
        sample=normals,
        x0=[0] * 3,
        lower=0,
        upper=1,
        integer=[0, 1, 2],
        constraints=1,
        crn=False,
    )
    result = minimize(problem, 150, seed=seed)
    assert (result.x.tolist(), result.feasible) == ([1, 0, 1], True)


@pytest.mark.parametrize("noise", [0, 0.02])
def test_a_well_beyond_a_plateau_is_found(noise, seed):
    problem = bowl(
        high=lambda x, xi: -(1 - height(x) / 0.04).relu() * (1 + noise * xi[:, 0]), low=None
    )
    assert minimize(problem, 300, seed=seed).fun < -0.95


def test_a_wrong_row_among_the_data_is_found_out(seed):
    x = torch.rand(30, 2, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
    data = pd.DataFrame(
        {"x0": x[:, 0], "x1": x[:, 1], "value": height(x).index_fill(0, torch.tensor([3, 7]), -500)}
    )
    assert height(minimize(bowl(low=None), 60, seed=seed, data=data).x[None]) < 0.01


def test_the_best_level_of_a_ladder_is_the_one_that_is_bought(seed):
    problem = bowl(
        low=[lambda x, xi: xi[:, 1] * x[:, 1], low, high], low_cost=[0.1, 0.9, 0.02], crn=False
    )
    counts = minimize(problem, 200, seed=seed).replications
    assert counts["low[2]"] > 20 * max(counts["low[0]"], counts["low[1]"])


@pytest.mark.parametrize(("claim", "said"), [(-1.0, True), (0.0, False)])
def test_an_estimate_that_the_validation_contradicts_is_named(claim, said, seed):
    def steps(task):
        yield Query("high", task.x0[None], 4)
        task.recommend(torch.tensor([-2.5, -2.0]).double(), claim, 0.02)

    result = minimize(bowl(), 100, method=Script(steps), seed=seed)
    assert ("did not hold on fresh replications" in result.message) == said


@pytest.mark.parametrize("form", [torch.abs, torch.square, lambda g: torch.stack([g, -g], dim=1)])
def test_an_equality_among_the_known_constraints_is_refused(form, seed):
    problem = bowl(x0=[0.25, 0.75], known_constraints=lambda x: form(x.sum(dim=1) - 1))
    with pytest.raises(ValueError, match=r"equalities=\(A, b\)"):
        minimize(problem, 100, seed=seed)


def test_a_model_that_diverged_runs_have_spoilt_does_not_choose_the_answer(seed):
    problem = torchbf.problems.get("digits-network")
    x = torchbf.minimize(problem, problem.budget, seed=104 + seed).x
    assert torchbf.evaluate(problem, x, 3, seed=0).mean < 0.4  # Chance is 2.3.
