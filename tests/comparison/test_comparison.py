import csv
import json
import math
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import Spy, bowl, height, high, path_of, upgraded

import torchbf
from torchbf.cli.commands import main
from torchbf.comparison import workers
from torchbf.comparison.gaps import Yardstick
from torchbf.comparison.runs import Run
from torchbf.comparison.statistics import bootstrap
from torchbf.comparison.versions import current_version
from torchbf.record.identity import digest

DATA = Path(__file__).parents[1] / "data"
SETTINGS = {"methods": ["astro-df", "bfsag"], "runs": 3, "budget": 150}


def by_hand(best=0.0, maximize=False):
    """Two problems that start at 10 with a budget of 100, and two runs of two methods."""
    sign = -1 if maximize else 1
    paths = {
        ("p", "a", 0): {10: 0.05},
        ("p", "a", 1): {30: 0.5, 60: 0.0},
        ("q", "a", 0): {50: 0.1, 70: 5.0},
        ("q", "a", 1): {},
        **{(problem, "b", seed): {100: 2.0} for problem in "pq" for seed in (0, 1)},
    }
    runs = [
        Run(*key, "budget", "", 1.0, list(path), [sign * v for v in path.values()], None)
        for key, path in paths.items()
    ]
    return torchbf.Comparison([Yardstick(n, n, 100, maximize, sign * 10, best) for n in "pq"], runs)


def timeless(comparison):
    return comparison.to_dataframe().drop(columns="seconds")


@pytest.mark.parametrize("options", [{}, {"maximize": True}, {"best": None}])
def test_the_profile_of_a_small_case(options):
    comparison = by_hand(**options).select(["p"] if "best" in options else ["p", "q"])
    mean, lower, upper = (each[[9, 10, 50, 60, 100]].tolist() for each in comparison.profile("a"))
    if "best" in options:
        assert mean == [0, 0.5, 0.5, 1, 1]
    else:
        # Seed 0 solves p at 10 and q at 50; seed 1 solves p at 60 and never q.
        assert mean == [0, 0.25, 0.5, 0.75, 0.75]
        assert (lower, upper) == ([0, 0, 0, 0.5, 0.5], [0, 0.5, 1, 1, 1])


def test_the_score_the_table_and_the_verdict_of_a_small_case():
    comparison = by_hand()
    # Pairs of checkpoint and tolerance met, of 60: 19 + 19 and 4 + 4; then 15 + 9 + 9 and 0.
    first, second = (38 + 8) / 120, 33 / 120
    assert list(comparison.score("a")) == pytest.approx([(first + second) / 2, second, first])
    table = comparison.table()
    assert table["cost to 1%"].tolist() == [55, math.inf]
    assert table["final_gap"].tolist() == pytest.approx([0.2525, 0.2])
    assert comparison.progress("p", "a").mean[[0, 10, 30]].tolist() == pytest.approx(
        [1, 0.5025, 0.0275]
    )
    verdict = comparison.versus("a", "b")
    margin = 12.706205 * (first - second) / 2
    assert verdict.interval == pytest.approx([(first + second) / 2 + m for m in (-margin, margin)])
    assert verdict.winner is None


def test_the_bootstrap_interval_of_a_large_sample_is_the_normal_one():
    samples = np.random.default_rng(1).normal(size=400)
    mean, lower, upper = bootstrap(samples)
    assert [mean - lower, upper - mean] == pytest.approx([1.96 * samples.std() / 20] * 2, rel=0.1)


def test_each_run_is_that_of_minimize_and_is_judged_on_fresh_common_inputs():
    comparison = torchbf.compare(bowl(), **SETTINGS, seed=7, replications=50)
    for run in comparison.runs:
        alone = torchbf.minimize(bowl(), 150, method=run.method, seed=run.seed, validation=0)
        assert path_of(run.result) == path_of(alone)
        assert run.values[-1] == pytest.approx(torchbf.evaluate(bowl(), alone.x, 50, seed=7).mean)
    assert comparison.to_dataframe()["final_gap"].min() >= 0
    for by in ("score", "final_gap"):
        assert comparison.versus("bfsag", "astro-df", by).winner == "astro-df"


def test_a_known_mean_is_used_in_place_of_replications():
    spy = Spy(torchbf.Benchmark(**bowl()._arguments(), budget=60, true_mean=height, optimum=0.0))
    (run,) = torchbf.compare(spy.problem, "astro-df", runs=1).runs
    assert spy.rows("high") == run.result.n_high
    assert run.values[-1] == float(height(run.result.x[None]))


def test_a_killed_comparison_resumes_to_the_unbroken_table(tmp_path):
    code = f"""
import os, pathlib, torchbf
from helpers import bowl, high
def dying(x, xi):
    if len(list(pathlib.Path({str(tmp_path)!r}).glob("runs/*.json"))) == 3:
        os.kill(os.getpid(), 9)
    return high(x, xi)
torchbf.compare(bowl(high=dying), **{SETTINGS!r}, store={str(tmp_path)!r})
"""
    assert (
        subprocess.run([sys.executable, "-c", code], cwd=DATA.parent).returncode == -signal.SIGKILL
    )
    resumed, unbroken = Spy(bowl()), Spy(bowl())
    pd.testing.assert_frame_equal(
        timeless(torchbf.compare(resumed.problem, **SETTINGS, store=tmp_path)),
        timeless(torchbf.compare(unbroken.problem, **SETTINGS)),
    )
    assert resumed.rows("high") < 0.6 * unbroken.rows("high")


def test_an_interrupted_group_of_runs_pays_nothing_twice(tmp_path):
    def interrupted(x, xi):
        if len(first.calls) > 14:
            raise KeyboardInterrupt
        return high(x, xi)

    first, second, unbroken = Spy(bowl(high=interrupted)), Spy(bowl()), Spy(bowl())
    settings = {"methods": "astro-df", "runs": 3, "budget": 300}
    with pytest.raises(KeyboardInterrupt):
        torchbf.compare(first.problem, **settings, store=tmp_path / "a")
    assert not (tmp_path / "a" / "runs").exists()
    pd.testing.assert_frame_equal(
        timeless(torchbf.compare(second.problem, **settings, store=tmp_path / "a")),
        timeless(torchbf.compare(unbroken.problem, **settings, store=tmp_path / "b")),
    )
    # The one more is the replication by which the store recognises the simulator.
    assert first.rows("high") + second.rows("high") == unbroken.rows("high") + 1
    assert not list((tmp_path / "a" / "unfinished").iterdir())


def test_a_damaged_checkpoint_in_a_store_costs_only_its_answers(tmp_path):
    (tmp_path / "unfinished").mkdir()
    (tmp_path / "unfinished" / f"{digest('problem 1', 'astro-df', 0)}.jsonl").write_text("junk")
    with pytest.warns(RuntimeWarning) as caught:
        (run,) = torchbf.compare(bowl(), "astro-df", runs=1, budget=60, store=tmp_path).runs
    assert "starts again, without its checkpoint" in str(caught[-1].message)
    assert (run.status, run.made_by) == ("budget", current_version())
    assert not list((tmp_path / "unfinished").iterdir())


def test_two_workers_give_the_table_of_one():
    problem = bowl(high=lambda x, xi: high(x, xi))
    spread, alone = (torchbf.compare(problem, **SETTINGS, workers=n) for n in (2, 1))
    pd.testing.assert_frame_equal(timeless(spread), timeless(alone))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"budget": 99}, "budget was 60.0 and is now 99"),
        ({"seed": 5}, "seed was 0 and is now 5"),
        ({"problems": bowl(upper=2)}, r"upper was \[1.0, 1.0\]"),
        ({"problems": bowl(high=lambda x, xi: 2 * high(x, xi))}, "high gave"),
        ({"methods": {"m": torchbf.AstroDF(eta=0.3)}}, r"is now astro-df\(eta=0.3\)"),
    ],
)
def test_stored_runs_of_other_settings_are_noticed(tmp_path, changes, message):
    arguments = {"problems": bowl(), "methods": {"m": "astro-df"}, "budget": 60, "runs": 1}
    torchbf.compare(**arguments, store=tmp_path)
    with pytest.raises(ValueError, match=f"other settings.*{message}"):
        torchbf.compare(**arguments | changes, store=tmp_path)


def test_crashed_and_slow_runs_are_shown_and_stay_in_the_averages():
    def crashing(x, xi):
        raise OSError("no licence")

    problems = {
        "crashes": bowl(low=crashing),
        "slow": bowl(low=lambda x, xi: time.sleep(0.3) or x[:, 0]),
    }
    comparison = torchbf.compare(problems, "bfsag", runs=2, budget=5000, time_limit=0.25)
    frame = comparison.to_dataframe()
    assert frame["status"].tolist() == ["crashed"] * 2 + ["timed out"] * 2
    assert "no licence" in frame["message"][0]
    assert frame["final_gap"][0] == 1
    assert comparison.table()[["crashed", "timed out"]].to_numpy().tolist() == [[2, 2]]


def test_a_worker_that_dies_or_hangs_costs_one_run(monkeypatch):
    monkeypatch.setattr(workers, "GRACE_SECONDS", 3)
    problems = {
        "dies": bowl(low=lambda x, xi: os._exit(1)),
        "hangs": bowl(low=lambda x, xi: time.sleep(600)),
        "works": bowl(),
    }
    comparison = torchbf.compare(problems, "bfsag", runs=1, budget=99, time_limit=2, workers=2)
    assert [run.status for run in comparison.runs] == ["crashed", "timed out", "budget"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"budget": None}, "give a budget"),
        ({"budget": 20}, "bfsag cannot run on problem 1: budget is too small"),
        ({"methods": ["cma", "cma"]}, "two methods are called 'cma'"),
        ({"methods": []}, "methods is empty"),
        ({"runs": 0}, "runs must be"),
    ],
)
def test_a_bad_comparison_is_refused_before_any_call(arguments, message):
    spy = Spy(bowl())
    with pytest.raises(ValueError, match=message):
        torchbf.compare(spy.problem, **SETTINGS | arguments)
    assert spy.calls == []


def test_users_text_stays_text(tmp_path):
    problems = {name: bowl() for name in ("<b>=1+1", "=1+1", "../$x_$")}
    methods = {"<i>$a_$": "astro-df", "_@b": "bfsag"}
    comparison = torchbf.compare(problems, methods, runs=2, budget=60, store=tmp_path / "store")
    comparison.report(tmp_path / "report.html")
    comparison.to_csv(tmp_path / "runs.csv")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;=1+1" in page
    assert not any(text in page for text in ("<b>", "<i>", "http"))
    with (tmp_path / "runs.csv").open() as file:
        assert {row["problem"] for row in csv.DictReader(file)} == {"<b>=1+1", "'=1+1", "../$x_$"}
    assert [text.get_text() for text in comparison.plot_profile().legends[0].texts] == list(methods)
    assert {path.name for path in tmp_path.iterdir()} == {"store", "report.html", "runs.csv"}


def test_the_sample_comparison_of_version_1_opens_whole(tmp_path):
    torchbf.Comparison.load(DATA / "comparison-v1.json").save(tmp_path / "again.json")
    stored = json.loads((DATA / "comparison-v1.json").read_text()) | {"version": 4}
    again = json.loads((tmp_path / "again.json").read_text())
    stored["yardsticks"][0]["start_feasible"] = None
    for run, new in zip(stored["runs"], again["runs"], strict=True):
        # The tests of results say what the fields that they have gained must hold.
        run |= {"made_by": "0.1.0", "feasible": None, "result": new["result"] | run["result"]}
    assert again == stored


@pytest.mark.parametrize("name", ["comparison-v2.json", "comparison-v2-constraints.json"])
def test_a_sample_comparison_of_version_2_opens_whole(tmp_path, name):
    torchbf.Comparison.load(DATA / name).save(tmp_path / "again.json")
    stored = json.loads((DATA / name).read_text()) | {"version": 4}
    stored["runs"] = [run | {"result": upgraded(run["result"])} for run in stored["runs"]]
    assert json.loads((tmp_path / "again.json").read_text()) == stored


def test_a_store_may_be_named_from_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path / "home"))
    torchbf.compare("forrester", "astro-df", runs=1, budget=40, store="~/store")
    assert len(list(tmp_path.glob("home/store/runs/*.json"))) == 1
    assert not (tmp_path / "~").exists()


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_a_sample_store_resumes(tmp_path, version):
    store = shutil.copytree(DATA / f"store-v{version}", tmp_path / "store")
    with pytest.warns(RuntimeWarning, match="runs by other versions"):
        resumed = torchbf.compare("forrester", "astro-df", runs=2, budget=40, store=store)
    stored = torchbf.Comparison.load(DATA / f"comparison-v{version}.json")
    pd.testing.assert_frame_equal(resumed.to_dataframe(), stored.to_dataframe())
    with pytest.warns(RuntimeWarning, match="runs by other versions"):
        more = torchbf.compare(
            "forrester", "astro-df", runs=3, budget=40, replications=9, store=store
        )
    assert [run.values for run in more.runs[:2]] == [run.values for run in stored.runs]


def test_the_command_compares_problems_with_their_own_parameters(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    words = "compare mm1 arrival_rate=2 forrester --methods astro-df cma --runs 2 --budget 60"
    assert main([*words.split(), "--out", "c.json", "--csv", "c.csv"]) == 0
    assert torchbf.Comparison.load("c.json").problems == ["mm1(arrival_rate=2)", "forrester"]
    assert len(pd.read_csv("c.csv")) == 8
    assert "95% interval" in capsys.readouterr().out
