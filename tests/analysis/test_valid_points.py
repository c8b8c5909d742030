"""`check`, `evaluate` and `estimate_mean` with whole numbers, names and constraints."""

import pytest
import torch
from helpers import Spy, bowl, high, low, normals
from scipy import stats

import torchbf
from torchbf import Choice, Space


def limited(level, noise=lambda xi: xi[:, 1], **changes):
    """The bowl, with a constraint whose mean is `level` at x0."""

    def outputs(f):
        return lambda x, xi: (f(x, xi), level + x[:, 0] - 0.8 + 0.1 * noise(xi))

    return bowl(high=outputs(high), low=outputs(low), constraints=1, **changes)


@pytest.mark.parametrize(
    ("level", "verdict", "others"),
    [(-1, "feasible", "9"), (1, "infeasible", "0"), (0, "unclear", "")],
)
def test_check_says_whether_the_start_is_feasible(level, verdict, others):
    findings = torchbf.check(limited(level), seed=0).findings
    assert findings["constraints"].verdict == verdict
    assert f"{others} of 9 points" in findings["constraints"].detail
    assert findings["high"].verdict == "pure"
    assert findings["low fidelity"].verdict == "marginal"


def test_check_finds_an_entangled_constraint_however_small():
    problem = bowl(
        high=lambda x, xi: (high(x, xi), 1e-9 * (xi[:, 1] - xi[:, 1].mean())),
        low=None,
        constraints=1,
    )
    assert torchbf.check(problem, seed=0).findings["high"].verdict == "entangled"


@pytest.mark.parametrize("width", [0.1, 1e-4])
def test_check_keeps_to_known_constraints(width):
    def known(x):
        return (x[:, 0] - x[:, 1] - 0.1).abs() - width

    spy = Spy(bowl(known_constraints=known))
    torchbf.check(spy.problem, seed=0)
    assert known(spy.points).max() <= 0
    assert len(spy.points.unique(dim=0)) == 10


def test_check_tries_each_of_a_few_valid_points_once():
    def noise(x, xi):
        return torch.sin(1e3 * xi[:, 0] * (1 + x[:, 0] + 3 * x[:, 1]))

    space = Space(act=Choice("a", "b", "c"), flag=Choice("off", "on"))
    spy = Spy(torchbf.Problem(noise, sample=normals, space=space))
    findings = torchbf.check(spy.problem, budget=500, seed=0).findings
    points, counts = spy.calls[1][1].unique(dim=0, return_counts=True)
    assert points.tolist() == [[i, j] for i in range(3) for j in range(2)]
    assert counts.tolist() == [49] * 6
    assert findings["common inputs"].verdict == "useless"


@pytest.mark.parametrize("level", [-0.1, 0.1])
def test_evaluate_measures_the_constraints(level):
    spy = Spy(limited(level, maximize=True))
    estimate = torchbf.evaluate(spy.problem, [0.8, 0.7], 50, seed=0)
    ((*_, (objective, constraint)),) = spy.calls
    assert estimate.mean == pytest.approx(float(objective.mean()))
    assert estimate.constraints == pytest.approx([float(constraint.mean())])
    assert estimate.constraint_stderrs == pytest.approx([stats.sem(constraint.numpy())])
    assert estimate.feasible == (level < 0) == ("violated" not in repr(estimate))
    assert torchbf.evaluate(bowl(), [0.8, 0.7], 5).feasible is None


def test_estimate_mean_is_that_of_the_objective_alone():
    plain, constrained = (
        torchbf.estimate_mean(problem, [0.5, 0.5], 0.004, seed=0)
        for problem in (bowl(), limited(1, known_constraints=lambda x: -x))
    )
    assert constrained == plain


@pytest.mark.parametrize(("measure", "size"), [(torchbf.evaluate, 3), (torchbf.estimate_mean, 0.1)])
def test_a_point_may_be_given_by_name_and_must_be_valid(measure, size):
    space = Space(n=(1, 8, "int"), act=Choice("a", "b", "c"))
    spy = Spy(
        torchbf.Problem(
            lambda x, xi: x.sum(dim=1), space=space, known_constraints=lambda x: x[:, 0] - 6
        )
    )
    for x, message in (([2.5, 0], "whole number"), ([7, 0], "breaks known_constraints")):
        with pytest.raises(ValueError, match=message):
            measure(spy.problem, x, size)
    assert not spy.calls
    assert measure(spy.problem, {"n": 5, "act": "c"}, size).mean == 7
    with pytest.raises(ValueError, match="has a space"):
        measure(bowl(), {"n": 5}, size)
