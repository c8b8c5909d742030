"""Long jobs: gradients that are told, files that go missing, and workers that outlive nothing."""

import errno
import os
import subprocess
import sys
import time
import tomllib

import numpy as np
import pandas as pd
import psutil
import pytest
import torch

import torchbf
from torchbf import Optimizer, Problem, Space

NAMES = ["rate", "mass", "drag"]


def answer(request):
    miss = (request.x - torch.arange(3.0) + request.xi[:, None] / 2**34).numpy()
    slopes = pd.DataFrame(2 * miss, columns=NAMES)
    return pd.DataFrame({"id": request.ids, "value": (miss**2).sum(axis=1)}), slopes


def ends_at(tell, ask=lambda optimizer: [optimizer.ask()]):
    problem = Problem(space=Space(**dict.fromkeys(NAMES, (-5, 5))), gradient=True)
    optimizer = Optimizer(problem, 300, method="multilevel", seed=0)
    while not optimizer.done:
        tables = zip(*map(answer, ask(optimizer)), strict=True)
        tell(optimizer, *(pd.concat(each, ignore_index=True) for each in tables))
    return optimizer.result().x


def plainly(optimizer, values, slopes):
    optimizer.tell(values.value.to_numpy(), values.id.to_numpy(), slopes.to_numpy())


@pytest.mark.parametrize(
    "tell",
    [
        lambda o, values, slopes: o.tell(values, gradients=slopes[sorted(NAMES)]),
        lambda o, values, slopes: o.tell(values[::-1], gradients=slopes[::-1]),
        lambda o, values, slopes: o.tell(values[::-1], values.id, slopes.assign(id=values.id)),
        lambda o, values, slopes: o.tell(
            values,
            gradients=dict(zip(values.id, slopes[NAMES[::-1]].to_dict("records"), strict=True)),
        ),
    ],
)
def test_gradients_go_to_rows_by_id_and_to_variables_by_name(tell):
    torch.testing.assert_close(ends_at(tell), ends_at(plainly))


@pytest.mark.parametrize(
    ("tell", "words"),
    [
        (lambda o, values, slopes: o.tell(values, gradients=slopes[NAMES[1:]]), "but not rate"),
        (lambda o, v, slopes: o.tell(v[::-1], v.id.to_numpy(), slopes.to_numpy()), "either"),
    ],
)
def test_gradients_that_could_be_misread_are_refused(tell, words):
    with pytest.raises(ValueError, match=words):
        ends_at(tell)


@pytest.mark.filterwarnings("ignore:multilevel waits")
def test_rows_of_several_requests_can_share_a_tell():
    found = ends_at(plainly, lambda o: [each for _ in range(3) if (each := o.ask(1))])
    torch.testing.assert_close(found, ends_at(plainly))


def test_a_space_takes_its_own_toml_table():
    table = tomllib.loads('rate = [0.01, 10, "log"]\nqueue = { choice = ["fifo", "lifo"] }')
    assert Space(**table).decode([0.0, 1.0]) == {"rate": 1, "queue": "lifo"}


def test_rounded_shares_are_kept_and_other_rows_are_counted(tmp_path):
    shares = np.random.default_rng(0).dirichlet([2] * 9, 30).round(4)
    shares[:3] /= 2
    data = pd.DataFrame(shares, columns=[f"x[{i}]" for i in range(9)]).assign(value=1.0)
    problem = Problem(x0=[1 / 9] * 9, lower=0, upper=1, equalities=([[1] * 9], [1]))
    with pytest.warns(RuntimeWarning, match="3 of the 30 rows of data are left out"):
        Optimizer(problem, 100, seed=0, data=data, checkpoint=tmp_path / "run.jsonl").stop()
    assert '"data": "27 rows' in (tmp_path / "run.jsonl").read_text()


def test_a_nearly_free_level_is_asked_for_in_bounded_queries():
    problem = Problem(x0=[0.0] * 3, gradient=True, low_cost=1e-8)
    optimizer, sizes = Optimizer(problem, 3000, method="multilevel", seed=0), []
    for _ in range(14):
        sizes.append(len(request := optimizer.ask()))
        plainly(optimizer, *answer(request))
    assert 1000 < max(sizes) < 40_000


def test_many_sparse_equalities_hold():
    sums = torch.cat([torch.eye(30).repeat_interleave(30, 1), torch.eye(30).repeat(1, 30)]).double()
    costs = torch.arange(900.0).sin()
    plan = {"x0": [1 / 30] * 900, "lower": 0, "upper": 1, "equalities": (sums, [1.0] * 60)}
    problem = Problem(lambda x, xi: (costs * x + x * x).sum(dim=1), gradient=True, **plan)
    result = torchbf.minimize(problem, 100, seed=0)
    assert result.fun < -5
    assert (sums @ result.x - 1).abs().max() < 1e-9


def test_a_checkpoint_that_is_moved_ends_the_run_and_resumes_once_it_is_back(tmp_path):
    path, problem = tmp_path / "run.jsonl", torchbf.problems.get("forrester")
    run = {"budget": 60, "method": "astro-df", "seed": 0}
    with pytest.raises(torchbf.SimulatorError, match="was moved, deleted or cut short"):
        torchbf.minimize(
            problem, **run, checkpoint=path, callback=lambda _: not path.rename(tmp_path / "old")
        )
    (tmp_path / "old").rename(path)
    assert torchbf.minimize(problem, **run, checkpoint=path).x == torchbf.minimize(problem, **run).x


def test_a_full_disk_stops_a_comparison_and_spoils_no_run(tmp_path, monkeypatch):
    def full(descriptor):
        if os.fstat(descriptor).st_size > 1500 and list(tmp_path.glob("unfinished/*.jsonl")):
            raise OSError(errno.ENOSPC, "No space left on device")

    settings = {"runs": 2, "budget": 60, "store": tmp_path}
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", lambda d: os.path.isdir(f"/dev/fd/{d}") or full(d))
        with pytest.raises(OSError, match="No space"):
            torchbf.compare("forrester", "astro-df", **settings)
    assert {run.status for run in torchbf.compare("forrester", "astro-df", **settings).runs} == {
        "budget"
    }


JOB = """
import os, sys, time, torch, torchbf
def f(x, seed):
    import builtins, numpy
    builtins.model = getattr(builtins, "model", None) or [numpy.ones(42_000_000), time.sleep(1.1)]
    return os.getpid() * (torch.get_default_dtype() == torch.float64)
torch.set_default_dtype(torch.float64)
simulator = torchbf.rowwise(f, timeout=60)
print(*simulator(torch.zeros(2, 1), torch.arange(2)).long().tolist(), flush=True)
sys.stdin.read()
"""


@pytest.mark.parametrize("terminated", [False, True])
def test_a_worker_keeps_its_model_and_its_callers_dtype_and_ends_quietly_with_it(terminated):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([sys.executable, "-c", JOB], text=True, **pipes) as job:
        first, second = map(int, job.stdout.readline().split())
        if terminated:
            job.terminate()
        errors = job.communicate(timeout=60)[1]  # The worker holds these pipes too.
    assert first == second > 0
    assert "Traceback" not in errors
    time.sleep(0.2)
    assert not psutil.pid_exists(first) or psutil.Process(first).status() == "zombie"
