"""The gauntlet's exact means and optima, against sampling."""

import pytest
import torch

import torchbf
from torchbf import problems
from torchbf.problems.gauntlet import BUILDERS, VARIATIONS

# This number draws ten variables without a box.
SMALL = 1


@pytest.mark.parametrize("name", BUILDERS)
def test_the_true_mean_is_the_simulators_and_the_optimum_is_below_it(name):
    problem = problems.get(name, number=SMALL)
    for x in (problem.x0.lerp(problem.x_best, 0.7), problem.x_best):
        estimate = torchbf.evaluate(problem, x, 20_000, seed=0)
        mean = float(problem.true_mean(x[None]))
        assert mean == pytest.approx(estimate.mean, abs=4 * estimate.stderr, rel=1e-9)
    moves = 0.01 * torch.randn(20, problem.dim, generator=torch.Generator().manual_seed(0))
    nearby = (problem.x_best + moves).clamp(problem.lower, problem.upper)
    assert problem.true_mean(nearby).min() > problem.optimum - 1e-9 * abs(problem.optimum)


@pytest.mark.parametrize("variation", VARIATIONS)
def test_a_variation_keeps_the_mean(variation):
    plain = problems.get("gauntlet-logistic", number=SMALL)
    varied = problems.get("gauntlet-logistic", number=SMALL, variation=variation)
    estimate = torchbf.evaluate(varied, plain.x_best, 20_000, seed=0)
    assert estimate.mean == pytest.approx(plain.optimum, abs=4 * estimate.stderr)


@pytest.mark.parametrize(("variation", "helps"), [("good-ladder", True), ("useless-ladder", False)])
def test_only_a_good_ladder_shares_the_noise(variation, helps):
    problem = problems.get("gauntlet-least-squares", number=SMALL, variation=variation)
    x = problem.x0.expand(2000, -1)
    inputs = problem.sample(2000, torch.Generator().manual_seed(0))
    pair = torch.stack([problem.simulator(level.name)(x, inputs) for level in problem.levels[:2]])
    assert float(pair.corrcoef()[0, 1]) == pytest.approx(float(helps), abs=0.1)


def test_numbers_draw_different_circumstances():
    drawn = [problems.get("gauntlet-least-squares", number=number) for number in range(12)]
    assert {problem.dim for problem in drawn} == {10, 40, 160}
    assert {bool(problem.upper.isinf().all()) for problem in drawn} == {True, False}


def test_an_unknown_variation_gets_the_nearest_name():
    with pytest.raises(ValueError, match="Did you mean 'values'"):
        problems.get("gauntlet-valley", variation="value")
