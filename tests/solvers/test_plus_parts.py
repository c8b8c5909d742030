"""The parts of the default method, each alone."""

import itertools

import numpy as np
import pytest
import torch
from helpers import Script, bowl, high, tensor
from scipy import optimize

import torchbf
from torchbf.plus import exploration
from torchbf.plus.batches import Batches, ControlledBatches
from torchbf.plus.cliffs import promising, trim_cliffs
from torchbf.plus.descent import Descent
from torchbf.plus.evidence import Observations
from torchbf.plus.frame import Frame
from torchbf.plus.path_model import fit_path
from torchbf.plus.paths import fit_correction
from torchbf.plus.pooled import PooledModel
from torchbf.plus.scouting import discord
from torchbf.solvers.plus import kernels
from torchbf.solvers.plus.sweep import behind_a_hump

GRADIENT, HESSIAN = tensor([1, -2]), tensor([[3, 1], [1, 2]])
FRAME = Frame(tensor([0, 0]), tensor([[0.6, -0.8], [0.8, 0.6]]), tensor([1.5, 0.7]))


def normal(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def quadratic(x):
    return x @ GRADIENT + (x @ HESSIAN * x).sum(dim=-1) / 2


def drive(problem, steps):
    torchbf.minimize(problem, 1e6, method=Script(steps), seed=0, validation=0)


def test_the_path_model_learns_a_full_quadratic_from_near_points():
    steps = 0.01 * normal(8, 2)
    model, _ = fit_path(steps, quadratic(steps), 0 * HESSIAN, radius=1.0)
    torch.testing.assert_close(model.gradient, GRADIENT, atol=1e-5, rtol=0)
    torch.testing.assert_close(model.hessian, HESSIAN, atol=1e-3, rtol=0)


def test_the_path_model_keeps_its_hessian_and_knows_where_it_is_blind():
    steps = tensor([[1, 0], [-1, 0]])
    model, uncertainty = fit_path(steps, quadratic(steps), HESSIAN, radius=1.0)
    torch.testing.assert_close(model.hessian, HESSIAN)
    assert uncertainty[0, 0] < 1 < 1e5 < uncertainty[1, 1]


def test_the_descent_solves_rosenbrocks_function():
    def steps(task):
        def path(points):
            return (yield torchbf.Query("high", points))

        descent = Descent(
            task, path, task.x0[None], (yield from path(task.x0[None])), 1, 0 * HESSIAN
        )
        while descent.value > 1e-8:
            yield from descent.step()
            assert descent.evaluations < 300

    drive(torchbf.Problem(lambda x, xi: optimize.rosen(x.numpy().T), x0=[-1.2, 1]), steps)


def test_the_correction_undoes_a_factor_and_a_plane_and_refuses_another_shape():
    points = normal(9, 2)
    low = (quadratic(points) - 5 - points @ tensor([3, 4])) / -2
    assert fit_correction(points, quadratic(points), low).tolist() == pytest.approx([-2, 5, 3, 4])
    assert fit_correction(points, quadratic(points), normal(9, seed=1)) is None
    assert fit_correction(points, quadratic(points), points[:, 0]) is None


def test_a_frame_maps_there_and_back_and_stretches_along_a_direction():
    points = normal(5, 2)
    torch.testing.assert_close(FRAME.points(FRAME.local(points)), points)
    stretched = Frame.ball(FRAME.centre, 1).stretched(FRAME.axes.T, FRAME.widths, max_width=9)
    torch.testing.assert_close(stretched.to_steps, FRAME.to_steps)


def test_a_cliff_is_lowered_to_ten_typical_heights_unless_a_model_expected_it():
    points = tensor([[0], [1], [-1], [1], [-1], [4]])
    data, frame = (
        Observations.of(points, tensor([5, 6, 6, 6, 1e6, 105]), 0, 1),
        Frame.ball(points[0], 1),
    )
    trimmed, cliffs = trim_cliffs(data, frame)
    # Four times as far out, sixteen times the height is typical.
    assert (trimmed.means.tolist(), cliffs.means.tolist()) == ([5, 6, 6, 6, 15, 105], [1e6])
    assert not len(trim_cliffs(data, frame, expected=data.means)[1])


def test_a_bound_is_promising_only_if_it_was_tried_and_did_well():
    points = tensor([[1e-15, 1, 1], [1, 0, 1], [1, 1, 1], [2, 2, 2], [3, 0, 3]])
    data = Observations.of(points, tensor([0, 8, 1, 2, 9]), 0, 1)
    assert promising(data, tensor([0, 0, 0])).tolist() == [True, False, False]


def test_a_bound_that_ties_with_the_rest_of_its_batch_is_promising():
    points = tensor([[0, 1], [0, 2], [1, 1], [2, 2], [3, 0]])
    data = Observations.of(points, tensor([0, 0, 0, 0, 1]), 0, 1)
    assert promising(data, tensor([0, 0])).tolist() == [True, False]


def fitted(noise):
    """A model of 25 batches of 6 points, where `noise(points, seed)` is each batch's error."""
    batches = []
    for seed in range(25):
        points = FRAME.points(0.6 * normal(6, 2, seed=100 + seed))
        batches.append(Observations.of(points, quadratic(points) + noise(points, seed), seed, 1))
    data = Observations.joined(batches)
    return PooledModel(data, FRAME, earlier=PooledModel(data, FRAME))


def test_the_pooled_model_learns_independent_noise():
    model = fitted(lambda points, seed: 0.5 * normal(6, seed=seed))
    noise = model.noise(tensor([[0, 0], [0.1, 0]]), size=1)
    assert float(noise[0, 0] + noise[1, 1] - 2 * noise[0, 1]) == pytest.approx(2 * 0.25, rel=0.3)
    mean, covariance = model.posterior(points := 0.5 * normal(10, 2))
    assert ((mean - quadratic(points)).abs() < 3 * covariance.diagonal().sqrt()).all()


def test_the_pooled_model_sees_through_noise_that_batches_share():
    model = fitted(lambda points, seed: 5 * normal(1, seed=seed))
    torch.testing.assert_close(model.expansion(FRAME.centre).gradient, GRADIENT, atol=0.03, rtol=0)
    assert model.least_noise < 0.2


def test_discord_is_about_one_for_the_models_own_function_whatever_its_level():
    model = fitted(lambda points, seed: 0.5 * normal(6, seed=seed))
    points = FRAME.points(0.6 * normal(60, 2, seed=7))
    noise = 100 + 0.5 * normal(60, seed=8)
    same, upturned = (
        Observations.of(points, s * quadratic(points) + noise, 99, 1) for s in (1, -3)
    )
    assert discord(model, same) == pytest.approx(1, abs=0.4)
    assert discord(model, upturned) > 2.5


def test_only_points_past_a_higher_one_on_their_own_half_axis_are_behind_a_hump():
    steps = tensor([[0, 0], [1, 0], [2, 0], [-1, 0], [-2, 0], [0, 2]])
    found = behind_a_hump(steps, tensor([0, 5, 1, 1, -3, 0]), margin=2)
    assert found.tolist() == [False, False, True, False, False, False]


def test_the_expansion_matches_autograd_on_the_kernels():
    data, duals, x = kernels.describe(FRAME, normal(7, 2)), normal(7, seed=1), tensor([0.3, -0.2])
    weights = normal(kernels.SIGNALS, seed=2).abs()

    def mean(local):
        offsets = local - data.local
        at = kernels.describe(FRAME, FRAME.points(local)[None])
        waves = [torch.exp(-offsets.square().sum(dim=1) / (2 * n**2)) for n in kernels.LENGTHS]
        inner = data.local @ local
        parts = torch.stack(
            [inner, at.norms * data.norms, data.squares @ at.squares[0], inner**2, *waves]
        )
        torch.testing.assert_close(parts, kernels.signal_kernels(at, data)[:, 0])
        return weights @ parts @ duals

    model, local = kernels.expand(FRAME, data, weights, duals, x), FRAME.local(x)
    torch.testing.assert_close(model.gradient, torch.autograd.functional.jacobian(mean, local))
    torch.testing.assert_close(model.hessian, torch.autograd.functional.hessian(mean, local))


def test_the_design_is_the_greedy_choice_by_brute_force():
    root, weights = normal(9, 9), normal(9, seed=1).abs()
    covariance, noise = root @ root.T, 0.5 * torch.eye(7, dtype=torch.float64) + 2
    allowed = torch.arange(7) != 3

    def removed(rows):
        cross = (covariance - covariance[0])[:, rows]
        total = covariance[rows][:, rows] + noise[rows][:, rows]
        return weights @ (cross @ total.inverse() * cross).sum(dim=1)

    chosen = [0]
    for _ in range(3):
        chosen.append(max({1, 2, 4, 5, 6} - set(chosen), key=lambda row: removed([*chosen, row])))
    assert exploration.most_informative(covariance, noise, weights, allowed, 4).tolist() == chosen


def test_the_control_variate_is_unbiased_and_as_precise_as_it_claims():
    errors, plans = [], []

    def misshapen(x, xi):
        return 9 * x[:, 0] + 0.98 * xi[:, 0] + 0.2 * xi[:, 1]

    def steps(task):
        batches = ControlledBatches(task, task.low_cost, 0)
        for _ in range(300):
            plans.append(sizes := batches.sizes(8))
            batch = yield from batches.simulate(tensor([[0, 0], [-1, 0], [0, -1]]), sizes)
            errors.extend(((batch.means - tensor([0.8, 0.6, 0.8])) * batch.sizes.sqrt()).tolist())

    drive(bowl(high=lambda x, xi: x[:, 0] + xi[:, 0], low=misshapen, crn=False), steps)
    assert np.mean(errors) == pytest.approx(0, abs=0.1)
    assert np.std(errors) == pytest.approx(1, abs=0.15)
    assert np.median([v / n for n, v in plans]) == pytest.approx(15.5, rel=0.25)


def test_an_uncorrelated_low_fidelity_is_seldom_called():
    plans = []

    def steps(task):
        batches = ControlledBatches(task, task.low_cost, 0)
        for _ in range(40):
            plans.append(batches.sizes(10))
            yield from batches.simulate(normal(5, 2).clamp(-1, 1), plans[-1])

    drive(bowl(low=lambda x, xi: xi[:, 1], crn=False), steps)
    assert sum(v > 0 for _, v in plans) <= 5


def test_batches_never_reuse_an_input():
    seen = []

    def steps(task):
        batches = Batches(task, "high", 0)
        for size in (1, 3, 2):
            yield from batches.simulate(task.x0[None], (size, 0))

    drive(bowl(high=lambda x, xi: seen.append(xi[:, 0].tolist()) or high(x, xi)), steps)
    assert len(set(itertools.chain(*seen))) == 6
