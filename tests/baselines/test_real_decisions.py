"""The peers on whole numbers, choices and constraints, against direct runs and known answers."""

import cmaes
import numpy as np
import optuna
import pytest
import torch
from helpers import Spy, bowl, high, tensor

import torchbf
from torchbf import Choice, Space
from torchbf.baselines import BoTorch, Optuna

LIGHT = BoTorch(restarts=2, raw_samples=16)
NAMES = ("relu", "tanh", "gelu")
SPACE = Space(
    rate=(-2.5, 2.5), depth=(3, 8, "int"), width=(2, 512, "log", "int"), act=Choice(*NAMES)
)
START = {"rate": 0.0, "depth": 4, "width": 16, "act": "tanh"}


def loss(x, xi=None):
    """Lowest at a rate of 1, a depth of 6, a width of 64 and gelu."""
    rate, depth, width, act = x.T
    return (rate - 1) ** 2 + (depth - 6) ** 2 + (width / 64).log() ** 2 + (act != 2)


def run(problem, budget, method, **settings):
    spy = Spy(problem)
    return spy, torchbf.minimize(
        spy.problem, budget, method=method, seed=0, validation=0, **settings
    )


def tpe(seed=None):
    return optuna.samplers.TPESampler(seed=7)


def test_optuna_visits_what_a_study_on_the_same_parameters_does():
    def objective(trial):
        x = [
            trial.suggest_float("x0", -2.5, 2.5),
            trial.suggest_int("x1", 3, 8),
            trial.suggest_int("x2", 2, 512, log=True),
            NAMES.index(trial.suggest_categorical("x3", NAMES)),
        ]
        visited.append(x)
        trial.set_constraint("size", x[1] * x[2] - 100)
        return float(loss(tensor([x])))

    visited, study = [], optuna.create_study(sampler=tpe())
    study.enqueue_trial({f"x{i}": value for i, value in enumerate(START.values())})
    study.optimize(objective, 25)
    problem = torchbf.Problem(
        lambda x, xi: (loss(x), x[:, 1] * x[:, 2] - 100), space=SPACE, x0=START, constraints=1
    )
    spy, result = run(problem, 26, Optuna(sampler=tpe))
    np.testing.assert_allclose(
        np.delete(spy.points.numpy(), 11, axis=0), visited
    )  # Less the repeat.
    np.testing.assert_allclose(result.x, visited[study.best_trial.number])
    assert study.best_value > min(trial.value for trial in study.trials)


def test_catcma_visits_what_the_package_does(monkeypatch):
    seeds, real = [], cmaes.CatCMAwM
    monkeypatch.setattr(cmaes, "CatCMAwM", lambda **k: seeds.append(k["seed"]) or real(**k))
    spy, result = run(torchbf.Problem(loss, space=SPACE, x0=START), 400, "catcma")
    direct = real(
        x_space=[[-2.5, 2.5]],
        z_space=[range(3, 9), np.log(np.arange(2, 513))],
        c_space=[3],
        mean=np.array([0, 4, np.log(16)]),
        cov=np.diag([1, 1, (np.log(256) / 5) ** 2]),
        seed=seeds[0],
    )
    # In scaled units the covariance has other eigenvectors, so only the first draws can agree.
    first = [direct.ask() for _ in range(direct.population_size)]
    expected = [[*each.x, each.z[0], np.exp(each.z[1]), each.c.argmax()] for each in first]
    np.testing.assert_allclose(spy.calls[0][1], expected)
    assert result.x.tolist() == pytest.approx([1, 6, 64, 2], rel=0.1)


def test_catcma_learns_as_the_package_does(monkeypatch):
    def f(x, xi=None):
        return ((x - tensor([2.4, 2, 1, 0])) ** 2).sum(dim=1)

    seeds, real = [], cmaes.CatCMAwM
    monkeypatch.setattr(cmaes, "CatCMAwM", lambda **k: seeds.append(k["seed"]) or real(**k))
    space = Space(a=(-2.5, 2.5), n=(-2, 3, "int"), c=Choice(*NAMES), flag=Choice("off", "on"))
    spy, _ = run(torchbf.Problem(f, space=space, x0={"a": 0, "n": 0}), 80, "catcma")
    direct = real(
        [[-2.5, 2.5]], [range(-2, 4)], [3, 2], None, np.zeros(2), 1, np.eye(2), None, *seeds
    )
    assert len(spy.calls) >= 10
    for _, visited, *_ in spy.calls:
        asked = [direct.ask() for _ in range(direct.population_size)]
        x = tensor([[*each.x, *each.z, *each.c.argmax(axis=1)] for each in asked])
        torch.testing.assert_close(visited, tensor(list(dict.fromkeys(map(tuple, x.tolist())))))
        direct.tell(list(zip(asked, f(x).tolist(), strict=True)))


def test_catcma_restarts_when_it_stops_and_keeps_its_answer():
    spy, result = run(bowl(high=lambda x, xi: ((x - 0.3) ** 2).sum(dim=1)), 1500, "catcma")
    assert len(spy.calls[0][1]) == 6 < len(spy.calls[-1][1])
    assert result.x.tolist() == pytest.approx([0.3, 0.3], abs=1e-5)


@pytest.mark.parametrize("method", ["catcma", "optuna"])
@pytest.mark.parametrize("kind", [Choice(*"abcd"), (0, 3, "int"), (1, 3, "log", "int")])
def test_one_discrete_variable_alone(method, kind):
    problem = torchbf.Problem(lambda x, xi: -x[:, 0], space=Space(v=kind))
    assert run(problem, 40, method)[1].x.tolist() == [3]


@pytest.mark.parametrize(("upper", "message"), [(torch.inf, "finite"), (1e7, "up to 1,000,000")])
def test_catcma_refuses_more_values_than_it_can_list(upper, message):
    with pytest.raises(ValueError, match=message):
        run(bowl(x0=[1, 0.5], upper=[upper, 1], integer=[0]), 50, "catcma")


def room(x):
    """With this at 0 or less, the bowl is lowest at (0.5, 0.5), where its height is 0.08."""
    return 1 - x.sum(dim=1)


@pytest.mark.parametrize(("method", "budget", "most"), [(LIGHT, 11, 0.13), ("optuna", 100, 0.2)])
def test_an_outcome_constraint_is_met_from_an_infeasible_start(method, budget, most):
    def outputs(x, xi):
        return high(x, xi / 5), 1e4 * (room(x) + 0.01 * xi[:, 1])

    _, result = run(bowl(high=outputs, low=None, constraints=1, x0=[0.3, 0.3]), budget, method)
    assert room(result.x[None]) <= 0
    assert ((result.x - 0.3) ** 2).sum() < most


@pytest.mark.parametrize(("x0", "batch"), [([0.8, 0.7], 1), ([0.9, 0.1], 2)])
def test_botorch_keeps_to_known_constraints_that_have_no_gradient(x0, batch):
    problem = bowl(
        high=lambda x, xi: high(x, xi / 20), known_constraints=lambda x: room(x).numpy(), x0=x0
    )
    spy, result = run(problem, 12, LIGHT, batch=batch)
    assert spy.points[0].tolist() == pytest.approx(x0)
    assert room(torch.cat([spy.points, *(r.x[None] for r in result.history)])).max() <= 0
    assert room(spy.points[6:]).max() > -1e-4  # The optimiser goes up to the boundary.
    assert result.x.tolist() == pytest.approx([0.5, 0.5], abs=0.06)
