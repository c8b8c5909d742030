import numpy as np
import pytest
import torch
from helpers import tensor
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

from torchbf.solvers.astro.design import coordinate_design, reusing_design
from torchbf.solvers.astro.step import best_step
from torchbf.solvers.quadratic import Quadratic, interpolate

seeds = st.integers(0, 2**31)


def random_box(rng, dim):
    """Bounds around the origin: touching it, close, far or absent."""
    return [
        torch.from_numpy(side * rng.choice([0, 0.3, 1, np.inf], dim) * rng.uniform(0.2, 2, dim))
        for side in (-1, 1)
    ]


def numerical_minimum(model, radius, lower, upper, rng):
    gradient, hessian = model.gradient.numpy(), model.hessian.numpy()
    best = 0.0
    for start in rng.normal(size=(12, len(gradient))):
        found = optimize.minimize(
            lambda s: (gradient @ s + s @ hessian @ s / 2, gradient + hessian @ s),
            np.clip(radius * start / np.linalg.norm(start), lower.numpy(), upper.numpy()),
            jac=True,
            bounds=optimize.Bounds(lower.numpy(), upper.numpy()),
            constraints={
                "type": "ineq",
                "fun": lambda s: radius**2 - s @ s,
                "jac": lambda s: -2 * s,
            },
            tol=1e-12,
        ).x
        best = min(
            best, model(torch.from_numpy(found * radius / max(radius, np.linalg.norm(found))))
        )
    return best


@pytest.mark.parametrize("kind", ["diagonal", "indefinite", "convex", "hard"])
@settings(max_examples=25)
@given(seed=seeds, dim=st.integers(1, 5))
def test_no_numerical_optimiser_beats_the_step(kind, seed, dim):
    rng = np.random.default_rng(seed)
    dim *= 3 if kind == "convex" else 1
    gradient, matrix = rng.normal(size=dim), rng.normal(size=(dim, dim))
    hessian = {"diagonal": np.diag(matrix[0]) * 3, "convex": matrix @ matrix.T}.get(
        kind, matrix + matrix.T
    )
    if kind == "hard":
        lowest = np.linalg.eigh(hessian)[1][:, 0]
        gradient -= lowest * (lowest @ gradient)
    model = Quadratic(torch.from_numpy(gradient), torch.from_numpy(hessian))
    radius, (lower, upper) = rng.uniform(0.2, 2), random_box(rng, dim)
    step = best_step(model, radius, lower, upper)
    assert step.norm() <= radius * (1 + 1e-9)
    assert ((lower <= step) & (step <= upper)).all()
    assert model(step) <= numerical_minimum(model, radius, lower, upper, rng) + 1e-7


@pytest.mark.parametrize("size", [1e-200, 1, 1e200])
def test_the_step_is_newtons_when_nothing_binds(size):
    model = Quadratic(size * tensor([1, -2]), size * tensor([[2, 0], [0, 8]]))
    step = best_step(model, 5, tensor([-9, -9]), tensor([9, 9]))
    assert step.tolist() == pytest.approx([-0.5, 0.25])


@given(seed=seeds, dim=st.integers(1, 6))
def test_interpolation_recovers_a_separable_quadratic_in_any_box(seed, dim):
    rng = np.random.default_rng(seed)
    slopes, curvatures = torch.from_numpy(rng.normal(size=(2, dim)))
    lower, upper = random_box(rng, dim)
    upper = torch.where(lower == upper, 0.5, upper)
    design = coordinate_design(torch.zeros_like(lower), 0.7, lower, upper)
    assert ((lower <= design.points) & (design.points <= upper)).all()
    changes = design.points @ slopes + design.points**2 @ curvatures / 2
    model = interpolate(design.directions, design.offsets, changes.view(-1, 2))
    torch.testing.assert_close(model.gradient, slopes)
    torch.testing.assert_close(model.hessian, curvatures.diag())


def test_a_reusing_design_takes_independent_near_points_and_interpolates_them():
    centre, wide = tensor([1, 1, 1]), tensor([9, 9, 9])
    steps = tensor([[0.6, 0.8, 0], [0.3, 0.4, 0], [0, 0.5, 0.7], [5, 0, 0]])
    design = reusing_design(centre, 1.0, -wide, wide, centre + steps, most=3)
    reused = [any(torch.equal(x, point) for point in design.points) for x in centre + steps]
    assert reused == [True, False, True, False]
    changes = design.points.prod(dim=1).sin()
    model = interpolate(design.directions, design.offsets, changes.view(-1, 2))
    assert [model(point - centre) for point in design.points] == pytest.approx(changes.tolist())


def test_a_failed_point_leaves_a_straight_line_through_its_partner():
    changes = tensor([[torch.nan, -3], [torch.nan, torch.nan]])
    model = interpolate(torch.eye(2).double(), tensor([[1, -1], [1, -1]]), changes)
    assert model.gradient.tolist() == [3, 0]
    assert not model.hessian.any()
