"""Calling a user's simulator and reading what it returns."""

import re
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import numpy.typing as npt
import torch
from torch import Tensor

from ..definition.problem import Fidelity, Oracle, Problem
from .outputs import as_values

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
        fidelity: The simulator to run: `"high"`, `"low"`, or `"both"` if the problem has one.
        x: Points, `[m, d]`.
        xi: Random inputs, `[m, ...]`.
        ids: A NumPy array of the integers that name these rows in their run, `[m]`.
    """

    fidelity: Fidelity
    x: Tensor
    xi: Any
    ids: Ids = field(default_factory=lambda: np.empty(0, np.int64))

    def __len__(self) -> int:
        return len(self.x)


def simulate(problem: Problem, request: Request, simulator: Oracle | None = None) -> Any:
    """Run `simulator`, or the request's own, with autograd on in case it trains a model."""
    simulator = getattr(problem, request.fidelity) if simulator is None else simulator
    try:
        with torch.inference_mode(False), torch.enable_grad():
            return simulator(request.x, request.xi)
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


def read_output(output: Any, fidelity: Fidelity, rows: int) -> Tensor:
    """Return float64 CPU values `[rows]`, or `[rows, 2]` for `both`, with NaN for each failure."""
    if fidelity != "both":
        return _column(output, fidelity, rows)
    if not isinstance(output, tuple | list) or len(output) != 2:
        raise ValueError(f"both must return a pair (high, low), not {type(output).__name__}")
    return torch.stack([_column(part, "each half of both", rows) for part in output], dim=1)


def output_precision(output: Any) -> float:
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
    refusal = f"{source} must return a tensor or array of real numbers, not {type(output).__name__}"
    if output is None:
        raise ValueError(refusal)
    try:
        values = as_values(output)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(refusal) from error
    if values.shape not in ((rows,), (rows, 1)):
        raise ValueError(
            f"{source} must return one value for each row of x: expected shape [{rows}] or "
            f"[{rows}, 1], received {list(values.shape)}"
        )
    return values.reshape(rows).nan_to_num(torch.nan, torch.nan, torch.nan)
