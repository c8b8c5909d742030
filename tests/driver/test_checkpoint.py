import errno
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from helpers import Spy, bowl, high, path_of
from hypothesis import assume, example, given, settings
from hypothesis import strategies as st

import torchbf

TESTS = Path(__file__).parents[1]
ARGUMENTS = {"budget": 120, "method": "astro-bfdf", "seed": 0}


def run(path, problem=None, **changes):
    spy = Spy(problem or bowl())
    return torchbf.minimize(spy.problem, **ARGUMENTS | changes, checkpoint=path), spy


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.jsonl"


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    path = tmp_path_factory.mktemp("whole") / "run.jsonl"
    return run(path)[0], path.read_bytes(), path


def test_a_killed_process_pays_again_for_one_call_only(path):
    code = f"""
import itertools, os, torchbf
from helpers import bowl, high
calls = itertools.count(1)
def dying(x, xi):
    return os.kill(os.getpid(), 9) if next(calls) == 9 else high(x, xi)
torchbf.minimize(bowl(high=dying, low=None), 200, seed=0, checkpoint={str(path)!r})
"""
    assert subprocess.run([sys.executable, "-c", code], cwd=TESTS).returncode == -signal.SIGKILL
    changes = {"problem": bowl(low=None), "budget": 200, "method": "astro-bfdf-plus"}
    (resumed, after), (unbroken, all_calls) = run(path, **changes, seed=None), run(None, **changes)
    assert (str(resumed), path_of(resumed)) == (str(unbroken), path_of(unbroken))
    assert len(after.calls) == len(all_calls.calls) - 8


@given(st.floats(0, 1))
def test_a_truncated_journal_resumes(whole, share):
    result, journal, path = whole
    path.write_bytes(journal[: int(share * len(journal))])
    assert str(run(path)[0]) == str(result)
    assert path.read_bytes() == journal


@given(st.floats(0, 1), st.integers(1, 255))
def test_a_corrupted_journal_is_refused_and_left_whole(whole, share, flip):
    _, journal, path = whole
    damaged = bytearray(journal)
    damaged[int(share * (len(journal) - 2))] ^= flip
    assume(damaged.splitlines() != journal.splitlines())
    path.write_bytes(damaged)
    with pytest.raises(ValueError, match=r"damaged|not a torchbf checkpoint|upgrade torchbf"):
        run(path)
    assert path.read_bytes() == damaged


@given(
    lines=st.integers(1, 12),
    torn=st.sampled_from([0, 0, 1, 30]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\r\r\n", " \n"]),
    last_newlines=st.integers(0, 3),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
@settings(max_examples=20)
@example(lines=5, torn=0, newline="\r", last_newlines=1, encoding="utf-8")
@example(lines=5, torn=0, newline="\n", last_newlines=0, encoding="utf-8")
def test_a_journal_goes_on_however_it_was_saved(
    whole, lines, torn, newline, last_newlines, encoding
):
    result, journal, path = whole
    every = journal.decode().splitlines()
    kept = every[:lines] + [every[lines][:torn]] * bool(torn)
    path.write_bytes((newline.join(kept) + newline * last_newlines).encode(encoding))
    resumed, spy = run(path)
    assert str(resumed) == str(result)
    assert len(spy.calls) == sum(line.startswith('{"rows"') for line in every[lines:])
    assert path.read_bytes() == journal
    assert run(path)[1].calls == []


@pytest.mark.parametrize(
    "content",
    [
        b'{"format": "torchbf-checkpoint", "version": 1, "notes": "mine"}',
        b'{"format": "torchbf-checkpoint", "version": 1, "settings": {"method": "cma", "b',
        b"x,y\r1,2",
        b"\0" * 40,
    ],
)
def test_a_file_of_one_line_is_not_taken_for_a_torn_header(path, content):
    path.write_bytes(content)
    spy = Spy(bowl())
    with pytest.raises(ValueError, match=r"damaged|not empty|not a torchbf checkpoint"):
        torchbf.minimize(spy.problem, **ARGUMENTS, checkpoint=path)
    assert (path.read_bytes(), spy.calls) == (content, [])
    path.unlink()
    assert run(path)[0].status == "budget"


def test_a_note_after_the_last_line_is_not_erased(whole, path):
    path.write_bytes(content := whole[1] + b"ran on Monday")
    with pytest.raises(ValueError, match="damaged"):
        run(path, budget=200)
    assert path.read_bytes() == content


def test_a_file_with_data_is_not_used_as_the_lock(tmp_path):
    (tmp_path / "uv.lock").write_text("version = 1")
    with pytest.raises(ValueError, match=r"uv\.lock, which holds data"):
        run(tmp_path / "uv")
    assert (tmp_path / "uv.lock").read_text() == "version = 1"


def test_a_full_disk_names_the_checkpoint(path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space left.*run\.jsonl"):
        run(path)


def test_a_missing_line_is_noticed(whole, path):
    lines = whole[1].splitlines(keepends=True)
    path.write_bytes(b"".join(lines[:2] + lines[3:]))
    with pytest.raises(ValueError, match="damaged at line 3"):
        run(path)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"problem": bowl(upper=2)}, "upper was"),
        ({"seed": 1}, "seed was 0"),
        ({"method": "cma"}, "method was astro-bfdf"),
        ({"validation": 0}, "validation was 0.05"),
        ({"budget": 100}, "budget was already 120"),
    ],
)
def test_another_run_is_refused(whole, path, changes, message):
    path.write_bytes(whole[1])
    with pytest.raises(ValueError, match=message):
        run(path, **changes)
    assert path.read_bytes() == whole[1]
    assert run(path)[1].calls == []


def test_two_runs_cannot_write_one_journal(path):
    first = torchbf.Optimizer(bowl(), **ARGUMENTS, checkpoint=path)
    with pytest.raises(ValueError, match="another run is writing"):
        run(path)
    first.stop()
    assert run(path)[0].status == "budget"


def test_a_refused_budget_leaves_the_file_free(path):
    with pytest.raises(ValueError, match="too small"):
        run(path, budget=2)
    assert run(path)[0].status == "budget"


@pytest.mark.parametrize(
    ("method", "budgets"),
    [("astro-bfdf-plus", (30, 60, 100)), ("astro-bfdf", (120, 250, 400)), ("cma", (120, 250, 400))],
)
def test_a_finished_run_goes_on_with_a_larger_budget(path, method, budgets):
    paid, before = 0, []
    for budget in budgets:
        result, spy = run(path, budget=budget, method=method)
        paid += spy.rows("high") + 0.1 * spy.rows("low")
        assert 0.8 * budget < result.cost == pytest.approx(paid)
        assert result.cost <= budget
        assert path_of(result)[: len(before)] == before
        before = path_of(result)
    again, spy = run(path, budget=budgets[-1], method=method)
    assert (str(again), spy.calls) == (str(result), [])


def test_a_run_resumes_with_another_max_batch_after_an_error(whole, path):
    calls = iter(range(7))
    with pytest.raises(torchbf.SimulatorError):
        run(path, bowl(high=lambda x, xi: high(x, xi) + 0 * next(calls), max_batch=3))
    assert path_of(run(path)[0]) == path_of(whole[0])


def test_every_paid_value_can_be_read(path):
    _, spy = run(path, bowl(high=lambda x, xi: -high(x, xi), maximize=True))
    table = torchbf.read_checkpoint(path)
    assert table["value"].tolist() == torch.cat([call[3] for call in spy.calls]).tolist()
    assert table[["x[0]", "x[1]"]].to_numpy().tolist() == spy.points.tolist()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_without_flock_a_living_writer_holds_the_lock_and_a_dead_one_does_not(
    path, monkeypatch, code
):
    def missing(*arguments):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr("fcntl.flock", missing)
    if not (child := os.fork()):
        try:
            held = torchbf.Optimizer(bowl(), **ARGUMENTS, checkpoint=path)
            held.step()
        finally:
            os._exit(0)
    os.waitpid(child, 0)
    resumed = torchbf.Optimizer(bowl(), **ARGUMENTS, checkpoint=path)
    assert resumed.cost > 0
    with pytest.raises(ValueError, match="another run is writing"):
        torchbf.Optimizer(bowl(), **ARGUMENTS, checkpoint=path)
    resumed.stop()


def test_new_files_and_folders_reach_the_disk_with_their_names(tmp_path, monkeypatch):
    synced = set()
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.add(os.fstat(descriptor).st_ino))
    run(checkpoint := tmp_path / "a" / "b" / "run.jsonl")[0].save(result := tmp_path / "c" / "r")
    wanted = [checkpoint, *checkpoint.parents[:3], result, result.parent]
    assert synced >= {each.stat().st_ino for each in wanted}
