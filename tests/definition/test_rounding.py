import itertools
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchbf import Choice, Problem, Space, Task
from torchbf.definition.scaling import Scaling
from torchbf.solvers.interface import moved, unmoved

SPACE = Space(
    rate=(0.1, 0.7),
    act=Choice("a", "b", "c", "d"),
    fixed=(3, 3, "int"),
    depth=(-2, 9, "int"),
    units=(1, 300, "int", "log"),
    bias=Choice(True, False),
    size=Choice(8, 1, 2),
    norm=Choice("x", "y", "z"),
)
SOURCE = [0, 1, 1, 1, 1, 3, 4, 5, 6, 7, 7, 7]
PROBLEMS = st.builds(
    Problem,
    space=st.just(SPACE),
    x0=st.fixed_dictionaries({"act": st.sampled_from("abcd"), "units": st.integers(1, 300)}),
    dtype=st.sampled_from([torch.float64, torch.float32]),
    scale=st.none() | st.floats(1e-3, 30),
)
POINTS = st.integers(0, 999).map(
    lambda seed: 2 * torch.randn(9, 12, generator=torch.Generator().manual_seed(seed)).double()
)


def view_of(problem):
    scaling = Scaling(problem)
    return Task(problem, scaling, None, 1, torch.Generator(), print), scaling


@given(PROBLEMS, POINTS)
def test_round_gives_what_the_simulator_sees(problem, points):
    task, scaling = view_of(problem)
    rounded, x = task.round(points), scaling.to_user(points)
    assert task.round(rounded).equal(rounded)
    assert not task.round(task.x0[None]).any()
    assert rounded.equal(rounded.clamp(task.lower, task.upper))
    assert x.equal(scaling.to_user(rounded))
    assert x[:, 1:].equal(x[:, 1:].round())
    assert x.double().equal(x.double().clamp(problem.lower, problem.upper))
    assert scaling.from_user(x.double())[:, 1:].equal(rounded[:, 1:])


def test_round_finds_the_nearest_of_all_valid_points():
    space = Space(n=(1, 12, "int", "log"), c=Choice("a", "b", "c"), m=(0, 3, "int"))
    task, scaling = view_of(Problem(space=space))
    valid = list(itertools.product(range(1, 13), range(3), range(4)))
    valid = scaling.from_user(torch.tensor(valid, dtype=torch.float64))
    points = 2 * torch.randn(500, 5, generator=torch.Generator().manual_seed(0)).double()
    assert task.round(points).equal(valid[torch.cdist(points, valid).argmin(dim=1)])
    assert task.choices == (range(1, 4),)


@given(PROBLEMS, POINTS)
def test_a_step_of_one_spacing_reaches_the_neighbour(problem, points):
    task, scaling = view_of(problem)
    x = task.round(points)[0]
    spacing, here = task.spacing(x), scaling.to_user(x[None])[0]
    assert spacing[0] == 0
    assert spacing.max() <= 2 + 1e-12
    for sign in (1, -1):
        there = scaling.to_user(task.round(x + sign * 1.01 * spacing.diag()))
        for column, i in list(enumerate(SOURCE))[1:]:
            expected = here.clone()
            if i not in (1, 7):
                expected[i] = (here[i] + sign).clamp(problem.lower[i], problem.upper[i])
            elif sign > 0:
                expected[i] = column - SOURCE.index(i)
            else:
                continue
            assert there[column].equal(expected)


@given(PROBLEMS, POINTS)
def test_a_task_seen_from_elsewhere_has_the_same_valid_points(problem, points):
    task, scaling = view_of(problem.replace(known_constraints=lambda x: x - 1000))
    origin = task.round(points)[0]
    view = moved(task, origin, None, print)
    rounded = view.round(points)
    assert view.round(rounded).equal(rounded)
    assert not view.round(view.x0[None]).any()
    assert unmoved(task, origin, points)[:, 1:].equal(task.round(points + origin)[:, 1:])
    x = scaling.to_user(unmoved(task, origin, rounded))
    assert view.known_constraints(points).equal((x - 1000).double())
    assert view.spacing(view.x0).equal(task.spacing(origin))


def test_a_continuous_task_only_clamps():
    task, _ = view_of(Problem(x0=[0, 0], lower=-1, upper=[4, math.inf], scale=1))
    points = torch.tensor([[0.3, -7], [9, 9]], dtype=torch.float64)
    assert task.round(points).tolist() == [[0.3, -1], [4, 9]]
    assert task.spacing(task.x0).tolist() == [0, 0]
    assert (task.known_constraints(points).shape, task.choices, task.constraints) == ((2, 0), (), 0)


@pytest.mark.parametrize("wrap", [torch.clone, torch.Tensor.numpy, torch.Tensor.tolist])
def test_known_constraints_see_rounded_points_and_nan_breaks_them(wrap):
    problem = Problem(x0=[1], integer=0, scale=1, known_constraints=lambda x: wrap(x[:, 0].log()))
    values = view_of(problem)[0].known_constraints(torch.tensor([[0.4], [0.6], [-3]]).double())
    assert values.tolist() == [[0], [pytest.approx(math.log(2))], [math.inf]]
