"""The kinds of parameter in a `Space`, and how each is held as one number of `x`."""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from .. import checks


@dataclass(frozen=True)
class Range:
    """The numbers from `low` to `high`, on a `log` scale or not, and `whole` or not.

    `x` holds the logarithm of a continuous log-scaled value, and any other value as it is.
    """

    low: float
    high: float
    log: bool = False
    whole: bool = False

    def __repr__(self) -> str:
        return repr((self.low, self.high, *["int"] * self.whole, *["log"] * self.log))

    @property
    def bounds(self) -> tuple[float, float]:
        return self.held(self.low), self.held(self.high)

    @property
    def middle(self) -> float:
        """As `x` holds it. Without two finite ends, the point nearest to 0."""
        lower, upper = self.bounds
        if not math.isfinite(upper - lower):
            return min(max(0.0, lower), upper)
        if not self.whole:
            return lower / 2 + upper / 2
        return round(math.sqrt(lower * upper)) if self.log else (lower + upper) // 2

    def held(self, value: float) -> float:
        """The number in `x` for a value, which may lie outside the range."""
        return math.log(value) if self.log and not self.whole else float(value)

    def encode(self, name: str, value: Any) -> float:
        number = _number(value)
        if not self.low <= number <= self.high or (self.whole and not number.is_integer()):
            kind = "whole value" if self.whole else "value"
            raise ValueError(f"give {name} a {kind} from {self.low} to {self.high}, not {value!r}")
        return self.held(number)

    def decode(self, column: Tensor) -> Any:
        if self.whole:
            values = column.double().round() if column.is_cpu else column.round()
            values = values.clamp(self.low, self.high).long()
        else:
            exact = column.exp() if self.log else column
            values = exact.clamp(self.low, self.high)
            if exact.requires_grad:  # Rounding past a bound must not cut off the gradient there.
                values = values.detach() + (exact - exact.detach())
        return values if column.ndim else values.item()


class Choice:
    """A parameter of a `Space` that takes one of the given values, which may be any objects.

    Numbers are searched in their order, so that what is learnt of one informs its neighbours.
    `x` holds a value's index in `values`.

    Example:
        >>> Space(activation=Choice("relu", "tanh", "gelu"), width=Choice(32, 64, 256))

    Attributes:
        values: As given, but sorted if all are numbers.
        ordered: Whether all are numbers.
        labels: A distinct text for each value, which stands for it in tables and files.
    """

    def __init__(self, *values: Any) -> None:
        if not values:
            raise ValueError("a Choice needs values, as in Choice('relu', 'tanh')")
        if len(values) == 1 and isinstance(values[0], list | tuple | set | range | np.ndarray):
            raise ValueError(f"give a Choice its values one by one, as in Choice(*{values[0]!r})")
        values = tuple(each.item() if isinstance(each, np.generic) else each for each in values)
        self.ordered = all(isinstance(v, Real) and not isinstance(v, bool) for v in values)
        if self.ordered and any(map(math.isnan, values)):
            raise ValueError("NaN cannot be a value of a Choice; use None to mean no value")
        self.values = tuple(sorted(values)) if self.ordered else values
        _check_distinct(self.values)
        texts = [_text(value) for value in self.values]
        counts = Counter(texts)
        self.labels = tuple(
            f"{text} #{i}" if counts[text] > 1 else text for i, text in enumerate(texts)
        )

    def __repr__(self) -> str:
        pairs = zip(self.values, self.labels, strict=True)
        return f"Choice({', '.join(repr(v) if isinstance(v, str) else text for v, text in pairs)})"

    def _index(self, value: Any) -> int | None:
        return next((i for i, each in enumerate(self.values) if _same(each, value)), None)


@dataclass(frozen=True)
class Index:
    """A `Choice` with the methods of a `Range`."""

    choice: Choice
    log = False
    whole = True

    def __repr__(self) -> str:
        return repr(self.choice)

    @property
    def bounds(self) -> tuple[float, float]:
        return 0, len(self.choice.values) - 1

    @property
    def middle(self) -> float:
        """Values without an order have no middle, so the first stands in."""
        return self.bounds[1] // 2 if self.choice.ordered else 0

    def encode(self, name: str, value: Any) -> float:
        """The index of a value, or of the one with that label."""
        if (index := self.choice._index(value)) is not None:
            return index
        if isinstance(value, str) and value in self.choice.labels:
            return self.choice.labels.index(value)
        raise checks.unknown_name(f"value of {name}", value, self.choice.labels)

    def decode(self, column: Tensor) -> Any:
        index, values = column.round().long().clamp(*self.bounds), self.choice.values
        if column.ndim and self.choice.ordered:
            whole = all(isinstance(value, Integral) for value in values)
            exact = column.dtype if column.is_floating_point() else torch.float64
            return column.new_tensor(values, dtype=torch.int64 if whole else exact)[index]
        return _pick(values, index.tolist())


Parameter: TypeAlias = Range | Index


def parameter(name: str, given: Any) -> Parameter:
    """What the user means by a keyword of `Space`."""
    match given:
        case Choice():
            return Index(given)
        case dict() if choices := listed_choices(given):
            return Index(Choice(*choices))
        case (low, high, *flags) if all(isinstance(flag, str) for flag in flags):
            if not (math.isnan(_number(low)) or math.isnan(_number(high))):
                return _range(name, float(low), float(high), flags)
    listed = isinstance(given, list | tuple | set | range) and 0 < len(given) <= 20
    values = ", ".join(map(repr, given)) if listed else "a, b, ..."
    raise ValueError(
        f"{name} must be (low, high), perhaps followed by 'log', 'int' or both, not {given!r}; "
        f"for one of several values, write Choice({values})"
    )


def listed_choices(table: dict[Any, Any]) -> list[Any] | None:
    """Those of a TOML table `{ choice = [...] }`; None if it is another."""
    match [(str(key).casefold(), value) for key, value in table.items()]:
        case [("choice" | "choices", list() as values)]:
            return values
    return None


def _range(name: str, low: float, high: float, flags: list[str]) -> Range:
    for flag in flags:
        if flag not in ("int", "log"):
            raise checks.unknown_name(f"option of {name}", flag, ["int", "log"])
    if low > high:
        raise ValueError(f"{name} must be (low, high), but {low:g} is above {high:g}; swap them")
    if "log" in flags and low <= 0:
        raise ValueError(
            f"{name} must be (low, high, 'log') with low above 0, not {low:g}; raise low, "
            "or drop 'log'"
        )
    if "int" not in flags:
        return Range(low, high, "log" in flags)
    first = math.ceil(low) if math.isfinite(low) else low
    last = math.floor(high) if math.isfinite(high) else high
    if first > last:
        raise ValueError(f"{name} has no whole number from {low:g} to {high:g}; widen its range")
    return Range(first, last, "log" in flags, whole=True)


def _number(value: Any) -> float:
    try:
        return math.nan if isinstance(value, str) else float(value)
    except (TypeError, ValueError, RuntimeError):
        return math.nan


def _check_distinct(values: tuple[Any, ...]) -> None:
    # Equal values have equal hashes, which spares a long list the comparison of all pairs.
    alike: defaultdict[int | None, list[Any]] = defaultdict(list)
    for value in values:
        try:
            earlier = alike[hash(value)]
        except TypeError:
            earlier = alike[None]
        if any(_same(each, value) for each in earlier):
            raise ValueError(f"a Choice lists {value!r} twice; give each value once")
        earlier.append(value)


def _same(first: Any, second: Any) -> bool:
    # Python takes True for 1, but an option such as `verbose` may not.
    if isinstance(first, bool | np.bool_) != isinstance(second, bool | np.bool_):
        return False
    try:
        return first is second or bool(first == second)
    except (ValueError, RuntimeError):  # Arrays compare entry by entry.
        return False


def _text(value: Any) -> str:
    """A value in one line, without a memory address, which changes from process to process."""
    if isinstance(value, str):
        return value
    text = " ".join(str(getattr(value, "__name__", value)).split())
    return type(value).__name__ if " at 0x" in text else text


def _pick(values: tuple[Any, ...], index: Any) -> Any:
    return [_pick(values, i) for i in index] if isinstance(index, list) else values[index]
