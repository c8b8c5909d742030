"""BADS, Optuna and CMA-ES, against direct runs of their own packages."""

import logging
import random

import helpers
import numpy as np
import optuna
import pybads
import pytest
import torch
from helpers import Spy

import torchbf
from torchbf.baselines import Optuna


def bowl(x):
    return ((x - 1) ** 2).sum(-1)


def watched(noise=0.1, f=bowl, **settings):
    """A problem whose scaled variables are its own, and the calls that it gets."""
    calls = []

    def sample(n, generator):
        return torch.randn(n, generator=generator, dtype=torch.float64)

    def high(x, xi):
        y = f(x) + noise * xi
        calls.append((x.clone(), xi.clone(), y))
        return y

    settings = {"lower": -2.5, "upper": 2.5} | settings
    return torchbf.Problem(high, sample=sample, x0=[0.0, 0.0], **settings), calls


def rows(calls):
    return [torch.cat(each).numpy() for each in zip(*calls, strict=True)]


def run(problem, budget, method, **settings):
    return torchbf.minimize(problem, budget, method=method, seed=0, validation=0, **settings)


def test_bads_visits_and_answers_as_pybads_does(monkeypatch):
    seeds, real = [], pybads.BADS

    def spy(*arguments, options):
        seeds.append(options["random_seed"])
        return real(*arguments, options=options)

    monkeypatch.setattr(pybads, "BADS", spy)
    monkeypatch.setattr(logging.root, "handlers", [logging.NullHandler()])
    problem, calls = watched()
    result = run(problem, 48, "bads")
    x, _, y = rows(calls)
    visited, answers = [], iter(y[3:] / float(torch.tensor(y[:3]).std()))
    options = {
        "uncertainty_handling": True,
        "max_fun_evals": 45,
        "noise_final_samples": 0,
        "random_seed": seeds[0],
        "display": "off",
    }
    box = [np.full(2, -2.5), np.full(2, 2.5)] * 2
    direct = real(
        lambda x: visited.append(x.copy()) or next(answers), np.zeros(2), *box, options=options
    ).optimize()
    np.testing.assert_allclose(x[3:], visited)
    np.testing.assert_allclose(result.x, direct["x"].ravel())


def test_optuna_visits_and_without_noise_answers_as_a_study_does():
    problem, calls = watched(noise=0)
    result = run(problem, 26, Optuna(sampler=lambda seed: optuna.samplers.TPESampler(seed=7)))
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=7))
    study.enqueue_trial({"x0": 0.0, "x1": 0.0})
    study.optimize(
        lambda trial: bowl(np.array([trial.suggest_float(f"x{i}", -2.5, 2.5) for i in (0, 1)])), 25
    )
    direct = [list(trial.params.values()) for trial in study.trials]
    np.testing.assert_allclose(np.delete(rows(calls)[0], 11, axis=0), direct)  # Less the repeat.
    np.testing.assert_allclose(result.x, list(study.best_params.values()))


def test_the_default_sampler_is_optunas():
    assert type(Optuna()._sampler(0)) is type(optuna.create_study().sampler)


def test_a_sampler_without_a_seed_follows_the_runs():
    method = Optuna(sampler=optuna.samplers.RandomSampler())
    first, second, other = (
        torchbf.minimize(watched()[0], 15, method=method, seed=seed, validation=0).x
        for seed in (0, 0, 1)
    )
    assert first.equal(second)
    assert not first.equal(other)


@pytest.mark.parametrize("method", ["bads", "optuna"])
def test_a_peer_survives_failures_on_fresh_inputs_and_leaves_no_trace(method, monkeypatch, capfd):
    def state():
        levels = [logging.getLogger(name).level for name in ("", "BADS", "optuna")]
        draws = random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()
        return levels, list(logging.root.handlers), draws, torch.get_num_threads()

    monkeypatch.setattr(logging.root, "handlers", [])
    problem, calls = watched(f=lambda x: bowl(x).masked_fill(x[:, 0] < -1, torch.nan), crn=True)
    before = state()
    result = run(problem, 60, method)
    assert state() == before
    assert capfd.readouterr() == ("", "")
    assert len(set(rows(calls)[1])) == result.cost == 60
    assert bowl(result.x) < 0.5


def test_optuna_refuses_what_it_cannot_take_before_any_call():
    problem, calls = watched(upper=torch.inf)
    with pytest.raises(ValueError, match="finite box"):
        run(problem, 50, "optuna")
    assert not calls
    with pytest.raises(TypeError, match="Optuna sampler"):
        Optuna(sampler="tpe")


def test_cma_spends_its_budget_on_outputs_of_0_or_1():
    problem, _ = watched(noise=0, f=lambda x: (bowl(x) > 1).double())
    result = run(problem, 1000, "cma")
    assert result.cost > 950
    assert bowl(result.x) <= 1


def test_cma_restarts_with_twice_the_population_and_keeps_its_answer():
    problem, calls = watched(noise=0)
    result = run(problem, 1600, "cma")
    assert [len(calls[i][0]) for i in (0, -1)] == [6, 12]
    assert bowl(result.x) < 1e-16


@pytest.mark.parametrize(("method", "budget"), [("cma", 400), ("optuna", 48)])
def test_a_batch_fills_the_calls(method, budget):
    problem, calls = watched()
    run(problem, budget, method, batch=16)
    assert {len(x) for x, _, _ in calls[:2]} == {16}


def test_bads_recommends_the_best_point_of_its_first_design_so_far():
    problem, calls = watched(noise=0.0)
    result = torchbf.minimize(problem, 14, method="bads", seed=0, validation=0)
    values = [float(y) for *_, ys in calls for y in ys]
    assert result.history[1].cost < 14  # The design has 20 points or more.
    for record in result.history[1:]:
        assert float(bowl(record.x)) == pytest.approx(min(values[: round(record.cost)]))


@pytest.mark.parametrize("kind", [torchbf.baselines.BFBO, torchbf.baselines.MFKG])
def test_bifidelity_bayesian_methods_take_single_replications_on_fresh_inputs(kind):
    single = {"high_replications": 1, "low_replications": 1, "restarts": 1, "raw_samples": 4}
    with pytest.raises(ValueError, match="infer_noise=True"):
        kind(**single)
    spy = Spy(helpers.bowl(low_cost=0.5))
    method = kind(**single, infer_noise=True, **({"fantasies": 2} if kind.name != "bfbo" else {}))
    result = torchbf.minimize(spy.problem, 7, method=method, seed=0, validation=0)
    inputs = torch.cat([xi[:, 0] for name, _, xi, _ in spy.calls if name == "high"])
    assert len(inputs.unique()) == result.n_high > 1
    assert result.history[-1].stderr > 0


def test_sep_cma_solves_a_sphere_in_large_generations():
    problem = torchbf.Problem(lambda x, xi: bowl(x), x0=[0.0] * 10, scale=1.0)
    result = torchbf.minimize(problem, 256 * 40, method="sep-cma", batch=256, seed=0, validation=0)
    assert bowl(result.x) < 0.01


def test_hyperband_never_answers_worse_than_a_noiseless_start():
    def simulate(x, xi):
        return bowl(x)

    problem = torchbf.Problem(simulate, simulate, low_cost=0.25, x0=[0.9] * 10, lower=0, upper=2)
    result = torchbf.minimize(problem, 30, method="tpe-hyperband", seed=0, validation=0)
    assert bowl(result.x) <= bowl(problem.x0)


def test_cosine_adam_fills_its_batch_with_gradients():
    sizes = []

    def simulate(x, xi):
        sizes.append(len(x))
        return bowl(x + xi)

    problem = torchbf.Problem(simulate, x0=[0.0] * 10, sample=torchbf.Shocks(10), gradient=True)
    torchbf.minimize(problem, 1000, method="adam-cosine", batch=64, seed=0, validation=0)
    assert np.median(sizes) == max(sizes) == 64
