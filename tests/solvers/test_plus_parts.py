"""The parts of the default method, each against a reference that is computed another way."""

import itertools

import numpy as np
import pytest
import torch
from helpers import Script, bowl, tensor
from sklearn.linear_model import LogisticRegression
from torch.testing import assert_close

import torchbf
from torchbf.solvers.plus import hazard, kernels
from torchbf.solvers.plus.design import most_informative
from torchbf.solvers.plus.model import KNEE, Model
from torchbf.solvers.plus.observations import Observations
from torchbf.solvers.plus.region import Region
from torchbf.solvers.plus.surrogate import _nearest

LOW, HIGH = 0, 1
GRADIENT, HESSIAN = tensor([1, -2]), tensor([[3, 1], [1, 2]])
AXES = tensor([[0.9, -1.2], [0.56, 0.42]])
REGION = Region(tensor([0.2, -0.1]), AXES, AXES.inverse(), pinned=torch.tensor([False, False]))


def normal(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def nearby(count, seed=0):
    return REGION.points(0.6 * normal(count, 2, seed=seed))


def quadratic(x):
    return x @ GRADIENT + (x @ HESSIAN * x).sum(dim=-1) / 2


def observed(points, values, fidelity=HIGH, first=0):
    """The means of `values` `[p, n]`, which come from the inputs numbered from `first`."""
    first = torch.full_like(points[:, 0], first)
    planned = Observations.planned(points, fidelity, first, values.shape[1])
    return planned.answered(values[..., None])


def fitted(parts, knee=KNEE, **changes):
    """The model of these observations, refitted a few times as it is in a run."""
    tasks = []

    def steps(task):
        tasks.append(task)
        yield torchbf.Query("high", task.x0[None])

    torchbf.minimize(bowl(**changes), 10, method=Script(steps), seed=0, validation=0)
    model = None
    for _ in range(5):
        model = Model(tasks[0], Observations.joined(*parts), REGION, model, knee)
    return model


@pytest.fixture(
    scope="module", params=[{}, {"crn": False}, {"low": None}], ids=["crn", "independent", "no low"]
)
def model(request):
    """Of a wavy bowl, from means that share some of their points and some of their inputs."""
    points, inputs = nearby(20), normal(8, seed=1)

    def part(fidelity, rows, first, size):
        x = points[rows]
        mean = (1 + fidelity) * quadratic(x) + (2 * x[:, fidelity]).sin()
        noise = inputs[first : first + size] + normal(len(x), size, seed=2 + first)
        return observed(x, mean[:, None] + 0.2 * noise, fidelity, first)

    lows = [part(LOW, slice(14), 0, 4), part(LOW, slice(10, 20), 4, 1)]
    highs = [part(HIGH, slice(6), 0, 2), part(HIGH, slice(4, 12), 3, 5)]
    return fitted(highs if "low" in request.param else lows + highs, knee=1e6, **request.param)


def dense_posterior(model, points, plan):
    """The textbook posterior of the high fidelity's mean at `points`, then of the `plan`'s means.

    Only the kernels, the scales and the hyperparameters are the model's. The mean is in the
    user's units, and the covariance in the model's.
    """
    known, fit, levels = len(model.data), model.hyperparameters, model._scales.levels
    rows = Observations.joined(model.data, observed(points, points[:, :1]), plan)
    described = model._described(rows, model)
    described.heights[:known] = model._rows.heights
    is_high, index = rows.fidelity == HIGH, torch.arange(len(rows))
    is_noisy = (index < known) | (index >= known + len(points))

    prior = fit.level_variance * (is_high[:, None] == is_high).double()
    for j, kernel in enumerate(model._kernels.between(described, described)):
        multiple = fit.multiples[int(j >= kernels.NOISES.start)]
        for weight, loading in zip(
            fit.weights[:, j], (multiple.where(is_high, 1), is_high.double()), strict=True
        ):
            loading = loading * (is_noisy | (j < kernels.SIGNALS))
            prior += weight * loading.outer(loading) * kernel

    levels, units = levels[rows.fidelity], model.units[rows.fidelity]
    gain = prior[known:, :known] @ prior[:known, :known].inverse()
    mean = gain @ ((rows.means - levels) / units)[:known]
    covariance = prior[known:, known:] - gain @ prior[:known, known:]
    return levels[known:] + units[known:] * mean, covariance


def assert_near(found, expected):
    assert_close(found, expected, rtol=1e-5, atol=1e-7)


def test_the_posterior_is_that_of_a_dense_gaussian_process(model):
    points = nearby(7, seed=9)
    mean, covariance = dense_posterior(model, points, model.data[:0])
    posterior = model.posterior(points)
    assert_near(model.means(points)[HIGH], mean)
    assert_near(model.units[HIGH] * posterior.mean.diff(), mean.diff())
    assert_near(posterior.covariance, covariance)
    from_first = torch.eye(7).double() - torch.eye(7)[0]
    assert_near(posterior.std**2, (from_first @ covariance @ from_first.T).diagonal())


def test_what_a_planned_batch_will_show_is_that_of_a_dense_gaussian_process(model):
    points = nearby(7, seed=9)
    # Old and new points, on inputs of which some have been used.
    planned = torch.cat([model.data.points[:2], points[:3]])
    plan = Observations.joined(
        *(observed(planned, normal(5, 4), int(each), 6) for each in model.data.fidelity.unique())
    )
    _, covariance = dense_posterior(model, points, plan)
    own, cross = model.posterior(points).foresee(plan)
    assert_near(own, covariance[7:, 7:])
    assert_near(cross, covariance[:7, 7:] - covariance[0, 7:])


def test_the_expansion_matches_finite_differences_of_the_mean(model):
    local, steps = tensor([0.3, -0.2]), 1e-3 * torch.eye(2, dtype=torch.float64)

    def mean(z):
        return model.posterior(REGION.points(z[None])).mean[0]

    def slope(function):
        return lambda z: torch.stack([function(z + h) - function(z - h) for h in steps]) / 2e-3

    expansion = model.expansion(REGION.points(local))
    assert_close(expansion.gradient, slope(mean)(local), rtol=1e-4, atol=1e-5)
    assert_close(expansion.hessian, slope(slope(mean))(local), rtol=1e-4, atol=1e-5)


def batches(noise, fidelity=HIGH):
    """20 batches of 6 points on the quadratic. Batch i has input i, and the errors `noise(i)`."""
    designs = [nearby(6, seed=100 + i) for i in range(20)]
    return [
        observed(points, (quadratic(points) + noise(i))[:, None], fidelity, i)
        for i, points in enumerate(designs)
    ]


def test_the_model_learns_independent_noise_and_is_as_sure_as_it_should_be():
    model = fitted(batches(lambda i: 0.5 * normal(6, seed=i)), low=None, crn=False)
    unit, points = float(model.units[HIGH]), nearby(10)
    assert model.noise * unit**2 == pytest.approx(2 * 0.5**2, rel=0.3)
    errors = model.means(points)[HIGH] - quadratic(points)
    stderrs = unit * model.posterior(points).covariance.diagonal().sqrt()
    assert (errors.abs() < 3 * stderrs).all()
    assert stderrs.median() < 0.5 / 3


def test_the_model_sees_through_noise_that_a_batch_shares():
    model, points = fitted(batches(lambda i: 5 * normal(1, seed=i)), low=None), nearby(10)
    assert_close(model.means(points)[HIGH].diff(), quadratic(points).diff(), rtol=0, atol=0.03)


@pytest.mark.parametrize("correlation", [-0.6, 0, 0.9])
def test_the_model_learns_how_the_noise_of_the_fidelities_is_correlated(correlation):
    shared, own = 0.5 * normal(2, 20, 6)
    mixed = correlation * shared + (1 - correlation**2) ** 0.5 * own
    model = fitted(batches(shared.__getitem__, LOW) + batches(mixed.__getitem__), crn=False)
    in_sample = np.corrcoef(shared.flatten(), mixed.flatten())[0, 1]
    assert model.correlations[1] == pytest.approx(in_sample, abs=0.1)


@pytest.mark.parametrize("with_first", [True, False])
@pytest.mark.parametrize("seed", range(3))
def test_the_design_is_the_greedy_choice_by_brute_force(seed, with_first):
    root = normal(14, 14, seed=seed)
    joint, allowed = root @ root.T, torch.arange(9) != 3
    own, cross = joint[:9, :9], joint[9:, :9]

    def removed(rows):
        return (cross[:, rows] @ own[rows][:, rows].inverse() @ cross[:, rows].T).trace()

    chosen = [0] * with_first
    while len(chosen) < 8:
        chosen.append(max(set(range(9)) - {3, *chosen}, key=lambda row: removed([*chosen, row])))
    assert most_informative(own, cross, allowed, 4, with_first).tolist() == chosen[:4]
    assert most_informative(own, cross, allowed, 12, with_first).tolist() == chosen


def test_a_region_keeps_the_inverse_of_its_axes_through_many_changes():
    region, points = Region.upright(normal(4), tensor([1e-2, 1, 3, 50])), normal(5, 4, seed=1)
    for seed in range(50):
        directions = torch.linalg.qr(normal(4, 1 + seed % 4, seed=seed)).Q.T
        region = region.stretched(directions, (0.3 * normal(len(directions), seed=seed)).exp())
        region = region.scaled((0.2 * normal(4, seed=seed)).exp()).scaled(0.9)
    assert_near(region.inverse, region.axes.inverse())
    assert_near(region.points(region.local(points)), points)


def test_a_stretch_lengthens_its_own_direction_and_no_other():
    directions = tensor([[0.6, 0.8], [-0.8, 0.6]])
    stretched = REGION.stretched(directions[:1], tensor([3]))
    assert_close(stretched.points(directions), REGION.points(directions * tensor([[3], [1]])))


def test_a_width_is_the_farthest_that_the_edge_reaches_along_a_variable():
    angles = torch.linspace(0, 2 * torch.pi, 10_000, dtype=torch.float64)
    edge = REGION.points(torch.stack([angles.cos(), angles.sin()], dim=1))
    assert_near(REGION.widths, edge.amax(dim=0) - REGION.centre)


def trials(chance, size):
    """Points, whether each of `size` replications failed there, and the same as observations."""
    points = nearby(60)
    failed = torch.special.ndtr(normal(60, size, seed=1)) < chance(points)[:, None]
    return points, failed, observed(points, torch.where(failed, torch.nan, 0.0).double())


def slope(points):
    return (points @ tensor([1.5, -1]) - 3).sigmoid()


def logistic_regression(features, failed):
    rows = features.repeat_interleave(failed.shape[1], dim=0)
    return LogisticRegression(C=1e12, tol=1e-8).fit(rows.numpy(), failed.flatten().numpy())


def test_under_a_flat_prior_the_hazards_regression_is_scikit_learns():
    points, failed, data = trials(slope, 20)
    reference = logistic_regression(points, failed)
    features = torch.nn.functional.pad(points, (1, 0), value=1)
    _, coefficients = hazard._regression(features, data.failed, data.sizes, 1e4)
    expected = [*reference.intercept_, *reference.coef_[0]]
    assert coefficients.tolist() == pytest.approx(expected, abs=1e-2)


def test_the_hazard_allows_the_points_that_fail_about_as_seldom_as_the_safest():
    points, failed, data = trials(slope, 200)
    chances = tensor(logistic_regression(points, failed).predict_proba(points.numpy())[:, 1])
    beyond = chances - chances.min() - hazard.TOLERANCE
    clear = beyond.abs() > 0.015
    assert min((beyond[clear] > 0).sum(), (beyond[clear] < 0).sum()) >= 10
    assert (hazard.Hazard(data, REGION).excess(points) > 0)[clear].equal(beyond[clear] > 0)


@pytest.mark.parametrize("chance", [0, 0.2])
def test_failures_that_strike_anywhere_rule_nothing_out(chance):
    *_, data = trials(lambda points: torch.full((len(points),), chance), 20)
    assert (hazard.Hazard(data, REGION).excess(3 * nearby(50, seed=5)) < 0).all()


def test_the_overlap_of_two_means_counts_the_inputs_that_they_share():
    spans = list(itertools.product([0, 2, 3, 9], [1, 3, 7]))
    data = Observations.joined(
        *(observed(nearby(1), normal(1, size), first=first) for first, size in spans)
    )
    inputs = [set(range(first, first + size)) for first, size in spans]
    counted = [[len(a & b) / len(a) / len(b) for b in inputs[:5]] for a in inputs]
    assert_close(data.overlap(data[:5]), tensor(counted))


def test_a_mean_leaves_out_failures_and_counts_them():
    nan = torch.nan
    data = observed(nearby(3), tensor([[1, 2, 3, 6], [nan, 2, 4, 9], [nan] * 4]))
    assert_close(data.means, tensor([3, 5, nan]), equal_nan=True)
    assert data.failed.tolist() == [0, 0.25, 1]


def test_the_newest_means_are_fitted_beside_a_crowd_of_nearer_and_larger_ones():
    crowd = observed(REGION.points(0.1 * normal(100, 2)), normal(100, 50))
    newest = observed(REGION.points(2 + 0.1 * normal(8, 2)), normal(8, 1), first=50)
    used, _ = _nearest(Observations.joined(crowd, newest), REGION, window=40)
    assert len(used) == 40
    assert set(range(100, 108)) <= set(used.tolist())


def test_low_means_with_a_high_twin_are_fitted_beside_a_crowd_of_larger_ones():
    twins = [observed(nearby(6), normal(6, 1), fidelity) for fidelity in (LOW, HIGH)]
    crowd = observed(nearby(100, seed=1), normal(100, 50), LOW, first=1)
    used, _ = _nearest(Observations.joined(*twins, crowd), REGION, window=40)
    assert len(used) == 40
    assert set(range(12)) <= set(used.tolist())
