"""What happens in a run, and how each event reads as a line of a checkpoint."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import takewhile
from typing import TypeAlias

import numpy as np
from torch import Tensor

from ..files import storage
from ..results.result import Record, Status, record_from_stored
from ..solvers.interface import Stop
from .journal import Entry
from .rows import Rows

# Not 0, so that a table's default index is never taken for ids.
FIRST_ID = 1


@dataclass(frozen=True, eq=False)
class Asked:
    """Rows were handed to a caller, who may tell their values to another process."""

    rows: Rows


@dataclass(frozen=True, eq=False)
class Paid:
    """Rows were answered.

    Attributes:
        values: As the simulator gave them: `[m]`, or `[m, 2]` for `both`. With k constraints
            there is a last axis of 1 + k.
        precision: The relative rounding error of their type; 0 for float64.
    """

    rows: Rows
    values: Tensor
    precision: float

    def by_fidelity(self) -> dict[str, Tensor]:
        """The values `[m]`, or `[m, 1 + k]`, of `high`, of `low`, or of each."""
        if self.rows.fidelity == "both":
            return {"high": self.values[:, 0], "low": self.values[:, 1]}
        return {self.rows.fidelity: self.values}


@dataclass(frozen=True)
class Recommended:
    """The search added to the history."""

    records: list[Record]


@dataclass(frozen=True)
class Raised:
    """The run was given a larger budget."""

    budget: float


@dataclass(frozen=True)
class Ended:
    """The search gave way to the validation. With more budget or time, it may yet go on.

    Attributes:
        stop: Why; None in a checkpoint of version 1, which does not say.
        replications: How many the validation gets.
        first_input: Where their random inputs begin.
    """

    stop: Stop | None
    replications: int
    first_input: int


@dataclass(frozen=True)
class Restarted:
    """The solver could not repeat what came before, and began anew with its values."""


Event: TypeAlias = Asked | Paid | Recommended | Raised | Ended | Restarted


def to_entry(event: Event) -> Entry:
    match event:
        case Asked(rows):
            return {"asked": rows.describe(), "ids": rows.ids.tolist()}
        case Paid(rows, values, precision):
            ids = rows.ids.tolist()
            return {"rows": rows.describe(), "ids": ids, "values": values, "precision": precision}
        case Recommended(records):
            return {"records": records}
        case Raised(budget):
            return {"budget": budget}
        case Ended(stop, replications, first_input):
            return {"ended": stop, "replications": replications, "first_input": first_input}
        case Restarted():
            return {"restarted": True}


def from_entries(entries: list[Entry]) -> list[Event]:
    """The events in the lines of a checkpoint, after its first."""
    return [_from_entry(entry) for entry in _as_version_2(entries)]


def _from_entry(entry: Entry) -> Event:
    if "ids" in entry:
        ids = np.array(entry["ids"], np.int64)
        if "asked" in entry:
            return Asked(Rows.from_description(entry["asked"], ids))
        rows = Rows.from_description(entry["rows"], ids)
        return Paid(rows, storage.tensor(entry["values"]), entry["precision"])
    if "records" in entry:
        return Recommended([record_from_stored(record) for record in entry["records"]])
    if "ended" in entry:
        stop = Stop(Status(entry["ended"][0]), entry["ended"][1]) if entry["ended"] else None
        return Ended(stop, entry["replications"], entry["first_input"])
    return Raised(entry["budget"]) if "budget" in entry else Restarted()


def _as_version_2(entries: list[Entry]) -> Iterator[Entry]:
    """Add what lines of version 1 leave unsaid: the ids, and where a validation begins."""
    next_id = FIRST_ID
    for i, entry in enumerate(entries):
        if "rows" not in entry or "ids" in entry:
            yield entry
            continue
        if _validates(entry) and not (i and _validates(entries[i - 1])):
            count = _count(takewhile(_validates, entries[i:]))
            yield {"ended": None, "replications": count, "first_input": 0}
        yield entry | {"ids": range(next_id, next_id := next_id + _count([entry]))}


def _validates(entry: Entry) -> bool:
    return "rows" in entry and bool(entry["rows"]["validation"])


def _count(payments: Iterable[Entry]) -> int:
    return sum(len(entry["values"]) for entry in payments)
