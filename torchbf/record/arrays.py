"""Points and gradients in a checkpoint: as lists, or packed where there are many numbers."""

import base64
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..files import storage

# Up to so many numbers stay readable.
MOST_LISTED = 2000


def packed(array: Tensor) -> Any:
    """`array` `[p, ...]` of float64 in plain values, which keep every bit of a finite number."""
    if array.numel() <= MOST_LISTED:
        return array
    rows = array.reshape(len(array), -1).numpy()
    # One point is often listed many times, for the gradients of several groups of inputs.
    firsts = np.flatnonzero(np.r_[True, (rows[1:] != rows[:-1]).any(axis=1)])
    stored = {"shape": list(array.shape), "repeats": np.diff(firsts, append=len(rows)).tolist()}
    rows = rows[firsts]
    # Differences along random signs give each variable only two values, so a bit says which.
    least, most = rows.min(axis=0), rows.max(axis=0)
    at_most = rows == most
    binary = (at_most | (rows == least)).all(axis=1)
    if binary.sum() <= 2:
        return stored | {"numbers": _text(rows)}
    return stored | {
        "binary": binary.astype(int).tolist(),
        "bits": _text(np.packbits(at_most[binary], axis=1)),
        "numbers": _text(np.vstack([least, most, rows[~binary]])),
    }


def unpacked(stored: Any) -> Tensor:
    if not isinstance(stored, dict):
        return storage.tensor(stored)
    width = int(np.prod(stored["shape"][1:]))
    rows = numbers = _array(stored["numbers"], "<f8").reshape(-1, width)
    if "binary" in stored:
        binary = np.array(stored["binary"], dtype=bool)
        bits = _array(stored["bits"], "u1").reshape(binary.sum(), -1)
        rows = np.empty((len(binary), width))
        rows[binary] = np.where(np.unpackbits(bits, axis=1, count=width), numbers[1], numbers[0])
        rows[~binary] = numbers[2:]
    return torch.from_numpy(rows.repeat(stored["repeats"], axis=0).reshape(stored["shape"]))


def _text(array: np.ndarray) -> str:
    return base64.b64encode(array.astype(array.dtype.newbyteorder("<")).tobytes()).decode()


def _array(text: str, dtype: str) -> np.ndarray:
    return np.frombuffer(base64.b64decode(text), dtype)
