"""ASTRO-DF (Shashaani, Hashemi and Pasupathy, 2018), reusing one earlier point in each design."""

from dataclasses import dataclass
from typing import ClassVar

from ..extremes import compressing
from ..interface import Asking, Stop, Task
from .method import ROUNDED_AWAY, AstroSettings, Search


@dataclass(frozen=True, kw_only=True)
class AstroDF(AstroSettings):
    """An adaptive-sampling trust-region method on the high fidelity alone."""

    name: ClassVar[str] = "astro-df"

    def solve(self, task: Task) -> Asking[Stop]:
        return compressing(self._iterate(task))

    def _iterate(self, task: Task) -> Asking[Stop]:
        search = Search(self, task, use_low=False)
        yield from search.start()
        while (yield from search.goes_on()):
            moved = yield from high_fidelity_step(search, most_reused=1)
            search.end_iteration(step="high" if moved else "none")
        return ROUNDED_AWAY


def high_fidelity_step(search: Search, most_reused: int) -> Asking[bool]:
    """Model the high fidelity, try the model's minimiser, and say whether the centre moved."""
    precision = search.precision(search.radius, points=2 * search.task.dim + 4)
    design = search.reusing_design(most_reused)

    changes = yield from search.high_changes(design.points, precision)
    model, candidate = search.propose(design, changes, search.radius)
    change = yield from search.high_changes(candidate[None], precision)

    success = search.succeeds(model, candidate, float(change))
    if success:
        search.move_to(candidate)
    search.radius = search.resized(search.radius, success)
    return success
