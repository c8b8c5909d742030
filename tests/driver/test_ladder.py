"""Several low fidelities, from the problem's statement to the result's picture."""

import pandas as pd
import pytest
import torch
from helpers import Script, bowl, high, low, path_of

import torchbf
from torchbf import Optimizer, Problem, Query, minimize
from torchbf.cli import main

COSTS = {"high": 1.0, "low[0]": 0.25, "low[1]": 0.01, "low[2]": 0.0625}


def ladder(**changes):
    lows = [lambda x, xi, shift=shift: low(x, xi) + shift for shift in (0, 10, 20)]
    return bowl(low=lows, low_cost=[0.25, 0.01, 0.0625]).replace(**changes)


def every_level(task):
    for start in range(0, 10_000, 3):
        for level in task.levels:
            yield Query(level.name, task.x0[None] - start / 1e4, 3, start)
        task.recommend(task.x0 - start / 1e4)


def test_each_level_is_charged_its_own_cost_and_sees_the_same_inputs(tmp_path):
    path = tmp_path / "run.jsonl"
    result = minimize(ladder(), 100, method=Script(every_level), seed=0, checkpoint=path)
    table = torchbf.read_checkpoint(path)
    assert result.replications == table["fidelity"].value_counts().to_dict()
    assert result.cost == pytest.approx(table["fidelity"].map(COSTS).sum())
    assert result.n_low == (table["fidelity"] != "high").sum()
    values = table[~table["validation"]].pivot(index="input", columns="fidelity", values="value")
    assert (values["low[2]"] - values["low[1]"]).dropna().to_numpy() == pytest.approx(10)
    last = result.history[-1]
    assert last["cost_low"] == pytest.approx(sum(last[f"cost_low[{i}]"] for i in range(3)))
    assert f"{result.replications['low[2]']} low[2]" in repr(result)
    legends = [axis.get_legend() for axis in result.plot(tmp_path / "run.png").axes]
    labels = {text.get_text().split(":")[0] for each in legends if each for text in each.texts}
    assert labels >= COSTS.keys()


@pytest.mark.parametrize("method", ["astro-bfdf", "bfsag"])
def test_a_method_that_knows_two_fidelities_uses_the_first(method):
    alone = minimize(bowl(low_cost=0.25), 400, method=method, seed=1)
    result = minimize(ladder(), 400, method=method, seed=1)
    assert path_of(result) == path_of(alone)
    assert result.replications == {
        **dict.fromkeys(COSTS, 0),
        "high": alone.n_high,
        "low[0]": alone.n_low,
    }


def test_a_list_of_one_is_a_single_low_fidelity():
    listed = bowl(low=[low], low_cost=[0.1])
    assert (listed.low, listed.low_cost) == (low, 0.1)
    assert repr(minimize(listed, 100, seed=0)) == repr(minimize(bowl(), 100, seed=0))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"low_cost": [0.1, 0.2]}, "3 simulators but low_cost has 2"),
        ({"low_cost": 0.1}, "3 simulators but low_cost has 1"),
        ({"low_cost": None}, "low_cost is required"),
        ({"low_cost": [0.1, 0, 0.2]}, r"low_cost\[1\] must be a positive"),
        ({"low": [low] * 9, "low_cost": [0.1] * 9}, "up to 8"),
        ({"low": [low, None, low]}, r"low\[1\] must be a function"),
        ({"gradient": "yes"}, "gradient must be True, False"),
        ({"low": None, "gradient": "low"}, "needs a low fidelity"),
        ({"gradient_cost": 0}, "gradient_cost must be"),
    ],
)
def test_a_wrong_ladder_is_refused_with_its_cause(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ladder(**changes)


def test_ask_and_tell_need_only_the_costs():
    problem, solver = ladder(), Script(every_level)
    stated = Problem(
        sample=problem.sample,
        x0=problem.x0,
        lower=0,
        upper=1,
        low_cost=torch.tensor(problem.low_cost, dtype=torch.float64),
    )
    optimizer = Optimizer(stated, 60, method=solver, seed=0)
    while not optimizer.done:
        request = optimizer.ask()
        optimizer.tell(problem.simulator(request.fidelity)(request.x, request.xi))
    assert repr(optimizer.result()) == repr(minimize(problem, 60, method=solver, seed=0))


def test_data_keeps_each_row_at_its_level():
    names, seen = ["high", "Low[1]", "low", "low[2]", "low[7]"], []
    data = pd.DataFrame({"x[0]": 0.5, "x[1]": 0.5, "value": range(5), "fidelity": names})

    def look(task):
        seen.append(task)
        yield Query("high", task.x0[None])

    minimize(ladder(), 10, method=Script(look), data=data)
    assert seen[0].earlier.levels.tolist() == [0, 2, 1, 3]
    assert (seen[0].data.high.tolist(), seen[0].data.values.tolist()) == ([True, False], [0, 2])


def test_check_judges_and_times_each_level():
    noise = lambda x, xi: xi[:, 1]  # noqa: E731
    problem = bowl(low=[noise, lambda x, xi: high(x, xi) + 1], low_cost=[0.1, 0.01])
    findings = torchbf.check(problem, seed=0).findings
    assert [findings[f"low[{i}] fidelity"].verdict for i in (0, 1)] == ["useless", "helpful"]
    assert "low[1] took" in findings["low[1] cost"].detail


def test_compare_shares_calls_level_by_level():
    methods = {"each": Script(every_level)}
    comparison = torchbf.compare({"a": ladder()}, methods, runs=2, budget=50, progress=False)
    for run in comparison.runs:
        assert run.result.cost == pytest.approx(
            sum(COSTS[k] * n for k, n in run.result.replications.items())
        )
        assert min(run.result.replications.values()) > 20


def test_the_shell_names_each_level(tmp_path):
    run, rows = tmp_path / "run.toml", tmp_path / "rows.csv"
    run.write_text(
        'x0 = [0.5]\nbudget = 60\nlow_cost = [0.1, 0.01]\nmethod = "astro-bfdf"\nseed = 0'
    )
    while main(["ask", str(run), str(rows)]) == 0:
        table = pd.read_csv(rows)
        table.assign(value=table["x[0]"] ** 2 + table["seed"] / 2**36).to_csv(rows, index=False)
        assert main(["tell", str(run), str(rows)]) == 0
    assert set(torchbf.read_checkpoint(tmp_path / "run.jsonl")["fidelity"]) == {"high", "low[0]"}
