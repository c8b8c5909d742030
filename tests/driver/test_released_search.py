"""A search that an earlier release began loses neither its payments nor its answer."""

import json
import shutil
from pathlib import Path

import pytest
import torch
from helpers import Spy, tensor

import torchbf

SAMPLE = Path(__file__).parents[1] / "data/checkpoint-v3-multilevel.jsonl"
BUDGET = 600
LOW_COST = 0.2
GRADIENT_COST = 3
CENTRE = torch.linspace(-1, 1, 10, dtype=torch.float64)
CURVATURES = torch.linspace(1, 4, 10, dtype=torch.float64)


def mean(x):
    return (CURVATURES * (x - CENTRE) ** 2).sum(dim=-1)


def high(x, xi):
    return mean(x) + 0.5 * (x * xi).sum(dim=1)


def low(x, xi):
    return 0.9 * mean(x - 0.1) + 0.5 * (x * xi).sum(dim=1)


def quadratic():
    return torchbf.Problem(
        high,
        low,
        sample=lambda n, generator: torch.randn(n, 10, generator=generator, dtype=torch.float64),
        x0=[2.0] * 10,
        lower=-3,
        upper=3,
        low_cost=LOW_COST,
        gradient=True,
        gradient_cost=GRADIENT_COST,
    )


def lines_with(key):
    return [line for line in map(json.loads, SAMPLE.read_text().splitlines()) if key in line]


def cost_of(fidelity, rows, gradient):
    return rows * (1 if fidelity == "high" else LOW_COST) * (GRADIENT_COST if gradient else 1)


def rows_of(table):
    """What tells each row from all others: its level, its random input and its point."""
    return set(table.drop(columns="value").itertuples(index=False))


@pytest.fixture(scope="module", params=[BUDGET, 3 * BUDGET], ids=["same budget", "larger budget"])
def resumed(request, tmp_path_factory):
    path = shutil.copy(SAMPLE, tmp_path_factory.mktemp("released"))
    spy = Spy(quadratic())
    result = torchbf.minimize(spy.problem, request.param, method="multilevel", checkpoint=path)
    return result, spy, path


def test_what_it_paid_still_counts(resumed):
    result, spy, _ = resumed
    before = sum(
        cost_of(line["rows"]["fidelity"], len(line["ids"]), "gradients" in line)
        for line in lines_with("rows")
    )
    since = sum(cost_of(name, len(x), x.requires_grad) for name, x, *_ in spy.calls)
    assert BUDGET / 2 < before < result.cost <= result.budget
    assert result.cost == pytest.approx(before + since)


def test_no_row_is_paid_twice(resumed):
    _, spy, path = resumed
    stored = torchbf.read_checkpoint(SAMPLE)
    table = torchbf.read_checkpoint(path)
    assert table[: len(stored)].equals(stored)
    assert len(table) - len(stored) == spy.rows("high", "low")
    assert not rows_of(table[len(stored) :]) & rows_of(stored)


def test_its_answer_gets_no_worse(resumed):
    held = tensor(lines_with("records")[-1]["records"][-1]["x"])
    assert mean(held) < 0.001 * mean(quadratic().x0)
    assert mean(resumed[0].x) <= mean(held)


def test_it_opens_again_with_nothing_more_to_pay(resumed):
    result, _, path = resumed
    spy = Spy(quadratic())
    again = torchbf.minimize(spy.problem, result.budget, method="multilevel", checkpoint=path)
    assert (str(again), spy.calls) == (str(result), [])
