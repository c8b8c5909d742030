"""Taking up a stored run: exactly where the solver repeats itself, and else from its values."""

import sys
from collections.abc import Sequence
from traceback import walk_tb

from ..definition.budget import BudgetTooSmallError
from ..record.events import (
    Asked,
    Ended,
    Event,
    GivenUp,
    Paid,
    Raised,
    Recommended,
    Restarted,
    Spared,
)
from ..results.result import Status
from ..solvers.interface import Stop
from .run import Run
from .search import OUT_OF_BUDGET
from .settings import Settings

ENDED_EARLY = Stop(Status.CONVERGED, "the stored search ended before its budget did")
# An exception from one of these is the fault of the code that called it.
LIBRARIES = sys.stdlib_module_names | {"numpy", "scipy", "torch"}


def replay(settings: Settings, first_budget: float, events: Sequence[Event]) -> Run:
    """The run after `events`, with as many of them repeated as can be.

    That is all since the last restart; failing that, a validation that they end in; or none.
    """
    if not any(isinstance(event, Asked | Paid) for event in events):
        # With no rows stored, a solver that raises has no other to be compared with.
        run = Run(settings, first_budget)
        run.search()
        for event in events:
            _repeats(run, event)
        return run

    restart, ending = 0, None
    for i, event in enumerate(events):
        if isinstance(event, Restarted):
            restart, ending = i, None
        elif isinstance(event, Ended):
            ending = i
        elif isinstance(event, Asked | Paid) and not event.rows.validation:
            ending = None

    for first in [restart] if ending is None else [restart, ending]:
        run = Run(settings, first_budget)
        try:
            if first:
                run.restore(events[:first])
            else:
                run.search()
            if all(_repeats(run, event) for event in events[first:]):
                return run
        except Exception as error:
            if not _shows_another_solver(error):
                run.close()
                error.add_note(
                    "It was raised while a checkpoint was replayed, and that file is unchanged. "
                    "To use its values in a new run, give its path as data."
                )
                raise
        run.close()
    run = Run(settings, first_budget)
    run.restore(events)
    return run


def _shows_another_solver(error: Exception) -> bool:
    """Whether `error` means only that the solver is not the one that wrote the events.

    That one went on, so a solver that costs more or raises has not repeated it. But an exception
    from torchbf's own code is a fault, which a restart would hide.
    """
    if isinstance(error, BudgetTooSmallError):
        return True
    modules = (frame.f_globals.get("__name__", "") for frame, _ in walk_tb(error.__traceback__))
    packages: list[str] = [module.partition(".")[0] for module in modules]
    return [package for package in packages if package not in LIBRARIES][-1] != "torchbf"


def _repeats(run: Run, event: Event) -> bool:
    """Take `run` through `event`. False if it wants other rows."""
    match event:
        case Asked(rows) | Paid(rows):
            if run.stop and not rows.validation and not run.ledger.includes(rows):
                run.search()
            if not run.ledger.includes(rows):
                return False
            run.unwritten.clear()
            run.enter(event)
        case GivenUp():
            run.enter(event)
        case Spared():
            if not run.offers_spares:
                return False
            run.spare()
        case Raised(budget):
            run.ledger.allow(budget)
        case Ended(stop, replications, first_input):
            if stop is None:
                stop, replications = _ending_of_version_1(run, replications)
            run.validate(stop, replications, first_input)
        case Restarted():
            run.search()
    if isinstance(event, Recommended | Ended | Restarted):
        run.unwritten = [each for each in run.unwritten if type(each) is not type(event)]
    return True


def _ending_of_version_1(run: Run, paid: int) -> tuple[Stop, int]:
    """Why the search ended and how many replications were to follow, of which `paid` did."""
    if run.stop and run.ended:
        return run.stop, max(paid, run.ended.replications)
    return (ENDED_EARLY if paid < run.ledger.budget.reserved else OUT_OF_BUDGET), paid
