"""Checks on the files that a command is to write, made before the budget is spent."""

import os
from collections.abc import Mapping, Sequence
from itertools import permutations
from pathlib import Path

from ..files import storage

PICTURES = (".png", ".svg", ".pdf", ".jpg")


def check_destinations(paths: Mapping[str, Path | None], sources: Sequence[Path]) -> None:
    """Refuse flags that would write over each other's files, or over the problems' `sources`."""
    given = [(flag, path) for flag, path in paths.items() if path is not None]
    given += [("the problem", source) for source in sources]
    for (flag, path), (other_flag, other) in permutations(given, 2):
        if flag != other_flag and _same(path, other):
            raise ValueError(f"{flag} and {other_flag} both name {other}; give each its own file")
        if flag != "--store" and path.resolve() in other.resolve().parents:
            raise ValueError(f"{flag}: {path} is the folder of {other}; name a file")


def check_writable(flag: str, path: Path | None, kind: str | None = None) -> None:
    """Refuse a path where a file, perhaps a stored one of that `kind`, cannot be saved."""
    if path is None:
        return
    folder = next((parent for parent in path.resolve().parents if parent.exists()), path)
    if path.is_dir() or not folder.is_dir() or not os.access(folder, os.W_OK):
        raise ValueError(f"{flag}: cannot write {path}; name a file in a folder you can write to")
    try:
        storage.check_replaceable(path, kind)
    except ValueError as error:
        raise ValueError(f"{flag}: {error}") from error


def check_picture(flag: str, path: Path | None) -> None:
    check_writable(flag, path)
    if path is not None and path.suffix.lower() not in PICTURES:
        raise ValueError(f"{flag}: end the name {path} in one of {', '.join(PICTURES)}")


def _same(first: Path, second: Path) -> bool:
    if first.exists() and second.exists():
        return first.samefile(second)
    return first.resolve() == second.resolve()
