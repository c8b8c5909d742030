import numpy as np
import pytest
import torch
from scipy import stats

from torchbf import problems
from torchbf.problems import bbob

reference = pytest.importorskip("cma.bbobbenchmarks")


def draw(problem, n):
    return problem.sample(n, torch.Generator().manual_seed(0))


def test_only_the_cauchy_functions_are_left_out():
    cauchy = reference.BBOBCauchyFunction
    kept = [n for n in range(101, 131) if not issubclass(getattr(reference, f"F{n}"), cauchy)]
    assert list(bbob.NUMBERS) == kept


@pytest.mark.parametrize("dim", [5, 20])
@pytest.mark.parametrize("number", bbob.NUMBERS)
def test_the_noise_and_the_optimum_are_the_packages(number, dim, monkeypatch):
    problem = problems.get(f"bbob-{number}", dim=dim)
    theirs, optimum = reference.instantiate(number, iinstance=1)
    generator = np.random.default_rng(0)
    monkeypatch.setattr(reference, "_rand", generator.random)
    monkeypatch.setattr(reference, "_randn", generator.standard_normal)
    x = torch.linspace(-2, 3, dim, dtype=torch.float64).repeat(2000, 1)
    assert stats.ks_2samp(problem.high(x, draw(problem, 2000)), theirs(x.numpy())).pvalue > 1e-3
    assert problem.optimum == optimum
    assert float(problem.true_mean(problem.x_best[None])) == pytest.approx(optimum, abs=1e-10)


@pytest.mark.parametrize("number", [101, 102, 107, 108, 117])
def test_the_mean_matches_quadrature(number):
    problem = problems.get(f"bbob-{number}")
    nodes, weights = map(torch.from_numpy, np.polynomial.hermite_e.hermegauss(100))
    xi, weights = torch.cartesian_prod(nodes, nodes), torch.outer(weights, weights).flatten()
    for x in (problem.x0, problem.x_best + 0.01):
        heights = problem.high(x.repeat(len(xi), 1), xi) - problem.optimum
        exact = float(problem.true_mean(x[None])) - problem.optimum
        assert exact == pytest.approx(float(heights @ weights / weights.sum()), rel=1e-4)


@pytest.mark.parametrize("number", [113, 123, 129])
def test_a_row_depends_only_on_its_point_and_inputs(number):
    before = np.random.get_state()
    problem = problems.get(f"bbob-{number}")
    xi = draw(problem, 6)
    x = torch.linspace(-4, 4, 30, dtype=torch.float64).view(6, 5)[[0, 0, 1, 2, 0, 5]]
    alone = torch.cat([problem.high(x[[row]], xi[[row]]) for row in range(6)])
    torch.testing.assert_close(problem.high(x, xi), alone, rtol=1e-14, atol=0)
    np.testing.assert_equal(np.random.get_state(), before)


def test_one_variable_is_refused():
    with pytest.raises(ValueError, match="dim"):
        problems.get("bbob-104", dim=1)
