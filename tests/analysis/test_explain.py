"""Explanations against closed forms."""

import math
from itertools import product

import pytest
import torch
from helpers import bowl, normals, tensor

import torchbf
from torchbf import Choice, CVaR, Problem, Space, explain, minimize

WEIGHTS = tensor([1, 0, 9, 0, 3])


def mean(x):
    return (x - 0.4).square() @ WEIGHTS


def quadratic(**changes):
    problem = Problem(
        lambda x, xi: mean(x) + 0.05 * xi[:, 0],
        sample=normals,
        x0=[0.7] * 5,
        lower=0,
        upper=1,
        crn=False,
    )
    return problem.replace(**changes)


@pytest.mark.parametrize(("method", "crn"), [("auto", False), ("auto", True), ("cma", False)])
def test_variables_are_ranked_and_their_ranges_are_the_true_ones(method, crn):
    problem = quadratic(crn=crn)
    result = minimize(problem, 400, method=method, seed=0)
    explanation = explain(problem, result)
    assert list(explanation.importance)[:3] == ["x[2]", "x[4]", "x[0]"]
    assert explanation.importance["x[2]"] == pytest.approx(9 / 13, abs=0.1)
    ranges = explanation.ranges(0.1)
    for i in (0, 2, 4):
        half = math.sqrt(0.1 / WEIGHTS[i] + (result.x[i] - 0.4) ** 2)
        assert ranges[f"x[{i}]"] == pytest.approx((0.4 - half, 0.4 + half), abs=0.2 * half)
    assert ranges["x[1]"][1] - ranges["x[1]"][0] > 0.6
    means, errors = explanation.predict(points := result.x + 0.1 * torch.eye(5))
    assert ((means - mean(points)).abs() < 4 * errors + 1e-3).all()


def test_too_few_rows_give_unknown_and_a_budget_finds_out():
    problem = quadratic()
    result = minimize(problem, 10, seed=0, validation=0)
    assert "unknown" in repr(explain(problem, result))
    assert next(iter(explain(problem, result, budget=300, seed=0).importance)) == "x[2]"


@pytest.mark.filterwarnings("ignore:this budget shows little")
@pytest.mark.parametrize(
    ("risk", "paid", "few", "enough"), [(None, 600, 12, 150), (CVaR(0.9), 3000, 100, 3000)]
)
def test_a_range_after_a_narrow_path_is_true_or_unknown(risk, paid, few, enough):
    weights = tensor([9, 4, 1] + [0] * 7)
    problem = Problem(
        lambda x, xi: (x - 0.4).square() @ weights + 0.05 * (x * xi).sum(dim=1),
        sample=lambda n, generator: torch.randn(n, 10, generator=generator, dtype=torch.float64),
        x0=[0.7] * 10,
        lower=0,
        upper=1,
        gradient=True,
        risk=risk,
    )

    def truth(x):
        # The worst tenth of a normal law has a mean of 1.755 standard deviations.
        return float((x - 0.4).square() @ weights + (risk is not None) * 1.755 * 0.05 * x.norm())

    result = minimize(problem, paid, method="multilevel", seed=0)
    for budget in (None, few, enough):
        explanation = explain(problem, result, budget=budget, seed=0)
        for loss, i in product((0.03, 0.1), range(3)):
            ends = explanation.ranges(loss)[f"x[{i}]"]
            assert ends is not None or budget != enough
            for end in ends or ():
                x = result.x.clone()
                x[i] = end
                cost = truth(x) - truth(result.x)
                assert cost < 2 * loss
                assert cost > loss / 2 or budget != enough


def test_choices_and_constraints_bound_what_is_nearly_as_good(tmp_path):
    space = Space(rate=(1e-3, 10, "log"), kind=Choice("poor", "good", "fair"), size=(0, 1))

    def simulator(x, xi):
        loss = x[:, 0].square() / 4 + tensor([1, 0, 0.05])[x[:, 1].long()] - 0.2 * x[:, 2]
        return loss + 0.01 * xi[:, 0], x[:, 2] - 0.6 + 0.01 * xi[:, 1]

    problem = Problem(simulator, sample=normals, space=space, constraints=1)
    explanation = explain(problem, minimize(problem, 120, seed=0), budget=100, seed=0)
    ranges = explanation.ranges(0.25)
    assert ranges["kind"] == ["good", "fair"]
    assert ranges["rate"] == pytest.approx((1 / math.e, math.e), rel=0.15)
    assert ranges["size"] == pytest.approx((0, 0.6), abs=0.04)
    assert len(explanation.plot(tmp_path / "slices.png").axes) == 3


def test_a_result_keeps_its_rows_as_a_checkpoint_does(tmp_path, monkeypatch):
    result = minimize(bowl(), 30, seed=0, checkpoint=tmp_path / "run.jsonl")
    table = torchbf.read_checkpoint(tmp_path / "run.jsonl")
    assert result.evaluations.equals(table)
    monkeypatch.setattr("torchbf.record.table.MOST_CELLS", 6 * 40)
    latest = minimize(bowl(), 30, seed=0).evaluations
    assert 0 < len(latest) <= 40
    assert latest.equals(table[-len(latest) :].reset_index(drop=True))
    result.save(tmp_path / "run.json")
    with pytest.raises(ValueError, match="give explain a budget"):
        explain(bowl(), torchbf.Result.load(tmp_path / "run.json"))


def test_a_large_effect_among_many_small_ones_is_no_penalty():
    weights = torch.arange(1, 61).double() ** -2
    problem = Problem(
        lambda x, xi: (x - 0.3).square() @ weights + 0.01 * xi[:, 0],
        sample=normals,
        x0=[0.8] * 60,
        lower=0,
        upper=1,
    )
    explanation = explain(problem, minimize(problem, 1200, seed=0), budget=500, seed=0)
    assert list(explanation.importance)[:3] == ["x[0]", "x[1]", "x[2]"]
    assert explanation.importance["x[0]"] == pytest.approx(1 / float(weights.sum()), abs=0.1)
