"""Process pools: torchbf's own in a slim container, and the standard library's."""

import multiprocessing
import os
import subprocess
import sys
import threading
import tomllib
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
import torch
from helpers import bowl, high

import torchbf

SETTINGS = {"methods": "astro-df", "runs": 2, "budget": 60, "checkpoints": 2}
needs_fork = pytest.mark.skipif(sys.platform != "linux", reason="forks")


def forked(workers=1, **options):
    return ProcessPoolExecutor(workers, multiprocessing.get_context("fork"), **options)


def rows(f, **options):
    return torchbf.rowwise(f, **options)(torch.tensor([[1.0], [2.0]]), torch.arange(2)).tolist()


@pytest.fixture(scope="module", params=[pytest.param("fork", marks=needs_fork), "spawn"])
def pool(request):
    with ProcessPoolExecutor(1, multiprocessing.get_context(request.param)) as started:
        yield started


@pytest.mark.xdist_group("pools")
def test_a_standard_pool_runs_built_in_problems(pool):
    there, here = (torchbf.compare("branin", **SETTINGS, executor=each) for each in (pool, None))
    assert [run.values for run in there.runs] == [run.values for run in here.runs]


@pytest.mark.xdist_group("pools")
def test_a_standard_pool_runs_lambdas_and_returns_their_exceptions(pool):
    class Jammed(Exception):
        pass

    def jam(x, seed):
        raise Jammed("the belt")

    assert rows(lambda x, seed: 10 * x[0] + seed, executor=pool) == [10, 21]
    with pytest.raises(Jammed, match="the belt") as error:
        rows(jam, executor=pool)
    assert "in jam" in str(error.value.__cause__)


@needs_fork
def test_a_function_of_the_main_module_sees_what_an_initializer_set(monkeypatch):
    main = vars(sys.modules["__main__"])
    for name in ("model", "simulate"):
        monkeypatch.setitem(main, name, None)
    exec("def simulate(x, seed): return model * x[0]", main)
    with forked(initializer=main.update, initargs=({"model": 7},)) as pool:
        assert rows(main["simulate"], executor=pool) == [7, 14]


def test_a_thread_pool_pickles_nothing():
    lock = threading.Lock()
    with ThreadPoolExecutor(1) as threads:
        assert rows(lambda x, seed: x[0] + lock.locked(), executor=threads) == [1, 2]


@needs_fork
def test_a_broken_pool_costs_no_sound_run(tmp_path):
    parent, died = os.getpid(), tmp_path / "died"

    def mortal(x, xi):
        if os.getpid() != parent and not died.exists():
            died.touch()
            os._exit(1)
        return high(x, xi)

    problems = {"before": bowl(), "dies once": bowl(high=mortal), "after": bowl()}
    with forked() as pool, pytest.warns(RuntimeWarning, match="a process of the executor died"):
        there = torchbf.compare(problems, **SETTINGS, executor=pool).runs
    here = torchbf.compare(bowl(), **SETTINGS).runs
    assert [run.values for run in there] == [run.values for run in here] * 3


@pytest.mark.filterwarnings("ignore:Failed to kill")
def test_a_timed_out_row_and_its_program_are_killed_without_pgrep(tmp_path, monkeypatch):
    project = tomllib.loads((Path(torchbf.__file__).parent.parent / "pyproject.toml").read_text())
    if not any(each.startswith("psutil") for each in project["project"]["dependencies"]):
        monkeypatch.setattr("loky.backend.utils.psutil", None)  # As after a plain install.
    monkeypatch.setenv("PATH", str(tmp_path))

    def hang(x, seed):
        program = subprocess.Popen([sys.executable, "-S", "-c", "import time; time.sleep(30)"])
        (tmp_path / "pids").write_text(f"{os.getpid()} {program.pid}")
        return program.wait()

    assert torchbf.rowwise(hang, timeout=1)(torch.zeros(1, 1), torch.arange(1)).isnan().all()
    for pid in (tmp_path / "pids").read_text().split():
        with suppress(psutil.NoSuchProcess):
            process = psutil.Process(int(pid))
            with suppress(psutil.TimeoutExpired):
                process.wait(1)
            assert process.status() == psutil.STATUS_ZOMBIE
