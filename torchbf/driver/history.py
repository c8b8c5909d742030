"""What a run has recommended, and what it has seen of its start."""

import torch
from torch import Tensor

from ..definition.budget import Budget
from ..definition.scaling import Scaling
from ..estimation.feasibility import Constraints
from ..estimation.moments import mean_and_stderr
from ..estimation.noise import Noise
from ..record.events import Paid
from ..record.variables import params_at
from ..results.result import Diagnostic, Record
from .settings import Settings


class History:
    """Turns a solver's recommendations into records in the user's terms.

    Attributes:
        records: So far. The first is `x0`.
        latest: The last recommendation in scaled variables, `[k]`.
        any_success: Whether the high fidelity has ever given a number.
        noise: What it has shown of noise.
        constraints: What it has shown of them; None if there are none.
    """

    def __init__(self, settings: Settings, scaling: Scaling, budget: Budget) -> None:
        self._scaling, self._budget, self._problem = scaling, budget, settings.problem
        problem = settings.problem
        self._criterion, self._sign = problem._criterion, problem._criterion.sign
        self.constraints = Constraints(problem.constraints) if problem.constraints else None
        self._start_rows = scaling.lower.new_empty(0, self._criterion.width)
        self.records: list[Record] = []
        self.any_success, self.noise = False, Noise()
        self.add(torch.zeros_like(scaling.lower), torch.nan, torch.nan, {})

    @property
    def violation(self) -> float:
        """The solver's estimate of the largest constraint mean at `latest`; NaN if it gave none."""
        return float(self.records[-1].get("violation", torch.nan))

    @property
    def start_scores(self) -> Tensor:
        """The `scores` of all replications at `x0`."""
        return self.scores(self._start_rows, self.records[0].x)

    def scores(self, rows: Tensor, x: Tensor) -> Tensor:
        """Those `[n, 1 + c]` of a solver's `rows` `[n, width]` at one point `[d]`."""
        if not len(rows):
            return rows.new_empty(0, len(self._criterion.risks))
        return self._criterion.scores(rows[None], x[None])[0]

    def add(self, x: Tensor, fun: float, stderr: float, diagnostics: dict[str, Diagnostic]) -> None:
        self.latest = self._scaling.round(x.detach())
        point = self._scaling.to_user(self.latest[None])[0].double()
        stderr = self.stderr_at_latest(float(fun), float(stderr))
        record = self._record(point, float(fun), stderr)
        self.records.append(self._named(Record(record | diagnostics)))

    def extend(self, records: list[Record]) -> None:
        """Take stored records as they are."""
        self.records += map(self._named, records)
        self.latest = self.scaled(records[-1].x[None])[0]

    def scaled(self, x: Tensor) -> Tensor:
        """Stored points `[p, d]` in scaled variables. `x0` is the origin, however rounded."""
        at_start = (x == self.records[0].x).all(dim=1, keepdim=True)
        return self._scaling.from_user(x).masked_fill(at_start, 0.0)

    def back_at_start(self, fun: float, stderr: float) -> Record:
        """A record of `x0` as of now, with the last one's keys. Its diagnostics are NaN."""
        record = Record(dict.fromkeys(self.records[-1], torch.nan))
        if "start" in record:
            record["start"] = 0
        record.update(self._record(self.records[0].x.clone(), fun, stderr))
        return self._named(record)

    def stderr_at_latest(self, fun: float, stderr: float) -> float:
        """A solver's `stderr` for the last recommendation; not 0 once noise has been seen."""
        # A solver's estimate carries the rounding of the other values that went into it.
        size = max(abs(fun), self.noise.spread)
        return self.noise.stderr(stderr, size, self.noise.replications_at(self.latest))

    def watch(self, paid: Paid, points: Tensor) -> None:
        """Note any high-fidelity values of rows whose scaled `points` are `[p, k]`."""
        if (values := paid.by_fidelity().get("high")) is not None:
            owners = torch.from_numpy(paid.rows.owners)
            rows, at_origin = values * self._criterion.row_signs, (points == 0).all(dim=1)[owners]
            self._start_rows = torch.cat([self._start_rows, rows[at_origin]])
            self.any_success = self.any_success or bool(rows.isfinite().any())
            values = self._criterion.each(rows, paid.rows.points, owners)
            self.noise.watch(points, owners, values[:, 0])
            if self.constraints is not None:
                self.constraints.watch(points, owners, values[:, 1:])

    def copies(self, start: int = 0) -> list[Record]:
        """The records from `start` on. That of `x0` gets the mean of all values seen there."""
        records = [Record(record, x=record.x.clone()) for record in self.records[start:]]
        if self._problem.space is not None:
            for record in records:
                record["params"] = record["params"].copy()
        if start == 0:
            fun, stderr = mean_and_stderr(self.start_scores[:, 0])
            stderr = self.noise.stderr(stderr, fun, len(self._start_rows))
            records[0].update(fun=self._sign * fun, stderr=stderr)
        return records

    def _record(self, x: Tensor, fun: float, stderr: float) -> Record:
        """What every record has, as of now."""
        budget = self._budget
        record = Record(cost=budget.spent, x=x, fun=self._sign * fun, stderr=stderr)
        if lows := {
            f"cost_{name}": cost for name, cost in budget.costs().items() if name != "high"
        }:
            record.update({"cost_low": sum(lows.values())} | lows)
        return record

    def _named(self, record: Record) -> Record:
        if self._problem.space is None:
            return record
        return Record(record, params=params_at(self._problem, record.x))
