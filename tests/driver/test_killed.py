"""Runs with gradients and ladders that are killed outright, and runs in very many variables."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from helpers import bowl, high, low, path_of
from hypothesis import given, settings
from hypothesis import strategies as st

import torchbf
from torchbf.files.storage import to_json
from torchbf.record.arrays import packed, unpacked

DATA = Path(__file__).parents[1] / "data"
PROGRAM = """
import itertools, os, signal, sys
import torchbf
from helpers import bowl, high, low

calls = itertools.count()

def mortal(x, xi):
    if next(calls) == int(os.environ.get("LAST_CALL", -1)):
        os.kill(os.getpid(), signal.SIGKILL)
    return high(x, xi)

def run(method, checkpoint=None):
    problem = bowl(high=mortal, low=[low, high], low_cost=[0.1, 0.5], gradient=True, max_batch=4)
    return torchbf.minimize(problem, 600, method=method, seed=3, checkpoint=checkpoint)
"""


@pytest.mark.parametrize("method", ["adam", "astro-bfdf", "multilevel"])
def test_a_killed_run_resumes_to_the_same_answer(method, tmp_path, monkeypatch):
    path, program = tmp_path / "run.jsonl", {}
    with monkeypatch.context() as patch:
        patch.setenv("LAST_CALL", "10")
        command = [sys.executable, "-c", f"{PROGRAM}\nrun(*sys.argv[1:])", method, path]
        assert subprocess.run(command, cwd=Path(__file__).parents[1]).returncode == -9
    assert len(torchbf.read_checkpoint(path)) >= 10
    exec(PROGRAM, program)
    resumed, whole = program["run"](method, path), program["run"](method)
    assert (repr(resumed), path_of(resumed)) == (repr(whole), path_of(whole))


def test_a_checkpoint_of_many_variables_holds_a_few_vectors_for_a_call(tmp_path):
    problem = torchbf.Problem(
        lambda x, xi: (x - 1).square().sum(dim=1), x0=torch.zeros(5000), gradient=True
    )
    path, options = tmp_path / "run.jsonl", {"method": "adam", "batch": 256, "seed": 0}
    first = torchbf.minimize(problem, 4 * 768 + 200, checkpoint=path, **options)
    assert path.stat().st_size < 4 * 4 * 5000 * 11
    again = torchbf.minimize(problem, first.budget, checkpoint=path, **options)
    assert (repr(again), path_of(again)) == (repr(first), path_of(first))


@settings(max_examples=30, derandomize=True, deadline=None, database=None)
@given(
    st.lists(st.sampled_from(["free", "signs", "again"]), min_size=1, max_size=9),
    st.integers(1, 2100),
)
def test_packed_points_keep_every_bit(kinds, width):
    generator = torch.Generator().manual_seed(width)
    rows = [centre := torch.randn(width, generator=generator, dtype=torch.float64)]
    for kind in kinds:
        noise = torch.randn(width, generator=generator, dtype=torch.float64)
        rows.append({"free": noise, "signs": centre + noise.sign(), "again": rows[-1]}[kind])
    points = torch.stack(rows[1:])
    assert unpacked(json.loads(to_json(packed(points)))).equal(points)


def test_the_samples_of_version_3_go_on(tmp_path):
    ladder = bowl(low=[low, high], low_cost=[0.1, 0.5], gradient=True)
    wide = torchbf.Problem(lambda x, xi: (x - 1).square().sum(dim=1), x0=[0] * 2001, gradient=True)
    for name, problem, options in [
        ("checkpoint-v3.jsonl", ladder, {"method": "bfsag"}),
        ("checkpoint-v3-packed.jsonl", wide, {"method": "adam", "validation": 0}),
    ]:
        stored = torchbf.read_checkpoint(path := shutil.copy(DATA / name, tmp_path))
        result = torchbf.minimize(problem, 200, checkpoint=path, **options)
        assert torchbf.read_checkpoint(path)[: len(stored)].equals(stored)
        assert "replayed" not in result.message
        assert result.n_gradient > (~stored["validation"]).sum()
