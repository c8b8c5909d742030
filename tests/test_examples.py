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
    result = main_of("hyperparameters.py")(budget=50, epochs=5, logs=tmp_path)
    assert result.fun < result.history[0].fun - 1
    assert len(EventAccumulator(str(tmp_path)).Reload().Scalars("lr")) == result.nit


def test_the_policy_improves_and_gets_its_weights():
    with torch.random.fork_rng():
        policy, result = main_of("policy.py")()
    # At the full budget, since a search can lose a good answer late in a run.
    assert result.improved
    assert result.fun < 0.12
    assert torch.nn.utils.parameters_to_vector(policy.parameters()).equal(result.x.float())


def test_the_workshop_nears_the_optimum_of_queueing_theory():
    # For M/M/1 queues in tandem the best speed is 1 + 1 / √price.
    result = main_of("workshop.py")(budget=150, jobs=300, workers=1)
    assert result.x.tolist() == pytest.approx([2, 3], abs=0.3)
