import pytest
import torch
from helpers import Spy, bowl, height, high, normals

import torchbf
from torchbf.cli.commands import main


def verdicts(problem, seed=0):
    return {topic: f.verdict for topic, f in torchbf.check(problem, seed=seed).findings.items()}


@pytest.mark.parametrize("seed", range(5))
def test_a_sound_simulator(seed):
    found = verdicts(bowl(), seed)
    assert (found["high"], found["low"], found["common inputs"]) == ("pure", "pure", "helpful")


def test_a_simulator_that_ignores_its_seed():
    own = torch.Generator().manual_seed(0)
    found = verdicts(bowl(high=lambda x, xi: high(x, normals(len(x), own))))
    assert (found["high"], found["common inputs"]) == ("unrepeatable", "useless")


def test_rows_that_depend_on_each_other():
    assert verdicts(bowl(high=lambda x, xi: high(x, xi - xi.mean(dim=0))))["high"] == "entangled"


def test_no_noise_and_no_answers():
    assert verdicts(bowl(high=lambda x, xi: height(x)))["common inputs"] == "noiseless"
    assert verdicts(bowl(high=lambda x, xi: x[:, 0] * torch.nan))["high"] == "failing"


def test_the_stated_budget_holds():
    spy = Spy(bowl(max_batch=7))
    diagnosis = torchbf.check(spy.problem, budget=60)
    assert diagnosis.cost == spy.rows("high") + 0.1 * spy.rows("low") <= 60
    with pytest.raises(ValueError, match="at least 44"):
        torchbf.check(spy.problem, budget=20)


def test_the_command_prints_each_finding_with_advice(capsys):
    assert main(["check", "branin", "--seed", "0"]) == 0
    assert "Keep crn=True." in capsys.readouterr().out
