"""What the default method promises, seen through the public interface."""

import statistics
from functools import partial

import numpy as np
import pytest
import torch
from helpers import Spy, bowl, height, high, low, normals

import torchbf
from torchbf import problems


def gap(problem, x):
    end, start = problem.true_mean(torch.stack([x, problem.x0])) - problem.optimum
    return float(end / start)


def with_noise(mean, noise, **options):
    """A problem whose points each have normal noise of their own."""
    return torchbf.Problem(
        lambda x, xi: mean(x) + noise * xi[:, 0], sample=normals, crn=False, **options
    )


# The low fidelity


def test_a_faithful_low_fidelity_gives_a_better_answer_for_the_same_budget():
    def mean_height(problem):
        runs = [torchbf.minimize(problem, 30, seed=seed, validation=0) for seed in range(4)]
        return height(torch.stack([run.x for run in runs])).mean()

    problem = bowl(x0=[0.8] * 4, lower=0, upper=1, low=high, low_cost=0.05, crn=False)
    assert mean_height(problem) < mean_height(problem.replace(low=None)) / 2


def test_a_low_fidelity_of_pure_noise_is_bought_little():
    problem = bowl(low=lambda x, xi: xi[:, 1], crn=False)
    result = torchbf.minimize(problem, 300, seed=0)
    assert result.n_low * problem.low_cost < 0.1 * 300
    assert height(result.x[None]) < 0.01


def test_a_low_fidelity_of_another_shape_is_soon_bought_no_more():
    problem = problems.get("hartmann3", low="useless")
    for seed in range(4):
        assert torchbf.minimize(problem, 5000, seed=seed).n_low * problem.low_cost < 0.03 * 5000


def test_both_is_used_wherever_it_is_free():
    spy = Spy(bowl(both=lambda x, xi: (high(x, xi), low(x, xi)), crn=False))
    result = torchbf.minimize(spy.problem, 60, seed=0, validation=0)
    # Only a sweep uses the high fidelity alone, and its points are on the axes through the first.
    alone = [x for name, x, *_ in spy.calls if name == "high"]
    assert all((x != x[0]).sum(dim=1).max() <= 1 for x in alone)
    assert spy.rows("both") > spy.rows("high")
    assert result.cost == pytest.approx(spy.rows("both", "high") + 0.1 * spy.rows("low"))


def test_a_nearly_free_low_fidelity_is_bought_in_bounded_rows_and_steps():
    spy, budget = Spy(bowl(low_cost=1e-12, crn=False)), 40
    # These are the rows that the budget would buy at a thousandth of the high fidelity's cost.
    result = torchbf.minimize(
        spy.problem, budget, seed=0, callback=lambda _: spy.rows("low") > 1000 * budget
    )
    assert result.status == "budget"
    assert result.nit < 10 * budget
    assert height(result.x[None]) < 0.01


# Steps and calls


def test_no_batch_takes_a_large_share_of_the_budget_however_good_the_low_fidelity():
    problem = bowl(low=lambda x, xi: 0.8 * high(x, xi), crn=False)
    costs = torch.tensor([record.cost for record in torchbf.minimize(problem, 200, seed=0).history])
    assert costs.diff().max() < 0.2 * 200


def test_the_first_step_does_not_wait_for_two_points_on_every_axis():
    problem = bowl(x0=[0.8] * 30, lower=0, upper=1, low=None)
    result = torchbf.minimize(problem, 30, seed=0, validation=0)
    assert height(result.x[None]) < height(problem.x0[None])


@pytest.mark.parametrize("changes", [{"crn": False, "low": None}, {}], ids=["alone", "with low"])
def test_a_wide_batch_gets_many_steps_in_full_calls_of_distinct_rows(changes):
    spy = Spy(bowl(**changes))
    result = torchbf.minimize(spy.problem, 8000, seed=0, batch=256, validation=0)
    sizes = [len(torch.cat([x, xi], dim=1).unique(dim=0)) for _, x, xi, _ in spy.calls]
    assert sum(230 <= size <= 256 for size in sizes) > len(sizes) / 2
    # A call takes a unit of time for each 256 rows or part of them.
    assert sum(sizes) > 0.85 * 256 * sum(-(-size // 256) for size in sizes)
    assert result.nit >= 20
    assert height(result.x[None]) < 0.002


def test_a_wide_batch_still_follows_a_path_that_noise_hardly_moves():
    problem = problems.get("rosenbrock", dim=4)
    assert gap(problem, torchbf.minimize(problem, 4000, seed=0, batch=1024).x) < 1e-4


def test_a_small_batch_fills_its_calls():
    spy = Spy(problems.get("colville").replace(low=None))
    torchbf.minimize(spy.problem, 100, seed=0, batch=4)
    assert statistics.median(len(x) for _, x, *_ in spy.calls) == 4


def test_the_model_does_not_grow_with_the_run(monkeypatch):
    sizes, factorise = [], torch.linalg.cholesky_ex
    monkeypatch.setattr(torch.linalg, "cholesky_ex", lambda m: sizes.append(len(m)) or factorise(m))
    torchbf.minimize(bowl(crn=False, low=None), 20_000, seed=0)
    assert max(sizes) == max(sizes[: 2 * len(sizes) // 3])


def test_the_history_has_its_columns():
    record = torchbf.minimize(bowl(), 15, seed=0, validation=0).history[-1]
    assert {"stage", "radius", "samples_high", "samples_low", "noise_correlation"} <= set(record)


@pytest.mark.parametrize(("method", "most"), [("astro-bfdf-plus", 250), ("astro-bfdf", 1000)])
def test_too_many_variables_are_refused_at_once(method, most):
    with pytest.raises(ValueError, match=f"up to {most} free variables, not {most + 1}"):
        torchbf.Optimizer(torchbf.Problem(high, x0=[0] * (most + 1)), 1e6, method=method)


# Noise and failures


def test_declaring_crn_does_no_harm_if_the_simulator_ignores_xi():
    own = torch.Generator().manual_seed(0)
    problem = bowl(
        high=lambda x, xi: high(x, normals(len(x), own)),
        low=lambda x, xi: low(x, normals(len(x), own)),
        crn=True,
    )
    assert height(torchbf.minimize(problem, 400, seed=0).x[None]) < 0.004


def test_noise_that_scales_a_batch_cannot_explain_away_a_bowl_in_many_variables():
    problem = problems.get("bowl").replace(low=None)
    assert gap(problem, torchbf.minimize(problem, 2500, seed=0, validation=0).x) < 0.2


def test_rare_events_are_not_taken_for_a_simulator_without_noise():
    problem = bowl(high=lambda x, xi: (xi[:, 0] > 2.5 - height(x)).double(), low=None)
    assert torchbf.minimize(problem, 5000, seed=0).status == "budget"


@pytest.mark.parametrize("crn", [True, False])
def test_the_answer_stops_where_failures_begin_to_grow_along_a_slope(crn):
    def load(x, xi):
        """Falls with x, but breaks down once x passes a limit that is normal around 6."""
        return (-x[:, 0]).where(x[:, 0] < 6 + 0.5 * xi[:, 0], torch.nan)

    problem = torchbf.Problem(load, sample=normals, x0=[2], lower=0, upper=8, crn=crn)
    result = torchbf.minimize(problem, 400, seed=0)
    assert float(result.x) > 4
    assert statistics.NormalDist(6, 0.5).cdf(float(result.x)) < 0.1
    assert result.failure_rate < 0.3


# The shape of the objective


def test_a_basin_is_left_for_a_deeper_one():
    def wells(x):
        return ((x**2 - 1) ** 2 - 0.3 * x).sum(dim=1)

    problem = with_noise(wells, 0.1, x0=[-1.1] * 3, lower=-1.6, upper=1.6)
    result = torchbf.minimize(problem, 1500, seed=0)
    assert result.x.tolist() == pytest.approx([1.036] * 3, abs=0.1)


@pytest.mark.parametrize("best", [0.0, 0.115])
def test_an_optimum_on_or_near_a_bound_is_found_where_it_is(best):
    problem = with_noise(
        lambda x: (x - best).square().sum(dim=1), 0.05, x0=[0.8] * 2, lower=0, upper=1
    )
    ends = torch.stack([torchbf.minimize(problem, 300, seed=seed).x for seed in range(4)])
    assert (ends - best).abs().median() < 0.04


STEEP = {
    "a pole at the bounds": (lambda x: x + 1 / x, 0.001, 20, 8),
    "exponential growth": (lambda x: (2 * x - 2).exp() / 2 - x, -8, 8, -3),
    "a penalty": (lambda x: (x - 1) ** 2 + 1e6 * (x < 0.5), -5, 5, 4),
}


@pytest.mark.parametrize("case", STEEP)
def test_a_steep_rise_beside_the_optimum_is_kept_clear_of(case):
    term, lower, upper, start = STEEP[case]
    problem = with_noise(lambda x: term(x).sum(dim=1), 1, x0=[start] * 4, lower=lower, upper=upper)
    x = torchbf.minimize(problem, 500, seed=0).x
    # Each term is least at 1.
    end, first, least = (term(at).sum() for at in (x, problem.x0, torch.ones(4)))
    assert end - least < 0.1 * (first - least)


def test_a_pole_at_each_variables_only_bound_is_kept_clear_of():
    problem = torchbf.Problem(
        lambda x, xi: (x * xi + 1 / x).sum(dim=1),
        sample=lambda n, generator: torch.empty(n, 10).double().exponential_(generator=generator),
        x0=[10.0] * 10,
        lower=0.01,
    )
    x = torchbf.minimize(problem, 400, seed=0, validation=0).x
    # The mean is 101 at the start, and 20 at best.
    assert (x + 1 / x).sum() < 25


def test_poles_at_the_bounds_of_a_wide_box_are_kept_clear_of_from_a_far_start():
    def mean(x):
        return (x + 9 / x - 6).sum(dim=1)

    problem = with_noise(mean, 0.5, x0=[30.0] * 5, lower=0.01, upper=100)
    ends = torch.stack([torchbf.minimize(problem, 400, seed=seed).x for seed in range(3)])
    assert mean(ends).median() < 1


def test_a_valley_that_runs_into_a_bound_does_not_hold_the_search_there():
    problem = problems.get("hedge").replace(low=None)
    gaps = [gap(problem, torchbf.minimize(problem, 400, seed=seed).x) for seed in range(6)]
    assert np.exp(np.log(gaps).mean()) < 0.035


def test_the_region_stays_near_the_optimum_without_bounds():
    problem = problems.get("mm1", arrival_rate=2)
    result = torchbf.minimize(problem, 200, seed=0)
    assert float(result.x) == pytest.approx(float(problem.x_best), abs=0.4)


def test_the_centre_does_not_jump_to_a_far_point_that_the_model_misfits():
    def tandem(x, xi):
        return (1 / (x - 1) * (1 + 0.3 * xi) + x * x.new_tensor([1, 0.25])).sum(dim=1)

    problem = bowl(high=tandem, low=None, x0=[4, 1.5], lower=1.1, upper=6)
    late = [r.x for r in torchbf.minimize(problem, 200, seed=0).history if r.cost > 80]
    assert (torch.stack(late) - torch.tensor([2, 3])).abs().max() < 0.8


def test_the_centre_stays_at_an_optimum_that_it_has_found():
    def profit(x, seed, days):
        demand = np.random.default_rng(seed).exponential(50, days)
        return np.mean(3 * np.minimum(x[0], demand) - x[0])

    month, start = (torchbf.rowwise(partial(profit, days=days)) for days in (30, 3))
    problem = torchbf.Problem(
        month, start, low_cost=0.1, x0=[10], lower=0, upper=200, maximize=True
    )
    ends = [float(torchbf.minimize(problem, 200, seed=seed).x) for seed in range(3)]
    assert ends == pytest.approx([50 * np.log(3)] * 3, abs=5)


def test_the_region_stays_wide_at_an_optimum_in_a_corner():
    problem = with_noise(lambda x: x.sum(dim=1), 0.3, x0=[0.6] * 3, lower=0, upper=1)
    ends = torch.stack([torchbf.minimize(problem, 200, seed=seed).x for seed in range(4)])
    assert ends.sum(dim=1).median() < 1e-3


def test_a_bound_does_not_draw_the_search_in_a_box_of_many_decades():
    def mean(x):
        return (x / x.new_tensor([50, 0.02])).log().square().sum(dim=1)

    problem = with_noise(mean, 0.02, x0=[1, 1], lower=1e-8, upper=1e20)
    ends = torch.stack([torchbf.minimize(problem, 400, seed=seed).x for seed in range(3)])
    assert mean(ends).max() < 0.1


@pytest.mark.parametrize("seed", [31, 35])
def test_a_model_that_promises_a_negative_loss_does_not_name_the_answer(seed):
    # On these seeds the model dips below 0, at a point whose loss is over 0.3.
    problem = problems.get("digits-kernel")
    assert torchbf.minimize(problem, problem.budget, seed=seed).fun < 0.15
