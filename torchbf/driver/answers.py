"""Matching what a caller tells to the rows that it is for.

One rule serves each part of an answer, be it the whole, a half of `both` or a column. A part that
names its rows, by keys, an `id` column or an index called `id`, goes by those names. Any other
goes by `ids`, then by a pandas index, then by position. Where two readings differ, it is refused.
"""

import math
import sys
from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import product
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import torch

from ..definition.fidelities import Fidelity
from ..definition.problem import Problem
from ..files.delimited import column_key
from ..files.tables import read_frame
from ..record.columns import gradient_names, output_names
from ..record.events import FIRST_ID, Paid
from ..record.rows import Rows
from ..simulation.gradients import weighted
from ..simulation.oracles import Ids, Request, read_rows
from ..simulation.outputs import Outputs, as_values
from .ledger import Ledger
from .repeats import check_repeats, repeated_columns


class _Part(NamedTuple):
    """An `output` as a simulator would return it, for the rows `ids`; None if it names none."""

    ids: Ids | None
    output: Any


def payments(
    problem: Problem,
    ledger: Ledger,
    last_asked: Rows | None,
    request_for: Callable[[Rows], Request],
    values: Any,
    ids: Any,
    gradients: Any,
) -> list[Paid]:
    """What the arguments of `tell` come to: a payment for each kind of row."""
    if isinstance(ids, Real) and not _is_table(values):
        values, gradients, ids = (
            {ids: values},
            None if gradients is None else {ids: gradients},
            None,
        )
    answer, owed = _Answer(problem, ids), ledger.owed
    named = _whole(values) if isinstance(values, Mapping) else answer.given
    likely = [rows for rows in owed if named is not None and len(rows.index(named[:1]))]
    first = likely[0] if likely else unnamed(ledger, last_asked) if owed else None
    ids, output = answer.read(values, first.fidelity if first else "high")
    if ids is None:
        parts = [unnamed(ledger, last_asked)]
    elif len(ids):
        parts = _by_id(ledger, ids)
    elif _size(output):
        raise ValueError("there are values but no ids; give an id for each value")
    else:
        return []
    told = parts[0].ids if ids is None else ids
    if len(parts) > 1 and any(rows.fidelity == "both" or rows.gradient for rows in parts):
        raise ValueError("rows of both, or with gradients, must be told apart from other kinds")
    outputs = read_rows(problem, output, parts[0].fidelity, len(told))
    if parts[0].gradient:
        weights = parts[0].weights
        weights = None if weights is None else weights[parts[0].owners[parts[0].index(told)]]
        outputs = replace(outputs, gradients=answer.gradients(gradients, ids, outputs, weights))
    for (own, table), rows in product(answer.tables, parts):
        own = told if own is None else own
        sheet = read_frame(table, "the values", [], repeated_columns(problem), whole=True)
        lines = sheet.only(np.isin(own, rows.ids).tolist()) if len(parts) > 1 else sheet
        check_repeats(lines, problem, request_for(rows[rows.index(own)]))
    order = told.argsort()
    places = (order[np.searchsorted(told, rows.ids, sorter=order)] for rows in parts)
    return [
        Paid.of(rows, outputs[torch.from_numpy(at)]) for rows, at in zip(parts, places, strict=True)
    ]


def unnamed(ledger: Ledger, last_asked: Rows | None) -> Rows:
    """The rows that values without ids are for: the rest of the last request, or all owed ones."""
    if not (owed := ledger.owed):
        raise RuntimeError("there is no open request: call ask() before each tell()")
    rest = [rows[rows.index(last_asked.ids)] for rows in owed] if last_asked else []
    return next(filter(len, rest), owed[0])


def owed_ids(ledger: Ledger, ids: Any) -> Ids:
    """`ids` in order, if all are owed."""
    given = _whole(ids)
    _by_id(ledger, given)
    return np.sort(given)


def _by_id(ledger: Ledger, ids: Ids) -> list[Rows]:
    """The rows of `ids`, kind by kind. All must be owed."""
    distinct, counts = np.unique(ids, return_counts=True)
    if (counts > 1).any():
        raise _refusal(f"id {distinct[counts > 1][0]} is given twice", ledger)
    if len(strays := np.setdiff1d(ids, _all_ids(ledger))):
        known = FIRST_ID <= strays[0] < ledger.next_id
        fault = "has its value already" if known else "is not in the ids of any request"
        raise _refusal(f"id {strays[0]} {fault}", ledger)
    return [part for rows in ledger.owed if len(part := rows[rows.index(distinct)])]


def _all_ids(ledger: Ledger) -> Ids:
    return np.sort(
        np.concatenate([np.empty(0, np.int64), *(rows.ids for rows in ledger.in_flight)])
    )


class _Answer:
    """Reads the values of one call of `tell`, which came with these `ids`.

    Attributes:
        tables: Those among its parts, each with its rows' ids.
    """

    def __init__(self, problem: Problem, ids: Any) -> None:
        self._problem, self.given = problem, None if ids is None else _whole(ids)
        self._given_index = ids.index if _is_pandas(ids) else None
        self.tables: list[tuple[Ids | None, Any]] = []

    def read(self, values: Any, fidelity: Fidelity) -> _Part:
        if fidelity == "both" and isinstance(values, tuple | list) and len(values) == 2:
            return _joined(
                [self.read(half, "high") for half in values],
                lambda half, rows: read_rows(self._problem, half, "low", rows).compact,
                "the two halves of both have different ids; give each row both values",
            )
        if self._problem._criterion.width > 1 and isinstance(values, tuple) and values:
            return _joined(
                [self._single(column, "high") for column in values],
                lambda column, rows: as_values(column),
                "the objective and the constraints have different ids; "
                "give each row all its values",
            )
        return self._single(values, fidelity)

    def gradients(
        self, given: Any, ids: Ids | None, outputs: Outputs, weights: torch.Tensor | None
    ) -> torch.Tensor:
        """The `given` ones as `[m, j, d]`, in the order of the values, which are for `ids`."""
        shape = (len(outputs), self._problem._criterion.width, self._problem.dim)
        wanted = list(shape if shape[1] > 1 else shape[::2])
        if given is None:
            if not outputs.failed.all():
                raise ValueError(
                    f"this request wants gradients, so nothing of this call was stored; give "
                    f"gradients= of shape {wanted}, with NaN for a row that has none"
                )
            return weighted(outputs.values.new_full(shape, math.nan), weights)
        if isinstance(given, Mapping):
            own: Ids | None = self._named(_whole(given), "the gradients' keys")
            given = [self._by_variable(row) for row in given.values()]
        else:
            own = self._rows_of_gradients(given, ids)
            given = self._by_variable(given)
        gradients = given.detach() if isinstance(given, torch.Tensor) else as_values(given)
        if (
            weights is not None
            and math.prod(shape) != gradients.numel() == weights[..., 0].numel() * shape[2]
        ):
            shape, weights = (shape[0], weights.shape[1], shape[2]), None  # They are of the sums.
        if [n for n in gradients.shape if n != 1] != [n for n in shape if n != 1]:
            raise ValueError(
                f"gradients must have shape {wanted}, with an entry for each variable, fixed ones "
                f"too, but has {list(gradients.shape)}; nothing of this call was stored"
            )
        parts = [_Part(ids, None), _Part(ids if own is None else own, gradients.reshape(shape))]
        mismatch = "the values and the gradients have different ids; give each row both"
        ordered: torch.Tensor = _joined(parts, lambda each, rows: each, mismatch).output[1]
        return weighted(ordered, weights)

    def _rows_of_gradients(self, given: Any, ids: Ids | None) -> Ids | None:
        """Their ids, where the values are for `ids`; None if they are in the values' order."""
        labels = [*given.columns] if _is_table(given) else []
        if key := next((name for name in labels if column_key(str(name)) == "id"), None):
            return self._named(_whole(given[key]), "the gradients' id column")
        if _is_pandas(given) and any(given.index.equals(table.index) for _, table in self.tables):
            own = None if given.index.tolist() != list(range(len(given))) else self.given
        else:
            own = self._by_index(given)
        if own is not None and own is self.given and not np.array_equal(own, ids) and self.tables:  # type: ignore[arg-type]
            raise ValueError(
                "the values' table and ids put the rows in different orders, and the gradients "
                "could follow either; give the gradients an id column, or leave out ids"
            )
        return own

    def _by_variable(self, given: Any) -> Any:
        """A table, a Series or a dict in the order of the variables, if it names them."""
        if not (_is_table(given) or _is_pandas(given) or isinstance(given, Mapping)):
            return given
        labels = [*(given.columns if _is_table(given) else given.keys())]
        labels = [label for label in labels if column_key(str(label)) != "id"]
        problem = self._problem
        for names in (problem.names, gradient_names(problem)[: problem.dim]):
            keys = {column_key(str(label)): label for label in labels}
            found = [name if name in labels else keys.get(column_key(name)) for name in names]
            if None not in found:
                labels = found
                break
            if any(found):
                raise ValueError(
                    f"the gradients name some variables but not {names[found.index(None)]}, so "
                    "nothing of this call was stored; give an entry for each"
                )
        return (
            given[labels] if _is_table(given) or _is_pandas(given) else [given[k] for k in labels]
        )

    def _single(self, values: Any, fidelity: Fidelity) -> _Part:
        if isinstance(values, Mapping):
            ids = self._named(_whole(values), "the keys of the dict")
            return _Part(ids, _as_output(list(values.values()), fidelity))
        if _is_table(values):
            return self._table(values, fidelity)
        own = self._by_index(values)
        is_pairs = fidelity == "both" and _is_pandas(values) and values.dtype == object
        return _Part(own, _as_output(values, fidelity) if is_pairs else values)

    def _table(self, table: Any, fidelity: Fidelity) -> _Part:
        if not _is_pandas(table):
            from pandas import DataFrame

            table = DataFrame({name: np.asarray(table[name]) for name in table.columns})
        # A variable may be called `id`, or like an output, and is then under `params.id`.
        columns = {column_key(str(name)): name for name in reversed(table.columns)}
        if "id" in columns:
            ids: Ids | None = self._named(_whole(table[columns["id"]]), "the values' id column")
        else:
            ids = self._by_index(table)
        self.tables.append((ids, table))
        outputs = ["high", "low"] if fidelity == "both" else output_names(self._problem)
        if all(column_key(name) in columns for name in outputs):
            table = table[[columns[column_key(name)] for name in outputs]]
        else:
            others = {"id", *map(column_key, repeated_columns(self._problem))}
            table = table.loc[:, [column_key(str(name)) not in others for name in table.columns]]
        if fidelity == "both":
            return _Part(ids, tuple(table.iloc[:, i] for i in range(table.shape[1])))
        return _Part(ids, table)

    def _named(self, own: Ids, where: str) -> Ids:
        if self.given is not None and not _same_ids(own, self.given):
            raise ValueError(f"{where} are not the ids that were given; leave out ids")
        return own

    def _by_index(self, values: Any) -> Ids | None:
        """An index may hold ids, or only the labels that sorting or filtering has left."""
        given = self.given
        if not _is_pandas(values):
            return given
        index = values.index
        if "id" in (names := [column_key(str(name)) for name in index.names]):
            own = index.get_level_values(names.index("id"))
            return self._named(_whole(own), "the labels in the values' index")
        if given is None:
            return None if index.tolist() == list(range(len(index))) else _whole(index)
        if self._given_index is not None and index.equals(self._given_index):
            return given  # They are columns of one table.
        for labels in (given, self._given_index):
            listed = [] if labels is None else labels.tolist()
            if index.tolist() != listed and set(index) == set(listed):
                raise ValueError(
                    "the values' index and ids put the rows in different orders; to go by ids, "
                    "give values.to_numpy(), and to go by the index, leave out ids"
                )
        return given


def _joined(parts: list[_Part], read: Callable[[Any, int], Any], mismatch: str) -> _Part:
    """A tuple of the `parts`, each of which may have an order of its own, in that of the first."""
    (ids, first), outputs = parts[0], []
    for own, output in parts[1:]:
        if ids is not None and own is not None and _same_ids(ids, own):
            if not np.array_equal(ids, own):
                order = own.argsort()[ids.argsort().argsort()]
                output = read(output, len(ids))[torch.from_numpy(order)]
        elif ids is not None or own is not None:
            raise ValueError(mismatch)
        outputs.append(output)
    return _Part(ids, (first, *outputs))


def _as_output(items: Any, fidelity: Fidelity) -> Any:
    """One item for each row, as a simulator would return them."""
    if fidelity != "both":
        return items
    try:
        return tuple(map(list, zip(*items, strict=True)))
    except (TypeError, ValueError) as error:
        raise ValueError("a request for both needs a pair (high, low) for each id") from error


def _size(output: Any) -> int:
    return (
        sum(map(_size, output)) if isinstance(output, tuple | list) else math.prod(np.shape(output))
    )


def _is_pandas(values: Any) -> bool:
    pandas = sys.modules.get("pandas")  # Slow to import, and whoever has a Series has done so.
    return pandas is not None and isinstance(values, pandas.Series | pandas.DataFrame)


def _is_table(values: Any) -> bool:
    return hasattr(type(values), "columns")


def _whole(ids: Any) -> Ids:
    given = ids if isinstance(ids, Real) else ids.tolist() if hasattr(ids, "tolist") else list(ids)
    listed = np.atleast_1d(np.asarray(given)).tolist()
    # A row of a table turns its integers into floats.
    if not all(type(id_) in (int, float) and id_ % 1 == 0 and abs(id_) < 2**63 for id_ in listed):
        raise ValueError(
            f"ids must be whole numbers from Request.ids, not {listed[:3]}; a Series or a "
            "dict is matched by its index, and a list or an array by its order"
        )
    return np.array(listed, np.int64)


def _same_ids(some: Ids, others: Ids) -> bool:
    return np.array_equal(np.sort(some), np.sort(others))


def _refusal(fault: str, ledger: Ledger) -> ValueError:
    owed = _all_ids(ledger).tolist()
    listed = ", ".join(map(str, owed[:8])) + ", ..." * (len(owed) > 8)
    return ValueError(
        f"{fault}, so nothing of this call was stored. "
        + (f"The ids still owed are {listed}" if owed else "No row is owed; call ask() for more")
    )
