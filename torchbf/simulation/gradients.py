"""Each row's gradient in x: by autograd, or as a simulator returns it."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..definition.problem import Oracle, Problem
from .oracles import Request, read_output, simulate
from .outputs import Outputs, as_values

REMEDY = (
    "Keep x in torch from the input to the output, return (values, gradients), or tell the "
    "Problem which simulators have gradients, as in gradient='low' or gradient=False"
)


def differentiate(problem: Problem, request: Request, simulator: Oracle) -> Outputs:
    """Run `simulator`, and take the gradients before its graph is dropped."""
    with torch.inference_mode(False), torch.enable_grad():
        x = request.x.detach().requires_grad_()
        try:
            # A copy, since nothing may write into a leaf of the graph.
            output = simulate(problem, replace(request, x=x.clone()), simulator)
        except RuntimeError as error:
            if "requires grad" in str(error):
                error.add_note(f"{request.fidelity} was asked for gradients. {REMEDY}.")
            raise
        outputs = read_with_gradients(problem, request, output)
        if outputs.gradients is not None:
            return outputs
        if outputs.failed.all():
            shape = (len(x), 1 + problem.constraints, problem.dim)
            return replace(outputs, gradients=x.new_full((), math.nan).expand(shape))
        if isinstance(output, list) and all(isinstance(row, Tensor) for row in output):
            output = torch.stack(output)
        parts = [jacobian(part, x) for part in _columns(output)]
    found = [part for part in parts if part is not None]
    if len(found) < len(parts):
        raise ValueError(
            f"{request.fidelity} breaks the autograd graph: its output does not lead back to x, "
            f"as after detach, item, numpy, no_grad or a comparison. {REMEDY}"
        )
    return replace(outputs, gradients=found[0] if len(found) == 1 else torch.cat(found, dim=1))


def read_with_gradients(problem: Problem, request: Request, output: Any) -> Outputs:
    """Read an output in which each row's values may be followed by their gradients."""
    rows, width, parts = len(request), 1 + problem.constraints, _columns(output)
    shapes = [getattr(part, "shape", ()) for part in parts]
    numbers = sum(math.prod(shape[1:]) for shape in shapes)
    if numbers != width * (1 + problem.dim) or any(shape[:1] != (rows,) for shape in shapes):
        return read_output(output, request.fidelity, rows, problem.constraints)
    table = torch.cat([_as_tensor(part).reshape(rows, -1) for part in parts], dim=1)
    outputs = read_output(table[:, :width], request.fidelity, rows, problem.constraints)
    gradients = table[:, width:].reshape(rows, width, -1) if request.gradient else None
    return replace(outputs, gradients=gradients)


def jacobian(output: Any, x: Tensor) -> Tensor | None:
    """Of each row of `output` `[m]` or `[m, j]` in its row of `x`, `[m, j, d]`.

    It is None if no graph joins them. A row depends on its own x alone, so one backward pass
    serves a whole column.
    """
    if not isinstance(output, Tensor) or not output.requires_grad or not output.ndim:
        return None
    columns = []
    for column in output.reshape(len(x), -1).unbind(dim=1):
        (gradient,) = torch.autograd.grad(column.sum(), x, retain_graph=True, allow_unused=True)
        if gradient is None:
            return None
        columns.append(gradient)
    return columns[0][:, None] if len(columns) == 1 else torch.stack(columns, dim=1)


def reattached(output: Any, x: Tensor, jacobian: Tensor | None) -> Any:
    """An `output` from another process, joined to `x` again by the `jacobian` taken there."""
    if jacobian is None:
        return output
    return _Reattach.apply(x, output, jacobian)  # type: ignore[no-untyped-call]


class _Reattach(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, output: Tensor, jacobian: Tensor) -> Tensor:
        ctx.jacobian = jacobian
        return output.clone()

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor, None, None]:
        weights = weights.reshape(len(weights), -1, 1).to(ctx.jacobian)
        return (weights * ctx.jacobian).sum(dim=1), None, None


def _columns(output: Any) -> list[Any]:
    if isinstance(output, tuple):
        return [part for each in output for part in _columns(each)]
    return [output]


def _as_tensor(part: Any) -> Tensor:
    if isinstance(part, Tensor):
        return part.detach()
    is_plain = type(part) is np.ndarray and part.dtype.kind == "f"
    return torch.tensor(part, device="cpu") if is_plain else as_values(part)
