"""What happens in a run, and how each event reads as a line of a checkpoint."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import takewhile
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
import torch
from torch import Tensor

from ..definition.fidelities import Fidelity
from ..files import storage
from ..results.result import Record, Status, record_from_stored
from ..simulation.oracles import Ids
from ..simulation.outputs import Outputs
from ..solvers.interface import Stop
from .arrays import MOST_LISTED, packed, unpacked
from .journal import Entry
from .rows import Rows

# Not 0, so that a table's default index is never taken for ids.
FIRST_ID = 1


@dataclass(frozen=True, eq=False)
class Asked:
    """Rows were handed to a caller, who may tell their values to another process."""

    rows: Rows


class GradientSums(NamedTuple):
    """For each of some rows' p points: the `sums` `[p, 1 + k, d]` of `counts` `[p]` gradients."""

    sums: Tensor
    counts: Tensor


@dataclass(frozen=True, eq=False)
class Paid:
    """Rows were answered.

    Attributes:
        outputs: With the user's sign, and without each row's gradient.
        gradients: What is kept of those that are finite throughout, if they were asked for.
        incomplete: Likewise of the other rows that worked, with NaN for a sum that is not finite;
            None if there are no such rows.
    """

    rows: Rows
    outputs: Outputs
    gradients: GradientSums | None = None
    incomplete: GradientSums | None = None

    @classmethod
    def of(cls, rows: Rows, outputs: Outputs) -> Self:
        """Sum any gradients point by point, on their device, and keep incomplete ones apart."""
        if (gradients := outputs.gradients) is None:
            return cls(rows, outputs)
        groups = torch.from_numpy(np.unique(rows.owners, return_inverse=True)[1])
        device, points = gradients.device, int(groups[-1]) + 1
        failed, sizes = outputs.failed, torch.ones_like(groups)
        if outputs.summed:
            groups, sizes = torch.arange(points), groups[~failed].bincount(minlength=points)
            failed = sizes == 0
        complete = gradients.flatten(1).sum(dim=1).isfinite().cpu()
        # Other rows go to further groups, since leaving them out would copy all the complete ones.
        groups = groups.where(complete, points + 1 + groups).masked_fill(failed, points)
        any_incomplete = int(groups.max()) > points
        counts = sizes.new_zeros(points + 1 + points * any_incomplete).index_add_(0, groups, sizes)
        gradients = gradients if device.type == "mps" else gradients.double()
        sums = gradients.new_zeros(len(counts), *gradients.shape[1:])
        sums.index_add_(0, groups.to(device), gradients)
        kept = GradientSums(sums[:points].cpu().double(), counts[:points])
        incomplete = None
        if any_incomplete:
            rest = sums[points + 1 :].cpu().double()
            incomplete = GradientSums(rest.where(rest.isfinite(), math.nan), counts[points + 1 :])
        return cls(rows, replace(outputs, gradients=None, summed=False), kept, incomplete)

    def part(self, ids: Ids) -> Self:
        """The payment for some of its `ids`. One with gradients is always for a single query."""
        if len(index := self.rows.index(ids)) == len(self.rows):
            return self
        return replace(self, rows=self.rows[index], outputs=self.outputs[torch.from_numpy(index)])

    def by_fidelity(self, first_low: Fidelity = "low") -> dict[Fidelity, Tensor]:
        """The values `[m, 1 + k]` of the rows' level, or of the two of `both`."""
        names = ("high", first_low) if self.rows.fidelity == "both" else (self.rows.fidelity,)
        return dict(zip(names, self.outputs.values.unbind(dim=1), strict=True))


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


@dataclass(frozen=True)
class Spared:
    """The solver was asked for spare rows while it waited."""


@dataclass(frozen=True, eq=False)
class GivenUp:
    """Rows that a caller held are to be handed out again."""

    ids: Ids


Event: TypeAlias = Spared | GivenUp | Asked | Paid | Recommended | Raised | Ended | Restarted


def to_entry(event: Event) -> Entry:
    match event:
        case Asked(rows):
            return {"asked": rows.describe(), "ids": rows.ids.tolist()}
        case Paid(rows, outputs, gradients, incomplete):
            entry = {"rows": rows.describe(), "ids": rows.ids.tolist(), "values": outputs.compact}
            for key, kept in (("gradients", gradients), ("incomplete", incomplete)):
                if kept is not None:
                    entry[key] = {"sums": packed(kept.sums), "counts": kept.counts}
            return entry | {"precision": outputs.precision}
        case Recommended(records):
            return {"records": [record | {"x": _packed_point(record.x)} for record in records]}
        case Raised(budget):
            return {"budget": budget}
        case Ended(stop, replications, first_input):
            return {"ended": stop, "replications": replications, "first_input": first_input}
        case Spared():
            return {"spared": True}
        case GivenUp(ids):
            return {"given_up": ids.tolist()}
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
        values = storage.tensor(entry["values"]).view(len(rows), 1 + (rows.fidelity == "both"), -1)
        gradients = _stored_sums(entry.get("gradients"))
        incomplete = _stored_sums(entry.get("incomplete"))
        return Paid(rows, Outputs(values, entry["precision"]), gradients, incomplete)
    if "records" in entry:
        records = (record | {"x": unpacked(record["x"]).flatten()} for record in entry["records"])
        return Recommended(list(map(record_from_stored, records)))
    if "spared" in entry:
        return Spared()
    if "given_up" in entry:
        return GivenUp(np.array(entry["given_up"], np.int64))
    if "ended" in entry:
        stop = Stop(Status(entry["ended"][0]), entry["ended"][1]) if entry["ended"] else None
        return Ended(stop, entry["replications"], entry["first_input"])
    return Raised(entry["budget"]) if "budget" in entry else Restarted()


def _stored_sums(stored: Entry | None) -> GradientSums | None:
    if stored is None:
        return None
    return GradientSums(unpacked(stored["sums"]), torch.tensor(stored["counts"]))


def _packed_point(x: Tensor) -> Any:
    return x if len(x) <= MOST_LISTED else packed(x[None])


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
