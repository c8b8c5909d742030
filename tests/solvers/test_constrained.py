"""The first-order method under constraints, and limits on a chance, against closed forms."""

import math
from statistics import NormalDist

import numpy as np
import pytest
import scipy.optimize
import torch
from helpers import Spy, tensor

import torchbf
from torchbf import Chance, CVaR, Problem, minimize, problems


def normals(*shape):
    return lambda n, generator: torch.randn(n, *shape, generator=generator, dtype=torch.float64)


def judged(problem, x):
    """The cost over the least one, and the largest constraint."""
    return float(problem.true_mean(x[None])) / problem.optimum, float(
        problem.true_constraints(x[None]).max()
    )


def shares(dim=20, **changes):
    """The point nearest to 1 whose mean is at most 0.5 has 0.5 in each variable."""

    def simulate(x, z):
        return (x - 1 + 0.3 * z).square().mean(dim=1), (x * (1 + 0.3 * z)).mean(dim=1) - 0.5

    problem = Problem(
        simulate,
        sample=normals(dim),
        x0=torch.linspace(0, 0.3, dim),
        lower=-1,
        upper=2,
        constraints=1,
        gradient=True,
    )
    return problem.replace(**changes)


def rough(x, z):
    value, limit = shares().high(x, z)
    return 0.9 * value, 1.1 * limit + 0.2


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"x0": [1.5] * 20},
        {"gradient": False},
        {"crn": False},
        {"dtype": torch.float32},
        {"low": rough, "low_cost": 0.05},
        {"x0": [0.1] * 20, "equalities": ([[1, -1] + [0] * 18], [0])},
    ],
    ids=["plain", "infeasible start", "values", "independent", "float32", "ladder", "equality"],
)
def test_the_answer_is_just_inside_the_limit(changes):
    result = minimize(shares(**changes), 5000, seed=0)
    assert (result.method, result.feasible) == ("multilevel", True)
    assert 0.485 < result.x.mean() < 0.501
    assert (result.x - 0.5).square().mean() < 0.01


@pytest.mark.parametrize(("segments", "batch"), [(50, 128), (300, 1)])
def test_a_mast_is_not_led_across_the_pole_of_its_limit(segments, batch):
    problem = problems.get("mast", segments=segments)
    for seed in range(3):
        cost, sway = judged(problem, minimize(problem, 5200, batch=batch, seed=seed).x)
        assert (cost < 1.15, sway < 0.02) == (True, True)


@pytest.mark.parametrize("gradient", [True, False])
@pytest.mark.parametrize("in_numpy", [False, True])
def test_no_simulated_point_breaks_a_known_constraint(gradient, in_numpy):
    def ball(x):
        return (
            np.square(x.numpy()).mean(axis=1) - 0.25 if in_numpy else x.square().mean(dim=1) - 0.25
        )

    spy = Spy(shares(high=lambda x, z: shares().high(x, z)[0], constraints=0, gradient=gradient))
    result = minimize(spy.problem.replace(known_constraints=ball), 4000, seed=0)
    assert result.method == "multilevel"
    assert spy.points.detach().square().mean(dim=1).max() <= 0.25
    assert (result.x - 1).square().mean() < 0.25 * 1.04


def test_without_noise_it_converges_onto_the_limit_from_inside():
    result = minimize(shares(sample=lambda n, generator: torch.zeros(n, 20)), 3000, seed=0)
    assert result.status == "converged"
    assert 0.5 - 1e-6 < result.x.mean() <= 0.5


def test_limits_at_odds_give_the_least_violation_and_say_so():
    def simulate(x, z):
        return x.square().mean(dim=1), (x - 1).square().mean(dim=1) + 0.1 + 0.05 * z[:, 0]

    result = minimize(shares(high=simulate), 3000, seed=0)
    assert (result.feasible, result.status) == (False, "budget")
    assert "no feasible point" in result.message
    assert (result.x - 1).square().mean() < 0.05


@pytest.mark.parametrize("stacked", [False, True])
@pytest.mark.parametrize("dim", [2, 10])
def test_an_event_of_0_or_1_still_limits_a_problem_with_gradients(stacked, dim):
    def simulate(x, z):
        both = (x - 1).square().mean(dim=1), (x.mean(dim=1) + 0.2 * z[:, 0] > 0.8).double() - 0.1
        return torch.stack(both, dim=1) if stacked else both

    result = minimize(shares(dim, high=simulate), 4000, method="multilevel", seed=0)
    best = 0.8 - 0.2 * NormalDist().inv_cdf(0.9)
    assert result.x.mean() < best + 0.01
    start, end = ((x - 1).square().mean() - (1 - best) ** 2 for x in (shares(dim).x0, result.x))
    assert end < start / 4


def test_a_first_sample_that_misses_an_event_does_not_hold_the_search_beyond_its_limit():
    def simulate(x, z):
        return (x - 1).square().mean(dim=1), (x.mean(dim=1) + 0.2 * z[:, 0] > 0.8).double() - 0.1

    problem = shares(2, high=simulate)
    runs = [minimize(problem, 4000, method="multilevel", seed=s, validation=0) for s in range(6)]
    chances = [NormalDist().cdf((float(run.x.mean()) - 0.8) / 0.2) for run in runs]
    assert max(chances) < 0.16
    assert np.median(chances) == pytest.approx(0.08, abs=0.04)


@pytest.mark.parametrize(("dim", "budget"), [(2, 8000), (20, 30_000)])
@pytest.mark.parametrize("law", ["normal", "uniform"])
def test_a_chance_is_kept_by_a_little(dim, budget, law):
    def simulate(x, z):
        load = z[:, 0] if law == "normal" else 2 * torch.special.ndtr(z[:, 0])
        return (x - 1).square().mean(dim=1), x.mean(dim=1) + 0.2 * load - 0.8

    result = minimize(shares(dim, high=simulate, risk=[None, Chance(at_most=0.05)]), budget, seed=0)
    room = (0.8 - float(result.x.mean())) / 0.2
    chance = 1 - (NormalDist().cdf(room) if law == "normal" else room / 2)
    assert 0.015 < chance < 0.053
    assert float(result.constraints[0]) + 0.05 == pytest.approx(
        chance, abs=4 * float(result.constraint_stderrs[0])
    )


def test_a_constraint_can_be_a_cvar():
    def simulate(x, z):
        return (x - 1).square().mean(dim=1), x.mean(dim=1) + 0.2 * z[:, 0] - 0.8

    result = minimize(shares(10, high=simulate, risk=[None, CVaR(0.9)]), 12_000, seed=0)
    best = 0.8 - 0.2 * NormalDist().pdf(NormalDist().inv_cdf(0.9)) / 0.1
    assert best - 0.04 < result.x.mean() < best + 0.005


def test_a_rare_chance_names_the_budget_that_it_needs():
    with pytest.warns(RuntimeWarning, match="chance of 0.001; give a budget of 50000 or more"):
        torchbf.Optimizer(shares(2, risk=[None, Chance(at_most=0.001)]), 40_000)


@pytest.mark.parametrize(
    ("risk", "message"),
    [([None], "one for the objective"), ([Chance(at_most=0.1), None], "belongs to a constraint")],
)
def test_a_wrong_list_of_risks_is_refused(risk, message):
    with pytest.raises(ValueError, match=message):
        shares(risk=risk)


def test_check_judges_the_noise_of_a_constraint():
    def simulate(x, z):
        return x.sum(dim=1), 10 - x.sum(dim=1) + z[:, 0] * x[:, 0]

    problem = shares(2, high=simulate, low=simulate, low_cost=0.05, x0=[1, 1], gradient=False)
    findings = torchbf.check(problem, seed=0).findings
    assert findings["common inputs"].verdict == findings["low fidelity"].verdict == "helpful"
    assert "constraint[0]" in findings["low fidelity"].detail


@pytest.mark.parametrize(
    "constraint",
    [
        {"type": "ineq", "fun": lambda x: 7.5 - x @ x},
        {"type": "ineq", "fun": lambda x: 7.5 - x @ x, "jac": lambda x: -2 * x},
        scipy.optimize.NonlinearConstraint(lambda x: x @ x, -math.inf, 7.5, keep_feasible=True),
        scipy.optimize.LinearConstraint(np.ones(30), ub=15),
    ],
)
def test_scipys_constraints_go_with_its_gradients(constraint):
    luck = np.random.default_rng(0)

    def noisy(x):
        miss = x - 1 + 0.1 * luck.normal(size=30)
        return miss @ miss, 2 * miss

    found = scipy.optimize.minimize(
        noisy,
        np.zeros(30),
        jac=True,
        method=torchbf.scipy_method,
        constraints=constraint,
        options={"maxfev": 1500, "seed": 0},
    )
    assert (found.success, found.result.n_gradient > 0) == (True, True)
    assert (tensor(found.x) - 0.5).abs().max() < 0.05
    assert found.x.sum() <= 15
