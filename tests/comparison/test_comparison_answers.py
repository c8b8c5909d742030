"""Final values and best points in a comparison's table, text and report."""

import sys

import numpy as np
import pytest
import torch
from scipy import stats

import torchbf


def compared(*names, maximize=False):
    def high(x, xi):
        return (-1 if maximize else 1) * ((x - 1) ** 2).sum(dim=1)

    problems = [torchbf.Problem(high, x0=[0.0, 0.0], maximize=maximize, name=n) for n in names]
    return torchbf.compare(problems, ["cma"], budget=30, runs=3, replications=2)


@pytest.mark.parametrize("maximize", [False, True])
def test_the_table_gives_the_final_value_and_the_best_x(maximize):
    comparison = compared("bowl", maximize=maximize)
    ends = torch.stack([run.result.x for run in comparison.runs]).numpy()
    distances = ((ends - 1) ** 2).sum(axis=1)
    values = -distances if maximize else distances
    row = comparison.table().loc["cma"]
    assert row["final_value"] == pytest.approx(values.mean())
    interval = stats.ttest_1samp(values, 0).confidence_interval()
    assert (row["value_lower"], row["value_upper"]) == pytest.approx(interval)
    assert row["best_x"] == ends[np.argmin(distances)].tolist()


def test_each_problems_answers_are_printed_and_reported(tmp_path):
    comparison = compared("<b>one</b>", "two")
    assert "best_x" not in comparison.table()
    comparison.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "<b>one" not in page
    for name in comparison.problems:
        x = comparison.select([name]).table().loc["cma", "best_x"]
        for text in (page, repr(comparison)):
            assert f"[{x[0]:.5g}, {x[1]:.5g}]" in text


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("rest", [0.25, sys.float_info.max, -sys.float_info.max])
def test_a_start_whose_value_is_the_largest_float_is_judged(rest):
    def high(x, xi):
        return torch.where(x[:, 0] > 0.7, x.new_tensor(sys.float_info.max), x.new_tensor(rest))

    problem = torchbf.Problem(high, x0=[0.75], lower=0, upper=1)
    row = torchbf.compare(problem, "astro-df", budget=30, runs=3).table().iloc[0]
    assert row["final_value"] == pytest.approx(rest)
    assert row["final_gap"] == (rest == sys.float_info.max)
