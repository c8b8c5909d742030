"""All that the search knows between two steps, and the mode that follows from it."""

import math
from dataclasses import dataclass

from torch import Tensor

from .averaged import Averaged
from .evidence import Incumbent
from .inspection import Inspection
from .meter import Meter
from .probes import MOST_NUMBERS, grouped
from .quasi_newton import Model, QuasiNewton

# A model has enough inputs once its error is the first of these, and is of no use above the second.
GOOD_ERROR = 0.05
MOST_ERROR = 0.4
# Inputs that share less of their secants have Hessians of their own, as in a regression.
LEAST_SHARED = 0.5
# A model's step should cost at most this share of the spending, or so many high replications.
MODEL_SHARE = 0.01
MODEL_ROWS = 12
# The budget must pay for so many of them, for each of its inputs.
FEWEST_STEPS = 6


@dataclass(frozen=True)
class State:
    """The search after some steps.

    Attributes:
        start: The point beside `x0` at which it began, `[k]`.
        inspection: The latest, which was made at `inspected` `[k]`.
        descent: None if one is to begin at the incumbent.
        barred: Each level whose model has failed, with the spending that it must wait for.
        inspected_at: What had been spent then.
        verified_at: Likewise.
    """

    start: Tensor
    incumbent: Incumbent
    inspection: Inspection
    inspected: Tensor
    descent: Averaged | QuasiNewton | None = None
    barred: tuple[tuple[int, float], ...] = ()
    inspected_at: float = 0.0
    verified_at: float = 0.0

    @property
    def home(self) -> Tensor:
        """Where a descent begins, and where it goes back to."""
        return self.incumbent.x if self.incumbent.x.any() else self.start

    def mode(self, meter: Meter) -> Model | None:
        """The model for quasi-Newton steps; None for the base descent."""
        task = meter.task
        gauge, secants, _, square = self.inspection
        if isinstance(self.descent, Averaged):
            # Few inputs stand for all only if they show the noise that the descent has met.
            typical = square > 0.1 * float(self.descent.noise.square().sum(dim=1).mean())
            if not (typical and self.descent.candidate.equal(self.incumbent.x)):
                return None
        funds = max(MODEL_SHARE * meter.spent, MODEL_ROWS * task.high_cost)
        barred = {level for level, until in self.barred if meter.spent < until}
        ranked = []
        for level, (multiple, bias, shared) in secants.items():
            fits = level in gauge.trusted or task.dim**2 <= MOST_NUMBERS
            if level in barred or shared < LEAST_SHARED or not fits:
                continue
            spread = 1 / shared - 1
            price = gauge.price(task, (level,))
            size = max(min(spread / GOOD_ERROR, funds / price), math.ceil(spread / MOST_ERROR))
            size = grouped(size) if size >= 2 else 1
            error = bias + bool(level) * GOOD_ERROR + spread / size
            cost = FEWEST_STEPS * max(size**2 * price, gauge.price(task, (0,)))
            if error <= MOST_ERROR and cost < meter.spent + task.remaining:
                dearness = max(size * price / funds, 1.0)
                ranked.append(
                    (dearness * (error + GOOD_ERROR), Model(level, size, multiple, error))
                )
        return min(ranked)[1] if ranked else None
