import math

import pytest
import torch
from helpers import Spy, bowl, height, high, normals, path_of

import torchbf


def two_wells(**changes):
    """The start's well is at (-1, -1). A deeper one, at (1, 1), is on neither of its axes."""

    def depth(x, xi):
        wells = torch.minimum((x + 1).square().sum(dim=1), (x - 1).square().sum(dim=1) / 2 - 1)
        return wells + 0.05 * xi[:, 0]

    problem = torchbf.Problem(depth, sample=normals, x0=[-1.2, -0.9], lower=-2, upper=2, crn=False)
    return problem.replace(**changes)


@pytest.mark.parametrize("method", ["astro-bfdf-plus", "astro-df", "cobyqa", "cma"])
def test_more_starts_find_the_deeper_well_on_one_budget(method):
    spy = Spy(two_wells())
    result = torchbf.minimize(spy.problem, 1200, method=method, starts=4, seed=0)
    assert result.x.tolist() == pytest.approx([1, 1], abs=0.4)
    assert spy.rows("high") == result.cost <= 1200


def test_given_points_join_x0_and_share_its_calls():
    spy, options = Spy(two_wells()), {"method": "astro-df", "seed": 0}
    assert torchbf.minimize(two_wells(), 600, **options).x.sum() < 0
    result = torchbf.minimize(spy.problem, 600, starts=[[1.5, 0.5]], **options)
    assert spy.calls[0][1].unique(dim=0).flatten().tolist() == pytest.approx([-1.2, -0.9, 1.5, 0.5])
    assert result.history[-1].start == 1
    assert result.x.tolist() == pytest.approx([1, 1], abs=0.2)
    assert result.cost > 500


def test_a_start_where_the_simulator_fails_is_dropped():
    problem = bowl(high=lambda x, xi: high(x, xi).where(x[:, 0] < 0.7, math.nan))
    assert height(torchbf.minimize(problem, 400, starts=[[0.1, 0.9]], seed=0).x[None]) < 0.01


def test_fixed_variables_and_bounds_stay_exact():
    problem = bowl(x0=[0.8, 0.7], lower=[0.45, 0.7], upper=[1, 0.7])
    assert torchbf.minimize(problem, 400, starts=3, seed=0).x.tolist() == [0.45, 0.7]


def test_several_starts_resume_from_a_checkpoint(tmp_path):
    options = {"seed": 0, "checkpoint": tmp_path / "run.jsonl"}
    torchbf.minimize(bowl(), 300, starts=3, callback=lambda r: r.cost > 60, **options)
    with pytest.raises(ValueError, match="starts was 3"):
        torchbf.minimize(bowl(), 300, **options)
    resumed = torchbf.minimize(bowl(), 300, starts=3, **options)
    assert path_of(resumed) == path_of(torchbf.minimize(bowl(), 300, starts=3, seed=0))
    assert torchbf.minimize(bowl(), 450, starts=3, **options).cost > 400


@pytest.mark.parametrize(
    ("starts", "message"),
    [
        (0, "starts must be an integer"),
        ([0.1, 0.2], "list of points"),
        ([[0.1, 2.0]], r"starts\[0\]\[1\] = 2.0 must be finite and within"),
        (50, "too small for 50 starts"),
    ],
)
def test_bad_starts_are_refused_before_any_call(starts, message):
    spy = Spy(bowl())
    with pytest.raises(ValueError, match=message):
        torchbf.minimize(spy.problem, 100, starts=starts)
    assert spy.calls == []
