"""Gradients against closed forms, by every way that they can reach a solver."""

import gc
import math
import weakref

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import Script, bowl, high, normals, path_of, tensor

import torchbf
from torchbf import Optimizer, Problem, Query, Space, minimize


def cubic(x, xi):
    return (x**3).sum(dim=1) + xi[:, 0] * x[:, 0]


def answer_at_start(problem, count=4, fidelity="high", **options):
    """The answer for `count` rows at x0, with its gradient in the user's units."""
    seen = []

    def steps(task):
        answer = yield Query(fidelity, task.x0[None], count, gradient=True)
        seen.append(answer._replace(gradients=answer.gradients[0] / task.typical_step))

    minimize(problem, 1000, method=Script(steps), seed=0, validation=0, **options)
    return seen[0]


def assert_cubic(answer, sign=1, tolerance=1e-12):
    """At (1, 2) a value is 9 + ξ, and its gradient (3 + ξ, 12)."""
    noise = float(sign * answer.values.mean() - 9)
    assert (sign * answer.gradients).tolist() == pytest.approx([3 + noise, 12], abs=tolerance)


def stated(simulator=cubic, **changes):
    return Problem(simulator, sample=normals, x0=[1, 2], gradient=True).replace(**changes)


def writes_into_x(x, xi):
    return cubic(x.mul_(2) / 2, xi)


def finds_its_own(x, xi):
    x, noise = x.detach().numpy(), xi[:, 0].numpy()
    return (x**3).sum(axis=1) + noise * x[:, 0], 3 * x**2 + np.outer(noise, [1, 0])


@pytest.mark.parametrize("simulator", [cubic, writes_into_x, finds_its_own])
@pytest.mark.parametrize("changes", [{}, {"max_batch": 3}, {"scale": [1e-3, 50]}, {"crn": False}])
def test_the_solver_gets_the_mean_gradient(simulator, changes):
    assert_cubic(answer_at_start(stated(simulator, **changes)))
    assert_cubic(answer_at_start(stated(simulator, maximize=True, **changes)), sign=-1)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_gradients_are_taken_in_float32_and_under_any_mode(mode):
    with mode():
        assert_cubic(answer_at_start(stated(dtype=torch.float32)), tolerance=1e-5)


def test_a_fixed_variable_has_no_entry_and_a_logarithm_has_its_own():
    space = Space(fixed=(0, 4), rate=(1e-3, 10, "log"))

    def simulator(x, xi):
        return space.decode(x)["fixed"] * space.decode(x)["rate"] ** 2

    box = {"lower": [3, -math.inf], "upper": [3, math.inf]}
    problem = Problem(simulator, space=space, x0={"fixed": 3, "rate": 10}, gradient=True, **box)
    assert answer_at_start(problem).gradients.tolist() == pytest.approx([600])


@pytest.mark.parametrize("form", [lambda *each: each, lambda *each: torch.stack(each, dim=1)])
def test_constraints_have_gradients_and_keep_their_sign(form, monkeypatch):
    problem = stated(lambda x, xi: form(x[:, 0] ** 2, x.prod(dim=1)), constraints=1, maximize=True)
    monkeypatch.setattr(Script, "handles", {"constraints"})
    assert answer_at_start(problem).gradients.tolist() == [[-2, 0], [2, 1]]


def test_a_gradient_that_is_not_finite_is_dropped_and_its_value_kept():
    def simulator(x, xi):
        return x.sum(dim=1) + (x[:, 0] * (xi[:, 0] > 0)).sqrt()

    answer = answer_at_start(stated(simulator), count=20)
    assert 0 < answer.counts.item() == (answer.values == 4).sum() < answer.values.isfinite().sum()
    assert answer.gradients.tolist() == [1.5, 1]


@pytest.mark.parametrize(
    "broken",
    [
        lambda x, xi: cubic(x.detach(), xi),
        lambda x, xi: cubic(x.detach(), xi) * torch.ones(1, requires_grad=True),
        lambda x, xi: x.numpy().sum(axis=1),
        lambda x, xi: x.sum(dim=1).tolist(),
    ],
)
def test_a_broken_graph_is_named_at_the_first_call(broken):
    with pytest.raises(torchbf.SimulatorError, match="Keep x in torch") as caught:
        answer_at_start(stated(broken))
    assert caught.value.result.cost == 0


def test_a_network_gets_no_grad_and_no_graph_outlives_its_call():
    layer, other, outputs = torch.nn.Linear(2, 1).double(), torch.nn.Linear(1, 1).double(), []
    weights = torchbf.Weights(layer)

    def simulator(x, xi):
        hidden = weights(x, tensor([2, 5]).expand(len(x), 2))
        outputs.append(weakref.ref(hidden))
        return other(hidden).square()

    gradient = answer_at_start(Problem(simulator, x0=weights.x0, gradient=True)).gradients
    assert all(each.grad is None for each in [*layer.parameters(), *other.parameters()])
    gc.collect()
    assert outputs[0]() is None
    other(layer(tensor([2, 5]))).square().sum().backward()
    assert torch.allclose(gradient, torch.cat([layer.weight.grad[0], layer.bias.grad]))


def adjoint(x, seed, gradient=False):
    value = (x**3).sum() + seed % 7 * x[0]
    return (value, 3 * x**2 + [seed % 7, 0]) if gradient else value


@pytest.mark.parametrize("f", [adjoint, lambda x, seed: adjoint(x, seed, True)])
def test_a_rowwise_function_gives_its_own_gradient(f, tmp_path):
    problem = stated(torchbf.rowwise(f), sample=None)
    assert_cubic(answer_at_start(problem))
    assert_cubic(answer_at_start(problem, checkpoint=tmp_path / "run.jsonl"))
    assert torchbf.evaluate(problem, [0, 2], 5).mean == 8


@pytest.mark.parametrize(
    "tell",
    [
        lambda ids, y, g: {"values": y, "gradients": g},
        lambda ids, y, g: {"values": y.flip(0), "ids": ids[::-1], "gradients": g.flip(0).numpy()},
        lambda ids, y, g: {
            "values": pd.Series(y, ids),
            "gradients": dict(zip(ids[::-1], g.flip(0), strict=True)),
        },
        lambda ids, y, g: {
            "values": pd.Series(y, ids)[::-1],
            "gradients": pd.DataFrame(g.numpy()).assign(id=ids),
        },
    ],
)
def test_told_gradients_go_to_their_rows(tell):
    problem = bowl(gradient=True)
    optimizer = Optimizer(problem, 300, method="bfsag", seed=0)
    while not optimizer.done:
        request = optimizer.ask()
        y = problem.simulator(request.fidelity)(request.x.requires_grad_(), request.xi)
        optimizer.tell(**tell(request.ids, y.detach(), torch.autograd.grad(y.sum(), request.x)[0]))
    assert path_of(optimizer.result()) == path_of(minimize(problem, 300, method="bfsag", seed=0))


@pytest.mark.parametrize(
    ("given", "message"), [(None, "wants gradients"), (np.ones((2, 10)), "shape")]
)
def test_missing_or_misshapen_gradients_are_refused_and_nothing_is_charged(given, message):
    optimizer = Optimizer(bowl(gradient=True), 300, method="adam")
    request = optimizer.ask()
    with pytest.raises(ValueError, match=message):
        optimizer.tell(high(request.x, request.xi), gradients=given)
    assert (optimizer.cost, len(optimizer.pending)) == (0, 10)


@pytest.mark.parametrize(
    ("method", "gradient"), [("adam", True), ("bfsag", "low"), ("astro-df", True)]
)
def test_a_run_is_charged_what_a_meter_counts(method, gradient):
    problem, meter = bowl(gradient=gradient, gradient_cost=2.5), []

    def metered(simulator, cost):
        return lambda x, xi: (
            meter.append(len(x) * cost * (2.5 if x.requires_grad else 1)),
            simulator(x, xi),
        )[1]

    problem = problem.replace(high=metered(problem.high, 1), low=metered(problem.low, 0.1))
    result = minimize(problem, 3000, method=method, seed=0, starts=2)
    assert result.cost == pytest.approx(sum(meter), rel=1e-12)
    assert (result.n_gradient > 0) == (method != "astro-df")
    assert (result.x - 0.3).abs().max() < 0.1


def fine(x, xi):
    return high(x, xi) + 0.3 * (0.7 + 0.2 * xi[:, 1] > x[:, 0])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("simulator", "verdict"),
    [
        (high, "agree"),
        (lambda x, xi: (x[:, 0] - 0.7 - 0.2 * xi[:, 1]).abs() + (9 * x[:, 1]).sin(), "agree"),
        (fine, "blind"),
        (lambda x, xi: x[:, 0] + x[:, 1].detach(), "blind"),
        (lambda x, xi: (1e5 * x.sum(dim=1) + xi[:, 0]).sin(), "unstable"),
    ],
)
def test_check_says_when_autograd_is_blind(simulator, verdict, seed):
    diagnosis = torchbf.check(bowl(high=simulator, gradient="high"), 1000, seed)
    assert diagnosis.findings["gradient"].verdict == verdict
    assert diagnosis.cost <= 1000
