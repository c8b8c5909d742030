import pytest
import torch
from helpers import Spy, bowl, height, high, path_of

import torchbf
from torchbf.simulation import streams


def test_a_call_that_runs_out_of_memory_is_halved_with_the_same_results():
    def cramped(x, xi):
        if len(x) > 6:
            raise torch.cuda.OutOfMemoryError
        return high(x, xi)

    roomy, halved = (torchbf.minimize(bowl(high=f), 300, seed=0) for f in (high, cramped))
    assert (str(halved), path_of(halved)) == (str(roomy), path_of(roomy))


def test_one_row_that_does_not_fit_is_an_error():
    def full(x, xi):
        raise MemoryError

    with pytest.raises(torchbf.SimulatorError, match="MemoryError"):
        torchbf.minimize(bowl(high=full), 100)


@pytest.mark.parametrize("method", ["astro-bfdf-plus", "astro-bfdf"])
def test_rounding_of_float32_outputs_is_not_chased(method):
    def run(finish):
        problem = bowl(high=lambda x, xi: finish((100 + height(x)).float()), low=None)
        return torchbf.minimize(problem, 5000, method=method, seed=0, validation=0)

    known, hidden = run(lambda values: values), run(torch.Tensor.double)
    assert known.status == "converged"
    assert known.x.tolist() == pytest.approx([0.3, 0.3], abs=0.01)
    assert known.cost < hidden.cost


def test_inputs_go_to_the_problems_device_and_the_solver_stays_on_the_cpu(monkeypatch):
    # The meta device stands in for a GPU. It has no generator, and its tensors have no values.
    devices, make = [], streams.make_generator

    def on_the_cpu(*key, device):
        devices.append(str(device))
        return make(*key)

    monkeypatch.setattr(streams, "make_generator", on_the_cpu)
    problem = bowl(device="meta", dtype=torch.float32)
    with torch.device("meta"):
        optimizer = torchbf.Optimizer(problem, 60, seed=0)
        while not optimizer.done:
            request = optimizer.ask()
            assert (request.x.is_meta, request.xi.is_meta, request.x.dtype) == (
                True,
                True,
                torch.float32,
            )
            optimizer.tell([float(i % 3) for i in range(len(request.x))])
    assert set(devices) == {"meta"}
    assert optimizer.result().x.device.type == "cpu"


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_a_simulator_on_cuda():
    def sample(n, generator):
        return torch.randn(n, 2, generator=generator, device=generator.device)

    spy = Spy(bowl(sample=sample, device="cuda", dtype=torch.float32))
    result = torchbf.minimize(spy.problem, 500, seed=0)
    assert all(x.is_cuda and xi.is_cuda for _, x, xi, _ in spy.calls)
    assert result.x.tolist() == pytest.approx([0.3, 0.3], abs=0.03)


def test_a_failed_allocation_on_the_cpu_halves_the_call():
    def cramped(x, xi):
        if len(x) > 6:
            torch.empty(2**60, dtype=torch.uint8)
        return high(x, xi)

    roomy, halved = (torchbf.minimize(bowl(high=f), 300, seed=0) for f in (high, cramped))
    assert path_of(halved) == path_of(roomy)


def test_float64_on_mps_is_refused_with_the_remedy():
    with pytest.raises(ValueError, match=r"dtype=torch\.float32"):
        bowl(device="mps")
    assert bowl(device="mps", dtype=torch.float32).device.type == "mps"


def training(x, xi):
    weight = torch.ones_like(x, requires_grad=True)
    (slope,) = torch.autograd.grad((weight * x * xi).sum(), weight)
    return high(x, xi) + 0.01 * slope[:, 0]


@pytest.mark.parametrize(
    "use",
    [
        lambda p: path_of(torchbf.minimize(p, 100, seed=0)),
        lambda p: path_of(torchbf.minimize(p, 30, method="bfbo", seed=0)),
        lambda p: torchbf.evaluate(p, p.x0, 10, seed=0),
        lambda p: torchbf.check(p, seed=0).findings["high"],
        lambda p: [r.values for r in torchbf.compare(p, "astro-df", runs=2, budget=60).runs],
    ],
)
def test_inference_mode_changes_nothing(use):
    with torch.inference_mode():
        inside = use(bowl(high=training))
    assert inside == use(bowl(high=training))


def test_a_network_that_was_built_in_inference_mode_still_runs_there():
    with torch.inference_mode():
        network = torch.nn.Sequential(torch.nn.Linear(2, 2), torch.nn.Linear(2, 1)).double()
        problem = bowl(high=lambda x, xi: network(x))
        mean = torchbf.evaluate(problem, problem.x0, 3).mean
        assert mean == pytest.approx(float(network(problem.x0)))


def test_ask_ignores_the_callers_default_device_and_inference_mode():
    def sample(n, generator):
        return torch.randn(n, 2, generator=generator)

    expected = torchbf.Optimizer(bowl(sample=sample), 100, seed=0).ask()
    optimizer = torchbf.Optimizer(bowl(sample=sample), 100, seed=0)
    with torch.device("meta"), torch.inference_mode():
        request = optimizer.ask()
    assert request.xi.equal(expected.xi)
    assert not request.x.is_inference()
