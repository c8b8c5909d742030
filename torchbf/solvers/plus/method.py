"""The main loop of `astro-bfdf-plus`. docs/astro-bfdf-plus.md states it in pseudocode."""

from dataclasses import dataclass
from typing import ClassVar

from ... import checks
from ...results.result import Status
from ..interface import Asking, Solver, Stop, Task, offer_spares
from .opening import Opening
from .orders import Orders
from .search import Search, window
from .sweep import Sweeps

# Memory and time grow with the square and the cube of the number of variables.
MAX_VARIABLES = 250
FREE_STEPS = 4  # Those that earlier data allow without another batch.

WITHIN_TOLERANCE = Stop(Status.TOLERANCE, "the gain still to be had is within the tolerance")
CONVERGED = Stop(Status.CONVERGED, "there is no noise, and no gain near or far")


@dataclass(frozen=True, kw_only=True)
class AstroBFDFPlus(Solver):
    """A trust-region method on one Gaussian process of both fidelities and of their noise.

    Attributes:
        initial_radius: A factor on the first region, in which each variable moves by about 0.7 of
            its scale.
    """

    name: ClassVar[str] = "astro-bfdf-plus"
    handles: ClassVar[frozenset[str]] = frozenset(
        {"combine", "constraints", "integer", "known_constraints", "tolerance"}
    )

    initial_radius: float = 1.0

    def __post_init__(self) -> None:
        checks.positive("initial_radius", self.initial_radius)

    def solve(self, task: Task) -> Asking[Stop]:
        task.check_size(self.name, MAX_VARIABLES)
        orders = Orders(task, window(task))
        opening = Opening(task, orders, self.initial_radius)
        if region := opening.around_data():  # Earlier data give an answer before anything is paid.
            Search(task, orders, region, opening.scales, opening.data).advance(FREE_STEPS)
        offer_spares(task, opening.spares)
        region = yield from opening.run()
        search = Search(task, orders, region, opening.scales, opening.data)
        offer_spares(task, search.spares)
        if len(opening.data):
            search.advance(FREE_STEPS)
        sweeps = Sweeps(task, orders, opening.scales)
        while True:
            search.advance()
            yield from sweeps.test_for_noise(search)
            if sweeps.due(search):
                winner = yield from sweeps.look(search)
                if winner is not None:
                    task.recommend(winner, stage="sweep", radius=search.region.radius)
                    yield from search.jump(winner)
                    continue
                if search.within_tolerance:
                    return WITHIN_TOLERANCE
                if search.settled and orders.tally.exact:
                    return CONVERGED
            yield from search.sample()
