import math

import numpy as np
import pytest
import torch
from helpers import Spy, bowl, high, tensor

import torchbf


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"lower": [0, 2]}, r"lower\[1\] = 2.0 is above upper"),
        ({"lower": [0, math.nan]}, r"lower\[1\] is NaN"),
        ({"upper": math.nan}, r"upper\[0\] is NaN"),
        ({"upper": [1, 1, 1]}, "upper has 3 entries but x0 has 2"),
        ({"x0": [0.5, 1.5]}, r"x0\[1\] = 1.5 must be finite and within"),
        ({"x0": [0.5, math.inf], "upper": math.inf}, r"x0\[1\] = inf"),
        ({"x0": [[0.5, 0.5]]}, r"x0 must be a flat list.*\[1, 2\]"),
        ({"x0": []}, "x0 must be a flat list"),
        ({"x0": "0.5"}, "x0 must be a number or a list"),
        ({"high_cost": 0}, "high_cost must be a positive"),
        ({"low_cost": -1}, "low_cost must be a positive"),
        ({"low_cost": None}, "low_cost is required"),
        ({"low": None, "both": high}, "both needs low"),
        ({"scale": [1, 0]}, r"scale\[1\] must be a positive"),
        ({"max_batch": 0.5}, "max_batch must be an integer"),
        ({"dtype": torch.int64}, "dtype must be"),
    ],
)
def test_a_bad_problem_is_refused_by_name(changes, message):
    with pytest.raises(ValueError, match=message):
        bowl(**changes)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"budget": 0}, "budget must be a positive"),
        ({"budget": math.nan}, "budget must be a positive"),
        ({"budget": math.inf}, "budget must be a positive"),
        ({"budget": 3, "method": "astro-bfdf"}, "budget is too small.* costs 5"),
        ({"budget": 0.5}, "budget is too small"),
        ({"budget": 50, "method": "astro-bdfd"}, "Did you mean 'astro-"),
        ({"budget": 50, "seed": -1}, "seed must be an integer"),
    ],
)
def test_a_bad_run_is_refused_before_any_call(arguments, message):
    spy = Spy(bowl())
    with pytest.raises(ValueError, match=message):
        torchbf.minimize(spy.problem, **arguments)
    assert spy.calls == []


@pytest.mark.parametrize(
    "make",
    [list, tuple, np.array, torch.tensor, lambda v: [torch.tensor(e) for e in v], np.float32],
)
def test_any_sequence_serves_as_a_vector(make):
    problem = torchbf.Problem(high, x0=make([1, 2]), lower=make([0, -1]), upper=3)
    assert torch.equal(problem.x0, tensor([1, 2]))
    assert torch.equal(problem.lower, tensor([0, -1]))
    assert torch.equal(problem.upper, tensor([3, 3]))


def test_a_problem_keeps_its_own_copy_of_x0():
    start = tensor([0.5, 0.5])
    problem = bowl(x0=start)
    start += 1
    assert problem.x0.tolist() == [0.5, 0.5]


def test_a_bare_function_is_not_a_problem():
    with pytest.raises(TypeError, match=r"Problem\(high, x0="):
        torchbf.minimize(high, 100)


def test_a_bad_sample_is_refused():
    problem = bowl(sample=lambda n, generator: torch.zeros(3, n))
    with pytest.raises(ValueError, match=r"must return a tensor of shape \[1, ...\].*\[3, 1\]"):
        torchbf.minimize(problem, 100)


@pytest.mark.parametrize(
    "setting", [{"eta": 1}, {"shrink": 2}, {"min_samples": 1}, {"initial_correlation": 2}]
)
def test_a_bad_setting_is_refused(setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        torchbf.AstroBFDF(**setting)
