"""The CSV files of `ask` and `tell`: rows that go out, and values that come back."""

import csv
import io
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..definition.problem import Problem
from ..driver.repeats import ABOUT_A_ROW, check_repeats, repeated_columns
from ..files import storage
from ..files.delimited import as_text_cell, column_key
from ..files.tables import Cell, Sheet, read_csv
from ..record import journal
from ..record.columns import gradient_names, named_variables, output_names, shown
from ..record.events import Paid, from_entries
from ..simulation.oracles import Request

# A spreadsheet may drop digits from a value that was told before the file was saved again.
ROUNDING = 1e-6
WANTS_GRADIENT = "wants_gradient"


class Told(NamedTuple):
    """A row's id, with its objective and then its constraints, and the `line` that says so."""

    id: int
    outputs: list[float]
    line: Sheet


def check_names(problem: Problem) -> None:
    """Refuse a variable whose column could be taken for another."""
    taken = {column_key(name): name for name in (*ABOUT_A_ROW, *output_names(problem))}
    for name in problem.names:
        if column_key(name) in taken:
            raise ValueError(
                f"the rows have a column {taken[column_key(name)]} of their own; "
                f"give the variable {name} another name"
            )


def write_rows(path: Path, problem: Problem, requests: Sequence[Request]) -> None:
    """A line for each row of the `requests`, whose last cells are left for the outputs."""
    outputs, text = output_names(problem), io.StringIO()
    flag = [WANTS_GRADIENT] * bool(problem.gradient)
    outputs = outputs + gradient_names(problem) * bool(problem.gradient)
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(as_text_cell, [*ABOUT_A_ROW, *flag, *problem.names, *outputs]))
    kinds = named_variables(problem, []).values()
    for request in requests:
        for row, seed, x in zip(request.ids, request.xi.tolist(), request.x.tolist(), strict=True):
            about = [row, request.fidelity, seed, *[int(request.gradient)] * len(flag)]
            cells = [as_text_cell(c) if isinstance(c, str) else c for c in map(shown, kinds, x)]
            writer.writerow([*about, *cells, *[""] * len(outputs)])
    storage.write_atomically(path, text.getvalue())


def gradients_of(values: list[Told], problem: Problem, request: Request) -> Tensor:
    """Those `[m, width, d]` in `x` of some rows of a `request`, from those in the shown values."""
    names, rows = gradient_names(problem), []
    for told in values:
        cells = [told.line.columns.get(name, [""])[0] for name in names]
        if "" in cells and all(map(math.isfinite, told.outputs)):
            raise ValueError(
                f"{told.line.places[0]}: {names[cells.index('')]} is missing, but id {told.id} was "
                "asked with its gradient; fill it in, or write nan if there is none"
            )
        rows.append(
            [told.line.numbers(n)[0] if n in told.line.columns else math.nan for n in names]
        )
    x = request.x[np.searchsorted(request.ids, [told.id for told in values])]
    logs = torch.tensor(
        [kind.log and not kind.whole for kind in named_variables(problem, []).values()]
    )
    return x.new_tensor(rows).view(len(x), -1, problem.dim) * x.exp().where(logs, 1)[:, None]


def read_values(path: Path, problem: Problem) -> list[Told]:
    """The rows that have values. One whose cells are empty is not yet simulated."""
    outputs = output_names(problem)
    if not path.is_file():
        raise ValueError(
            f"there is no file {path}; name a CSV file with the columns id and {', '.join(outputs)}"
        )
    gradients = gradient_names(problem) * bool(problem.gradient)
    sheet = read_csv(path, ["id", *outputs], repeated_columns(problem) + gradients)
    _check_complete(sheet, outputs)
    sheet = sheet.only([cell != "" for cell in sheet.columns["value"]])

    def whole(cell: Cell) -> int:
        if not (number := sheet.number(cell)).is_integer() or abs(number) > 2**53:
            raise ValueError("is not an id; copy it from the rows that ask wrote")
        return int(number)

    rows = zip(sheet.convert("id", whole), *map(sheet.numbers, outputs), strict=True)
    return [Told(row, values, sheet.line(i)) for i, (row, *values) in enumerate(rows)]


def check_rows(values: list[Told], problem: Problem, pending: Request) -> None:
    """Refuse `values` whose lines have another seed, fidelity or point than the `pending` rows."""
    places = {row: slice(i, i + 1) for i, row in enumerate(pending.ids.tolist())}
    for told in values:
        if (at := places.get(told.id)) is not None:
            row = replace(pending, x=pending.x[at], xi=pending.xi[at], ids=pending.ids[at])
            check_repeats(told.line, problem, row)


def untold(values: list[Told], checkpoint: Path) -> list[Told]:
    """`values` without mere repeats, of the checkpoint or of each other."""
    known: dict[int, list[float]] = {}
    for event in from_entries(journal.read(checkpoint).entries[1:]):
        if isinstance(event, Paid):
            outputs = event.outputs.values.flatten(1).tolist()
            known.update(zip(event.rows.ids.tolist(), outputs, strict=True))
    fresh = []
    for told in values:
        if told.id not in known or not _same(known[told.id], told.outputs):
            fresh.append(told)
            known.setdefault(told.id, told.outputs)
    return fresh


def _check_complete(sheet: Sheet, outputs: list[str]) -> None:
    """Refuse a row that is half filled in, unless it says that it failed."""
    for i, (place, value) in enumerate(zip(sheet.places, sheet.numbers("value"), strict=True)):
        empty = [name for name in outputs if sheet.columns[name][i] == ""]
        if 0 < len(empty) < len(outputs) and ("value" in empty or math.isfinite(value)):
            raise ValueError(
                f"{place}: {empty[0]} is empty; fill in all of {', '.join(outputs)}, "
                "or write nan for the value of a row that failed"
            )


def _same(first: list[float], second: list[float]) -> bool:
    if not any(all(map(math.isfinite, outputs)) for outputs in (first, second)):
        return True  # Both failed.
    return all(math.isclose(*pair, rel_tol=ROUNDING) for pair in zip(first, second, strict=False))
