"""Simulators that run many inputs at one point, as a network runs a batch."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import starmap
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from ..definition.modes import plain_tensors
from ..definition.problem import Oracle, Problem
from . import trees
from .gradients import as_graph, completed, differentiable, jacobian, read_returned
from .lending import lending
from .oracles import Request, explaining_types
from .outputs import Outputs, joined

# Calls a function with each tuple of arguments, here or on workers.
Spread: TypeAlias = Callable[[Callable[..., Any], list[tuple[Any, ...]]], Iterable[Any]]


def pointwise(f: Callable[[Tensor, Any], Any]) -> Oracle:
    """Turn `f(x [d], xi [n, ...])`, which returns n rows, into a simulator.

    No row gets its own copy of `x`, and one backward pass gives the mean gradient of them all. If
    some rows fail and spoil that gradient, the others are run once more without them, uncharged.
    """
    if not callable(f):
        raise TypeError(f"f must be a function of one point and many inputs, not {f!r}")
    return f if isinstance(f, Pointwise) else Pointwise(f)


class Pointwise:
    """The simulator that `pointwise` makes. A call is cut into at least so many `parts`."""

    workers: int  # Only on a cluster.

    def __init__(self, f: Oracle, spread: Spread = starmap, parts: int = 1) -> None:
        self.f, self._spread, self._parts = f, spread, parts

    def __call__(self, x: Tensor, xi: Any) -> Any:
        """As any simulator, for a caller who has rows. Each needs a gradient of its own."""
        counts = [1] * len(x)
        if not x.requires_grad:
            counts = torch.unique_consecutive(x, dim=0, return_counts=True)[1].tolist()
        parts = np.split(np.arange(len(x)), np.cumsum(counts)[:-1])
        tasks = [(self.f, x[rows[0]], trees.take(xi, rows)) for rows in parts]
        return joined(list((starmap if x.requires_grad else self._spread)(_values, tasks)))

    def answer(self, problem: Problem, request: Request) -> Outputs:
        """For a `request` with `counts`, and with the sum of each group's gradients."""
        assert request.counts is not None
        groups = np.split(np.arange(len(request)), np.cumsum(request.counts)[:-1])
        cuts = math.ceil(self._parts / len(groups))
        owners, parts = [], []
        for owner, group in enumerate(groups):
            for rows in np.array_split(group, min(cuts, len(group))):
                weights = None if request.weights is None else request.weights[rows]
                x, xi = request.x[owner, None], trees.take(request.xi, rows)
                parts.append(replace(request, x=x, xi=xi, weights=weights, counts=(len(rows),)))
                owners.append(owner)
        with explaining_types(problem), torch.inference_mode(False), torch.enable_grad():
            if request.gradient:
                width = problem._criterion.width
                tasks = [(self.f, part.x, part.xi, part.weights, width) for part in parts]
                found = list(self._spread(_with_gradients, tasks))
            else:
                plain = [(self.f, part.x[0], part.xi) for part in parts]
                found = [(output, None) for output in self._spread(_values, plain)]
        with plain_tensors():
            read = [_read(problem, part, *each) for part, each in zip(parts, found, strict=True)]
            whole = Outputs(torch.cat([each.values for each in read]), read[0].precision)
            if not (sums := [each.gradients for each in read if each.gradients is not None]):
                return whole
            own = torch.cat([each.to(sums[0]) for each in sums])
            index = torch.tensor(owners, device=own.device)
            totals = own.new_zeros(len(groups), *own.shape[1:]).index_add_(0, index, own)
            return replace(whole, gradients=totals, summed=True)


def _values(f: Oracle, x: Tensor, xi: Any) -> Any:
    # A graph that outlives the call would be differentiated with the module's own weights.
    with lending(lasting=not x.requires_grad):
        return f(x.clone(), xi)


def _with_gradients(
    f: Oracle, x: Tensor, xi: Any, weights: Tensor | None, width: int
) -> tuple[Any, Tensor | None]:
    """The output at `x` `[1, d]`, and the sums `[1, j, d]` of the gradients of its sound rows."""
    rows = trees.length(xi)
    kept = trees.apply(torch.clone, xi)  # The simulator may write into its inputs.
    with differentiable(x, width) as leaf, lending(lasting=True) as loan:
        output = f(leaf[0].clone(), xi)
        if not (parts := as_graph(output, rows, width)):
            return output, None
        works = torch.stack([part.isfinite().all(dim=1).cpu() for part in parts]).all(dim=0)
        if not works.all():
            parts = [part.where(works.to(part.device)[:, None], 0) for part in parts]
        with loan.backward():
            sums = jacobian(parts, leaf, weights)
    if sums is not None and works.any() and not works.all() and not sums.isfinite().all():
        others = trees.take(kept, works.nonzero()[:, 0].numpy())
        sums = _with_gradients(f, x, others, None if weights is None else weights[works], width)[1]
    return output, sums


def _read(problem: Problem, request: Request, output: Any, sums: Tensor | None) -> Outputs:
    outputs = read_returned(problem, request, output)
    if not request.gradient:
        return outputs
    if outputs.gradients is not None or outputs.failed.all():
        each = completed(problem, request, outputs, None).gradients
        assert each is not None
        sums = each[~outputs.failed.to(each.device)].sum(dim=0, keepdim=True)
    return completed(problem, request, replace(outputs, gradients=None), sums)
