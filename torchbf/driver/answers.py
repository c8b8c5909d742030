"""Matching what a caller tells to the rows that it is for."""

import math
import sys
from collections.abc import Mapping
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..definition.problem import Fidelity
from ..simulation.oracles import Ids, output_precision, read_output
from ..simulation.outputs import as_values
from .events import FIRST_ID, Paid
from .ledger import Ledger
from .rows import Rows


def payment(ledger: Ledger, last_asked: Rows | None, values: Any, ids: Any) -> Paid | None:
    """What the arguments of `tell` come to; None if they are empty."""
    fidelity = ledger.owed.fidelity if ledger.owed else "high"
    ids, output = _split_ids(values, ids, fidelity, ledger.constraints)
    if ids is None:
        return by_position(unnamed(ledger, last_asked), output, ledger.constraints)
    if len(ids):
        return _by_id(ledger, ids, output)
    if _size(output):
        raise ValueError("there are values but no ids; give an id for each value")
    return None


def unnamed(ledger: Ledger, last_asked: Rows | None) -> Rows:
    """The rows that values without ids are for: the rest of the last request, or all owed ones."""
    if not (owed := ledger.owed):
        raise RuntimeError("there is no open request: call ask() before each tell()")
    return (last_asked and owed[owed.index(last_asked.ids)]) or owed


def by_position(rows: Rows, output: Any, constraints: int) -> Paid:
    """`output` has a value for each of `rows`, in their order."""
    values = read_output(output, rows.fidelity, len(rows), constraints)
    return Paid(rows, values, output_precision(output))


def _by_id(ledger: Ledger, ids: Ids, output: Any) -> Paid:
    """`output` has a value for each of `ids`, all of which must be owed."""
    distinct, order, counts = np.unique(ids, return_index=True, return_counts=True)
    if (counts > 1).any():
        raise _refusal(f"id {distinct[counts > 1][0]} is given twice", ledger)
    owed = ledger.owed
    if len(strays := np.setdiff1d(ids, owed.ids if owed else [])) or not owed:
        known = FIRST_ID <= strays[0] < ledger.next_id
        fault = "has its value already" if known else "is not in the ids of any request"
        raise _refusal(f"id {strays[0]} {fault}", ledger)
    values = read_output(output, owed.fidelity, len(ids), ledger.constraints)[
        torch.from_numpy(order)
    ]
    return Paid(owed[owed.index(distinct)], values, output_precision(output))


def _split_ids(
    values: Any, ids: Any, fidelity: Fidelity, constraints: int
) -> tuple[Ids | None, Any]:
    """The ids that were given or that `values` carry, if any; and the values as an output."""
    if ids is None:
        return _own_ids(values, fidelity, constraints)
    if isinstance(ids, Real):
        return _own_ids({ids: values}, fidelity, constraints)
    given = _whole(ids)
    # Values that carry these very ids know their order best, unless both are columns of one table.
    if not _has_own_index(ids):
        with suppress(ValueError):
            own, output = _own_ids(values, fidelity, constraints)
            if own is not None and _same_ids(own, given):
                return own, output
    if isinstance(values, Mapping):
        raise ValueError("the keys of the dict are not the ids that were given; leave out ids")
    return given, values


def _own_ids(values: Any, fidelity: Fidelity, constraints: int) -> tuple[Ids | None, Any]:
    if fidelity == "both" and isinstance(values, tuple | list) and len(values) == 2:
        return _split_pair(values[0], values[1], constraints)
    if constraints and isinstance(values, tuple):
        return _split_columns(values)
    if isinstance(values, Mapping):
        return _whole(values), _as_output(list(values.values()), fidelity)
    if _has_own_index(values):
        return _whole(values.index), _as_output(values, fidelity) if fidelity == "both" else values
    return None, values


def _split_pair(high: Any, low: Any, constraints: int) -> tuple[Ids | None, Any]:
    """Each half may have an order of its own."""
    ids, high = _own_ids(high, "high", constraints)
    low_ids, low = _own_ids(low, "low", constraints)
    if ids is None and low_ids is None:
        return None, (high, low)
    if ids is None or low_ids is None or not _same_ids(ids, low_ids):
        raise ValueError("the two halves of both have different ids; give each row both values")
    return ids, (high, _reordered(read_output(low, "low", len(ids), constraints), low_ids, ids))


def _split_columns(columns: tuple[Any, ...]) -> tuple[Ids | None, Any]:
    """So may the objective and its constraints."""
    named = [_own_ids(column, "high", 0) for column in columns]
    if all(own is None for own, _ in named):
        return None, columns
    (ids, objective), rest = named[0], []
    for own, column in named[1:]:
        if ids is None or own is None or not _same_ids(ids, own):
            raise ValueError(
                "the objective and the constraints have different ids; give each row all its values"
            )
        rest.append(_reordered(as_values(column), own, ids))
    return ids, (objective, *rest)


def _reordered(values: Tensor, own: Ids, ids: Ids) -> Tensor:
    """`values`, which are in the order of their `own` ids, in that of `ids`."""
    return values[torch.from_numpy(own.argsort()[ids.argsort().argsort()])]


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


def _has_own_index(values: Any) -> bool:
    """Whether `values` are pandas' and have another index than 0, 1, 2, ..., which names no ids."""
    pandas = sys.modules.get("pandas")  # Slow to import, and whoever has a Series has done so.
    if pandas is None or not isinstance(values, pandas.Series | pandas.DataFrame):
        return False
    return not values.index.equals(pandas.RangeIndex(len(values)))


def _whole(ids: Any) -> Ids:
    listed = np.atleast_1d(ids.tolist() if hasattr(ids, "tolist") else list(ids)).tolist()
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
    owed = [] if ledger.owed is None else ledger.owed.ids.tolist()
    listed = ", ".join(map(str, owed[:8])) + ", ..." * (len(owed) > 8)
    return ValueError(
        f"{fault}, so nothing of this call was stored. "
        + (f"The ids still owed are {listed}" if owed else "No row is owed; call ask() for more")
    )
