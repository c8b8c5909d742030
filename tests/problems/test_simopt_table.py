import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import needs_simopt
from scipy import stats

pytestmark = needs_simopt


@pytest.fixture(scope="module")
def script():
    path = Path(__file__).parents[2] / "scripts" / "simopt_table.py"
    return SimpleNamespace(**runpy.run_path(str(path)))


def answers(script, means, infeasible=0):
    values = np.outer(means, np.ones(5))
    return script.Answers("any", len(means) + infeasible, values, 0.0)


def test_without_judging_error_the_lead_is_welchs_interval(script):
    ours, theirs = [1, 2, 4, 3], [0, 5, -3]
    expected = stats.ttest_ind(ours, theirs, equal_var=False).confidence_interval()
    found = script.lead(answers(script, ours).values, answers(script, theirs).values)
    assert found == pytest.approx(tuple(expected))


def test_a_verdict_follows_the_direction_and_puts_feasibility_first(script):
    low, high = answers(script, [1] * 10), answers(script, [2] * 10)
    reckless = answers(script, [0, 0], infeasible=8)
    assert script.verdict(low, high, -1)[1] == "ahead"
    assert script.verdict(low, high, 1)[1] == "behind"
    assert script.verdict(low, low, 1)[1] == "level"
    assert script.verdict(reckless, high, -1)[1] == "behind"
    assert script.best([reckless, high, low], -1) is low


def test_only_missing_runs_are_made(script, tmp_path, monkeypatch, capsys):
    for runs in ("1", "2"):
        options = ["--make", "simopt", "--runs", runs, "--folder", str(tmp_path)]
        monkeypatch.setattr(sys, "argv", ["simopt_table.py", "CNTNEWS-1", *options])
        script.main()
    made = [line for line in capsys.readouterr().out.splitlines() if line.startswith("CNTNEWS-1")]
    assert len(made) == len(list(tmp_path.glob("*/*.json"))) == 6
