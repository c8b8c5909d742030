"""Objectives that rise without end a little way past their minimum."""

import math

import pytest
import torch

import torchbf

DIM = 12
COSTS = torch.linspace(0.5, 2.5, DIM, dtype=torch.float64)
# Each variable's cost at a price z of mean 1; its best value; and the start and bounds.
WALLS = {
    "a pole": (lambda x, z: z * x + COSTS / x, COSTS.sqrt(), 10, 0.01, math.inf),
    "a queue": (lambda x, z: COSTS / 100 / (1 - x) - z * x, 1 - COSTS.sqrt() / 10, 0.2, 0, 0.9999),
    "an exponential": (
        lambda x, z: z * x + COSTS / 6 * (-6 * x).exp(),
        COSTS.log() / 6,
        8,
        -math.inf,
        math.inf,
    ),
}


def prices(n, generator):
    first, second = torch.rand(2, n, DIM, generator=generator, dtype=torch.float64)
    return -first.log() * (second < 0.4) / 0.4


@pytest.mark.parametrize("gradient", [True, False])
@pytest.mark.parametrize("kind", WALLS)
def test_the_descent_settles_before_a_wall(kind, gradient):
    cost, best, x0, lower, upper = WALLS[kind]

    def simulator(x, z):
        # This has a mean of 0, and gives each input a curvature of its own.
        ripple = (z.roll(1, 1) - 1) * (x.roll(2, 1) + 9 * z.roll(3, 1)).sin()
        return (cost(x, z) + min(1, x0 / 2) * ripple).sum(dim=1)

    problem = torchbf.Problem(
        simulator, sample=prices, x0=[x0] * DIM, lower=lower, upper=upper, gradient=gradient
    )
    for seed in range(2):
        x = torchbf.minimize(problem, 2400 if gradient else 9600, seed=seed).x
        start, end, least = cost(torch.stack([problem.x0, x, best]), 1).sum(dim=1)
        assert end - least < 0.03 * (start - least)


def test_huge_gradients_are_forgotten_once_the_search_has_gone_back():
    # This run strays to gradients over 10,000 times the start's, until a verification fails.
    problem = torchbf.problems.get("gauntlet-exponential-link", number=1515)
    x = torchbf.minimize(problem, problem.budget, seed=1515).x
    start, end = problem.true_mean(torch.stack([problem.x0, x])) - problem.optimum
    assert end < 0.05 * start


def test_a_region_keeps_off_a_pole_at_the_near_end_of_a_long_box():
    problem = torchbf.Problem(
        lambda x, z: (z * x + COSTS / x)[:, :6].sum(dim=1),
        sample=prices,
        x0=[8.0] * DIM,
        lower=[0.01] * 6 + [8] * 6,
        upper=[100] * 6 + [8] * 6,
    )
    for seed in range(2):
        x = torchbf.minimize(problem, 300, seed=seed).x
        points = torch.stack([problem.x0, x, COSTS.sqrt()])
        start, end, least = (points + COSTS / points)[:, :6].sum(dim=1)
        assert end - least < 0.1 * (start - least)
