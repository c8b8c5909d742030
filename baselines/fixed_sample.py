"""What experts write by hand: SciPy's L-BFGS-B, or SLSQP under constraints, on one fixed sample."""

import math
import sys
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import dataclass
from itertools import count
from typing import Any, ClassVar

import numpy as np
import torch
from scipy.optimize import Bounds, minimize
from torch import Tensor

from torchbf import Asking, Query, Solver, Status, Stop, Task, checks, inside_out

from .limits import MAX_REPLICATIONS

# SLSQP decomposes a dense matrix, and a gradient by differences is one too.
MAX_DENSE_VARIABLES = 2500
FEWEST = 8  # A small budget is shared between so many inputs and so many gradients.
WIDE = 0.3  # The width of differences where points do not share their inputs.


@dataclass(frozen=True, kw_only=True)
class FixedSample(Solver):
    """Minimises the high fidelity's mean on one sample, with its gradients or by differences.

    Attributes:
        evaluations: The sample is as large as lets the budget pay for so many gradients.
        replications: Its size, if that is to be set directly.
    """

    name: ClassVar[str] = "fixed-sample"
    handles: ClassVar[frozenset[str]] = frozenset({"combine", "constraints"})

    evaluations: int = 50
    replications: int | None = None

    def __post_init__(self) -> None:
        checks.whole("evaluations", self.evaluations)
        if self.replications is not None:
            checks.whole("replications", self.replications, most=MAX_REPLICATIONS)

    def solve(self, task: Task) -> Asking[Stop]:
        high = task.levels[0]
        if task.constraints or not high.gradient_cost:
            task.check_size(self.name, MAX_DENSE_VARIABLES)
        price = high.gradient_cost or high.cost * (task.dim + 1)
        rows = task.remaining / price
        size = max(1, int(max(rows / self.evaluations, min(FEWEST, rows / FEWEST))))
        size = min(size, MAX_REPLICATIONS)
        # Sobol's points are at their most even in powers of two.
        size = self.replications or (2 ** int(math.log2(size)) if task.quasi_random else size)
        # A large sample is not bought before the simulator has worked.
        for start in count(size):
            if size < 20 or (yield Query("high", task.x0[None], 1, start)).isfinite().any():
                break
        calls = inside_out(lambda f: _run_scipy(task, f))
        first, worst = None, -math.inf
        with closing(calls), suppress(StopIteration):
            x, accepted = next(calls)
            while True:
                if accepted is not None:
                    task.recommend(task.round(torch.tensor(x)), accepted)
                    x, accepted = calls.send(0.0)
                    continue
                values, gradients = yield from _measure(task, task.round(torch.tensor(x)), size)
                if first is None:
                    # SLSQP's first step is the gradient, which is to move each variable by a scale.
                    lengths = gradients.square().mean(dim=1).sqrt().nan_to_num()
                    first = lengths.where(lengths > 0, 1.0)
                worst = max(worst, float(values[0]))
                if not values.isfinite().all():  # SciPy's line searches cannot read NaN.
                    values = torch.full_like(values, max(worst, 0) + float(first[0]))
                answer: Any = values / first, gradients.nan_to_num() / first[:, None], first[0]
                x, accepted = calls.send(answer)
        return Stop(Status.STOPPED, "SciPy has ended on its sample")


def _run_scipy(task: Task, ask: Callable[[Any], Any]) -> None:
    """`ask` takes a point to measure, or one to recommend with its value."""
    latest: dict[bytes, Any] = {}

    def at(x: np.ndarray) -> Any:
        if x.tobytes() not in latest:
            answer = [each.numpy() for each in ask((x.copy(), None))]
            if len(latest) > 64:  # Line searches return to recent points alone.
                del latest[next(iter(latest))]
            latest[x.tobytes()] = answer
        return latest[x.tobytes()]

    def accept(x: np.ndarray) -> None:
        values, _, unit = at(x)
        ask((x.copy(), float(values[0] * unit)))

    limits = {"type": "ineq", "fun": lambda x: -at(x)[0][1:], "jac": lambda x: -at(x)[1][1:]}
    lasting = {"maxiter": 2**30} | ({} if task.constraints else {"maxfun": sys.maxsize})
    minimize(  # type: ignore[call-overload]
        lambda x: (at(x)[0][0], at(x)[1][0]),
        task.x0.numpy(),
        method="SLSQP" if task.constraints else "L-BFGS-B",
        jac=True,
        bounds=Bounds(task.lower.numpy(), task.upper.numpy()),
        constraints=[limits] * bool(task.constraints),
        tol=1e-13,
        callback=accept,
        options=lasting,
    )


def _measure(task: Task, x: Tensor, size: int) -> Asking[tuple[Tensor, Tensor]]:
    """The objective and the constraints `[1 + c]` at `x`, and their gradients `[1 + c, k]`."""
    if task.levels[0].gradient_cost:
        answer = yield Query("high", x[None], size, gradient=True)
        values, weights, direct = task.combine(answer.values.view(size, -1).nanmean(dim=0), x[None])
        return values[0], weights[0] @ answer.gradients.view(-1, task.dim) + direct[0]
    width = math.sqrt(max(task.precision, 2**-52, task.resolution(x))) if task.crn else WIDE
    steps = torch.where(x + width <= task.upper, width, -width).to(x)
    points = torch.cat([x[None], task.round(x + steps.diag())])
    rows = yield Query("high", points, size)
    values = task.combine(rows.view(len(points), size, -1).nanmean(dim=1), points).values
    return values[0], (values[1:] - values[0]).T / steps
