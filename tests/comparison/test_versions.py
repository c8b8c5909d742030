import json
import shutil
import warnings
from pathlib import Path

import pytest
from helpers import Spy, bowl, high

import torchbf
from torchbf.comparison import runner, versions

DATA = Path(__file__).parents[1] / "data"
NOW = versions.current_version()


def made_by(comparison):
    return comparison.to_dataframe()["made_by"].tolist()


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*.json")}


def test_runs_added_to_a_store_of_the_first_release_are_told_apart_everywhere(tmp_path):
    store = shutil.copytree(DATA / "store-v1", tmp_path / "store")
    before, spy = contents(store), Spy(torchbf.problems.get("forrester"))
    with pytest.warns(RuntimeWarning, match=r"astro-df by 0\.1\.0\. .*another store"):
        comparison = torchbf.compare(spy.problem, "astro-df", runs=3, budget=40, store=store)
    assert made_by(comparison) == ["0.1.0", "0.1.0", NOW]
    assert before.items() <= contents(store).items()
    # The one more is the replication by which the store recognises the simulator.
    assert spy.rows("high") == comparison.runs[2].result.n_high + 1

    comparison.report(tmp_path / "report.html")
    comparison.save(tmp_path / "saved.json")
    with pytest.warns(RuntimeWarning) as caught:
        assert made_by(torchbf.Comparison.load(tmp_path / "saved.json")) == made_by(comparison)
    for text in (repr(comparison), (tmp_path / "report.html").read_text(), str(caught[0].message)):
        assert "astro-df mix versions" in text
        assert f"2 by 0.1.0, 1 by {NOW}" in text


def test_the_warning_comes_before_any_run_is_paid_for(tmp_path):
    store = shutil.copytree(DATA / "store-v1", tmp_path / "store")
    spy = Spy(torchbf.problems.get("forrester"))
    with warnings.catch_warnings(action="error"), pytest.raises(RuntimeWarning):
        torchbf.compare(spy.problem, "astro-df", runs=3, budget=40, store=store)
    assert spy.rows("high") == 1


def test_another_label_gives_runs_of_this_version_alone_and_no_warning(tmp_path):
    store = shutil.copytree(DATA / "store-v1", tmp_path / "store")
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        for runs in (1, 2):
            new = torchbf.compare("forrester", {"a": "astro-df"}, runs=runs, budget=40, store=store)
    assert made_by(new) == [NOW, NOW]
    assert "versions" not in repr(new)


@pytest.mark.parametrize(("finisher", "expected"), [("0.2+a", "0.2+a"), ("b", "0.2+a then b")])
def test_a_run_names_the_versions_that_began_and_finished_it(
    tmp_path, monkeypatch, recwarn, finisher, expected
):
    def interrupted(x, xi):
        if len(spy.calls) > 8:
            raise KeyboardInterrupt
        return high(x, xi)

    spy = Spy(bowl(high=interrupted))
    settings = {"methods": "astro-df", "runs": 1, "budget": 200, "store": tmp_path}
    monkeypatch.setattr(runner, "current_version", lambda: "0.2+a")
    with pytest.raises(KeyboardInterrupt):
        torchbf.compare(spy.problem, **settings)
    monkeypatch.setattr(runner, "current_version", lambda: finisher)
    comparison = torchbf.compare(bowl(), **settings)
    assert made_by(comparison) == [expected]
    warned = any("other versions" in str(each.message) for each in recwarn)
    assert warned == ("mix versions" in repr(comparison)) == (finisher == "b")
    assert not list((tmp_path / "unfinished").iterdir())


def test_an_unfinished_run_of_the_first_release_goes_on(tmp_path):
    store = shutil.copytree(DATA / "store-v1-unfinished", tmp_path / "store")
    paid = torchbf.read_checkpoint(*store.glob("unfinished/*"))["fidelity"].value_counts()
    (finished,) = (json.loads(path.read_text()) for path in store.glob("runs/*"))
    spy = Spy(torchbf.problems.get("forrester"))
    with pytest.warns(RuntimeWarning, match="other versions"):
        first, second = torchbf.compare(
            spy.problem, "astro-bfdf-plus", runs=2, budget=40, store=store
        ).runs
    assert (first.made_by, first.values) == ("0.1.0", finished["values"])
    assert (second.made_by, second.status) == (f"0.1.0 then {NOW}", "budget")
    assert paid["high"] + spy.rows("high") == second.result.n_high + 1
    assert paid["low"] + spy.rows("low") == second.result.n_low + 1


@pytest.mark.parametrize("changed", ["search.py", "cmaes.py"])
def test_a_change_to_any_method_changes_the_version(monkeypatch, changed):
    def edited(path, encoding):
        return path.read_bytes().decode(encoding) + "\n" * (path.name == changed)

    before = versions.current_version.__wrapped__()
    monkeypatch.setattr(Path, "read_text", edited)
    after = versions.current_version.__wrapped__()
    assert before != after
    assert before.partition("+")[0] == after.partition("+")[0] == torchbf.__version__
