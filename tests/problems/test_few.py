"""The exact means, optima and low fidelities of the problems in few variables."""

import pytest
import torch

import torchbf
from torchbf import problems
from torchbf.problems.few import BUILDERS

NAMES = list(BUILDERS)


@pytest.mark.parametrize("number", range(len(NAMES)))
def test_the_true_mean_is_the_simulators_and_the_optimum_is_below_it(number):
    problem = problems.get(NAMES[number], number=number)
    for x in (problem.x0, problem.x_best):
        estimate = torchbf.evaluate(problem, x, 600, seed=0)
        mean = float(problem.true_mean(x[None]))
        assert mean == pytest.approx(estimate.mean, abs=4 * estimate.stderr + 1e-9)
    assert mean == pytest.approx(problem.optimum, abs=1e-9)
    moves = 0.01 * torch.randn(20, problem.dim, generator=torch.Generator().manual_seed(0))
    if problem.integer is not None:
        moves *= ~problem.integer
    nearby = (problem.x_best + moves).clamp(problem.lower, problem.upper)
    assert problem.true_mean(nearby).min() > problem.optimum - 1e-6


def test_a_regional_low_fidelity_is_right_at_the_start_and_wrong_at_the_optimum():
    problem = problems.get("few-dosing", number=1, low="regional")
    inputs = problem.sample(4000, torch.Generator().manual_seed(0))

    def error(x):
        low = problem.low(x.expand(4000, -1), inputs).mean()
        return float((low - 0.2) / 0.9 - problem.true_mean(x[None]))

    assert abs(error(problem.x0)) < 0.02 < error(problem.x_best)


def test_the_suite_has_each_family():
    assert len(problems.suite("few", low="good")) == len(NAMES)
