"""Constraints, whole numbers and names in a comparison."""

import math

import pandas as pd
import pytest
import torch
from helpers import Script, Spy, bowl, high, low, path_of, tensor

import torchbf
from torchbf.comparison.gaps import Yardstick
from torchbf.comparison.runs import Protocol, Run


def by_hand(start, start_feasible, best, sign=1, **ends):
    """One run of each method, which moves once, to a value that is feasible or not."""
    runs = [
        Run("p", method, 0, "budget", "", 1.0, [50], [sign * value], None, feasible=[feasible])
        for method, (value, feasible) in ends.items()
    ]
    best = best and sign * best
    yardstick = Yardstick("p", "p", 100, sign < 0, sign * start, best, start_feasible)
    return torchbf.Comparison([yardstick], runs)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("best", [4.0, None])
@pytest.mark.parametrize(
    ("start", "start_feasible", "gaps"),
    [
        (14, True, [0, 0.3, 1]),
        (14, False, [0, 0.3, 1]),
        (2, False, [0, 1.5, 1.5]),
        (4, False, [0, 1, 1]),
    ],
)
def test_an_infeasible_answer_solves_nothing_and_beats_no_feasible_one(
    start, start_feasible, gaps, best, sign
):
    ends = {"good": (4, True), "poor": (7, True), "cheat": (1, False)}
    table = by_hand(start, start_feasible, best, sign, **ends).table()
    assert table["final_gap"].tolist() == pytest.approx(gaps)
    assert table["score"].tolist() == pytest.approx([11 / 20, 0, 0])
    assert table["cost to 10%"].tolist() == [50, math.inf, math.inf]
    assert table["feasible"].tolist() == [1, 1, 0]
    assert table["final_value"].tolist() == pytest.approx(
        [4 * sign, 7 * sign, math.nan], nan_ok=True
    )


def test_nothing_is_solved_if_nothing_feasible_was_found():
    comparison = by_hand(2, False, None, a=(1, False))
    assert comparison.gaps("p", "a").tolist() == [[1] * 101]
    assert "no feasible answer" in repr(comparison)


def test_finding_any_feasible_point_solves_a_problem_with_a_constant_objective():
    table = by_hand(3, False, None, a=(3, True), b=(3, False)).table()
    assert table["final_gap"].tolist() == [0, 1]


def limited(**arguments):
    """x is to be as small as it can be, but at least 2. Its simulator errs by 1."""
    arguments = {"constraints": 1, "x0": [0.0], "lower": 0, "upper": 5, "budget": 9} | arguments
    return torchbf.Benchmark(lambda x, xi: (x[:, 0] + 1, 3 - x[:, 0]), **arguments)


@pytest.mark.parametrize("mean", [None, lambda x: x[:, 0]])
@pytest.mark.parametrize("constraints", [None, lambda x: 2 - x])
def test_what_is_known_exactly_is_used_and_the_rest_simulated(mean, constraints):
    spy = Spy(limited(true_mean=mean, true_constraints=constraints))
    judged = Protocol(0, 3, None, None).judge(spy.problem, tensor([[1], [2], [3]]))
    assert [each.value - (mean is None) for each in judged] == [1, 2, 3]
    assert [each.feasible for each in judged] == [False, constraints is not None, True]
    assert bool(spy.calls) == (None in (mean, constraints))


def test_a_point_that_breaks_a_known_constraint_is_infeasible_and_not_simulated():
    spy = Spy(bowl(known_constraints=lambda x: 0.5 - x[:, 0]))
    judged = Protocol(0, 3, None, None).judge(spy.problem, tensor([[0.3, 0.3], [0.5, 0.3]]))
    assert [each.feasible for each in judged] == [False, True]
    assert spy.points[:, 0].min() == 0.5


class Jump(Script):
    """Recommends one scaled point, after a replication there."""

    handles = frozenset({"integer", "constraints"})

    def __init__(self, *x):
        def steps(task):
            yield torchbf.Query("high", tensor([x]))
            task.recommend(tensor(x))

        super().__init__(steps)


def test_feasibility_is_shown_stored_and_drawn(tmp_path):
    problems = {"limited": limited(optimum=4.0), "free": limited(constraints=0)}
    problems["free"] = problems["free"].replace(high=lambda x, xi: -x[:, 0])
    settings = {"methods": {"far": Jump(3.5), "near": Jump(1.0)}, "runs": 2, "store": tmp_path}
    comparison = torchbf.compare(problems, **settings)
    assert comparison.table()["feasible"].tolist() == [1, 0]
    assert "feasible" not in comparison.select(["free"]).table()
    table = comparison.select(["limited"]).table()
    assert table["final_gap"].tolist() == pytest.approx([0.5 / 3, 1])
    assert table["best_x"].tolist() == [[3.5], None]
    assert comparison.feasibility("limited", "far").mean[[0, 11, 12]].tolist() == [0, 0, 1]
    labels = [axis.get_ylabel() for axis in comparison.plot_progress(tmp_path / "plot.png").axes]
    assert labels == ["mean gap", "share feasible", "mean gap"]
    comparison.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert all(text in page for text in ("no feasible answer", "<td>0%</td>", "<td>100%</td>"))
    assert "crashed" not in page

    comparison.save(tmp_path / "saved.json")
    saved = torchbf.Comparison.load(tmp_path / "saved.json")
    for again in (saved, torchbf.compare(problems, **settings)):
        pd.testing.assert_frame_equal(again.to_dataframe(), comparison.to_dataframe())
    looser = problems["limited"].replace(high=lambda x, xi: (x[:, 0] + 1, 2 - x[:, 0]))
    with pytest.raises(ValueError, match=r"constraint.* gave 3\.0 at x0 and now gives 2\.0"):
        torchbf.compare({"limited": looser}, **settings)


def test_the_best_point_is_given_by_name(tmp_path):
    space = torchbf.Space(
        lr=(1e-4, 1, "log"), size=(1, 999_999, "int"), act=torchbf.Choice("<b>", "tanh")
    )
    x0 = {"lr": 3e-3, "size": 123_456, "act": "tanh"}
    problem = torchbf.Problem(lambda x, xi: x[:, 2], space=space, x0=x0)
    comparison = torchbf.compare(problem, Jump(0, 0, -2), runs=1, budget=5)
    comparison.report(tmp_path / "report.html")
    assert comparison.table()["best_params"].iloc[0]["act"] == "<b>"
    assert "lr = 0.003, size = 123456, act = <b>" in repr(comparison)
    assert "lr = 0.003, size = 123456, act = &lt;b&gt;" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    "feature",
    [{"constraints": 1}, {"known_constraints": lambda x: -x}, {"integer": [0], "x0": [1, 0.5]}],
)
def test_a_method_that_cannot_handle_a_problem_is_refused_before_any_call(feature):
    plain, special = Spy(bowl()), Spy(bowl(**feature))
    with pytest.raises(ValueError, match=r"cma cannot run on special: .*does not handle"):
        torchbf.compare({"plain": plain.problem, "special": special.problem}, "cma", budget=50)
    assert not plain.calls + special.calls


@pytest.mark.parametrize(
    "pack",
    [
        lambda f, g: (f.float(), g[:, None]),
        lambda f, g: torch.stack([f, g], dim=1).numpy(),
        lambda f, g: list(zip(f.tolist(), g.tolist(), strict=True)),
        lambda f, g: pd.DataFrame({"f": f, "g": g}),
    ],
)
def test_runs_in_shared_calls_get_their_own_constraints(pack):
    def steps(task):
        for fidelity in ("high", "both"):
            values = yield torchbf.Query(fidelity, task.x0[None], 2)
            task.recommend(values.flatten()[-2:] / 2)

    def outputs(f):
        return lambda x, xi: pack(f(x, xi), xi[:, 1])

    method = Jump()
    method.steps = steps
    problem = bowl(
        high=outputs(high),
        both=lambda x, xi: (outputs(high)(x, xi), outputs(low)(x, xi)),
        constraints=1,
    )
    spy = Spy(problem)
    runs = torchbf.compare(spy.problem, method, runs=3, budget=9, replications=2).runs
    assert [len(x) for _, x, *_ in spy.calls[1:3]] == [6, 6]
    for run in runs:
        alone = torchbf.minimize(problem, 9, method=method, seed=run.seed, validation=0)
        assert path_of(run.result) == path_of(alone)
        assert len(run.feasible) == 2
