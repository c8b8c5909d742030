"""What every method promises."""

import dataclasses
import random
from collections import Counter
from importlib.util import find_spec

import numpy as np
import pytest
import torch
from helpers import Spy, bowl, height, high, low, path_of

import torchbf
from torchbf.solvers.registry import METHODS, resolve_method

BUDGET = 250
# These fit a model for each single replication.
SMALL_BUDGETS = {"botorch": 14, "bads": 50, "optuna": 50}
OPTIONAL = {"bads": "pybads", "optuna": "optuna"}

# Fewer and cheaper iterations, since each takes the Bayesian methods up to a second.
LIGHT = {"restarts": 1, "raw_samples": 8, "high_replications": 25}
SETTINGS = {
    "botorch": {"restarts": 1, "raw_samples": 8},
    "bfbo": LIGHT,
    "botorch-mfkg": LIGHT | {"fantasies": 2, "high_replications": 35, "low_replications": 200},
}


@pytest.fixture(params=METHODS)
def method(request):
    if request.param in OPTIONAL and not find_spec(OPTIONAL[request.param]):
        pytest.skip(f"{request.param} is an optional extra")
    return dataclasses.replace(resolve_method(request.param), **SETTINGS.get(request.param, {}))


@pytest.fixture
def budget(method):
    return SMALL_BUDGETS.get(method.name, BUDGET)


def bought_twice(spy):
    """How many rows repeat an earlier fidelity, x and xi. A row of `both` counts as each."""
    rows = Counter(
        (fidelity, *row)
        for name, x, xi, _ in spy.calls
        for fidelity in (("high", "low") if name == "both" else (name,))
        for row in torch.column_stack([x, xi]).tolist()
    )
    return rows.total() - len(rows)


def known_repeat(method, problem):
    """Why `method` is known to repeat low rows on `problem`, if it is."""
    if method.name == "astro-bfdf-plus":
        return "it buys a few low rows of its first design again"
    if method.name == "astro-bfdf" and problem.both:
        return "`both` brings low rows that it has, at no cost beyond that of the high ones"
    return None


def flaky(x, xi):
    """Fails along an edge, and on one input in twenty."""
    values = torch.where(xi[:, 1] > 1.65, torch.nan, high(x, xi))
    return torch.where(x[:, 1] > 0.85, -torch.inf, values)


def global_state():
    return (
        torch.get_rng_state().tolist(),
        np.random.get_state()[1].tolist(),
        np.random.get_state()[2],
        random.getstate(),
        torch.get_default_dtype(),
        torch.get_num_threads(),
    )


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"crn": False, "high_cost": 0.7, "low_cost": 0.11, "max_batch": 9},
        {"both": lambda x, xi: (high(x, xi), low(x, xi)), "lower": [0.1 + 0.2, 1 / 3]},
    ],
    ids=["plain", "independent", "both"],
)
def test_a_run_is_in_budget_in_the_box_and_truly_counted(method, budget, changes):
    spy = Spy(problem := bowl(**changes))
    result = torchbf.minimize(spy.problem, budget, method=method, seed=0)
    n_high, n_low = spy.rows("high", "both"), spy.rows("low")
    assert (result.n_high, result.n_low) == (n_high, n_low)
    assert result.cost == n_high * problem.high_cost + n_low * problem.low_cost <= budget
    assert ((problem.lower <= spy.points) & (spy.points <= problem.upper)).all()
    assert max(len(x) for _, x, *_ in spy.calls) <= (problem.max_batch or np.inf)
    assert path_of(result)[0] == (0, [0.8, 0.7])
    assert height(result.x[None]) < height(problem.x0[None])
    assert bought_twice(spy) == 0 or known_repeat(method, problem)


@pytest.mark.parametrize("crn", [True, False])
def test_no_replication_is_bought_twice_at_a_corner_optimum(method, budget, crn, request):
    both = (lambda x, xi: (high(x, xi), low(x, xi))) if crn else None
    spy = Spy(bowl(lower=0.6, crn=crn, both=both))
    result = torchbf.minimize(spy.problem, budget, method=method, seed=0)
    assert height(result.x[None]) < height(spy.problem.x0[None])
    if reason := known_repeat(method, spy.problem):
        request.applymarker(pytest.mark.xfail(reason=reason, strict=True))
    assert bought_twice(spy) == 0


def test_one_seed_gives_one_run_by_minimize_or_ask_tell_and_global_state_is_untouched(
    method, budget
):
    problem, before = bowl(), global_state()
    result = torchbf.minimize(problem, budget, method=method, seed=5)
    assert global_state() == before

    torch.manual_seed(99)
    np.random.seed(99)
    optimizer = torchbf.Optimizer(problem, budget, method=method, seed=5)
    while not optimizer.done:
        request = optimizer.ask()
        optimizer.tell(getattr(problem, request.fidelity)(request.x, request.xi))
    assert path_of(optimizer.result()) == path_of(result)
    assert str(optimizer.result()) == str(result)


def test_a_run_cut_off_anywhere_resumes_to_the_same_result(method, budget, tmp_path):
    def run(path):
        spy = Spy(bowl())
        return torchbf.minimize(
            spy.problem, budget, method=method, seed=3, checkpoint=path
        ), spy.calls

    whole, calls = run(tmp_path / "whole")
    journal = (tmp_path / "whole").read_bytes()
    for cut in np.linspace(0, len(journal), 3 if method.name in SETTINGS | SMALL_BUDGETS else 7)[
        1:
    ].astype(int):
        (tmp_path / "cut").write_bytes(journal[:cut])
        resumed, new_calls = run(tmp_path / "cut")
        assert (str(resumed), path_of(resumed)) == (str(whole), path_of(whole))
        assert len(new_calls) == len(calls) - journal[: journal.rfind(b"\n", 0, cut) + 1].count(
            b'{"rows"'
        )
        assert (tmp_path / "cut").read_bytes() == journal


def test_failed_outputs_are_counted_and_survived(method, budget):
    spy = Spy(bowl(high=flaky))
    result = torchbf.minimize(spy.problem, budget, method=method, seed=1)
    assert result.n_failed == sum(int((~call[3].isfinite()).sum()) for call in spy.calls) > 0
    assert result.status in ("budget", "converged")
    assert height(result.x[None]) < height(spy.problem.x0[None])


def test_a_simulator_that_always_fails_is_reported(method):
    problem = bowl(high=lambda x, xi: x[:, 0] * torch.nan)
    result = torchbf.minimize(problem, 10_000, method=method, seed=0)
    assert result.status == "failed"
    assert "x0" in result.message
    assert torch.equal(result.x, problem.x0)
    assert result.n_low == 0
    assert result.n_high <= max(60, 6 * getattr(method, "high_replications", 0))
