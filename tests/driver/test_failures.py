"""No failure is hidden, and none is laid at the wrong door."""

import copy
import errno
import io
import os
import pickle
import sys

import pytest
import torch
from helpers import Script, bowl, height, high

import torchbf


def missing_program(x, seed):
    raise FileNotFoundError("no program called simualte")


def flaky(x, seed):
    if seed % 7 == 0:
        raise KeyError(f"seed {seed}")
    return float("inf") if seed % 7 == 1 else float((x**2).sum()) + seed / 2**36


def lenient(f, seen=None):
    rows = torchbf.rowwise(f, on_error="fail")

    def simulator(x, xi):
        if seen is not None:
            seen.extend(xi.tolist())
        return rows(x, xi)

    return torchbf.Problem(simulator, x0=[0.8, 0.7], lower=0, upper=1)


def raising(error):
    def function(*arguments):
        raise error

    return function


@pytest.mark.parametrize(
    "use",
    [
        lambda problem: torchbf.minimize(problem, 200),
        lambda problem: torchbf.evaluate(problem, problem.x0, 10),
        lambda problem: torchbf.estimate_mean(problem, problem.x0, 0.1),
        torchbf.check,
    ],
)
def test_when_every_row_raises_the_first_traceback_is_shown(use):
    text = str(use(lenient(missing_program)))
    assert "FileNotFoundError: no program called simualte" in text
    assert "in missing_program" in text
    assert "where the simulator works" not in text


def test_a_run_keeps_and_shows_the_causes_of_its_failures(tmp_path):
    seeds = []
    result = torchbf.minimize(lenient(flaky, seeds), 300, seed=0)
    raised = [seed for seed in seeds if seed % 7 == 0]
    cause = f"KeyError: 'seed {raised[0]}'"
    assert result.failures == {
        cause: len(raised),
        "NaN or an infinity": sum(seed % 7 == 1 for seed in seeds),
    }
    assert f"{len(raised)} from {cause}" in str(result)
    result.save(tmp_path / "run.json")
    assert torchbf.Result.load(tmp_path / "run.json").failures == result.failures


def test_evaluate_and_check_show_the_causes_of_some_failures():
    seeds = []
    estimate = torchbf.evaluate(lenient(flaky, seeds), [0.5, 0.5], 100, seed=0)
    assert f"{sum(seed % 7 == 0 for seed in seeds)} from KeyError" in str(estimate)
    assert "from KeyError" in str(torchbf.check(lenient(flaky), 400, seed=0))


def test_the_causes_are_bounded_however_many_exceptions_differ():
    def wordy(x, seed):
        raise OSError("".join(chr(103 + int(digit)) for digit in str(seed)) * 500)

    estimate = torchbf.evaluate(lenient(wordy), [0.5, 0.5], 100, seed=0)
    assert (len(estimate.failures), sum(estimate.failures.values())) == (21, 100)
    assert len(str(estimate)) < 12_000


def test_replayed_failures_are_not_laid_to_x0_alone(tmp_path):
    torchbf.minimize(lenient(missing_program), 200, checkpoint=tmp_path / "run.jsonl")
    again = torchbf.minimize(lenient(flaky), 200, checkpoint=tmp_path / "run.jsonl")
    assert again.failures == {"a failure replayed from the checkpoint": again.n_high}
    assert "give a new checkpoint" in again.message


def test_shared_calls_give_each_run_no_cause_that_is_not_its_own():
    def failures(f, merge):
        comparison = torchbf.compare(
            lenient(f), "astro-df", runs=3, budget=100, replications=20, merge=merge
        )
        assert "from KeyError" in str(comparison)
        return [run.result.failures for run in comparison.runs]

    def one_cause(x, seed):
        return {}["key"] if seed % 5 == 0 else float((x**2).sum())

    assert failures(one_cause, 3) == failures(one_cause, 1)
    for shared, alone in zip(failures(flaky, 3), failures(flaky, 1), strict=True):
        assert sum(shared.values()) == sum(alone.values())
        for cause in ("KeyError", "NaN"):
            certain = sum(n for key, n in shared.items() if cause in key and "' or " not in key)
            possible = sum(n for key, n in shared.items() if cause in key)
            assert certain <= sum(n for key, n in alone.items() if cause in key) <= possible


def test_a_callback_stops_the_run_by_raising_stop_iteration():
    result = torchbf.minimize(bowl(), 500, seed=0, callback=raising(StopIteration()))
    assert (result.status, result.nit) == ("stopped", 1)
    optimizer = torchbf.Optimizer(bowl(), 500, seed=0, callback=raising(StopIteration()))
    while not optimizer.done:
        optimizer.step()
    assert optimizer.cost == result.cost


def test_a_simulators_stop_iteration_is_an_error():
    problem = bowl(high=raising(StopIteration("no more data")))
    with pytest.raises(torchbf.SimulatorError, match="StopIteration: no more data"):
        torchbf.minimize(problem, 100)
    with pytest.raises(StopIteration):
        torchbf.evaluate(problem, problem.x0, 5)


def test_an_error_of_the_method_is_said_to_be_the_methods():
    def singular(task):
        yield torchbf.Query("high", task.x0[None], 2)
        torch.linalg.cholesky(-torch.eye(2))

    with pytest.raises(torchbf.SimulatorError, match="method script, not from the sim") as caught:
        torchbf.minimize(bowl(), 100, method=Script(singular))
    assert isinstance(caught.value.__cause__, torch.linalg.LinAlgError)
    assert "method script" in caught.value.result.message
    (run,) = torchbf.compare(bowl(), {"m": Script(singular)}, runs=1, budget=50).runs
    assert "method script" in run.message


def test_an_error_of_the_callback_is_said_to_be_the_callbacks():
    with pytest.raises(torchbf.SimulatorError, match="the callback, not from the simulator"):
        torchbf.minimize(bowl(), 200, callback=raising(KeyError("loss")))


def test_a_full_disk_names_the_checkpoint_and_the_run_resumes(tmp_path, monkeypatch):
    def fill(record):
        monkeypatch.setattr(os, "fsync", raising(OSError(errno.ENOSPC, "No space left")))

    path = tmp_path / "run.jsonl"
    with pytest.raises(torchbf.SimulatorError, match="not from the simulator") as caught:
        torchbf.minimize(bowl(), 200, seed=0, checkpoint=path, callback=fill)
    assert f"checkpoint {path}" in str(caught.value)
    assert caught.value.__cause__.errno == errno.ENOSPC
    monkeypatch.undo()
    resumed = torchbf.minimize(bowl(), 200, seed=0, checkpoint=path)
    assert resumed.x.equal(torchbf.minimize(bowl(), 200, seed=0).x)


def test_an_exceptions_notes_are_in_the_message():
    (error := RuntimeError("odd")).add_note("try this")
    with pytest.raises(torchbf.SimulatorError) as caught:
        torchbf.minimize(bowl(high=raising(error)), 100)
    assert str(caught.value).startswith("RuntimeError: odd\ntry this\n")


@pytest.mark.parametrize("duplicate", [pickle.dumps, copy.copy, copy.deepcopy])
def test_copying_an_optimizer_points_to_checkpoints(duplicate):
    with pytest.raises(TypeError, match="checkpoint="):
        duplicate(torchbf.Optimizer(bowl(), 100))


def test_summaries_print_on_an_ascii_stream(monkeypatch):
    problem = bowl(name="café")
    result = torchbf.minimize(problem, 200, seed=0)
    things = [
        result,
        torchbf.SimulatorError("σ < 0", result),
        torchbf.evaluate(problem, result.x, 10),
        torchbf.check(lenient(lambda x, seed: {}["σ"])),
        torchbf.compare(problem, {"α": "astro-df"}, runs=2, budget=40),
    ]
    assert " ± " in str(result)
    monkeypatch.setattr(sys, "stdout", stream := io.TextIOWrapper(io.BytesIO(), "ascii"))
    print(*things, flush=True)
    assert all(text in stream.buffer.getvalue() for text in (b" +/- ", rb"caf\xe9", rb"\u03c3"))


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda p: torchbf.Optimizer(p, 100, batch=10**9), "batch can be at most 1,000,000"),
        (lambda p: torchbf.evaluate(p, p.x0, 10**12), "n can be at most 100,000,000"),
        (lambda p: torchbf.estimate_mean(p, p.x0, 1, pilot=10**12), "pilot can be at most"),
    ],
)
def test_a_huge_count_is_refused_before_anything_is_simulated(use, message):
    with pytest.raises(ValueError, match=message):
        use(bowl(high=raising(AssertionError())))


def test_a_precision_out_of_reach_is_refused_with_advice_that_works(monkeypatch):
    monkeypatch.setattr(torchbf.analysis.evaluation, "MAX_REPLICATIONS", 10_000)
    problem = bowl(high=lambda x, xi: height(x) + xi[:, 0], low=None)
    with pytest.raises(ValueError, match="budget of at most 10000") as caught:
        torchbf.estimate_mean(problem, problem.x0, 1e-9, seed=0)
    advised = float(str(caught.value).split("a stderr of ")[1].split()[0])
    assert torchbf.estimate_mean(problem, problem.x0, advised, seed=0).stderr <= advised
    assert torchbf.estimate_mean(problem, problem.x0, 1e-9, budget=10_000, seed=0).cost > 9_000


def test_a_check_leaves_a_huge_budget_unspent():
    assert torchbf.check(bowl(high=high, low=None), 1e13, seed=0).cost == 1_000_010


def test_a_comparison_shows_why_the_simulator_fails_at_x0():
    with pytest.raises(ValueError, match=r"(?s)mostly fails at x0.*in missing_program"):
        torchbf.compare(lenient(missing_program), "astro-df", budget=50)
