"""The first-order method against closed forms, and the rule that picks it."""

import numpy as np
import pytest
import scipy.optimize
import torch
from helpers import Spy, bowl, path_of

import torchbf
from torchbf import Problem, minimize, problems
from torchbf.solvers.multilevel.curvature import Inverse
from torchbf.solvers.multilevel.ladder import best_terms, pruned
from torchbf.solvers.multilevel.transfer import Transfer

DIM, SEEDS = 40, range(3)
STIFFNESS = torch.logspace(0, 2, DIM, dtype=torch.float64)


def normals(n, generator):
    return torch.randn(n, 2, DIM, generator=generator, dtype=torch.float64)


def gap(x):
    return (STIFFNESS * (x - 1).square()).sum(dim=-1) / 2


def tilted(x, xi):
    return gap(x) + (x * xi[:, 0]).sum(dim=1)


def rough_copy(error):
    """Shares all but `error` of the noise, and has its minimum elsewhere."""
    return lambda x, xi: tilted(x, xi) + error * (x * (1 + xi[:, 1])).sum(dim=1)


def quadratic(**changes):
    return Problem(tilted, sample=normals, x0=[0] * DIM, gradient=True).replace(**changes)


def mean_gap(problem, budget, **options):
    results = [minimize(problem, budget, seed=seed, **options) for seed in SEEDS]
    assert {result.method for result in results} == {"multilevel"}
    return float(torch.stack([gap(result.x) for result in results]).log().mean().exp())


def limit(inputs):
    """The gap of the exact minimiser of the mean over so many inputs."""
    return float((1 / STIFFNESS).sum()) / 2 / inputs


@pytest.mark.parametrize("batch", [1, 256])
def test_with_gradients_it_comes_near_the_limit(batch):
    assert mean_gap(quadratic(), 30_000, batch=batch) < 2.5 * limit(10_000)


def test_a_ladder_beats_the_limit_of_the_high_fidelity_severalfold():
    ladder = quadratic(low=[rough_copy(0.1), rough_copy(0.02)], low_cost=[0.01, 0.1])
    assert mean_gap(ladder, 9000) < limit(3000) / 3


def test_a_useless_level_costs_next_to_nothing():
    problem = quadratic(low=lambda x, xi: (x * xi[:, 1]).sum(dim=1), low_cost=0.2)
    assert minimize(problem, 9000, seed=0).history[-1].cost_low < 90


def test_without_gradients_it_comes_near_the_limit_of_differences():
    assert mean_gap(quadratic(gradient=False), 40_000) < 4 * limit(40_000 / (DIM + 1))


def test_a_differentiable_low_fidelity_serves_a_black_box():
    box = quadratic(high=lambda x, xi: tilted(x.detach(), xi), gradient=False)
    helped = box.replace(low=rough_copy(0.05), low_cost=0.05, gradient="low")
    assert mean_gap(helped, 4000) < mean_gap(box, 4000) / 4


def test_a_skewed_output_leaves_no_bias():
    def skewed(x, xi):
        return gap(x) + ((x - 1) * ((1.5 * xi[:, :1, 0] - 1.125).exp() - 1)).sum(dim=1)

    assert mean_gap(quadratic(high=skewed), 30_000) < 5 * np.expm1(2.25) * limit(10_000)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(
    ("simulator", "best"),
    [
        # The mean is x²/2 + 4 Φ(−x), whose slope is 0 at 0.9837.
        (lambda x, xi: (x.square() / 2 + 4 * (xi[:, 0] > x)).mean(dim=1), 0.9837),
        (lambda x, xi: (x.square() - 2 * x.detach()).mean(dim=1), 1.0),
    ],
)
def test_blind_gradients_are_noticed_and_said(simulator, best, seed):
    result = minimize(quadratic(high=simulator), 20_000, seed=seed)
    assert "went on by differences" in result.message
    assert (result.x - best).square().mean().sqrt() < 0.25


def test_noise_of_its_own_is_not_taken_for_blindness():
    generator = torch.Generator().manual_seed(0)
    problem = quadratic(
        high=lambda x, xi: (
            tilted(x, normals(len(x), generator)) + 300 * torch.randn(len(x), generator=generator)
        )
    )
    result = minimize(problem, 9000, seed=0)
    assert ("disagreed" not in result.message, gap(result.x) < 0.05) == (True, True)


@pytest.mark.parametrize("gradient", [True, False])
def test_without_noise_it_converges_onto_its_bounds(gradient):
    upper = torch.linspace(0.5, 1.5, DIM, dtype=torch.float64)
    spy = Spy(quadratic(high=lambda x, xi: gap(x), lower=-1, upper=upper, gradient=gradient))
    result = minimize(spy.problem, 30_000, seed=0)
    assert (result.status, result.cost < 20_000) == ("converged", True)
    assert torch.allclose(result.x, upper.clamp(max=1), atol=1e-4)
    assert ((spy.points >= -1) & (spy.points <= upper)).all()


def test_a_plateau_is_not_called_converged():
    problem = quadratic(
        high=lambda x, xi: 0 * x[:, 0] + (x + 0.1 * xi[:, 0] - 1).round().abs().sum(dim=1)
    )
    result = minimize(problem, 6000, seed=0)
    assert (result.status, result.fun < DIM / 4) == ("budget", True)


@pytest.mark.parametrize("gradient", [True, False])
@pytest.mark.parametrize("penalty", [torch.nan, 1e300])
def test_failures_and_penalties_are_survived(gradient, penalty):
    def simulator(x, xi):
        values = tilted(x, xi).where(x.amax(dim=1) < 1.6, penalty)
        return values.where(xi[:, 1, 0] < 1.3, torch.nan)

    assert mean_gap(quadratic(high=simulator, gradient=gradient), 12_000) < 0.01 * gap(
        torch.zeros(DIM)
    )


def test_wide_calls_are_filled():
    spy = Spy(quadratic())
    minimize(spy.problem, 3 * 50 * 1024, batch=1024, seed=0)
    assert len(spy.calls) < 70


def test_wide_calls_cost_little_where_each_input_has_its_own_hessian():
    problem = problems.get("gauntlet-collinear", number=1)
    x = minimize(problem, 3 * 50 * 256, batch=256, seed=0).x
    start, end = problem.true_mean(torch.stack([problem.x0, x])) - problem.optimum
    assert end < 0.002 * start


def test_the_two_loops_apply_the_dense_bfgs_inverse():
    steps = torch.randn(5, DIM, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    secants, eye = [(s, STIFFNESS * s) for s in steps], torch.eye(DIM, dtype=torch.float64)
    inverse = Inverse(secants, torch.ones_like(STIFFNESS), 1.0)
    dense = inverse.size * eye
    for s, y in secants:
        left = eye - s.outer(y) / (s @ y)
        dense = left @ dense @ left.T + s.outer(s) / (s @ y)
    assert torch.allclose(inverse(eye), dense)


def test_the_ladder_skips_a_useless_rung():
    moments = torch.tensor([[1, 0, 0.99], [0, 1, 0], [0.99, 0, 1]])
    terms = best_terms([0, 1, 2], moments, lambda *levels: sum(0.1**i for i in levels))
    assert [(term.levels, term.transfer.multiple) for term in terms] == [
        ((0, 2), pytest.approx(0.99)),
        ((2,), 0),
    ]


@pytest.mark.parametrize("seed", SEEDS)
def test_a_low_fidelity_leads_the_way_on_rosenbrock(seed):
    problem = problems.get("rosenbrock")
    end, start = problem.true_mean(
        torch.stack([minimize(problem, 400, seed=seed, validation=0).x, problem.x0])
    )
    assert end < 0.01 * start


@pytest.mark.parametrize("gradient", [False, "low"])
def test_on_one_path_a_biased_level_cuts_the_bill_and_leaves_the_answer(gradient):
    def exact(x, xi, best=0.5):
        return ((x - best).square() * STIFFNESS).sum(dim=1) + xi[:, 0]

    def biased(x, xi):
        return 0.6 * exact(x, xi, 0.45) + x.sin().sum(dim=1)

    problem = bowl(high=exact, low=biased, x0=[0.0] * DIM, lower=-2, upper=2, gradient=gradient)
    result = minimize(problem, 3000, seed=0)
    alone = minimize(problem.replace(low=None, gradient=False), 3000, seed=0)
    assert result.cost < 0.6 * alone.cost
    assert (result.x - 0.5).abs().max() < 1e-3


@pytest.mark.parametrize("seed", SEEDS)
def test_a_path_that_a_cheaper_level_helps_is_left_once_noise_matters(seed):
    curvatures = STIFFNESS.sqrt()

    def exact(x, xi, best=0.5):
        return ((x - best).square() * curvatures + 0.1 * x * xi).sum(dim=1)

    def sample(n, generator):
        return torch.randn(n, DIM, generator=generator, dtype=torch.float64)

    def biased(x, xi):
        return exact(x, xi, 0.45) + 0.3 * (2 * x).sin().sum(dim=1)

    problem = Problem(exact, biased, low_cost=0.1, sample=sample, x0=[0.0] * DIM, lower=-2, upper=2)
    x = minimize(problem, 2000, seed=seed).x
    # The optimum of a single sample path is this far above the true one, on average.
    assert exact(x[None], 0) < 0.25 * (0.1**2 / 4 / curvatures).sum()


def test_surveys_leave_most_of_a_small_budget_to_the_search():
    problem = problems.get("rosenbrock").replace(low=None, gradient=True)
    assert problem.true_mean(minimize(problem, 150, seed=0).x[None]) < 0.1 * 123.5


def test_a_map_undoes_what_no_multiple_can():
    generator = torch.Generator().manual_seed(0)
    upper, lower = torch.randn(2, 3, 50, generator=generator, dtype=torch.float64)
    noises = torch.randn(11, 8, 3, generator=generator, dtype=torch.float64)
    transfer = Transfer(0.0)
    for noise in noises[1:]:
        transfer.learn(0.0, torch.stack([noise @ upper + 7, noise @ lower - 2]))
    missed = transfer(noises[0] @ lower) - noises[0] @ upper
    assert missed.norm() < 0.05 * (noises[0] @ upper).norm()


@pytest.mark.parametrize(("left", "rungs"), [(0.5, 2), (1.1, 1)])
def test_a_rung_that_adds_variance_is_dropped(left, rungs):
    def effort(*levels):
        return sum(0.1**i for i in levels)

    terms = best_terms([0, 1], torch.tensor([[1, 0.99], [0.99, 1]]), effort)
    terms[0].variance = left * terms[0].uncorrected
    assert len(pruned(terms, effort)) == rungs


@pytest.mark.parametrize("seed", range(4))
def test_noise_that_vanishes_at_the_start_does_not_end_the_secants(seed):
    problem = problems.get("rod").replace(low=None)
    result = minimize(problem, 1000, seed=seed)
    start, end = problem.true_mean(torch.stack([problem.x0, result.x])) - problem.optimum
    assert (result.history[1].stage, end < 0.005 * start) == ("quasi-newton", True)


@pytest.mark.parametrize(
    ("dim", "changes", "options", "method"),
    [
        (7, {}, {}, "astro-bfdf-plus"),
        (8, {}, {}, "multilevel"),
        (2, {"crn": False}, {}, "multilevel"),
        (19, {"gradient": False}, {}, "astro-bfdf-plus"),
        (20, {"gradient": False}, {}, "multilevel"),
        (29, {"gradient": False, "crn": False}, {}, "astro-bfdf-plus"),
        (30, {"gradient": False, "crn": False}, {}, "multilevel"),
        (30, {"integer": [0]}, {}, "astro-bfdf-plus"),
        (30, {"constraints": 1}, {}, "multilevel"),
        (7, {"constraints": 1}, {}, "astro-bfdf-plus"),
        (30, {}, {"tolerance": 0.1}, "astro-bfdf-plus"),
    ],
)
def test_the_default_goes_by_what_is_stated(dim, changes, options, method):
    problem = Problem(x0=[0] * dim, gradient=True).replace(**changes)
    assert torchbf.Optimizer(problem, 1000, **options).result().method == method


@pytest.mark.parametrize(("budget", "method"), [(1000, "astro-bfdf-plus"), (2000, "multilevel")])
def test_an_ample_budget_makes_up_for_gradients(budget, method):
    assert torchbf.Optimizer(Problem(x0=[0] * 10), budget).result().method == method


def test_an_ample_budget_does_not_make_up_for_gradients_under_constraints():
    problem = Problem(x0=[0] * 10, constraints=1)
    assert torchbf.Optimizer(problem, 2000).result().method == "astro-bfdf-plus"


def test_the_default_says_why_no_method_fits():
    with pytest.raises(ValueError, match="only astro-bfdf-plus handles integer"):
        torchbf.Optimizer(Problem(x0=[0] * 300, integer=[0]), 1000)


def test_a_checkpoint_goes_on_with_the_method_that_began_it(tmp_path):
    options = {"seed": 0, "checkpoint": tmp_path / "run.jsonl"}
    first = minimize(bowl(), 200, method="multilevel", **options)
    again = minimize(bowl(), 200, **options)
    assert (again.method, path_of(again)) == ("multilevel", path_of(first))


def test_both_defaults_give_a_history_the_same_columns():
    plus, first_order = (
        minimize(bowl(), 100, method=m, seed=0).to_dataframe() for m in ("auto", "multilevel")
    )
    assert set(plus.columns) == set(first_order.columns)


def test_scipy_uses_a_given_jac():
    options = {"maxfev": 1500, "seed": 0}
    answer = scipy.optimize.minimize(
        scipy.optimize.rosen,
        np.zeros(10),
        jac=scipy.optimize.rosen_der,
        method=torchbf.scipy_method,
        options=options,
    )
    assert answer.x == pytest.approx(1, abs=1e-4)
    assert answer.nfev < 1500
