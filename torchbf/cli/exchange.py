"""The CSV files of `ask` and `tell`: rows that go out, and values that come back."""

import math
from pathlib import Path

from ..definition.problem import Problem
from ..driver import journal
from ..driver.data import variable_names
from ..driver.events import Paid, from_entries
from ..results import storage
from ..results.tables import Cell, read_csv
from ..simulation.oracles import Request

# A spreadsheet may drop digits from a value that was told before the file was saved again.
ROUNDING = 1e-6


def write_rows(path: Path, problem: Problem, request: Request) -> None:
    """A line for each row of `request`, whose last cell is left for the value."""
    lines = [["id", "fidelity", "seed", *variable_names(problem), "value"]]
    for i in range(len(request)):
        row = [request.ids[i], request.fidelity, int(request.xi[i]), *request.x[i].tolist(), ""]
        lines.append(list(map(str, row)))
    storage.write_atomically(path, "".join(",".join(line) + "\n" for line in lines))


def read_values(path: Path, problem: Problem) -> list[tuple[int, float]]:
    """The id and value of each row that has one. An empty cell is a row not yet simulated."""
    if not path.is_file():
        raise ValueError(f"there is no file {path}; name a CSV file with the columns id and value")
    # Any variables help to show which decimal mark the file has.
    sheet = read_csv(path, ["id", "value"], variable_names(problem)).filled("value")

    def whole(cell: Cell) -> int:
        if not (number := sheet.number(cell)).is_integer() or abs(number) > 2**53:
            raise ValueError("is not an id; copy it from the rows that ask wrote")
        return int(number)

    return list(zip(sheet.convert("id", whole), sheet.numbers("value"), strict=True))


def untold(values: list[tuple[int, float]], checkpoint: Path) -> list[tuple[int, float]]:
    """`values` without mere repeats, of the checkpoint or of each other."""
    known: dict[int, float] = {}
    for event in from_entries(journal.read(checkpoint).entries[1:]):
        if isinstance(event, Paid):
            known.update(zip(event.rows.ids.tolist(), event.values.tolist(), strict=True))
    fresh = []
    for row, value in values:
        if row not in known or not _same(known[row], value):
            fresh.append((row, value))
            known.setdefault(row, value)
    return fresh


def _same(first: float, second: float) -> bool:
    both_failed = not (math.isfinite(first) or math.isfinite(second))
    return both_failed or math.isclose(first, second, rel_tol=ROUNDING)
