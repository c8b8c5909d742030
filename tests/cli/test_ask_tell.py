import csv
import random
import re
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from helpers import path_of

import torchbf
from torchbf.cli import main

RUN = 'x0 = [0.8, 0.7]\nlower = 0\nupper = 1\nbudget = 40\nseed = 3\nmethod = "astro-df"\n'
MANUAL = Path(__file__).parents[2] / "docs/external-program.md"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("run.toml").write_text(RUN)


def simulate(x, seed, goal=0.3):
    return float((x[0] - goal) ** 2 + (x[1] - goal) ** 2 + 0.01 * random.Random(seed).random())


def rows_in(path="rows.csv"):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


def ask():
    return main("ask run.toml rows.csv --out result.json".split())


def tell(text, name="values.csv"):
    Path(name).write_text(text)
    return main(["tell", "run.toml", name])


def paid():
    return torchbf.read_checkpoint("run.jsonl").get("value", [])


@pytest.mark.skipif(not shutil.which("awk"), reason="the recipe needs a POSIX shell and awk")
def test_the_manuals_recipe_finds_the_minimum(capsys):
    page = MANUAL.read_text(encoding="utf-8")
    settings, loop = re.findall(r"^```\w+\n(.*?)^```", page, re.M | re.S)[:2]
    Path("run.toml").write_text(settings)
    # The shell hands each torchbf command to this process, which has imported torch already.
    relay = 'torchbf() { echo "$@"; read code; return $code; }\n'
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(["sh", "-c", relay + loop], **pipes) as shell:
        for command in shell.stdout:
            print(code := main(command.split()), file=shell.stdin, flush=True)
    result = torchbf.Result.load("result.json")
    assert code == 3
    assert result.x.tolist() == pytest.approx([0.3, 0.3], abs=0.1)
    assert str(result) in capsys.readouterr().out
    assert rows_in() == []


def test_values_told_in_shuffled_pieces_give_the_run_of_minimize():
    Path("run.toml").write_text(RUN.replace("astro-df", "astro-bfdf") + "Low-Cost = 0.25")
    goals = {"high": 0.3, "low": 0.35}
    while (code := ask()) == 0:
        rows = rows_in()
        lines = ["Résultats", "", "Value;ID"]
        for row in random.Random(0).sample(rows, min(len(rows), 7)):
            x = [float(row["x[0]"]), float(row["x[1]"])]
            value = simulate(x, int(row["seed"]), goals[row["fidelity"]])
            lines.append(f"{value};{row['id']}".replace(".", ","))
        assert tell("\r\n".join(lines)) == 0
    high, low = (
        torchbf.rowwise(lambda x, seed, goal=goal: simulate(x, seed, goal))
        for goal in goals.values()
    )
    problem = torchbf.Problem(high, low, x0=[0.8, 0.7], lower=0, upper=1, low_cost=0.25)
    expected = torchbf.minimize(problem, 40, method="astro-bfdf", seed=3)
    result = torchbf.Result.load("result.json")
    assert (code, path_of(result), result.fun) == (3, path_of(expected), expected.fun)
    assert result.n_low > 0

    assert ask() == 3
    Path("run.toml").write_text(Path("run.toml").read_text().replace("40", "80"))
    assert ask() == 0


def test_the_rows_can_be_filled_in_bit_by_bit(capsys):
    ask()
    owed = rows_in()
    header, first, second, *rest = Path("rows.csv").read_text().splitlines()
    Path("rows.csv").write_text(sheet := "\n".join([header, first + "1.5", second, *rest]))
    assert ask() == 2
    assert "values that were not told" in capsys.readouterr().err
    assert Path("rows.csv").read_text() == sheet
    assert tell(sheet, "rows.csv") == 0
    assert tell("\n".join([header, first + "1.5", second + "nan", *rest]), "rows.csv") == 0
    assert f"stored: 1. Told before: 1. Rows still owed: {len(rest)}." in capsys.readouterr().out
    assert ask() == 0
    assert rows_in() == owed[2:]
    assert paid().fillna(-1).tolist() == [1.5, -1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id,value\n2,5\n999,1", "id 999 "),
        ("id,value\n2,5\n1,7", "id 1 has its value already"),
        ("id,value\n2,5\n2,6", "id 2 is given twice"),
        ("id,value\n2,5\n,6", "line 3: id '' is not an id"),
        ("id,value\n2,5\n1e30,6", "is not an id"),
        ("id,value\n2,5\n3,oops", "line 3: value 'oops' is not a number"),
        ("id,value\n2,\n3,", "there is no value in values.csv"),
        ("2,5", "names id, value"),
    ],
)
def test_a_wrong_file_stores_nothing(text, message, capsys):
    ask()
    assert tell("id,value\n1,4") == 0
    assert tell(text) == 2
    assert message in capsys.readouterr().err
    assert paid().tolist() == [4]


def test_jobs_may_tell_at_once_and_from_any_folder(monkeypatch):
    ask()
    Path("jobs").mkdir()
    monkeypatch.chdir("jobs")
    for row in (1, 2, 3, 4):
        Path(f"{row}.csv").write_text(f"id,value\n{row},{row}")
    with ThreadPoolExecutor(4) as pool:
        codes = list(pool.map(main, [["tell", "../run.toml", f"{row}.csv"] for row in (1, 2, 3)]))
    assert codes == [0, 0, 0]
    assert main("tell ../run.toml 1.csv 4.csv 4.csv".split()) == 0
    monkeypatch.chdir("..")
    assert sorted(paid()) == [1, 2, 3, 4]


def test_a_simulator_that_always_fails_ends_with_code_1():
    while (code := ask()) == 0:
        assert tell("id,value\n" + "\n".join(f"{row['id']},nan" for row in rows_in())) == 0
    assert (code, torchbf.Result.load("result.json").status) == (1, "failed")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (RUN + "maximise = true", "Did you mean 'maximize'"),
        (RUN + 'maximize = "false"', "true or false, without quotes"),
        (RUN + "data = 3", "text in quotes"),
        (RUN + "Budget = 50", "budget is given twice"),
        (RUN + "crn: no", "run.toml is not TOML"),
        (RUN + 'data = "rows.csv"', "the rows and the data both name"),
        (RUN + 'checkpoint = "run.toml"', "the checkpoint and the problem both name"),
        ("x0 = [1]", "budget is missing"),
        ("x0 = [2]\nupper = 1\nbudget = 50", "run.toml: x0[0] = 2.0 must be"),
    ],
)
def test_a_mistake_in_the_settings_is_named(settings, message, capsys):
    Path("run.toml").write_text(settings)
    assert ask() == 2
    assert message in capsys.readouterr().err
    assert not Path("rows.csv").exists()


def test_ask_writes_over_no_other_file(capsys):
    Path("notes.txt").write_text("mine")
    assert main("ask run.toml notes.txt".split()) == 2
    assert "notes.txt would be lost" in capsys.readouterr().err
    assert Path("notes.txt").read_text() == "mine"


def test_tell_needs_a_run_that_has_begun(capsys):
    assert tell("id,value\n1,4") == 2
    assert "begin the run with torchbf ask" in capsys.readouterr().err


def filled(change=lambda row: row):
    rows = [change(row) | {"value": row["id"]} for row in rows_in()]
    return "\n".join([",".join(rows[0]), *(",".join(row.values()) for row in rows)])


@pytest.mark.parametrize(
    ("column", "cell"), [("seed", "12345"), ("fidelity", "low"), ("x[1]", "0.71"), ("x[0]", "a")]
)
def test_a_line_that_contradicts_its_row_is_refused(column, cell, capsys):
    ask()
    assert tell(filled(lambda row: row | {column: cell} if row["id"] == "3" else row)) == 2
    assert f"line 4: {column} is {cell}, but id 3 was asked with" in capsys.readouterr().err
    assert len(paid()) == 0


def test_ids_that_were_sorted_without_their_seeds_are_refused():
    ask()
    assert tell(filled(lambda row: row | {"id": str(len(rows_in()) + 1 - int(row["id"]))})) == 2


def test_a_spreadsheet_may_round_what_it_repeats():
    Path("run.toml").write_text(RUN.replace("0.8,", "0.81234567,"))
    ask()
    assert tell(filled(lambda row: row | {"seed": f"{int(row['seed']):.2E}", "x[0]": "0.81"})) == 0
    assert paid().tolist() == [int(row["id"]) for row in rows_in()]


def test_filled_rows_are_taken_although_a_crash_cut_off_their_request():
    ask()
    Path("run.jsonl").write_bytes(Path("run.jsonl").read_bytes()[:-30])
    assert tell("id,value\n1,4") == 2
    assert tell(filled()) == 0
    assert paid().tolist() == [int(row["id"]) for row in rows_in()]


@pytest.mark.parametrize("encoding", ["cp1252", "cp1251", "shift_jis"])
def test_a_run_file_in_a_code_page_may_have_foreign_comments_only(encoding, capsys):
    Path("run.toml").write_bytes(f'{RUN}name = "a # b" # 5°'.encode(encoding))
    assert ask() == 0
    Path("run.toml").write_bytes(f'{RUN}name = "# 5°"'.encode(encoding))
    assert ask() == 2
    assert "line 7 is not in UTF-8" in capsys.readouterr().err


def test_gradients_go_by_name_in_the_values_that_the_rows_show():
    Path("run.toml").write_text(
        'budget = 200\nseed = 0\ngradient = true\nmethod = "multilevel"\nbatch = 8\n'
        'x0 = { a = 0.1, b = 0.0 }\n[space]\na = [0.01, 100, "log"]\nb = [-5, 5]\n'
    )
    while ask() == 0:
        lines = ["gradient[b],id,value,gradient[a]"]
        for row in rows_in():
            a, b = float(row["a"]) - 3, float(row["b"]) - 1
            slopes = (2 * b, 2 * a) if row["wants_gradient"] == "1" else ("", "")
            lines.append(f"{slopes[0]},{row['id']},{a * a + b * b},{slopes[1]}")
        if rows_in()[0]["wants_gradient"] == "1":
            assert tell(f"id,value\n{rows_in()[0]['id']},1\n") == 2
        assert tell("\n".join(lines)) == 0
    result = torchbf.Result.load("result.json")
    assert result.params == pytest.approx({"a": 3, "b": 1}, abs=0.01)
    assert "gradients" not in result.message


@pytest.mark.parametrize("label", ["=1+1", "-O2", "@home", "+x", "'=1"])
def test_a_choice_that_a_spreadsheet_would_run_stays_text_and_comes_back(label):
    Path("run.toml").write_text(
        f'budget = 20\nseed = 0\n[space]\nc = {{ choice = ["{label}", "=1"] }}\nx = [0, 1]\n'
    )
    assert ask() == 0
    assert {row["c"] for row in rows_in()} == {f"'{label}", "'=1"}
    filled = Path("rows.csv").read_text().replace(",\n", ",1\n")
    assert tell(filled) == 0
    assert set(torchbf.read_checkpoint("run.jsonl")["c"]) == {label, "=1"}


def test_a_plain_ask_lists_the_pending_rows_of_every_level():
    Path("run.toml").write_text("x0=[0.8,0.8]\nlower=0\nupper=1\nbudget=60\nlow_cost=[0.25,0.05]\n")
    for name in "ab":
        main(f"ask run.toml {name}.csv --new 4".split())
    ask()
    assert rows_in() == rows_in("a.csv") + rows_in("b.csv")
    assert len({row["fidelity"] for row in rows_in()}) > 1
