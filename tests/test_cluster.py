import os
import signal
import sys
from unittest.mock import Mock

import numpy as np
import pytest
import torch
from helpers import bowl, high, low, path_of

import torchbf
from torchbf.adapters.cluster import simulate_on

# One Ray serves them all.
pytestmark = pytest.mark.xdist_group("ray")


@pytest.fixture(scope="module")
def cluster():
    with torchbf.Cluster(workers=2, retries=1) as started:
        yield started


def test_a_local_ray_is_on_loopback_without_a_dashboard(cluster):
    import ray

    assert [node["NodeManagerAddress"] for node in ray.nodes()] == ["127.0.0.1"]
    assert "dashboard" not in ray._private.worker._global_node.all_processes
    assert cluster.submit(lambda: os.environ["RAY_USAGE_STATS_ENABLED"]).result() == "0"


def test_rows_and_shards_on_ray_give_the_run_made_here(cluster):
    def plain(x, seed):
        x -= 1
        return (x**2).sum() + np.random.default_rng(seed).normal()

    def run(problem):
        return path_of(torchbf.minimize(problem, 80, seed=0))

    here, there = (torchbf.rowwise(plain, executor=each) for each in (None, cluster))
    assert run(torchbf.Problem(there, x0=[0, 0])) == run(torchbf.Problem(here, x0=[0, 0]))

    def both(x, xi):
        return high(x, xi), low(x, xi)

    sharded = bowl(high=cluster.shard(high), low=cluster.shard(low), both=cluster.shard(both))
    assert run(sharded) == run(bowl(both=both))


@pytest.mark.parametrize(
    ("task_seconds", "on_error", "tasks"), [(1e9, "raise", 2), (0, "raise", 7), (1e9, "fail", 7)]
)
def test_only_quick_rows_share_tasks_and_all_keep_their_order(
    cluster, monkeypatch, task_seconds, on_error, tasks
):
    monkeypatch.setattr("torchbf.adapters.rows.TASK_SECONDS", task_seconds)
    submit = Mock(wraps=cluster.submit)
    monkeypatch.setattr(cluster, "submit", submit)
    simulator = torchbf.rowwise(lambda x, seed: x[0] + seed, executor=cluster, on_error=on_error)
    for expected in (7, tasks):  # The first call does not know the pace yet.
        submit.reset_mock()
        values = simulator(10.0 * torch.arange(7)[:, None], torch.arange(7))
        assert (values.tolist(), submit.call_count) == ([11 * i for i in range(7)], expected)


def test_a_killed_worker_is_retried_with_the_same_inputs_and_charged_once(cluster, tmp_path):
    def mortal(x, xi):
        with (tmp_path / "calls").open("a") as log:
            print(x.tolist(), xi.tolist(), file=log)
        if len(x) > 3 and not (tmp_path / "killed").exists():
            (tmp_path / "killed").write_text(f"{x.tolist()} {xi.tolist()}")
            os.kill(os.getpid(), signal.SIGKILL)
        return high(x, xi)

    result = torchbf.minimize(bowl(high=cluster.shard(mortal)), 80, seed=0)
    unbroken = torchbf.minimize(bowl(), 80, seed=0)
    assert (path_of(result), result.cost) == (path_of(unbroken), unbroken.cost)
    calls = (tmp_path / "calls").read_text().splitlines()
    assert calls.count((tmp_path / "killed").read_text()) == 2


def test_a_comparison_on_ray_is_that_made_here_and_outlives_a_run_that_always_dies(cluster):
    settings = {"methods": "bfsag", "runs": 2, "budget": 99}
    problems = {"works": bowl(), "dies": bowl(low=lambda x, xi: os._exit(1))}
    there = torchbf.compare(problems, **settings, executor=cluster).runs
    here = torchbf.compare(bowl(), **settings).runs
    assert [run.values for run in there[:2]] == [run.values for run in here]
    assert [run.status for run in there[2:]] == ["crashed"] * 2


def test_an_exception_on_a_worker_keeps_its_type(cluster):
    with pytest.raises(ZeroDivisionError):
        torchbf.rowwise(lambda x, seed: 1 / 0, executor=cluster)(torch.zeros(1, 1), torch.arange(1))


def test_a_shard_is_moved_to_its_workers_device():
    def devices(x, xi):
        return {x.device.type, xi["a"].device.type}

    assert simulate_on("meta", devices, (torch.zeros(2, 1), {"a": torch.zeros(2)})) == {"meta"}


def test_without_ray_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "ray", None)
    with pytest.raises(ImportError, match="pip install ray"):
        torchbf.Cluster()
