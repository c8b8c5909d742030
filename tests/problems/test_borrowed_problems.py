import math
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from botorch.test_functions import multi_fidelity
from helpers import needs_simopt, tensor

import torchbf
from torchbf import problems


@needs_simopt
def test_every_simopt_problem_is_a_pure_function_of_its_seed():
    assert len(problems.simopt_names()) >= 10
    for name in problems.simopt_names():
        problem = problems.from_simopt(name)
        x = (problem.x0 + 0.3).repeat(3, 1)
        first, _, again = problem.high(x, torch.tensor([5, 2**32 - 1, 5])).tolist()
        assert math.isfinite(first)
        assert first == again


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


@pytest.mark.parametrize("name", ["MM1-1", "SSCONT-1", "IRONORECONT-1"])
@needs_simopt
def test_a_shorter_run_is_a_low_fidelity_on_the_same_scale(name):
    problem, seeds = problems.from_simopt(name, low_cost=0.5), torch.arange(30)
    high, low = (f(problem.x0.repeat(30, 1), seeds) for f in (problem.high, problem.low))
    assert not high.equal(low)
    assert abs(high.mean() - low.mean()) < high.std()


@needs_simopt
def test_a_simopt_problem_that_does_not_fit_is_refused(monkeypatch):
    with pytest.raises(ValueError, match="Choose from: AMBULANCE-1"):
        problems.from_simopt("DUALSOURCING-1")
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
