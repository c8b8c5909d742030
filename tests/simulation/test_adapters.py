import functools
import math
import os
import time
import traceback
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
        torchbf.rowwise(lambda x, seed: "1, 2", on_error="fail")(X, SEEDS)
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


def passing_on(f):
    return functools.wraps(f)(lambda *args, **kwargs: f(*args, **kwargs))


def scaled(x, a=3.0, seed=None):
    return a * x[0] + 100 * seed


class Model:
    def __call__(self, x, a=3.0):
        return a * x[0]

    def run(self, x, s):
        return scaled(x, seed=s)


@pytest.mark.parametrize(
    "f",
    [
        lambda x: 3 * x[0],
        lambda x, a=3.0: a * x[0],
        lambda x, n_seeds=3: n_seeds * x[0],
        lambda x, a=3.0, *rest, **options: a * x[0] + len(rest) + len(options),
        functools.partial(lambda x, a: a * x[0], a=3),
        functools.partial(scaled, seed=0),
        Model(),
        passing_on(Model()),
    ],
)
def test_a_function_without_a_seed_keeps_its_defaults(f):
    assert torchbf.rowwise(f)(X, SEEDS + 7).tolist() == [0, 3, 6, 9]


@pytest.mark.parametrize("f", [max, sum, math.fsum, np.sum, np.linalg.norm, np.abs])
def test_a_builtin_gets_no_seed(f):
    assert torchbf.rowwise(f)(X, SEEDS + 7).tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize(
    "f",
    [
        scaled,
        lambda x, s: scaled(x, seed=s),
        lambda x, seed=0, /: scaled(x, seed=seed),
        lambda x, noise_seed=0: scaled(x, seed=noise_seed),
        lambda x, data_seed=3, seed=0: scaled(x, data_seed, seed),
        lambda x, *, seed: scaled(x, seed=seed),
        lambda x, a=3, random_state=None: scaled(x, a, random_state),
        lambda *args: scaled(args[0], seed=args[1]),
        lambda x, *rest: scaled(x, 3, *rest),
        lambda x, *rest, seed=0: scaled(x, *rest, seed=seed),
        functools.partial(scaled, a=3),
        functools.wraps(Model.__call__)(lambda x, s: scaled(x, seed=s)),
        passing_on(scaled),
        Model().run,
    ],
)
def test_the_seed_reaches_the_parameter_that_is_meant_for_it(f):
    assert torchbf.rowwise(f)(X, SEEDS).tolist() == [0, 103, 206, 309]


@pytest.mark.parametrize("f", [lambda: 0, lambda x, a, seed: 0, lambda x, *, a: 0])
def test_a_function_that_needs_other_arguments_is_refused_at_once(f):
    with pytest.raises(TypeError, match=r"functools\.partial"):
        torchbf.rowwise(f, on_error="fail")


def test_the_cause_of_each_failed_row_is_reported(monkeypatch):
    def unreliable(x, seed):
        return os._exit(1) if seed == 3 else None if seed == 2 else 1 / seed

    reported = []
    monkeypatch.setattr("torchbf.results.failures.report", reported.append)
    values = torchbf.rowwise(unreliable, timeout=60, on_error="fail")(X, SEEDS)
    assert values.isnan().tolist() == [True, False, True, True]
    raised, nothing, died = ("".join(traceback.format_exception(each)) for each in reported)
    assert "in unreliable" in raised
    assert "ZeroDivisionError" in raised
    assert "returned None" in nothing
    assert "process died" in died
