import copy
import math
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import nn
from torch.nn.utils import parameters_to_vector, prune, vector_to_parameters

import torchbf
from torchbf import Weights


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


def network():
    return nn.Sequential(nn.Linear(4, 9), nn.Tanh(), nn.Linear(9, 2))


def tied():
    module = nn.Sequential(nn.Linear(4, 4), nn.Tanh(), nn.Linear(4, 4))
    module[2].weight = module[0].weight
    return module


def reused():
    layer = nn.Linear(4, 4)
    return nn.Sequential(layer, nn.Tanh(), layer)


def partly_frozen():
    module = network()
    module[0].requires_grad_(False)
    return module


def normalised():
    module = nn.Sequential(nn.Linear(4, 3), nn.BatchNorm1d(3), nn.Dropout(), nn.Linear(3, 1))
    module(3 + torch.randn(20, 4))
    return module


def with_weights(module, x):
    """A copy of the module that holds `x`, by torch's own means."""
    module = copy.deepcopy(module).eval()
    vector_to_parameters(x.float(), [each for each in module.parameters() if each.requires_grad])
    return module


@pytest.mark.parametrize(
    ("make", "dim"),
    [(network, 65), (tied, 24), (reused, 20), (partly_frozen, 20), (normalised, 25)],
)
def test_each_row_has_its_own_weights_and_the_module_is_left_alone(make, dim):
    module = make()
    before, parameters = copy.deepcopy(module.state_dict()), list(module.parameters())
    weights = Weights(module)
    x, inputs = torch.randn(3, dim, dtype=torch.float64), torch.randn(3, 5, 4)
    expected = torch.stack([with_weights(module, x[i])(inputs[i]) for i in range(3)])

    torch.testing.assert_close(weights(x, inputs), expected)
    torch.testing.assert_close(weights(x[1], inputs[1]), expected[1])
    assert not weights(x, inputs).requires_grad
    torch.testing.assert_close(module.state_dict(), before, rtol=0, atol=0)
    assert list(map(id, module.parameters())) == list(map(id, parameters))
    assert all(each.training for each in module.modules())

    weights.load(x[2])
    torch.testing.assert_close(module.eval()(inputs[2]), expected[2])
    assert list(map(id, module.parameters())) == list(map(id, parameters))


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, torch.float64])
def test_the_module_keeps_its_dtype(dtype):
    module = network().to(dtype)
    start = parameters_to_vector(module.parameters()).detach()
    weights = Weights(module)
    assert weights.x0.dtype == weights.scale.dtype == torch.float64
    assert weights(weights.x0[None], torch.ones(1, 4, dtype=torch.float64)).dtype == dtype
    weights.load((2 * weights.x0).tolist())
    torch.testing.assert_close(parameters_to_vector(module.parameters()), 2 * start, rtol=0, atol=0)
    assert weights.x0.equal(start.double())


def test_weights_and_inputs_follow_the_module_to_its_device():
    weights = Weights(network())
    weights.module.to("meta")
    assert weights(weights.x0.repeat(3, 1), torch.ones(3, 4)).is_meta
    weights.load(weights.x0)
    assert all(each.is_meta for each in weights.module.parameters())


def test_inputs_may_be_trees_of_any_dtype_and_options_are_shared():
    class Lookup(nn.Module):
        def __init__(self):
            super().__init__()
            self.table, self.gain = nn.Embedding(3, 1), nn.Parameter(torch.tensor(1.0))

        def forward(self, given, offset):
            return self.gain * self.table(given["index"])[0] + offset

    x = torch.tensor([[2.0, 1, 2, 3], [10, 4, 5, 6]])
    assert Weights(Lookup())(x, {"index": torch.tensor([2, 0])}, offset=1).tolist() == [7, 41]


def test_zero_and_tiny_tensors_get_the_step_of_their_layer():
    module = network()
    nn.init.zeros_(module[0].bias)
    nn.init.normal_(module[2].weight, std=1e-4)
    weights = Weights(module)
    assert weights.scale.tolist() == pytest.approx([1 / 4] * 45 + [1 / 6] * 20)
    assert Weights(nn.LayerNorm(2)).scale.tolist() == [0.5] * 4
    assert Weights(nn.Conv2d(4, 1, 3)).scale.tolist() == pytest.approx([1 / 12] * 37)


def test_a_trained_tensor_gets_a_step_of_its_own_size():
    layer = nn.Linear(2, 1)
    vector_to_parameters(torch.tensor([8.0, 0, 0]), layer.parameters())
    assert Weights(layer).scale.tolist() == pytest.approx([8**0.5, 8**0.5, 8**-0.5])


def test_a_regression_finds_its_coefficients():
    layer = nn.Linear(2, 1)
    weights = Weights(layer)

    def loss(x, xi):
        return (weights(x, xi)[:, 0] - (xi[:, 0] - 2 * xi[:, 1] + 0.5)).square()

    def sample(n, generator):
        return torch.randn(n, 2, generator=generator)

    problem = torchbf.Problem(loss, sample=sample, x0=weights.x0, scale=weights.scale)
    weights.load(torchbf.minimize(problem, 1500, batch=64, seed=0).x)
    assert [*layer.weight[0].tolist(), layer.bias.item()] == pytest.approx([1, -2, 0.5], abs=0.1)


def diverged():
    layer = nn.Linear(1, 1)
    nn.init.constant_(layer.bias, math.nan)
    return layer


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: torch.tanh, "must be a torch.nn.Module"),
        (lambda: network().requires_grad_(False), "no parameter that requires a gradient"),
        (lambda: nn.LazyLinear(2), "weight has no values yet"),
        (lambda: nn.Linear(1, 1, device="meta"), "weight has no values yet"),
        (lambda: nn.Linear(1, 1, dtype=torch.complex64), "weight must hold real"),
        (diverged, "bias must hold real, finite"),
    ],
)
def test_a_module_that_cannot_be_tuned_is_refused(make, words):
    with pytest.raises((TypeError, ValueError), match=words):
        Weights(make())


def test_a_wrong_shape_is_explained_and_changes_nothing():
    weights = Weights(network())
    with pytest.raises(ValueError, match="each of the 65 trainable weights"):
        weights.load(torch.zeros(64))
    with pytest.raises(ValueError, match="flat list"):
        weights.load(torch.zeros(1, 65))
    with pytest.raises(ValueError, match="a tensor of 3 rows"):
        weights(torch.zeros(3, 65), torch.zeros(2, 4))
    assert Weights(weights.module).x0.equal(weights.x0)
    assert weights.module.training


def test_a_module_that_vmap_cannot_run_works_row_by_row():
    class Branching(nn.Linear):
        def forward(self, inputs):
            return super().forward(inputs if inputs.sum() > 0 else -inputs)

    weights, x, inputs = Weights(Branching(1, 1)), torch.ones(2, 2), -torch.ones(2, 1)
    with pytest.raises(RuntimeError, match="for each row"):
        weights(x, inputs)
    assert weights(x[0], inputs[0]).item() == 2


class Remembering(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer, self.calls = nn.Linear(1, 1), 0
        self.register_buffer("total", torch.zeros(1))
        self.register_buffer("state", torch.zeros(1))

    def forward(self, inputs):
        self.calls += 1
        self.total += 1
        self.state = self.last = self.state + self.layer(inputs)
        time.sleep(0.002)
        return self.state * self.total * self.calls


def test_no_state_is_kept_between_calls_from_any_threads():
    weights = Weights(module := Remembering())
    before, x = copy.deepcopy(module.state_dict()), torch.arange(32.0).view(16, 2)
    with ThreadPoolExecutor(4) as pool:
        outputs = list(pool.map(lambda row: weights(row, torch.ones(1)), x))
    assert torch.cat(outputs).equal(x.sum(dim=1))
    assert weights(x, torch.ones(16, 1))[:, 0].equal(x.sum(dim=1))
    torch.testing.assert_close(module.state_dict(), before)
    assert (module.calls, module.training, hasattr(module, "last")) == (0, True, False)


@pytest.mark.parametrize(
    "alter",
    [
        lambda layer: prune.l1_unstructured(layer, "weight", 0.3),
        nn.utils.spectral_norm,
        nn.utils.parametrizations.weight_norm,
    ],
)
def test_a_derived_weight_follows_x_and_is_put_back(alter):
    weights = Weights(layer := alter(nn.Linear(3, 2)).eval())
    before, x, inputs = layer.weight.clone(), torch.randn(4, len(weights.x0)), torch.randn(4, 3)
    outputs = weights(x, inputs)
    assert layer.weight.equal(before)
    weights.load(x[1])
    torch.testing.assert_close(layer(inputs[1]), outputs[1])


@pytest.mark.parametrize("frozen", [False, True])
@pytest.mark.parametrize(
    ("view", "width", "dim"), [(lambda w: w.t(), 3, 6), (lambda w: w.t()[1:], 2, 6)]
)
def test_weights_that_share_memory_are_one_variable(view, width, dim, frozen):
    module = nn.Sequential(nn.Linear(3, 2, bias=False), nn.Linear(2, width, bias=False))
    module[1].weight = nn.Parameter(view(module[0].weight), requires_grad=not frozen)
    weights, x, inputs = Weights(module), torch.randn(4, dim), torch.randn(4, 3)
    assert weights.x0.equal(module[0].weight.flatten().double())
    expected = view(x[2].view(2, 3)) @ x[2].view(2, 3) @ inputs[2]
    torch.testing.assert_close(weights(x, inputs)[2], expected)
    weights.load(x[2])
    torch.testing.assert_close(module(inputs[2]), expected)
