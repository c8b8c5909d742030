"""Every method and count is refused past its limit, and the refusal's advice works."""

import re
import subprocess
import sys

import pytest
import torch
from helpers import Spy, bowl, high

import torchbf
from torchbf import baselines

VARIABLES = {
    "astro-bfdf-plus": 250,
    "astro-df": 1000,
    "adam": 2000,
    "bfsag": 2000,
    "cma": 5000,
    "catcma": 5000,
    "cobyqa": 500,
    "bads": 200,
    "botorch": 400,
    "optuna": 1000,
    "bfbo": 500,
    "botorch-mfkg": 200,
}


def wide(dim, free=None):
    upper = torch.ones(dim)
    upper[free or dim :] = 0
    return bowl(x0=upper / 2, lower=0, upper=upper)


@pytest.mark.parametrize(("method", "most"), VARIABLES.items())
def test_one_variable_too_many_is_refused_before_any_call(method, most):
    spy = Spy(wide(most + 1))
    with pytest.raises(ValueError, match=f"up to {most} free variables, not {most + 1}") as error:
        torchbf.minimize(spy.problem, 1, method=method, validation=0)
    assert "method='multilevel'" in str(error.value)
    assert not spy.calls


def test_the_method_that_is_advised_takes_more():
    assert len(torchbf.Optimizer(wide(20_000), 1000, method="multilevel").ask()) > 0


def test_fixing_variables_brings_a_problem_within_the_limit():
    result = torchbf.minimize(wide(100_000, free=2), 60, method="cobyqa", seed=0)
    assert result.x[:2].tolist() == pytest.approx([0.3, 0.3], abs=0.05)


@pytest.mark.parametrize(
    ("solver", "settings"),
    [
        ("Adam", ["replications"]),
        ("BADS", ["replications"]),
        ("Optuna", ["replications"]),
        ("CMA", ["replications"]),
        ("CatCMA", ["replications"]),
        ("COBYQA", ["replications"]),
        ("BFSAG", ["slots", "high_slots", "low_slots"]),
        ("BFBO", ["high_replications", "low_replications", "restarts", "raw_samples"]),
        ("MFKG", ["high_replications", "fantasies"]),
    ],
)
def test_a_baselines_counts_have_limits(solver, settings):
    for name in settings:
        with pytest.raises(ValueError, match=f"^{name} can be at most"):
            getattr(baselines, solver)(**{name: 10**9})


def test_one_fantasy_is_too_few():
    with pytest.raises(ValueError, match="fantasies must be an integer of at least 2, not 1"):
        baselines.MFKG(fantasies=1)


def test_gradients_at_once_are_limited_by_the_variables():
    for solver in (baselines.Adam(replications=101), baselines.BFSAG(slots=200, low_slots=101)):
        with pytest.raises(ValueError, match=r"1000 free variables.* at most 100, not 101"):
            torchbf.minimize(wide(1000), 1, method=solver, validation=0)


def test_starts_are_limited_by_the_variables_and_when_listed():
    with pytest.raises(ValueError, match="at most 200, not 201; give fewer for 1,000 free"):
        torchbf.minimize(wide(1000), 100, method="astro-df", starts=201)
    with pytest.raises(ValueError, match="with x0, can be at most 2,000, not 2,001"):
        torchbf.minimize(bowl(), 100, method="astro-df", starts=[[0.5, 0.5]] * 2000)


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
def test_absurd_sizes_are_refused_under_a_cap_on_memory():
    code = """if True:
        import os, resource, torchbf
        from pathlib import Path
        pages = int(Path("/proc/self/statm").read_text().split()[0])
        resource.setrlimit(resource.RLIMIT_AS, (pages * os.sysconf("SC_PAGE_SIZE") + 2**30,) * 2)
        def refusal(function, *arguments, **options):
            try:
                function(*arguments, **options)
            except ValueError as error:
                print(error)
        small, huge = (torchbf.Problem(max, x0=[0.0] * dim) for dim in (2, 100_000))
        for method in ("adam", "bfsag"):
            refusal(torchbf.minimize, huge, 100, method=method)
        refusal(torchbf.minimize, huge, 100, starts=2)
        refusal(torchbf.minimize, small, 100, starts=10**6)
        for name in ("runs", "replications", "checkpoints", "workers", "batch"):
            refusal(torchbf.compare, small, "adam", budget=100, **{name: 10**9})
    """
    done = subprocess.run([sys.executable, "-P", "-c", code], capture_output=True, timeout=120)
    refused = re.findall(r"^(\w+) (?:can be at most|takes up to)", done.stdout.decode(), re.M)
    expected = "adam bfsag starts starts runs replications checkpoints workers batch"
    assert refused == expected.split(), done.stderr.decode()


def test_the_runs_of_a_whole_comparison_are_limited():
    broken = bowl(high=lambda x, xi: high(x, xi) / 0)
    with pytest.raises(ValueError, match="at most 1,000,000, not 1,100,000; compare them in parts"):
        torchbf.compare(dict.fromkeys(range(11), broken), "astro-df", runs=100_000, budget=50)
