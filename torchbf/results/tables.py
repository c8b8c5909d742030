"""Named columns from a DataFrame, or from a CSV file however a spreadsheet saved it."""

import csv
import io
import json
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import TYPE_CHECKING, TypeAlias, TypeVar

from .numerals import Notation
from .params import column_name
from .storage import PathLike, as_path

if TYPE_CHECKING:
    from pandas import DataFrame

Cell: TypeAlias = str | float
T = TypeVar("T")

SEPARATORS = ",;\t| "
# Those of spreadsheets in countries where a point may separate thousands.
FOREIGN_SEPARATORS = ";\t"
WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


@dataclass(frozen=True)
class Sheet:
    """The wanted columns of a table, without its empty rows.

    Attributes:
        places: Where each row is, in words for a message.
        columns: Under the names that were asked for. An empty cell is `""`.
        point_by_default: As for `Notation`.
    """

    places: list[str]
    columns: dict[str, list[Cell]]
    point_by_default: bool = True

    def filled(self, name: str) -> "Sheet":
        """The rows that have something in that column."""
        kept = [cell != "" for cell in self.columns[name]]
        columns = {each: list(compress(cells, kept)) for each, cells in self.columns.items()}
        return Sheet(list(compress(self.places, kept)), columns, self.point_by_default)

    def numbers(self, name: str) -> list[float]:
        """A column's numbers, with NaN where a cell is empty or says that it has none."""
        return self.convert(name, self.number)

    def number(self, cell: Cell) -> float:
        return self._notation.number(cell) if isinstance(cell, str) else cell

    def convert(self, name: str, read: Callable[[Cell], T]) -> list[T]:
        """Apply `read` to a column. Its `ValueError` continues a sentence that names the cell."""
        converted = []
        for place, cell in zip(self.places, self.columns[name], strict=True):
            try:
                converted.append(read(cell))
            except ValueError as error:
                raise ValueError(f"{place}: {name} {cell!r} {error}") from None
        return converted

    @cached_property
    def _notation(self) -> Notation:
        texts = {cell for cells in self.columns.values() for cell in cells if isinstance(cell, str)}
        return Notation(texts, self.point_by_default)


def read_csv(path: PathLike, required: Sequence[str], optional: Sequence[str] = ()) -> Sheet:
    """Read the rows below the first line that names the `required` columns."""
    text = _read_text(path)
    separator, start, header = _find_header(str(path), text, required)
    positions = _positions(str(path), header, required, optional)
    rows = {}
    for line, cells in _rows(str(path), text, separator):
        # A header comes again where files were joined end to end.
        if line <= start or cells == header:
            continue
        if any(cells[len(header) :]):
            raise ValueError(
                f"{path}, line {line} has {len(cells)} cells under a header of {len(header)}; "
                "name every column, and quote a cell that holds the separator"
            )
        rows[f"{path}, line {line}"] = cells + [""] * (len(header) - len(cells))
    return _sheet(rows, positions, separator not in FOREIGN_SEPARATORS)


def read_frame(
    frame: "DataFrame", source: str, required: Sequence[str], optional: Sequence[str] = ()
) -> Sheet:
    """As `read_csv`, for a `frame` that messages call `source`."""
    positions = _positions(source, [str(name) for name in frame.columns], required, optional)
    cells = frame.astype(object).where(frame.notna(), "").to_numpy().tolist()
    rows = {
        f"{source}, row {i}": [cell if type(cell) is float else str(cell).strip() for cell in row]
        for i, row in enumerate(cells)
    }
    return _sheet(rows, positions, point_by_default=True)


def _sheet(
    rows: Mapping[str, Sequence[Cell]], positions: dict[str, int], point_by_default: bool
) -> Sheet:
    filled = {at: row for at, row in rows.items() if any(row[i] != "" for i in positions.values())}
    columns = {name: [row[i] for row in filled.values()] for name, i in positions.items()}
    return Sheet(list(filled), columns, point_by_default)


def _read_text(path: PathLike) -> str:
    content = as_path(path).read_bytes()
    if content.startswith(WORKBOOKS):
        raise ValueError(f"{path} is a workbook or an archive; save the table as CSV")
    try:
        text = content.decode(json.detect_encoding(content))
    except UnicodeDecodeError:
        text = content.decode("cp1252", "replace")  # What Excel saves on Windows.
    return text.replace("\ufeff", "").rstrip("\x1a")


def _rows(source: str, text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    """Each row's first line number and its cells, without the space around them."""
    if separator == " ":
        text = re.sub(r"[ \t]+", " ", text)
    lines = io.StringIO(text, newline=None)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            yield line, [cell.strip() for cell in cells]
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"{source}, line {line} is not CSV ({error}); check its quotes") from None


def _find_header(source: str, text: str, required: Sequence[str]) -> tuple[str, int, list[str]]:
    """The separator, line number and cells of the line that names most of `required`."""
    wanted, most = set(map(column_key, required)), 0
    best: tuple[str, int, list[str]] = (",", 0, [])
    for number, line in enumerate(io.StringIO(text, newline=None), 1):
        for separator in SEPARATORS:
            _, cells = next(_rows(source, line, separator))
            if (named := len(wanted & set(map(column_key, cells)))) > most:
                best, most = (separator, number, cells), named
        if most == len(wanted):
            break
    return best


def _positions(
    source: str, header: Sequence[str], required: Sequence[str], optional: Sequence[str]
) -> dict[str, int]:
    """Where each wanted name stands in `header`, in any case and with any punctuation.

    A column that is spelt exactly like one wanted name is not taken for another, and no column
    is read twice.
    """
    positions: dict[str, int] = {}
    for name in (*required, *optional):
        rivals = {*required, *optional} - {name}
        # The table may have a column of its own with a variable's name, and the variable beside it.
        beside = column_name(name, header)
        spelling = beside if name in required and beside in {*header} - rivals else name
        alike = [
            i
            for i, each in enumerate(header)
            if column_key(each) == column_key(spelling) and i not in positions.values()
        ]
        found = [i for i in alike if header[i] not in rivals]
        if not found and name in required:
            found = [i for i in alike if header[i] not in required]
        if len(found) > 1:
            spellings = " and ".join(repr(header[i]) for i in found)
            raise ValueError(f"{source} has columns {spellings}; keep only one for {name}")
        if found:
            positions[name] = found[0]
    if missing := [name for name in required if name not in positions]:
        others = f", only {', '.join(filter(None, header))}" if any(header) else ""
        raise ValueError(
            f"{source} has no column {missing[0]}{others}; "
            f"give it a header that names {', '.join(required)}"
        )
    return positions


def column_key(name: str) -> str:
    """Equal for names that differ only in case and punctuation."""
    return re.sub(r"[\W_]", "", name).casefold()
