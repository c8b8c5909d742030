"""Calling a user's simulator and reading what it returns."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import numpy.typing as npt
import torch
from torch import Tensor

from ..definition.criterion import output_names
from ..definition.fidelities import Fidelity
from ..definition.problem import Oracle, Problem
from .outputs import Outputs, UnequalRows, as_row, as_values, stack_rows

Ids: TypeAlias = npt.NDArray[np.int64]

# The words of torch's plain RuntimeError: from the CPU, from C++, from MPS, from CUDA's libraries.
NO_MEMORY = re.compile(r"DefaultCPUAllocator: |std::bad_alloc|out of memory|_ALLOC_FAILED")
# Each of torch's operators has its own words for a mix of float types, and most name the two.
FLOAT_TYPE = re.compile(
    r"\b(double|float64|bfloat16|float16|float32|float|half)(?:tensor)?\b", re.I
)
MIXED_TYPES = re.compile(r"mixed dtype|dtype to be equal to")


@dataclass(frozen=True, eq=False)
class Request:
    """Rows to simulate. `x` and `xi` are copies, so a simulator may write into them.

    Attributes:
        fidelity: The simulator to run: `"high"`, `"low"`, `"low[0]"` and so on for a ladder, or
            `"both"` if the problem has one.
        x: Points, `[m, d]`.
        xi: Random inputs, `[m, ...]`.
        ids: A NumPy array of the integers that name these rows in their run, `[m]`.
        gradient: Whether each row's gradient in `x` is wanted too.
        weights: Under `combine`, only the gradients of j weighted sums of each row's outputs may be
            wanted. These are their weights `[m, j, outputs]`, in float64 on the CPU; else None.
        counts: None in all that `ask` gives. A `pointwise` simulator's `x` has a row for each group
            of inputs, and these are the groups' sizes.
    """

    fidelity: Fidelity
    x: Tensor
    xi: Any
    ids: Ids = field(default_factory=lambda: np.empty(0, np.int64))
    gradient: bool = False
    weights: Tensor | None = None
    counts: tuple[int, ...] | None = None

    def __len__(self) -> int:
        return len(self.x) if self.counts is None else sum(self.counts)


def simulate(problem: Problem, request: Request, simulator: Oracle | None = None) -> Any:
    """Run `simulator`, or the request's own, with autograd on in case it trains a model."""
    simulator = problem.simulator(request.fidelity) if simulator is None else simulator
    with explaining_types(problem), torch.inference_mode(False), torch.enable_grad():
        return simulator(request.x, request.xi)


@contextmanager
def explaining_types(problem: Problem) -> Iterator[None]:
    try:
        yield
    except (RuntimeError, ValueError) as error:
        if _mixes_float_types(error):
            other = torch.float32 if problem.dtype == torch.float64 else torch.float64
            error.add_note(
                f"x is {problem.dtype}. If the simulator works in another type, give that to the "
                f"Problem, as in dtype={other}, and let sample draw in it. A rowwise function "
                "always gets float64, and must convert x itself."
            )
        raise


def is_out_of_memory(error: BaseException) -> bool:
    """Whether `error` says that a device had too little memory, so that a smaller call may work."""
    if isinstance(error, MemoryError | torch.cuda.OutOfMemoryError):
        return True
    return isinstance(error, RuntimeError) and NO_MEMORY.search(str(error)) is not None


def read_output(
    output: Any, fidelity: Fidelity, rows: int, constraints: int = 0, outputs: int | None = None
) -> Outputs:
    """Check and convert what a simulator returned for so many `rows`.

    With `constraints` or several `outputs`, a tuple holds columns and a list holds rows: shapes
    alone cannot tell the two apart in a call that has as many rows as columns.
    """
    names = output_names(constraints, outputs)

    def read(part: Any, source: str) -> Tensor:
        return (
            _column(part, source, rows) if names == ["value"] else _table(part, source, rows, names)
        )

    if fidelity != "both":
        return Outputs(read(output, fidelity)[:, None], _precision(output))
    if len(names) > 1 and getattr(output, "shape", None) == (rows, 2, len(names)):
        output = output[:, 0], output[:, 1]
    if not isinstance(output, tuple | list) or len(output) != 2:
        raise ValueError(f"both must return a pair (high, low), not {type(output).__name__}")
    halves = [read(part, "each half of both") for part in output]
    return Outputs(torch.stack(halves, dim=1), _precision(output))


def read_rows(problem: Problem, output: Any, fidelity: Fidelity, rows: int) -> Outputs:
    """`read_output` for what `problem` states."""
    return read_output(output, fidelity, rows, problem.constraints, problem.outputs)


def _precision(output: Any) -> float:
    """The relative rounding error of an output of a float type short of float64; else 0."""
    while isinstance(output, tuple | list) and output:
        output = output[0]
    dtype = getattr(output, "dtype", None)
    dtype = getattr(dtype, "numpy_dtype", dtype)  # pandas' nullable types.
    if isinstance(dtype, torch.dtype) and dtype.is_floating_point and dtype.itemsize < 8:
        return torch.finfo(dtype).eps
    if isinstance(dtype, np.dtype) and dtype.kind == "f" and dtype.itemsize < 8:
        return float(np.finfo(dtype).eps)
    return 0.0


def _mixes_float_types(error: Exception) -> bool:
    text = str(error)
    two_types = len({name.lower() for name in FLOAT_TYPE.findall(text)}) > 1
    return (two_types and "type" in text.lower()) or MIXED_TYPES.search(text) is not None


def _column(output: Any, source: str, rows: int) -> Tensor:
    hint = "; if it returns constraints too, give their number, as in Problem(..., constraints=1)"
    with _real_numbers(output, source, hint * isinstance(output, tuple)):
        values = as_values(output)
    if values.shape not in ((rows,), (rows, 1)):
        raise ValueError(
            f"{source} must return one value for each row of x: expected shape [{rows}] or "
            f"[{rows}, 1], received {list(values.shape)}{hint * (values.ndim == 2)}"
        )
    return values.reshape(rows, 1).nan_to_num(torch.nan, torch.nan, torch.nan)


def _table(output: Any, source: str, rows: int, names: list[str]) -> Tensor:
    """The columns of those `names`, `[rows, width]`."""
    width, output = len(names), _in_order(output, names)
    stated = f"outputs={width}, return a tuple of {width} columns"
    if names[0] == "value":
        stated = (
            f"constraints={width - 1}, return a tuple (objective [{rows}], constraints "
            f"[{rows}, {width - 1}])"
        )
    forms = f"; with {stated}, or one array or list of rows [{rows}, {width}]"
    with _real_numbers(output, source, forms):
        if isinstance(output, list):
            parts = [stack_rows(map(as_row, output))]
        else:
            parts = list(map(as_values, output if isinstance(output, tuple) else [output]))
    if parts and all(part.ndim in (1, 2) and len(part) == rows for part in parts):
        values = torch.column_stack(parts)
        failed = ~values.isfinite().all(dim=1, keepdim=True)
        # A simulator that has nothing but failures to report need not know how wide they are.
        if values.shape[1] == width or (values.shape[1] == 1 and failed.all()):
            return values.masked_fill(failed, torch.nan).expand(rows, width).contiguous()
    shapes = " and ".join(str(list(part.shape)) for part in parts) or "nothing"
    raise ValueError(
        f"{source} must return {width} values for each row of x, but returned {shapes}{forms}"
    )


def _in_order(output: Any, names: list[str]) -> Any:
    """A DataFrame's columns by their names, if it has those of `read_checkpoint`."""
    return output[names] if set(names) <= set(getattr(output, "columns", ())) else output


@contextmanager
def _real_numbers(output: Any, source: str, advice: str) -> Iterator[None]:
    """Refuse an `output` that is None, or that the block cannot read."""
    refusal = f"{source} must return a tensor or array of real numbers, not {type(output).__name__}"
    if output is None:
        raise ValueError(refusal + advice)
    try:
        yield
    except (TypeError, ValueError, RuntimeError) as error:
        detail = f" in which {error}" if isinstance(error, UnequalRows) else ""
        raise ValueError(refusal + detail + advice) from error
