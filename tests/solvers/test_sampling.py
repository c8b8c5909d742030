import math

import numpy as np
import pytest
import torch
from helpers import Spy, bowl, normals, tensor
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import torchbf
from torchbf.estimation.differences import failure_penalties, paired_differences
from torchbf.estimation.moments import ControlVariate, correction, fit_control_variate
from torchbf.solvers.astro.allocation import allocate
from torchbf.solvers.astro.site import Site

NAN = math.nan


def correlated(rho, **changes):
    """Mean 3 and deviation 2, with a biased low fidelity of correlation `rho`."""
    return bowl(
        high=lambda x, xi: 3 + 2 * xi[:, 0],
        low=lambda x, xi: 10 + 5 * (rho * xi[:, 0] + math.sqrt(1 - rho**2) * xi[:, 1]),
        **changes,
    )


def draws(rho, repeats, size):
    xi = normals(repeats * size, torch.Generator().manual_seed(0))
    problem = correlated(rho)
    return problem.high(None, xi).view(repeats, size), problem.low(None, xi).view(repeats, size)


def test_the_estimator_is_unbiased_with_the_predicted_variance():
    high, low = draws(0.9, 20_000, 60)
    split = ControlVariate(0.9 * 2 / 5, unexplained=4 * 0.19, explained=4 * 0.81)
    estimates = high[:, :10].mean(dim=1) + correction(low, 10, split.coefficient)
    assert float(estimates.mean()) == pytest.approx(3, abs=0.01)
    assert float(estimates.var()) == pytest.approx(split.variance(10, 60), rel=0.04)


def test_a_site_predicts_its_own_variance_with_a_fitted_coefficient():
    estimates = []
    for high, low in zip(*draws(0.9, 1500, 300), strict=True):
        site = Site(tensor([0]))
        site.high, site.low = high[:40], low
        estimates.append(site.estimate())
    means = np.array([estimate.mean for estimate in estimates])
    assert means.mean() == pytest.approx(3, abs=0.015)
    assert means.var() == pytest.approx(np.mean([e.variance for e in estimates]), rel=0.12)


def test_the_fit_matches_a_linear_regression():
    high, low = (each[0] for each in draws(0.7, 1, 30))
    line = stats.linregress(low, high)
    split = fit_control_variate(high, low)
    residuals = high - line.intercept - line.slope * low
    assert split.coefficient == pytest.approx(line.slope)
    assert split.unexplained == pytest.approx(float(residuals.square().sum()) / 28)


sizes = st.floats(0.01, 100)


@given(
    sizes, sizes, st.floats(0.01, 1), st.floats(0.01, 2), st.integers(1, 99), st.integers(1, 400)
)
def test_the_allocation_matches_a_numerical_optimiser(a, b, target, low_cost, n0, v0):
    split = ControlVariate(1.0, a, b)
    n, v = allocate(split, target, (1.0, low_cost), (n0, v0))
    assert n0 <= n <= v >= v0
    assert split.variance(n, v) <= target * (1 + 1e-9)
    best = optimize.minimize(
        lambda logs: np.log(np.exp(logs) @ [1, low_cost]),
        np.log([1e5, 2e5]),
        bounds=[(math.log(n0), 20), (math.log(v0), 20)],
        constraints=[
            {"type": "ineq", "fun": lambda logs: np.log(target / split.variance(*np.exp(logs)))},
            {"type": "ineq", "fun": lambda logs: logs[1] - logs[0]},
        ],
        tol=1e-12,
    )
    assert n + low_cost * v == pytest.approx(math.exp(best.fun), rel=1e-5)


def test_a_good_low_fidelity_gives_the_precision_near_the_least_cost():
    spy = Spy(correlated(0.97, low_cost=0.02))
    estimate = torchbf.estimate_mean(spy.problem, [0.5, 0.5], stderr=0.02, seed=0)
    least = 4 * (math.sqrt(1 - 0.97**2) + 0.97 * math.sqrt(0.02)) ** 2 / 0.02**2
    assert estimate.stderr <= 0.02
    assert estimate.mean == pytest.approx(3, abs=0.06)
    assert estimate.cost == pytest.approx(least, rel=0.2)
    assert len(spy.calls) < 40


@pytest.mark.parametrize("problem", [correlated(0.0), correlated(0.99, low_cost=1.5)])
def test_a_useless_or_dear_low_fidelity_is_left_alone(problem):
    estimate = torchbf.estimate_mean(problem, [0.5, 0.5], stderr=0.05, seed=0)
    assert estimate.stderr <= 0.05
    assert estimate.cost == pytest.approx(4 / 0.05**2, rel=0.12)
    assert estimate.n_low <= 80


def test_a_budget_limits_the_estimate_and_its_error_says_so():
    estimate = torchbf.estimate_mean(correlated(0.9), [0.5, 0.5], 1e-4, budget=200, seed=0)
    assert 190 <= estimate.cost <= 200
    assert 0.05 < estimate.stderr < 0.15


def test_evaluate_matches_a_t_interval_on_fresh_inputs():
    spy = Spy(correlated(0.5))
    estimate = torchbf.evaluate(spy.problem, [0.5, 0.5], 12, seed=0)
    _, _, fresh, values = spy.calls[0]
    assert estimate.interval == pytest.approx(stats.ttest_1samp(values, 0).confidence_interval())
    torchbf.minimize(spy.problem, 40, method="astro-df", seed=0)
    assert not torch.isin(fresh, spy.calls[1][2]).any()


def test_evaluate_refuses_a_point_outside_the_box():
    with pytest.raises(ValueError, match=r"x\[0\] = 2.0"):
        torchbf.evaluate(bowl(), [2, 0], 10)


def test_a_failure_on_common_inputs_is_never_a_gain():
    centre = tensor([0, 10, 20, NAN])
    values = tensor([[1, 13, NAN, 0], [-3, 7, NAN, 0], [-9, NAN, NAN, 0]])
    changes = paired_differences(values, centre)
    assert changes[:2].tolist() == pytest.approx([7 / 3, -2])
    assert changes[2].isnan()


def test_a_failure_on_private_inputs_counts_as_the_worst_value_seen():
    samples = [tensor([1, 2]), tensor([1, 3, 2, NAN]), tensor([0, NAN, NAN])]
    penalties = failure_penalties(samples, centre=tensor([4, 6]))
    assert penalties[:2].tolist() == [0, 1]
    assert penalties[2].isnan()
