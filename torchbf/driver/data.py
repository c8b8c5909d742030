"""Evaluations that the user already has: in a DataFrame, a CSV file or an earlier checkpoint."""

import math
import os
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import torch
from torch import Tensor

from ..definition.modes import plain_tensors
from ..definition.problem import Problem
from ..results import storage
from ..results.tables import Cell, Sheet, read_csv, read_frame
from . import journal
from .checkpoint import read_checkpoint

if TYPE_CHECKING:
    from pandas import DataFrame

Data: TypeAlias = "DataFrame | storage.PathLike"

# A fixed variable may have been through float32, or been saved with six digits.
ROUNDING = 1e-5


class Table(NamedTuple):
    """Earlier replications, in the order of their source.

    Attributes:
        x: In the user's units, `[p, d]`, perhaps outside the box.
        high: Whether each is of the high fidelity, `[p]`.
        inputs: Equal numbers mean equal random inputs, `[p]`. All differ where that is not known.
        values: With the user's sign, and NaN for a failure, `[p]`.
        seed: That of the earlier run, if the source is its checkpoint.
    """

    x: Tensor
    high: Tensor
    inputs: Tensor
    values: Tensor
    seed: int | None = None


def variable_names(problem: Problem) -> list[str]:
    """The column of each variable, in tables that are read or written."""
    return [f"x[{i}]" for i in range(problem.dim)]


@plain_tensors()
def read_data(source: Data, problem: Problem) -> Table:
    """The rows of `source` that say something about `problem`.

    That leaves out those of a fidelity that it lacks, those with another value of a variable that
    it fixes, and copies of one replication.
    """
    names, surplus = variable_names(problem), f"x[{problem.dim}]"
    optional = ["fidelity", "input", "validation", surplus]
    label, sheet, seed = _open(source, [*names, "value"], optional)
    if surplus in sheet.columns:
        raise ValueError(
            f"{label} has a column {surplus}, but the problem's last variable is {names[-1]}; "
            "give data of this problem, or remove the column"
        )
    x = torch.tensor([_coordinates(sheet, name) for name in names], dtype=torch.float64).T
    values = torch.tensor(sheet.numbers("value"), dtype=torch.float64)
    values = values.nan_to_num(math.nan, math.nan, math.nan)
    high = torch.ones(len(x), dtype=torch.bool)
    if "fidelity" in sheet.columns:
        high = torch.tensor(sheet.convert("fidelity", _is_high), dtype=torch.bool)
    inputs, keep = _replications(x, high, _inputs(sheet), values)

    fixed = problem.lower == problem.upper
    keep &= x[:, fixed].isclose(problem.lower[fixed], rtol=ROUNDING, atol=0).all(dim=1)
    keep &= high | (problem.low_cost is not None)
    if not keep.any():
        why = ": each is of a fidelity that it lacks or moves a variable that it fixes" * (
            len(x) > 0
        )
        raise ValueError(f"{label} has no rows for this problem{why}; give other data, or none")
    return Table(x[keep], high[keep], inputs[keep], values[keep], seed)


def _open(source: Data, required: list[str], optional: list[str]) -> tuple[str, Sheet, int | None]:
    """What messages call `source`, its columns, and its seed if it has one."""
    if not isinstance(source, str | os.PathLike):
        from pandas import DataFrame

        if not isinstance(source, DataFrame):
            raise TypeError(
                "data must be a DataFrame, or the path of a CSV file or a checkpoint, "
                f"not {type(source).__name__}"
            )
        return "data", read_frame(source, "data", required, optional), None
    label, path = os.fspath(source), storage.as_path(source)
    if not path.is_file():
        raise ValueError(f"there is no file {label}; data must name a CSV file or a checkpoint")
    if not storage.decode(path.read_bytes()).lstrip().startswith("{"):
        return label, read_csv(source, required, optional), None
    if (frame := read_checkpoint(source)).empty:
        raise ValueError(f"the checkpoint {label} holds no values yet; give other data, or none")
    seed = journal.read(source).entries[0]["seed"]
    return label, read_frame(frame, label, required, optional), seed


def _coordinates(sheet: Sheet, name: str) -> list[float]:
    def finite(cell: Cell) -> float:
        if not math.isfinite(number := sheet.number(cell)):
            raise ValueError("is not a finite number; fill it in, or remove the row")
        return number

    return sheet.convert(name, finite)


def _is_high(cell: Cell) -> bool:
    if (word := str(cell).casefold()) not in ("high", "low"):
        raise ValueError("must be high or low")
    return word == "high"


def _inputs(sheet: Sheet) -> list[int]:
    """A number for each row's random input, from the columns that `read_checkpoint` writes."""
    rows = len(sheet.places)
    try:
        numbers = sheet.numbers("input")
    except (KeyError, ValueError):  # The user's own column of that name means something else.
        return list(range(rows))
    # Spreadsheets translate True and False, so only their being different is relied on.
    streams = [str(cell).casefold() for cell in sheet.columns.get("validation", [""] * rows)]
    keys = [
        (stream, number) if number.is_integer() else row
        for row, (stream, number) in enumerate(zip(streams, numbers, strict=True))
    ]
    seen: dict[object, int] = {}
    return [seen.setdefault(key, len(seen)) for key in keys]


def _replications(
    x: Tensor, high: Tensor, inputs: list[int], values: Tensor
) -> tuple[Tensor, Tensor]:
    """The inputs `[p]` that can be believed, and which rows `[p]` copy no earlier one."""
    keys = zip(map(tuple, x.tolist()), high.tolist(), inputs, strict=True)
    seen: dict[object, int] = {}
    rows = torch.arange(len(x))
    first = torch.tensor([seen.setdefault(key, i) for i, key in enumerate(keys)], dtype=torch.int64)
    if values.allclose(values[first], atol=0, equal_nan=True):
        return torch.tensor(inputs, dtype=torch.int64), first == rows
    # One input gave two values, as when the tables of runs with different seeds are joined.
    return rows, torch.ones_like(high)
