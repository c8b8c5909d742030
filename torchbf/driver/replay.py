"""Taking up a stored run: exactly where the solver repeats itself, and else from its values."""

from collections.abc import Sequence
from contextlib import suppress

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
        # Where the solver that wrote these events went on, one that raises has not repeated it.
        with suppress(Exception):
            if first:
                run.restore(events[:first])
            else:
                run.search()
            if all(_repeats(run, event) for event in events[first:]):
                return run
        run.close()
    run = Run(settings, first_budget)
    run.restore(events)
    return run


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
