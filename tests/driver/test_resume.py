"""A checkpoint that cannot be replayed is still gone on from, and nothing paid for is lost."""

import json
import shutil
from itertools import count
from pathlib import Path

import pandas as pd
import pytest
import torch
from helpers import Script, Spy, bowl, height, high, low, path_of, tensor
from hypothesis import given, settings
from hypothesis import strategies as st

import torchbf
from torchbf.solvers.interface import Spare, offer_spares

DATA = Path(__file__).parents[1] / "data"


class Rounding(torchbf.Solver):
    """`astro-bfdf` on a machine that gets each new point wrong by a few times `error`."""

    name = "rounding"

    def __init__(self, error):
        self._error, self._tasks = error, []

    def solve(self, task):
        self._tasks.append(task)
        steps, values = torchbf.AstroBFDF().solve(task), None
        try:
            while True:
                query = steps.send(values)
                points = query.points * (1 + self._error)
                values = yield torchbf.Query(query.fidelity, points, query.count, query.start)
        except StopIteration as end:
            return end.value


def run(path, error, problem=None, budget=200, until=torch.inf, **options):
    """Go on until the cost is `until`."""
    spy, solver = Spy(problem or bowl()), Rounding(error)
    optimizer = torchbf.Optimizer(
        spy.problem, budget, method=solver, seed=0, checkpoint=path, **options
    )
    while not optimizer.done and optimizer.cost < until:
        optimizer.step()
    optimizer.stop()
    return optimizer.result(), spy, solver


def inputs(spy):
    return {tuple(row) for _, _, xi, _ in spy.calls for row in xi.tolist()}


def cost(spy):
    return spy.rows("high", "both") + 0.1 * spy.rows("low")


def answer(problem, request):
    return getattr(problem, request.fidelity)(request.x, request.xi)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.jsonl"


@pytest.mark.parametrize(
    ("changes", "options"),
    [
        ({}, {}),
        ({"crn": False, "max_batch": 3}, {}),
        ({"both": lambda x, xi: (high(x, xi), low(x, xi))}, {}),
        ({}, {"starts": 2}),
    ],
)
def test_a_run_goes_on_under_other_rounding_again_and_again(path, changes, options):
    problem, used, paid, before = bowl(**changes), set(), 0, []
    for error, until in [(0, 90), (1e-12, 180), (2e-12, torch.inf)]:
        result, spy, _ = run(path, error, problem, 300, until, **options)
        paid += cost(spy)
        assert result.cost == pytest.approx(paid)
        assert not inputs(spy) & used
        assert path_of(result)[: len(before)] == before
        assert ("stored values" in result.message) == (error > 0)
        used, before = used | inputs(spy), path_of(result)
    assert (result.status, result.improved) == ("budget", True)
    assert 270 < result.cost <= 300
    assert height(result.x[None]) < 0.01
    assert ("start" in result.history[-1]) == bool(options)


def test_a_restarted_run_is_itself_replayed_exactly(path):
    run(path, 0, until=60)
    first = len(path.read_bytes().splitlines())
    whole, lines = run(path, 1e-12)[0], path.read_bytes().splitlines(keepends=True)
    for cut in [first + 1, first + 2, first + 6, len(lines) - 2, len(lines) - 1, len(lines)]:
        path.write_bytes(b"".join(lines[:cut]))
        resumed = run(path, 1e-12)[0]
        assert (str(resumed), path_of(resumed)) == (str(whole), path_of(whole))
        assert path.read_bytes() == b"".join(lines)


@given(st.floats(0, 1))
@settings(max_examples=8)
def test_a_run_cut_anywhere_ends_validated_under_other_rounding(tmp_path_factory, share):
    path = tmp_path_factory.mktemp("cut") / "run.jsonl"
    run(path, 0, bowl(max_batch=4), 100)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    stored = torchbf.read_checkpoint(path)
    result, spy, _ = run(path, 1e-12, budget=100)
    table = torchbf.read_checkpoint(path)
    assert table["value"][: len(stored)].tolist() == list(stored.get("value", []))
    assert len(table) == len(stored) + spy.rows("high", "low") == result.n_high + result.n_low
    assert table["validation"].sum() == 10
    assert (result.status, result.cost <= 100) == ("budget", True)


def test_the_restarted_solver_gets_every_value_of_the_search(path):
    problem = bowl(high=lambda x, xi: -high(x, xi), low=lambda x, xi: -low(x, xi), maximize=True)
    first, spy, _ = run(path, 0, problem, until=60)
    task = run(path, 1e-12, problem, until=0)[2]._tasks[-1]
    data = task.data
    assert torch.allclose(first.x + data.points * task.typical_step, spy.points)
    assert data.values.equal(-torch.cat([values for *_, values in spy.calls]))
    assert data.high.tolist() == [name == "high" for name, x, *_ in spy.calls for _ in x]
    xi = torch.cat([xi[:, 0] for _, _, xi, _ in spy.calls])
    assert (data.inputs[:, None] == data.inputs).equal(xi[:, None] == xi)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_finished_run_keeps_its_answer_until_its_budget_grows(path, dtype):
    problem = bowl(dtype=dtype)
    whole, before, _ = run(path, 0, problem)
    content = path.read_bytes()
    again, spy, _ = run(path, 1e-5, problem)
    assert (spy.calls, path.read_bytes(), path_of(again)) == ([], content, path_of(whole))
    assert str(again).startswith(str(whole))
    longer, spy, _ = run(path, 1e-5, problem, 400)
    assert 350 < longer.cost == pytest.approx(whole.cost + cost(spy))
    assert not inputs(spy) & inputs(before)


def test_a_second_validation_has_inputs_of_its_own(path):
    validations = [run(path, 0, budget=budget)[1].calls[-1][2][:, 0] for budget in (100, 200)]
    assert not torch.isin(*validations).any()


def test_a_solver_that_raises_in_the_replay_is_restarted(path):
    def steps(task, fragile):
        for start in count(step=10):
            yield torchbf.Query("high", task.x0[None], 10, start)
            assert not fragile or task.data is not None

    sound, fragile = (Script(lambda task, f=f: steps(task, f)) for f in (False, True))
    torchbf.minimize(bowl(), 50, method=sound, checkpoint=path)
    result = torchbf.minimize(bowl(), 100, method=fragile, checkpoint=path)
    assert (result.status, result.cost) == ("budget", 95)


def test_a_loop_that_raises_in_the_replay_is_restarted(path):
    fragile = []

    def loop(objective):
        while True:
            objective(objective.x0[None].expand(10, -1))
            if fragile:
                torch.zeros(fragile.pop()).item()

    torchbf.minimize(bowl(), 50, method=torchbf.as_solver(loop), checkpoint=path)
    fragile.append(2)
    result = torchbf.minimize(bowl(), 100, method=torchbf.as_solver(loop), checkpoint=path)
    assert "stored values" in result.message


@pytest.mark.parametrize(
    "broken", ["torchbf.solvers.astro.step.minima_in_ball", "torchbf.driver.steps.Outputs"]
)
def test_a_fault_of_torchbf_in_the_replay_is_raised_and_costs_nothing(path, monkeypatch, broken):
    whole = run(None, 0)[0]
    run(path, 0, until=100)
    content = path.read_bytes()
    with monkeypatch.context() as patch:
        patch.setattr(broken, None)
        with pytest.raises(TypeError, match="while a checkpoint was replayed"):
            run(path, 0, until=0)
    assert path.read_bytes() == content
    assert path_of(run(path, 0)[0]) == path_of(whole)


@pytest.mark.parametrize("starts", [1, 2])
def test_a_solver_whose_first_step_has_outgrown_the_first_budget_is_restarted(path, starts):
    def steps(task, size):
        for start in count(step=size):
            yield torchbf.Query("high", task.x0[None], size, start)

    for size, budget in [(1, 50), (60, 200)]:
        method = Script(lambda task, size=size: steps(task, size))
        result = torchbf.minimize(bowl(), budget, method=method, starts=starts, checkpoint=path)
    assert "stored values" in result.message
    assert result.cost > 160


def test_a_solver_that_no_longer_offers_spare_rows_is_restarted(path):
    def steps(task, offers):
        if offers:
            spare = Spare(torchbf.Query("high", task.x0[None], 1, 10**6), lambda values: None)
            offer_spares(task, lambda: [spare])
        for start in count():
            yield torchbf.Query("high", task.x0[None], 1, start)

    first, second = (Script(lambda task, o=o: steps(task, o)) for o in (True, False))
    optimizer = torchbf.Optimizer(bowl(), 50, method=first, checkpoint=path)
    optimizer.ask(2)
    optimizer.ask(2)
    optimizer.stop()
    assert '"spared"' in path.read_text()
    result = torchbf.minimize(bowl(), 50, method=second, checkpoint=path)
    assert (result.status, "stored values" in result.message) == ("budget", True)


@pytest.mark.parametrize("until", [40, None], ids=["search", "validation"])
def test_rows_asked_on_one_machine_are_accepted_on_others(path, until):
    def opened(error):
        return torchbf.Optimizer(bowl(), 100, method=Rounding(error), seed=0, checkpoint=path)

    until = until or run(None, 0, budget=100)[0].cost - 10.01
    run(path, 0, budget=100, until=until)
    request = (optimizer := opened(0)).ask()
    optimizer.stop()
    values = pd.Series(answer(bowl(), request), request.ids)
    for error, part in [(1e-12, values.iloc[1:]), (2e-12, values.iloc[:1])]:
        optimizer = opened(error)
        assert optimizer.pending.x.equal(request.x[: len(optimizer.pending)])
        optimizer.tell(part)
        optimizer.stop()
    assert len(optimizer.pending) == 0
    stored = torchbf.read_checkpoint(path)["value"].tolist()
    assert sorted(stored[-len(values) :]) == sorted(values)

    result, _, solver = run(path, 2e-12, budget=100)
    assert (result.status, result.improved) == ("budget", True)
    if until == 40:
        assert torch.isin(tensor(values.tolist()), solver._tasks[-1].data.values).all()
    else:
        assert result.fun == pytest.approx(values.iloc[:8].mean())


def test_rows_of_a_validation_are_accepted_with_a_larger_budget(path):
    run(path, 0, budget=100, until=run(None, 0, budget=100)[0].cost - 10.01)
    request = (first := torchbf.Optimizer(bowl(), 100, method=Rounding(0), checkpoint=path)).ask()
    first.stop()
    second = torchbf.Optimizer(bowl(), 200, method=Rounding(0), checkpoint=path)
    second.tell(answer(bowl(), request), request.ids)
    assert not second.done
    second.stop()
    result = run(path, 0)[0]
    assert result.cost > 170
    assert "stored values" not in result.message


@pytest.mark.parametrize("method", ["astro-bfdf-plus", "astro-df", "adam", "cma", "cobyqa"])
@pytest.mark.parametrize("until", [30, 51])
def test_any_method_goes_on_from_another_ones_values(path, method, until):
    def first(task):
        yield torchbf.Query("high", tensor([[-2, -2]]), until)
        task.recommend(tensor([-2, -2]))
        yield torchbf.Query("high", task.x0[None])

    earlier = type("Earlier", (torchbf.Solver,), {"name": method, "solve": staticmethod(first)})
    optimizer = torchbf.Optimizer(bowl(), 60, method=earlier(), seed=0, checkpoint=path)
    optimizer.step()
    optimizer.stop()
    result = torchbf.minimize((spy := Spy(bowl())).problem, 60, method=method, checkpoint=path)
    assert result.cost == pytest.approx(until + cost(spy))
    assert result.history[1].x.tolist() == pytest.approx([0.4, 0.3])
    assert result.improved is not None
    assert "stored values" in result.message


def resumed(sample, path, budget, **options):
    if not path.exists():
        shutil.copy(DATA / sample, path)
    spy = Spy(torchbf.problems.get("forrester"))
    return torchbf.minimize(spy.problem, budget, checkpoint=path, **options), spy


def test_the_finished_sample_of_version_1_opens_and_is_left_as_it_is(path):
    result, spy = resumed("checkpoint-v1.jsonl", path, 60, method="astro-df")
    assert (spy.calls, result.cost, result.status) == ([], 56, "budget")
    assert float(result.x) == pytest.approx(0.757, abs=0.02)
    assert result.fun == pytest.approx(torchbf.read_checkpoint(path)["value"][50:54].mean())
    assert path.read_bytes() == (DATA / "checkpoint-v1.jsonl").read_bytes()


@pytest.mark.parametrize(
    ("sample", "method", "budget"),
    [
        ("checkpoint-v1.jsonl", "astro-df", 100),
        ("checkpoint-v1-default.jsonl", "astro-bfdf-plus", 150),
        ("checkpoint-v2.jsonl", "astro-bfdf-plus", 200),
    ],
)
def test_each_sample_goes_on_and_resumes_again(path, sample, method, budget):
    stored = torchbf.read_checkpoint(DATA / sample)
    result, spy = resumed(sample, path, budget, method=method)
    table = torchbf.read_checkpoint(path)
    assert table[: len(stored)].equals(stored)
    assert len(table) - len(stored) == spy.rows("high", "low") > 0
    assert result.cost == pytest.approx(table["fidelity"].map({"high": 1, "low": 0.1}).sum())
    assert (result.status, result.improved is not None) == ("budget", True)
    assert json.loads(path.read_text().splitlines()[0])["version"] == 4
    again, spy = resumed(sample, path, budget, method=method)
    assert (str(again), spy.calls) == (str(result), [])


def test_the_sample_of_version_2_still_waits_for_its_rows(path):
    shutil.copy(DATA / "checkpoint-v2.jsonl", path)
    *_, asked, told = map(json.loads, path.read_text().splitlines())
    optimizer = torchbf.Optimizer(torchbf.problems.get("forrester"), 200, checkpoint=path)
    assert optimizer.pending.ids.tolist() == [i for i in asked["ids"] if i not in told["ids"]] != []
    optimizer.stop()


class Ending(torchbf.Solver):
    """Tries three points, and in a later release as many as it can pay for."""

    name = "ending"

    def __init__(self, steps):
        self._steps = steps

    def solve(self, task):
        for step in range(self._steps):
            yield torchbf.Query("high", task.x0[None] - step / 100)
            task.recommend(task.x0 - step / 100)
        return torchbf.Stop(torchbf.Status.CONVERGED, "three are enough")


def test_a_finished_run_stands_although_a_later_release_would_go_on(path):
    first = torchbf.minimize(bowl(), 100, method=Ending(3), seed=0, checkpoint=path)
    spy = Spy(bowl())
    again = torchbf.minimize(spy.problem, 100, method=Ending(999), checkpoint=path)
    assert (str(again), spy.calls) == (str(first), [])
    assert torchbf.minimize(bowl(), 120, method=Ending(999), checkpoint=path).nit > 50
