"""`check`'s verdict on the low fidelity. `scripts/tools/low_gains.py` makes low-gains.csv."""

import math
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import bowl, height

import torchbf
from torchbf.analysis.low_fidelity import Agreement, efficiency, judge
from torchbf.definition.loading import load_problem


def finding(problem, seed=0, budget=None):
    return torchbf.check(problem, budget, seed).findings["low fidelity"]


def pair(correlation, shape=height, **changes):
    """A bowl with independent noise, of which the low fidelity has so much."""
    mix = torch.tensor([correlation, math.sqrt(1 - correlation**2)], dtype=torch.float64)
    return bowl(
        high=lambda x, xi: height(x) + 0.05 * xi[:, 0],
        low=lambda x, xi: shape(x) + 0.05 * xi @ mix,
        crn=False,
    ).replace(**changes)


def waves(x):
    return torch.sin(90 * x.sum(dim=1))


@pytest.fixture(scope="module")
def judged():
    """A row for each of three checks of each problem whose gain has been measured."""
    rows = []
    for row in pd.read_csv(Path(__file__).parents[1] / "data/low-gains.csv").to_dict("records"):
        family, _, words = row["problem"].rstrip(")").partition("(")
        problem = load_problem(family, words.split(", ") if words else [])
        rows += [row | {"verdict": finding(problem, seed).verdict} for seed in range(3)]
    return pd.DataFrame(rows).assign(log=lambda table: np.log(table["gain"]))


@pytest.mark.xdist_group("judged")
def test_each_verdict_has_the_measured_gain_that_its_advice_claims(judged):
    gains = np.exp(judged.groupby("verdict")["log"].mean())
    assert gains["useless"] < 1 < gains["marginal"] < 1.25 < 1.5 < gains["helpful"]


@pytest.mark.xdist_group("judged")
def test_the_advice_is_seldom_contradicted_by_a_measured_gain(judged):
    side = judged["verdict"].map({"helpful": 1, "useless": -1})
    decided = judged.assign(agreement=side * judged["log"]).dropna()
    assert len(decided) > len(judged) / 2
    # Most useless ones make no difference, so the sign of their gain is chance.
    assert (judged["gain"][side == 1] > 1).mean() > 0.9
    assert (judged["gain"][side == -1] < 1.25).mean() > 0.7
    assert (decided["agreement"] < -2 * decided["log_stderr"]).mean() < 0.1


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("problem", "verdict", "reason"),
    [
        (pair(0.99), "helpful", "most of the noise"),
        (pair(0.99, low_cost=0.7), "useless", "costs too much"),
        (pair(0.99, high_cost=10, low_cost=0.7), "helpful", "costs 0.07 of high"),
        (pair(0), "marginal", "show the way"),
        (pair(0, waves), "useless", "not seen to follow"),
        (pair(0.99, crn=True), "marginal", "no noise left"),
        (pair(0, low=lambda x, xi: height(x)), "helpful", "none of the noise"),
        (pair(0, low=lambda x, xi: 0 * height(x)), "useless", "too small to compare"),
        (pair(0, low=lambda x, xi: math.nan * height(x)), "unknown", "Too few"),
    ],
)
def test_the_verdict_gives_its_reason(problem, verdict, reason, seed):
    found = finding(problem, seed)
    assert found.verdict == verdict
    assert reason in found.detail


def quiet(shape=height, loud=0.05, soft=0.002, **changes):
    """The fidelities share no noise, and that of low is `soft` where that of high is `loud`."""
    return bowl(
        high=lambda x, xi: height(x) + loud * xi[:, 0],
        low=lambda x, xi: 1 + 0.5 * shape(x) + soft * xi[:, 1],
        low_cost=0.3,
        crn=False,
    ).replace(**changes)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("problem", "verdict"),
    [
        (quiet(), "helpful"),
        (quiet(low_cost=0.9), "helpful"),
        (quiet(soft=0.012), "marginal"),
        (quiet(lambda x: height(x - 0.05), loud=1e-3, soft=0), "marginal"),
        (quiet(soft=0.05), "useless"),
        (quiet(waves), "useless"),
        (quiet(lambda x: 1e-3 * height(x)), "useless"),
    ],
)
def test_a_shape_is_worth_what_its_noise_and_price_allow(problem, verdict, seed):
    assert finding(problem, seed).verdict == verdict


def test_a_replication_is_worth_the_ratio_of_the_variances_in_the_unit_of_high():
    detail = finding(quiet(), budget=30_000).detail
    worth = float(detail.partition("as well as ")[2].split()[0])
    assert worth == pytest.approx((0.05 / (0.002 / 0.5)) ** 2, rel=0.05)


def test_a_shape_that_the_noise_of_high_hides_needs_a_larger_budget():
    def loud(x, xi):
        return height(x) + 20 * (x * xi).sum(dim=1)

    assert finding(quiet(high=loud, crn=True)).verdict == "unknown"
    assert finding(quiet(high=loud, crn=True), budget=300_000).verdict == "helpful"
    assert finding(quiet(waves, high=loud, crn=True), budget=300_000).verdict == "useless"


def test_a_precise_but_unrelated_fidelity_does_not_follow_by_chance():
    assert {finding(quiet(waves), seed).verdict for seed in range(40)} == {"useless"}


def test_the_finding_says_where_it_looked():
    seen = []

    def low(x, xi):
        seen.append(x[:, 0])
        return height(x)

    detail = finding(quiet(low=low)).detail
    least, most = torch.cat(seen).aminmax()
    assert f"within one scale of x0 (x[0] from {least:.4g} to {most:.4g}, x[1] from" in detail


@pytest.mark.parametrize("name", ["mm1", "inventory"])
def test_the_papers_shorter_runs_cost_too_much_for_their_noise(name):
    found = finding(torchbf.problems.get(name))
    assert found.verdict == "useless"
    assert "costs 0.3 of high" in found.detail
    assert "follows high, but costs too much" in found.detail


def test_the_correlations_are_measured_through_failures_and_units():
    problem = pair(0.8)

    def low(x, xi):
        return (-1e200 * problem.low(x, xi)).where(torch.sin(1e3 * xi[:, 1]) < 0.9, math.nan)

    detail = finding(problem.replace(low=low), budget=100_000).detail
    assert "noise has a correlation of -0.80" in detail
    assert "mean has a correlation of -1.00" in detail


@pytest.mark.parametrize("has_both", [False, True])
@pytest.mark.parametrize(("correlation", "cost"), [(0.99, 0.05), (0.8, 0.3), (0.3, 0.3), (0.9, 2)])
def test_the_efficiency_is_that_of_the_best_mix_of_replications(correlation, cost, has_both):
    lows = np.geomspace(1, 1000, 5000)  # for each high-fidelity replication
    variance = 1 - correlation**2 + correlation**2 / lows
    best = max(1, (1 / variance / (1 + cost * (lows - has_both))).max())
    assert efficiency(correlation, cost, has_both) == pytest.approx(best, rel=1e-4)


def test_the_advice_follows_the_verdict_and_its_remedy_works():
    values = (math.nan, -0.95, 0, 0.7, 0.95, 1)
    for noise, signal, cost, both in product(values, values, (1e-3, 0.1, 0.3, 2), (False, True)):
        verdict, detail, advice = judge(Agreement(noise, signal), cost, both)
        assert "nan" not in detail
        assert ("Keep it" in advice) == (verdict == "helpful") == ("To help" not in advice)
        if needed := advice.partition("correlation of ")[2][:4]:
            assert not abs(noise) >= float(needed)
            assert judge(Agreement(float(needed), signal), cost, both)[0] == "helpful"
