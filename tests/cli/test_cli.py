import io
import os
import sys

import pytest
from helpers import path_of

import torchbf
from torchbf.cli import main, run, versus

USER_FILE = """
import torchbf

def make(goal=1.0):
    return torchbf.Problem(lambda x, xi: (x[:, 0] - goal) ** 2, x0=[0.0])

problem = make()
broken = torchbf.Problem(lambda x, xi: 1 / 0, x0=[0.0])
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text(USER_FILE)
    return tmp_path


def test_a_built_in_problem_runs_with_its_parameters(folder, capsys):
    assert main("run mm1 --seed 1 arrival_rate=3 --out a/r.json --plot a/r.png".split()) == 0
    expected = torchbf.minimize(torchbf.problems.get("mm1", arrival_rate=3), 200, seed=1)
    assert path_of(torchbf.Result.load("a/r.json")) == path_of(expected)
    assert str(expected) in capsys.readouterr().out
    assert (folder / "a/r.png").stat().st_size > 10_000


@pytest.mark.parametrize(
    ("words", "goal"), [("mine.py:problem", 1), ("mine.py:make goal=2.5", 2.5)]
)
def test_a_users_problem_runs(words, goal):
    assert main(f"run {words} --budget 200 --out r.json".split()) == 0
    assert float(torchbf.Result.load("r.json").x) == pytest.approx(goal, abs=1e-3)


def test_a_crash_still_saves_the_result(capsys):
    assert main("run mine.py:broken --budget 100 --out r.json".split()) == 1
    assert torchbf.Result.load("r.json").status == "error"
    assert "ZeroDivisionError" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("inventroy", "Did you mean 'inventory'"),
        ("mm1 arrival_rate=fast", "arrival_rate must be a positive"),
        ("mm1 crn=maybe", "crn must be true or false"),
        ("mm1 3", "NAME=VALUE"),
        ("mm1 --plot run.doc", "--plot"),
        ("mm1 --out mine.py/r.json", "--out"),
        ("mine.py", "mine.py:problem"),
        ("mine.py:problem", "give --budget"),
        ("mine.py:problme", "Did you mean 'problem'"),
        ("mine.py:make size=2", "unexpected keyword"),
        ("missing.py:problem", "no file missing.py"),
    ],
)
def test_a_mistake_gets_one_line(words, message, capsys):
    assert main(["run", *words.split()]) == 2
    assert message in capsys.readouterr().err


QUICK = "run forrester --budget 40 --method astro-df --seed 0"
VERSUS = "compare forrester --methods astro-df --runs 2 --budget 40"


def files_in(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (f"{QUICK} --out a --checkpoint ./a", "--checkpoint and --out both name"),
        (f"{QUICK} --out soft --data mine.py", "--out and --data both name"),
        (f"{QUICK} --out a.png --plot a.png", "--out and --plot both name"),
        (f"{QUICK} --out dangling --checkpoint new", "both name"),
        (f"{QUICK} --out a --checkpoint a/run.jsonl", "is the folder of"),
        (f"{QUICK} --out old.jsonl", "--out: old.jsonl holds a torchbf checkpoint"),
        ("run mine.py:problem --budget 40 --out mine.py", "--out and the problem both name"),
        ("run mine.py:problem --budget 40 --out soft", "both name mine.py"),
        ("run mine.py:problem --budget 40 --out hard", "both name mine.py"),
        (f"{VERSUS} --out a --csv a", "--out and --csv both name"),
        (f"{VERSUS} --report a --store a", "--report and --store both name"),
        (f"{VERSUS} --csv old.jsonl", "holds a torchbf checkpoint"),
        (
            "compare mm1 mine.py:make goal=2 --methods cma --budget 40 --report soft",
            "both name mine.py",
        ),
    ],
)
def test_no_flag_writes_over_data(folder, capsys, words, message):
    os.symlink("new", "dangling")
    os.symlink("mine.py", "soft")
    os.link("mine.py", "hard")
    (folder / "old.jsonl").write_text('{"format": "torchbf-checkpoint", "version": 1}')
    before = files_in(folder)
    assert main(words.split()) == 2
    assert message in capsys.readouterr().err
    assert files_in(folder) == before


def test_earlier_data_reach_the_run(folder):
    (folder / "old.csv").write_text("X0;Value\n0,25;-0,21\n0,75;-5,99\n1;15,83\n")
    assert main("run forrester --budget 10 --seed 0 --data old.csv --out r.json".split()) == 0
    warm, cold = (
        path_of(torchbf.minimize(torchbf.problems.get("forrester"), 10, seed=0, data=data))
        for data in ("old.csv", None)
    )
    assert path_of(torchbf.Result.load("r.json")) == warm != cold


def test_the_limits_reach_the_run(monkeypatch):
    def minimize(problem, budget, **given):
        received.update(given)
        raise KeyboardInterrupt

    received = {}
    monkeypatch.setattr(run, "minimize", minimize)
    main("run mm1 --time-limit 2.5 --tolerance 1e-3".split())
    assert (received["time_limit"], received["tolerance"]) == (2.5, 0.001)


def test_a_command_can_be_repeated():
    for seed in (0, 1):
        assert main(f"{QUICK} --seed {seed} --out r.json".split()) == 0
        assert torchbf.Result.load("r.json").seed == seed


def test_a_tilde_is_the_home_folder(folder, monkeypatch):
    home = folder / "home"
    home.mkdir()
    (folder / "mine.py").rename(home / "mine.py")
    monkeypatch.setenv("HOME", str(home))
    assert main("run ~/mine.py:problem --budget 40 --out=~/r --checkpoint=~/c".split()) == 0
    assert main(f"{VERSUS} --store=~/s --csv=~/t".split()) == 0
    assert {"r", "c", "s", "t"} <= set(os.listdir(home))
    assert os.listdir(folder) == ["home"]


def test_the_version_is_shown(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert capsys.readouterr().out == f"torchbf {torchbf.__version__}\n"


def test_flags_take_any_spelling_and_values_keep_theirs(monkeypatch):
    def compare(problems, methods, **given):
        received.update(given)
        raise KeyboardInterrupt

    received = {}
    monkeypatch.setattr(versus, "compare", compare)
    main(
        "Compare mm1 --Methods cma --time_limit 2.5 --STORE=My_Runs --batch 1e2 --runs 3.0 "
        "--merge 2E1 --workers 1e0 --replications 1.5e3 --seed 9007199254740993".split()
    )
    assert str(received.pop("store")) == "My_Runs"
    counts = {"batch": 100, "runs": 3, "merge": 20, "workers": 1, "replications": 1500}
    flags = {"random_x0": False}
    assert received == counts | {"seed": 2**53 + 1, "time_limit": 2.5, "budget": None} | flags
    assert all(type(received[name]) is int for name in counts)


@pytest.mark.parametrize("text", ["2.5", "1e-2", "nan", "snan", "inf", "1e999999999", "1,000"])
def test_a_count_that_is_not_whole_is_refused(text, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["run", "mm1", "--batch", text])
    assert "--batch: give a whole number" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("MM1 Arrival-Rate=3 customers=1e1", "mm1 arrival_rate=3 customers=10"),
        ("mine.py:Make GOAL=2", "mine.py:make goal=2"),
    ],
)
def test_names_take_any_spelling(typed, meant, capsys):
    assert main(f"run {typed} --budget 40 --seed 0 --method ASTRO_DF".split()) == 0
    shown = capsys.readouterr().out
    assert main(f"run {meant} --budget 40 --seed 0 --method astro-df".split()) == 0
    assert shown == capsys.readouterr().out


def test_a_suite_takes_any_spelling():
    typed = torchbf.problems.suite("Held_Out", NOISE="Heavy")
    meant = torchbf.problems.suite("held-out", noise="heavy")
    assert [each.name for each in typed] == [each.name for each in meant]


@pytest.mark.parametrize(
    ("words", "shown"),
    [
        (f"{QUICK} --out é.json", [b" +/- ", rb"saved to \xe9.json"]),
        ("compare é.py:problem --methods astro-df --runs 2 --budget 40", [b"astro-df"]),
        ("check forrester --seed 0", [b"seed 0"]),
        ("run é", [rb"unknown problem '\xe9'"]),
    ],
)
def test_everything_prints_on_an_ascii_stream(folder, monkeypatch, words, shown):
    (folder / "é.py").write_text(USER_FILE)
    stream = io.TextIOWrapper(io.BytesIO(), "ascii", write_through=True)
    monkeypatch.setattr(sys, "stdout", stream)
    monkeypatch.setattr(sys, "stderr", stream)
    assert main(words.split()) == (2 if words == "run é" else 0)
    assert all(text in stream.buffer.getvalue() for text in shown)


def test_list_shows_problems_and_methods(capsys):
    assert main(["list"]) == 0
    shown = capsys.readouterr().out
    assert "arrival_rate=1" in shown
    assert "astro-df" in shown
