"""CVaR against its closed form for normal losses, and portfolios whose shares sum to one."""

import math
import shutil
import warnings
from pathlib import Path
from statistics import NormalDist

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import torch
from helpers import Script, Spy, tensor
from hypothesis import given, settings
from hypothesis import strategies as st

import torchbf
from torchbf import CVaR, Problem, minimize
from torchbf.cli import main
from torchbf.definition.equalities import Equalities
from torchbf.definition.projection import Projection
from torchbf.definition.risk import scores

FACTOR = NormalDist().pdf(NormalDist().inv_cdf(0.95)) / 0.05


def portfolio(dim, **changes):
    """The problem, the exact CVaR of shares, and its least value."""
    returns, spreads = (
        torch.linspace(0.1, 1.5, dim).double(),
        torch.linspace(0.4, 2.5, dim).double(),
    )

    def exact(x):
        return float(FACTOR * (x * spreads).norm() - x @ returns)

    x0 = torch.linspace(0.1, 1, dim).double() ** 2
    problem = Problem(
        lambda x, xi: -(x * (returns + spreads * xi)).sum(dim=1),
        sample=lambda n, generator: torch.randn(n, dim, generator=generator, dtype=torch.float64),
        x0=x0 / x0.sum(),
        lower=0,
        upper=1,
        equalities=(torch.ones(1, dim), [1]),
        risk=CVaR(0.95),
    )
    budget = scipy.optimize.LinearConstraint(np.ones(dim), 1, 1)
    best = scipy.optimize.minimize(
        lambda x: exact(tensor(x)), problem.x0, bounds=[(0, 1)] * dim, constraints=budget, tol=1e-12
    )
    return problem.replace(**changes), exact, best.fun


@pytest.mark.parametrize("seed", range(2))
def test_a_portfolio_of_four_closes_its_gap_and_reports_its_cvar(seed):
    problem, exact, best = portfolio(4)
    spy = Spy(problem)
    result = minimize(spy.problem, 40_000, seed=seed)
    assert exact(result.x) - best < 0.03 * (exact(problem.x0) - best)
    assert result.fun == pytest.approx(exact(result.x), abs=3 * result.stderr)
    assert ((spy.points.sum(dim=1) - 1).abs().max() < 1e-10, spy.points.min() >= 0) == (True, True)


def test_with_gradients_only_the_tail_pays_for_them():
    problem, exact, best = portfolio(40, gradient=True)
    result = minimize(problem, 100_000, seed=0)
    assert exact(result.x) == pytest.approx(best, rel=0.02)
    assert 0 < result.n_gradient < 0.06 * result.n_high


def test_the_worst_of_a_gain_is_its_lower_tail():
    problem, exact, _ = portfolio(4)
    gains = problem.replace(high=lambda x, xi: -problem.high(x, xi), maximize=True)
    estimate = torchbf.evaluate(gains, problem.x0, 20_000, seed=0)
    assert estimate.mean == pytest.approx(-exact(problem.x0), abs=3 * estimate.stderr)


@pytest.mark.parametrize(("level", "mean"), [(0.8, 8.5), (0.75, 8.2), (0.99, 9)])
def test_the_scores_have_the_mean_of_the_tail(level, mean):
    losses = tensor([3, 9, 0, torch.nan, 8, 1, 7, 2, 6, 4, 5])
    assert float(scores(CVaR(level), losses).nanmean()) == pytest.approx(mean)


def test_a_thin_tail_gets_a_warning_with_a_sufficient_budget():
    with pytest.warns(RuntimeWarning, match="give a budget of 10000 or more"):
        torchbf.Optimizer(portfolio(4)[0], 1000)


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 10**6), st.integers(1, 3))
def test_every_point_of_the_box_is_projected_and_its_gradient_follows(seed, rows):
    random = np.random.default_rng(seed)
    lower, upper = tensor([0, 0, -np.inf, 0, 1, 0, -5]), tensor([1, np.inf, 2, 1, 1, 3, 5])
    inside, matrix = tensor([0.3, 1, 0, 0.5, 1, 2, 0]), tensor(random.integers(-2, 3, (rows, 7)))
    project = Projection(
        Equalities(matrix, matrix @ inside), lower, upper, (upper > lower) * tensor(0.5), inside
    )
    points = (inside + tensor(random.normal(size=(20, 7)) * 3)).clamp(lower, upper)
    x = project(points)
    assert torch.allclose(x @ matrix.T, matrix @ inside, atol=1e-9)
    assert x.equal(x.clamp(lower, upper))
    point, move = (points[:1] + inside) / 2, tensor(random.normal(size=7)) * (upper > lower)
    slopes = project.pull_back(point, torch.eye(7).double()[None])[0] @ move
    differences = (project(point + 1e-6 * move) - project(point - 1e-6 * move))[0] / 2e-6
    assert torch.allclose(slopes[upper > lower], differences[upper > lower], atol=1e-5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"equalities": ([[1, 1], [2, 2]], [1, 3])}, "inconsistent: no x has"),
        ({"equalities": ([[1, 1]], [3])}, "no x within the bounds"),
        ({"equalities": ([1, 1], 0.9)}, "x0 breaks row 0"),
        ({"equalities": ([[1, 1, 1]], [1])}, r"shape \[m, 2\]"),
        ({"equalities": ([[1, 1]], [1]), "x0": [0, 1], "integer": [0]}, "whole"),
        ({"risk": 0.95}, "CVaR"),
    ],
)
def test_a_wrong_statement_is_refused_with_its_cause(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Problem(x0=[0.5, 0.5], lower=0, upper=1).replace(**changes)


def test_scipy_keeps_to_a_linear_equality_and_finds_an_optimum_on_a_bound():
    answer = scipy.optimize.minimize(
        lambda x: ((x - [0.9, 0.5, -0.3]) ** 2).sum(),
        [0.2, 0.3, 0.5],
        method=torchbf.scipy_method,
        bounds=[(0, 1)] * 3,
        constraints=scipy.optimize.LinearConstraint(np.ones(3), 1, 1),
        options={"maxfev": 200, "seed": 0},
    )
    assert answer.x == pytest.approx([0.7, 0.3, 0], abs=2e-3)


def test_the_run_file_takes_equalities(tmp_path):
    run, rows = tmp_path / "run.toml", tmp_path / "rows.csv"
    run.write_text(
        "x0 = [0.2, 0.8]\nlower = 0\nbudget = 50\nequalities = { A = [[1, 1]], b = [1] }"
    )
    assert main(["ask", str(run), str(rows)]) == 0
    table = pd.read_csv(rows)
    assert (table["x[0]"] + table["x[1]"]).to_numpy() == pytest.approx(1)
    assert table["x[0]"].nunique() > 2


def uniforms(n, generator):
    return torch.rand(n, generator=generator, dtype=torch.float64)


def mean_replication(loss, risk, constraints=0):
    """What a solver sees on average at the least size of a group, with its standard error."""
    seen = []

    def steps(task):
        for start in range(0, 2000, 100):
            seen.append((yield torchbf.Query("high", task.x0[None], 100, start)))

    script = Script(steps)
    script.handles = frozenset({"constraints"})
    problem = Problem(loss, sample=uniforms, x0=[0.0] * 200, constraints=constraints, risk=risk)
    with warnings.catch_warnings(action="ignore"):
        minimize(problem, 250_000, method=script, seed=0, validation=0)
    values = torch.cat(seen).view(2000, -1)[:, -1]
    return float(values.mean()), float(values.std()) / 2000**0.5


@pytest.mark.parametrize(
    ("loss", "cvar"),
    [
        (lambda u: (u < 0.1).double(), 1),
        (lambda u: (u < 0.02).double(), 0.2),
        (lambda u: (u < 0.2).double(), 1),
        (lambda u: u, 0.95),
        (lambda u: -u.log(), 1 - math.log(0.1)),
        (torch.special.ndtri, 1.755),
    ],
)
def test_a_solver_sees_a_cvar_without_the_bias_of_its_small_samples(loss, cvar):
    mean, stderr = mean_replication(lambda x, u: loss(u), CVaR(0.9))
    assert mean == pytest.approx(cvar, abs=3 * stderr + 0.01 * cvar)


@pytest.mark.parametrize("quantile", [lambda u: u, lambda u: -(1 - u).log(), torch.special.ndtri])
def test_a_solver_sees_the_quantile_of_a_margin(quantile):
    risk = [None, torchbf.Chance(at_most=0.02)]
    mean, stderr = mean_replication(lambda x, u: (u, quantile(u)), risk, constraints=1)
    assert mean == pytest.approx(float(quantile(tensor(0.98))), abs=3.5 * stderr)


def test_the_error_bar_of_a_thin_tail_covers_it():
    problem = Problem(lambda x, u: -u.log(), sample=uniforms, x0=[0.0], risk=CVaR(0.99))
    found = [torchbf.evaluate(problem, [0.0], 1000, seed) for seed in range(200)]
    assert sum(abs(each.mean - 1 + math.log(0.01)) < 2 * each.stderr for each in found) >= 180


def test_gradients_survive_a_region_where_every_row_fails():
    def loss(x, u):
        return ((x - 1).square().sum(dim=1) + 0.01 * u).where(x.amax(dim=1) < 0.9, torch.nan)

    problem = Problem(loss, sample=uniforms, x0=[0.0] * 10, gradient=True, risk=CVaR(0.8))
    assert minimize(problem, 6000, seed=0).fun < 1


def test_compare_judges_the_risk_and_not_the_true_mean():
    problem = torchbf.Benchmark(
        lambda x, u: x[:, 0] + u,
        sample=uniforms,
        x0=[0.5],
        lower=0,
        upper=1,
        budget=2000,
        risk=CVaR(0.9),
        true_mean=lambda x: x[:, 0] + 0.5,
    )
    table = torchbf.compare(problem, ["cobyqa"], runs=2, replications=2000).table()
    assert table.final_value.iloc[0] == pytest.approx(0.95, abs=0.01)


def test_a_checkpoint_of_the_last_release_goes_on_from_its_rows(tmp_path):
    problem = Problem(
        lambda x, u: (x[:, 0] - 0.3) ** 2 + x[:, 0] * u,
        sample=uniforms,
        x0=[0.8],
        lower=0,
        upper=1,
        risk=CVaR(0.5),
    )
    path = shutil.copy(Path(__file__).parents[1] / "data" / "checkpoint-v3-risk.jsonl", tmp_path)
    stored = torchbf.read_checkpoint(path)
    result = minimize(problem, 400, seed=0, checkpoint=path)
    pd.testing.assert_frame_equal(result.evaluations[: len(stored)], stored)
    assert len(stored) < result.cost <= 400
    assert result.x < 0.05


def test_insurance_is_bought_against_a_loss_that_just_fills_the_tail():
    def loss(x, u):  # Its CVaR is 1 − 0.15 x, and a small sample's own tail favours x = 0.
        return 0.85 * x[:, 0] + (1 - x[:, 0]) * (u < 0.1)

    problem = Problem(loss, sample=uniforms, x0=[0.5], lower=0, upper=1, risk=CVaR(0.9))
    assert sum(float(minimize(problem, 4000, seed=seed).x) > 0.8 for seed in range(5)) >= 4
