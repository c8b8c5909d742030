"""The default: one rule that picks a method from what the problem and the call state."""

from dataclasses import dataclass
from typing import ClassVar

from .interface import Asking, Solver, Stop, Task, features
from .multilevel.method import Multilevel
from .plus.method import MAX_VARIABLES, AstroBFDFPlus

# From so many free variables on, following the gradient beats modelling the values.
WITH_GRADIENTS, WITH_COMMON_INPUTS, WITH_NEITHER = 8, 20, 30
# That takes so many high replications, and without gradients so many for each variable.
FEWEST_ROWS, ROWS_EACH = 100, 10
# With so many for each variable, differences on common inputs serve as well as gradients,
# though not to find the way into constraints.
AMPLE_ROWS_EACH = 150
MANY = 8  # Outputs under `combine`.


@dataclass(frozen=True)
class Auto(Solver):
    """Picks `astro-bfdf-plus` or `multilevel` before the first row."""

    name: ClassVar[str] = "auto"
    handles: ClassVar[frozenset[str]] = AstroBFDFPlus.handles

    def solve(self, task: Task) -> Asking[Stop]:
        return self.choose(task).solve(task)

    def choose(self, task: Task) -> Solver:
        if special := sorted(features(task) - Multilevel.handles):
            if task.dim > MAX_VARIABLES:
                raise ValueError(
                    f"only astro-bfdf-plus handles {' and '.join(special)}, and it takes up to "
                    f"{MAX_VARIABLES} free variables, not {task.dim}; leave that out, or fix some "
                    "of them by making lower equal to upper"
                )
            return AstroBFDFPlus()
        has_gradients = any(level.gradient_cost for level in task.levels)
        rows = task.remaining / task.high_cost
        is_ample = task.crn and rows >= AMPLE_ROWS_EACH * task.dim
        if task.earlier is not None or rows < max(
            FEWEST_ROWS, 0 if has_gradients else ROWS_EACH * task.dim
        ):
            fewest = MAX_VARIABLES + 1
        elif task.levels[0].gradient_cost and (task.quasi_random or not task.crn):
            # Without common inputs values say little of a gradient, and even ones sharpen it most.
            fewest = 1
        elif task.crn and rows >= AMPLE_ROWS_EACH * (task.dim + 1) and (task.outputs or 0) >= MANY:
            fewest = 1  # A Gaussian process for each output would be slow, and no better.
        elif has_gradients or (is_ample and not task.constraints):
            fewest = WITH_GRADIENTS
        else:
            fewest = WITH_COMMON_INPUTS if task.crn else WITH_NEITHER
        return Multilevel() if task.dim >= fewest else AstroBFDFPlus()
