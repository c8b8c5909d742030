"""The CSV files of `ask` and `tell`: rows that go out, and values that come back."""

import csv
import io
import math
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from ..definition.problem import Problem
from ..driver.repeats import ABOUT_A_ROW, check_repeats, repeated_columns
from ..files import storage
from ..files.delimited import column_key
from ..files.tables import Cell, Sheet, read_csv
from ..record import journal
from ..record.columns import named_variables, output_names, shown
from ..record.events import Paid, from_entries
from ..simulation.oracles import Request

# A spreadsheet may drop digits from a value that was told before the file was saved again.
ROUNDING = 1e-6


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


def write_rows(path: Path, problem: Problem, request: Request | None) -> None:
    """A line for each row of any `request`, whose last cells are left for the outputs."""
    outputs, text = output_names(problem), io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([*ABOUT_A_ROW, *problem.names, *outputs])
    kinds = named_variables(problem, []).values()
    for i in range(len(request or ())):
        assert request is not None
        about = [request.ids[i], request.fidelity, int(request.xi[i])]
        writer.writerow([*about, *map(shown, kinds, request.x[i].tolist()), *[""] * len(outputs)])
    storage.write_atomically(path, text.getvalue())


def read_values(path: Path, problem: Problem) -> list[Told]:
    """The rows that have values. One whose cells are empty is not yet simulated."""
    outputs = output_names(problem)
    if not path.is_file():
        raise ValueError(
            f"there is no file {path}; name a CSV file with the columns id and {', '.join(outputs)}"
        )
    sheet = read_csv(path, ["id", *outputs], repeated_columns(problem))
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
