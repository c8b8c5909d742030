"""Declared random inputs, against closed forms and against torch's own Sobol engine."""

import random

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as d

import torchbf
from torchbf import Optimizer, Problem, Scenarios, Shocks
from torchbf.simulation import sobol

F64 = torch.float64


def searched(sample, count, start=0, **arguments):
    """The inputs that a search is given as its replications from `start` on."""

    class Asking(torchbf.Solver):
        name = "asking"

        def solve(self, task):
            yield torchbf.Query("high", task.x0[None], count, start)

    problem = Problem(x0=[0.0], sample=sample, **{"max_batch": count} | arguments)
    return Optimizer(problem, 2 * count, method=Asking(), seed=0, validation=0).ask().xi


def test_sobol_points_are_torchs_own_from_any_position():
    expected = torch.quasirandom.SobolEngine(7, True, 3).draw(300, dtype=F64)
    for first, count in ((1, 299), (64, 64), (77, 1), (129, 100)):
        found = sobol.points(7, 3, first, count)
        torch.testing.assert_close(found, expected[first : first + count], atol=1e-9, rtol=0)


@pytest.mark.parametrize("quasi_random", [True, False])
@pytest.mark.parametrize(
    ("sample", "mean", "variance", "dtype"),
    [
        (d.Normal(1.0, 2.0), 1, 4, F64),
        (d.LogNormal(0.0, 0.2), 1.0202, 0.04248, F64),
        (d.Independent(d.Uniform(torch.zeros(3), 2.0), 1), 1, 1 / 3, F64),
        (d.Gamma(3.0, 2.0), 1.5, 0.75, F64),
        (d.Poisson(4.0), 4, 4, F64),
        (d.Categorical(torch.ones(3)), 1, 2 / 3, torch.int64),
        (stats.gamma(3, scale=0.5), 1.5, 0.75, F64),
        (stats.norm([2, 2], 3), 2, 9, F64),
        (stats.poisson(4), 4, 4, torch.int64),
        (stats.rv_discrete(values=([0.5, 1.5], [0.5, 0.5]))(), 1, 0.25, F64),
        (stats.dirichlet([1, 1]), 0.5, 1 / 12, F64),
        (Scenarios(np.arange(5)), 2, 2, torch.int64),
    ],
)
def test_inputs_have_their_distribution_and_type(sample, mean, variance, dtype, quasi_random):
    xi = searched(sample, 8192, quasi_random=quasi_random)
    assert xi.dtype == dtype
    assert xi.double().mean() == pytest.approx(mean, abs=4 * (variance / 8192) ** 0.5)
    assert xi.double().var() == pytest.approx(variance, rel=0.1)


@pytest.mark.parametrize("shocks", [Shocks(6), Shocks(200, 1), Shocks(130, 3, 3)])
def test_shocks_are_independent_standard_normals(shocks):
    xi = searched(shocks, 4096)
    assert xi.shape == (4096, shocks.steps, *shocks.shape)
    covariance = xi.flatten(1).T.cov()
    assert (covariance - torch.eye(len(covariance))).abs().max() < 0.25
    assert covariance.diagonal().mean() == pytest.approx(1, abs=0.01)


def test_correlated_normals_keep_their_covariance():
    covariance = torch.tensor([[2.0, -1.0], [-1.0, 1.0]])
    xi = searched(d.MultivariateNormal(torch.ones(2), covariance), 4096, dtype=torch.float32)
    torch.testing.assert_close(xi.T.cov(), covariance, atol=0.02, rtol=0)


def test_a_paths_end_is_far_more_even_than_plain_draws_make_it():
    ends = searched(Shocks(1000), 256 * 8).sum(dim=1).view(8, 256) / 1000**0.5
    assert ends.mean(dim=1).square().mean() < 1 / 256 / 50


def test_a_data_set_is_walked_without_replacement_and_rows_stay_together():
    features, labels = torch.arange(37.0)[:, None], torch.arange(37)
    xi = searched({"data": Scenarios(features, labels), "noise": d.Normal(0.0, 1.0)}, 37 * 40)
    assert xi["data"][1].view(40, 37).sort().values.equal(labels.expand(40, -1))
    assert xi["data"][0][:, 0].equal(xi["data"][1].double())


def test_a_replication_is_the_same_however_it_is_asked_for_and_global_state_is_kept():
    sample = Shocks(300, 2), d.Beta(2.0, 3.0), stats.dirichlet([1, 2]), Scenarios(np.arange(11))
    before = torch.get_rng_state(), np.random.get_state()[1].copy(), random.getstate()
    for whole, part in zip(searched(sample, 200), searched(sample, 37, start=90), strict=True):
        assert whole[90:127].equal(part)
    assert torch.get_rng_state().equal(before[0])
    assert (np.random.get_state()[1] == before[1]).all()
    assert random.getstate() == before[2]


def bowl(x, xi):
    return (x - 1 + 0.5 * xi).square().sum(dim=1)


def problem_of(sample, **arguments):
    return Problem(bowl, sample=sample, x0=[0.0] * 10, gradient=True, **arguments)


def test_declared_inputs_bring_a_search_far_closer():
    def error(quasi_random):
        problem = problem_of(Shocks(10), quasi_random=quasi_random)
        ends = [torchbf.minimize(problem, 3000, seed=seed).x for seed in range(3)]
        return (torch.stack(ends) - 1).square().mean()

    assert error(True) < error(False) / 10


def test_estimates_stay_on_independent_rows():
    problem = Problem(lambda x, xi: xi, sample=d.Normal(0.0, 1.0), x0=[0.0])
    estimates = [torchbf.evaluate(problem, [0.0], 64, seed) for seed in range(100)]
    assert np.std([each.mean / each.stderr for each in estimates]) == pytest.approx(1, abs=0.25)


def test_a_resumed_run_ends_bit_for_bit_alike(tmp_path):
    sample = Shocks(10), d.Gamma(2.0, 1.0), stats.poisson(3), Scenarios(np.arange(7.0))
    problem = Problem(
        lambda x, xi: bowl(x, xi[0]) * (xi[1] + xi[2] + xi[3]), sample=sample, x0=[0.0] * 10
    ).replace(gradient=True)
    run = {"budget": 900, "seed": 0, "checkpoint": tmp_path / "run.jsonl"}
    assert torchbf.minimize(problem, **run, callback=lambda record: True).cost < 600
    assert torchbf.minimize(problem, **run).x.equal(torchbf.minimize(problem, 900, seed=0).x)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (Shocks(10), Shocks(5, 2)),
        (d.Bernoulli(0.3), d.Bernoulli(0.3001)),
        (d.Normal(0.0, 1.0), d.Laplace(0.0, 1.0)),
        (d.LogNormal(0.0, 1.0), d.LogNormal(0.0, 1.1)),
        (stats.norm(0, 1), stats.norm(0, 1.01)),
        (stats.norm(0, 1), stats.logistic(0, 1)),
        (stats.multivariate_normal([0, 0]), stats.multivariate_normal([0, 0], 2)),
        (Scenarios(np.arange(5000.0)), Scenarios(np.r_[np.arange(4999.0), 0])),
        ({"a": Shocks(2)}, {"b": Shocks(2)}),
    ],
)
def test_a_checkpoint_notices_another_declaration(first, second, tmp_path):
    def open_with(sample, **arguments):
        problem = Problem(x0=[0.0], sample=sample, **arguments)
        optimizer = Optimizer(problem, 50, seed=0, checkpoint=tmp_path / "run.jsonl")
        optimizer.ask()
        optimizer.stop()

    open_with(first)
    open_with(first)
    for sample, arguments in ((second, {}), (first, {"quasi_random": False})):
        with pytest.raises(ValueError, match="inputs was a declaration"):
            open_with(sample, **arguments)


@pytest.mark.parametrize(
    "sample", [torch.ones(3), d.Normal, stats.gamma, (), (Shocks(2), print), 3]
)
def test_what_declares_nothing_is_refused(sample):
    with pytest.raises(TypeError, match="sample must be a function, or else"):
        Problem(x0=[0.0], sample=sample)


def test_scenarios_of_unequal_lengths_are_refused():
    with pytest.raises(ValueError, match=r"lengths are \[3, 4\]"):
        Scenarios(torch.ones(3), torch.ones(4))


@pytest.mark.parametrize(
    ("simulator", "verdict"),
    [(lambda x, xi: xi.sum(dim=1), "helpful"), (lambda x, xi: (99 * xi).sum(1).sin(), "marginal")],
)
def test_check_says_what_declared_inputs_gain(simulator, verdict):
    found = torchbf.check(Problem(simulator, sample=Shocks(20), x0=[0.0]), budget=2000, seed=0)
    assert found.findings["declared inputs"].verdict == verdict
    assert found.cost <= 2000
