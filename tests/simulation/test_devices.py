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


def test_seeds_are_drawn_on_the_cpu_for_any_device():
    # The meta device has no generator, so it could draw none.
    assert torchbf.Optimizer(torchbf.Problem(x0=[0.0], device="meta"), 50).ask().xi.is_meta


def test_known_constraints_stay_on_the_cpu_unless_they_need_the_device():
    seen = []

    def limit(x):
        seen.append(x.device.type)
        return x.sum(dim=1) - 1

    def on_device(x):
        seen.append(x.device.type)
        if not x.is_meta:
            raise RuntimeError("Expected all tensors to be on the same device")
        return [-1.0] * len(x)

    torchbf.Optimizer(torchbf.Problem(x0=[0.0], known_constraints=limit, device="meta"), 50).ask()
    assert set(seen) == {"cpu"}
    seen.clear()
    problem = torchbf.Problem(x0=[0.0], known_constraints=on_device, device="meta")
    torchbf.Optimizer(problem, 50).ask()
    assert (seen[0], set(seen[1:])) == ("cpu", {"meta"})


def test_true_means_get_the_points_that_the_simulator_gets():
    seen = set()

    def exact(x):
        seen.add(x.dtype)
        return x[:, 0] ** 2 - 9

    problem = torchbf.Benchmark(
        lambda x, xi: (exact(x), exact(x)),
        x0=[1.0],
        budget=10,
        constraints=1,
        dtype=torch.float32,
        true_mean=exact,
        true_constraints=exact,
    )
    assert torchbf.compare(problem, "astro-bfdf-plus", runs=1).yardsticks["problem 1"].start == -8
    assert seen == {torch.float32}


@pytest.mark.parametrize("where", ["function", "problem"])
def test_a_botorch_function_runs_in_float32(where):
    from botorch.test_functions.multi_fidelity import AugmentedHartmann

    function = AugmentedHartmann(noise_std=0.1)
    exact = float(function.evaluate_true(torch.tensor([[0.5] * 6 + [1.0]], dtype=torch.float64)))
    if where == "function":
        problem = torchbf.problems.from_botorch(function.float())
    else:
        problem = torchbf.problems.from_botorch(function).replace(dtype=torch.float32)
    spy = Spy(problem)
    assert torchbf.evaluate(spy.problem, problem.x0, 400, 0).mean == pytest.approx(exact, abs=0.02)
    assert {each.dtype for _, x, _, y in spy.calls for each in (x, y)} == {torch.float32}
