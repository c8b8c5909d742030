"""What a comparison found."""

import math
import warnings
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, get_args

import numpy as np

from .. import checks
from ..files import storage
from ..files.delimited import as_text_cell
from ..results.failures import Failures, commonest
from ..results.wording import printable
from .answers import answers, in_words
from .gaps import Yardstick
from .measures import TOLERANCES, Measure, Measures
from .runs import CRASHED, TIMED_OUT, Run, few_iterations, mixed_versions
from .statistics import SHARES, Array, Band, bootstrap, t_band
from .tables import as_latex, as_markdown, as_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

FORMAT_VERSION = 4
# The problems whose answers a printed comparison lists.
MOST_PRINTED = 12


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
    not known, the best answer or the mean of one method's answers stands for it. A run that
    crashed or timed out stays in every figure, with its last recommendation.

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
        self._measures = Measures(self.yardsticks, self.runs)
        self._constrained = [name for name, each in self.yardsticks.items() if each.constrained]

    def __repr__(self) -> str:
        lines = [as_text(self._short_table(with_values=False)), *self._cautions()]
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

    @property
    def packages(self) -> dict[str, str]:
        """The version of each package that the runs had loaded, or the versions if they differ."""
        found: dict[str, dict[str, None]] = {}
        for name, version in (each for run in self.runs for each in (run.packages or {}).items()):
            found.setdefault(name, {})[version] = None
        return {name: ", ".join(versions) for name, versions in found.items()}

    def gaps(self, problem: str, method: str, shares: Array | None = None) -> Array:
        """Each run's gap at these shares of the budget, or at each percent, `[runs, shares]`."""
        measures, shares = self._measures, SHARES if shares is None else shares
        runs = measures.cell(problem, method)
        return np.array([measures.at(run, measures.curve(run), shares) for run in runs])

    def progress(self, problem: str, method: str, *, values: bool = False) -> Band:
        """The mean gap at 0%, 1%, ... 100% of the budget, or the mean of the judged `values`."""
        runs, figures = self._measures.cell(problem, method), Measures.curve
        figures = Measures.values if values else figures
        return self._measures.band(
            lambda m: np.array([m.at(run, figures(m, run), SHARES) for run in runs])
        )

    def feasibility(self, problem: str, method: str) -> Band:
        """The share of runs whose answer is feasible at 0%, 1%, ... 100% of the budget."""
        feasible, runs = self.yardsticks[problem].feasible, self._measures.cell(problem, method)
        return bootstrap(
            np.array([self._measures.at(r, feasible(r).astype(float), SHARES) for r in runs])
        )

    def profile(self, method: str, tolerance: float = 0.01) -> Band:
        """The share of problems that have reached a gap by 0%, 1%, ... 100% of the budget."""

        def solved(measures: Measures) -> Array:
            needed = [
                [measures.cost_to(run, tolerance) / y.budget for run in measures.cell(name, method)]
                for name, y in self.yardsticks.items()
            ]
            return np.asarray((np.array(needed)[:, :, None] <= SHARES).mean(axis=0))

        return Band(*np.clip(self._measures.band(solved), 0, 1))

    def score(self, method: str) -> Band:
        """How much of the budget is spent within gaps of 10%, 1% and 0.1%: from 0 to 1."""
        return Band(*np.clip(self._measures.band(lambda m: m.by_seed(method, "score")), 0, 1))

    def late_gap(self, method: str) -> Band:
        """The geometric mean of the gaps at 70, 85 and 100% of the budget, each at least 1e-7.

        Near an optimum it falls as 1 / budget, so half the late gap is worth twice the budget. No
        gap counts as less than its standard error, and the interval allows for it to be 0.
        """
        return Band(*map(np.exp, self._measures.log_ratio(method)))

    def versus(self, first: str, second: str, by: Measure = "score") -> Verdict:
        """Whether one method really beats the other, by `score`, `final_gap` or `late_gap`."""
        if by not in get_args(Measure):
            raise checks.unknown_name("measure", by, get_args(Measure))
        if by == "late_gap":
            found = self._measures.log_ratio(first, second)
        else:
            found = self._measures.band(
                lambda m: m.by_seed(first, by) - m.by_seed(second, by), t_band
            )
        difference, lower, upper = map(float, found)
        if_higher, if_lower = (first, second) if by == "score" else (second, first)
        winner = if_higher if lower > 0 else if_lower if upper < 0 else None
        return Verdict(first, second, by, difference, (lower, upper), winner)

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
                "final_gap": self._measures.curve(run)[-1],
                "late_gap": math.exp(self._measures.log_late_gap(run)),
                **{
                    f"cost to {100 * gap:g}%": self._measures.cost_to(run, gap)
                    for gap in TOLERANCES
                },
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
            frame[column] = frame[column].map(as_text_cell)
        storage.write_atomically(path, frame.to_csv(index=False))

    def to_markdown(self, path: storage.PathLike | None = None) -> str:
        """The short table, with 95% intervals and with names escaped; also saved to any `path`."""
        return _written(as_markdown(self._short_table(with_values=True)), path)

    def to_latex(self, path: storage.PathLike | None = None) -> str:
        """The same as a `tabular`, for the package booktabs."""
        return _written(as_latex(self._short_table(with_values=True)), path)

    def plot_profile(
        self, path: storage.PathLike | None = None, *, tolerance: float = 0.01, ax: Any = None
    ) -> "Figure":
        """Draw every method's solvability profile, in any axes `ax`; save to any `path`."""
        from .plots import plot_profiles

        title = f"Problems solved to a {100 * tolerance:g}% gap"
        return plot_profiles({title: self._profiles(tolerance)}, path, ax)

    def plot_progress(
        self, path: storage.PathLike | None = None, *, values: bool = False, ax: Any = None
    ) -> "Figure":
        """Draw the mean gap against cost, in a panel for each problem; save to any `path`.

        A problem with constraints has a second panel, for the share of feasible answers.

        Args:
            values: Draw the objective in the problem's own units, in place of the gap.
            ax: Axes to draw in: one for each problem, or one for each panel.
        """
        from .plots import plot_progress

        panels = {
            name: {m: self.progress(name, m, values=values) for m in self.methods}
            for name in self.problems
        }
        budgets = {name: each.budget for name, each in self.yardsticks.items()}
        feasible = {
            name: {m: self.feasibility(name, m) for m in self.methods} for name in self._constrained
        }
        return plot_progress(panels, feasible, budgets, path, values, ax)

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
            cautions=self._cautions(),
        )
        storage.write_atomically(path, page)

    def save(self, path: storage.PathLike) -> None:
        """Write the whole comparison as versioned JSON, atomically."""
        content = {
            "yardsticks": [each.to_stored() for each in self.yardsticks.values()],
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
        return answers(self.yardsticks[problem], self._measures)

    def _answers_in_words(self, problem: str) -> str:
        rows = [[method, *words] for method, words in in_words(self._answers(problem)).items()]
        which = ", of the feasible answers" * (problem in self._constrained)
        return f"\nFinal value (95% interval) and best x on {problem}{which}:\n{as_text(rows)}"

    def _is_unresolved(self, method: str) -> bool:
        """Whether the judging cannot tell most of its late gaps from 0."""
        runs = [run for run in self.runs if run.method == method]
        return bool(np.mean(list(map(self._measures.unresolved, runs))) > 0.5)

    def _cautions(self) -> list[str]:
        sentences = mixed_versions(self.runs) + few_iterations(self.runs)
        if unresolved := list(filter(self._is_unresolved, self.methods)):
            sentences.append(
                f"The late gaps of {', '.join(unresolved)} are below what the judging can resolve; "
                "give more replications."
            )
        return sentences

    def _short_table(self, with_values: bool) -> list[list[str]]:
        def interval(band: Band) -> str:
            return "{:.2g} ({:.2g} to {:.2g})".format(*band)

        frame, late = self.to_dataframe(), {m: self.late_gap(m) for m in self.methods}
        columns = {"method": self.methods}
        if with_values and len(self.problems) == 1:
            columns["final value"] = [
                v for v, _ in in_words(self._answers(*self.problems)).values()
            ]
        columns["late gap"] = [
            f"< {band.upper:.2g}" if self._is_unresolved(method) else interval(band)
            for method, band in late.items()
        ]
        columns["score"] = [interval(self.score(method)) for method in self.methods]
        if self._constrained:
            shares = frame[frame["problem"].isin(self._constrained)].groupby("method")["feasible"]
            columns["feasible"] = [f"{shares.mean()[method]:.0%}" for method in self.methods]
        for status in (CRASHED, TIMED_OUT):
            if counts := Counter(run.method for run in self.runs if run.status == status):
                columns[status] = [str(counts[method]) for method in self.methods]
        return [list(columns), *map(list, zip(*columns.values(), strict=True))]


def _written(text: str, path: storage.PathLike | None) -> str:
    if path is not None:
        storage.write_atomically(path, text)
    return text
