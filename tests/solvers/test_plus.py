import statistics

import pytest
import torch
from helpers import Spy, bowl, height, high, low, normals, path_of

import torchbf
from torchbf import problems


def gap(problem, x):
    end, start = problem.true_mean(torch.stack([x, problem.x0])) - problem.optimum
    return float(end / start)


def test_the_declaration_of_crn_changes_nothing_for_a_simulator_that_ignores_xi():
    def run(crn):
        own = torch.Generator().manual_seed(0)
        problem = bowl(
            high=lambda x, xi: high(x, normals(len(x), own)),
            low=lambda x, xi: low(x, normals(len(x), own)),
            crn=crn,
        )
        return torchbf.minimize(problem, 400, seed=0)

    assert path_of(trusting := run(True)) == path_of(run(False))
    assert height(trusting.x[None]) < 0.004


def test_a_corrected_low_fidelity_leads_the_way_on_rosenbrock():
    problem = problems.get("rosenbrock")
    result = torchbf.minimize(problem, 4000, seed=0, callback=lambda r: gap(problem, r.x) < 0.01)
    assert result.history[-1].stage == "low path"
    assert result.cost < 400


def test_the_sweep_leaves_a_basin_for_a_deeper_one():
    def wells(x):
        return ((x**2 - 1) ** 2 - 0.3 * x).sum(dim=1)

    problem = torchbf.Problem(
        lambda x, xi: wells(x) + 0.1 * xi[:, 0],
        sample=normals,
        x0=[-1.1] * 3,
        lower=-1.6,
        upper=1.6,
        crn=False,
    )
    result = torchbf.minimize(problem, 1500, seed=0)
    assert "sweep" in [record.stage for record in result.history[1:]]
    assert result.x.tolist() == pytest.approx([1.036] * 3, abs=0.1)


def test_a_low_fidelity_of_another_shape_is_not_searched():
    problem = problems.get("hartmann3", low="useless")
    assert torchbf.minimize(problem, 5000, seed=0).n_low * problem.low_cost < 0.03 * 5000


def test_noise_that_scales_a_batch_cannot_explain_away_a_bowl_in_many_variables():
    problem = problems.get("bowl").replace(low=None)
    assert gap(problem, torchbf.minimize(problem, 2500, seed=0, validation=0).x) < 0.2


def test_an_optimum_in_a_flat_corner_is_mostly_found_exactly():
    problem = bowl(lower=0.3, low=None, crn=False)
    ends = [torchbf.minimize(problem, 200, seed=seed).x.tolist() for seed in range(8)]
    assert sum(x == pytest.approx([0.3, 0.3]) for x in ends) >= 6


STEEP = {
    "a pole at the bounds": (lambda x: x + 1 / x, 0.001, 20, 8),
    "exponential growth": (lambda x: (2 * x - 2).exp() / 2 - x, -8, 8, -3),
    "a penalty": (lambda x: (x - 1) ** 2 + 1e6 * (x < 0.5), -5, 5, 4),
}


@pytest.mark.parametrize("case", STEEP)
@pytest.mark.parametrize("seed", range(3))
def test_a_steep_rise_beside_the_optimum_is_kept_clear_of(case, seed):
    term, lower, upper, start = STEEP[case]
    problem = torchbf.Problem(
        lambda x, xi: term(x).sum(dim=1) + xi[:, 0],
        sample=normals,
        x0=[start] * 4,
        lower=lower,
        upper=upper,
        crn=False,
    )
    x = torchbf.minimize(problem, 1000, seed=seed).x
    # Each term is least at 1.
    end, first, least = (term(at).sum() for at in (x, problem.x0, torch.ones(4)))
    assert end - least < 0.1 * (first - least)


def test_a_wide_batch_still_follows_a_path_that_noise_hardly_moves():
    problem = problems.get("rosenbrock", dim=4)
    assert gap(problem, torchbf.minimize(problem, 4000, seed=0, batch=1024).x) < 1e-4


def test_the_region_stays_near_the_optimum_without_bounds():
    problem = problems.get("mm1", arrival_rate=2)
    for seed in range(3):
        result = torchbf.minimize(problem, 200, seed=seed)
        assert float(result.x) == pytest.approx(float(problem.x_best), abs=0.4)


def test_the_centre_does_not_jump_to_a_far_point_that_the_model_misfits():
    def tandem(x, xi):
        return (1 / (x - 1) * (1 + 0.3 * xi) + x * x.new_tensor([1, 0.25])).sum(dim=1)

    problem = bowl(high=tandem, low=None, x0=[4, 1.5], lower=1.1, upper=6)
    for seed in range(4):
        late = [r.x for r in torchbf.minimize(problem, 200, seed=seed).history if r.cost > 80]
        assert (torch.stack(late) - torch.tensor([2, 3])).abs().max() < 0.8


def test_rare_events_are_not_taken_for_a_simulator_without_noise():
    problem = bowl(high=lambda x, xi: (xi[:, 0] > 2.5 - height(x)).double(), low=None)
    assert torchbf.minimize(problem, 5000, seed=0).status == "budget"


def test_a_wide_batch_gets_few_full_calls_of_distinct_rows():
    narrow, wide = Spy(bowl(crn=False, low=None)), Spy(bowl(crn=False, low=None))
    torchbf.minimize(narrow.problem, 8000, seed=0)
    result = torchbf.minimize(wide.problem, 8000, seed=0, batch=500)
    sizes = [len(torch.cat([x, xi], dim=1).unique(dim=0)) for _, x, xi, _ in wide.calls]
    assert len(sizes) < len(narrow.calls) / 3
    assert min(sizes[:-2]) > 450
    assert height(result.x[None]) < 0.002


def test_a_small_batch_fills_the_calls_of_the_path():
    spy = Spy(problems.get("colville").replace(low=None))
    torchbf.minimize(spy.problem, 100, seed=0, batch=4)
    assert statistics.median(len(x) for _, x, *_ in spy.calls) == 4


def test_the_model_does_not_grow_with_the_run(monkeypatch):
    sizes, factorise = [], torch.linalg.cholesky_ex
    monkeypatch.setattr(torch.linalg, "cholesky_ex", lambda m: sizes.append(len(m)) or factorise(m))
    result = torchbf.minimize(bowl(crn=False), 100_000, seed=0)
    assert result.nit * 5 > max(sizes)
    assert max(sizes) == 124


@pytest.mark.parametrize(("method", "most"), [("astro-bfdf-plus", 250), ("astro-bfdf", 1000)])
def test_too_many_variables_are_refused_at_once(method, most):
    with pytest.raises(ValueError, match=f"up to {most} free variables, not {most + 1}"):
        torchbf.Optimizer(torchbf.Problem(high, x0=[0] * (most + 1)), 1e6, method=method)
