"""The first-order method: an estimator of the gradient, and a descent that suits its samples."""

import math
from dataclasses import dataclass
from typing import ClassVar

from ...results.result import Diagnostic, Status
from ..interface import Asking, Query, Solver, Stop, Task
from .annealed import Annealed
from .descent import Descent
from .estimator import Estimator
from .quasi_newton import QuasiNewton

# The levels are surveyed at the start and at these shares of the budget, since what helps far from
# the optimum need not help near it.
SURVEYS = (0.05, 0.15, 0.4)
# A survey has a least size, so it waits while those so far are over this share of the spending.
MOST_ON_SURVEYS = 0.05
# The history gets a record when the cost has grown by this share, so it grows as a logarithm.
RECORD_GROWTH = 0.01


@dataclass(frozen=True, kw_only=True)
class Multilevel(Solver):
    """Follows one estimate of the gradient, fed by any level, by autograd or by differences.

    It has no settings. Time and memory for a row are linear in the number of variables.
    """

    name: ClassVar[str] = "multilevel"

    def solve(self, task: Task) -> Asking[Stop]:
        estimator, recorded, surveyed = Estimator(task), 0.0, 0.0
        # Nothing else is bought until the simulator has worked once.
        while (
            (yield Query("high", task.x0[None], 1, estimator.fresh_inputs(1).start)).isnan().all()
        ):
            pass
        surveys = [share * task.remaining for share in SURVEYS]
        descent: Descent = QuasiNewton(task, estimator, task.x0)
        while not descent.converged:
            if surveys and task.spent > max(surveys[0], surveyed / MOST_ON_SURVEYS):
                estimator.outdated, surveys = True, [at for at in surveys if at > task.spent]
            while estimator.outdated:
                before = task.spent
                yield from estimator.survey(descent.answer)
                surveyed += task.spent - before
            if not isinstance(
                descent, suitable := QuasiNewton if estimator.has_secants else Annealed
            ):
                descent = suitable(task, estimator, descent.answer)
            before = task.spent
            yield from descent.advance()
            may_be_last = descent.converged or task.remaining < 10 * (task.spent - before)
            if may_be_last or task.spent > (1 + RECORD_GROWTH) * recorded:
                task.recommend(
                    descent.answer,
                    descent.value,
                    descent.stderr,
                    **_diagnostics(descent, estimator),
                )
                recorded = task.spent
        return Stop(Status.CONVERGED, "the gradient is known, and leaves no step that matters")


def _diagnostics(descent: Descent, estimator: Estimator) -> dict[str, Diagnostic]:
    """Those of `astro-bfdf-plus`, so that a history has the same columns whichever ran."""
    top, sizes = estimator.terms[0], estimator.sizes
    diagnostics: dict[str, Diagnostic] = {
        "stage": descent.name,
        "radius": descent.radius,
        "samples_high": sizes[0],
        "samples_low": sum(sizes[1:]),
        "noise_correlation": top.correlation if len(top.levels) > 1 else math.nan,
    }
    if estimator.notice:
        diagnostics["notice"] = estimator.notice
    return diagnostics
