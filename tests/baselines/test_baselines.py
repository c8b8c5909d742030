import sys

import numpy as np
import pytest
import torch
from botorch.acquisition import UpperConfidenceBound
from botorch.exceptions import ModelFittingError
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.cost import AffineFidelityCostModel
from gpytorch.mlls import ExactMarginalLogLikelihood
from helpers import Spy, bowl, height, high, low, path_of, tensor
from linear_operator.utils.errors import NotPSDError
from scipy import optimize

import torchbf
from torchbf import baselines
from torchbf.baselines import bayesian, gp, mfkg


def labelled(x, fidelity):
    return torch.stack([x, torch.full_like(x, fidelity)], dim=1)


def test_the_co_kriging_posterior_matches_the_closed_form():
    inputs = torch.cat([labelled(tensor([0.1, 0.4, 0.6, 0.9]), 0), labelled(tensor([0.1, 0.6]), 1)])
    means, noise = tensor([1, -2, 0.5, 3, 2, 0]), tensor([0.1, 0.2, 0.1, 0.3, 0.05, 0.2])
    model = baselines.CoKriging(inputs, means[:, None], noise[:, None])
    kernel = model.covar_module
    kernel.scale_factor.data.fill_(1.75)
    kernel.low.outputscale, kernel.low.base_kernel.lengthscale = 2.0, 0.25
    kernel.discrepancy.outputscale, kernel.discrepancy.base_kernel.lengthscale = 0.5, 0.5
    queries = torch.cat([labelled(tensor([0.3, 0.8]), 1), labelled(tensor([0.3]), 0)])

    def covariance(a, b):
        squared = (a[0] - b[0]) ** 2
        shared = 2.0 * np.exp(-squared / (2 * 0.25**2)) * 1.75 ** (a[1] + b[1])
        return float(means.var()) * (shared + a[1] * b[1] * 0.5 * np.exp(-squared / (2 * 0.5**2)))

    def matrix(rows, columns):
        return tensor([[covariance(a, b) for b in columns.tolist()] for a in rows.tolist()])

    gain = matrix(queries, inputs) @ (matrix(inputs, inputs) + noise.diag()).inverse()
    posterior = model.posterior(queries)
    torch.testing.assert_close(posterior.mean[:, 0], means.mean() + gain @ (means - means.mean()))
    expected = matrix(queries, queries) - gain @ matrix(inputs, queries)
    torch.testing.assert_close(posterior.covariance_matrix, expected, rtol=1e-5, atol=1e-6)
    torch.testing.assert_close(kernel(queries, diag=True), kernel(queries).to_dense().diagonal())


@pytest.mark.parametrize("factor", [2.0, -0.7])
def test_co_kriging_recovers_a_known_scale_factor(factor):
    x = torch.linspace(0, 1, 25, dtype=torch.float64)
    inputs = torch.cat([labelled(x, 0), labelled(x[::2], 1)])
    means = torch.cat([torch.sin(14 * x), (factor * torch.sin(14 * x) + x + 3)[::2]])[:, None]
    model = baselines.CoKriging(inputs, means, torch.full_like(means, 1e-3))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    assert model.covar_module.scale_factor.item() == pytest.approx(factor, abs=0.05)


def test_bfbo_closes_98_percent_of_the_gap_on_branin():
    problem = torchbf.problems.get("branin", correlation=0.9)
    result = torchbf.minimize(problem, 260, method="bfbo", seed=0, validation=0)
    end, start = problem.true_mean(torch.stack([result.x, problem.x0])) - problem.optimum
    assert end / start <= 0.02


def test_the_model_and_the_acquisition_can_be_swapped():
    built = []

    def confidence_bound(model, best):
        built.append(type(model))
        return UpperConfidenceBound(model, beta=1.0)

    method = baselines.BFBO(model=SingleTaskGP, acquisition=confidence_bound)
    result = torchbf.minimize(bowl(), 150, method=method, seed=0, validation=0)
    assert set(built) == {SingleTaskGP}
    assert height(result.x[None]) < 0.1


@pytest.mark.parametrize("failure", [ModelFittingError, ValueError])
def test_failed_fits_and_singular_matrices_do_not_end_the_run(monkeypatch, failure):
    def failing_fit(*_, **__):
        raise failure

    def singular(model, best):
        raise NotPSDError

    monkeypatch.setattr(gp, "fit_gpytorch_mll", failing_fit)
    result = torchbf.minimize(
        bowl(), 200, method=baselines.BFBO(acquisition=singular), seed=0, validation=0
    )
    assert result.status == "budget"
    assert result.nit > 8


def test_bfbo_does_not_pay_for_short_runs_inside_long_ones():
    spy = Spy(bowl(both=lambda x, xi: (high(x, xi), low(x, xi))))
    torchbf.minimize(spy.problem, 70, method="bfbo", seed=0, validation=0)
    assert [(name, len(x)) for name, x, *_ in spy.calls[2:4]] == [("both", 10), ("low", 10)]


@pytest.mark.parametrize("both", [None, lambda x, xi: (high(x, xi), low(x, xi))])
def test_bfbo_buys_new_replications_when_it_returns_to_a_point(both):
    class Cornered(baselines.BFBO):
        def choose(self, task, model, best):
            return bayesian.Choice(*[tensor([[0, 0]])] * 2)

    spy = Spy(bowl(lower=0.6, both=both))
    torchbf.minimize(spy.problem, 55, method=Cornered(), seed=0, validation=0)
    for fidelity, each_visit in (("high", 10), ("low", 20)):
        calls = [call for call in spy.calls if call[0] in (fidelity, "both")]
        inputs = torch.cat([xi[(x < 0.6 + 1e-9).all(dim=1)] for _, x, xi, _ in calls])
        assert len(inputs.unique(dim=0)) == len(inputs) >= 2 * each_visit


@pytest.mark.parametrize("infer_noise", [False, True])
def test_the_model_gets_variances_unless_it_infers_the_noise(infer_noise):
    inferred = set()

    def model(inputs, means, variances):
        inferred.add(variances is None)
        return baselines.CoKriging(inputs, means, variances)

    method = baselines.BFBO(model=model, infer_noise=infer_noise, restarts=1)
    torchbf.minimize(bowl(), 40, method=method, seed=0, validation=0)
    assert inferred == {infer_noise}


def test_the_knowledge_gradient_is_the_mean_gain_over_the_cost():
    utility = mfkg.gain_per_cost(AffineFidelityCostModel({1: 0.8}, fixed_cost=0.2))
    low_and_high = tensor([[[0.5, 0]], [[0.5, 1]]])
    gains = tensor([[1.1, 2], [-0.9, 0]])
    torch.testing.assert_close(utility(low_and_high, gains).mean(dim=0), tensor([0.1 / 0.2, 1]))


def test_bfsag_ends_when_it_rests_in_a_corner():
    result = torchbf.minimize(bowl(lower=0.6), 10_000, method="bfsag", seed=0, validation=0)
    assert result.status == "converged"
    assert result.x.tolist() == pytest.approx([0.6, 0.6])


def test_bfbo_asks_for_a_finite_box():
    with pytest.raises(ValueError, match="needs a finite box"):
        torchbf.minimize(torchbf.problems.get("mm1"), 200, method="bfbo")


def skewed(x, xi=None):
    return (x**2 * tensor([1, 5])).sum(dim=-1) + x[..., 0] * x[..., 1]


def test_adam_follows_torch_on_a_quadratic():
    problem = torchbf.Problem(skewed, x0=[3, -20])
    result = torchbf.minimize(problem, 1000, method=baselines.Adam(lr=0.3), seed=0, validation=0)
    x = problem.x0.clone().requires_grad_()
    adam = torch.optim.Adam([x], lr=0.3)
    assert result.nit > 20
    for record in result.history[1:]:
        adam.zero_grad()
        skewed(x).backward()
        adam.step()
        torch.testing.assert_close(record.x, x.detach())


def test_bfsag_matches_a_plain_loop():
    spy = Spy(bowl(lower=-9, upper=[9, 30]))
    result = torchbf.minimize(
        spy.problem, 600, method=baselines.BFSAG(lr=0.2), seed=0, validation=0
    )
    x, table, calls = spy.problem.x0, {}, iter(spy.calls)
    for record in result.history[1:]:
        refreshed = []
        for simulator in (high, low):
            inputs = next(calls)[2].unique(dim=0)
            refreshed.append({tuple(xi) for xi in inputs.tolist()})
            for xi in inputs:
                rises = [
                    simulator((x + step)[None], xi[None]) - simulator((x - step)[None], xi[None])
                    for step in 0.2 * torch.eye(2, dtype=torch.float64)
                ]
                table[tuple(xi.tolist())] = torch.cat(rises) / 0.4
        assert [len(refreshed[0]), len(refreshed[1] - refreshed[0])] == [10, 20]
        x = x - 0.2 * sum(table.values()) / 50
        torch.testing.assert_close(record.x, x)
    assert len(table) == 50


def test_cobyqa_visits_the_points_that_scipy_does():
    spy, visited = Spy(torchbf.Problem(skewed, x0=[3, -2], scale=1)), []
    torchbf.minimize(spy.problem, 500, method="cobyqa", seed=0, validation=0)
    optimize.minimize(
        lambda x: visited.append(x.copy()) or float(skewed(tensor(x))), [3, -2], method="COBYQA"
    )
    np.testing.assert_allclose(spy.points[:10], visited[:10], atol=1e-6)


def test_cobyqa_restarts_on_larger_samples_until_the_budget_or_the_noise_ends():
    tilted = bowl(high=lambda x, xi: height(x) + 0.3 * (x * xi).sum(dim=1))
    result = torchbf.minimize(tilted, 4000, method="cobyqa", seed=0, validation=0)
    assert result.status == "budget"
    # One path's minimiser has a standard deviation of 0.15 in each variable.
    assert result.x.tolist() == pytest.approx([0.3, 0.3], abs=0.06)
    exact = torchbf.minimize(bowl(high=lambda x, xi: height(x)), 4000, method="cobyqa", seed=0)
    assert (exact.status, exact.cost < 400) == ("converged", True)


def test_a_paused_cobyqa_run_does_not_block_another():
    paused = torchbf.Optimizer(bowl(), 50, method="cobyqa", seed=0, validation=0)
    other = torchbf.minimize(bowl(), 50, method="cobyqa", seed=0, validation=0)
    while not paused.done:
        request = paused.ask()
        paused.tell(high(request.x, request.xi))
    assert path_of(paused.result()) == path_of(other)


@pytest.mark.parametrize("x0", [[0.9], [0.9, 0.1, 1.0]])
def test_cma_finds_the_minimum(x0):
    result = torchbf.minimize(
        bowl(x0=x0, lower=0, upper=1), 600, method="cma", seed=0, validation=0
    )
    assert result.x.tolist() == pytest.approx([0.3] * len(x0), abs=0.02)


def test_without_cma_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "cma", None)
    with pytest.raises(ImportError, match="pip install cma"):
        torchbf.minimize(bowl(), 100, method="cma")
