"""A start that keeps the known constraints, where the user gives none."""

import math

import pytest
import torch

from torchbf import Choice, Problem, Solver, Space, minimize
from torchbf.solvers.interface import Stop, has_start

NETWORK = Space(lr=(1e-4, 1, "log"), width=(4, 128, "int"), depth=(1, 9, "int"))
KINDS = Space(kind=Choice(*"abcdefg"), size=(1, 4096, "int", "log"))


def cube(dim):
    return Space(**{f"v{i}": (0, 1) for i in range(dim)})


def network(**arguments):
    return Problem(
        lambda x, xi: (x[:, 0] + 4) ** 2 + 1 / x[:, 1],
        space=NETWORK,
        known_constraints=lambda x: x[:, 1] * x[:, 2] - 64,
        **arguments,
    )


def counts_as_given(problem):
    seen = []

    class Look(Solver):
        name = "look"
        handles = frozenset({"integer", "known_constraints"})

        def solve(self, task):
            seen.append(has_start(task))
            yield from ()
            return Stop("converged", "seen")

    minimize(problem, 5, method=Look(), seed=0)
    return seen[0]


@pytest.mark.parametrize(
    ("space", "known"),
    [
        (NETWORK, lambda x: x[:, 1] * x[:, 2] - 4),
        (KINDS, lambda x: torch.stack([(x[:, 0] - 5).abs(), x[:, 1] - 2], dim=1)),
        (cube(50), lambda x: x.sum(dim=1) - 1),
        (cube(200), lambda x: x.sum(dim=1) - 10),
        (cube(200), lambda x: x[:, ::2].sum(dim=1) - x[:, 1::2].sum(dim=1) + 90),
        (cube(10), lambda x: (x - 0.8).norm(dim=1) - 0.02),
        (cube(12), lambda x: 0.05 - x.diff(dim=1)),
        (cube(2), lambda x: torch.stack([1e9 * (x[:, 0] - 0.1), 1e-9 * (0.99 - x[:, 1])], dim=1)),
        (cube(2), lambda x: -(x - 0.9).sqrt()),
        (cube(3), lambda x: (x > 0.1).any(dim=1).double()),
        (Space(a=(0, math.inf), b=(-math.inf, math.inf)), lambda x: (x - 5000).abs() - 100),
    ],
)
def test_a_valid_start_is_found_without_any_global_randomness(space, known):
    state = torch.get_rng_state()
    problem = Problem(space=space, known_constraints=known)
    assert torch.get_rng_state().equal(state)
    assert (known(problem.x0[None]) <= 0).all()
    assert space.encode(problem.params(problem.x0)).tolist() == pytest.approx(problem.x0.tolist())
    assert Problem(space=space, known_constraints=known).x0.equal(problem.x0)


def test_a_start_that_was_found_counts_as_none_through_replace():
    problem = network()
    plain = problem.replace(known_constraints=None)
    assert plain.x0.equal(Problem(space=NETWORK).x0)
    tighter = problem.replace(known_constraints=lambda x: x[:, 1] - 5)
    assert tighter.x0[1] <= 5
    wider = problem.replace(space=Space(lr=(1e-6, 1, "log"), width=(2, 512, "int"), depth=(1, 20)))
    for each in (problem, problem.replace(name="copy"), plain, tighter, wider):
        assert not counts_as_given(each)
    assert counts_as_given(problem.replace(x0=problem.x0))
    assert problem.replace(space=None).x0.equal(problem.x0)


def test_only_the_parameters_that_are_left_out_move():
    problem = network(x0={"width": 60})
    for each in (problem, problem.replace(name="copy")):
        assert each.x0[1:].tolist() == [60, 1]
        assert counts_as_given(each)


def test_the_start_keeps_narrower_bounds_and_equalities():
    problem = Problem(
        space=cube(4),
        upper=[1, 1, 1, 0.3],
        equalities=([[1, 1, 0, 0]], [1]),
        known_constraints=lambda x: x[:, 0] + x[:, 2] - 0.6,
    )
    assert problem.x0[0] + problem.x0[1] == 1
    assert problem.x0[2] <= 0.1
    assert problem.x0[3] <= 0.3


@pytest.mark.parametrize("x0", [{"width": 65}, {"lr": 0.1, "width": 9, "depth": 9}, [-1, 66, 5]])
def test_a_start_of_the_users_that_breaks_them_is_refused(x0):
    with pytest.raises(ValueError, match="x0 breaks known_constraints: value 0"):
        network(x0=x0)


def test_constraints_that_cannot_hold_are_refused_with_a_remedy():
    with pytest.raises(ValueError, match=r"no start .* value 1 is 1\.5 .* give such a point as x0"):
        Problem(space=cube(2), known_constraints=lambda x: x + torch.tensor([-1, 1]))


def test_a_checkpoint_is_resumed_from_the_same_start(tmp_path):
    first = minimize(network(), 20, seed=0, checkpoint=tmp_path / "run.jsonl")
    again = minimize(network(), 20, seed=0, checkpoint=tmp_path / "run.jsonl")
    assert again.x.equal(first.x)
    assert first.params["width"] * first.params["depth"] <= 64
