"""The first-order method on everyday problems, and on gradients as they really come."""

import math

import pytest
import torch

from torchbf import Problem, minimize, problems

DIM, SEEDS = 12, range(2)
BEST = torch.linspace(0.5, 1.5, DIM, dtype=torch.float64)


def normals(n, generator):
    return torch.randn(n, DIM, generator=generator, dtype=torch.float64)


def mean(x):
    return (x - BEST).square().sum(dim=-1)


def tilted(x, xi):
    return mean(x) + 0.3 * (x * xi).sum(dim=1)


def bowl(high=tilted, **changes):
    problem = Problem(high, sample=normals, x0=[0.0] * DIM, lower=-5, upper=5, gradient=True)
    return problem.replace(**changes)


def gap(x):
    return float(mean(x) / mean(0 * BEST))


def gaps(problem, points):
    excess = problem.true_mean(torch.stack([problem.x0, *points])) - problem.optimum
    return excess[1:] / excess[0]


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(
    "family", ["logistic", "exponential-link", "portfolio", "phases", "absolute-errors", "quantile"]
)
def test_inputs_with_hessians_of_their_own_do_not_break_it(family, seed):
    problem = problems.get(f"gauntlet-{family}", number=3)
    result = minimize(problem, problem.budget, seed=seed)
    held = gaps(problem, [record.x for record in result.history])
    assert (result.status, held[-1] < 0.05, held.max() < 2) == ("budget", True, True)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_rare_cost_is_counted(seed):
    problem = problems.get("gauntlet-rare-cost", number=3)
    result = minimize(problem, problem.budget, seed=seed)
    # The best point for all other inputs has a gap of 2.
    assert (result.status, gaps(problem, [result.x]) < 0.1) == ("budget", True)


def test_a_good_start_is_not_given_up_for_a_worse_point():
    problem = problems.get("gauntlet-newsvendor", number=3)
    problem = problem.replace(x0=problem.x_best + 0.01)
    result = minimize(problem, 1500, seed=0, validation=0)
    assert gaps(problem, [record.x for record in result.history]).max() < 30


def test_a_penalty_for_rare_overloads_does_not_undo_earlier_gains():
    def mass(x, xi):
        overload = (0.2 * xi - x.log()).amax(dim=1)
        return x.mean(dim=1) + 20 * torch.nn.functional.softplus(overload, beta=60)

    problem = bowl(mass, x0=[4.0] * DIM, lower=0.1, upper=6)
    inputs = normals(20_000, torch.Generator().manual_seed(1))
    history = minimize(problem, 20_000, seed=0, batch=32).history
    means = torch.stack([mass(record.x[None], inputs).mean() for record in history])
    best = min(mass(torch.full((1, DIM), size / 20), inputs).mean() for size in range(20, 60))
    assert (means - means.cummin(dim=0).values).max() < 0.1
    assert means[-1] < best + 0.1


def test_a_huge_budget_is_no_reason_to_go_slowly():
    result = minimize(bowl(), 1e9, seed=0, callback=lambda record: record.cost > 2000)
    assert (result.cost < 4000, gap(result.x) < 1e-3) == (True, True)


@pytest.mark.parametrize("far", [1, 1000])
def test_without_common_inputs_any_distance_is_covered(far):
    problem = Problem(
        lambda x, xi: tilted(x / far, xi), sample=normals, x0=0.01 * BEST, gradient=True, crn=False
    )
    assert gap(minimize(problem, 3000, seed=0).x / far) < 0.01


@pytest.mark.parametrize("gradient", [True, False])
@pytest.mark.parametrize("unit", [1e-200, 1e80])
def test_the_unit_of_the_output_does_not_matter(unit, gradient):
    problem = bowl(lambda x, xi: unit * tilted(x, xi), gradient=gradient)
    assert gap(minimize(problem, 2000, seed=0).x) < 0.01


def test_differences_in_float32_find_the_minimum():
    problem = bowl(lambda x, xi: mean(x).float(), gradient=False, dtype=torch.float32)
    assert gap(minimize(problem, 2000, seed=0).x) < 1e-4


def test_a_saddle_at_the_start_is_left():
    problem = bowl(lambda x, xi: (x.square() - 1).square().sum(dim=1), x0=[0.5] * 6 + [0.0] * 6)
    result = minimize(problem, 3000, seed=0)
    assert (result.status, result.fun < 1e-6) == ("converged", True)


def test_a_start_at_the_minimum_is_kept_and_confirmed():
    result = minimize(bowl(lambda x, xi: mean(x), x0=BEST), 3000, seed=0)
    assert (result.status, gap(result.x) < 1e-10) == ("converged", True)


def test_an_idle_variable_does_not_hide_a_corner():
    result = minimize(bowl(lambda x, xi: x[:, 1:].sum(dim=1)), 3000, seed=0)
    assert (result.status, result.fun, "differences" in result.message) == ("converged", -55, False)


@pytest.mark.parametrize(
    ("flawed", "words"),
    [
        (lambda x, xi: tilted(x, xi) + (0 * x[:, 0]).sqrt(), "not finite"),
        (lambda x, xi: tilted(x, xi).where(x[:, 3] < 9, x[:, 3] / 0), "not finite"),
        (lambda x, xi: tilted(x.detach().where(BEST > 1.3, x), xi), "left 0"),
    ],
)
def test_broken_entries_are_replaced_and_the_others_kept(flawed, words):
    result = minimize(bowl(flawed), 3000, seed=0)
    assert words in result.message
    assert (gap(result.x) < 1e-3, result.n_gradient > 200) == (True, True)


def test_a_start_without_a_derivative_is_left():
    result = minimize(bowl(lambda x, xi: tilted(x.sqrt(), xi), lower=0), 3000, seed=0)
    assert gap(result.x.sqrt()) < 0.01


@pytest.mark.parametrize("seed", SEEDS)
def test_gradients_outlive_the_rounding_of_autocast(seed):
    def rounded(x, xi):
        with torch.autocast("cpu"):
            errors = (x - BEST.float() + 0.1 * xi.float()) @ torch.eye(DIM)
        return errors.float().square().sum(dim=1) + 1

    result = minimize(bowl(rounded, dtype=torch.float32), 3000, seed=seed)
    assert ("differences" in result.message, gap(result.x) < 1e-3) == (False, True)


@pytest.mark.parametrize("seed", SEEDS)
def test_exploding_gradients_give_way_to_differences(seed):
    def chaotic(x, xi):
        angle, speed = 3 * xi[:, 0], xi[:, 1]
        for push in x.repeat(1, 2).T:
            speed = speed + 4 * angle.sin() + 0.3 * push
            angle = angle + speed
        return mean(x) + 0.1 * angle.cos()

    result = minimize(bowl(chaotic), 2000, seed=seed)
    assert ("exploded" in result.message, gap(result.x) < 0.01) == (True, True)


@pytest.mark.parametrize("factor", [math.nan, 1e12])
def test_a_level_that_blows_up_is_left_out(factor):
    def low(x, xi):
        return tilted(x + 0.1, xi) * torch.where(x[:, 0] > 0.3, factor, 1.0)

    result = minimize(bowl(low=low, low_cost=0.1), 3000, seed=0)
    assert ("low failed or blew up" in result.message, gap(result.x) < 1e-3) == (True, True)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("gradient", [True, False])
def test_rows_that_fail_at_random_are_left_out(gradient, seed):
    luck = torch.Generator().manual_seed(seed)

    def flaky(x, xi):
        return tilted(x, xi).where(torch.rand(len(x), generator=luck) > 0.1, math.nan)

    result = minimize(bowl(flaky, gradient=gradient), 3000, seed=seed)
    assert (result.status, "failed were left out" in result.message) == ("budget", True)
    assert gap(result.x) < 0.01


def test_a_penalty_without_a_gradient_repels():
    problem = bowl(lambda x, xi: mean(x).where(x[:, 0] < 0.2, 1e300), x0=[-2.0] + [0.0] * 11)
    result = minimize(problem, 3000, seed=0)
    assert (result.x[0] < 0.2, gap(result.x) < 0.3) == (True, True)
