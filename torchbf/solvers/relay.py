"""Standing between a computation that asks and whoever answers it."""

from collections.abc import Callable
from contextlib import closing
from typing import Any

from .interface import Asking, Query, T


def relayed(steps: Asking[T], answer: Callable[[Query], Asking[Any]]) -> Asking[T]:
    """`steps`, with each of its queries put to `answer`, which may ask others in its place."""
    with closing(steps):
        try:
            query = next(steps)
            while True:
                query = steps.send((yield from answer(query)))
        except StopIteration as end:
            outcome: T = end.value
            return outcome
