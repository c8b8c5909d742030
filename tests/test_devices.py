import pytest
import torch
from helpers import Spy, bowl, height, high, path_of

import torchbf
from torchbf import streams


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
