"""Named columns from a DataFrame, or from a CSV file however a spreadsheet saved it."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import TYPE_CHECKING, TypeAlias, TypeVar

import numpy as np

from .delimited import Delimited, column_key, column_name
from .numerals import Notation
from .storage import PathLike
from .summaries import first_summary

if TYPE_CHECKING:
    from pandas import DataFrame

Cell: TypeAlias = str | float
T = TypeVar("T")

# Those of spreadsheets in countries where a point may separate thousands.
FOREIGN_SEPARATORS = ";\t"


@dataclass(frozen=True)
class Sheet:
    """The wanted columns of a table, without its empty rows.

    Attributes:
        places: Where each row is, in words for a message.
        columns: Under the names that were asked for. An empty cell is `""`.
        notation: That of its numbers.
    """

    places: list[str]
    columns: dict[str, list[Cell]]
    notation: Notation

    def only(self, kept: Sequence[bool]) -> "Sheet":
        """Some of the rows. Their numbers are still read in the notation of all."""
        columns = {each: list(compress(cells, kept)) for each, cells in self.columns.items()}
        return Sheet(list(compress(self.places, kept)), columns, self.notation)

    def line(self, row: int) -> "Sheet":
        """Likewise, for one row."""
        columns = {name: [cells[row]] for name, cells in self.columns.items()}
        return Sheet([self.places[row]], columns, self.notation)

    def is_empty(self, name: str) -> bool:
        """Whether no row has anything in that column."""
        return all(cell == "" for cell in self.columns[name])

    def numbers(self, name: str) -> list[float]:
        """A column's numbers, with NaN where a cell is empty or says that it has none."""
        return self.convert(name, self.number)

    def number(self, cell: Cell) -> float:
        return self.notation.number(cell.strip()) if isinstance(cell, str) else cell

    def convert(self, name: str, read: Callable[[Cell], T]) -> list[T]:
        """Apply `read` to a column. Its `ValueError` continues a sentence that names the cell."""
        converted = []
        for place, cell in zip(self.places, self.columns[name], strict=True):
            try:
                converted.append(read(cell))
            except ValueError as error:
                raise ValueError(f"{place}: {name} {cell!r} {error}") from None
        return converted


def read_csv(path: PathLike, required: Sequence[str], optional: Sequence[str] = ()) -> Sheet:
    """Read the rows below the first line that names the `required` columns."""
    table = Delimited(path, required)
    positions = _positions(str(path), table.header, required, optional)
    rows = table.rows(list(positions.values()))
    return _data_rows(rows, positions, required, table.separator not in FOREIGN_SEPARATORS)


def read_frame(
    frame: "DataFrame",
    source: str,
    required: Sequence[str],
    optional: Sequence[str] = (),
    whole: bool = False,
) -> Sheet:
    """As `read_csv`, for a `frame` that messages call `source`; or with all its rows if `whole`."""
    positions = _positions(source, [str(name) for name in frame.columns], required, optional)
    cells = frame.astype(object).where(frame.notna(), "").to_numpy().tolist()
    # The index follows as a column, since it may label a row of totals.
    rows = {
        f"{source}, row {i}": [cell if type(cell) is float else str(cell) for cell in (*row, label)]
        for i, (row, label) in enumerate(zip(cells, frame.index, strict=True))
    }
    return _sheet(rows, positions, True) if whole else _data_rows(rows, positions, required, True)


def _sheet(
    rows: Mapping[str, Sequence[Cell]], positions: dict[str, int], point_by_default: bool
) -> Sheet:
    columns = {name: [row[i] for row in rows.values()] for name, i in positions.items()}
    texts = {cell.strip() for cells in columns.values() for cell in cells if isinstance(cell, str)}
    return Sheet(list(rows), columns, Notation(texts, point_by_default))


def _data_rows(
    rows: Mapping[str, Sequence[Cell]],
    positions: dict[str, int],
    required: Sequence[str],
    point_by_default: bool,
) -> Sheet:
    """The rows that have something in a wanted column, none of which may sum up others."""
    filled = [any(row[i] != "" for i in positions.values()) for row in rows.values()]
    sheet = _sheet(rows, positions, point_by_default).only(filled)

    def number(cell: Cell) -> float:
        try:
            return sheet.number(cell)
        except ValueError:
            return math.nan

    labels = [
        [str(cell).strip() for cell in column]
        for i, column in enumerate(zip(*compress(rows.values(), filled), strict=True))
        if i not in positions.values()
    ]
    numbers = np.array([sheet.convert(name, number) for name in required]).T
    after_gap = list(compress([False, *(not each for each in filled)], filled))
    if (row := first_summary(labels, numbers, after_gap)) is not None:
        raise ValueError(
            f"{sheet.places[row]} looks like a total or an average, and not like a replication; "
            "remove such rows, or else the label or the empty row that sets this one apart"
        )
    return sheet


def _positions(
    source: str, header: Sequence[str], required: Sequence[str], optional: Sequence[str]
) -> dict[str, int]:
    """Where each wanted name stands in `header`, in any case and with any punctuation.

    A column that is spelt exactly like one wanted name is not taken for another, and no column
    is read twice.
    """
    positions: dict[str, int] = {}
    wanted, columns = {*required, *optional}, defaultdict(list)
    for i, each in enumerate(header):
        columns[column_key(each)].append(i)
    names, taken = set(header), set()
    for name in (*required, *optional):
        # The table may have a column of its own with a variable's name, and the variable beside it.
        beside = column_name(name, names)
        spelling = beside if name in required and beside in names and beside not in wanted else name
        alike = [i for i in columns[column_key(spelling)] if i not in taken]
        found = [i for i in alike if header[i] == name or header[i] not in wanted]
        if not found and name in required:
            found = [i for i in alike if header[i] not in required]
        if len(found) > 1:
            spellings = " and ".join(repr(header[i]) for i in found)
            raise ValueError(f"{source} has columns {spellings}; keep only one for {name}")
        if found:
            positions[name] = found[0]
            taken.add(found[0])
    if missing := [name for name in required if name not in positions]:
        others = f", only {', '.join(filter(None, header))}" if any(header) else ""
        raise ValueError(
            f"{source} has no column {missing[0]}{others}; "
            f"give it a header that names {', '.join(required)}"
        )
    return positions
