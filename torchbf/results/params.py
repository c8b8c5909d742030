"""A point's values by name, in summaries, tables and files."""

import math
from collections.abc import Mapping
from typing import Any

# A line lists no more of them.
SHOWN = 12


class Params(dict[str, Any]):
    """Values by name, which may be any objects, with `labels` for those that are choices."""

    def __init__(self, values: Mapping[str, Any], labels: Mapping[str, str] | None = None) -> None:
        super().__init__(values)
        self.labels = labels or {}

    def copy(self) -> "Params":
        return Params(self, self.labels)

    def as_stored(self) -> dict[str, Any]:
        return plain(self)


def plain(params: Mapping[str, Any]) -> dict[str, Any]:
    """`params` as a file holds them, with a label for each value that JSON would alter."""
    labels = getattr(params, "labels", {})
    return {
        name: value if is_plain(value) else labels.get(name, str(value))
        for name, value in params.items()
    }


def is_plain(value: Any) -> bool:
    """Whether `value` comes back from JSON as it was."""
    if isinstance(value, float):
        return math.isfinite(value)
    return value is None or type(value) in (bool, int, str)


def in_words(params: Mapping[str, Any]) -> str:
    """As in `lr = 0.003, depth = 5, activation = tanh`."""
    shown = [f"{name} = {_text(value)}" for name, value in plain(params).items()]
    if len(shown) > SHOWN:
        shown[SHOWN - 1 :] = [f"... {len(shown) - SHOWN + 1} more"]
    return ", ".join(shown)


def _text(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.6g}"
    return (
        value if isinstance(value, str) and value.strip() and value.isprintable() else repr(value)
    )
