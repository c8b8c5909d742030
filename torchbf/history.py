"""What a run has recommended, and what it has seen of its start."""

import torch
from torch import Tensor

from .budget import Budget
from .layout import Rows
from .result import Diagnostic, Record
from .sampling.moments import mean_and_stderr
from .scaling import Scaling


class History:
    """Turns a solver's recommendations into records in the user's terms.

    Attributes:
        records: So far. The first is `x0`.
        latest: The last recommendation in scaled variables, `[k]`.
        any_success: Whether the high fidelity has ever given a number.
    """

    def __init__(self, scaling: Scaling, budget: Budget, sign: float) -> None:
        self._scaling, self._budget, self._sign = scaling, budget, sign
        self._start_values = scaling.lower.new_empty(0)
        self.records: list[Record] = []
        self.any_success = False
        self.add(torch.zeros_like(scaling.lower), torch.nan, torch.nan, {})

    def add(self, x: Tensor, fun: float, stderr: float, diagnostics: dict[str, Diagnostic]) -> None:
        self.latest = x.detach().clone()
        point = self._scaling.to_user(self.latest[None])[0].double()
        record = Record(
            cost=self._budget.spent, x=point, fun=self._sign * float(fun), stderr=float(stderr)
        )
        self.records.append(Record(record | diagnostics))

    def watch(self, rows: Rows) -> None:
        """Note the high-fidelity values of an answered query."""
        if rows.fidelity != "low":
            high = rows.values().reshape(len(rows), -1)[:, 0]
            self._start_values = torch.cat([self._start_values, high[rows.at_origin()]])
            self.any_success = self.any_success or bool(high.isfinite().any())

    def copies(self, start: int = 0) -> list[Record]:
        """The records from `start` on. That of `x0` gets the mean of all values seen there."""
        records = [Record(record, x=record.x.clone()) for record in self.records[start:]]
        if start == 0:
            fun, stderr = mean_and_stderr(self._start_values)
            records[0].update(fun=self._sign * fun, stderr=stderr)
        return records
