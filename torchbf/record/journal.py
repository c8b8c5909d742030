"""An append-only file of JSON lines that survives being cut off at any byte."""

import errno
import json
import os
import re
import zlib
from typing import Any, NamedTuple

from ..files import storage
from ..files.locks import lock

FORMAT_VERSION = 4
OPENING = b'{"format": "torchbf-checkpoint", "version": '
CRC_KEY = b', "crc": '

Entry = dict[str, Any]


class Contents(NamedTuple):
    """What a journal's file holds.

    Attributes:
        entries: The whole ones, the header first.
        lines: Their lines as torchbf wrote them, however the file has been saved since.
        checksum: That of the last of them.
        torn: The beginning of one more line, if a crash cut it off.
    """

    entries: list[Entry]
    lines: bytes = b""
    checksum: int = 0
    torn: bytes = b""


class Journal:
    """Holds the file's lock until closed. Nothing is written before the first `append`.

    Attributes:
        entries: Those that were in the file, the header first.
    """

    def __init__(self, path: storage.PathLike) -> None:
        self._path = storage.as_path(path).resolve()
        self._lock = lock(self._path, ".lock", patience=0)
        try:
            found = read(path) if self._path.exists() else Contents([])
        except BaseException:
            self.close()
            raise
        self.entries, self._size, self._checksum = found.entries, len(found.lines), found.checksum
        self._found: Contents | None = found

    def append(self, entry: Entry) -> None:
        """Add an entry, and return once it is on the disk."""
        if not self._size:
            entry = {"format": "torchbf-checkpoint", "version": FORMAT_VERSION} | entry
        with storage.naming(self._path):
            if self._found is not None:
                self._prepare(self._found, entry)
                self._found = None
            if (
                self._size
                and (self._path.stat().st_size if self._path.exists() else 0) < self._size
            ):
                lost = "This checkpoint was moved, deleted or cut short during its run; put it back"
                raise FileNotFoundError(errno.ENOENT, lost)
            line, checksum = _line(entry, self._checksum)
            with self._path.open("ab") as file:
                file.truncate(self._size)  # Drops a torn last line.
                file.write(line)
                file.flush()
                os.fsync(file.fileno())
            if not self._size:
                storage.sync_folder(self._path.parent)
        self._size, self._checksum = self._size + len(line), checksum

    def close(self) -> None:
        self._lock.release()

    def _prepare(self, found: Contents, entry: Entry) -> None:
        """Make the file one that `entry` can be added to, with nothing lost."""
        if not found.entries:
            if not _line(entry, 0)[0].startswith(found.torn):
                raise ValueError(
                    f"{self._path} is not empty, and has no whole line of a checkpoint; "
                    "delete it, or give another checkpoint"
                )
        elif found.entries[0]["version"] < FORMAT_VERSION:
            # The header must warn an earlier release of the new lines, and all checksums cover it.
            lines, checksum = [], 0
            for each in [found.entries[0] | {"version": FORMAT_VERSION}, *found.entries[1:]]:
                line, checksum = _line(each, checksum)
                lines.append(line)
            storage.write_atomically(self._path, b"".join(lines), "checkpoint")
            self._size, self._checksum = sum(map(len, lines)), checksum
        elif not self._path.read_bytes().startswith(found.lines):
            storage.write_atomically(self._path, found.lines, "checkpoint")


def read(path: storage.PathLike) -> Contents:
    """Read a journal, whatever an editor has made of its encoding, line ends and blank lines."""
    source = storage.as_path(path)
    if source.exists() and not source.is_file():
        raise ValueError(f"{path} is not an ordinary file; give a new file or a checkpoint")
    content = storage.decode(source.read_bytes()).encode()
    if not OPENING.startswith(content.lstrip()[: len(OPENING)]):
        raise ValueError(
            f"{path} is not a torchbf checkpoint, or has been reformatted; "
            "give a new file, or a checkpoint with its lines as torchbf wrote them"
        )
    version = re.match(rb"\s*" + re.escape(OPENING) + rb"(\d+),", content)
    if version and int(version[1]) > FORMAT_VERSION:
        raise ValueError(f"{path} has format version {int(version[1])}; upgrade torchbf")

    # A power cut can leave zeros where the last write should be.
    lines = [line.strip() for line in content.rstrip(b"\0 \t\r\n").splitlines()]
    entries, whole, checksum, torn = [], [], 0, b""
    for number, line in enumerate(lines, 1):
        # Each checksum covers all lines so far, so a missing or repeated line shows too.
        body = line[: -len(_ending(0))]
        if line == body + _ending(following := zlib.crc32(body, checksum)):
            entries.append(json.loads(body + b"}"))
            whole.append(line + b"\n")
            checksum = following
        elif number == len(lines) and _is_torn(line, checksum):
            torn = line
        elif line:
            raise ValueError(
                f"{path} is damaged at line {number}; restore it from a copy, or resume from a "
                "copy of the lines before that one"
            )
    return Contents(entries, b"".join(whole), checksum, torn)


def _is_torn(line: bytes, checksum: int) -> bool:
    """Whether `line` is the beginning of an entry, rather than an altered one or other text."""
    body, key, rest = line.partition(CRC_KEY)
    if key:
        return _ending(zlib.crc32(body, checksum)).startswith(key + rest)
    try:
        json.loads(line)
    except ValueError:
        return line.startswith(b"{") and not re.search(rb'"[0-9a-f]{8}"}$', line)
    return False


def _line(entry: Entry, checksum: int) -> tuple[bytes, int]:
    """The line for `entry` after lines with that `checksum`, and the new checksum."""
    body = storage.to_json(entry).encode()[:-1]
    following = zlib.crc32(body, checksum)
    return body + _ending(following) + b"\n", following


def _ending(checksum: int) -> bytes:
    return CRC_KEY + b'"%08x"}' % checksum
