"""Huge penalties, misleading scales and plateaus: no crash, and no false claim of convergence."""

import math
import statistics
import sys

import pytest
import torch
from helpers import Script, Spy, bowl, height, normals, tensor

import torchbf

LARGEST = sys.float_info.max
published = pytest.mark.parametrize("method", ["astro-bfdf", "astro-df"])


def around(*centre):
    return lambda x: ((x - tensor(centre)) ** 2).sum(dim=1)


def walled(penalty):
    return lambda x: around(0.6, 0.5)(x).where(x.sum(dim=1) <= 1.2, penalty)


def order_cost(x):
    return (x + 4 / x).sum(dim=1) - 8


# The mean, which is 0 at its best; x0; and the bounds.
KINDS = {
    "the largest float as a penalty": (walled(LARGEST), [0.2, 0.9], 0, 1),
    "1e20 as a penalty": (walled(1e20), [0.2, 0.9], 0, 1),
    "a start within the penalty": (walled(LARGEST), [0.9, 0.9], 0, 1),
    "1e20 for no bound": (around(3, 2), [1, 0], -1e20, 1e20),
    "1e20 for one bound": (around(3, 2), [1, 1], 0, [1e20, 5]),
    "fifteen decades": (order_cost, [10, 10], 1e-6, 1e9),
    "twelve decades": (order_cost, [10, 10], 1e-6, 1e6),
    "a start just above zero": (around(3, 2), [1e-30, 1], 0, math.inf),
    "inputs cut": (lambda x: around(2, 1)(x.floor()), [0.5, 2.5], 0, 3.99),
    "inputs rounded": (lambda x: around(7, 12)(x.round()), [1, 1], -math.inf, math.inf),
}


def problem_of(kind, noise=0.0, **options):
    mean, x0, lower, upper = KINDS[kind]

    def simulator(x, xi):
        return mean(x) + noise * xi[:, 0]

    return torchbf.Problem(
        simulator,
        simulator,
        low_cost=0.1,
        sample=normals,
        x0=x0,
        lower=lower,
        upper=upper,
        **options,
    )


@published
@pytest.mark.parametrize("kind", KINDS)
def test_convergence_is_claimed_at_the_minimum(method, kind):
    spy = Spy(problem := problem_of(kind))
    result = torchbf.minimize(spy.problem, 20_000, method=method, seed=0)
    assert result.status == "converged"
    assert KINDS[kind][0](result.x[None]) < 1e-6
    assert ((problem.lower <= spy.points) & (spy.points <= problem.upper)).all()


@published
@pytest.mark.parametrize("kind", KINDS)
def test_with_noise_a_wrong_answer_is_not_called_converged(method, kind):
    result = torchbf.minimize(problem_of(kind, 0.02, crn=False), 300, method=method, seed=0)
    assert result.status == "budget" or KINDS[kind][0](result.x[None]) < 0.02


@pytest.mark.parametrize(
    ("kind", "noise", "allowed"),
    [
        ("the largest float as a penalty", 0.02, 0.02),
        ("1e20 as a penalty", 0, 1e-3),
        ("a start within the penalty", 0, 1e-3),
        ("1e20 for no bound", 0, 1e-3),
        ("1e20 for one bound", 0, 1e-3),
        ("fifteen decades", 0, 1e-3),
        ("twelve decades", 0.1, 0.2),
        ("a start just above zero", 0.1, 0.1),
        ("inputs cut", 0, 0),
        ("inputs rounded", 0, 0),
    ],
)
def test_the_default_finds_its_own_scale_on_a_small_budget(kind, noise, allowed):
    spy = Spy(problem := problem_of(kind, noise, crn=False).replace(low=None))
    result = torchbf.minimize(spy.problem, 200, seed=0)
    assert KINDS[kind][0](result.x[None]) <= allowed
    assert ((problem.lower <= spy.points) & (spy.points <= problem.upper)).all()


@pytest.mark.parametrize(
    "method", ["astro-bfdf-plus", "astro-bfdf", "astro-df", "adam", "bfsag", "cma", "cobyqa"]
)
@pytest.mark.parametrize("crn", [True, False])
def test_rare_values_at_the_largest_float_crash_nothing(method, crn):
    def simulator(x, xi):
        return height(x).where(xi[:, 0] < 1, LARGEST).where(xi[:, 1] < 1.5, torch.nan)

    result = torchbf.minimize(bowl(high=simulator, crn=crn), 200, method=method, seed=0)
    assert 0 <= result.fun <= LARGEST
    assert math.isfinite(result.stderr)


@pytest.mark.parametrize("crn", [True, False])
def test_values_at_the_largest_float_are_validated_printed_and_saved(crn, tmp_path):
    def steps(task):
        yield torchbf.Query("high", task.x0[None], 300)
        task.recommend(tensor([-1, -1]))

    spy = Spy(bowl(high=lambda x, xi: LARGEST * xi[:, 0].sign(), crn=crn))
    options = {"method": Script(steps), "seed": 0, "checkpoint": tmp_path / "run"}
    result = torchbf.minimize(spy.problem, 400, **options)
    signs = spy.calls[-1][3][:12].sign().tolist()
    expected = [statistics.mean(signs), statistics.stdev(signs) / math.sqrt(12)]
    assert [result.fun / LARGEST, result.stderr / LARGEST] == pytest.approx(expected)
    result.save(tmp_path / "saved")
    assert "inf" not in str(result)
    assert str(torchbf.Result.load(tmp_path / "saved")) == str(result)
    assert str(torchbf.minimize(spy.problem, 400, **options)) == str(result)


def test_a_race_is_not_blinded_by_a_start_within_a_penalty():
    def stay(task):
        yield torchbf.Query("high", task.x0[None])

    problem, starts = problem_of("a start within the penalty"), [[0.1, 0.1], [0.2, 0.1], [0.6, 0.5]]
    result = torchbf.minimize(problem, 400, method=Script(stay), starts=starts, seed=0)
    assert result.x.tolist() == pytest.approx([0.6, 0.5])


def test_the_resolution_is_that_of_x_and_not_of_the_box():
    found = []

    def steps(task):
        found.append(task.resolution(task.x0) * float(task.typical_step[0]))
        yield torchbf.Query("high", task.x0[None])

    torchbf.minimize(problem_of("1e20 for no bound"), 10, method=Script(steps))
    assert found == pytest.approx([math.ulp(1.0)], rel=1e-9, abs=0)
