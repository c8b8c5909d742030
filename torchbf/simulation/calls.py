"""One call of a simulator, as the driver, a grid and a comparison all make it."""

from typing import Any

import torch

from ..definition.modes import plain_tensors
from ..definition.problem import Problem
from ..results.failures import Failures, collecting
from . import trees
from .oracles import Request, simulate


def call(problem: Problem, request: Request) -> tuple[Any, Failures]:
    """The simulator's output, and what it reported of rows that failed."""
    run = _from_inference_mode if torch.is_inference_mode_enabled() else simulate
    with collecting() as reported:
        return run(problem, request), reported


def _from_inference_mode(problem: Problem, request: Request) -> Any:
    """Leave the mode, so that a simulator can train; stay if it holds tensors that cannot leave."""
    with plain_tensors():
        x, xi = trees.apply(torch.clone, (request.x, request.xi))
    try:
        return simulate(problem, Request(request.fidelity, x, xi))
    except RuntimeError as error:
        if "inference tensor" not in str(error).lower():
            raise
    return getattr(problem, request.fidelity)(request.x, request.xi)
