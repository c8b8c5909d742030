import csv
import functools
import re
from pathlib import Path

import pytest
import torch

import torchbf
from torchbf.cli import main, run_file

MANUAL = (Path(__file__).parents[2] / "docs/external-program.md").read_text(encoding="utf-8")
RUN = "seed = 0\n" + re.search(r"```toml\n(budget = 200\n.*?)```", MANUAL, re.S)[1]
HEADER = "id,value,constraint[0]\n"


class Scatter(torchbf.Solver):
    name = "scatter"
    handles = frozenset({"integer", "constraints"})

    def solve(self, task):
        points = task.round(2 * torch.randn(12, task.dim, generator=task.generator).double())
        values = yield torchbf.Query("high", points)
        task.recommend(points[values[:, 0].where(values[:, 1] <= 0, torch.inf).argmin()])
        return torchbf.Stop(torchbf.Status.CONVERGED, "all were tried")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    optimizer = functools.partial(torchbf.Optimizer, method=Scatter())
    monkeypatch.setattr(run_file, "Optimizer", optimizer)
    Path("run.toml").write_text(RUN)


def ask():
    return main("ask run.toml rows.csv --out result.json".split())


def tell(text):
    Path("values.csv").write_text(text)
    return main("tell run.toml values.csv".split())


def test_named_rows_go_out_and_constraints_come_back():
    Path("run.toml").write_text(RUN.replace("lifo", "last, first"))
    seen = []
    while (code := ask()) == 0:
        seen += (rows := list(csv.DictReader(Path("rows.csv").read_text().splitlines())))
        lines = [
            f"{r['id']},{int(r['servers']) + float(r['rate'])},{3 - int(r['servers'])}"
            for r in rows
        ]
        assert tell(HEADER + "\n".join(lines)) == 0
    assert list(seen[0]) == "id fidelity seed rate servers queue value constraint[0]".split()
    assert {row["queue"] for row in seen} == {"fifo", "last, first", "shortest first"}
    feasible = [row for row in seen[:12] if int(row["servers"]) >= 3]
    best = min(feasible, key=lambda row: int(row["servers"]) + float(row["rate"]))
    result = torchbf.Result.load("result.json")
    assert {name: str(value) for name, value in result.params.items()}.items() <= best.items()
    assert (code, result.feasible) == (3, True)

    problem = run_file.read_run_file(Path("run.toml")).problem
    table = torchbf.record.data.read_data("run.jsonl", problem)
    assert problem.space.decode(table.x)["queue"] == [row["queue"] for row in seen]
    assert table.values[:, 1].equal(3 - table.x[:, 1])


def test_a_row_needs_all_its_outputs_unless_it_failed(capsys):
    ask()
    assert tell(HEADER + "1,5,-1\n2,nan,\n3,,\n4,1,nan") == 0
    assert tell(HEADER + "1,5,-1\n2,nan,\n4,1,nan") == 0
    assert "stored: 0. Told before: 3. Rows still owed: 9." in capsys.readouterr().out
    for text, message in [
        (HEADER + "3,5,", "line 2: constraint[0] is empty"),
        (HEADER + "3,,5", "line 2: value is empty"),
        (HEADER + "1,5,-2", "id 1 has its value already"),
        ("id,value\n3,5", "no column constraint[0]"),
    ]:
        assert tell(text) == 2
        assert message in capsys.readouterr().err


def test_whole_numbers_need_no_space():
    Path("run.toml").write_text("x0 = [1, 1]\ninteger = [1]\nbudget = 50")
    assert ask() == 0
    for row in csv.DictReader(Path("rows.csv").read_text().splitlines()):
        assert re.fullmatch(r"-?\d+", row["x[1]"])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (RUN + 'kind = ["a", "b"]', 'write kind = { choice = ["a", "b"] }'),
        (RUN + "size = [1, 2, 4]", "write size = { choice = [1, 2, 4] }"),
        (RUN + "on = [false, true]", "write on = { choice = [false, true] }"),
        (RUN + "size = { low = 1, high = 2 }", "size must be two numbers"),
        (RUN + 'size = [1, 2, "integer"]', "Did you mean 'int'"),
        (RUN + "batch = 8", "batch stands under [space]; move it"),
        (RUN + "Value = [0, 1]", "give the variable Value another name"),
        (RUN.replace("servers = 4", "server = 4"), "Did you mean 'servers'"),
        (RUN.replace("constraints = 1", 'constraints = ["wait"]'), "as in constraints = 1"),
        ("[space]\na = [0, 1]\n[x0]\na = 1\nbudget = 9", "budget stands under [x0]"),
        ("budget = 9\nx0 = { a = 1 }", "under a line [space]"),
        ("budget = 9\nspace = 3", "must be a line [space]"),
    ],
)
def test_a_mistake_in_the_space_is_named(settings, message, capsys):
    Path("run.toml").write_text(settings)
    assert ask() == 2
    assert message in capsys.readouterr().err
