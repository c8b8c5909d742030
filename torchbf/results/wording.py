"""Numbers and text as summaries and plots show them."""

import math
import sys

# A standard error below this share of its mean is only rounding, and is shown as 0.
ROUNDING = 1e-13


def printable(text: str) -> str:
    """`text` in characters that standard output can write, so that printing it cannot raise."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    for symbol, spelling in (("±", "+/-"), ("−", "-")):
        if not symbol.encode(encoding, "ignore"):
            text = text.replace(symbol, spelling)
    return text.encode(encoding, "backslashreplace").decode(encoding)


def abridged(entries: list[str]) -> str:
    """A list in brackets, without the middle of a long one."""
    if len(entries) > 8:
        entries = [*entries[:6], f"... {len(entries) - 7} more ...", entries[-1]]
    return f"[{', '.join(entries)}]"


def with_error(mean: float, stderr: float) -> str:
    """Write `mean ± stderr`, with as many digits as the error leaves meaningful."""
    if math.isnan(mean):
        return "not estimated"
    if stderr < ROUNDING * abs(mean) < math.inf:
        stderr = 0.0
    if not 0 < stderr < math.inf or not 0 < abs(mean) < math.inf:
        return f"{mean:.10g}" + ("" if math.isnan(stderr) else f" ± {stderr:.2g}")
    digits = math.floor(math.log10(abs(mean))) + 1 + max(0, 1 - math.floor(math.log10(stderr)))
    return f"{mean:.{min(max(digits, 2), 16)}g} ± {float(f'{stderr:.2g}'):g}"
