import math
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchbf import Benchmark, Choice, Problem, Space

SPACE = Space(
    lr=(1e-4, 1, "log"),
    depth=(1, 8, "int"),
    units=(1, 1024, "log", "int"),
    act=Choice("relu", "tanh", None),
    batch=Choice(64, 16, 256),
)
PARAMS = st.fixed_dictionaries(
    {
        "lr": st.floats(1e-4, 1),
        "depth": st.integers(1, 8),
        "units": st.integers(1, 1024),
        "act": st.sampled_from(["relu", "tanh", None]),
        "batch": st.sampled_from([16, 64, 256]),
    }
)


@given(PARAMS, st.sampled_from([torch.float64, torch.float32]))
def test_decode_undoes_encode(params, dtype):
    decoded = SPACE.decode(SPACE.encode(params).to(dtype))
    assert decoded == params | {"lr": pytest.approx(params["lr"], rel=1e-5)}
    assert list(map(type, decoded.values())) == list(map(type, map(params.get, decoded)))


def test_a_batch_decodes_to_columns():
    columns = SPACE.decode(np.array([[0, 2, 30, 2, 0], [9, 7.6, 2000, 0.9, 5]]))
    assert columns.pop("act") == [None, "tanh"]
    assert {name: (column.tolist(), column.dtype) for name, column in columns.items()} == {
        "lr": ([1, 1], torch.float64),
        "depth": ([2, 8], torch.int64),
        "units": ([30, 1024], torch.int64),
        "batch": ([16, 256], torch.int64),
    }
    rates = Space(rate=Choice(0.5, 0.125)).decode(torch.tensor([[1.0], [0.0]]))["rate"]
    assert (rates.tolist(), rates.dtype) == ([0.5, 0.125], torch.float32)


def test_a_list_of_two_numbers_is_a_range():
    space = Space(a=[2, 5], b=(np.float32(0), torch.tensor(1.0)), c=[0.5, 3.5, "int"])
    assert (space.lower.tolist(), space.upper.tolist()) == ([2, 0, 1], [5, 1, 3])
    assert space.decode([2.5, 0.5, 2]) == {"a": 2.5, "b": 0.5, "c": 2}


def test_a_choice_takes_any_objects_and_names_them_alike_in_every_process():
    values = (torch.nn.ReLU, lambda: 0, lambda: 1, object(), (64, 64), np.ones(2), True, 1)
    choice = Choice(*values)
    texts = ("ReLU", "<lambda> #1", "<lambda> #2", "object", "(64, 64)", "[1. 1.]", "True", "1")
    assert choice.labels == texts
    assert [Space(c=choice).encode({"c": value}).item() for value in values] == list(range(8))
    assert repr(pickle.loads(pickle.dumps(SPACE))) == repr(SPACE)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Space(a=["relu", "tanh"]), r"write Choice\('relu', 'tanh'\)"),
        (lambda: Space(a=[16, 32, 64]), r"write Choice\(16, 32, 64\)"),
        (lambda: Space(a=3), r"a must be \(low, high\)"),
        (lambda: Space(a=(1, 8, "integer")), "Did you mean 'int'"),
        (lambda: Space(a=(1, 8, int)), "followed by 'log', 'int' or both"),
        (lambda: Space(a=(8, 1)), "swap them"),
        (lambda: Space(a=(0, 8, "int", "log")), "low above 0"),
        (lambda: Space(a=(0.2, 0.8, "int")), "no whole number from 0.2 to 0.8"),
        (lambda: Choice(), "needs values"),
        (lambda: Choice(["a", "b"]), "one by one"),
        (lambda: Choice(1, 2, 1.0), "twice"),
        (lambda: Choice(1, math.nan), "NaN"),
        (lambda: SPACE.encode({"lr": 0.1}), "give depth a value"),
        (lambda: Problem(space=SPACE, x0={"depth": 2.5}), "depth a whole value from 1 to 8"),
        (lambda: Problem(space=SPACE, x0={"act": "Relu"}), "Did you mean 'relu'"),
        (lambda: Problem(space=SPACE, x0={"deep": 2}), "Did you mean 'depth'"),
        (lambda: Problem(space=SPACE, x0=[0, 1]), "the space has 5"),
        (lambda: Problem(space=SPACE, x0=[0.1, 1, 1, 0, 0]), "x0 as a dict"),
        (lambda: Problem(space=SPACE, upper=2000), "upper is outside the space for lr"),
        (lambda: Problem(space=SPACE, integer=[0]), "disagrees with the space"),
        (lambda: Problem(space={"a": (0, 1)}), "must be a torchbf.Space"),
        (lambda: Problem(x0={"a": 1}), "only with space="),
        (lambda: Problem(), "x0 is required"),
        (lambda: Problem(x0=[0, 0], integer=[2]), "numbered 0 to 1"),
        (lambda: Problem(x0=[0, 0, 0], integer=[1, 0, 1]), "write True and False"),
        (lambda: Problem(x0=[0, 0], integer=[True]), "1 entries but x0 has 2"),
        (lambda: Problem(x0=[0, 0], integer=["depth"]), "must be indices"),
        (lambda: Problem(x0=[0.5], integer=0), r"x0\[0\] = 0.5 must be a whole number"),
        (lambda: Problem(x0=[0], lower=0.2, upper=0.8, integer=0), "no whole number"),
        (lambda: Problem(x0=[0], upper=1e9, integer=0, dtype=torch.float32), "torch.float64"),
        (lambda: Problem(x0=[0], constraints=[abs]), "as known_constraints"),
        (lambda: Problem(x0=[0], constraints=-1), "at least 0"),
        (lambda: Problem(x0=[0], known_constraints=[abs]), "must be a function"),
        (lambda: Problem(x0=[0, 2], known_constraints=lambda x: x - 1), "value 1 is 1 there"),
        (lambda: Problem(x0=[-1], known_constraints=torch.sqrt), "x0 breaks"),
        (lambda: Problem(x0=[0], known_constraints=lambda x: x <= 1), "return a - b"),
        (lambda: Problem(x0=[0, 0], known_constraints=lambda x: x[0]), r"x\[:, 0\]"),
        (lambda: Problem(x0=[0], known_constraints=lambda x: [x[:, 0]]), "torch.stack"),
        (lambda: Problem(x0=[0], known_constraints=lambda x: None), "not None"),
        (lambda: Benchmark(max, x0=[0], budget=1, true_constraints=abs), "constraints=k"),
    ],
)
def test_a_mistake_is_named_with_its_remedy(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


@pytest.mark.parametrize(
    "integer",
    [[0, 2], (-1, 0), {0, 2}, range(0, 3, 2), np.array([2, 0]), torch.tensor([True, False, True])],
)
def test_integer_takes_indices_or_a_mask(integer):
    problem = Problem(x0=[1, 1, 1], lower=0.5, upper=3.5, integer=integer)
    assert (problem.lower.tolist(), problem.upper.tolist()) == ([1, 0.5, 1], [3, 3.5, 3])
    assert repr(problem.params(problem.x0)) == "{'x[0]': 1, 'x[1]': 1.0, 'x[2]': 1}"


def test_a_problem_without_whole_variables_has_no_mask():
    assert Problem(x0=[0], integer=[]).integer is None
    assert Problem(x0=[0], integer=[False]).integer is None
    assert Problem(space=Space(a=(0, 1))).integer is None


def test_parameters_that_x0_leaves_out_start_in_the_middle():
    problem = Problem(space=SPACE, x0={"depth": 2})
    expected = {"lr": pytest.approx(0.01), "depth": 2, "units": 32, "act": "relu", "batch": 64}
    assert problem.params(problem.x0) == expected
    open_ended = Space(a=(3, math.inf, "int"), b=(-math.inf, math.inf))
    assert Problem(space=open_ended).x0.tolist() == [3, 0]


def test_replace_keeps_the_space_or_carries_the_start_over_to_another():
    best = SPACE.decode(SPACE.upper)
    problem = Benchmark(max, budget=1, space=SPACE, x0={"act": "tanh"}, x_best=best, constraints=2)
    copy = problem.replace(x0={"depth": 7})
    assert (copy.names, copy.constraints, copy.x0[1]) == (SPACE.names, 2, 7)
    assert copy.x_best.equal(SPACE.upper)
    other = problem.replace(space=Space(act=Choice("gelu", "elu", "tanh"), new=(0, 4)))
    assert other.params(other.x0) == {"act": "tanh", "new": 2}
    assert other.x_best is None
