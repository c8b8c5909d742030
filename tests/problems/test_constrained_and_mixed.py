import numpy as np
import pytest
import torch
from botorch.test_functions import synthetic
from helpers import tensor
from scipy import optimize

from torchbf import problems
from torchbf.problems import constrained, mixed


def outputs(problem, x, simulator, n):
    xi = problem.sample(n, torch.Generator().manual_seed(0))
    return simulator(x.repeat(n, 1), xi).view(n, -1)


def means(problem, x):
    parts = [problem.true_mean(x[None])]
    return torch.cat(
        parts + ([problem.true_constraints(x[None])[0]] if problem.constraints else [])
    )


def loss(problem, points):
    return (-1 if problem.maximize else 1) * problem.true_mean(points)


@pytest.mark.parametrize("name", [*constrained.BUILDERS, *mixed.BUILDERS])
def test_replications_average_to_the_true_means(name):
    problem = problems.get(name)
    for x in (problem.x0, problem.x_best):
        values = outputs(problem, x, problem.high, n := 8000)
        error = (values.mean(dim=0) - means(problem, x)).abs()
        assert (error < 4 * values.std(dim=0) / n**0.5).all()


@pytest.mark.parametrize("name", [*constrained.BUILDERS, *mixed.BUILDERS])
def test_a_row_depends_on_itself_alone(name):
    problem = problems.get(name)
    x = torch.stack([problem.x0, problem.x_best, problem.x0])
    xi = problem.sample(3, torch.Generator().manual_seed(0))
    for simulator in filter(None, (problem.high, problem.low)):
        alone = torch.cat(list(map(simulator, x.split(1), xi.split(1))))
        torch.testing.assert_close(simulator(x, xi), alone)


@pytest.mark.parametrize("name", constrained.BUILDERS)
def test_the_best_point_is_feasible_and_slsqp_finds_none_better(name):
    problem = problems.get(name)
    best = float(loss(problem, problem.x_best[None]))

    def slack(x):
        known = [problem.known_constraints(x)] if problem.known_constraints else []
        return -torch.cat([problem.true_constraints(x), *known], dim=1)[0].numpy()

    def point(unit):
        return torch.lerp(problem.lower, problem.upper, tensor(unit))[None]

    assert slack(problem.x_best[None]).min() >= 0
    found = optimize.minimize(
        lambda unit: float(loss(problem, point(unit))) / abs(best),
        (problem.x_best.lerp(problem.x0, 0.02) - problem.lower) / (problem.upper - problem.lower),
        bounds=[(0, 1)] * problem.dim,
        constraints={"type": "ineq", "fun": lambda unit: slack(point(unit))},
        options={"ftol": 1e-9},
    )
    assert found.fun == pytest.approx(np.sign(best), abs=1e-5)


@pytest.mark.parametrize(
    ("name", "function"),
    [("gramacy", synthetic.ConstrainedGramacy), ("hartmann", synthetic.ConstrainedHartmann)],
)
def test_a_classic_agrees_with_botorchs(name, function):
    problem, theirs = problems.get(f"constrained-{name}"), function()
    x = torch.rand(20, problem.dim, generator=torch.Generator().manual_seed(0)).double()
    torch.testing.assert_close(problem.true_mean(x), theirs.evaluate_true(x), rtol=1e-4, atol=1e-6)
    torch.testing.assert_close(problem.true_constraints(x), -theirs.evaluate_slack_true(x))
    assert problem.optimum == pytest.approx(theirs.optimal_value, abs=1e-4)


@pytest.mark.parametrize(
    ("name", "published"),
    [
        ("truss", 263.8958),
        ("rosen-suzuki", -44),
        ("cantilever", 1.339956),
        ("himmelblau", -30665.539),
        ("polynomial", 680.63006),
    ],
)
def test_a_classic_has_its_published_optimum(name, published):
    assert problems.get(f"constrained-{name}").optimum == pytest.approx(published, rel=2e-6)


@pytest.mark.parametrize("name", mixed.BUILDERS)
def test_differential_evolution_comes_near_a_mixed_optimum_and_does_not_beat_it(name):
    problem = problems.get(name)
    start, best = loss(problem, torch.stack([problem.x0, problem.x_best])).tolist()
    found = optimize.differential_evolution(
        lambda columns: loss(problem, torch.from_numpy(columns.T)).numpy(),
        optimize.Bounds(problem.lower.numpy(), problem.upper.numpy()),
        integrality=problem.integer.numpy(),
        vectorized=True,
        updating="deferred",
        polish=False,
        maxiter=80,
        tol=0,
        rng=0,
    )
    assert -1e-9 < (found.fun - best) / (start - best) < 0.1
