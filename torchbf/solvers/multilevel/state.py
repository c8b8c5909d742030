"""All that the search knows between two steps, and the mode that follows from it."""

from dataclasses import dataclass

from torch import Tensor

from ..interface import is_grouped
from .averaged import Averaged
from .evidence import Incumbent
from .gauss_newton import GaussNewton
from .inspection import Inspection
from .probes import MOST_NUMBERS, grouped
from .quasi_newton import Model, QuasiNewton

GOOD_ERROR = 0.05  # A model has enough inputs at this error of its secants,
MOST_ERROR = 0.4  # and is of no use above this.
LEAST_SHARED = 0.5  # Inputs that share less of their secants have Hessians of their own.
TAILS_SHARED = 0.85  # Under a risk they must share more, as a model then has kinks.
FEWEST_STEPS = 6  # The budget must pay for so many of a model's, for each of its inputs.
COARSE_STEPS = 150  # The base descent begins with so many on each cheaper level,
COARSE_SHARE = 0.12  # unless they would cost more than this share of the budget.


@dataclass(frozen=True)
class State:
    start: Tensor  # The point beside x0 at which the search began, [k].
    incumbent: Incumbent
    inspection: Inspection
    descent: Averaged | QuasiNewton | GaussNewton | None = None  # None if one is to begin at home.
    barred: tuple[tuple[int, float], ...] = ()  # Levels whose models failed, and until what cost.
    verified_at: float = 0.0  # What had been spent then.

    @property
    def home(self) -> Tensor:
        """Where a descent begins, and where it goes back to."""
        return self.incumbent.x if self.incumbent.x.any() else self.start

    def mode(self, call: float) -> Model | int:
        """A model for quasi-Newton steps, or else the level that the base descent is to follow.

        A full `call` costs so much, and half of it is a model's for no more time.
        """
        gauge, secants, _, square, *_ = self.inspection
        task = gauge.meter.task
        spent = gauge.meter.spent
        budget = spent + task.remaining
        coarse = sorted(secants, key=lambda i: task.levels[i].cost)
        coarse = [i for i in coarse if secants[i].bias < MOST_ERROR and not self.incumbent.failures]
        steps = self.descent.steps if isinstance(self.descent, Averaged) else 0
        level = [*coarse[int(max(steps / COARSE_STEPS, spent / budget / COARSE_SHARE)) :], 0][0]
        if isinstance(self.descent, Averaged):
            # Few inputs stand for all only if they show the noise that the descent has met.
            typical = square > 0.1 * self.descent.noise.square().sum(dim=1).mean()
            if not (typical and self.descent.candidate.equal(self.inspection.x)):
                return level
        # A model's step should cost little beside the fresh samples.
        funds = max(0.01 * spent, 12 * task.high_cost)
        ranked = []
        for i, (multiple, bias, shared) in secants.items():
            fits = i in gauge.trusted or task.dim**2 <= MOST_NUMBERS
            barred = any(i == failed and spent < until for failed, until in self.barred)
            # It takes more to leave the base descent, and less where inputs are cheap.
            least = LEAST_SHARED + 0.2 * isinstance(self.descent, Averaged) - 0.2 * bool(i)
            least = max(least, TAILS_SHARED * is_grouped(task))
            # So many inputs have the curvature of all, however little each shares.
            wide = min(call / gauge.price(i), task.batch) / 2
            ample = wide > 4 * task.dim
            if fits and not barred and (ample or shared >= least):
                spread = 1 / max(shared, 1 / task.dim if ample else 0) - 1
                size = min(spread / GOOD_ERROR, funds / gauge.price(i))
                size = max(size, spread / MOST_ERROR + 1, ample * wide)
                size = grouped(size) if size >= 2 else 1
                error = bias + bool(i) * GOOD_ERROR + spread / size
                cost = size * gauge.price(i)
                dear = cost if ample else size * cost
                if error <= MOST_ERROR and FEWEST_STEPS * max(dear, gauge.price(0)) < budget:
                    rank = (1 + cost / funds) * (error + GOOD_ERROR)
                    ranked.append((rank, Model(i, size, multiple, error)))
        return min(ranked)[1] if ranked else level
