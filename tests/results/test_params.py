import json
import math
from pathlib import Path

import pytest
import torch
from helpers import Script, upgraded

import torchbf
from torchbf import Choice, Query

DATA = Path(__file__).parents[1] / "data"
SPACE = torchbf.Space(
    lr=(1e-4, 1, "log"),
    depth=(1, math.inf, "int"),
    tag=Choice("1e-3", "nan", r"$\bad$"),
    layer=Choice(torch.nn.ReLU, (64, 64)),
    cap=Choice(None, 5),
    cost=(0, 1),
    value=Choice(0.5, 2),
)
START = {"lr": 0.1, "depth": 2, "tag": "1e-3", "layer": (64, 64), "cap": 5, "cost": 0.5, "value": 2}
END = {
    "lr": 0.003,
    "depth": 5,
    "tag": r"$\bad$",
    "layer": torch.nn.ReLU,
    "cap": None,
    "cost": 0.25,
    "value": 0.5,
}
WORDS = r"lr = 0.003, depth = 5, tag = $\bad$, layer = ReLU, cap = None, cost = 0.25, value = 0.5"


class Able(Script):
    handles = frozenset({"integer"})


def steps(task):
    end = task._scaling.from_user(SPACE.encode(END)[None])
    yield Query("high", torch.cat([task.x0[None], end]))
    task.recommend(end[0])


def run(sign=1, space=SPACE, **options):
    problem = torchbf.Problem(lambda x, xi: sign * x[:, 0], space=space, x0=START)
    return torchbf.minimize(problem, 200, method=Able(steps), seed=0, **options)


def test_a_result_and_its_records_have_the_decoded_values():
    records = []
    result = run(callback=records.append)
    assert result.params == records[-1].params == pytest.approx(END)
    assert f"params  {WORDS}" in str(result)
    returned = run(sign=-1)
    assert returned.params == returned.history[-1].params == START | {"lr": pytest.approx(0.1)}


def test_without_a_space_the_params_are_numbered():
    problem = torchbf.Problem(lambda x, xi: x[:, 0], x0=[1.5, 2], lower=[1.5, 2], upper=[1.5, 2])
    assert torchbf.minimize(problem, 10).params == {"x[0]": 1.5, "x[1]": 2}


def test_names_and_text_survive_a_save_a_table_and_a_plot(tmp_path):
    (result := run()).save(tmp_path / "run.json")
    loaded = torchbf.Result.load(tmp_path / "run.json")
    assert (loaded.params, str(loaded)) == (result.params | {"layer": "ReLU"}, str(result))
    assert SPACE.encode(loaded.params).tolist() == pytest.approx(result.x.tolist())
    frame = loaded.to_dataframe()
    assert frame.equals(result.to_dataframe())
    assert frame["lr"].tolist() == pytest.approx([0.1, 0.003])
    assert frame[["tag", "layer", "cap", "cost", "params.cost"]].values.tolist() == [
        ["1e-3", "(64, 64)", 5, 0, 0.5],
        [r"$\bad$", "ReLU", None, 2, 0.25],
    ]
    assert WORDS in loaded.plot(tmp_path / "run.png").axes[0].get_title().replace("\n", " ")


def test_a_checkpoint_is_read_by_name_and_belongs_to_its_space(tmp_path):
    result = run(checkpoint=(path := tmp_path / "run.jsonl"))
    first, second = torchbf.read_checkpoint(path).iloc[:2, 4:].to_dict("records")
    assert list(first) == [*SPACE.names[:-1], "params.value"]
    assert list(first.values()) == pytest.approx([0.1, 2, "1e-3", "(64, 64)", "5", 0.5, 2])
    assert list(second.values()) == pytest.approx([0.003, 5, r"$\bad$", "ReLU", "None", 0.25, 0.5])
    assert run(checkpoint=path).params == result.params
    other = torchbf.Space(**SPACE.choices | {"lr": (1e-4, 1), "depth": (1, 9), "cost": (0, 1)})
    with pytest.raises(ValueError, match="space was Space"):
        run(space=other, checkpoint=path)


def test_a_start_by_name_takes_the_rest_from_x0():
    def stay(task):
        yield Query("high", task.x0[None])

    problem = torchbf.Problem(lambda x, xi: x[:, 0], space=SPACE, x0=START)
    result = torchbf.minimize(problem, 200, method=Able(stay), starts=[{"lr": 0.01, "tag": "nan"}])
    assert result.params == START | {"lr": pytest.approx(0.01), "tag": "nan"}


def test_a_parameter_is_not_mistaken_for_the_column_of_its_name(tmp_path):
    def start(task):
        seen.append(task.data)
        yield Query("high", task.x0[None] + 1, 3)

    seen, path = [], tmp_path / "run.jsonl"
    problem = torchbf.Problem(lambda x, xi: x[:, 0], space=torchbf.Space(input=(0, 10)))
    torchbf.minimize(problem, 9, method=Able(start), validation=0, checkpoint=path)
    torchbf.minimize(problem, 9, method=Able(start), data=path)
    assert seen[1].points.tolist() == [[1]] * 3


def test_the_samples_with_names_and_constraints_open_whole(tmp_path):
    result = torchbf.Result.load(sample := DATA / "result-v2-constraints.json")
    result.save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == upgraded(
        json.loads(sample.read_text())
    )
    assert result.params == {"rate": pytest.approx(0.1), "servers": 5, "rule": "lifo"}
    table = torchbf.read_checkpoint(DATA / "checkpoint-v2-constraints.jsonl")
    fresh = table.query("validation and servers == 5 and rule == 'lifo'")
    assert fresh["rate"].tolist() == pytest.approx([0.1] * 12)
    means = fresh[["value", "constraint[0]", "constraint[1]"]].mean().tolist()
    assert means == pytest.approx([result.fun, *result.constraints.tolist()])
