import math

import pytest
import torch
from helpers import Script, Spy, bowl, height, high, path_of, tensor
from scipy import stats

import torchbf


def jumping_to(*scaled):
    def steps(task):
        while True:
            yield torchbf.Query("high", task.x0[None], 50)
            task.recommend(tensor(scaled), fun=-99.0)

    return Script(steps)


def test_fun_and_the_gain_come_from_fresh_replications():
    spy = Spy(bowl())
    result = torchbf.minimize(spy.problem, 400, method=jumping_to(-2.5, -2), seed=0)
    *search, (_, x, xi, values) = spy.calls
    values = values.numpy()
    assert len(x) == 20
    assert not torch.isin(xi, torch.cat([call[2] for call in search])).any()
    assert [result.fun, result.stderr] == pytest.approx(
        [values[:15].mean(), stats.sem(values[:15])]
    )
    gains = values[15:] - values[:5]
    assert [result.gain, result.gain_stderr] == pytest.approx([gains.mean(), stats.sem(gains)])
    assert "over x0: more than noise" in str(result)


@pytest.mark.parametrize("crn", [True, False])
def test_the_interval_holds_the_mean_and_noise_is_seldom_called_a_gain(crn):
    problem = bowl(high=lambda x, xi: xi[:, 0] * x[:, 0], crn=crn)
    results = [torchbf.minimize(problem, 200, method=jumping_to(-1, 0), seed=s) for s in range(300)]
    assert 0.9 < sum(abs(r.fun) <= 2 * r.stderr for r in results) / 300 < 0.98
    assert sum(r.improved for r in results) / 300 < 0.05


def test_a_gain_is_positive_when_maximising():
    problem = bowl(high=lambda x, xi: 7 - high(x, xi), maximize=True)
    result = torchbf.minimize(problem, 200, method=jumping_to(-2.5, -2), seed=0)
    assert [result.fun, result.gain] == pytest.approx([7, 0.41], abs=0.05)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("crn", [True, False])
def test_a_point_that_is_clearly_worse_gives_way_to_x0(crn, sign):
    spy = Spy(bowl(high=lambda x, xi: sign * high(x, xi), crn=crn, maximize=sign < 0))
    seen = []
    result = torchbf.minimize(
        spy.problem, 200, method=jumping_to(1, 1), seed=0, callback=seen.append
    )
    at_x0 = spy.calls[-1][3][12:].numpy()
    *_, rejected, last = result.history
    assert result.x.tolist() == last.x.tolist() == seen[-1].x.tolist() == [0.8, 0.7]
    assert rejected.x.tolist() == pytest.approx([1, 0.9])
    assert [result.fun, result.stderr] == pytest.approx([at_x0.mean(), stats.sem(at_x0)])
    assert (last.fun, last.stderr, last.cost) == (result.fun, result.stderr, result.cost)
    assert (result.gain, result.gain_stderr, result.improved) == (0, 0, False)
    assert "was worse than x0 by 0.4" in result.message
    assert len(seen) == result.nit


def test_a_point_that_always_fails_gives_way_to_x0():
    problem = bowl(high=lambda x, xi: high(x, xi).where(x[:, 0] > 0.5, torch.nan))
    result = torchbf.minimize(problem, 200, method=jumping_to(-2.5, -2), seed=0)
    assert (result.x.tolist(), result.failure_rate) == ([0.8, 0.7], 0)
    assert "failed in all 12 fresh replications, so x is x0" in result.message


def test_a_run_that_gave_way_to_x0_resumes_and_goes_on_with_a_larger_budget(tmp_path):
    def steps(task):
        for number in range(100):
            yield torchbf.Query("high", task.x0[None], 50, 50 * number)
            task.recommend(tensor([1, 1] if number < 4 else [-2.5, -2]), radius=1.0)

    def run(budget):
        spy, path = Spy(bowl()), tmp_path / "run"
        result = torchbf.minimize(spy.problem, budget, method=Script(steps), checkpoint=path)
        return (result.x.tolist(), str(result), path_of(result)), spy.rows("high")

    first, _ = run(200)
    assert first[0] == [0.8, 0.7]
    assert run(200) == (first, 0)
    longer, _ = run(400)
    assert longer[0] == pytest.approx([0.3, 0.3])
    assert [x for _, x in longer[2]].count([0.8, 0.7]) == 1
    assert run(400) == (longer, 0)


def test_the_failure_rate_is_that_of_the_fresh_replications_at_x():
    spy = Spy(bowl(high=lambda x, xi: high(x, xi).where(xi[:, 1] < x[:, 0], torch.nan)))
    result = torchbf.minimize(spy.problem, 2000, method=jumping_to(-2.5, -2), seed=0)
    share = int((spy.calls[-1][2][:75, 1] >= 0.3).sum()) / 75
    assert result.failure_rate == pytest.approx(share)
    assert f"{100 * share:.3g}% of the replications at x failed" in str(result)
    sound = torchbf.minimize(bowl(), 200, method=jumping_to(-2.5, -2), seed=0)
    assert (sound.failure_rate, "failed" in str(sound)) == (0, False)


def test_rare_events_do_not_give_a_standard_error_of_zero():
    problem = bowl(high=lambda x, xi: (xi[:, 0] > 4 - 10 * height(x)).double())
    result = torchbf.minimize(problem, 800, method=jumping_to(-2.5, -2), seed=0)
    assert (result.fun, result.stderr) == (0, 1 / 30)


def test_without_validation_the_search_gets_the_whole_budget():
    result = torchbf.minimize(bowl(), 200, method=jumping_to(-1, 0), validation=0)
    assert (result.fun, result.nit, result.improved) == (-99, 4, None)
    assert math.isnan(result.gain)
    assert math.isnan(result.failure_rate)


@pytest.mark.parametrize("share", [-0.1, 1, "5%", None])
def test_a_bad_share_is_refused(share):
    with pytest.raises(ValueError, match="validation must be"):
        torchbf.minimize(bowl(), 200, validation=share)


def penalised(**changes):
    """Noiseless but for a penalty of 10, which only the first row of all meets."""
    penalties = [10.0]

    def simulator(x, xi):
        values = height(x)
        values[0] += penalties.pop() if penalties else 0
        return values

    return bowl(high=simulator, **changes)


@pytest.mark.parametrize(("crn", "gain_stderr"), [(True, 2), (False, math.hypot(2, 10 / 15))])
def test_a_penalty_met_only_in_the_search_still_counts_as_noise(crn, gain_stderr):
    result = torchbf.minimize(penalised(crn=crn), 400, method=jumping_to(-2.5, -2), seed=0)
    one_in_fifteen = stats.sem([10] + [0] * 14)
    assert [result.stderr, result.gain_stderr] == pytest.approx([one_in_fifteen, gain_stderr])
    assert not result.improved


def test_a_searchs_own_standard_error_is_not_zero_after_noise():
    def steps(task):
        for start in range(2):  # The two values at x0 come in different queries.
            yield torchbf.Query("high", task.x0[None], 1, start)
        yield torchbf.Query("high", tensor([[-1, -1]]), 20)
        task.recommend(tensor([-1, -1]), 0.13, 0.0)

    result = torchbf.minimize(penalised(), 100, method=Script(steps), validation=0)
    assert result.stderr == result.history[-1].stderr == pytest.approx(stats.sem([10] + [0] * 19))


def test_a_run_that_stays_at_x0_shows_no_error_of_zero():
    result = torchbf.minimize(penalised(), 400, method=jumping_to(0, 0), seed=0)
    assert result.stderr == pytest.approx(10 / 20)
    assert "gain    none over x0" in str(result)


def test_noise_that_cancels_leaves_the_gain_only_its_rounding():
    problem = bowl(high=lambda x, xi: (x[:, 0] > 0.5) + xi.double(), low=None, sample=None)
    result = torchbf.minimize(problem, 400, method=jumping_to(-2.5, -2), seed=0)
    assert (result.gain, result.improved) == (1, True)
    assert 0 < result.gain_stderr < 1e-6


def test_a_noiseless_simulator_keeps_its_error_of_zero():
    problem = bowl(high=lambda x, xi: height(x))
    result = torchbf.minimize(problem, 400, method=jumping_to(-2.5, -2), seed=0)
    assert (result.stderr, result.gain_stderr) == (0, 0)
