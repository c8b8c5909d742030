"""Versioned JSON files, written atomically."""

import json
import math
import os
import secrets
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

PathLike: TypeAlias = str | os.PathLike[str]


def as_path(path: PathLike) -> Path:
    """The path that a user means: `~` is their home, as in a shell."""
    # Path.expanduser would raise for a name like `~draft.json`, which is nobody's home.
    return Path(os.path.expanduser(path))


def write_atomically(path: PathLike, text: str) -> None:
    """Replace `path` in one step, so that a crash leaves the old file or the new one."""
    target = as_path(path).resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("w", encoding="utf-8", newline="") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def save(path: PathLike, kind: str, version: int, content: Mapping[str, Any]) -> None:
    """Store `content` under a format name and a version."""
    document = {"format": f"torchbf-{kind}", "version": version, **content}
    write_atomically(path, to_json(document) + "\n")


@contextmanager
def reading(path: PathLike, kind: str, version: int) -> Iterator[dict[str, Any]]:
    """Open a stored file. A missing or mistyped field in the block is reported as damage."""
    try:
        document = json.loads(as_path(path).read_bytes())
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


def tensor(stored: list[Any]) -> Tensor:
    """Read back nested lists of such floats."""
    return torch.from_numpy(np.array(stored, dtype=np.float64))


def to_json(value: Any) -> str:
    """Strict JSON on one line. Tensors become lists, and numbers that are not finite null."""
    return json.dumps(_plain(value), allow_nan=False)


def _plain(value: Any) -> Any:
    if isinstance(value, Tensor):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value
