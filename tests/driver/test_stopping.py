"""A time limit and a tolerance end a run with a validated answer."""

from itertools import count

import pytest
import torch
from helpers import Script, Spy, bowl, high, path_of, tensor

import torchbf
from torchbf.driver import deadline


class Clock:
    """Time passes only in the simulator: a second for each row."""

    now = 0.0

    def simulate(self, x, xi):
        self.now += len(x)
        return high(x, xi)


@pytest.fixture
def clock(monkeypatch):
    clock = Clock()
    monkeypatch.setattr(deadline, "monotonic", lambda: clock.now)
    return clock


def descending(task):
    """Ten rows a step, with a gain still to be had of 1 / step."""
    for step in count(1):
        x = tensor([-2.5, -2]) * (1 - 0.5**step)
        yield torchbf.Query("high", x[None], 10, 10 * step)
        task.recommend(x)
        if 1 / step < task.tolerance:
            return torchbf.Stop(torchbf.Status.TOLERANCE, "little is left to gain")


class Descent(torchbf.Solver):
    name, handles, solve = "descent", frozenset({"tolerance"}), staticmethod(descending)


def run(problem, budget=10**6, **options):
    return torchbf.minimize(problem, budget, method=Descent(), seed=0, **options)


@pytest.mark.parametrize("seconds", [50, 200, 1000])
def test_a_time_limit_covers_the_validation(clock, seconds):
    result = run(bowl(high=clock.simulate), time_limit=seconds)
    assert seconds - 12 <= clock.now <= seconds
    assert (result.status, result.improved) == ("time_limit", True)
    assert f"{seconds} s" in result.message


def test_a_limit_is_kept_while_many_points_are_projected(clock, monkeypatch):
    def slow(self, points):
        clock.now += len(points) / 100
        return points

    def wide(task):
        for size in (20, 10**6):
            yield torchbf.Query("high", task.x0.expand(size, -1))

    monkeypatch.setattr("torchbf.definition.projection.Projection.__call__", slow)
    shares = bowl(x0=[0.5, 0.5], equalities=([[1, 1]], [1]))
    result = torchbf.minimize(shares, 10**7, method=Script(wide), seed=0, time_limit=2000)
    assert result.status == "time_limit"
    assert clock.now < 2000


def test_the_shortest_limit_still_gives_one_step_and_an_estimate(clock):
    result = run(bowl(high=clock.simulate), time_limit=1e-9)
    assert (result.nit, result.cost, result.improved is None) == (1, 18, False)


def test_a_limit_that_is_not_reached_changes_nothing(clock):
    assert str(run(bowl(high=clock.simulate), 200, time_limit=300)) == str(run(bowl(), 200))


def test_a_slow_first_call_does_not_end_the_run(clock):
    def compiling(x, xi):
        clock.now += 100 * (clock.now == 0)
        return clock.simulate(x, xi)

    assert run(bowl(high=compiling), time_limit=300).cost > 100


def test_each_call_goes_on_for_the_time_limit_until_the_budget_ends(clock, tmp_path):
    spy, results = Spy(bowl(high=clock.simulate)), []
    for _ in range(5):
        results.append(run(spy.problem, 300, time_limit=100, checkpoint=tmp_path / "run.jsonl"))
    assert [result.status for result in results] == ["time_limit"] * 3 + ["budget"] * 2
    assert str(results[-1]) == str(results[-2])
    assert [result.improved for result in results] == [None] * 3 + [True] * 2
    assert results[-1].evaluations.validation.sum() == 16
    assert all("stored" not in result.message for result in results)
    assert results[-1].cost == spy.rows("high") <= 300
    unbroken = [x for _, x in path_of(run(bowl(), 300))]
    assert [x for _, x in path_of(results[-1])] == unbroken[: results[-1].nit + 1]
    replications = torch.cat([torch.cat([x, xi], dim=1) for _, x, xi, _ in spy.calls])
    assert len(replications.unique(dim=0)) == len(replications)


def test_a_validation_that_one_process_began_can_be_told_in_another(clock, tmp_path):
    def opened():
        options = {"method": Descent(), "time_limit": 1000, "checkpoint": tmp_path / "run.jsonl"}
        return torchbf.Optimizer(bowl(high=clock.simulate), 160, seed=0, **options)

    whole, first = run(bowl(), 160), opened()
    while first.cost < whole.cost - 16:
        first.step()
    request = first.ask()
    first.stop()
    (second := opened()).tell(values := high(request.x, request.xi), request.ids)
    assert second.result().fun == pytest.approx(float(values[:12].mean()))


def test_a_tolerance_ends_the_run_and_a_smaller_one_takes_it_on(tmp_path):
    for tolerance, steps, validations in [(0.3, 4, 1), (0.3, 4, 1), (0.11, 10, 2)]:
        result = run(bowl(), tolerance=tolerance, checkpoint=tmp_path / "run.jsonl")
        assert (result.status, result.nit, result.improved) == ("tolerance", steps, True)
        assert result.cost == 10 * steps + 16 * validations
        assert result.message == "little is left to gain"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tolerance": 0.1}, "script does not handle tolerance.*method='astro-bfdf-plus'"),
        ({"tolerance": -1}, "tolerance must be"),
        ({"time_limit": 0}, "time_limit must be a positive"),
        ({"time_limit": "1h"}, "time_limit must be a positive"),
    ],
)
def test_a_rule_that_cannot_be_kept_is_refused_before_any_call(options, message):
    spy = Spy(bowl())
    with pytest.raises(ValueError, match=message):
        torchbf.minimize(spy.problem, 100, method=Script(descending), **options)
    assert spy.calls == []
