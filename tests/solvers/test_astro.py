import itertools

import pytest
from helpers import Spy, bowl, height, high

import torchbf


def history(problem, budget=400, **settings):
    return torchbf.minimize(
        problem, budget, method=torchbf.AstroBFDF(**settings), seed=0, validation=0
    ).history[1:]


def test_the_radii_and_the_correlation_constant_keep_their_limits():
    records = history(torchbf.problems.get("colville", correlation=0.9), 1000)
    assert {"low", "high", "none"} == {record.step for record in records}
    for record in records:
        assert 0 < record.low_radius <= record.radius <= 5
        assert 0 < record.correlation <= 1
        assert record.samples_high >= 5


def test_the_centre_moves_exactly_when_a_step_is_recorded():
    for before, after in itertools.pairwise(history(bowl())):
        assert (after.step == "none") == before.x.equal(after.x)


def test_a_faithful_low_fidelity_takes_the_first_steps():
    first, second = history(bowl(low=high))[:2]
    assert (first.step, first.correlation, first.low_radius) == ("low", 1, 1.5)
    assert (second.step, second.low_radius) == ("low", 2.25)


def test_an_opposed_low_fidelity_is_dropped_after_two_tries():
    first = history(bowl(low=lambda x, xi: -high(x, xi)))[0]
    assert (first.step, first.correlation, first.low_radius) == ("high", 0.125, 0.25)


def test_a_flat_low_fidelity_cannot_pass_with_a_tiny_gain():
    # The low fidelity's minimum is a hair downhill from x0.
    problem = bowl(low=lambda x, xi: height(x - x.new_tensor([0.5, 0.4]) + 1e-7))
    assert history(problem)[0].step == "high"
    assert history(problem, sufficient_reduction=1e-12)[0].step == "low"


def test_samples_grow_as_the_radius_shrinks():
    records = history(bowl(crn=False), 20_000)
    assert records[-1].samples_high > 20 * records[0].samples_high


@pytest.mark.parametrize("crn", [True, False])
def test_no_replication_is_paid_for_twice(crn):
    spy = Spy(bowl(crn=crn))
    result = torchbf.minimize(spy.problem, 1500, method="astro-bfdf", seed=0, validation=0)
    rows = [
        (name, *x, *xi)
        for name, points, inputs, _ in spy.calls
        for x, xi in zip(points.tolist(), inputs.tolist(), strict=True)
    ]
    assert len(set(rows)) == len(rows)
    assert result.history[-1].cost > 0.9 * 1500


def test_a_design_goes_out_in_one_call_and_astro_df_never_calls_low():
    spy = Spy(bowl())
    torchbf.minimize(spy.problem, 100, method="astro-df", seed=0, validation=0)
    assert [len(x.unique(dim=0)) for _, x, *_ in spy.calls[:3]] == [1, 4, 1]
    assert spy.rows("low") == 0
