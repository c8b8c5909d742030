import os
import signal
import sys
from concurrent.futures import Future
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import bowl, high, low, path_of

import torchbf
from torchbf.simulation.calls import call
from torchbf.simulation.cluster import simulate_on
from torchbf.simulation.generators import this_process
from torchbf.simulation.outputs import joined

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
    monkeypatch.setattr("torchbf.simulation.rowwise.TASK_SECONDS", task_seconds)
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


def failed(error):
    future = Future()
    future.set_exception(error)
    return future


def lose(cluster, monkeypatch, error, tasks):
    """Let Ray report `error` for the tasks of these numbers."""
    real = cluster._remote

    def start(*arguments):
        if remote.call_count in tasks:
            return Mock(future=lambda: failed(error))
        return real.remote(*arguments)

    remote = Mock(side_effect=start)
    monkeypatch.setattr(cluster, "_remote", Mock(remote=remote))
    monkeypatch.setattr("torchbf.simulation.cluster.FIRST_PAUSE_SECONDS", 0, raising=False)
    return remote


@pytest.fixture(
    params=[
        ("NodeDiedError", "gone"),
        ("LocalRayletDiedError",),
        ("OutOfMemoryError", "full"),
        ("ObjectStoreFullError",),
        ("OutOfDiskError",),
        ("OwnerDiedError", "0" * 56, None, ""),
    ],
    ids=lambda each: each[0],
)
def loss(request):
    import ray

    return getattr(ray.exceptions, request.param[0])(*request.param[1:])


def test_a_lost_call_is_repeated_as_often_as_retries_says(cluster, monkeypatch, loss):
    remote = lose(cluster, monkeypatch, loss, tasks={1, 3, 4})
    assert cluster.submit(abs, -2).result() == 2
    with pytest.raises(RuntimeError, match=f"on every try: {type(loss).__name__}") as error:
        cluster.submit(abs, -2).result()
    assert (remote.call_count, error.value.__cause__) == (4, loss)


def test_ray_itself_repeats_nothing_since_it_would_not_count_a_lack_of_memory(cluster):
    assert cluster._remote._default_options["max_retries"] == 0


@pytest.mark.parametrize("constraints", [0, 1])
def test_shards_carry_their_gradients_back(cluster, constraints):
    def simulator(x, xi):
        return (high(x, xi), x.square()[:, :1]) if constraints else high(x, xi)

    def gradients(simulator):
        problem = bowl(high=simulator, constraints=constraints, gradient=True)
        x, xi = torch.rand(2, 5, 2, generator=torch.Generator().manual_seed(0)).double()
        return call(problem, torchbf.Request("high", x, xi, gradient=True))[0].gradients

    assert gradients(cluster.shard(simulator)).equal(gradients(simulator))
    with pytest.raises(ValueError, match="breaks the autograd graph"):
        gradients(cluster.shard(lambda x, xi: simulator(x.detach(), xi)))


@pytest.mark.parametrize(
    "simulator",
    [
        torchbf.pointwise(lambda x, xi: (x - xi).square().sum(dim=-1)),
        lambda x, xi: [row.square().sum() for row in x - xi],
        lambda x, xi: ((x - xi).square().sum(dim=1).detach(), 2 * (x - xi).detach()),
    ],
    ids=["pointwise", "a list of rows", "its own gradients"],
)
def test_shards_have_the_gradients_of_each_form_of_simulator(cluster, simulator):
    x, xi = torch.rand(2, 6, 2, generator=torch.Generator().manual_seed(0)).double()
    problem = bowl(high=cluster.shard(simulator), gradient=True)
    found = call(problem, torchbf.Request("high", x, xi, gradient=True))[0].gradients
    torch.testing.assert_close(found[:, 0], 2 * (x - xi))


def test_a_shard_that_ray_kills_for_its_memory_is_halved(cluster, monkeypatch):
    import ray

    lose(cluster, monkeypatch, ray.exceptions.OutOfMemoryError("full"), tasks=range(1, 5))
    sharded, whole = (
        torchbf.minimize(bowl(high=each), 60, method="adam", seed=0)
        for each in (cluster.shard(high), high)
    )
    assert path_of(sharded) == path_of(whole)


def test_a_loss_on_any_executor_costs_one_run_of_a_comparison(loss):
    def submit(function, jobs, origin):
        if jobs[0].seed == 0:
            return failed(loss)
        future = Future()
        future.set_result(function(jobs, origin))
        return future

    executor = Mock(submit=submit, workers=2)
    lost, made = torchbf.compare(bowl(), "astro-df", runs=2, budget=60, executor=executor).runs
    assert (lost.status, lost.message) == ("crashed", str(loss))
    assert made.result.cost > 0


def test_joined_shards_keep_their_missing_values():
    masked = joined([np.ones(1, "f4"), np.ma.array([2, 3], "f4", mask=[True, False])])
    assert (masked.tolist(), masked.dtype) == ([1, None, 3], np.float32)
    for missing in (None, pd.NA, np.ma.masked):
        for halves in joined([([1.0], [1.0]), ([missing, 3.0], [missing, 3.0])]):
            assert (halves[0], halves[1] is missing, halves[2]) == (1, True, 3)
    nullable = joined([pd.array([1.0]), pd.Series([None, 3.0], dtype="Float64")])
    assert pd.isna(nullable).tolist() == [False, True, False]


def test_an_exception_on_a_worker_keeps_its_type(cluster):
    with pytest.raises(ZeroDivisionError):
        torchbf.rowwise(lambda x, seed: 1 / 0, executor=cluster)(torch.zeros(1, 1), torch.arange(1))


def test_a_shard_is_moved_to_its_workers_device():
    def devices(x, xi):
        return {x.device.type, xi["a"].device.type}

    rows = torch.zeros(2, 1), {"a": torch.zeros(2)}
    assert simulate_on("meta", devices, rows, this_process(), [0]) == {"meta"}


def test_without_ray_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "ray", None)
    with pytest.raises(ImportError, match="pip install ray"):
        torchbf.Cluster()


@pytest.mark.parametrize("kind", ["numpy", "torch", "seeded in each task"])
def test_shards_do_not_repeat_the_noise_of_the_simulators_own_generator(cluster, kind):
    numpys, torchs = np.random.default_rng(0), torch.Generator().manual_seed(0)
    draw = {
        "numpy": lambda x, xi: numpys.normal(size=len(x)),
        "torch": lambda x, xi: torch.randn(len(x), generator=torchs, dtype=torch.float64),
        "seeded in each task": lambda x, xi: torch.randn(len(x), generator=torchs.manual_seed(1)),
    }[kind]
    sharded = cluster.shard(draw)
    values = np.concatenate([sharded(torch.zeros(6, 1), torch.zeros(6)) for _ in range(2)])
    assert len(set(values.tolist())) == (3 if kind == "seeded in each task" else 12)


def test_compared_runs_do_not_repeat_that_noise_either(cluster):
    rng = np.random.default_rng(0)
    problem = torchbf.Problem(lambda x, xi: rng.normal(size=len(x)), x0=[0.0], crn=False)
    runs = torchbf.compare(problem, "astro-df", runs=2, budget=30, executor=cluster).runs
    assert len({run.result.history[0].fun for run in runs}) == 2
