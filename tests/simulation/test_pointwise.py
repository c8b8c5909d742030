"""Simulators of one point, and users' torch code, against plain autograd."""

import weakref
from functools import partial

import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.checkpoint import checkpoint

import torchbf
from torchbf import Problem, Query, Shocks, Weights, pointwise

F64 = torch.float64


def bowl(x, xi):
    return (x - 1 + 0.1 * xi).square().sum(dim=-1) + 0.1 * x.sin().sum(dim=-1)


def problem_of(simulator, **arguments):
    return Problem(
        simulator, **{"x0": [0.0] * 10, "sample": Shocks(10), "gradient": True} | arguments
    )


def answer_of(problem, counts=(3, 3, 5), moves=(0.0, 0.0, 0.2), **options):
    """What a solver receives for gradients at a repeated point and at another."""
    answers = []

    class Asking(torchbf.Solver):
        name, handles = "asking", frozenset({"constraints", "combine"})

        def solve(self, task):
            points = task.x0 + torch.tensor(moves, dtype=F64)[:, None]
            starts = [8 * i for i in range(len(counts))]
            answers.append((yield Query("high", points, counts, starts, True, **options)))
            return torchbf.Stop(torchbf.Status.STOPPED, "it has its answer")

    torchbf.minimize(problem, 10_000, method=Asking(), seed=0, validation=0)
    return answers[0]


def limited(x, xi):
    return bowl(x, xi), (x * xi).sum(dim=-1) - 1


def failing(x, xi):
    return bowl(x, xi) + (x[..., 0] + 0.3 + xi[:, 0]).sqrt()


def adjoint(x, xi):
    return (x - xi).square().sum(dim=-1).detach(), 2 * (x - xi).detach()


@pytest.mark.parametrize("max_batch", [None, 2])
@pytest.mark.parametrize(
    ("f", "arguments"), [(bowl, {}), (limited, {"constraints": 1}), (failing, {}), (adjoint, {})]
)
def test_each_group_gets_the_mean_gradient_of_its_own_rows(f, arguments, max_batch):
    expected = answer_of(problem_of(f, **arguments))
    found = answer_of(problem_of(pointwise(f), max_batch=max_batch, **arguments))
    torch.testing.assert_close(found, expected, equal_nan=True)
    assert (f is failing) == bool(found.counts.sum() < 11)


def test_weighted_sums_of_outputs_take_the_same_gradients():
    stated = {"outputs": 2, "combine": lambda means, x: means.square().sum(dim=1)}
    weights = torch.arange(6.0, dtype=F64).view(3, 1, 2)
    found, expected = (
        answer_of(problem_of(f, **stated), weights=weights) for f in (pointwise(limited), limited)
    )
    torch.testing.assert_close(found, expected)


def test_one_inside_a_users_function_gives_each_row_its_gradient():
    inner = pointwise(bowl)
    found = answer_of(problem_of(lambda x, xi: inner(x, xi)))
    torch.testing.assert_close(found, answer_of(problem_of(bowl)))


@pytest.mark.parametrize("method", ["auto", "astro-bfdf-plus", "cma", "adam-cosine"])
def test_methods_descend_with_a_ladder_in_calls_of_one_point(method):
    shapes = []

    def f(x, xi):
        shapes.append((x.shape, len(xi)))
        return bowl(x, xi)

    problem = problem_of(pointwise(f), low=pointwise(f), low_cost=0.2, scale=1.0)
    result = torchbf.minimize(problem, 1200, method=method, batch=8, seed=0)
    assert result.fun < 2
    assert {shape for shape, _ in shapes} == {(10,)}
    assert max(rows for _, rows in shapes) <= 8


def test_the_analyses_and_a_checkpoint_take_one(tmp_path):
    problem = problem_of(pointwise(bowl))
    assert torchbf.check(problem, seed=0).findings["gradient"].verdict == "agree"
    assert torchbf.evaluate(problem, [1.0] * 10, 64, 0).mean == pytest.approx(0.94, abs=0.02)
    (run,) = torchbf.compare(problem, "auto", budget=600, runs=1).runs
    settings = {"seed": 0, "validation": 0, "checkpoint": tmp_path / "run.jsonl"}
    torchbf.minimize(problem, 600, callback=lambda record: True, **settings)
    assert torchbf.minimize(problem, 600, **settings).x.equal(run.result.x)


def test_the_backward_pass_frees_what_the_forward_pass_saved():
    class Saved:
        def __init__(self, tensor):
            self.tensor = tensor.detach()
            alive.add(self)

    def simulate(x, xi):
        x = x + xi
        x.register_hook(lambda _: left.append(len(alive)))
        with torch.autograd.graph.saved_tensors_hooks(Saved, lambda saved: saved.tensor):
            for _ in range(50):
                x = x.sin()
        return x.sum(dim=-1)

    alive, left = weakref.WeakSet(), []
    answer_of(problem_of(simulate))
    assert max(left) < 5


def test_most_steps_take_one_backward_pass():
    sizes = []

    def regression(x, xi):
        sizes.append(len(xi) if x.requires_grad else 0)
        return (xi @ (x - 1)).square()

    problem = Problem(pointwise(regression), x0=[0.0] * 300, sample=Shocks(300), gradient=True)
    torchbf.minimize(problem, 30_000, batch=64, seed=0)
    assert sizes.count(64) * 64 > 0.9 * sum(sizes)


class Checkpointed(nn.Sequential):
    def forward(self, u):
        return checkpoint(super().forward, u, use_reentrant=False)


class Adjoint(nn.Sequential):
    class Field(nn.Sequential):
        def forward(self, t, y):
            return super().forward(y)

    def __init__(self, *layers):
        super().__init__(self.Field(*layers))

    def forward(self, u):
        solve = pytest.importorskip("torchdiffeq").odeint_adjoint
        return solve(self[0], u, u.new_tensor([0, 1]), method="rk4", options={"step_size": 0.1})[-1]


def network_problem(kind, wrap):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        weights = Weights(kind(nn.Linear(2, 4), nn.Tanh(), nn.Linear(4, 2)).double())
    return problem_of(wrap(weights), x0=weights.x0, sample=Shocks(2), scale=1.0), weights


def twice(weights, x, u):
    return weights(x, weights(x[:], u)).square().sum(dim=1)


@pytest.mark.parametrize("kind", [nn.Sequential, Checkpointed, Adjoint])
def test_a_module_that_runs_again_in_the_backward_pass_has_the_true_gradient(kind):
    problem, weights = network_problem(kind, lambda weights: pointwise(partial(twice, weights)))
    found = answer_of(problem, counts=(4, 4), moves=(0.3, 0.3 + 1e-6))
    slope = found.values.view(2, 4).mean(dim=1)
    steps = answer_of(problem, counts=(4, 0), moves=(0.3 + 1e-6, 0.0)).values.mean() - slope[0]
    assert found.gradients[0].sum() == pytest.approx(float(steps) / 1e-6, rel=1e-3)
    assert Weights(weights.module).x0.equal(weights.x0)


@pytest.mark.parametrize("kind", [Checkpointed, Adjoint])
def test_it_is_refused_where_each_row_has_weights_of_its_own(kind):
    def by_rows(weights):
        return lambda x, u: torch.cat(
            [twice(weights, a, b[None]) for a, b in zip(x, u, strict=True)]
        )

    problem, weights = network_problem(kind, by_rows)
    with pytest.raises(ValueError, match="Make the simulator with pointwise"):
        answer_of(problem)
    assert Weights(weights.module).x0.equal(weights.x0)


def test_attention_has_gradients_row_by_row():
    weights = Weights(nn.TransformerEncoderLayer(4, 2, 8, batch_first=True).double())

    def loss(x, u):
        return weights(x, u)[..., 0].square().flatten(1).mean(dim=1)

    problem = problem_of(lambda x, u: loss(x, u[:, None]), x0=weights.x0, sample=Shocks(5, 4))
    torch.testing.assert_close(answer_of(problem), answer_of(problem.replace(high=pointwise(loss))))


@pytest.mark.parametrize("wrap", [pointwise, lambda f: f])
def test_compiled_code_has_the_gradients_of_several_outputs(wrap):
    compiled = torch.compile(lambda x, xi: limited(x, xi), backend="aot_eager")
    found = answer_of(problem_of(wrap(compiled), constraints=1))
    torch.testing.assert_close(found, answer_of(problem_of(limited, constraints=1)))


def test_weights_run_inside_compiled_code():
    found, expected = (
        answer_of(network_problem(nn.Sequential, lambda w, f=f: pointwise(f(partial(twice, w))))[0])
        for f in (partial(torch.compile, backend="aot_eager"), lambda f: f)
    )
    torch.testing.assert_close(found, expected)


def test_a_call_is_halved_if_its_gradients_do_not_fit_when_they_are_summed():
    class Small(TorchDispatchMode):
        def __torch_dispatch__(self, f, types, args=(), kwargs=None):
            if f is torch.ops.aten._to_copy.default and args[0].shape == (11, 1, 10):
                raise torch.cuda.OutOfMemoryError("CUDA out of memory")
            return f(*args, **(kwargs or {}))

    problem = problem_of(bowl, dtype=torch.float32)
    with Small():
        found = answer_of(problem)
    torch.testing.assert_close(found, answer_of(problem), atol=1e-5, rtol=1e-5)


def test_public_functions_ignore_a_default_device_that_simulators_still_see(tmp_path):
    seen = set()

    def simulate(x, xi):
        seen.add(torch.empty(0).device.type)
        return limited(x, xi)

    def everything():
        problem = problem_of(simulate, x0=[0.0] * 2, sample=Shocks(2), constraints=1)
        result = torchbf.minimize(problem, 40, seed=0, checkpoint=tmp_path / f"{len(seen)}.jsonl")
        result.save(tmp_path / "result.json")
        return [
            str(each)
            for each in (
                torchbf.Result.load(tmp_path / "result.json"),
                torchbf.read_checkpoint(tmp_path / "0.jsonl"),
                torchbf.check(problem, seed=0).findings["gradient"],
                torchbf.explain(problem, result, budget=20, seed=0),
                torchbf.evaluate(problem, result.x, 20, seed=0),
                torchbf.estimate_mean(problem, result.x, 0.1, seed=0),
                torchbf.compare(problem, "auto", budget=20, runs=2).table().final_gap,
            )
        ]

    expected = everything()
    seen = {None}
    with torch.device("meta"):
        assert everything() == expected
    assert seen == {None, "meta"}
