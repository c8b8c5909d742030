"""What a run returns."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import StrEnum
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeAlias

import torch
from torch import Tensor

from ..files import storage
from ..files.delimited import column_name
from .failures import commonest
from .params import Params, in_words, plain
from .wording import abridged, printable, with_error

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

FORMAT_VERSION = 4
# A loss of more than so many standard errors is taken to be real.
CLEAR_LOSS = 3

Diagnostic: TypeAlias = float | int | str


class Status(StrEnum):
    """How a run ended. Each member equals its lower-case name."""

    RUNNING = "running"
    BUDGET = "budget"
    CONVERGED = "converged"
    TOLERANCE = "tolerance"
    TIME_LIMIT = "time_limit"
    STOPPED = "stopped"
    INTERRUPTED = "interrupted"
    FAILED = "failed"
    ERROR = "error"
    DIVERGED = "diverged"  # Only in results that an earlier release saved.


class Feasibility(StrEnum):
    """What validation says of the constraints at a point. Each member equals its text.

    `SHOWN`: every mean is below 0 by more than noise. `VIOLATED`: one is above 0 by more than
    noise, or the search itself found no feasible point. `NOT_CONTRADICTED`: neither, as is usual
    at an optimum on a limit.
    """

    SHOWN = "shown"
    NOT_CONTRADICTED = "not contradicted"
    VIOLATED = "violated"


class Record(dict[str, Any]):
    """One recommendation and the solver's diagnostics, readable as keys or as attributes.

    With a `Space`, `params` has the values of `x` by name. With a low fidelity, `cost_low` is the
    part of `cost` that went to `low` alone. On a ladder it is the sum of `cost_low[0]`,
    `cost_low[1]` and so on.
    """

    cost: float
    x: Tensor
    fun: float
    stderr: float

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"this record has no {name!r}, only {', '.join(self)}")
        return self[name]


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The outcome of a run.

    Attributes:
        x: The recommended point, `[d]`, float64 on the CPU. It is `x0` if validation showed the
            search's last point to be clearly worse or infeasible, and `x0` to be feasible.
        fun: The estimated mean there; NaN if there is no estimate.
        stderr: The standard error of `fun`.
        cost: What was spent: each replication's cost, times `gradient_cost` if it had a gradient.
        n_high: Replications of `high` or `both`.
        n_low: Replications of `low` alone, on all levels of a ladder.
        n_failed: Replications, among those, that gave NaN or an infinity.
        nit: Iterations, each of which ends in a recommendation.
        status: How the run ended.
        message: The same in words.
        method: The solver's name.
        seed: The seed that repeats this run.
        history: Every recommendation, from `x0` at cost 0 on.
        budget: What the run was allowed to spend.
        problem: The problem's name.
        gain: How much better the mean is at `x` than at `x0`; NaN without validation.
        gain_stderr: The standard error of `gain`.
        improved: Whether the gain is more than noise, by a one-sided t test at 2.5%; None
            without validation. With constraints, a feasible `x` improves on an infeasible `x0`
            whatever the gain, and an infeasible `x` on nothing.
        failures: How many replications failed of each cause, commonest first.
        failure_rate: The share of the validation's replications at `x` that failed; NaN without
            validation.
        params: The values of `x` by name, decoded by any `Space`. In a loaded result, a choice
            that is no text, finite number, bool or None is its label.
        constraints: The constraints' estimated means at `x`, `[k]`; NaN without validation.
        constraint_stderrs: Their standard errors, `[k]`.
        feasibility: `"shown"`, `"not contradicted"` or `"violated"`; None without constraints or
            without validation.
        start_feasibility: The same for `x0`.
        replications: How many each level had, by its name.
        n_gradient: Replications, among them all, that came with a gradient.
        outputs: With `combine`, the means of the outputs at `x`, `[k]`, which are NaN without
            validation; else None.
        output_stderrs: Their standard errors.
    """

    x: Tensor
    fun: float
    stderr: float
    cost: float
    n_high: int
    n_low: int
    n_failed: int
    nit: int
    status: Status
    message: str
    method: str
    seed: int
    history: list[Record]
    budget: float
    problem: str | None
    gain: float = math.nan
    gain_stderr: float = math.nan
    improved: bool | None = None
    failures: dict[str, int] = field(default_factory=dict)
    failure_rate: float = math.nan
    params: dict[str, Any] = field(default_factory=dict)
    constraints: Tensor = field(default_factory=lambda: storage.tensor([]))
    constraint_stderrs: Tensor = field(default_factory=lambda: storage.tensor([]))
    feasibility: Feasibility | None = None
    start_feasibility: Feasibility | None = None
    replications: dict[str, int] = field(default_factory=dict)
    n_gradient: int = 0
    outputs: Tensor | None = None
    output_stderrs: Tensor | None = None

    @cached_property
    def evaluations(self) -> "DataFrame | None":
        """The paid rows, as `read_checkpoint` gives them: the latest, up to 2²⁴ cells.

        They are not saved with the result, so a loaded one, or one of a comparison, has None.
        """
        tabulate: Callable[[], DataFrame] | None = vars(self).get("_tabulate")
        return tabulate() if tabulate else None

    @property
    def feasible(self) -> bool | None:
        """False if the constraints are violated at `x`, else True; None if `feasibility` is."""
        return None if self.feasibility is None else self.feasibility != Feasibility.VIOLATED

    def __repr__(self) -> str:
        failed = f", {self.n_failed} failed" if self.n_failed else ""
        rate = self.failure_rate
        fails = f"; {100 * rate:.3g}% of the replications at x failed" * (rate > 0)
        lines = {
            **({"params": in_words(self.params)} if self._named else {"x": self._x_in_words()}),
            "fun": f"{with_error(self.fun, self.stderr)}{fails}",
            **({"constraints": self._constraints_in_words()} if len(self.constraints) else {}),
            **self._outputs_in_words(),
            "gain": self._gain_in_words(),
            "cost": f"{self.cost:.10g} of {self.budget:.10g} "
            f"({self._replications_in_words()}{failed}) in {self.nit} iterations",
            **({"failed": commonest(self.failures)} if self.failures else {}),
            "status": f"{self.status}: {self.message}",
        }
        width = max(map(len, lines))
        body = "".join(f"\n  {label:{width}}  {text}" for label, text in lines.items())
        return printable(f"{self._title}, seed {self.seed}{body}")

    @property
    def _title(self) -> str:
        return f"{self.method} on {self.problem}" if self.problem else self.method

    @property
    def _named(self) -> bool:
        return any("params" in record for record in self.history[:1])

    def _replications_in_words(self) -> str:
        counts = self.replications
        if len(counts) < 2:
            counts = {"high": self.n_high, "low": self.n_low}
        levels = ", ".join(f"{count} {name}" for name, count in counts.items())
        return f"{levels}, {self.n_gradient} with gradients" if self.n_gradient else levels

    def _x_in_words(self) -> str:
        return abridged([f"{value:.6g}" for value in self.x.tolist()])

    def _outputs_in_words(self) -> dict[str, str]:
        if self.outputs is None or self.output_stderrs is None or self.outputs.isnan().all():
            return {}
        estimates = map(with_error, self.outputs.tolist(), self.output_stderrs.tolist())
        return {"outputs": abridged(list(estimates))}

    def _constraints_in_words(self) -> str:
        if self.feasibility is None:
            return "not validated"
        estimates = map(with_error, self.constraints.tolist(), self.constraint_stderrs.tolist())
        verdict = {
            Feasibility.SHOWN: "shown to hold",
            Feasibility.NOT_CONTRADICTED: "not contradicted, but too near 0 to be shown to hold",
            Feasibility.VIOLATED: "violated, so x is not feasible",
        }
        return f"[{', '.join(estimates)}]: {verdict[self.feasibility]}"

    def _gain_in_words(self) -> str:
        if self.improved is None:
            return "not validated"
        if self.gain == self.gain_stderr == 0 and not self.improved:
            return "none over x0"
        if self.feasible is False:
            verdict = "of no use, since x is not feasible"
        elif self.start_feasibility == Feasibility.VIOLATED:
            verdict = "x0 breaks the constraints, so x is the better point"
        elif self.gain < -CLEAR_LOSS * self.gain_stderr:
            unproven = self.start_feasibility == Feasibility.NOT_CONTRADICTED
            verdict = "x0 is not shown to be feasible" if unproven else "a loss, so keep x0"
        else:
            verdict = "more than noise" if self.improved else "not shown to be more than noise"
        return f"{with_error(self.gain, self.gain_stderr)} over x0: {verdict}"

    def save(self, path: storage.PathLike) -> None:
        """Write the result as versioned JSON, atomically."""
        storage.save(path, "result", FORMAT_VERSION, to_stored(self))

    @classmethod
    def load(cls, path: storage.PathLike) -> "Result":
        """Read a file that `save` wrote."""
        with storage.reading(path, "result", FORMAT_VERSION) as fields:
            return from_stored(fields)

    def to_dataframe(self) -> "DataFrame":
        """The history, a row for each record, with a column for each of `params`.

        A parameter that has the name of another column, such as `cost`, is under `params.cost`.
        """
        import pandas as pd

        records = pd.DataFrame(self.history).drop(columns=["x", "params"], errors="ignore")
        if not self._named:
            points = torch.stack([record.x for record in self.history]).numpy()
            names = [f"x[{i}]" for i in range(len(self.x))]
            return records.join(pd.DataFrame(points, columns=names))
        rows, columns = [plain(record.params) for record in self.history], {}
        for name in rows[0]:
            cells = [row[name] for row in rows]
            # Among numbers or texts, pandas would turn a choice of None into NaN.
            columns[column_name(name, records.columns)] = pd.Series(
                cells, dtype=object if None in cells else None
            )
        return records.join(pd.DataFrame(columns))

    def plot(self, path: storage.PathLike | None = None, *, ax: Any = None) -> "Figure":
        """Draw the objective, variables and fidelities' shares against cost; save to any `path`.

        In axes `ax` of your own, it draws the objective alone.
        """
        from .plotting import Plotted, plot_run

        shown = Plotted(*(getattr(self, name) for name in Plotted._fields))
        return plot_run(shown, self._title, path, ax)


def with_evaluations(result: Result, tabulate: Callable[[], "DataFrame"]) -> Result:
    vars(result)["_tabulate"] = tabulate
    return result


def to_stored(result: Result) -> dict[str, Any]:
    return {each.name: getattr(result, each.name) for each in dataclasses.fields(result)}


def record_from_stored(stored: dict[str, Any]) -> Record:
    """Rebuild a record, or the like fields of a result."""
    values = {key: math.nan if value is None else value for key, value in stored.items()}
    return Record(values, x=storage.tensor(stored["x"]))


def from_stored(fields: dict[str, Any]) -> Result:
    """Rebuild a result from its stored fields."""
    special = {
        "status": Status(fields["status"]),
        "history": [record_from_stored(record) for record in fields["history"]],
        "problem": fields["problem"],
        "improved": fields.get("improved"),
        "failures": {cause: int(count) for cause, count in fields.get("failures", {}).items()},
        "params": Params(fields.get("params") or {f"x[{i}]": v for i, v in enumerate(fields["x"])}),
    }
    counts = {"high": fields["n_high"]} | ({"low": fields["n_low"]} if fields["n_low"] else {})
    special["replications"] = dict(fields.get("replications", counts))
    for name in ("constraints", "constraint_stderrs"):
        special[name] = storage.tensor(fields.get(name, []))
    for name in ("outputs", "output_stderrs"):
        special[name] = None if fields.get(name) is None else storage.tensor(fields[name])
    for name in ("feasibility", "start_feasibility"):
        special[name] = Feasibility(fields[name]) if fields.get(name) else None
    return Result(**record_from_stored(fields) | special)
