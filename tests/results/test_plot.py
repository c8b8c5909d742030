import math
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from helpers import Script, bowl, high, normals

import torchbf
from torchbf.results.wording import with_error

DATA = Path(__file__).parents[1] / "data"


@pytest.fixture
def draw(tmp_path):
    def panels(result):
        """The plot's panels by their label, or else by their title."""
        axes = result.plot(tmp_path / "run.png").axes
        assert (tmp_path / "run.png").read_bytes().startswith(b"\x89PNG")
        return {axis.get_ylabel().replace("\n", " ") or axis.get_title(): axis for axis in axes}

    return panels


@pytest.fixture(scope="module")
def result():
    return torchbf.minimize(bowl(name="$bowl_$"), 200, method="astro-bfdf", seed=0)


class Whole(Script):
    handles = frozenset({"integer"})


def legend(axis):
    return [text.get_text() for text in axis.get_legend().texts]


def visiting(problem, *points):
    """A run that recommends these scaled points in turn, and is not validated."""

    def steps(task):
        for point in points:
            x = torch.as_tensor(point, dtype=torch.float64)
            yield torchbf.Query("high", x[None], 2)
            task.recommend(x, 1.0)

    return torchbf.minimize(problem, 100, method=Whole(steps), seed=0, validation=0)


def test_the_objective_ends_in_the_validated_value(result, draw):
    objective = draw(result)["objective"]
    assert list(objective.lines[0].get_ydata()) == [record.fun for record in result.history]
    (mark,) = objective.containers
    assert mark.lines[0].get_xydata().tolist() == [[result.cost, result.fun]]
    assert f"validated: {with_error(result.fun, result.stderr)}" in legend(objective)


def test_without_validation_no_value_is_called_validated(draw):
    objective = draw(visiting(bowl(), [-1, -1]))["objective"]
    assert legend(objective) == ["the search's estimate", "± 2 standard errors"]


def test_the_published_method_shows_its_radii_and_its_correlation(result, draw):
    panels = draw(result)
    assert len(panels["radius, in units of scale"].lines) == 2
    assert len(panels["correlation constant"].lines) == 1


def test_the_shares_are_of_the_cost_and_not_of_the_replications(draw):
    def steps(task):
        yield torchbf.Query("high", task.x0[None], 3)
        yield torchbf.Query("low", task.x0[None], 20)
        task.recommend(task.x0)

    problem = bowl(high_cost=2, low_cost=0.1)
    panels = draw(torchbf.minimize(problem, 100, method=Script(steps), seed=0))
    assert legend(panels["share of the cost so far"]) == ["high: 75%", "low: 25%"]


def test_one_fidelity_has_no_shares_and_no_correlation(draw):
    panels = draw(torchbf.minimize(bowl(low=None), 30, seed=0))
    assert not {"share of the cost so far", "noise correlation"} & set(panels)


def test_each_variable_has_a_panel_in_its_own_units(draw):
    space = torchbf.Space(lr=(1e-5, 1, "log"), depth=(1, 9, "int"), act=torchbf.Choice("a", "$b"))
    problem = torchbf.Problem(high, sample=normals, space=space, x0={"lr": 1e-4, "depth": 2})
    run = visiting(problem, [2, 2, 5])
    panels, last = draw(run), run.params
    rate = panels[f"lr = {last['lr']:.4g}"]
    assert rate.get_yscale() == "log"
    assert rate.lines[0].get_ydata()[[0, -1]] == pytest.approx([1e-4, last["lr"]])
    assert panels[f"depth = {last['depth']}"].lines[0].get_ydata()[0] == 2
    assert [label.get_text() for label in panels["act = $b"].get_yticklabels()] == ["a", "$b"]


def test_many_variables_share_a_heat_map(draw):
    problem = torchbf.Problem(high, sample=normals, x0=[0.5] * 100, lower=0, upper=1)
    heat = draw(visiting(problem, [0.5] * 99 + [0], [1] * 99 + [0]))[""]
    shares = heat.collections[0].get_array()
    assert shares[0].tolist() == pytest.approx([-1, -0.5, 0])
    assert shares[99].tolist() == [0, 0, 0]
    assert [label.get_text() for label in heat.get_yticklabels()][:2] == ["x[0]", "x[4]"]


def test_the_largest_validated_constraint_is_named(draw):
    stored = torchbf.Result.load(DATA / "result-v2-constraints.json")
    means, stderrs = torch.tensor([-2.0, -0.5]), torch.tensor([1.0, 0.25])
    panel = draw(replace(stored, constraints=means, constraint_stderrs=stderrs))
    assert "validated: constraint[1] = -0.5 ± 0.25" in legend(panel["largest constraint"])


def test_a_run_that_has_not_begun_or_has_only_failed_can_be_drawn(draw):
    failed = torchbf.minimize(bowl(high=lambda x, xi: x[:, 0] * math.nan), 30, seed=0)
    for run in (torchbf.Optimizer(bowl(), 100, seed=0).result(), failed):
        panels = draw(run)
        assert "x[0] = 0.8" in panels
        assert not panels["objective"].containers


@pytest.mark.parametrize("stage", ["low path", "high path", "scout"])
def test_each_stage_of_a_stored_result_is_marked(draw, stage):
    stored = torchbf.Result.load(DATA / "result-v1.json")
    chosen = [record for record in stored.history if record.get("stage") == "pooled"]
    for record in stored.history[1:]:
        record["stage"] = stage if any(record is each for each in chosen) else "another"
    marks = draw(stored)["objective"].lines[1]
    assert marks.get_label() == f"{stage} stage"
    assert marks.get_xydata().tolist() == [[record.cost, record.fun] for record in chosen]


def test_a_jump_is_marked_at_its_cost(draw):
    stored = torchbf.Result.load(DATA / "result-v1.json")
    stored.history[6].update(stage="sweep", fun=math.nan, stderr=math.nan)
    marks = draw(stored)["objective"].collections[0]
    assert marks.get_label() == "jump to a far point"
    assert [segment[0, 0] for segment in marks.get_segments()] == [stored.history[6].cost]
