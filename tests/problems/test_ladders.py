"""The torch simulators with ladders, against sampling and differences."""

import subprocess
import sys

import pytest
import torch

import torchbf
from torchbf.problems.ladders import MODELS

for package in ("torchsde", "torchdiffeq", "pytorch_kinematics"):
    pytest.importorskip(package)


@pytest.mark.parametrize("name", MODELS)
def test_the_true_mean_is_the_simulators_and_is_above_the_optimum(name):
    problem = torchbf.problems.get(name)
    x = (problem.x0 + 0.1 * torch.arange(problem.dim).sin()).clamp(problem.lower, problem.upper)
    estimate = torchbf.evaluate(problem, x, 2000, seed=0)
    mean = float(problem.true_mean(x[None]))
    assert problem.optimum < mean == pytest.approx(estimate.mean, abs=4 * estimate.stderr)


@pytest.mark.parametrize(
    ("name", "verdict"), [("rod", "agree"), ("lookback", "agree"), ("stockpile", "blind")]
)
def test_autograd_is_blind_only_where_the_output_jumps(name, verdict):
    findings = torchbf.check(torchbf.problems.get(name), seed=0).findings
    assert (findings["high"].verdict, findings["gradient"].verdict) == ("pure", verdict)


def test_a_model_that_was_first_used_in_inference_mode_still_has_gradients():
    program = """
import torch, torchbf
problem = torchbf.problems.get("arm")
with torch.inference_mode():
    problem.true_mean(problem.x0[None])
x = problem.x0[None].requires_grad_()
problem.low[0](x, problem.sample(1, torch.Generator())).sum().backward()
assert x.grad.any()
"""
    subprocess.run([sys.executable, "-c", program], check=True)  # Its parts are built once.
