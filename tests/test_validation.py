import math

import pytest
import torch
from helpers import Script, Spy, bowl, height, high, tensor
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


def test_the_summary_warns_of_a_point_that_is_worse_than_x0():
    result = torchbf.minimize(bowl(), 200, method=jumping_to(1, 1), seed=0)
    assert "over x0: a loss, so keep x0" in str(result)


def test_rare_events_do_not_give_a_standard_error_of_zero():
    problem = bowl(high=lambda x, xi: (xi[:, 0] > 4 - 10 * height(x)).double())
    result = torchbf.minimize(problem, 800, method=jumping_to(-2.5, -2), seed=0)
    assert (result.fun, result.stderr) == (0, 1 / 30)


def test_without_validation_the_search_gets_the_whole_budget():
    result = torchbf.minimize(bowl(), 200, method=jumping_to(-1, 0), validation=0)
    assert (result.fun, result.nit, result.improved) == (-99, 4, None)
    assert math.isnan(result.gain)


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
