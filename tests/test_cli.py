import pytest
from helpers import path_of

import torchbf
from torchbf.cli import main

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


def test_list_shows_problems_and_methods(capsys):
    assert main(["list"]) == 0
    shown = capsys.readouterr().out
    assert "arrival_rate=1" in shown
    assert "astro-df" in shown
