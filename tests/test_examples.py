import runpy
from pathlib import Path

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator


def main_of(name):
    return runpy.run_path(str(Path(__file__).parent.parent / "examples" / name))["main"]


def test_the_controller_improves():
    assert main_of("controller.py")(budget=1500).improved


def test_the_network_improves_and_is_logged(tmp_path):
    result = main_of("hyperparameters.py")(budget=25, logs=tmp_path)
    assert result.fun < 0.25  # Chance is 2.3.
    assert min(result.replications.values()) > 0
    assert len(EventAccumulator(str(tmp_path)).Reload().Scalars("lr")) == result.nit


def test_the_policy_improves_and_gets_its_weights():
    with torch.random.fork_rng():
        policy, result = main_of("policy.py")(backend="aot_eager")
    # At the full budget, since a search can lose a good answer late in a run.
    assert result.improved
    assert result.fun < 0.12
    assert torch.nn.utils.parameters_to_vector(policy.parameters()).equal(result.x.float())


def test_the_workshop_nears_the_optimum_of_queueing_theory():
    # For M/M/1 queues in tandem the best speed is 1 + 1 / √price.
    result = main_of("workshop.py")(budget=150, jobs=300, workers=1)
    assert result.x.tolist() == pytest.approx([2, 3], abs=0.3)


def test_the_hedge_is_trained_on_coarse_levels_and_beats_half_a_share():
    names = runpy.run_path(str(Path(__file__).parent.parent / "examples" / "hedge.py"))
    with torch.random.fork_rng():
        _, result = names["main"]()
    path = names["prices"](torch.randn(20_000, 64, 2, generator=torch.Generator()), 64)
    fixed = names["PREMIUM"] + (path[:, -1] - 1) / 2 - (path[:, -1] - 1).relu()
    assert result.fun < 0.4 * fixed.square().mean()
    assert result.n_low > result.n_high


def test_the_calibration_fits_the_survey_and_draws_it(tmp_path):
    result = main_of("calibration.py")(path=tmp_path / "fit.png")
    assert result.fun < 0.003
    assert result.params["capacity"] == pytest.approx(1.2, abs=0.1)
    assert (tmp_path / "fit.png").stat().st_size > 10_000


def test_the_mast_loses_half_its_mass_and_keeps_its_chance_of_failure():
    result, failures = main_of("structure.py")()
    assert result.fun < 0.65
    assert 0.01 < failures < 0.021


def test_the_comparison_writes_its_table_and_its_figure(tmp_path):
    comparison = main_of("versus.py")(runs=2, budget=8, folder=tmp_path)
    assert len({run.start.value for run in comparison.runs}) == 2
    assert "BoTorch & -" in (tmp_path / "versus.tex").read_text()
    assert (tmp_path / "versus.pdf").read_bytes().startswith(b"%PDF")
