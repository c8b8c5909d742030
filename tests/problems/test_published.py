import csv
from pathlib import Path

import pytest
import torch
from helpers import tensor
from scipy import optimize

from torchbf import problems
from torchbf.problems import published


@pytest.mark.parametrize("name", published.BUILDERS)
def test_a_global_search_finds_the_recorded_optimum(name):
    problem = problems.get(name)
    assert problem.true_mean(torch.stack([problem.x0, problem.x_best])).tolist() == [1, 0]
    assert ((problem.x0 - problem.x_best) / (problem.upper - problem.lower)).norm() > 0.25

    def gap(units):
        x = torch.lerp(problem.lower, problem.upper, torch.from_numpy(units.T))
        return problem.true_mean(x).numpy()

    search = optimize.differential_evolution(
        gap,
        [(0, 1)] * problem.dim,
        strategy="rand1bin",
        popsize=8,
        maxiter=300,
        atol=1e-6,
        seed=0,
        polish=False,
        vectorized=True,
        updating="deferred",
    )
    assert -1e-8 < search.fun < 1e-3


def test_the_formulas_give_the_values_of_mf2():
    """The file holds what mf2 2022.6.0 returns."""
    with (Path(__file__).parents[1] / "data" / "mf2-values.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 14
    for row in rows:
        pair = published.PUBLISHED[row["pair"]]()
        x = tensor([[float(word) for word in row["x"].split()]])
        sign = -1 if row["pair"] == "currin" else 1  # Currin's function is to be maximised.
        values = [sign * float(pair.high(x)), sign * float(pair.low(x))]
        assert values == pytest.approx([float(row["high"]), float(row["low"])], rel=1e-10)


def test_the_noise_is_a_tenth_of_the_first_gap_and_correlated():
    problem = problems.get("published-branin", replications=15)
    x, xi = problem.x0.repeat(10_000, 1), problem.sample(10_000, torch.Generator().manual_seed(0))
    outputs = torch.stack([problem.high(x, xi), problem.low(x, xi)])
    assert outputs.std(dim=1).tolist() == pytest.approx([0.1, 0.1], rel=0.03)
    assert float(outputs.corrcoef()[0, 1]) == pytest.approx(0.8, abs=0.015)
    # At the start, (2.5, 7.5), Branin is 24.130 and its low fidelity 30.360; its minimum is 0.398.
    assert outputs.mean(dim=1).tolist() == pytest.approx([1, 29.962 / 23.732], abs=0.004)
    assert (problem.budget, problem.low_cost, problem.crn) == (30, 0.1, False)
