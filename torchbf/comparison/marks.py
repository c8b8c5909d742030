"""What runs are measured against: their starts, and the best value, whether known or not."""

import math
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import torch

from ..definition.benchmark import Benchmark
from ..definition.budget import Budget
from ..definition.problem import Problem, round_into_box
from ..definition.scaling import Scaling
from ..driver.multistart import spread_out
from ..record.identity import digest
from ..results.failures import Failures
from ..simulation.streams import Purpose, make_generator
from ..solvers.interface import Task
from .gaps import Yardstick
from .runs import Judgement, Protocol, Run, is_constrained
from .store import Store

FINALISTS = 3  # So many of the best final answers may stand for an unknown optimum.


def yardstick_of(
    name: str, problem: Problem, budget: float, protocol: Protocol, folder: Store | None
) -> Yardstick:
    known = problem if isinstance(problem, Benchmark) else None
    topic = f"marks of {name}{folder.judging(protocol) if folder else ''}"
    marks = folder.recall(topic) if folder else None
    if marks is None:
        best = [] if known is None or known.x_best is None else [known.x_best]
        points, failures = torch.stack([problem.x0, *best]), Failures()
        start, *judged = protocol.judge(problem, points, failures=failures)
        if not math.isfinite(start.value):
            cause = failures.explain("choose an x0 where the simulator works")
            raise ValueError(f"{name} mostly fails at x0; {cause}")
        marks = {"start": start.value, "best": None, "start_deviations": start.deviations}
        # x_best is taken to be feasible: it often lies on a limit, where noise would decide.
        if judged and math.isfinite(judged[0].value):
            marks |= {"best": judged[0].value, "best_deviations": judged[0].deviations}
        if is_constrained(problem):
            marks["start_feasible"] = start.feasible
        if folder is not None:
            folder.note(topic, marks)
    if known is not None and known.optimum is not None:
        marks |= {"best": known.optimum, "best_deviations": None}
    family = known.family if known and known.family else name
    return Yardstick(name, family, budget, problem.maximize, **marks)


def warn_of_best_start(yardstick: Yardstick) -> None:
    if yardstick.best is None or yardstick.start_feasible is False:
        return
    distance = (yardstick.start - yardstick.best) * (-1 if yardstick.maximize else 1)
    if distance <= 1e-14 * max(abs(yardstick.best), 1.0 * (not yardstick.best)):
        warnings.warn(
            f"the start of {yardstick.problem} is judged to be at its optimum already, so its gaps "
            "say nothing; give another x0 or random_x0=True, or more replications",
            RuntimeWarning,
            stacklevel=4,
        )


def from_random_start(problem: Problem, seed: int) -> Problem:
    """`problem` from a valid point that the `seed` draws, with the scale that it had."""
    scaling, generator = Scaling(problem), make_generator(seed, Purpose.START)
    if not len(scaling.step):
        return problem
    task = Task(problem, scaling, Budget(1, problem.levels), 1, generator, lambda *_: None)
    x0, scale = scaling.to_user(spread_out(task, 1))[0].double(), problem.scale
    if scale is None and not (problem.upper - problem.lower).isfinite().all():
        scale = torch.ones_like(x0).index_copy(0, scaling.source, scaling.step)
    return problem.replace(x0=x0, scale=scale)


def judged_start(
    name: str, problem: Problem, protocol: Protocol, folder: Store | None
) -> Judgement:
    topic = f"start of {name} on {protocol.replications} at {digest(problem.x0.tolist())}"
    if folder and (stored := folder.recall(topic)):
        return Judgement.from_stored(stored["judged"])
    (judged,) = protocol.judge(problem, problem.x0[None])
    if folder:
        folder.note(topic, {"judged": judged})
    return judged


def with_reference(
    yardstick: Yardstick,
    problem: Problem,
    runs: Sequence[Run],
    protocol: Protocol,
    folder: Store | None,
) -> Yardstick:
    """With a stand-in for an unknown optimum: the best answer, or the mean of a method's answers.

    Other inputs than the judging's choose it, or its value would be the luckiest one.
    """
    sign = -1 if problem.maximize else 1
    ends = [
        (sign * run.values[-1], run.method, run.result.x)
        for run in runs
        if run.result and run.values and math.isfinite(run.values[-1])
        if yardstick.feasible(run)[-1]
    ]
    if yardstick.best is not None or not ends:
        return yardstick
    points = [x for *_, x in sorted(ends, key=lambda end: end[0])[:FINALISTS]]
    for method in dict.fromkeys(end[1] for end in ends):
        points.append(torch.stack([x for _, own, x in ends if own == method]).mean(dim=0))
    candidates = round_into_box(problem, torch.stack(points)).double()
    topic = (
        f"reference on {protocol.replications}: {digest(yardstick.problem, candidates.tolist())}"
    )
    if not (found := folder.recall(topic) if folder else None):
        found = {"reference": None}
        with suppress(Exception):  # The runs are worth more than this figure.
            others = replace(protocol, seed=protocol.seed + 2**40).judge(problem, candidates)
            usable = [i for i, each in enumerate(others) if each.usable]
            best = min(usable, key=lambda i: sign * others[i].value)
            if (judged := protocol.judge(problem, candidates[best, None])[0]).usable:
                found = {"reference": judged.value, "best_deviations": judged.deviations}
        if folder:
            folder.note(topic, found)
    return replace(yardstick, **found)
