"""Why replications failed, and whose exception ended a run."""

import re
import traceback
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar

NOT_FINITE = "NaN or an infinity"
REPLAYED = "a failure replayed from the checkpoint"
OTHER = "other causes"
# These bound what a result holds, however many different exceptions a simulator raises.
MAX_CAUSES = 20
CAUSE_LENGTH = 200
TRACEBACK_LENGTH = 10_000

_ORIGIN = "This came from "


class Failures:
    """A tally of failed replications. It keeps only text, since an exception holds its frames.

    Attributes:
        counts: By cause. Causes that differ only in their numbers count under the first of them.
        first: The traceback of the first exception; empty if there was none.
    """

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self.first = ""
        self._causes: dict[str, str] = {}

    def add(self, cause: str, count: int = 1) -> None:
        if count > 0:
            kind = re.sub(r"0x[0-9a-f]+|-?\d[\d.]*(e[-+]?\d+)?", "#", cause)
            if len(self._causes) < MAX_CAUSES or cause == NOT_FINITE:
                self._causes.setdefault(kind, cause)
            self.counts[self._causes.get(kind, OTHER)] += count

    def include(self, reported: "Failures", failed: int) -> None:
        """Count a call's `failed` rows: under the `reported` causes, and the rest as plain NaN."""
        if failed:
            self.first = self.first or reported.first
        for cause, count in reported.counts.items():
            self.add(cause, min(count, failed))
            failed -= count
        self.add(NOT_FINITE, failed)

    def for_part(self, failed: int) -> "Failures":
        """What is known of some `failed` ones among these, without knowing which they are."""
        if failed == self.counts.total():
            return self
        part = Failures()
        part.first = self.first
        part.add(_shortened(" or ".join(sorted(self.counts)), 3 * CAUSE_LENGTH), failed)
        return part

    def by_cause(self) -> dict[str, int]:
        """The counts, commonest first."""
        return dict(self.counts.most_common())

    def explain(self, advice: str) -> str:
        """The causes and the first traceback; or `advice`, if the simulator raised nothing."""
        if self.first:
            return f"{commonest(self.counts)}. The first exception was:\n{self.first}"
        if REPLAYED in self.counts:
            return f"{advice}, and give a new checkpoint, since this one replays its failures"
        return advice


_collector: ContextVar[Failures | None] = ContextVar("collector", default=None)


def report(error: BaseException) -> None:
    """Say that `error` made one row of the current call fail. Does nothing if nobody collects."""
    if (failures := _collector.get()) is None:
        return
    headline = f"{type(error).__name__}: {error}".removesuffix(": ")
    failures.add(_shortened(" ".join(headline.split()), CAUSE_LENGTH))
    if not failures.first:
        text = "".join(traceback.format_exception(error)).rstrip()
        failures.first = _shortened(text, TRACEBACK_LENGTH)


@contextmanager
def collecting() -> Iterator[Failures]:
    """Gather what is reported within the block."""
    token = _collector.set(failures := Failures())
    try:
        yield failures
    finally:
        _collector.reset(token)


def commonest(counts: Mapping[str, int], shown: int = 3) -> str:
    """The commonest causes, on one line."""
    ranked = Counter(counts).most_common()
    parts = [f"{count} from {cause}" for cause, count in ranked[:shown]]
    if rest := sum(count for _, count in ranked[shown:]):
        parts.append(f"{rest} more")
    return "; ".join(parts)


@contextmanager
def blaming(origin: str) -> Iterator[None]:
    """Note on an exception where it came from, unless an inner block has. Its type stays."""
    try:
        yield
    except Exception as error:
        if _ORIGIN not in notes(error):
            error.add_note(f"{_ORIGIN}{origin}.")
        raise


def notes(error: BaseException) -> str:
    """An exception's notes, which `str` and `repr` leave out, each after a line break."""
    return "".join(f"\n{note}" for note in getattr(error, "__notes__", ()))


def _shortened(text: str, length: int) -> str:
    return text if len(text) <= length else f"{text[: length // 2]} ... {text[-length // 2 :]}"
