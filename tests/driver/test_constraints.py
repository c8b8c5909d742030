import itertools
import math

import pandas as pd
import pytest
import torch
from helpers import Script, Spy, normals, tensor
from scipy import stats

import torchbf
from torchbf import Query


class Able(Script):
    handles = frozenset({"integer", "constraints", "known_constraints"})


def slope(x, xi):
    """Lower to the left, but feasible only from 0.4 on."""
    return x[:, 0] + 0.01 * xi[:, 0], (0.4 - x[:, 0] + 0.1 * xi[:, 1])[:, None]


def problem(high=slope, x0=0.9, **changes):
    arguments = {
        "sample": normals,
        "x0": [x0],
        "lower": 0,
        "upper": 1,
        "scale": 1,
        "constraints": 1,
    }
    return torchbf.Problem(high, **arguments | changes)


@pytest.mark.parametrize("maximize", [False, True])
def test_a_solver_gets_the_constraints_and_only_the_objective_turns(maximize):
    def high(x, xi):
        return x[:, 0], torch.stack([2 * x[:, 0], (x[:, 0] - 0.5).sqrt()], dim=1)

    def steps(task):
        points = tensor([[0.25], [-0.25]])
        for fidelity, count in (("high", 1), ("both", 1), ("high", 0), ("both", 0)):
            seen.append((yield Query(fidelity, points, count)))

    def both(x, xi):
        return high(x, xi), torch.ones(len(x), 3)

    seen, sign = [], -1 if maximize else 1
    given = problem(high, 0.5, low=high, low_cost=0.1, both=both, constraints=2, maximize=maximize)
    result = torchbf.minimize(given, 10, method=Able(steps), validation=0)
    alone, paired, *empty = seen
    assert alone[0].tolist() == paired[0, 0].tolist() == [sign * 0.75, 1.5, 0.5]
    assert alone[1].isnan().all()
    assert paired[1, 0].isnan().all()
    assert paired[:, 1].tolist() == [[sign, 1, 1]] * 2
    assert [each.shape for each in empty] == [(0, 3), (0, 2, 3)]
    assert (result.n_high, result.n_failed, result.feasible) == (4, 2, None)
    assert list(map(math.isnan, result.constraints)) == [True, True]


def going_to(x, **diagnostics):
    def steps(task):
        yield Query("high", task.x0[None], 4)
        task.recommend((x - task._scaling.to_user(task.x0[None]))[0], **diagnostics)

    return Able(steps)


def ended_at(x, given, seed=0, **diagnostics):
    """The result of a search that ends at `x`, validated on 27 replications there and 9 at x0."""
    return torchbf.minimize(
        given, 80, method=going_to(x, **diagnostics), validation=0.899, seed=seed
    )


def test_the_validated_constraints_are_the_means_of_the_fresh_replications():
    spy = Spy(problem())
    result = ended_at(0.6, spy.problem)
    fresh = spy.calls[-1][3][1][:27, 0].numpy()
    assert result.constraints.tolist() == pytest.approx([fresh.mean()])
    assert result.constraint_stderrs.tolist() == pytest.approx([stats.sem(fresh)])
    assert (result.feasible, result.feasibility, result.improved) == (True, "shown", True)
    assert "shown to hold" in str(result)


def test_a_point_on_its_limit_is_seldom_called_violated_or_shown():
    results = [ended_at(0.4, problem(x0=0.39), seed) for seed in range(60)]
    unsettled = [result for result in results if result.feasibility == "not contradicted"]
    assert len(unsettled) >= 54
    assert all(result.feasible and "not contradicted" in str(result) for result in unsettled)


@pytest.mark.parametrize("maximize", [False, True])
def test_a_loss_against_an_infeasible_start_is_an_improvement(maximize):
    def high(x, xi):
        objective, constraints = slope(x, xi)
        return -objective if maximize else objective, constraints

    result = ended_at(0.6, problem(high, 0.0, maximize=maximize))
    assert (result.x.tolist(), result.gain) == ([0.6], pytest.approx(-0.6))
    assert (result.feasible, result.improved, result.start_feasibility) == (True, True, "violated")
    assert "x0 breaks the constraints" in str(result)
    assert "loss" not in str(result)


def test_a_start_must_be_shown_feasible_to_be_returned_to():
    doubtful = ended_at(0.9, problem(x0=0.4))
    assert doubtful.x.tolist() == [0.9]
    assert "x0 is not shown to be feasible" in str(doubtful)
    assert ended_at(0.9, problem(x0=0.6)).x.tolist() == [0.6]


def test_an_infeasible_point_gives_way_to_a_feasible_start():
    result = ended_at(0.1, problem())
    assert (result.x.tolist(), result.feasibility, result.improved) == ([0.9], "shown", False)
    assert result.constraints.tolist() == pytest.approx([-0.5], abs=0.1)
    assert "broke constraint[0] by 0." in result.message


def test_it_is_said_when_no_feasible_point_was_found():
    result = ended_at(0.1, problem(x0=0.2))
    assert (result.feasible, result.improved) == (False, False)
    assert "no feasible point was found" in result.message
    assert "violated" in str(result)
    unchecked = torchbf.minimize(problem(), 9, method=going_to(0.1, violation=0.3), validation=0)
    assert unchecked.feasible is None
    assert "no feasible point was found" in unchecked.message


def test_a_weak_validation_does_not_clear_what_the_search_found_infeasible():
    assert ended_at(0.4, problem(x0=0.1), violation=-0.01).feasible
    assert ended_at(0.4, problem(x0=0.1), violation=0.01).feasible is False
    assert ended_at(0.9, problem(x0=0.1), violation=0.01).feasible


@pytest.mark.parametrize("limit", [0.01, 0.1, 0.2, 0.5])
@pytest.mark.parametrize("events", [0, 1, 3, 8, 27])
def test_an_indicator_is_judged_as_by_the_binomial_test(events, limit):
    def high(x, xi):
        return -x[:, 0], (torch.arange(len(x)) < events * (len(x) > 4)).double() - limit

    result = ended_at(0.5, problem(high, 0.25))
    shown = stats.binomtest(events, 27, limit, "less").pvalue < 0.025
    violated = stats.binomtest(events, 27, limit, "greater").pvalue < 0.01
    stayed = result.x.tolist() == [0.5]
    assert stayed or violated
    assert (stayed and result.feasibility == "shown") == shown
    assert ("broke constraint[0]" in result.message) == violated
    assert result.constraint_stderrs[0] > 0


def test_a_constraint_without_noise_is_exact():
    def steps(task):
        yield Query("high", tensor([[0.0], [-0.1], [-0.2]]), 2)
        task.recommend(tensor([-0.5]))

    given = problem(lambda x, xi: (x[:, 0], 0.5 - x[:, 0]), x0=1.0)
    result = torchbf.minimize(given, 200, method=Able(steps))
    assert (result.constraint_stderrs.tolist(), result.feasibility) == ([0], "shown")


def test_a_point_that_always_fails_is_not_feasible():
    def high(x, xi):
        return x[:, 0].where((x[:, 0] > 0.5) & (len(x) == 4), math.nan), x

    result = ended_at(0.1, problem(high))
    assert (result.feasible, "failed in every fresh" in result.message) == (False, True)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({}, "constraints"),
        ({"constraints": 0, "integer": [0], "x0": 1}, "integer variables or choices"),
        ({"constraints": 0, "known_constraints": lambda x: -x}, "known_constraints"),
    ],
)
def test_a_method_that_lacks_a_feature_is_refused_before_any_call(changes, words, tmp_path):
    spy = Spy(problem(**changes))
    with pytest.raises(ValueError, match=f"astro-df does not handle {words};.*astro-bfdf-plus"):
        torchbf.minimize(spy.problem, 100, method="astro-df", checkpoint=tmp_path / "run.jsonl")
    assert (spy.calls, list(tmp_path.iterdir())) == ([], [])


def stay(task):
    task.recommend(task.x0)
    for start in itertools.count():
        yield Query("high", task.x0[None], 5, 5 * start)


@pytest.mark.parametrize(
    ("x0", "others", "winner"), [(0.0, [0.9, 0.4, 0.1], 0.4), (0.0, [0.25, 0.1], 0.25)]
)
def test_the_lowest_feasible_start_leads_or_else_the_least_infeasible(x0, others, winner):
    starts = [[x] for x in others]
    result = torchbf.minimize(problem(x0=x0), 900, method=Able(stay), starts=starts, seed=0)
    assert result.x.tolist() == [winner]


def test_drawn_starts_are_distinct_valid_and_meet_the_known_constraints():
    space = torchbf.Space(a=(0, 1), n=(1, 3, "int"), kind=torchbf.Choice("p", "q", "r"))
    given = torchbf.Problem(
        lambda x, xi: x[:, 0], space=space, x0={"a": 0}, known_constraints=lambda x: x[:, 0] - 1e-5
    )
    spy = Spy(given)
    torchbf.minimize(spy.problem, 900, method=Able(stay), starts=8, seed=0)
    points = spy.points.unique(dim=0)
    assert len(points) == 8
    assert (points[:, 0] <= 1e-5).all()
    assert points[:, 1:].equal(points[:, 1:].round())


def test_starts_that_cannot_be_had_are_refused():
    with pytest.raises(ValueError, match=r"only 2 distinct, valid points .* give fewer"):
        torchbf.minimize(problem(x0=1, integer=[0]), 900, method=Able(stay), starts=3)
    given = problem(known_constraints=lambda x: 0.5 - x)
    with pytest.raises(ValueError, match=r"starts\[0\] breaks known_constraints"):
        torchbf.minimize(given, 900, method=Able(stay), starts=[[0.1]])


def test_a_checkpoint_keeps_the_constraints_for_a_table_a_replay_and_a_restart(tmp_path):
    def run(method, budget, **changes):
        spy = Spy(problem(maximize=True, **changes))
        result = torchbf.minimize(spy.problem, budget, method=method, seed=0, checkpoint=path)
        return result, spy.calls

    def steps(task):
        seen.append(task.data)
        yield Query("high", task.x0[None] - 0.1 * len(seen), 4)

    path, seen = tmp_path / "run.jsonl", []
    result, calls = run(Able(steps), 100)
    table = torchbf.read_checkpoint(path)
    assert table["value"].tolist() == torch.cat([call[3][0] for call in calls]).tolist()
    assert table[["constraint[0]"]].values.tolist() == torch.cat([c[3][1] for c in calls]).tolist()
    seen.clear()
    again, calls = run(Able(steps), 100)
    assert (str(again), calls) == (str(result), [])
    run(Able(steps), 200)
    searched = table[["value", "constraint[0]"]][:4] * [-1, 1]
    assert seen[-1].values.tolist() == searched.values.tolist()
    with pytest.raises(ValueError, match="constraints was 1 and is now 2"):
        run(Able(steps), 200, constraints=2)


def test_a_result_keeps_its_constraints_and_plots_the_violation(tmp_path):
    result = ended_at(0.1, problem(x0=0.2), violation=0.3)
    result.save(tmp_path / "run.json")
    loaded = torchbf.Result.load(tmp_path / "run.json")
    assert (str(loaded), loaded.feasible) == (str(result), False)
    assert loaded.constraints.equal(result.constraints)
    objective, panel, *_ = loaded.plot(tmp_path / "run.png").axes
    assert "no feasible point" in objective.get_title()
    assert panel.lines[0].get_ydata()[-1] == 0.3
    assert panel.get_ylim()[0] < 0 < 0.3 < panel.get_ylim()[1]


TOLD = {
    "array": lambda table, ids: (table.numpy(), None),
    "tuple": lambda table, ids: ((table[:, 0], table[:, 1:]), ids),
    "dict": lambda table, ids: (dict(zip(ids[::-1], table.flip(0).tolist(), strict=True)), None),
    "frame": lambda table, ids: (pd.DataFrame(table.numpy(), index=ids)[::-1], None),
    "series": lambda table, ids: (
        (pd.Series(table[:, 0], index=ids), pd.DataFrame(table[:, 1:], index=ids)[::-1]),
        None,
    ),
}


@pytest.mark.parametrize("fidelity", ["high", "both"])
@pytest.mark.parametrize("form", [*TOLD, "one by one"])
@pytest.mark.parametrize("rows", [2, 3])
def test_constraints_are_told_in_any_form(form, fidelity, rows):
    def steps(task):
        seen.append((yield Query(fidelity, task.x0[None], rows)))

    seen, given = [], problem(None, constraints=2, low_cost=0.1, both=True)
    optimizer = torchbf.Optimizer(given, 10, method=Able(steps), validation=0)
    ids, high = optimizer.ask().ids, torch.arange(3.0 * rows).view(rows, 3)
    optimizer.tell((high[:0, 0], high[:0, 1:]), ids=[])
    if form == "one by one":
        for id_, (objective, *constraints) in zip(ids, high.tolist(), strict=True):
            row = (objective, constraints)
            optimizer.tell(row if fidelity == "high" else (row, -high[id_ - 1]), int(id_))
    else:
        values, named = TOLD[form](high, ids)
        optimizer.tell(values if fidelity == "high" else (values, TOLD[form](-high, ids)[0]), named)
    expected = high if fidelity == "high" else torch.stack([high, -high], dim=1)
    assert seen[0].tolist() == expected.tolist()
