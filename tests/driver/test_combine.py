"""Objectives that are functions of means, against their closed forms."""

import math
from pathlib import Path

import pandas as pd
import pytest
import torch
from helpers import Script, path_of, tensor

import torchbf
from torchbf import Problem, Query, baselines, minimize, problems

DATA = Path(__file__).parents[1] / "data"
OBSERVED = tensor([1.0, 1.25])


def normals(n, generator):
    return torch.randn(n, generator=generator, dtype=torch.float64)


def moments(x, z):
    draws = x[:, 0] + x[:, 1] * z
    return draws, draws.square()


def misfit(means, x):
    return (means - OBSERVED).square().sum(dim=1)


def exact(x):
    return float(misfit(torch.stack([x[0], x.square().sum()])[None], x))


def fit(**changes):
    """A normal's mean and spread, fitted to two moments. The best point is (1, 0.5)."""
    problem = Problem(
        moments, sample=normals, outputs=2, combine=misfit, x0=[0.2, 1.4], lower=[-2, 0.05], upper=2
    )
    return problem.replace(**changes)


def ratio(dim=8, **changes):
    """E(1 + |x|² u) / E(Σ x v), for u and v of mean 1. Its least value is 2 / √dim."""

    def totals(x, z):
        return 1 + (x.square() * (1 + 0.5 * z[:, :dim])).sum(dim=1), (
            x * (1 + 0.5 * z[:, dim:])
        ).sum(dim=1)

    problem = Problem(
        totals,
        sample=lambda n, generator: torch.randn(n, 2 * dim, generator=generator).double(),
        outputs=2,
        combine=lambda means, x: means[:, 0] / means[:, 1],
        x0=torch.linspace(0.8, 2, dim),
        lower=0.05,
        upper=2,
    )
    return problem.replace(**changes), lambda x: float((1 + x @ x) / x.sum()) - 2 / math.sqrt(dim)


@pytest.mark.parametrize(
    "method", ["astro-bfdf-plus", "multilevel", baselines.FixedSample(evaluations=8)]
)
def test_a_fit_is_found_although_each_row_alone_prefers_no_spread(method):
    result = minimize(fit(), 2500, method=method, seed=0)
    assert exact(result.x) < 0.15 * exact(fit().x0)
    assert result.x[1] > 0.2
    assert result.outputs.tolist() == pytest.approx(
        [float(result.x[0]), float(result.x @ result.x)], abs=4 * float(result.output_stderrs.max())
    )


@pytest.mark.parametrize("changes", [{}, {"gradient": True}, {"gradient": True, "crn": False}])
def test_a_ratio_is_minimised(changes):
    problem, gap = ratio(**changes)
    assert gap(minimize(problem, 3000, seed=0).x) < 0.02 * gap(problem.x0)


def test_maximize_turns_the_objective_and_not_the_outputs():
    lower = minimize(fit(), 1000, method="multilevel", seed=0)
    higher = minimize(
        fit(combine=lambda *each: -misfit(*each), maximize=True), 1000, method="multilevel", seed=0
    )
    assert (higher.x.tolist(), higher.fun) == (lower.x.tolist(), -lower.fun)
    assert higher.outputs.equal(lower.outputs)


@pytest.mark.parametrize(("method", "budget"), [("astro-bfdf-plus", 800), ("multilevel", 4000)])
def test_a_constraint_can_be_a_function_of_means(method, budget):
    def limited(means, x):  # The variance is at least 0.49, and the best point (0.84, 0.7).
        return (x[:, 0] - 0.84).square() + x[:, 1], 0.49 - (means[:, 1] - means[:, 0].square())

    result = minimize(
        fit(combine=limited, constraints=1, gradient=True), budget, method=method, seed=0
    )
    assert 0.69 < result.x[1] < 0.9
    assert result.feasible


def test_a_ladder_corrects_the_means():
    def rough(x, z):
        return tuple(0.8 * each + 0.5 for each in moments(x, z))

    def mean_gap(problem):
        ends = [minimize(problem, 1200, method="multilevel", seed=seed).x for seed in range(6)]
        return math.prod(map(exact, ends)) ** (1 / 6)

    assert mean_gap(fit(low=rough, low_cost=0.01)) < mean_gap(fit()) / 3


@pytest.mark.parametrize("point", [[1, 0.5], [1.05, 0.5], [0.2, 1.4]])
def test_the_error_bar_covers_even_a_perfect_fit(point):
    found = [torchbf.evaluate(fit(), point, 100, seed) for seed in range(100)]
    assert sum(abs(each.mean - exact(tensor(point))) < 2 * each.stderr for each in found) >= 90


def test_a_perfect_fit_is_estimated_without_the_bias_of_its_noise():
    means = tensor([torchbf.evaluate(fit(), [1, 0.5], 20, seed).mean for seed in range(200)])
    assert abs(means.mean()) < (0.25 + 1.125) / 20 / 3  # That is a third of the plain bias.


def test_many_outputs_take_one_backward_pass_for_their_weighted_gradient():
    passes, answers, slopes = [], [], torch.arange(48.0).view(2, 24).double()

    def simulate(x, z):
        if x.requires_grad:
            x.register_hook(passes.append)
        return x @ slopes + z[:, None]

    def steps(task):
        weights = torch.linspace(0, 1, 48).double().view(2, 1, 24)
        answers.append(
            (weights, (yield Query("high", task.x0.expand(2, -1), [2, 3], 0, True, weights)))
        )

    script = Script(steps)
    script.handles = frozenset({"combine"})
    problem = fit(
        high=simulate, outputs=24, combine=lambda m, x: m.sum(dim=1), gradient=True, scale=1
    )
    minimize(problem, 100, method=script, validation=0)
    ((weights, answer),) = answers
    assert len(passes) == 1
    torch.testing.assert_close(answer.gradients, weights[:, 0] @ slopes.T)


@pytest.mark.parametrize("weighted", [False, True])
def test_told_gradients_give_the_run_of_autograd(weighted):
    problem, _ = ratio(gradient=True)
    optimizer = torchbf.Optimizer(problem, 400, seed=0)
    while not optimizer.done:
        request = optimizer.ask()
        x = request.x.requires_grad_()
        values = problem.high(x, request.xi)
        each = torch.stack([torch.autograd.grad(column.sum(), x)[0] for column in values], dim=1)
        if weighted and request.gradient:
            each = (request.weights @ each)[:, 0]
        optimizer.tell(torch.stack(values, dim=1).detach(), gradients=each)
    torch.testing.assert_close(optimizer.result().x, minimize(problem, 400, seed=0).x)


@pytest.mark.parametrize("problem", [fit(), ratio(gradient=True)[0]], ids=["values", "gradients"])
def test_a_stopped_run_resumes_exactly_and_serves_as_data(problem, tmp_path):
    path = tmp_path / "run.jsonl"
    minimize(problem, 300, seed=0, checkpoint=path, callback=lambda record: record.cost > 100)
    resumed = minimize(problem, 300, seed=0, checkpoint=path)
    assert path_of(resumed) == path_of(minimize(problem, 300, seed=0))
    table = torchbf.read_checkpoint(path)
    pd.testing.assert_frame_equal(table, resumed.evaluations)
    assert list(table)[:3] == ["fidelity", "output[0]", "output[1]"]
    assert minimize(problem, 4, seed=1, data=path, validation=0).x.ne(problem.x0).any()


def test_starts_race_on_the_function_of_their_means():
    assert exact(minimize(fit(), 3000, method="multilevel", starts=3, seed=0).x) < 0.05


def test_explain_and_check_see_the_function_of_means():
    problem = fit(combine=lambda means, x: (means[:, 0] - 1).square())
    result = minimize(problem, 300, seed=0)
    assert torchbf.explain(problem, result, budget=600, seed=0).importance["x[0]"] > 0.8
    assert torchbf.check(problem, seed=0).findings["combine"].verdict == "defined"
    broken = fit(combine=lambda means, x: (means[:, 0] - 50).log())
    assert torchbf.check(broken, seed=0).findings["combine"].verdict == "undefined"


def test_compare_judges_the_function_of_means_in_shared_calls():
    problem, gap = ratio(gradient=True)
    runs = torchbf.compare(
        problem, ["auto", "fixed-sample"], budget=400, runs=2, replications=4000
    ).runs
    for run in runs:
        assert run.values[-1] == pytest.approx(gap(run.result.x) + 2 / math.sqrt(8), rel=0.02)
    alone = minimize(problem, 400, seed=1, validation=0)
    torch.testing.assert_close(runs[1].result.x, alone.x)


def test_the_sample_of_version_4_keeps_its_outputs(tmp_path):
    loaded = torchbf.Result.load(DATA / "result-v4.json")
    loaded.save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_text() == (DATA / "result-v4.json").read_text()
    assert "outputs" in str(loaded)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"combine": None}, "go together"),
        ({"outputs": None}, "go together"),
        ({"risk": torchbf.CVaR(0.9)}, "risk cannot go with combine"),
        ({"combine": lambda means, x: means}, r"combine must return .* returned \[3, 2\]"),
        ({"combine": lambda means, x: means.sum()}, "combine must return"),
        ({"combine": lambda means: means[:, 0]}, r"combine\(means, x\)"),
        ({"combine": lambda means, x: means[:, 0].detach()}, "breaks the autograd graph"),
        ({"constraints": 1}, "a tuple of tensors"),
        ({"outputs": 3, "combine": lambda means, x: means[:, 0]}, "3 values for each row"),
        ({"combine": lambda means, x: (means[:, 0] - 50).sqrt()}, "combine gives NaN .* at x0"),
    ],
)
def test_a_wrong_statement_is_refused_with_its_cause(changes, message):
    with pytest.raises(ValueError, match=message):
        minimize(fit(**changes), 200, seed=0)


def test_a_method_that_cannot_take_it_refuses_before_any_row():
    with pytest.raises(ValueError, match="cma does not handle combine"):
        torchbf.Optimizer(fit(), 100, method="cma")


@pytest.mark.parametrize("suite", ["means", "means-aside", "limited", "limited-aside"])
def test_the_suites_have_their_exact_means(suite):
    for problem in problems.suite(suite):
        for x in (problem.x0, problem.x_best):
            found = torchbf.evaluate(problem, x, 3000, seed=0)
            assert found.mean == pytest.approx(
                float(problem.true_mean(x[None])), abs=4 * found.stderr + 1e-9
            )
            if problem.constraints:
                errors = tensor(found.constraints) - problem.true_constraints(x[None])[0]
                assert (errors.abs() <= 4 * tensor(found.constraint_stderrs) + 1e-9).all()
