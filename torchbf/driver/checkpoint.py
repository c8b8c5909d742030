"""Resuming a run by replaying the answers that it has paid for."""

from collections import deque
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from ..definition.problem import Fidelity
from ..results import storage
from ..results.result import Record, record_from_stored
from .identity import differences
from .journal import Entry, Journal, read

if TYPE_CHECKING:
    from pandas import DataFrame


class Payment(NamedTuple):
    """One answered request.

    Attributes:
        rows: What was asked, as `Rows.describe` puts it.
        values: As the simulator gave them: `[m]`, or `[m, 2]` for `both`.
        precision: The relative rounding error of their type; 0 for float64.
    """

    rows: dict[str, Any]
    values: Tensor
    precision: float

    @classmethod
    def from_entry(cls, entry: Entry) -> "Payment":
        return cls(entry["rows"], storage.tensor(entry["values"]), entry["precision"])

    @property
    def fidelity(self) -> Fidelity:
        fidelity: Fidelity = self.rows["fidelity"]
        return fidelity


class Checkpoint:
    """A run's journal, and how far it has been replayed.

    Attributes:
        seed: The run's; the stored one if none was given.
        first_budget: The budget that the run began with, and so its replay must.
        last_budget: The largest that it has been given before.
        records: The stored recommendations, after `x0`.
    """

    def __init__(
        self,
        path: storage.PathLike,
        settings: dict[str, Any],
        seed: int,
        any_seed: bool,
        budget: float,
    ) -> None:
        self._journal = journal = Journal(path)
        header, *entries = journal.entries or [
            {"settings": settings, "seed": seed, "budget": budget}
        ]
        self.seed: int = header["seed"] if any_seed else seed
        self.first_budget: float = header["budget"]
        self.records = [record_from_stored(each) for e in entries for each in e.get("records", [])]
        self._unwritten = [] if journal.entries else [header]
        self._pending = deque(entry for entry in entries if "records" not in entry)

        self.last_budget = latest = max(entry.get("budget", 0) for entry in [header, *entries])
        changed = differences(
            header["settings"] | {"seed": header["seed"]}, settings | {"seed": self.seed}
        )
        if changed or budget < latest:
            journal.close()
            reason = changed or f"its budget was already {latest:g}"
            raise ValueError(
                f"{path} belongs to another run: {reason}. "
                "Restore the settings, or give another checkpoint"
            )
        if budget > latest:
            self._unwritten.append({"budget": budget})
            self._pending.append({"budget": budget})

    def next_payment(self) -> Payment | None:
        """The next stored answer, which is then used up."""
        stored = self._pending and "rows" in self._pending[0]
        return Payment.from_entry(self._pending.popleft()) if stored else None

    def take_raise(self) -> tuple[float, list[Payment]] | None:
        """A larger budget, if it comes next; with the validation that it made obsolete."""
        for count, entry in enumerate(self._pending):
            if "budget" in entry:
                obsolete = [Payment.from_entry(self._pending.popleft()) for _ in range(count)]
                return self._pending.popleft()["budget"], obsolete
            if not entry["rows"]["validation"]:
                break
        return None

    def unused_payments(self) -> Iterator[Payment]:
        return (Payment.from_entry(entry) for entry in self._pending if "rows" in entry)

    def begin(self) -> None:
        """Write the header or the new budget, so that a full disk shows before anything is paid."""
        while self._unwritten:
            self._journal.append(self._unwritten.pop(0))

    def add_payment(self, payment: Payment) -> None:
        self._journal.append(payment._asdict())

    def add_records(self, records: Sequence[Record]) -> None:
        if records:
            self._journal.append({"records": records})

    def close(self) -> None:
        self._journal.close()


def read_checkpoint(path: storage.PathLike) -> "DataFrame":
    """Every replication that a checkpoint has paid for, whether or not it can be resumed.

    The columns are `fidelity`, `value`, `input` (equal numbers mean equal random inputs within
    the search, or within `validation`) and `x[0]`, `x[1]`, ... One of `both` has two rows.
    """
    import pandas as pd

    table = []
    for payment in (Payment.from_entry(entry) for entry in read(path).entries if "rows" in entry):
        rows = payment.rows
        points = torch.tensor(rows["x"], dtype=torch.float64).repeat_interleave(
            torch.tensor(rows["counts"]), dim=0
        )
        names = ["high", "low"] if payment.fidelity == "both" else [payment.fidelity]
        for name, values in zip(names, payment.values.view(len(points), -1).T, strict=True):
            columns = {"fidelity": name, "value": values.numpy(), "input": rows["inputs"]}
            variables = {f"x[{i}]": column for i, column in enumerate(points.T.numpy())}
            table.append(pd.DataFrame(columns | {"validation": rows["validation"]} | variables))
    return pd.concat(table, ignore_index=True) if table else pd.DataFrame()
