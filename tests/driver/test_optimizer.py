"""Rows have ids, and may be told in any parts and any order."""

import random
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import bowl, high, low, normals, path_of
from hypothesis import given, settings
from hypothesis import strategies as st

import torchbf

ARGUMENTS = {"budget": 60, "method": "astro-bfdf", "seed": 0}
FORMS = {
    "ids": lambda ids, values: (values, ids),
    "lists": lambda ids, values: (list(values), ids.tolist()),
    "dict": lambda ids, values: (dict(zip(ids.tolist(), values, strict=True)), None),
    "series": lambda ids, values: (pd.Series(values.numpy(), ids), None),
    "series and sorted ids": lambda ids, values: (
        pd.Series(values.numpy(), pd.Index(ids, name="id")),
        np.sort(ids),
    ),
    "table": lambda ids, values: (pd.DataFrame({"value": values.numpy(), "id": ids}), None),
    "columns": lambda ids, values: (
        pd.Series(values.numpy(), np.sort(ids)),
        pd.Series(ids.astype(float), np.sort(ids)),
    ),
}


def both(x, xi):
    return high(x, xi), low(x, xi)


def elsewhere(**changes):
    box = {"x0": [0.8, 0.7], "lower": 0, "upper": 1}
    return torchbf.Problem(sample=normals, low_cost=0.1, **box | changes)


def same(result, expected):
    return (str(result), path_of(result)) == (str(expected), path_of(expected))


def tell_shuffled(optimizer, problem, form, generator):
    """Some of the open rows, in any order."""
    request = optimizer.ask()
    rows = generator.sample(range(len(request)), generator.randint(1, len(request)))
    values = getattr(problem, request.fidelity)(request.x, request.xi)[rows]
    optimizer.tell(*FORMS[form](request.ids[rows], values))
    assert optimizer.pending.ids.tolist() == np.delete(request.ids, rows).tolist()


@given(st.sampled_from(list(FORMS)), st.integers(0, 99), st.sampled_from([None, 4]), st.booleans())
@settings(max_examples=20)
def test_a_run_told_in_shuffled_pieces_equals_minimize(form, seed, max_batch, crn):
    problem, generator = bowl(high=lambda x, xi: high(x, xi).float(), crn=crn), random.Random(seed)
    optimizer = torchbf.Optimizer(elsewhere(max_batch=max_batch, crn=crn), **ARGUMENTS)
    while not optimizer.done:
        tell_shuffled(optimizer, problem, form, generator)
    assert same(optimizer.result(), torchbf.minimize(problem, **ARGUMENTS))


@pytest.mark.parametrize(("method", "budget"), [("astro-bfdf", 60), ("astro-bfdf-plus", 10)])
def test_each_piece_may_be_told_by_another_process(tmp_path, method, budget):
    def opened():
        return torchbf.Optimizer(elsewhere(), **arguments, checkpoint=tmp_path / "run.jsonl")

    arguments, generator = ARGUMENTS | {"method": method, "budget": budget}, random.Random(0)
    while not (optimizer := opened()).done:
        request = optimizer.ask()
        optimizer.stop()
        values = getattr(bowl(), request.fidelity)(request.x, request.xi)
        rows = generator.sample(range(len(request)), min(len(request), 6))
        (optimizer := opened()).tell(values[rows], request.ids[rows])
        optimizer.stop()
    assert same(optimizer.result(), torchbf.minimize(bowl(), **arguments))


@pytest.mark.parametrize(
    "form",
    [
        lambda ids, first, second: ((first, second), ids),
        lambda ids, first, second: (dict(zip(ids, np.c_[first, second], strict=True)), None),
        lambda ids, first, second: ((pd.Series(first, ids), pd.Series(second, ids)[::-1]), None),
    ],
)
def test_both_values_of_a_row_are_matched_to_it(form):
    optimizer, pairs = torchbf.Optimizer(elsewhere(both=True), **ARGUMENTS), 0
    while not optimizer.done:
        request = optimizer.ask()
        ids, x, xi = np.roll(request.ids, 1), request.x.roll(1, 0), request.xi.roll(1, 0)
        if request.fidelity == "both":
            optimizer.tell(*form(ids, *both(x, xi)))
            pairs += 1
        else:
            optimizer.tell(getattr(bowl(), request.fidelity)(x, xi), ids)
    assert pairs
    assert same(optimizer.result(), torchbf.minimize(bowl(both=both), **ARGUMENTS))


def test_telling_no_rows_changes_nothing():
    optimizer = torchbf.Optimizer(elsewhere(), **ARGUMENTS)
    ids = optimizer.ask().ids.tolist()
    optimizer.tell(torch.empty(0), ids=[])
    assert optimizer.pending.ids.tolist() == ids


def test_a_series_with_the_default_index_goes_by_position():
    optimizer = torchbf.Optimizer(bowl(), **ARGUMENTS)
    while not optimizer.done:
        request = optimizer.ask()
        optimizer.tell(pd.Series(getattr(bowl(), request.fidelity)(request.x, request.xi)))
    assert same(optimizer.result(), torchbf.minimize(bowl(), **ARGUMENTS))


@pytest.mark.parametrize(
    ("values", "ids", "message"),
    [
        ([0.1, 0.2], [2, 99], "id 99 is not in the ids of any request.*owed are 2, 3, 4, 5"),
        ([0.1, 0.2], [2, 2], "id 2 is given twice"),
        ({2: 0.1, 1: 0.2}, None, "id 1 has its value already"),
        (pd.Series([0.1] * 4)[::-1], None, "id 0 is not in the ids"),
        ({"2": 0.1}, None, "ids must be whole numbers"),
        ([0.1], [2.5], "ids must be whole numbers"),
        ([0.1] * 4, [True] * 4, "ids must be whole numbers"),
        ({2: 0.1}, [3], "keys of the dict are not the ids"),
        ([0.1], [2, 3], r"expected shape \[2\]"),
        ([0.1], [], "no ids"),
        ([0.1] * 5, None, r"expected shape \[4\]"),
    ],
)
def test_a_bad_answer_is_refused_and_nothing_is_lost(tmp_path, values, ids, message):
    optimizer = torchbf.Optimizer(elsewhere(), **ARGUMENTS, checkpoint=tmp_path / "run.jsonl")
    optimizer.ask()
    optimizer.tell(0.5, 1)
    with pytest.raises(ValueError, match=message):
        optimizer.tell(values, ids)
    assert (optimizer.cost, optimizer.pending.ids.tolist()) == (1, [2, 3, 4, 5])
    assert torchbf.read_checkpoint(tmp_path / "run.jsonl")["value"].tolist() == [0.5]
    optimizer.tell([0.1, None, 0.3, 0.4])
    assert (optimizer.cost, optimizer.result().n_failed, len(optimizer.pending)) == (5, 1, 0)
    optimizer.stop()


def test_a_problem_without_a_simulator_is_for_ask_and_tell_alone(tmp_path):
    problem = torchbf.Problem(x0=[0.5])
    for use in (
        lambda: torchbf.minimize(problem, 50, checkpoint=tmp_path / "run.jsonl"),
        lambda: torchbf.evaluate(problem, [0.5], 5),
        lambda: torchbf.check(problem),
        torchbf.Optimizer(problem, 50).step,
    ):
        with pytest.raises(ValueError, match=r"lacks a simulator.*Optimizer\.ask"):
            use()
    assert list(tmp_path.iterdir()) == []


def plain(x, seed):
    return float(((x - 0.3) ** 2).sum()) + seed / 2**36


def by_rows(f, **options):
    return torchbf.Problem(torchbf.rowwise(f, **options), x0=[0.8, 0.7], lower=0, upper=1)


def test_a_crash_of_rowwise_repeats_no_finished_row(tmp_path):
    arguments, made = ARGUMENTS | {"method": "astro-df"}, []

    def crashing(x, seed):
        made.append(seed)
        if len(made) == 12:
            raise KeyboardInterrupt
        return plain(x, seed)

    cut = torchbf.minimize(by_rows(crashing), **arguments, checkpoint=tmp_path / "run.jsonl")
    assert len(torchbf.read_checkpoint(tmp_path / "run.jsonl")) == cut.cost == 11
    result = torchbf.minimize(by_rows(crashing), **arguments, checkpoint=tmp_path / "run.jsonl")
    assert len(made) == result.cost + 1
    assert same(result, torchbf.minimize(by_rows(plain), **arguments))


def test_rows_behind_a_slow_one_are_stored_before_it_ends(tmp_path):
    arguments, path = ARGUMENTS | {"method": "astro-df"}, tmp_path / "run.jsonl"
    slow = int(torchbf.Optimizer(by_rows(plain), **arguments).ask().xi[0])

    def hanging(x, seed):
        for _ in range(2000 * (seed == slow)):
            if path.read_text().count('{"rows"') == 4:
                raise OSError("the node went down")
            threading.Event().wait(0.01)
        return plain(x, seed)

    with ThreadPoolExecutor(2) as pool, pytest.raises(torchbf.SimulatorError, match="went down"):
        torchbf.minimize(by_rows(hanging, executor=pool), **arguments, checkpoint=path)
    assert sorted(torchbf.read_checkpoint(path)["input"]) == [1, 2, 3, 4]
    result = torchbf.minimize(by_rows(plain), **arguments, checkpoint=path)
    assert same(result, torchbf.minimize(by_rows(plain), **arguments))


def test_only_what_a_wrapper_makes_of_rowwise_is_stored(tmp_path):
    rows = torchbf.rowwise(plain)
    problem = by_rows(plain).replace(high=lambda x, xi: rows(x, xi) + 100)
    torchbf.minimize(problem, 30, method="astro-df", checkpoint=tmp_path / "run.jsonl")
    assert (torchbf.read_checkpoint(tmp_path / "run.jsonl")["value"] >= 100).all()


def test_rows_that_are_stored_one_by_one_keep_the_causes_of_their_failures(tmp_path):
    problem = by_rows(lambda x, seed: plain(x, seed) if seed % 3 else {}["key"], on_error="fail")
    with torch.inference_mode():
        result = torchbf.minimize(problem, 60, method="astro-df", seed=0, checkpoint=tmp_path / "r")
    assert result.failures == {"KeyError: 'key'": result.n_failed}
