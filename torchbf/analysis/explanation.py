"""`explain`: which variables matter, how sure the optimum is, and what else is nearly as good."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .. import checks
from ..definition.modes import plain_tensors
from ..definition.problem import Problem, check_problem
from ..driver.tails import group_size
from ..files.storage import PathLike
from ..record.data import Table, read_data
from ..results.result import Result
from ..results.wording import printable
from ..simulation.grid import Grid
from ..simulation.streams import resolve_seed
from .slices import moves, slices
from .surface import Surface

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The model's memory grows with the square of their number.
MAX_VARIABLES = 1000
# A share is unknown if its error exceeds both itself and this share of the largest effect.
NEGLIGIBLE = 0.2
# The printed table lists so many variables, and its ranges cost this share of the gain.
MOST_PRINTED, PRINTED_LOSS = 20, 0.01


@plain_tensors()
def explain(
    problem: Problem, result: Result, *, budget: float | None = None, seed: int | None = None
) -> "Explanation":
    """Read from a run's paid rows how the mean changes with each variable around its answer.

    Args:
        budget: To spend on more rows along each variable, where the run's own are too few.
        seed: Of those rows.
    """
    check_problem(problem, simulated=budget is not None)
    if not isinstance(result, Result) or len(result.x) != problem.dim:
        raise TypeError(f"result must be a Result of this problem, with {problem.dim} variables")
    if not 0 < (free := int((problem.lower < problem.upper).sum())) <= MAX_VARIABLES:
        raise ValueError(
            f"explain takes 1 to {MAX_VARIABLES} free variables, not {free}; fix some of them at "
            "the answer, by making lower equal to upper"
        )
    paid = result.evaluations
    failed = dict.fromkeys(problem._criterion.names, math.inf)
    tables = [] if paid is None or paid.empty else [read_data(paid.fillna(failed), problem)]
    if budget is not None:
        more = _more_rows(problem, result, checks.positive("budget", budget), resolve_seed(seed))
        # First, so that a risk's groups of them hold the same inputs at the answer as elsewhere.
        tables.insert(0, more)
    if not tables:
        raise ValueError(
            "this result has no evaluations, as a loaded one has not; give explain a budget"
        )
    with plain_tensors():
        surface = Surface(
            problem, result.x, Table(*map(torch.cat, zip(*tables, strict=True))), result.budget
        )
        return Explanation(problem, result, surface)


class Explanation:
    """What `explain` found. Each statement is about one variable, with the others held.

    Attributes:
        importance: Each free variable's share, largest first, of the change in the mean when it
            moves by up to its scale, or to another value of a choice. NaN means unknown.
    """

    def __init__(self, problem: Problem, result: Result, surface: Surface) -> None:
        self._problem, self._result, self._surface = problem, result, surface
        found = slices(problem, result.x, surface)
        effects = {each.name: each.effect for each in found}
        clear = max((size for size, error in effects.values() if size > error), default=0.0)
        known = {
            name: size
            for name, (size, error) in effects.items()
            if error <= max(size, NEGLIGIBLE * clear)
        }
        # Unknown effects count at their estimate, or the known ones would claim their shares.
        total = sum(size for size, _ in effects.values()) or 1.0
        self._slices = sorted(found, key=lambda each: -known.get(each.name, -1.0))
        self.importance = {
            each.name: known.get(each.name, math.nan) / total for each in self._slices
        }

    @plain_tensors()
    def __repr__(self) -> str:
        result = self._result
        change = result.gain if math.isfinite(result.gain) else result.history[0].fun - result.fun
        sizes = (
            PRINTED_LOSS * abs(change),
            result.stderr,
            PRINTED_LOSS * self._slices[0].effect[0],
        )
        loss = float(f"{max(size for size in sizes if size >= 0) or 1.0:.1g}")
        rows = [("variable", "answer", "importance", f"costs at most {loss:g}")]
        ranges = self.ranges(loss)
        for each in self._slices[:MOST_PRINTED]:
            share = self.importance[each.name]
            answer, allowed = each.in_words(ranges[each.name])
            rows.append(
                (each.name, answer, "unknown" if math.isnan(share) else f"{share:.0%}", allowed)
            )
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        if (more := len(self._slices) - MOST_PRINTED) > 0:
            lines.append(f"... and {more} more")
        if any("unknown" in row[2:] for row in rows):
            lines.append("The rows cannot tell what is unknown; give explain a budget to find out.")
        return printable("\n".join(lines))

    @plain_tensors()
    @plain_tensors()
    def ranges(self, loss: float) -> dict[str, tuple[float, float] | list[Any] | None]:
        """For each variable, the interval or the choices that cost at most `loss`.

        They also keep to the constraints. None means that the rows cannot tell.
        """
        loss = checks.positive("loss", loss)
        doubts = self._surface.support.doubts([each.steps for each in self._slices], loss)
        pairs = zip(self._slices, doubts, strict=True)
        return {each.name: each.allowed(loss, own) for each, own in pairs}

    @plain_tensors()
    @plain_tensors()
    def predict(self, points: Any) -> tuple[Tensor, Tensor]:
        """The mean and its standard deviation, each `[p]`, at `points` `[p, d]` or at dicts."""
        problem, listed = self._problem, [points] if isinstance(points, Mapping) else points
        if problem.space is not None and isinstance(listed[0], Mapping):
            listed = [problem.space.encode(self._result.params | dict(each)) for each in listed]
        if (x := checks.as_float64(listed)).ndim not in (1, 2) or x.shape[-1] != problem.dim:
            raise ValueError(f"points must have shape [p, {problem.dim}], not {list(x.shape)}")
        return self._surface.predict(self._surface.scaling.from_user(x.view(-1, problem.dim)))

    @plain_tensors()
    def plot(self, path: PathLike | None = None, *, ax: Any = None) -> "Figure":
        """Draw the slices of the variables that matter most, with bands; save to any `path`.

        It draws one in each of any axes `ax`.
        """
        from .slice_plots import plot_slices

        return plot_slices(self._slices, self.importance, path, ax)


def _more_rows(problem: Problem, result: Result, budget: float, seed: int) -> Table:
    """The high fidelity at the answer and along each variable, on common inputs."""
    rows, fewest = (
        int(budget / problem.high_cost),
        max(2, math.ceil(1 / problem._criterion.tail_share)),
    )
    if rows < 2 * fewest:
        least = 2 * fewest * problem.high_cost
        raise ValueError(f"budget is too small to explain anything; give at least {least:g}")
    with plain_tensors():
        points = moves(problem, result.x)[: rows // fewest]
    bought, size = rows // len(points), group_size(problem, result.budget)
    bought = min(bought, bought // size * size or bought)
    values = Grid(problem, points, bought, seed).simulate("high").view(len(points), bought, -1)
    # Under a risk the model takes whole groups. A short one on common inputs still shows a change.
    count = max(bought, size)
    values = values[:, torch.arange(count, device="cpu") % bought].flatten(0, 1)
    # Below zero, apart from those of the run.
    inputs = torch.arange(-count, 0, device="cpu").repeat(len(points))
    return Table(
        points.repeat_interleave(count, dim=0), torch.zeros_like(inputs), inputs, values.squeeze(1)
    )
