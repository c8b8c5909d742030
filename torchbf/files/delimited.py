"""The header and the rows of a CSV file, in any dialect, with each cell under its own column."""

import csv
import io
import json
import re
import threading
from collections.abc import Container, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

from .numerals import is_numeral
from .storage import PathLike, as_path

SEPARATORS = ",;\t| "
WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
# NumPy, MATLAB, Fortran and C put one of these before a header.
COMMENT_MARK = re.compile(r"[#%!*]+|//+|--")
# The most lines that a header with line breaks in its cells may take.
HEADER_LINES = 20

_changing_cell_limit = threading.Lock()


class Row(NamedTuple):
    """Its `cells`, without the space around them, and the numbers of its first and last lines."""

    first: int
    last: int
    cells: list[str]


class Delimited:
    """The rows below the first one that names most of the `required` columns.

    Attributes:
        separator: The one that gives that header.
        header: Its cells, without a comment mark that has no column below it.
    """

    def __init__(self, path: PathLike, required: Sequence[str]) -> None:
        self._path, self._lines = path, io.StringIO(_read_text(path), newline=None).readlines()
        self._wanted = set(map(column_key, required))
        self.separator, self._heading = self._find_header()
        self.header = header = self._heading.cells
        # A header comes again where files were joined end to end.
        below = self._parse(self.separator, self._heading.last, len(self._lines))
        self._rows = [row for row in below if row.cells != header]
        while header and not header[-1]:
            header = self.header = header[:-1]
        widths = [len(row.cells) for row in self._rows if any(row.cells)]
        if header and COMMENT_MARK.fullmatch(header[0]) and max(widths, default=0) < len(header):
            self.header = header[1:]
        self._any_full_row = max(widths, default=0) >= len(self.header)

    def rows(self, used: Sequence[int]) -> dict[str, list[str]]:
        """Each row by its place in words, as wide as the header, of which `used` columns matter."""
        width, rows = len(self.header), {}
        self._check_quotes(self._heading, used)
        for row in self._rows:
            self._check_quotes(row, used)
            place, count = f"{self._path}, line {row.first}", len(row.cells)
            misfit = f"{place} has {count} cells under a header of {width}"
            if any(row.cells[width:]):
                raise ValueError(
                    f"{misfit}; name every column, and quote a cell that holds the separator"
                )
            if count < width and any(row.cells) and not self._lacks_only_its_end(count, used):
                raise ValueError(
                    f"{misfit}, so their columns are unclear; give every row a cell for each "
                    "name in the header, and write no name with a separator in it"
                )
            rows[place] = (row.cells + [""] * width)[:width]
        return rows

    def _lacks_only_its_end(self, count: int, used: Sequence[int]) -> bool:
        """Whether a short row of `count` cells can only have lost empty ones at its end."""
        if self.separator == " ":  # An empty cell leaves no trace, wherever it was.
            return False
        return self._any_full_row or max(used) < len(used) <= count

    def _check_quotes(self, row: Row, used: Sequence[int]) -> None:
        """Refuse a quoted cell that runs to the end of the file, or over other rows."""
        if row.first == row.last:
            return
        split = [
            line.split(self.separator.strip(" ") or None)
            for line in self._lines[row.first - 1 : row.last]
        ]
        whole_rows = sum(
            len(cells) > max(used) and any(is_numeral(cells[i].strip()) for i in used)
            for cells in split
        )
        if row.last > len(self._lines) or whole_rows > (row is not self._heading):
            raise ValueError(
                f"{self._path}, line {row.first} opens a quote that takes in the lines below it; "
                "close the quote, or remove it"
            )

    def _find_header(self) -> tuple[str, Row]:
        best, most = (",", Row(0, 0, [])), 0
        for start in range(len(self._lines)):
            for separator in SEPARATORS:
                (row,) = self._parse(separator, start, start + HEADER_LINES, most=1)
                if (named := len(self._wanted & set(map(column_key, row.cells)))) > most:
                    best, most = (separator, row), named
            if most == len(self._wanted):
                break
        return best

    def _parse(self, separator: str, start: int, stop: int, most: int | None = None) -> list[Row]:
        """The rows in the lines from index `start`. A quote left open ends one line past `stop`."""
        lines = [line.rstrip("\n") + "\n" for line in self._lines[start:stop]] + ["\n"]
        if separator == " ":
            lines = [" ".join(line.split()) + "\n" for line in lines]
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)

        def rows() -> Iterator[Row]:
            first = start + 1
            for cells in reader:
                yield Row(first, start + reader.line_num, [cell.strip() for cell in cells])
                first = start + reader.line_num + 1

        # The limit is the whole process's, so it is put back.
        with _changing_cell_limit:
            usual = csv.field_size_limit(2**31 - 1)
            try:
                return list(islice(rows(), most))
            finally:
                csv.field_size_limit(usual)


def as_text_cell(text: str) -> str:
    """With a leading apostrophe if a spreadsheet would else run it as a formula."""
    runs = re.match(r"'*(\s*[=+\-@]|[\t\r])", text) and not re.fullmatch(
        r"[+-][\d.]+(e[+-]?\d+)?", text
    )
    return f"'{text}" if runs else text


def column_name(name: str, others: Container[str]) -> str:
    """A variable's column in a table whose `others` may have taken its name."""
    return f"params.{name}" if name in others else name


def column_key(name: str) -> str:
    """Equal for names that differ only in case and punctuation."""
    return re.sub(r"[\W_]", "", name).casefold()


def _read_text(path: PathLike) -> str:
    content = as_path(path).read_bytes()
    if content.startswith(WORKBOOKS):
        raise ValueError(f"{path} is a workbook or an archive; save the table as CSV")
    try:
        text = content.decode(json.detect_encoding(content))
    except UnicodeDecodeError:
        text = content.decode("cp1252", "replace")  # What Excel saves on Windows.
    return text.replace("\ufeff", "").rstrip("\x1a")
