from contextlib import contextmanager

import pytest
import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from gpytorch.mlls import ExactMarginalLogLikelihood
from helpers import Spy, bowl, height, high, tensor

import torchbf
from torchbf.baselines import BoTorch, gp, plain_botorch

LIGHT = BoTorch(restarts=2, raw_samples=16)


def run(problem, budget, **options):
    spy = Spy(problem)
    return spy, torchbf.minimize(spy.problem, budget, method=LIGHT, seed=0, validation=0, **options)


def test_each_step_is_that_of_a_direct_botorch_loop(monkeypatch):
    @contextmanager
    def seeded(task=None):
        with torch.random.fork_rng(devices=[]), torch.enable_grad():
            torch.manual_seed(0)
            yield

    monkeypatch.setattr(gp, "isolated", seeded)
    spy, result = run(bowl(), 12)
    x, y = spy.points, -torch.cat([call[3] for call in spy.calls])[:, None]
    grid = torch.cartesian_prod(*[torch.linspace(0, 1, 41, dtype=torch.float64)] * 2)
    for n in (6, 7, 8):
        with seeded():
            model = SingleTaskGP(x[:n], y[:n])
            fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
            gain = qLogNoisyExpectedImprovement(model, x[:n])
            point, _ = optimize_acqf(gain, tensor([[0, 0], [1, 1]]), 1, 2, raw_samples=16)
        torch.testing.assert_close(x[n], point[0], atol=0.01, rtol=0)
        record = result.history[n - 5]
        assert record.fun == pytest.approx(-model.posterior(record.x[None]).mean.item(), abs=1e-4)
        assert -record.fun >= model.posterior(grid[:, None]).mean.max() - 1e-4


def test_batch_gives_q_and_each_point_has_a_fresh_input_under_crn():
    spy, _ = run(bowl(crn=True), 10, batch=3)
    assert [(name, len(x)) for name, x, *_ in spy.calls] == [("high", 5), ("high", 3), ("high", 2)]
    assert spy.points[0].tolist() == pytest.approx([0.8, 0.7])
    assert len(torch.cat([call[2] for call in spy.calls]).unique(dim=0)) == 10


def test_a_failed_point_is_tried_once_more():
    spy, _ = run(bowl(high=lambda x, xi: high(x, xi).where(x[:, 0] < 0.5, torch.nan)), 9)
    first, second = (call[1] for call in spy.calls[:2])
    assert second.equal(first[first[:, 0] >= 0.5])


def test_a_long_run_models_a_subset_and_refits_seldom(monkeypatch):
    sizes, fits = [], []
    monkeypatch.setattr(plain_botorch, "MAX_POINTS", 10)
    monkeypatch.setattr(plain_botorch, "ALWAYS_REFIT", 0)
    monkeypatch.setattr(gp, "REFIT_GROWTH", 2)
    monkeypatch.setattr(
        plain_botorch, "SingleTaskGP", lambda x, y: sizes.append(len(x)) or SingleTaskGP(x, y)
    )
    monkeypatch.setattr(gp, "fit_gpytorch_mll", lambda mll: fits.append(fit_gpytorch_mll(mll)))
    _, result = run(bowl(), 14)
    assert sizes == [6, 7, 8, 9, 10, 10, 10, 10, 10]
    assert len(fits) == 2
    assert height(result.x[None]) < 0.1


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (bowl(upper=torch.inf), "needs a finite box"),
        (bowl(x0=[0.5] * 401, lower=0, upper=1), "up to 400 free"),
    ],
)
def test_an_unfit_problem_is_refused(problem, message):
    with pytest.raises(ValueError, match=message):
        run(problem, 100)
