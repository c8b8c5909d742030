"""Awkward simulators, which the trust-region methods must all get right."""

import math

import pytest
import torch
from helpers import Spy, bowl, height, high, low, tensor

import torchbf

pytestmark = pytest.mark.parametrize("method", ["astro-bfdf-plus", "astro-bfdf", "astro-df"])
MIDDLE = [0.3, 0.3]


def exact(x, xi):
    return height(x)


CASES = {
    "no noise": ({"high": exact, "low": lambda x, xi: height(x + 0.1)}, MIDDLE),
    "no low": ({"low": None}, MIDDLE),
    "constant low": ({"low": lambda x, xi: torch.ones(len(x))}, MIDDLE),
    "opposed low": ({"low": lambda x, xi: -high(x, xi)}, MIDDLE),
    "identical low": ({"low": high}, MIDDLE),
    "failing low": ({"low": lambda x, xi: x[:, 0] * torch.nan}, MIDDLE),
    "equal cost": ({"low_cost": 1}, MIDDLE),
    "dear low": ({"low_cost": 3, "both": lambda x, xi: (high(x, xi), low(x, xi))}, MIDDLE),
    "corner start": ({"x0": [1, 0]}, MIDDLE),
    "optimum on a bound": ({"lower": [0.1 * 6, 0]}, [0.6, 0.3]),
    "fixed variable": ({"lower": [0, 0.7], "upper": [1, 0.7]}, [0.3, 0.7]),
    "all fixed": ({"lower": [0.8, 0.7], "upper": [0.8, 0.7]}, [0.8, 0.7]),
    "no bounds from zero": ({"x0": [0, 0], "lower": -math.inf, "upper": math.inf}, MIDDLE),
    "huge offset": ({"high": lambda x, xi: high(x, xi) + 1e9}, MIDDLE),
    "tiny scale": ({"high": lambda x, xi: high(x, xi) * 1e-30}, MIDDLE),
    "one variable": ({"x0": [0.9], "lower": 0, "upper": 1}, [0.3]),
    "maximise": (
        {"high": lambda x, xi: -high(x, xi), "low": lambda x, xi: -low(x, xi), "maximize": True},
        MIDDLE,
    ),
    "float32": ({"dtype": torch.float32, "lower": [0.7, 0], "upper": [1, 0.8]}, [0.7, 0.3]),
    "failing region": (
        {"high": lambda x, xi: torch.where(x[:, 0] < 0.5, -torch.inf, high(x, xi))},
        [0.5, 0.3],
    ),
    "oblique failing region": (
        {"high": lambda x, xi: high(x, xi).where(x.sum(dim=1) > 0.5, torch.nan)},
        MIDDLE,
    ),
    "sporadic failures": (
        {"high": lambda x, xi: high(x, xi).where(xi[:, 1] < 1.3, torch.nan)},
        MIDDLE,
    ),
    "failures hide the bad draws": (
        {"high": lambda x, xi: high(x, xi).where((x[:, 1] > 0.25) | (xi[:, 0] < 0), torch.nan)},
        MIDDLE,
    ),
}
# These are about how the problem is stated, which does not depend on the kind of noise.
CRN_ONLY = {"corner start", "fixed variable", "all fixed", "no bounds from zero", "maximise"}


def budget_for(method, case, crn):
    """The default needs fewer replications, and spends more time on each."""
    if method != "astro-bfdf-plus":
        return 500 if crn else 1000
    return 100 if "fail" in case else 25 if crn else 50


@pytest.mark.parametrize(
    ("case", "crn"),
    [(case, True) for case in CASES] + [(case, False) for case in CASES if case not in CRN_ONLY],
)
def test_the_answer_is_right_and_no_point_leaves_the_box(method, case, crn):
    changes, answer = CASES[case]
    spy = Spy(problem := bowl(crn=crn, **changes))
    result = torchbf.minimize(spy.problem, budget_for(method, case, crn), method=method, seed=2)
    assert result.x.tolist() == pytest.approx(answer, abs=0.03 if crn else 0.16)
    assert result.status in ("budget", "converged")
    assert math.isfinite(result.fun)
    assert ((problem.lower <= spy.points) & (spy.points <= problem.upper)).all()


def test_a_constant_objective_ends_promptly_at_x0(method):
    problem = bowl(high=lambda x, xi: torch.full((len(x),), 0.1))
    result = torchbf.minimize(problem, 1e9, method=method, seed=0)
    assert result.status == "converged"
    assert result.cost < 5000
    assert result.x.tolist() == [0.8, 0.7]


def test_without_noise_the_run_converges_to_rounding_with_budget_left(method):
    result = torchbf.minimize(bowl(high=exact), 1e9, method=method, seed=0)
    assert result.status == "converged"
    assert result.x.tolist() == pytest.approx(MIDDLE, abs=1e-4)
    assert result.cost < 5000


def test_a_far_optimum_is_reached_without_bounds(method):
    problem = torchbf.Problem(lambda x, xi: height(x - 100), x0=[0, 0])
    result = torchbf.minimize(problem, 200 if "plus" in method else 2000, method=method, seed=0)
    assert result.x.tolist() == pytest.approx([100.3, 100.3], abs=0.1)


def test_an_objective_unbounded_below_ends_with_finite_numbers(method):
    problem = torchbf.Problem(lambda x, xi: x[:, 0], x0=[0])
    result = torchbf.minimize(problem, 300 if "plus" in method else 1500, method=method, seed=0)
    assert -math.inf < result.fun < -1000


@pytest.mark.parametrize("crn", [True, False])
def test_units_of_x_and_f_do_not_change_the_path(method, crn):
    units = tensor([1e-9, 1e7])
    rescaled = bowl(
        high=lambda x, xi: 1e-6 * (high(x / units, xi) + 40),
        low=lambda x, xi: 1e-6 * (low(x / units, xi) + 40),
        x0=units * tensor([0.8, 0.7]),
        upper=units,
        crn=crn,
    )
    budget = 50 if method == "astro-bfdf-plus" else 200
    plain, other = (
        torchbf.minimize(p, budget, method=method, seed=4) for p in (bowl(crn=crn), rescaled)
    )
    assert len(plain.history) > 4
    for first, second in zip(plain.history, other.history, strict=True):
        assert first.cost == second.cost
        torch.testing.assert_close(first.x, second.x / units, rtol=0, atol=1e-4)
