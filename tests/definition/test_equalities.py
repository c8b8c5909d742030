"""Every point of the box is mapped onto the equalities, and a gradient follows that map."""

from math import inf

import numpy as np
import pytest
import scipy.optimize
import torch
from helpers import tensor

from torchbf import Problem
from torchbf.definition.scaling import Scaling

HUGE = [1e9, 1e20, 1e308]
SUMS = np.vstack([np.kron(np.eye(3), np.ones(4)), np.kron(np.ones(3), np.eye(4))])
PLAN = np.outer([1, 2, 3], [1, 2, 3, 4]).ravel() / 10
SPARSE_PLAN = [1, 0, 0, 0, 0, 2, 0, 0, 0, 0, 1, 2]


def through(x0, matrix=None, **options):
    """The scaling of a problem whose equalities, by default one sum, pass through `x0`."""
    matrix = np.ones((1, len(x0))) if matrix is None else np.asarray(matrix)
    return Scaling(Problem(x0=x0, equalities=(matrix, matrix @ x0), **options))


def scattered(scaling):
    """Scaled points near and far, many of them on bounds."""
    moves = tensor(np.random.default_rng(0).normal(size=(12, len(scaling.step))))
    return (moves * tensor([0.1, 1, 10] * 4)[:, None]).clamp(scaling.lower, scaling.upper)


def jacobians(scaling, points):
    dim = scaling.problem.dim
    return scaling.scaled_gradients(points, torch.eye(dim).double().expand(len(points), -1, -1))


def assert_met(scaling, x, tolerance=1e-11):
    matrix, target = scaling.problem.equalities
    assert (x @ matrix.T - target).abs().max() < tolerance


def assert_true_derivatives(scaling, points):
    """Against differences into the box."""
    moves = tensor(np.random.default_rng(1).normal(size=points.shape))
    moves = moves.where(points > scaling.lower, moves.abs())
    moves = moves.where(points < scaling.upper, -moves.abs())
    differences = (scaling.to_user(points + 1e-7 * moves) - scaling.to_user(points)) / 1e-7
    slopes = (jacobians(scaling, points) @ moves[..., None])[..., 0]
    torch.testing.assert_close(slopes, differences, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("scale", [None, 0.1])
@pytest.mark.parametrize("bound", [*HUGE, inf])
def test_without_a_near_bound_the_projection_is_orthogonal(bound, scale):
    scaling = through([0.2] * 5, lower=-bound, upper=bound, scale=scale)
    points = scattered(scaling)
    expected = 0.2 + 0.1 * (points - points.mean(dim=1, keepdim=True))
    torch.testing.assert_close(scaling.to_user(points), expected, atol=1e-7, rtol=0)
    assert_met(scaling, scaling.to_user(points))
    assert_true_derivatives(scaling, points)


@pytest.mark.parametrize("scale", [None, 0.1])
@pytest.mark.parametrize("bound", HUGE)
def test_a_huge_bound_beside_near_ones_acts_as_none(bound, scale):
    def with_far_bounds(far):
        lower = [0, -far, -far, 0, -far]
        return through([0.2] * 5, lower=lower, upper=[far, 1, far, 1, 0.3], scale=scale)

    scaling = with_far_bounds(bound)
    points = scattered(scaling)
    x = scaling.to_user(points)
    torch.testing.assert_close(x, with_far_bounds(inf).to_user(points), atol=1e-7, rtol=0)
    assert_met(scaling, x)
    assert_true_derivatives(scaling, points)


@pytest.mark.parametrize("bound", [1e3, 1e5, 1e7])
def test_wide_and_narrow_boxes_share_equalities(bound):
    scaling = through(PLAN, SUMS, lower=0, upper=[bound, 2, 2] * 4)
    assert_met(scaling, scaling.to_user(scattered(scaling)))


def test_a_huge_lower_bound_does_not_hide_an_upper_one():
    scaling = through([0.5, 0.25, 0.25], lower=[-1e20, 0, 0], upper=0.6, scale=0.1)
    assert_met(scaling, scaling.to_user(tensor([[1, -2.5, -2.5]])))


@pytest.mark.parametrize(
    "more",
    [SUMS, 1e9 * SUMS, np.zeros((1, 12)), np.random.default_rng(0).normal(size=(20, 7)) @ SUMS],
    ids=["repeated", "in other units", "empty", "combined"],
)
def test_rows_that_follow_from_others_change_nothing(more):
    least = through(PLAN, SUMS[1:], lower=0)
    scaling = through(PLAN, np.vstack([more, SUMS]), lower=0)
    points = scattered(scaling)
    torch.testing.assert_close(scaling.to_user(points), least.to_user(points), atol=1e-9, rtol=0)
    assert_met(least, scaling.to_user(points))
    assert_true_derivatives(scaling, points)


@pytest.mark.parametrize("difference", [1e-3, 1e-5])
def test_rows_that_nearly_repeat_both_hold(difference):
    slope = np.arange(6.0)
    scaling = through([0.5] * 6, [np.ones(6), 1 + difference * slope], lower=0)
    points = scattered(scaling)
    assert (scaling.to_user(points) @ tensor(slope)).tolist() == pytest.approx([7.5] * 12)
    assert_met(scaling, scaling.to_user(points))
    assert_true_derivatives(scaling, points)


def test_a_row_that_repeats_but_for_rounding_takes_no_freedom_away():
    row = np.linspace(0.1, 0.9, 6)
    scaling = through([0.5] * 6, [row, (row / 3).astype(np.float32)], lower=0)
    assert torch.linalg.matrix_rank(jacobians(scaling, torch.zeros(1, 6).double()), rtol=1e-9) == 5
    assert_met(scaling, scaling.to_user(scattered(scaling)), 1e-7)


def test_a_rounded_start_leads_to_points_that_meet_the_stated_target():
    x0 = torch.full((3,), 1 / 3, dtype=torch.float32)
    scaling = Scaling(Problem(x0=x0, lower=0, equalities=([[1, 1, 1]], [1])))
    assert_met(scaling, scaling.to_user(scattered(scaling)))


def test_a_target_that_rounding_put_outside_the_box_is_met_as_well_as_at_the_start():
    equalities = ([[1, 1, 1, 0, 0], [0, 0, 1, 1, 1]], [1, 1])
    upper = [0.3333333] * 3 + [1, 1]
    scaling = Scaling(Problem(x0=[0.3333333] * 5, lower=0, upper=upper, equalities=equalities))
    assert_met(scaling, scaling.to_user(scattered(scaling)), 2e-7)


@pytest.mark.parametrize("held", [1, 2])
def test_a_share_that_starts_at_zero_is_bought_from_those_that_are_held(held):
    x0 = tensor([1 / held] * held + [0] * (5 - held))
    scaling = through(x0.numpy(), lower=0, upper=1)
    start = torch.zeros(1, 5).double()
    # The derivative of x / sum(x), in scales of a fifth.
    torch.testing.assert_close(jacobians(scaling, start)[0], (torch.eye(5) - x0[:, None]) / 5)
    assert_true_derivatives(scaling, start)
    assert scaling.to_user(tensor([[0, 0, 1, 0, 0]]))[0, 3:].tolist() == [0, 0]


@pytest.mark.parametrize("upper", [0.4, 1])
def test_no_corner_of_the_box_has_a_steep_derivative(upper):
    scaling = through([0.25] * 4, lower=0, upper=upper)
    at_upper = torch.cartesian_prod(*[torch.tensor([False, True])] * 4)
    corners = scaling.upper.where(at_upper, scaling.lower)
    assert_met(scaling, scaling.to_user(corners))
    assert (jacobians(scaling, corners) / scaling.step).abs().max() < 2
    assert_true_derivatives(scaling, corners)


@pytest.mark.parametrize(
    ("x0", "matrix", "upper"),
    [
        ([1] + [0] * 11, None, 1),
        ([0.5] * 2 + [0] * 10, None, 0.5),
        (SPARSE_PLAN, np.vstack([SUMS, SUMS]), 3),
    ],
    ids=["one holding", "holdings at their cap", "a sparse plan"],
)
def test_a_descent_in_the_box_leads_from_a_corner_to_the_optimum(x0, matrix, upper):
    scaling = through(x0, matrix, lower=0, upper=upper)
    # The gradient there is a combination of the rows, so this point is the optimum.
    best = tensor(np.full(12, 1 / 12) if matrix is None else np.outer([1, 2, 3], [1, 2, 1, 2]) / 6)
    centre = best.flatten() + scaling.problem.equalities.matrix[0]

    def value_and_gradient(point):
        points = tensor(point)[None]
        offset = scaling.to_user(points) - centre
        gradient = scaling.scaled_gradients(points, 2 * offset[:, None])
        return float(offset.square().sum()), gradient[0, 0].numpy()

    bounds = scipy.optimize.Bounds(scaling.lower, scaling.upper)
    found = scipy.optimize.minimize(value_and_gradient, np.zeros(12), jac=True, bounds=bounds)
    assert scaling.to_user(tensor(found.x)[None])[0].tolist() == pytest.approx(
        best.flatten().tolist(), abs=1e-3
    )


def test_variables_that_equalities_hold_on_a_bound_are_exactly_there():
    scaling = through([0, 0, 0.5, 0.5], [[1, 1, 0, 0], [1, 1, 1, 1]], lower=0, upper=1)
    x = scaling.to_user(scattered(scaling))
    assert not x[:, :2].any()
    assert_met(scaling, x)
