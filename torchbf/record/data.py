"""Evaluations that the user already has: in a DataFrame, a CSV file or an earlier checkpoint."""

import math
import os
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import torch
from torch import Tensor

from ..definition.equalities import broken
from ..definition.fidelities import MAX_LOW_LEVELS, low_names
from ..definition.modes import plain_tensors
from ..definition.parameters import Parameter
from ..definition.problem import Problem
from ..files import storage
from ..files.numerals import ROUNDING
from ..files.tables import Cell, Sheet, read_csv, read_frame
from . import columns
from .checkpoint import read_checkpoint

if TYPE_CHECKING:
    from pandas import DataFrame

Data: TypeAlias = "DataFrame | storage.PathLike"
Reader: TypeAlias = Callable[[list[str], list[str]], Sheet]
"""Gives the required columns of a table, and those of the optional ones that it has."""

OPTIONAL = ["fidelity", "input", "validation"]


class Table(NamedTuple):
    """Earlier replications, in the order of their source.

    Attributes:
        x: As a simulator is given it, `[p, d]`, perhaps outside the box.
        levels: Where the fidelity of each is in `Problem.levels`, `[p]`.
        inputs: Equal numbers mean equal random inputs, `[p]`. All differ where that is not known.
        values: With the user's sign, and NaN for a failure: `[p]`, or `[p, 1 + k]`.
    """

    x: Tensor
    levels: Tensor
    inputs: Tensor
    values: Tensor


@plain_tensors()
def read_data(source: Data, problem: Problem, stored_rows: str | None = None) -> Table:
    """The rows of `source` that say something about `problem`.

    That leaves out those of a fidelity that it lacks, those with another value of a variable that
    it fixes or off its equalities, and copies of one replication. A checkpoint that began with
    `stored_rows` may be of a release that left out rounded rows too, and goes on without them.
    """
    label, read = _open(source)
    sheet, variables = _find_variables(label, read, problem)
    _check_filled(label, sheet, problem)
    x, values = columns.read_points(sheet, variables), columns.read_outputs(sheet, problem)
    levels = torch.zeros(len(x), dtype=torch.int64)
    if "fidelity" in sheet.columns:
        levels = levels.new_tensor(sheet.convert("fidelity", _level))
    inputs, keep = _replications(x, levels, _inputs(sheet), values)
    keep &= _relevant(problem, x) & (levels < len(problem.levels))
    if problem.equalities is not None:
        exact = keep & ~broken(problem.equalities, x).any(dim=1)
        rounded = keep & ~broken(problem.equalities, x, _rounding(x)).any(dim=1)
        keep = exact if stored_rows == str(int(exact.sum())) else rounded
    if not keep.any():
        why = ": each is of a fidelity that it lacks or moves a variable that it fixes" * (
            len(x) > 0
        )
        raise ValueError(f"{label} has no rows for this problem{why}; give other data, or none")
    if not keep.all():
        warnings.warn(
            f"{int((~keep).sum())} of the {len(x)} rows of {label} are left out: each is a copy of "
            "another, is of a fidelity that the problem lacks, moves a variable that it fixes, or "
            "misses its equalities",
            RuntimeWarning,
            stacklevel=5,
        )
    return Table(x[keep], levels[keep], inputs[keep], values[keep])


def _open(source: Data) -> tuple[str, Reader]:
    """What messages call `source`, and the way to its columns."""
    if not isinstance(source, str | os.PathLike):
        from pandas import DataFrame

        if not isinstance(source, DataFrame):
            raise TypeError(
                "data must be a DataFrame, or the path of a CSV file or a checkpoint, "
                f"not {type(source).__name__}"
            )
        return "data", partial(read_frame, source, "data")
    label, path = os.fspath(source), storage.as_path(source)
    if not path.is_file():
        raise ValueError(f"there is no file {label}; data must name a CSV file or a checkpoint")
    if not storage.decode(path.read_bytes()).lstrip().startswith("{"):
        return label, partial(read_csv, source)
    if (frame := read_checkpoint(source)).empty:
        raise ValueError(f"the checkpoint {label} holds no values yet; give other data, or none")
    # A checkpoint's NaN is a failure, and not a cell that was left empty.
    outputs = frame.filter(regex=r"^(value|(constraint|output)\[\d+\])$")
    frame[outputs.columns] = outputs.fillna(math.inf)
    return label, partial(read_frame, frame, label, whole=True)


def _find_variables(
    label: str, read: Reader, problem: Problem
) -> tuple[Sheet, dict[str, Parameter]]:
    """The table, with the variables under their names or, failing that, under `x[0]` and so on."""
    outputs, surplus = columns.output_names(problem), f"x[{problem.dim}]"
    named = columns.named_variables(problem, outputs + OPTIONAL)
    numbered = columns.numbered_variables(problem)

    def with_columns(variables: dict[str, Parameter]) -> tuple[Sheet, dict[str, Parameter]]:
        sheet = read([*variables, *outputs], OPTIONAL + [surplus] * (variables == numbered))
        if surplus in sheet.columns:
            raise ValueError(
                f"{label} has a column {surplus}, but the problem's last variable is "
                f"x[{problem.dim - 1}]; give data of this problem, or remove the column"
            )
        return sheet, variables

    try:
        return with_columns(named)
    except ValueError:
        # A run that had no space, or was given only its bounds, knows no names.
        with suppress(ValueError):
            return with_columns(numbered)
        raise


def _check_filled(label: str, sheet: Sheet, problem: Problem) -> None:
    """An empty cell marks a failure, but an empty column is a table that was never filled in."""
    for name in columns.output_names(problem):
        if sheet.places and sheet.is_empty(name):
            raise ValueError(
                f"{label} has nothing in its column {name}; fill it in, or give other data. "
                "If every replication failed, write failed in each row"
            )


def _relevant(problem: Problem, x: Tensor) -> Tensor:
    """Which points `[p]` keep the fixed variables, and take no barred name."""
    fixed = problem.lower == problem.upper
    relevant = x[:, fixed].isclose(problem.lower[fixed], rtol=ROUNDING, atol=0).all(dim=1)
    for name, choice in (problem.space.choices if problem.space else {}).items():
        if not choice.ordered:
            i = problem.names.index(name)
            relevant &= (problem.lower[i] <= x[:, i]) & (x[:, i] <= problem.upper[i])
    return relevant


def _rounding(x: Tensor) -> Tensor:
    """Half a unit of each entry's last decimal, as far as the table `[p, d]` looks rounded."""
    decimals = sum((~x.isclose(x.round(decimals=n), 1e-12, 0)).double() for n in range(8))
    assert isinstance(decimals, Tensor)
    most = float(decimals.max()) if x.numel() else 0.0
    return 0.5 * 10 ** -decimals.clamp(min=min(most, 3)) * (most >= 2)


def _level(cell: Cell) -> int:
    names = ["high", *low_names(MAX_LOW_LEVELS)]
    word = "".join(str(cell).split()).casefold()
    if word not in (*names, "low"):
        raise ValueError("must be high or low, or low[0], low[1] and so on for a ladder")
    return names.index("low[0]" if word == "low" else word)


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
    x: Tensor, levels: Tensor, inputs: list[int], values: Tensor
) -> tuple[Tensor, Tensor]:
    """The inputs `[p]` that can be believed, and which rows `[p]` copy no earlier one."""
    keys = zip(map(tuple, x.tolist()), levels.tolist(), inputs, strict=True)
    seen: dict[object, int] = {}
    rows = torch.arange(len(x))
    first = torch.tensor([seen.setdefault(key, i) for i, key in enumerate(keys)], dtype=torch.int64)
    if values.allclose(values[first], atol=0, equal_nan=True):
        return torch.tensor(inputs, dtype=torch.int64), first == rows
    # One input gave two values, as when the tables of runs with different seeds are joined.
    return rows, torch.ones_like(rows, dtype=torch.bool)
