"""What a comparison found."""

import math
import warnings
from collections import Counter
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Literal, get_args

import numpy as np

from .. import checks
from ..files import storage
from ..results.failures import Failures, commonest
from ..results.wording import printable
from .answers import answers, in_words
from .gaps import Gaps, Yardstick
from .runs import CRASHED, TIMED_OUT, Run, mixed_versions
from .statistics import SHARES, Array, Band, bootstrap, first_reached, in_force, t_interval

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

FORMAT_VERSION = 4
TOLERANCES = (0.1, 0.01, 0.001)
# The score averages over so many even shares of the budget.
SCORE_SHARES = 20
# The problems whose answers a printed comparison lists.
MOST_PRINTED = 12

# The late gap is that of the answers held at these shares of the budget, each at least the floor.
LATE_SHARES, LEAST_GAP = (0.7, 0.85, 1.0), 1e-7

Measure = Literal["score", "final_gap", "late_gap"]


@dataclass(frozen=True, repr=False)
class Verdict:
    """Whether one method beats another, from runs paired by seed.

    Attributes:
        difference: The mean of the first method's measure minus the second's. For the late gap it
            is that of the logarithms, so its exponential is their ratio.
        interval: Its 95% interval.
        winner: The better method if the interval excludes 0, else None.
    """

    first: str
    second: str
    measure: Measure
    difference: float
    interval: tuple[float, float]
    winner: str | None

    def __repr__(self) -> str:
        lower, upper = self.interval
        if self.winner is None:
            claim = f"{self.first} and {self.second} cannot be told apart"
        else:
            claim = (
                f"{self.winner} beats {self.second if self.winner == self.first else self.first}"
            )
        figures = (
            f"− {self.second} is {self.difference:+.3g} (95% interval {lower:+.3g} to {upper:+.3g})"
        )
        if self.measure == "late_gap":
            ratio, lower, upper = np.exp([self.difference, lower, upper])
            figures = f"/ {self.second} is {ratio:.3g} (95% interval {lower:.3g} to {upper:.3g})"
        return printable(f"{claim} on {self.measure.replace('_', ' ')}: {self.first} {figures}")


class Comparison:
    """The judged runs of several methods on several problems.

    A *gap* is (f(x) − best) / (f(x0) − best): 1 at the start and 0 at the best. Where the best is
    not known, it is the best value that any run reached. A run that crashed or timed out stays
    in every figure, with its last recommendation.

    With constraints, only feasible points can be the best, and an infeasible `x0` gives the unit
    |f(x0) − best|. An infeasible answer has a gap of 1, or that of the worst feasible final
    answer if it is larger.

    Attributes:
        problems: Their labels.
        methods: Likewise.
        runs: Every run.
    """

    def __init__(self, yardsticks: Iterable[Yardstick], runs: Iterable[Run]) -> None:
        self.yardsticks = {each.problem: each for each in yardsticks}
        self.runs = list(runs)
        self.problems = list(self.yardsticks)
        self.methods = list(dict.fromkeys(run.method for run in self.runs))
        self._cells: dict[tuple[str, str], list[Run]] = {}
        for run in sorted(self.runs, key=lambda run: run.seed):
            self._cells.setdefault((run.problem, run.method), []).append(run)
        self._gaps = {
            name: Gaps(each, [run for m in self.methods for run in self._cell(name, m)])
            for name, each in self.yardsticks.items()
        }
        self._constrained = [name for name, each in self.yardsticks.items() if each.constrained]

    def __repr__(self) -> str:
        lines = [self._standings().to_string(float_format="{:.3g}".format)]
        lines += mixed_versions(self.runs)
        if len(self.problems) <= MOST_PRINTED:
            lines += [self._answers_in_words(problem) for problem in self.problems]
        else:
            lines.append("Final values and best points: select([problem]).table()")
        failures = {problem: Failures() for problem in self.problems}
        for run in self.runs:
            for cause, count in (run.result.failures if run.result else {}).items():
                failures[run.problem].add(cause, count)
        lines += [
            f"Failed replications of {problem}: {commonest(each.counts)}"
            for problem, each in failures.items()
            if each.counts
        ]
        return printable("\n".join(lines))

    def select(self, problems: Iterable[str]) -> "Comparison":
        """The same comparison on some of its problems."""
        chosen = {checks.known_name("problem", name, self.problems) for name in problems}
        yardsticks = [each for name, each in self.yardsticks.items() if name in chosen]
        return Comparison(yardsticks, [run for run in self.runs if run.problem in chosen])

    def gaps(self, problem: str, method: str, shares: Array | None = None) -> Array:
        """Each run's gap at these shares of the budget, or at each percent, `[runs, shares]`."""
        moments = self._moments(problem, SHARES if shares is None else shares)
        return np.array(
            [in_force(*self._curve(run), moments) for run in self._cell(problem, method)]
        )

    def progress(self, problem: str, method: str) -> Band:
        """The mean gap at 0%, 1%, ... 100% of the budget."""
        return bootstrap(self.gaps(problem, method))

    def feasibility(self, problem: str, method: str) -> Band:
        """The share of runs whose answer is feasible at 0%, 1%, ... 100% of the budget."""
        yardstick, moments = self.yardsticks[problem], self._moments(problem, SHARES)
        feasible = [
            in_force([0.0, *run.costs], yardstick.feasible(run).astype(float), moments)
            for run in self._cell(problem, method)
        ]
        return bootstrap(np.array(feasible))

    def profile(self, method: str, tolerance: float = 0.01) -> Band:
        """The share of problems that have reached a gap by 0%, 1%, ... 100% of the budget."""
        needed = np.array(
            [
                [self._cost_to(run, tolerance) / each.budget for run in self._cell(name, method)]
                for name, each in self.yardsticks.items()
            ]
        )
        return bootstrap((needed[:, :, None] <= SHARES).mean(axis=0))

    def score(self, method: str) -> Band:
        """How much of the budget is spent within gaps of 10%, 1% and 0.1%: from 0 to 1."""
        return bootstrap(self._measure(method, "score"))

    def late_gap(self, method: str) -> Band:
        """The geometric mean of the gaps at 70, 85 and 100% of the budget, each at least 1e-7.

        Near an optimum it falls as 1 / budget, so half the late gap is worth twice the budget.
        """
        return Band(*map(np.exp, bootstrap(self._measure(method, "late_gap"))))

    def versus(self, first: str, second: str, by: Measure = "score") -> Verdict:
        """Whether one method really beats the other, by `score`, `final_gap` or `late_gap`."""
        if by not in get_args(Measure):
            raise checks.unknown_name("measure", by, get_args(Measure))
        differences = self._measure(first, by) - self._measure(second, by)
        lower, upper = t_interval(differences)
        if_higher, if_lower = (first, second) if by == "score" else (second, first)
        winner = if_higher if lower > 0 else if_lower if upper < 0 else None
        return Verdict(first, second, by, float(differences.mean()), (lower, upper), winner)

    def to_dataframe(self) -> "DataFrame":
        """A row for each run. A cost to reach a gap is infinite if the run never did."""
        import pandas as pd

        frame = pd.DataFrame(
            {
                **{key: getattr(run, key) for key in ("problem", "method", "seed", "status")},
                "cost": run.result.cost if run.result else math.nan,
                "seconds": run.seconds,
                "final_value": self.yardsticks[run.problem].values(run)[-1],
                "feasible": self.yardsticks[run.problem].feasible(run)[-1],
                "final_gap": self._curve(run)[1][-1],
                "late_gap": math.exp(self._log_late_gap(run)),
                **{f"cost to {100 * gap:g}%": self._cost_to(run, gap) for gap in TOLERANCES},
                "message": run.message,
                "made_by": run.made_by,
            }
            for run in self.runs
        )
        return frame if self._constrained else frame.drop(columns="feasible")

    def table(self) -> "DataFrame":
        """A row for each method: its score and its late gap, and medians over all its runs.

        With one problem there follow `final_value`, the mean over runs, with its interval from
        `value_lower` to `value_upper`; and `best_x`, a list, where the best run ended, which
        `best_params` gives by name if the problem has a space.

        With constraints, `feasible` is the share of final answers that meet them, among the runs
        on problems that have any. The value and the best point then come from those answers alone.
        """
        table = self._standings()
        return table.join(self._answers(self.problems[0])) if len(self.problems) == 1 else table

    def to_csv(self, path: storage.PathLike) -> None:
        """Write `to_dataframe()`. Text that a spreadsheet would run gets a leading apostrophe."""
        frame = self.to_dataframe()
        for column in ("problem", "method", "message", "made_by"):
            frame[column] = frame[column].str.replace(r"^(?=\s*[=+\-@]|[\t\r])", "'", regex=True)
        storage.write_atomically(path, frame.to_csv(index=False))

    def plot_profile(
        self, path: storage.PathLike | None = None, *, tolerance: float = 0.01
    ) -> "Figure":
        """Draw every method's solvability profile; save to any `path`."""
        from .plots import plot_profiles

        title = f"Problems solved to a {100 * tolerance:g}% gap"
        return plot_profiles({title: self._profiles(tolerance)}, path)

    def plot_progress(self, path: storage.PathLike | None = None) -> "Figure":
        """Draw the mean gap against cost, in a panel for each problem; save to any `path`.

        A problem with constraints has a second panel, for the share of feasible answers.
        """
        from .plots import plot_progress

        panels = {name: {m: self.progress(name, m) for m in self.methods} for name in self.problems}
        budgets = {name: each.budget for name, each in self.yardsticks.items()}
        feasible = {
            name: {m: self.feasibility(name, m) for m in self.methods} for name in self._constrained
        }
        return plot_progress(panels, feasible, budgets, path)

    def report(self, path: storage.PathLike) -> None:
        """Write one self-contained HTML page with the tables, verdicts and figures."""
        from .plots import plot_profiles
        from .report import MOST_CURVES, render

        table = self.table().sort_values("score", ascending=False)
        leader, *others = table.index
        profiles = {f"{100 * gap:g}% gap": self._profiles(gap) for gap in TOLERANCES}
        page = render(
            table=table,
            by_problem={name: self.select([name]).table() for name in self.problems},
            verdicts=[str(self.versus(leader, m, by)) for m in others for by in get_args(Measure)],
            profiles=plot_profiles(profiles, None),
            curves=self.select(self.problems[:MOST_CURVES]).plot_progress(),
            runs=self.runs,
        )
        storage.write_atomically(path, page)

    def save(self, path: storage.PathLike) -> None:
        """Write the whole comparison as versioned JSON, atomically."""
        content = {
            "yardsticks": [asdict(each) for each in self.yardsticks.values()],
            "runs": [run.to_stored() for run in self.runs],
        }
        storage.save(path, "comparison", FORMAT_VERSION, content)

    @classmethod
    def load(cls, path: storage.PathLike) -> "Comparison":
        """Read a file that `save` wrote."""
        with storage.reading(path, "comparison", FORMAT_VERSION) as fields:
            yardsticks = [
                Yardstick(**each | {key: float(each[key]) for key in ("budget", "start")})
                for each in fields["yardsticks"]
            ]
            comparison = cls(yardsticks, map(Run.from_stored, fields["runs"]))
        if mixed := mixed_versions(comparison.runs):
            warnings.warn(" ".join(mixed), RuntimeWarning, stacklevel=2)
        return comparison

    def _profiles(self, tolerance: float) -> dict[str, Band]:
        return {method: self.profile(method, tolerance) for method in self.methods}

    def _standings(self) -> "DataFrame":
        import pandas as pd

        frame = self.to_dataframe()
        columns = [
            "final_gap",
            *(name for name in frame if str(name).startswith("cost to")),
            "seconds",
        ]
        table = frame.groupby("method", sort=False)[columns].median()
        scores = [map(float, self.score(method)) for method in table.index]
        table = pd.DataFrame(scores, table.index, ["score", "lower", "upper"]).join(table)
        table.insert(3, "late_gap", [float(self.late_gap(method)[0]) for method in table.index])
        if self._constrained:
            constrained = frame[frame["problem"].isin(self._constrained)]
            table.insert(3, "feasible", constrained.groupby("method")["feasible"].mean())
        for status in (CRASHED, TIMED_OUT):
            table[status] = (frame["status"] == status).groupby(frame["method"]).sum()
        return table

    def _answers(self, problem: str) -> "DataFrame":
        return answers(self.yardsticks[problem], {m: self._cell(problem, m) for m in self.methods})

    def _answers_in_words(self, problem: str) -> str:
        words = in_words(self._answers(problem))
        width = max(map(len, self.methods)), max(len(value) for value, _ in words.values())
        lines = [f"{m:{width[0]}}  {v:{width[1]}}  {x}" for m, (v, x) in words.items()]
        which = ", of the feasible answers" * (problem in self._constrained)
        return "\n".join([f"\nFinal value (95% interval) and best x on {problem}{which}:", *lines])

    def _moments(self, problem: str, shares: Array) -> Array:
        # Nudged up, so that rounding cannot put a moment just before a cost that equals it.
        return np.asarray(shares) * self.yardsticks[problem].budget * (1 + 1e-12)

    def _cell(self, problem: str, method: str) -> list[Run]:
        return self._cells[problem, checks.known_name("method", method, self.methods)]

    def _curve(self, run: Run) -> tuple[list[float], Array]:
        return self._gaps[run.problem].curve(run)

    def _cost_to(self, run: Run, tolerance: float) -> float:
        return first_reached(*self._curve(run), tolerance)

    def _log_late_gap(self, run: Run) -> float:
        gaps = in_force(*self._curve(run), self._moments(run.problem, np.array(LATE_SHARES)))
        return float(np.log(gaps.clip(min=LEAST_GAP)).mean())

    def _measure(self, method: str, measure: Measure) -> Array:
        """One number for each seed, averaged within each family and then over families."""
        shares = np.arange(1, SCORE_SHARES + 1) / SCORE_SHARES
        gaps = np.array([self.gaps(problem, method, shares) for problem in self.problems])
        values = (
            (gaps[..., None] <= TOLERANCES).mean(axis=(2, 3))
            if measure == "score"
            else gaps[..., -1]
        )
        if measure == "late_gap":
            cells = (self._cell(problem, method) for problem in self.problems)
            values = np.array([list(map(self._log_late_gap, cell)) for cell in cells])
        families = [each.family for each in self.yardsticks.values()]
        sizes = Counter(families)
        return np.asarray(
            np.average(values, axis=0, weights=[1 / sizes[name] for name in families])
        )
