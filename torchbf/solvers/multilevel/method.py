"""The first-order method: a descent proposes, and fresh values decide."""

from dataclasses import dataclass
from typing import ClassVar

from ...results.result import Status
from ..interface import Asking, Solver, Stop, Task, features
from .meter import Meter
from .quasi_newton import QuasiNewton
from .search import Search
from .structured import StructuredSearch


@dataclass(frozen=True, kw_only=True)
class Multilevel(Solver):
    """Follows one estimate of the gradient, fed by any level, by autograd or by differences.

    It has no settings. Time and memory for a row are linear in the number of variables.
    """

    name: ClassVar[str] = "multilevel"
    handles: ClassVar[frozenset[str]] = frozenset({"combine", "constraints", "known_constraints"})

    def solve(self, task: Task) -> Asking[Stop]:
        search = StructuredSearch(task) if features(task) else Search(task, Meter(task))
        state = yield from search.opened()
        while True:
            if search.inspection_is_due(state):
                state = yield from search.inspected(state)
            state = yield from search.advanced(state)
            if isinstance(state.descent, QuasiNewton) and state.descent.at_rest:
                if (rested := (yield from search.rested(state))) is None:
                    return Stop(Status.CONVERGED, "no step that matters is left")
                state = rested
            elif search.verification_is_due(state):
                state = yield from search.verified(state)
