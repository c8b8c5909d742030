"""Numbers as spreadsheets, people and other languages write them."""

import math
import re
from collections.abc import Iterable
from decimal import Decimal

# The words for a missing or infinite number in C, Fortran, R, pandas, SQL and spreadsheets.
NO_NUMBER = re.compile(
    r"|[+-]?(nanq?(\(\w*\))?|inf(inity)?|∞)|n/?a|<na>|null|none|missing|fail(ed)?|#[\w/]+[!?]?",
    re.IGNORECASE,
)
NUMERAL = re.compile(
    r"(?P<sign>[+-]?)(?P<digits>[\d.,][\d.,'’ ]*?)"
    r"([ed](?P<exponent>[+-]?\d{1,4}))?(?P<percent> ?%)?",
    re.IGNORECASE,
)
GROUPED = re.compile(r"[1-9]\d{0,2}(?P<mark>\D)\d{3}((?P=mark)\d{3})*")
# A number may have been through float32, or been saved with six digits.
ROUNDING = 1e-5
TYPESET = str.maketrans("−–\u00a0\u202f\u2009", "--   ")


class Notation:
    """What `.` and `,` mean in one table, where `1,234` by itself could be either of two numbers.

    Args:
        texts: All its numerals.
        point_by_default: Whether to take `1.234` for a fraction if none of them says.
    """

    def __init__(self, texts: Iterable[str], point_by_default: bool) -> None:
        self._decimal: set[str] = set()
        self._grouping: set[str] = set()
        for text in texts:
            if len(readings := _readings(text)) == 1:
                marks = set(text) & set(".,")
                self._decimal |= marks & readings.keys()
                self._grouping |= marks - readings.keys()
        if point_by_default and not self._decimal:
            self._decimal.add(".")

    def number(self, text: str) -> float:
        """The number that `text` spells; NaN if it says that there is none."""
        if NO_NUMBER.fullmatch(text):
            return math.nan
        readings = _readings(text)
        if not readings:
            raise ValueError("is not a number; write one such as -1.5e3, or nan if it failed")
        if len(set(readings.values())) == 1:
            return next(iter(readings.values()))
        mark, other = ".," if "." in text else ",."
        if (mark in self._decimal) == (mark in self._grouping):
            fraction, whole = readings[mark], readings[other]
            raise ValueError(
                f"could be {fraction:g} or {whole:g}; write {fraction:.4f} or {whole:g}, "
                "or save the table without thousands separators and with more decimals"
            )
        return readings[mark if mark in self._decimal else other]


def is_numeral(text: str) -> bool:
    """Whether `text` spells a number in any notation."""
    return bool(_readings(text))


def rounds_from(shown: float, exact: float) -> bool:
    """Whether `shown` is `exact` to the digits that it has, as a spreadsheet would save it."""
    if not math.isfinite(shown):
        return False
    last_digit = 10.0 ** int(Decimal(repr(shown)).normalize().as_tuple().exponent)
    return abs(shown - exact) <= last_digit / 2 + ROUNDING * abs(exact)


def _readings(text: str) -> dict[str, float]:
    """The value of `text` under each decimal mark that it can be read with."""
    if not (numeral := NUMERAL.fullmatch(text.translate(TYPESET))):
        return {}
    exponent = int(numeral["exponent"] or 0) - 2 * bool(numeral["percent"])
    readings = {}
    for mark in ".,":
        whole, _, fraction = numeral["digits"].partition(mark)
        if not numeral["exponent"] and (grouped := GROUPED.fullmatch(whole)):
            whole = whole.replace(grouped["mark"], "")
        if (whole + fraction).isdecimal():
            readings[mark] = float(f"{numeral['sign']}{whole}.{fraction}e{exponent}")
    return readings
