"""Argument checks whose errors name the argument and the remedy."""

import difflib
import importlib
import math
import operator
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

# Those that solvers and problems written outside the core may rely on.
__all__ = [
    "at_least",
    "between",
    "known_name",
    "optional",
    "positive",
    "unknown_name",
    "vector",
    "whole",
]

# What to install for each extra that is not named after its package.
PACKAGES = {
    "bads": "pybads",
    "catcma": "cmaes",
    "control": "gymnasium box2d pygame-ce",
    "ladders": "torchsde torchdiffeq pytorch-kinematics",
    "pgpe": "evotorch",
    "tuning": "scikit-learn",
    "simopt": "simoptlib",
}


def positive(name: str, value: Any) -> float:
    """Return `value` as a positive, finite float."""
    number = _number(value)
    if not 0 < number < math.inf:
        raise ValueError(f"{name} must be a positive, finite number, not {value!r}")
    return number


def at_least(name: str, value: Any, minimum: float) -> float:
    """Return `value` as a finite float of at least `minimum`."""
    number = _number(value)
    if not minimum <= number < math.inf:
        raise ValueError(f"{name} must be a finite number of at least {minimum}, not {value!r}")
    return number


def between(name: str, value: Any, low: float, high: float) -> float:
    """Return `value` as a float strictly between `low` and `high`."""
    number = _number(value)
    if not low < number < high:
        raise ValueError(f"{name} must be a number above {low} and below {high}, not {value!r}")
    return number


def whole(
    name: str, value: Any, minimum: int = 1, most: float = math.inf, advice: str = "give fewer"
) -> int:
    """Return `value` as an int from `minimum` to `most`. `advice` is for one that is too large."""
    try:
        number = operator.index(value)
    except TypeError:
        number = minimum - 1
    if number < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, not {value!r}")
    if number > most:
        raise ValueError(f"{name} can be at most {most:,}, not {number:,}; {advice}")
    return number


def vector(name: str, value: Any, length: int | None = None) -> Tensor:
    """Copy `value` into a float64 CPU vector. One number is repeated to `length`."""
    try:
        result = as_float64(value)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{name} must be a number or a list of numbers, not {value!r}") from error
    if result.ndim == 0:
        result = result.repeat(length or 1)
    if result.ndim > 1 or len(result) == 0:
        raise ValueError(
            f"{name} must be a flat list of one or more numbers, but has shape {list(result.shape)}"
        )
    if length is not None and len(result) != length:
        raise ValueError(
            f"{name} has {len(result)} entries but x0 has {length}; give one for each variable"
        )
    if result.isnan().any():
        raise ValueError(f"{name}[{first(result.isnan())}] is NaN; give a number")
    return result


def as_float64(value: Any) -> Tensor:
    """Copy a tensor, an array or nested lists of real numbers to float64 on the CPU."""
    if isinstance(value, Tensor) and not value.is_complex():
        return value.detach().to("cpu", copy=True).double()
    if isinstance(value, list | tuple) and any(isinstance(item, Tensor) for item in value):
        return torch.stack([as_float64(item) for item in value])
    array = np.asarray(value)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"expected real numbers, got {type(value).__name__} of {array.dtype}")
    return torch.from_numpy(array.astype(np.float64, order="C"))


def first(mask: Tensor) -> int:
    """Index of the first true entry."""
    return int(mask.nonzero()[0])


def known_name(kind: str, name: object, known: Iterable[str]) -> str:
    """Return the one of `known` that `name` spells, in any case and with `_` or `-`."""
    names = list(known)
    if (found := match_name(name, names)) is None:
        raise unknown_name(kind, name, names)
    return found


def match_name(name: object, known: Iterable[str]) -> str | None:
    """As `known_name`, but None if there is no such name, or several and none is exact."""
    alike = [each for each in known if _folded(each) == _folded(name)]
    if len(alike) > 1:
        alike = [each for each in alike if each == name]
    return alike[0] if alike else None


def unknown_name(kind: str, name: object, known: Iterable[str]) -> ValueError:
    """The error for a misspelt name, with the nearest known one."""
    names = list(known)
    spellings = {_folded(each): each for each in names}
    nearest = difflib.get_close_matches(_folded(name), spellings, n=1, cutoff=0.5)
    hint = f"Did you mean {spellings[nearest[0]]!r}? " if nearest else ""
    return ValueError(f"unknown {kind} {name!r}. {hint}Choose from: {', '.join(names)}")


def optional(module: str, feature: str, *, extra: str) -> Any:
    """Import a module of an optional extra, or say what to install."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{feature} needs torchbf's extra {extra!r}: pip install {PACKAGES.get(extra, extra)}"
        ) from error


def _folded(name: object) -> str:
    return str(name).casefold().replace("_", "-")


def _number(value: Any) -> float:
    try:
        return math.nan if isinstance(value, str) else float(value)
    except (TypeError, ValueError):
        return math.nan
