import csv
import math
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from helpers import tensor
from scipy import optimize

import torchbf
from torchbf import problems
from torchbf.problems.noises import NOISES
from torchbf.problems.pairs import PAIRS
from torchbf.problems.suites import SUITES


def table(name):
    with (Path(__file__).parents[1] / "data" / name).open() as file:
        return list(csv.DictReader(file))


def point(text):
    return tensor([float(word) for word in text.split()])


def draw(problem, n):
    return problem.sample(n, torch.Generator().manual_seed(0))


@pytest.mark.parametrize("row", table("synthetic-values.csv"))
def test_synthetic_values(row):
    problem = problems.get(row["problem"], correlation=float(row["correlation"]))
    x, silence = point(row["x"])[None], tensor([[0, 0]])
    assert float(problem.high(x, silence)) == pytest.approx(float(row["f_high"]), rel=1e-8)
    assert float(problem.low(x, silence)) == pytest.approx(float(row["f_low"]), rel=1e-8)
    assert float(problem.true_mean(problem.x_best[None])) == pytest.approx(problem.optimum)


def test_synthetic_noise():
    problem = problems.get("branin", high_noise=5, low_noise=15)
    x, xi = tensor([[-4, 1]] * 2), tensor([[0, 0], [1, 2]])
    assert float(problem.high(x, xi).diff()) == pytest.approx(5.2)
    assert float(problem.low(x, xi).diff()) == pytest.approx((5.2 + 2 * 15.2) / 2)


@pytest.mark.parametrize("row", table("simulation-optima.csv"))
def test_simulations_match_the_reference_within_sampling_error(row):
    size = int(row["parameter"])
    if row["problem"] == "mm1":
        problem = problems.get("mm1", arrival_rate=size)
    else:
        problem = problems.get("inventory", demand_mean=size, lead_mean=int(row["lead_mean"]))
    assert torch.equal(problem.x_best, point(row["x_best"]))
    for x, column in ((problem.x0, "f_x0"), (problem.x_best, "f_best")):
        estimate = torchbf.evaluate(problem, x, 4000, seed=0)
        error = math.hypot(estimate.stderr, float(row[f"{column}_stderr"]))
        assert abs(estimate.mean - float(row[column])) < 3.5 * error


def test_a_long_queue_matches_theory():
    problem = problems.get("mm1", arrival_rate=2, customers=50_000)
    assert torchbf.evaluate(problem, [3], 40, seed=0).mean == pytest.approx(1 / (3 - 2) + 0.9, 0.01)


def test_the_inventory_matches_a_plain_loop():
    problem = problems.get("inventory", lead_mean=3)
    demand, lead = draw(problem, 1)
    stock, due, costs = 300.0, {}, []
    for day, (wanted, wait) in enumerate(zip(demand[0].tolist(), lead[0].tolist(), strict=True)):
        stock += due.pop(day, 0)
        short = wanted - min(wanted, max(stock, 0))
        stock -= wanted
        costs.append(4 * short + max(stock, 0))
        if (position := stock + sum(due.values())) < 300:
            due[day + wait + 1] = due.get(day + wait + 1, 0) + 450 - position
            costs[-1] += 36 + 2 * (450 - position)
    high, low = problem.both(tensor([[300, 150]]), (demand, lead))
    assert [float(high), float(low)] == pytest.approx([sum(costs) / 100, sum(costs[:30]) / 30])


@pytest.mark.parametrize("name", ["mm1", "inventory"])
def test_both_agrees_with_high_and_low(name):
    problem = problems.get(name)
    x, xi = problem.x0.repeat(8, 1), draw(problem, 8)
    torch.testing.assert_close(problem.both(x, xi), (problem.high(x, xi), problem.low(x, xi)))


def test_suite_sizes():
    sizes = {"synthetic": 108, "mm1": 5, "inventory": 20, "crn": 12, "indep": 12, "des": 11}
    assert {name: len({p.name for p in problems.suite(name)}) for name in sizes} == sizes


@pytest.mark.parametrize("name", [name for name in SUITES if f"{name}-aside" in SUITES])
def test_a_part_is_set_aside_and_in_no_suite_for_tuning(name):
    aside = {problem for problem, _ in SUITES[f"{name}-aside"]}
    share = len(SUITES[f"{name}-aside"]) / len(SUITES[name] + SUITES[f"{name}-aside"])
    assert share == 0.5 if name in ("tuning", "means", "limited") else 0.25 <= share <= 0.4
    assert aside <= set(problems.catalogue())
    for other, grid in SUITES.items():
        assert other.endswith("-aside") or not aside & {problem for problem, _ in grid}


def test_listing_needs_no_optional_package():
    program = (
        "import sys; sys.modules.update(cma=None, gymnasium=None, Box2D=None, simopt=None);"
        "from torchbf import problems; print(*problems.catalogue())"
    )
    listed = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert listed.split() == list(problems.catalogue())


def test_a_misspelling_gets_the_nearest_name():
    with pytest.raises(ValueError, match="Did you mean 'branin'"):
        problems.get("brannin")
    with pytest.raises(ValueError, match="Did you mean 'arrival_rate'"):
        problems.get("mm1", arrival=2)


@pytest.mark.parametrize("name", PAIRS)
def test_no_optimiser_beats_a_recorded_optimum(name):
    problem = problems.get(name)
    assert problem.true_mean(torch.stack([problem.x0, problem.x_best])).tolist() == [1, 0]

    def gap(unit):
        return float(
            problem.true_mean(torch.lerp(problem.lower, problem.upper, tensor(unit))[None])
        )

    for x in (problem.x0, problem.x_best):
        start = (x - problem.lower) / (problem.upper - problem.lower)
        assert optimize.minimize(gap, start, bounds=[(0, 1)] * problem.dim).fun > -1e-8


@pytest.mark.parametrize("noise", NOISES)
def test_each_kind_of_noise_has_the_recorded_mean(noise):
    problem = problems.get("booth", noise=noise)
    estimate = torchbf.evaluate(problem, [-2, 1], 20_000, seed=0)
    assert abs(estimate.mean - problem.true_mean(tensor([[-2, 1]]))) < 3.5 * estimate.stderr < 0.02
