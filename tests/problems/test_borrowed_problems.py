import math
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from botorch.test_functions import multi_fidelity
from helpers import needs_simopt, tensor

import torchbf
from torchbf import problems
from torchbf.problems.simopt_adapter import STREAM


def original(name, **factors):
    from simopt.directory import problem_directory

    return problem_directory[name](**factors)


def simopts_replications(source, x, first, count):
    from mrg32k3a.mrg32k3a import MRG32k3a
    from simopt.base import Solution

    solution = Solution(x, source)
    streams = range(source.model.n_rngs)
    solution.attach_rngs([MRG32k3a(s_ss_sss_index=[STREAM, i, first]) for i in streams])
    source.simulate(solution, count)
    constraints = solution.stoch_constraints.reshape(count, -1)
    return np.hstack([solution.objectives, constraints]).tolist()


@needs_simopt
def test_every_simopt_problem_gives_simopts_own_replications():
    from simopt.directory import problem_directory

    assert set(problem_directory) - set(problems.simopt_names()) == {"ERM-EXAMPLE-1", "NETWORK-1"}
    for name in problems.simopt_names():
        problem = problems.from_simopt(name)
        x = (problem.x0 + 1).clamp(max=problem.upper)
        ours = problem.high(x.repeat(2, 1), torch.tensor([2**32 - 1, 2**32 - 2])).view(2, -1)
        theirs = simopts_replications(original(name), (*problem.params(x).values(),), 2**32 - 2, 2)
        assert ours.shape == (2, 1 + problem.constraints), name
        assert ours.isfinite().all(), name
        assert ours.flip(0).tolist() == theirs, name


@pytest.mark.parametrize(
    ("name", "whole"),
    [("CONTAM-1", [True] * 5), ("IRONORE-1", [False, True, False, False]), ("CONTAM-2", None)],
)
@needs_simopt
def test_simopts_discrete_variables_are_whole_numbers(name, whole):
    integer = problems.from_simopt(name).integer
    assert (integer if integer is None else integer.tolist()) == whole


@pytest.mark.parametrize(
    ("name", "safe", "unsafe"),
    [
        ("CHESS-1", 300, 20),  # Players wait long for a close match.
        ("CONTAM-1", 1, 0),  # Contamination spreads where nothing prevents it.
        ("CONTAM-2", 1, 0),
        ("FACSIZE-1", 300, 50),  # Small facilities run out.
        ("SAN-2", 0.1, 8),  # Slow tasks miss their deadlines.
    ],
)
@needs_simopt
def test_a_stochastic_constraint_is_above_zero_where_it_is_broken(name, safe, unsafe):
    problem = problems.from_simopt(name)

    def worst(level):
        x = torch.full((10, problem.dim), float(level), dtype=torch.float64)
        return problem.high(x, torch.arange(10))[:, 1:].mean(dim=0).max()

    assert worst(safe) <= 0 < worst(unsafe)


@pytest.mark.parametrize(
    ("name", "most"),
    [("AMUSEMENTPARK-1", 100), ("FACSIZE-2", 330), ("RMITD-1", 5), ("TABLEALLOCATION-1", 9)],
)
@pytest.mark.parametrize("label", ["built in", "a user's own"])
@needs_simopt
def test_known_constraints_allow_just_what_simopt_allows(name, most, label):
    source = original(name)
    if label == "a user's own":
        source = type("Own", (type(source),), {"class_name_abbr": "OWN"})()
    x = torch.randint(most, (1000, source.dim), generator=torch.Generator().manual_seed(0))
    theirs = [source.check_deterministic_constraints(tuple(row)) for row in x.tolist()]
    ours = problems.from_simopt(source).known_constraints(x.double())
    assert (ours <= 0).all(dim=1).tolist() == theirs
    assert 0.1 < np.mean(theirs) < 0.9


@needs_simopt
def test_a_known_constraint_follows_the_factors_given():
    source = original("FACSIZE-2", fixed_factors={"installation_budget": 320.0})
    problem = problems.from_simopt(source)
    assert problem.known_constraints(problem.x0[None]).tolist() == [[-20]]


@pytest.mark.parametrize("name", ["MM1-1", "SSCONT-1", "SAN-1"])
@needs_simopt
def test_a_simopt_problem_gives_the_serial_values_on_threads(name):
    problem, seeds = problems.from_simopt(name), torch.arange(16)
    x, interval = problem.x0 + 0.1 * seeds[:, None], sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as threads:
            values = torch.cat(list(threads.map(problem.high, x.split(1), seeds.split(1))))
    finally:
        sys.setswitchinterval(interval)
    assert values.tolist() == problem.high(x, seeds).tolist()


@needs_simopt
def test_simopts_newsvendor_is_maximised_at_the_critical_fractile():
    result = torchbf.minimize(problems.from_simopt("CNTNEWS-1"), 600, seed=0)
    # Burr demand with c = 2 and k = 20; a unit short loses 4, and so does one left over.
    assert float(result.x) == pytest.approx(math.sqrt(2 ** (1 / 20) - 1), abs=0.03)


@pytest.mark.parametrize("name", ["MM1-1", "SSCONT-1", "IRONORECONT-1", "DUALSOURCING-1"])
@needs_simopt
def test_a_shorter_run_is_a_low_fidelity_on_the_same_scale(name):
    problem, seeds = problems.from_simopt(name, low_cost=0.5), torch.arange(30)
    high, low = (f(problem.x0.repeat(30, 1), seeds) for f in (problem.high, problem.low))
    assert not high.equal(low)
    assert abs(high.mean() - low.mean()) < high.std()


@needs_simopt
def test_a_simopt_problem_that_does_not_fit_is_refused(monkeypatch):
    for source, reason in [
        ("NETWORK-1", "no equality constraints"),
        (original("NETWORK-1"), "no equality constraints"),
        ("ERM-EXAMPLE-1", "data file"),
        ("HOTELL-1", "Did you mean 'HOTEL-1'"),
        (3, "no SimOpt problem"),
    ]:
        with pytest.raises(ValueError, match=reason):
            problems.from_simopt(source)
    monkeypatch.setitem(sys.modules, "simopt.directory", None)
    with pytest.raises(ImportError, match="pip install simoptlib"):
        problems.from_simopt("SAN-1")


@pytest.mark.parametrize(
    "name",
    [
        "AugmentedBranin",
        "AugmentedHartmann",
        "AugmentedRosenbrock",
        "WingWeightMultiFidelity",
        "BoreholeMultiFidelity",
    ],
)
def test_a_botorch_function_is_minimised_towards_its_stated_optimum(name):
    size = {"dim": 4} if name == "AugmentedRosenbrock" else {}
    problem = problems.from_botorch(getattr(multi_fidelity, name)(**size))
    result = torchbf.minimize(problem, 300, seed=0)
    start, end = problem.true_mean(torch.stack([problem.x0, result.x])) - problem.optimum
    assert -1e-3 < end / start < 0.1


def test_a_botorch_function_keeps_its_fidelities_noise_and_sign():
    function = multi_fidelity.AugmentedBranin(noise_std=2.0, negate=True)
    problem, x = problems.from_botorch(function), tensor([[1.0, 3.0]])
    exact = function(tensor([[1, 3, 1], [1, 3, 0]]), noise=False)
    assert problem.maximize
    assert problem.high(x, tensor([[1, 0]])) == exact[0] + 2
    assert problem.low(x, tensor([[1, 0]])) == exact[1]
    with pytest.raises(ValueError, match="an instance of"):
        problems.from_botorch(multi_fidelity.AugmentedBranin)


@needs_simopt
def test_simopt_allows_the_start_and_every_finite_bound_of_a_plain_box():
    from simopt.directory import problem_directory

    for name in torchbf.problems.simopt_names():
        problem, theirs = torchbf.problems.from_simopt(name), problem_directory[name]()
        if problem.known_constraints is None:
            for bound in (problem.x0, problem.lower, problem.upper):
                point = tuple(bound.where(bound.isfinite(), problem.x0).tolist())
                assert theirs.check_deterministic_constraints(point), name
