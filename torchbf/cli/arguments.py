"""Reading the words of a command line."""

import argparse
import math
from collections.abc import Sequence
from contextlib import suppress
from decimal import Decimal, InvalidOperation
from typing import TypeAlias

Commands: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"


def respelt(arguments: Sequence[str]) -> list[str]:
    """The command and its flags in lower case and with `-` for `_`. Values stay as they are."""
    words = list(arguments)
    for i, word in enumerate(words):
        if word == "--":
            break
        if i == 0 or word.startswith("--"):
            name, equals, value = word.partition("=")
            words[i] = name.lower().replace("_", "-") + equals + value
    return words


def whole(text: str) -> int:
    """An integer, also if written as `1e2` or `100.0`. A float would round a long seed."""
    with suppress(InvalidOperation, ValueError):
        number = Decimal(text)
        if math.isfinite(number) and number == int(number):
            return int(number)
    raise argparse.ArgumentTypeError(f"give a whole number such as 100 or 1e2, not {text!r}")
