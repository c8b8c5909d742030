"""One call of a simulator, as the driver, a grid and a comparison all make it."""

from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..definition.fidelities import Fidelity
from ..definition.modes import callers_tensors, plain_tensors
from ..definition.problem import Oracle, Problem
from ..results.failures import Failures, collecting
from . import trees
from .gradients import differentiate, read_returned
from .oracles import Request, simulate
from .outputs import Outputs
from .pointwise import Pointwise
from .rowwise import Part, Rowwise
from .streams import Positions


def call(
    problem: Problem, request: Request, simulator: Oracle | None = None
) -> tuple[Outputs, Failures]:
    """The outputs of `simulator`, or of the request's own, and what it reported of failed rows."""
    simulator = problem.simulator(request.fidelity) if simulator is None else simulator
    with collecting() as reported, callers_tensors():
        if isinstance(simulator, Pointwise) and request.counts is not None:
            return simulator.answer(problem, request), reported
        if request.gradient:
            return differentiate(problem, request, simulator), reported
        run = _from_inference_mode if torch.is_inference_mode_enabled() else simulate
        output = run(problem, request, simulator)
    with plain_tensors():
        return read_returned(problem, request, output), reported


def is_pointwise(problem: Problem, fidelity: Fidelity) -> bool:
    return isinstance(problem.simulator(fidelity), Pointwise)


def points_of(
    problem: Problem, points: Tensor, owners: Positions, grouped: bool
) -> tuple[Tensor, tuple[int, ...] | None]:
    """A request's `x` and `counts`, for rows that have these `owners` among the `points`."""
    counts = None
    if grouped:
        firsts = np.flatnonzero(np.diff(owners, prepend=-1))
        owners, counts = owners[firsts], tuple(np.diff(firsts, append=len(owners)).tolist())
    return points[torch.from_numpy(owners)].to(problem.dtype).to(problem.device), counts


def in_parts(
    problem: Problem, request: Request, early: bool
) -> AbstractContextManager[Iterable[Part]]:
    """A call as one part; or, if values are wanted `early`, as those that finish on their own."""
    simulator = problem.simulator(request.fidelity)
    # Not one inside another function, which may change its rows or its values.
    if early and isinstance(simulator, Rowwise):
        return simulator.parts(request.x, request.xi, request.gradient, in_order=False)
    return nullcontext([(slice(None), simulator)])


def part_of(request: Request, rows: slice) -> Request:
    if rows == slice(None):
        return request
    weights = None if request.weights is None else request.weights[rows]
    return replace(
        request, x=request.x[rows], xi=request.xi[rows], ids=request.ids[rows], weights=weights
    )


def _from_inference_mode(problem: Problem, request: Request, simulator: Oracle) -> Any:
    """Leave the mode, so that a simulator can train; stay if it holds tensors that cannot leave."""
    with plain_tensors():
        x, xi = trees.apply(torch.clone, (request.x, request.xi))
    try:
        return simulate(problem, Request(request.fidelity, x, xi), simulator)
    except RuntimeError as error:
        if "inference tensor" not in str(error).lower():
            raise
    return simulator(request.x, request.xi)
