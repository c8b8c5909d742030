"""`check`: is this simulator well formed, and is its cheap companion worth having?"""

import math
import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import checks
from ..definition.budget import Budget
from ..definition.criterion import output_names
from ..definition.fidelities import Fidelity
from ..definition.modes import plain_tensors
from ..definition.problem import Problem, check_problem
from ..definition.scaling import Scaling
from ..estimation.feasibility import Constraints
from ..results.failures import Failures, commonest
from ..results.result import Feasibility
from ..results.wording import abridged, printable, with_error
from ..simulation.grid import Grid
from ..simulation.streams import SCRAMBLING, Purpose, make_generator, resolve_seed
from . import low_fidelity
from .gradient_check import ROWS_PER_INPUT, Segments

POINTS = 10
# Rounds of points that are drawn to find as many that are valid and distinct.
ROUNDS = 200
# Rows that are simulated twice more, to see whether they repeat.
REPEATED = 5
MIN_INPUTS = 3
# The region is described by the ranges of so many variables.
MOST_NAMED = 4
# More inputs for each point would not change a verdict, so a larger budget is left unspent.
MAX_INPUTS, MAX_SEGMENTS = 100_000, 256
# Rows with gradients for each one without.
GRADIENT_ROWS = 2
# Rows at x0 for each one elsewhere, in so many scramblings, to judge declared inputs.
EVEN_ROWS, SCRAMBLINGS = 1.5, 8
VERDICTS = ("helpful", "marginal", "unknown", "useless", "noiseless")


class Finding(NamedTuple):
    """What was measured about a topic, a one-word verdict, and what to do about it."""

    topic: str
    verdict: str
    detail: str
    advice: str


@dataclass(frozen=True, repr=False)
class Diagnosis:
    """The findings of `check` by topic, and what they cost."""

    findings: dict[str, Finding]
    cost: float
    seed: int

    def __repr__(self) -> str:
        lines = [
            f"{f.topic}: {f.verdict}. {f.detail}\n    {f.advice}" for f in self.findings.values()
        ]
        return printable(
            "\n".join([*lines, f"This check cost {self.cost:g}, with seed {self.seed}."])
        )


@plain_tensors()
def check(problem: Problem, budget: float | None = None, seed: int | None = None) -> Diagnosis:
    """Simulate ten points within one `scale` of `x0`, and say what that shows.

    The points are valid and meet any known constraints; there are fewer if no more are found.

    Args:
        budget: The most to spend. By default, that of 90 replications of each fidelity, and of
            180 more with gradients where it has them, and of up to 135 to judge declared inputs.
    """
    check_problem(problem)
    seed, levels = resolve_seed(seed), problem.levels
    unit = sum(level.cost + GRADIENT_ROWS * (level.gradient_cost or 0) for level in levels)
    unit += EVEN_ROWS * problem.high_cost * problem._draws_evenly
    rows = 90 if budget is None else math.floor(checks.positive("budget", budget) / unit)
    if (inputs := (rows - 2 * REPEATED) // POINTS) < MIN_INPUTS:
        least = (MIN_INPUTS * POINTS + 2 * REPEATED) * unit
        raise ValueError(f"budget is too small for a check; give at least {math.ceil(least)}")
    bench = _Bench(problem, min(inputs, MAX_INPUTS), seed)
    high, high_seconds, purity = bench.examine("high")
    criterion = problem._criterion
    # An output without noise leaves the verdicts to those that have it.
    columns = [j for j in range(criterion.width) if _is_noisy(high[..., j])] or [0]
    each = {criterion.names[j]: _common_inputs(high[..., j], problem.crn) for j in columns}
    findings = [purity, _of_all(each)]
    if problem._draws_evenly:
        size = 1 << (int(min(EVEN_ROWS * rows / SCRAMBLINGS, MAX_INPUTS)).bit_length() - 1)
        grid = Grid(problem, problem.x0[None], SCRAMBLING * SCRAMBLINGS, seed, even=True)
        cells = SCRAMBLING * np.arange(SCRAMBLINGS)[:, None] + np.arange(size)
        blocks = grid.simulate("high", cells.ravel()).view(SCRAMBLINGS, size, -1)
        bench.budget.charge("high", cells.size, gradient=False)
        findings.append(_of_all({criterion.names[j]: _evenness(blocks[..., j]) for j in columns}))
    scores = criterion.scores(high * criterion.row_signs, bench.x)
    if problem.combine is not None:
        findings.append(_combination(scores[..., 0], high))
    if problem.constraints:
        findings.append(_feasibility(bench.points, scores))
    for name, cost, _ in levels[1:]:
        low, seconds, purity = bench.examine(name)
        ratio, has_both = cost / problem.high_cost, bool(problem.both) and name == levels[1].name
        for j in columns:
            agreement = low_fidelity.measure(high[..., j], low[..., j], problem.crn)
            judged = low_fidelity.judge(agreement, ratio, has_both)
            each[criterion.names[j]] = Finding(f"{name} fidelity", *judged)
        worth = _of_all(each)
        worth = worth._replace(detail=f"{worth.detail} {bench.region}")
        findings += [purity, _timing(name, seconds / high_seconds, ratio), worth]
    count = min(MAX_SEGMENTS, GRADIENT_ROWS * rows // ROWS_PER_INPUT)
    for name in (level.name for level in levels if level.gradient_cost):
        verdict = Segments(problem, bench.points, count, seed).judge(name)
        findings.append(Finding("gradient" if name == "high" else f"{name} gradient", *verdict))
        bench.budget.charge(name, count * ROWS_PER_INPUT, gradient=True)
    return Diagnosis({finding.topic: finding for finding in findings}, bench.budget.spent, seed)


class _Bench:
    """Scaled `points`, of which each two in a row share their random inputs.

    Inputs that all points shared would be too few to show how the fidelities' noise is correlated.
    """

    def __init__(self, problem: Problem, inputs: int, seed: int) -> None:
        self._inputs = inputs
        self.budget = Budget(math.inf, problem.levels)
        scaling, generator = Scaling(problem), make_generator(seed, Purpose.SOLVER)
        self.points = _near_start(
            scaling, generator, with_start=bool(problem.constraints or problem.outputs)
        )
        self.x = scaling.to_user(self.points).double()
        self.region = _region_in_words(problem, self.x)
        stride, points = inputs * POINTS, np.arange(len(self.points))[:, None]
        self._grid = Grid(problem, self.x, stride, seed)
        self._cells = (stride * points + inputs * (points // 2) + np.arange(inputs)).ravel()

    def examine(self, fidelity: Fidelity) -> tuple[Tensor, float, Finding]:
        """The grid's values `[points, inputs, outputs]`, their seconds, and if rows are pure."""
        cells = len(self.points) * self._inputs
        some = np.linspace(cells - 2, 0, REPEATED).astype(np.int64)
        first = self._simulate(fidelity, some)  # Before the clock starts, as a warm-up.
        self._grid.failures = failures = Failures()
        started = time.perf_counter()
        grid = self._simulate(fidelity, np.arange(cells))
        seconds = time.perf_counter() - started
        self._grid.failures = Failures()
        again = self._simulate(fidelity, some)
        finding = _purity(fidelity, grid, first, again, grid[some])
        values = grid.view(len(self.points), self._inputs, -1)
        return values, seconds, _with_failures(finding, failures, len(grid))

    def _simulate(self, fidelity: Fidelity, rows: np.ndarray) -> Tensor:
        values = self._grid.simulate(fidelity, self._cells[rows])
        self.budget.charge(fidelity, len(rows), gradient=False)
        return values


def _near_start(scaling: Scaling, generator: torch.Generator, with_start: bool) -> Tensor:
    """Valid scaled points `[p, k]`. They are distinct, unless x0 is the only one found."""
    start = torch.zeros_like(scaling.lower)
    # A variable's scale may be too short to reach the next whole number.
    reach = (1.5 * scaling.spacing(start)).clamp(min=1)
    found = [tuple(start.tolist())] * with_start
    for _ in range(ROUNDS):
        lower, upper = scaling.lower.clamp(min=-reach), scaling.upper.clamp(max=reach)
        shares = lower.new_empty(POINTS, len(lower)).uniform_(generator=generator)
        points = scaling.round(torch.lerp(lower, upper, shares))
        allowed = (scaling.known_constraints(points) <= 0).all(dim=1)
        found = list(dict.fromkeys([*found, *map(tuple, points[allowed].tolist())]))
        if len(found) >= POINTS:
            break
        if not allowed.any():
            reach = 0.9 * reach
    return start.new_tensor(found[:POINTS]) if len(found) > 1 else start.repeat(POINTS, 1)


def _region_in_words(problem: Problem, x: Tensor) -> str:
    """Where the points `x` `[p, d]` lie, and that a low fidelity may differ elsewhere."""
    least = problem.params(x.amin(dim=0))
    most = problem.params(x.amax(dim=0))
    choices = problem.space.choices if problem.space else {}
    moved = [name for name in least if name not in choices and least[name] != most[name]]
    spans = [f"{name} from {least[name]:.4g} to {most[name]:.4g}" for name in moved[:MOST_NAMED]]
    listed = ", ".join(spans + ["..."] * (len(moved) > MOST_NAMED))
    where = f"within one scale of x0 ({listed})" if spans else "near x0"
    return (
        f"This was seen only {where}, and may not hold near the optimum; to look there, "
        "check problem.replace(x0=result.x) after a run."
    )


def _purity(name: str, grid: Tensor, first: Tensor, again: Tensor, among_others: Tensor) -> Finding:
    # Batched arithmetic may round differently, which is no fault.
    spreads = (grid - grid.nanmean(dim=0)).square().nanmean(dim=0).nan_to_num().sqrt()

    def same(a: Tensor, b: Tensor) -> bool:
        return all(
            torch.allclose(a[:, i], b[:, i], rtol=1e-12, atol=1e-3 * spread, equal_nan=True)
            for i, spread in enumerate(spreads.tolist())
        )

    if not same(first, again):
        advice = "Draw all its randomness from xi, so that noise can cancel and runs can repeat."
        return Finding(name, "unrepeatable", "The same call gave other values.", advice)
    if not same(first, among_others):
        advice = "Look for a mean over the batch, or one generator for all rows. Fix this first."
        return Finding(name, "entangled", "A row's value depends on the other rows.", advice)
    return Finding(name, "pure", "Each row depends on its own x and xi alone.", "Nothing to do.")


def _with_failures(purity: Finding, failures: Failures, rows: int) -> Finding:
    """Add the causes of any failures to a finding, which they replace if most `rows` failed."""
    if not (failed := failures.counts.total()):
        return purity
    detail = f"{failed} of {rows} rows failed: {commonest(failures.counts)}."
    if 2 * failed <= rows:
        return purity._replace(detail=f"{purity.detail} {detail}")
    advice = "Move x0 or the bounds to where it works."
    if failures.first:
        advice = f"Mend the cause. The first exception was:\n{failures.first}"
    return Finding(purity.topic, "failing", detail, advice)


def _is_noisy(values: Tensor) -> bool:
    return _mean_square(low_fidelity.centred(values)) > 1e-24 * _mean_square(values)


def _of_all(findings: dict[str, Finding]) -> Finding:
    """The most favourable of the outputs' `findings`, by their names, with a word on the others."""
    name = min(findings, key=lambda name: VERDICTS.index(findings[name].verdict))
    best = findings[name]
    if list(findings) == ["value"]:
        return best
    others = [f"{key} {each.verdict}" for key, each in findings.items() if key != name]
    rest = f" The verdicts for the other noisy outputs are {abridged(others)}." * bool(others)
    return best._replace(detail=f"This is for {name}. {best.detail}{rest}")


def _combination(objective: Tensor, high: Tensor) -> Finding:
    """Whether `combine` is a number at x0, which is the first point, and at the others."""
    undefined = objective.isnan().all(dim=1) & high.isfinite().flatten(1).any(dim=1)
    if not undefined.any():
        return Finding("combine", "defined", "It gave a number at each point.", "Nothing to do.")
    where = "x0" if undefined[0] else f"{int(undefined.sum())} of {len(high)} points near x0"
    advice = "Guard any division, root or logarithm in it, or move x0."
    return Finding("combine", "undefined", f"It gave NaN or an infinity at {where}.", advice)


def _common_inputs(high: Tensor, declared: bool) -> Finding:
    topic, noise = "common inputs", _mean_square(low_fidelity.centred(high))
    if not _is_noisy(high):
        return Finding(topic, "noiseless", "No noise was seen.", "If it is random, make it use xi.")
    left = _mean_square(low_fidelity.centred(low_fidelity.differences(high)))
    cancelled = max(0.0, 1 - left / (2 * noise))
    detail = f"They cancel {cancelled:.0%} of the noise variance in differences"
    # Independent noise would seem to cancel this much in about one check of a hundred.
    chance = math.tanh(2.5 / math.sqrt(len(high) // 2 * (high.shape[1] - 1)))
    detail += ", which may be chance." if 0 < cancelled <= chance else "."
    if cancelled > max(0.3, chance):
        return Finding(topic, "helpful", detail, "Keep crn=True." if declared else "Set crn=True.")
    advice = "Give each source of randomness its own part of xi, so that points stay in step."
    return Finding(topic, "useless", detail, advice)


def _evenness(blocks: Tensor) -> Finding:
    """From the values `[scramblings, n]` at x0, whose means differ less than plain ones would."""
    topic, size = "declared inputs", blocks.shape[1]
    if not _is_noisy(blocks):
        return Finding(topic, "noiseless", "No noise was seen at x0.", "Nothing to do.")
    plain = _mean_square(blocks - blocks.nanmean()) / size
    even = _mean_square(blocks.nanmean(dim=1) - blocks.nanmean()) * SCRAMBLINGS / (SCRAMBLINGS - 1)
    factor = plain / max(even, 1e-12 * plain)
    detail = f"At x0 they divide the variance of a mean of {size} rows by about {factor:.2g}."
    # Plain rows would seem to gain this much in one check of forty.
    if factor > 4:
        return Finding(topic, "helpful", detail, "Keep them. Larger samples often gain more.")
    advice = "They rarely do harm. To gain more, let the inputs that matter most come first."
    return Finding(topic, "marginal", detail, advice)


def _feasibility(points: Tensor, high: Tensor) -> Finding:
    """Whether x0, the first of the scaled `points`, is feasible, and how many others are."""
    topic, values = "constraints", high[..., 1:]
    if values[0].isnan().all():
        return Finding(topic, "unknown", "Every replication at x0 failed.", "Mend that first.")
    constraints = Constraints(count := values.shape[2])
    owners = torch.arange(len(points)).repeat_interleave(values.shape[1])
    constraints.watch(points, owners, values.flatten(0, 1))
    verdict = constraints.verdict(values[0], math.nan)
    means = zip(output_names(count)[1:], verdict.means, verdict.stderrs, strict=True)
    others = int((values[1:].nanmean(dim=1) <= 0).all(dim=1).sum())
    detail = (
        f"At x0, {', '.join(f'{name} is {with_error(m, e)}' for name, m, e in means)}. "
        f"{others} of {len(points) - 1} points nearby look feasible."
    )
    if verdict.feasibility is Feasibility.SHOWN:
        return Finding(topic, "feasible", detail, "Nothing to do.")
    if verdict.feasibility is Feasibility.VIOLATED:
        advice = "A run may start here. But check the signs: feasible means a mean of 0 or less."
        return Finding(topic, "infeasible", detail, advice)
    return Finding(topic, "unclear", detail, "A run may start here. To know more, use evaluate.")


def _timing(name: str, measured: float, declared: float) -> Finding:
    topic = "cost" if name == "low" else f"{name} cost"
    detail = f"{name} took {measured:.2g} of the time of high; the costs say {declared:.2g}."
    if declared / 2 <= measured <= 2 * declared:
        return Finding(topic, "consistent", detail, "Nothing to do.")
    advice = "If time is what you pay, change low_cost; but short calls mostly time overhead."
    return Finding(topic, "inconsistent", detail, advice)


def _mean_square(values: Tensor) -> float:
    return float(values.square().nanmean().nan_to_num())
