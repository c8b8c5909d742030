import math
import os
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from helpers import path_of, tensor

import torchbf

X, SEEDS = tensor([[0.0], [1.0], [2.0], [3.0]]), torch.arange(4)


def test_results_do_not_depend_on_where_rows_run():
    def run(**where):
        f = torchbf.rowwise(
            lambda x, seed: ((x - 1) ** 2).sum() + np.random.default_rng(seed).normal(), **where
        )
        return torchbf.minimize(torchbf.Problem(f, x0=[0, 0]), 80, seed=0)

    here = run()
    assert here.x.tolist() == pytest.approx([1, 1], abs=0.01)
    assert path_of(run(workers=2)) == path_of(here)
    with ThreadPoolExecutor(3) as threads:
        assert path_of(run(executor=threads)) == path_of(here)


def test_an_exception_ends_the_call_or_fails_its_row():
    def reciprocal(x, seed):
        return 1 / (seed - 1)

    with pytest.raises(ZeroDivisionError):
        torchbf.rowwise(reciprocal)(X, SEEDS)
    values = torchbf.rowwise(reciprocal, on_error="fail")(X, SEEDS)
    assert values.tolist() == pytest.approx([-1, math.nan, 1, 0.5], nan_ok=True)


def test_a_hung_or_dying_row_fails_alone():
    def unreliable(x, seed):
        return time.sleep(600) if seed == 0 else os._exit(1) if seed == 2 else x[0]

    values = torchbf.rowwise(unreliable, workers=2, timeout=3, on_error="fail")(X, SEEDS)
    assert values.tolist() == pytest.approx([math.nan, 1, math.nan, 3], nan_ok=True)


def test_misuse_of_rowwise_is_named():
    with pytest.raises(ValueError, match="one number"):
        torchbf.rowwise(lambda x, seed: None, on_error="fail")(X, SEEDS)
    with pytest.raises(ValueError, match="leave sample out"):
        torchbf.rowwise(max)(X, X)
    with pytest.raises(ValueError, match="leave out executor"):
        torchbf.rowwise(max, executor=ThreadPoolExecutor(), timeout=1)


def test_a_space_maps_names_and_logarithms_there_and_back():
    space = torchbf.Space(lr=(1e-4, 1, "log"), momentum=(0, 0.9))
    assert space.decode((space.lower + space.upper) / 2) == pytest.approx(
        {"lr": 0.01, "momentum": 0.45}
    )
    assert space.decode(space.encode({"momentum": 0.2, "lr": 3e-3}))["lr"] == pytest.approx(3e-3)
    assert space.decode(torch.stack([space.lower, space.upper]))["momentum"].tolist() == [0, 0.9]
    with pytest.raises(ValueError, match="Did you mean 'momentum'"):
        space.encode({"lr": 0.1, "momentun": 0.2})
    with pytest.raises(ValueError, match="low above 0"):
        torchbf.Space(lr=(0, 1, "log"))
