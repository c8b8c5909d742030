"""Paid rows as a table."""

from collections import deque
from collections.abc import Iterable
from functools import partial
from typing import TYPE_CHECKING

from ..definition.criterion import output_names
from ..definition.problem import Problem
from ..files.delimited import column_name
from .events import Paid
from .variables import Described, decoded, describe_space

if TYPE_CHECKING:
    from pandas import DataFrame

# A result keeps the latest rows whose table has up to so many cells: about 130 MB.
MOST_CELLS = 2**24


def as_table(
    payments: Iterable[Paid], variables: Described | None, ladder: bool, combined: bool
) -> "DataFrame":
    import pandas as pd

    table = []
    for paid in payments:
        rows, named = paid.rows, decoded(paid.rows.x, variables)
        for fidelity, values in paid.by_fidelity("low[0]" if ladder else "low").items():
            names = output_names(values.shape[1] - 1, values.shape[1] if combined else None)
            columns = {"fidelity": fidelity, **dict(zip(names, values.T.numpy(), strict=True))}
            columns |= {"input": rows.inputs, "validation": rows.validation}
            columns |= {column_name(name, columns): each for name, each in named.items()}
            table.append(pd.DataFrame(columns))
    return pd.concat(table, ignore_index=True) if table else pd.DataFrame()


class Latest:
    """A run's latest payments, without their gradients."""

    def __init__(self, problem: Problem) -> None:
        self._variables = describe_space(problem.space) if problem.space else None
        self._ladder, self._combined = len(problem.levels) > 2, problem.combine is not None
        self._payments: deque[Paid] = deque()
        self._room = self._most = max(1, MOST_CELLS // (problem.dim + problem._criterion.width + 3))

    def add(self, paid: Paid) -> None:
        kept = Paid(paid.rows, paid.outputs).part(paid.rows.ids[-self._most :])
        self._payments.append(kept)
        self._room -= len(kept.rows)
        while self._room < 0:
            self._room += len(self._payments.popleft().rows)

    def tabulator(self) -> "partial[DataFrame]":
        """Makes the table of the payments so far, when it is wanted."""
        return partial(
            as_table, tuple(self._payments), self._variables, self._ladder, self._combined
        )
