"""Versioned JSON files, written atomically."""

import errno
import json
import math
import os
import re
import secrets
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NoReturn, TypeAlias

import numpy as np
import torch
from torch import Tensor

PathLike: TypeAlias = str | os.PathLike[str]


def as_path(path: PathLike) -> Path:
    """The path that a user means: `~` is their home, as in a shell."""
    # Path.expanduser would raise for a name like `~draft.json`, which is nobody's home.
    return Path(os.path.expanduser(path))


@contextmanager
def naming(path: PathLike) -> Iterator[None]:
    """Make the system's errors name `path`. That of a full disk names no file, or a draft."""
    try:
        yield
    except OSError as error:
        if error.errno is not None:
            error.filename = os.fspath(path)
            del error.filename2
        raise


def decode(content: bytes) -> str:
    """The text of a JSON file in any encoding of Unicode, without its byte-order mark."""
    return content.decode(json.detect_encoding(content), "replace")


def check_replaceable(path: PathLike, kind: str | None = None) -> None:
    """Refuse to write over a device, a read-only file, or a stored file of another `kind`."""
    target = as_path(path)
    if not target.exists() or target.is_dir():
        return
    if not target.is_file():
        raise ValueError(f"{path} is a device or a pipe; name an ordinary file")
    if not os.access(target, os.W_OK):
        raise PermissionError(errno.EACCES, "This file is read-only; name another", str(path))
    with target.open("rb") as file:
        stored = re.match(r'\s*\{\s*"format"\s*:\s*"torchbf-([\w-]+)"', decode(file.read(1024)))
    if stored and stored[1] != kind:
        raise ValueError(
            f"{path} holds a torchbf {stored[1]}, which would be lost; "
            "name another file, or delete that one first"
        )


def sync_folder(folder: Path) -> None:
    """Put a folder's list of names on the disk. Until then, a power cut can undo a new file."""
    with suppress(OSError):  # Windows, and some file systems, can neither open nor sync one.
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def make_folder(folder: Path) -> None:
    """Make `folder` and any that lead to it, so that they outlast a power cut."""
    new = [each for each in (folder, *folder.parents) if not each.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    for each in new:
        sync_folder(each.parent)


def write_atomically(path: PathLike, content: str | bytes, kind: str | None = None) -> None:
    """Replace `path` in one step, so that a crash leaves the old file or the new one.

    A stored file is replaced only by another of its `kind`.
    """
    check_replaceable(path, kind)
    target = as_path(path).resolve()
    draft = target.parent / f".{secrets.token_hex(8)}.tmp"
    with naming(path):
        make_folder(target.parent)
        try:
            with draft.open("wb") as file:
                file.write(content.encode() if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
            with suppress(OSError):  # There may be no old file, or a disk without permissions.
                shutil.copymode(target, draft)
            draft.replace(target)
            sync_folder(target.parent)
        finally:
            draft.unlink(missing_ok=True)


def save(path: PathLike, kind: str, version: int, content: Mapping[str, Any]) -> None:
    """Store `content` under a format name and a version."""
    document = {"format": f"torchbf-{kind}", "version": version, **content}
    write_atomically(path, to_json(document) + "\n", kind)


@contextmanager
def reading(path: PathLike, kind: str, version: int) -> Iterator[dict[str, Any]]:
    """Open a stored file. A missing or mistyped field in the block is reported as damage."""
    try:
        document = json.loads(as_path(path).read_bytes(), parse_constant=_refuse_constant)
    except ValueError as error:
        raise ValueError(f"{path} is not a torchbf {kind}: it is not JSON ({error})") from error
    if not isinstance(document, dict) or document.pop("format", None) != f"torchbf-{kind}":
        raise ValueError(f"{path} is not a torchbf {kind}; give a file that torchbf saved as one")
    found = document.pop("version", None)
    if not isinstance(found, int | float) or found < 1:
        raise ValueError(f"{path} is damaged (its version is {found!r}); restore it from a copy")
    if found > version:
        raise ValueError(
            f"{path} has format version {found}, and this torchbf reads up to {version}; "
            "upgrade torchbf"
        )
    try:
        yield document
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged ({error!r}); restore it from a copy") from error


def number(stored: float | None) -> float:
    """Read back a float that may have been stored as null."""
    return math.nan if stored is None else float(stored)


def tensor(stored: list[Any] | Tensor) -> Tensor:
    """Read back nested lists of such floats."""
    if isinstance(stored, Tensor):
        return stored
    return torch.from_numpy(np.array(stored, dtype=np.float64))


def to_json(value: Any) -> str:
    """Strict JSON on one line. Tensors become lists, and numbers that are not finite null."""
    return json.dumps(_plain(value), allow_nan=False)


def _refuse_constant(name: str) -> NoReturn:
    raise ValueError(f"it has {name} where a finite number or null belongs")


def _plain(value: Any) -> Any:
    if isinstance(value, Tensor):
        value = value.tolist()
    if hasattr(type(value), "as_stored"):
        return value.as_stored()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value
