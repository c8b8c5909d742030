"""An append-only file of JSON lines that survives being cut off at any byte."""

import json
import os
import zlib
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from . import storage

FORMAT_VERSION = 1
OPENING = b'{"format": "torchbf-checkpoint", "version": '

Entry = dict[str, Any]


class Journal:
    """Holds the file's lock until closed. Nothing is written before the first `append`.

    Attributes:
        entries: Those that were in the file, the header first.
    """

    def __init__(self, path: storage.PathLike) -> None:
        self._path = Path(path).resolve()
        self._path.parent.mkdir(parents=True, exist_ok=True)
        # The system releases the lock if the process dies, so a crash leaves nothing to clean up.
        self._lock = FileLock(f"{self._path}.lock", thread_local=False)
        try:
            self._lock.acquire(timeout=0)
        except Timeout:
            raise ValueError(
                f"another run is writing {path}; wait for it, stop it, or give another checkpoint"
            ) from None
        try:
            self.entries, self._size, self._checksum = (
                read(path) if self._path.exists() else ([], 0, 0)
            )
        except BaseException:
            self.close()
            raise

    def append(self, entry: Entry) -> None:
        """Add an entry, and return once it is on the disk."""
        if not self._size:
            entry = {"format": "torchbf-checkpoint", "version": FORMAT_VERSION} | entry
        body = storage.to_json(entry).encode()[:-1]
        checksum = zlib.crc32(body, self._checksum)
        line = body + _ending(checksum)
        with self._path.open("ab") as file:
            file.truncate(self._size)  # Drops a torn last line.
            file.write(line)
            file.flush()
            os.fsync(file.fileno())
        self._size, self._checksum = self._size + len(line), checksum

    def close(self) -> None:
        self._lock.release()


def read(path: storage.PathLike) -> tuple[list[Entry], int, int]:
    """The whole entries, their size in bytes, and their checksum."""
    content = Path(path).read_bytes()
    if not OPENING.startswith(content[: len(OPENING)]):
        raise ValueError(f"{path} is not a torchbf checkpoint; give a new file or a checkpoint")
    *lines, torn = content.split(b"\n")
    version = content[len(OPENING) :].partition(b",")[0]
    if lines and version.isdigit() and int(version) > FORMAT_VERSION:
        raise ValueError(f"{path} has format version {int(version)}; upgrade torchbf")
    entries, checksum = [], 0
    for number, line in enumerate(lines, 1):
        # Each checksum covers all lines so far, so a missing or repeated line shows too.
        body = line[: 1 - len(_ending(0))]
        checksum = zlib.crc32(body, checksum)
        if line + b"\n" != body + _ending(checksum):
            raise ValueError(
                f"{path} is damaged at line {number}; restore it from a copy, or resume from a "
                "copy of the lines before that one"
            )
        entries.append(json.loads(body + b"}"))
    return entries, len(content) - len(torn), checksum


def _ending(checksum: int) -> bytes:
    return b', "crc": "%08x"}\n' % checksum
