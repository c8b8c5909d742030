import math
from statistics import NormalDist

import numpy as np
import pytest
import torch

from torchbf.problems import coarse_step, sdes

each_problem = pytest.mark.parametrize("name", coarse_step.BUILDERS)


def draw(problem, n):
    return problem.sample(n, torch.Generator().manual_seed(0))


def scattered(problem, n):
    unit = torch.rand(n, problem.dim, generator=torch.Generator().manual_seed(1))
    return problem.lower + (problem.upper - problem.lower) * unit


# Each model once more, on one path of Brownian increments over a horizon of 1.


def fishery(x, path):
    dt, stock, profit = 10 / len(path), 0.5, 0
    for (dw,) in math.sqrt(10) * path:
        effort = max(0, x[0] + x[1] * (stock - 0.5))
        profit += (effort * stock - 0.15 * effort**2) * dt
        stock = max(0, stock + (1 - stock - effort) * stock * dt + 0.4 * stock * dw)
    return -profit - 0.5 * stock


def epidemic(x, path):
    dt, s, i, cost = 10 / len(path), 0.98, 0.02, 0
    for step, (dw,) in enumerate(math.sqrt(10) * path):
        u = np.interp(step * dt, [0, 5, 10], x)
        cases = min(s, (1 - u) * s * i * (2.5 * dt + 0.7 * dw))
        s, i = s - cases, max(0, i + cases - i * dt)
        cost += (u**2 + i + 40 * i**2) * dt
    return cost


def hedge(x, path):
    dt, price, cash, held, fees = 1 / len(path), 100, x[0], 0, 0
    for step, (dw,) in enumerate(path):
        left = 1 - step * dt
        d1 = (math.log(price / 100) - x[3] + x[2] ** 2 * left / 2) / (x[2] * math.sqrt(left))
        bought = x[1] * NormalDist().cdf(d1) - held
        cash, held, fees = cash - bought * price, held + bought, fees + abs(bought) * price / 2000
        price *= math.exp(0.035 * dt + 0.3 * dw)
    return (max(0, price - 100) + fees - cash - held * price) ** 2 + 10 * fees


def mass_chain(x, path):
    dt, q, v, cost = 4 / len(path), np.array([1, -0.5, 0.5, 1.5]), np.zeros(4), 0
    for dw in 2 * path:
        pull = np.diff(np.diff(q, prepend=0), append=0)
        v = v + (pull - 0.1 * v - x[:4] * q - x[4:] * v) * dt + [0.4, 0.6, 0.8, 1] * dw
        q = q + v * dt
        u = x[:4] * q + x[4:] * v
        cost += (q**2 @ [4, 1, 2, 3] + 0.2 * v @ v + 0.4 * u @ u) * dt
    return cost


def portfolio(x, path):
    dt, wealth, volatility = 10 / len(path), 1, np.linspace(0.1, 0.28, 10)
    premium = volatility * [0.2, 0.1, 0.3, 0.15, 0.05, 0.25, 0.35, 0.1, 0.2, 0.3]
    root = np.linalg.cholesky(np.outer(volatility, volatility) * np.where(np.eye(10), 1, 0.2))
    for dw in math.sqrt(10) * path:
        returns = (0.02 + premium) * dt + root @ dw
        wealth *= 1 + x @ returns + (1 - x.sum()) * 0.02 * dt
    return (wealth - 3) ** 2


def optical_trap(x, path):
    dt, q, c, k, work = 2 / len(path), 0, 0, 1, 0
    for step, (dw,) in enumerate(math.sqrt(2) * path):
        work -= k * (q - c) ** 2 / 2
        c, k = x.reshape(2, 10)[:, 10 * step // len(path)]
        work += k * (q - c) ** 2 / 2
        q += -k * (q - c) * dt + math.sqrt(2) * dw
    return work + 8 * (q - 2) ** 2 / 2 - k * (q - c) ** 2 / 2


@each_problem
def test_both_fidelities_match_a_plain_loop_on_one_brownian_path(name):
    problem, loop = coarse_step.build(name), globals()[name.replace("-", "_")]
    x, shocks = scattered(problem, 8), draw(problem, 8)
    motions = (shocks / 10).cumsum(dim=1).numpy()
    for simulate, seen in (problem.high, motions), (problem.low, motions[:, 9::10]):
        paths = np.diff(seen, axis=1, prepend=0)
        expected = [loop(*row) for row in zip(x.numpy(), paths, strict=True)]
        assert simulate(x, shocks).tolist() == pytest.approx(expected, rel=1e-9)


@each_problem
def test_the_true_mean_agrees_with_sampling(name):
    problem = coarse_step.build(name)
    points, shocks = torch.stack([problem.x0, problem.x_best]), draw(problem, 2000)
    for x, mean in zip(points, problem.true_mean(points), strict=True):
        values = problem.high(x.expand(2000, -1), shocks)
        assert abs(values.mean() - mean) < 4 * values.std() / math.sqrt(2000)


@each_problem
def test_no_neighbour_beats_the_best_point(name):
    problem = coarse_step.build(name)
    steps = torch.diag(problem.upper - problem.lower) / 1000
    neighbours = (problem.x_best + torch.cat([steps, -steps])).clamp(problem.lower, problem.upper)
    first_gap = problem.true_mean(problem.x0[None]) - problem.optimum
    assert problem.true_mean(neighbours).min() > problem.optimum - 1e-7 * first_gap


def test_the_best_hedge_is_near_black_and_scholes():
    capital, *rule = coarse_step.build("hedge").x_best.tolist()
    assert capital == pytest.approx(100 * (2 * NormalDist().cdf(0.15) - 1), abs=0.3)
    assert rule == pytest.approx([1, 0.3, 0], abs=0.02)


def test_a_sudden_jump_of_the_trap_costs_what_the_continuous_process_says():
    # Left at rest until the end, the bead has mean 0 and variance 1 − exp(−4).
    x = torch.tensor([[0.0] * 10 + [1.0] * 10], dtype=torch.float64)
    work = 8 * 2**2 / 2 + (8 - 1) / 2 * (1 - math.exp(-4))
    assert sdes.optical_trap_mean(x, 10**6).item() == pytest.approx(work, rel=1e-6)


def test_the_fixed_paths_have_independent_standard_shocks():
    shocks = coarse_step._fixed_shocks()[..., 0]
    assert (shocks.T @ shocks / len(shocks) - torch.eye(100)).abs().max() < 0.03


@each_problem
def test_a_row_depends_on_nothing_else(name):
    problem = coarse_step.build(name)
    x, shocks = scattered(problem, 5), draw(problem, 5)
    for simulate in problem.high, problem.low:
        alone = simulate(x[3:4], shocks[3:4]).item()
        assert simulate(x, shocks)[3].item() == pytest.approx(alone, rel=1e-12)
    assert torch.equal(x, scattered(problem, 5))
    assert torch.equal(shocks, draw(problem, 5))


@each_problem
def test_simulators_follow_the_device_and_type_of_x(name):
    problem = coarse_step.build(name)
    x, shocks = scattered(problem, 2).to("meta", torch.float32), draw(problem, 2).to("meta")
    values = problem.low(x, shocks)
    assert (values.device.type, values.dtype, values.shape) == ("meta", torch.float32, (2,))


def test_the_suite_has_the_stated_sizes_and_settings():
    problems = {name: build(crn=False) for name, build in coarse_step.BUILDERS.items()}
    assert [p.dim for n, p in problems.items() if n not in coarse_step.SET_ASIDE] == [2, 4, 8, 20]
    assert [problems[name].dim for name in coarse_step.SET_ASIDE] == [3, 10]
    assert {(p.crn, p.low_cost, p.budget / p.dim) for p in problems.values()} == {(False, 0.1, 100)}
