"""What every method promises."""

import dataclasses
import random
from importlib.util import find_spec
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from helpers import Spy, bowl, height, high, low, path_of

import torchbf
from torchbf.baselines import mfkg
from torchbf.solvers.registry import METHODS, resolve_method

BUDGET = 250
# These fit a model for every few replications.
SMALL_BUDGETS = {
    "astro-bfdf-plus": 40,
    "botorch": 10,
    "bads": 50,
    "optuna": 30,
    "tpe-hyperband": 30,
    "cobyqa": 120,
}
OPTIONAL = {
    "bads": "pybads",
    "catcma": "cmaes",
    "optuna": "optuna",
    "sep-cma": "cmaes",
    "pgpe": "evotorch",
    "tpe-hyperband": "optuna",
}

# Fewer and cheaper iterations, since each takes the Bayesian methods up to a second.
LIGHT = {"restarts": 1, "raw_samples": 8, "high_replications": 50}
SETTINGS = {
    "botorch": {"restarts": 1, "raw_samples": 8},
    "bfbo": LIGHT,
    "botorch-mfkg": LIGHT | {"fantasies": 2, "high_replications": 35, "low_replications": 280},
}


@pytest.fixture(scope="module", autouse=True)
def brief_knowledge_gradient():
    """Its optimiser has no setting for the iterations, of which each takes BoTorch 20 ms."""
    optimise = mfkg.optimize_acqf_mixed

    def briefly(*arguments, options, **settings):
        return optimise(*arguments, options=options | {"maxiter": 1}, **settings)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(mfkg, "optimize_acqf_mixed", briefly)
        yield


@pytest.fixture(scope="module", params=[name for name in METHODS if name != "auto"])
def method(request):
    if request.param in OPTIONAL and not find_spec(OPTIONAL[request.param]):
        pytest.skip(f"{request.param} is an optional extra")
    return dataclasses.replace(resolve_method(request.param), **SETTINGS.get(request.param, {}))


@pytest.fixture(scope="module")
def budget(method):
    return SMALL_BUDGETS.get(method.name, BUDGET)


@pytest.fixture(scope="module")
def plain(method, budget, tmp_path_factory):
    """One run on the plain bowl, for several tests to look at."""
    spy, path, before = Spy(bowl()), tmp_path_factory.mktemp("plain") / "run", global_state()
    result = torchbf.minimize(spy.problem, budget, method=method, seed=5, checkpoint=path)
    return SimpleNamespace(
        spy=spy, result=result, journal=path.read_bytes(), before=before, after=global_state()
    )


def bought_twice(spy, method):
    """How many rows repeat an earlier fidelity, x and xi. A row of `both` counts as each.

    `astro-bfdf` may have more low replications at a point than high ones. When it adds high ones,
    `both` brings their low ones again as a free by-product, and that is no purchase.
    """
    seen, repeats = set(), 0
    for name, x, xi, _ in spy.calls:
        for fidelity in ("high", "low") if name == "both" else (name,):
            free = (method.name, name, fidelity) == ("astro-bfdf", "both", "low")
            for row in torch.column_stack([x, xi]).tolist():
                repeats += (fidelity, *row) in seen and not free
                seen.add((fidelity, *row))
    return repeats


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


def assert_soundly_spent(result, spy, method, budget):
    problem = spy.problem
    n_high, n_low = spy.rows("high", "both"), spy.rows("low")
    assert (result.n_high, result.n_low) == (n_high, n_low)
    assert result.cost == n_high * problem.high_cost + n_low * problem.low_cost <= budget
    assert ((problem.lower <= spy.points) & (spy.points <= problem.upper)).all()
    assert max(len(x) for _, x, *_ in spy.calls) <= (problem.max_batch or np.inf)
    assert path_of(result)[0] == (0, [0.8, 0.7])
    assert height(result.x[None]) < height(problem.x0[None])
    assert bought_twice(spy, method) == 0


def test_a_run_is_in_budget_in_the_box_truly_counted_and_buys_nothing_twice(method, budget, plain):
    assert_soundly_spent(plain.result, plain.spy, method, budget)


@pytest.mark.parametrize(
    "changes",
    [
        {"crn": False, "high_cost": 0.7, "low_cost": 0.11, "max_batch": 9},
        {"both": lambda x, xi: (high(x, xi), low(x, xi))},
    ],
    ids=["independent", "both"],
)
def test_the_same_holds_at_a_corner_optimum(method, budget, changes):
    # The box folds many points onto its corner, and these bounds are easily lost to rounding.
    spy = Spy(bowl(lower=[0.1 * 6, 4 / 7], **changes))
    result = torchbf.minimize(spy.problem, budget, method=method, seed=0)
    assert_soundly_spent(result, spy, method, budget)


@pytest.mark.parametrize("seed", [1, 3, 5])
def test_checking_a_step_of_the_low_fidelity_buys_nothing_twice(seed):
    spy, method = Spy(bowl(crn=False)), torchbf.AstroBFDFPlus()
    torchbf.minimize(spy.problem, 120, method=method, seed=seed)
    assert bought_twice(spy, method) == 0


def test_global_state_is_untouched(plain):
    assert plain.after == plain.before


def test_one_seed_gives_one_run_by_minimize_or_ask_tell(method, budget, plain):
    problem = bowl()
    torch.manual_seed(99)
    np.random.seed(99)
    optimizer = torchbf.Optimizer(problem, budget, method=method, seed=5)
    while not optimizer.done:
        request = optimizer.ask()
        optimizer.tell(getattr(problem, request.fidelity)(request.x, request.xi))
    assert path_of(optimizer.result()) == path_of(plain.result)
    assert str(optimizer.result()) == str(plain.result)


def test_a_run_cut_off_anywhere_resumes_to_the_same_result(method, budget, plain, tmp_path):
    journal, path = plain.journal, tmp_path / "cut"
    shares = [0.6] if method.name in SETTINGS else [0.3, 0.6, 1]
    for cut in (int(share * len(journal)) for share in shares):
        path.write_bytes(journal[:cut])
        spy = Spy(bowl())
        resumed = torchbf.minimize(spy.problem, budget, method=method, seed=5, checkpoint=path)
        assert (str(resumed), path_of(resumed)) == (str(plain.result), path_of(plain.result))
        answered = journal[: journal.rfind(b"\n", 0, cut) + 1].count(b'{"rows"')
        assert len(spy.calls) == len(plain.spy.calls) - answered
        assert path.read_bytes() == journal


def test_failed_outputs_are_counted_and_survived(method, budget):
    spy = Spy(bowl(high=flaky))
    result = torchbf.minimize(spy.problem, budget, method=method, seed=1)
    assert result.n_failed == sum(int((~call[3].isfinite()).sum()) for call in spy.calls) > 0
    # The minimum of one sample is no claim about the mean.
    assert result.status in ("budget", "stopped" if method.name == "fixed-sample" else "converged")
    assert height(result.x[None]) < height(spy.problem.x0[None])


def test_a_simulator_that_always_fails_is_reported(method):
    problem = bowl(high=lambda x, xi: x[:, 0] * torch.nan)
    result = torchbf.minimize(problem, 10_000, method=method, seed=0)
    assert result.status == "failed"
    assert "x0" in result.message
    assert torch.equal(result.x, problem.x0)
    assert result.n_low == 0
    assert result.n_high <= max(60, 6 * getattr(method, "high_replications", 0))
