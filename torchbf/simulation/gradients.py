"""Each row's gradient in x: by autograd, or as a simulator returns it."""

import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..definition.modes import plain_tensors
from ..definition.problem import Oracle, Problem
from .lending import lending
from .oracles import Request, read_rows, simulate
from .outputs import Outputs, as_row, as_values, stack_rows

REMEDY = (
    "Keep x in torch from the input to the output, return (values, gradients), or tell the "
    "Problem which simulators have gradients, as in gradient='low' or gradient=False"
)


def differentiate(problem: Problem, request: Request, simulator: Oracle) -> Outputs:
    """Run `simulator`, and take the gradients before its graph is dropped."""
    # A decorator copies the attributes of a shard, and must not be bypassed.
    if getattr(simulator, "itself", None) is simulator:
        remote = vars(simulator)["with_gradients"]
        output, gradients = remote(request.x, request.xi, request.weights, problem._criterion.width)
        return completed(problem, request, read_returned(problem, request, output), gradients)
    width = problem._criterion.width
    with differentiable(request.x, width) as x, lending(lasting=False) as loan:
        # A copy, since nothing may write into a leaf of the graph.
        output = simulate(problem, replace(request, x=x.clone()), simulator)
        with plain_tensors():
            outputs, gradients = read_returned(problem, request, output), None
        if outputs.gradients is None and not outputs.failed.all():
            with loan.backward():
                gradients = jacobian(as_graph(output, len(x), width), x, request.weights)
    return completed(problem, request, outputs, gradients)


@contextmanager
def differentiable(x: Tensor, width: int | None) -> Iterator[Tensor]:
    """`x` as a leaf of a graph, through which there may be as many passes as a row has numbers."""
    # Compiled code would else reuse the memory of its saved tensors in the first pass.
    compiler = sys.modules.get("torch._functorch.config")
    donates = width != 1 and getattr(compiler, "donated_buffer", False)
    several = compiler.patch(donated_buffer=False) if compiler and donates else nullcontext()
    try:
        with torch.inference_mode(False), torch.enable_grad(), several:
            yield (x.clone() if x.is_inference() else x.detach()).requires_grad_()
    except RuntimeError as error:
        if "requires grad" in str(error):
            error.add_note(f"The simulator was asked for gradients. {REMEDY}.")
        if "donated buffer" in str(error):
            error.add_note("It was compiled for one backward pass; call torch.compiler.reset().")
        raise


def completed(
    problem: Problem, request: Request, outputs: Outputs, gradients: Tensor | None
) -> Outputs:
    """`outputs` with the gradients that the simulator returned, or else with those of autograd."""
    if outputs.gradients is not None:
        return outputs
    if gradients is None and outputs.failed.all():
        sums = problem._criterion.width if request.weights is None else request.weights.shape[1]
        gradients = request.x.new_full((), math.nan).expand(len(request), sums, problem.dim)
    if gradients is None:
        raise ValueError(
            f"{request.fidelity} breaks the autograd graph: its output does not lead back to x, "
            f"as after detach, item, numpy, no_grad or a comparison. {REMEDY}"
        )
    return replace(outputs, gradients=gradients)


def read_returned(problem: Problem, request: Request, output: Any) -> Outputs:
    """What a simulator has returned: each row's values, perhaps followed by their gradients."""
    if not problem.gradient or request.fidelity == "both":
        return read_rows(problem, output, request.fidelity, len(request))
    rows, width, parts = len(request), problem._criterion.width, _columns(output)
    shapes = [getattr(part, "shape", ()) for part in parts]
    numbers = sum(math.prod(shape[1:]) for shape in shapes)
    if numbers != width * (1 + problem.dim) or any(shape[:1] != (rows,) for shape in shapes):
        return read_rows(problem, output, request.fidelity, rows)
    table = torch.cat([_as_tensor(part).reshape(rows, -1) for part in parts], dim=1)
    outputs = read_rows(problem, table[:, :width], request.fidelity, rows)
    if not request.gradient:
        return outputs
    return replace(
        outputs, gradients=weighted(table[:, width:].reshape(rows, width, -1), request.weights)
    )


def weighted(gradients: Tensor, weights: Tensor | None) -> Tensor:
    """From the `gradients` `[m, outputs, d]` of each output, those of any weighted sums."""
    if weights is None:
        return gradients
    gradients = gradients if gradients.is_floating_point() else gradients.double()
    return weights.to(gradients.dtype).to(gradients.device) @ gradients


def as_graph(output: Any, rows: int, width: int | None) -> list[Tensor]:
    """The parts `[rows, j]` of an `output` side by side, each with any graph that it has.

    There are none unless they have `width` columns in all, where that is known.
    """
    if isinstance(output, list):
        lines = [_line(row) for row in output]
        like = next((line for line in lines if line.requires_grad), None)
        if like is None or len(like) != (width := width or len(like)):
            return []
        # A row that failed has no numbers to differentiate.
        output = torch.stack(
            [row.to(like) if len(row) == width else 0 * like.detach() for row in lines]
        )
    parts = [part if isinstance(part, Tensor) else as_values(part) for part in _columns(output)]
    if width and sum(part.numel() for part in parts) != rows * width:
        return []
    return [part.reshape(rows, -1) for part in parts]


def jacobian(parts: list[Tensor], x: Tensor, weights: Tensor | None = None) -> Tensor | None:
    """Of each row of the `parts` in its row of `x`, `[m, j, d]`; None if no graph joins them.

    A row depends on its own x alone, so one backward pass serves a whole column, or a whole sum of
    columns with those `weights` `[m, j, columns]`. A column without a graph, such as an event's 0
    or 1, has the gradient 0.
    """
    if weights is None:
        sums = [column.sum() for part in parts for column in part.unbind(dim=1)]
    else:
        spans = torch.split(weights, [part.shape[1] for part in parts], dim=2) if parts else ()
        terms = [
            (span.to(part.dtype).to(part.device) * part[:, None]).sum(dim=(0, 2)).cpu()
            for span, part in zip(spans, parts, strict=True)
            if part.requires_grad
        ]
        sums = list(torch.stack(terms).sum(dim=0)) if terms else []
    joined = [i for i, each in enumerate(sums) if each.requires_grad]
    found = {
        # The last pass frees the graph as it goes.
        i: torch.autograd.grad(sums[i], x, retain_graph=i < joined[-1], allow_unused=True)[0]
        for i in joined
    }
    if all(gradient is None for gradient in found.values()):
        return None
    columns = [torch.zeros_like(x) if (g := found.get(i)) is None else g for i in range(len(sums))]
    return columns[0][:, None] if len(columns) == 1 else torch.stack(columns, dim=1)


def _line(row: Any) -> Tensor:
    """One row's numbers, with any graph that they have."""
    if not isinstance(row, list | tuple) or not row:
        return (row if isinstance(row, Tensor) else as_values(row)).flatten()
    items = list(map(_line, row))
    like = max(items, key=lambda item: item.requires_grad)
    return torch.cat([item.to(like) for item in items])


def reattached(output: Any, x: Tensor, jacobian: Tensor | None) -> Any:
    """An `output` from another process, joined to `x` again by the `jacobian` taken there."""
    if jacobian is None:
        return output
    parts = as_graph(output, len(x), None) if isinstance(output, tuple | Tensor) else []
    if not parts:  # It is a list of rows.
        table = stack_rows(map(as_row, output))
        return _Reattach.apply(x, table, jacobian).squeeze(1)  # type: ignore[no-untyped-call]
    spans = iter(torch.split(jacobian, [part.shape[1] for part in parts], dim=1))

    def joined(part: Any) -> Any:
        if isinstance(part, tuple):
            return tuple(map(joined, part))
        return _Reattach.apply(x, torch.as_tensor(part), next(spans))  # type: ignore[no-untyped-call]

    return joined(output)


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
