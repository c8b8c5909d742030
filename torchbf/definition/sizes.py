"""Upper limits on counts, so that a slip of the hand is refused before it fills the memory."""

from typing import Any

from .. import checks

# Rows of one call that a search may plan for.
MAX_BATCH = 1_000_000


def count(name: str, value: Any, most: int, advice: str) -> int:
    """Return `value` as an int from 1 to `most`. `advice` says what to do in place of more."""
    number = checks.whole(name, value)
    if number > most:
        raise ValueError(f"{name} can be at most {most:,}, not {number:,}; {advice}")
    return number
