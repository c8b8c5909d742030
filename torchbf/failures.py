"""Why replications failed: a simulator reports what it caught, and its caller keeps count."""

from contextvars import ContextVar

_caught: ContextVar[list[BaseException] | None] = ContextVar("caught", default=None)


def report(error: BaseException) -> None:
    """Say that `error` made one row of the current call fail. Does nothing if nobody collects."""
    if (caught := _caught.get()) is not None:
        caught.append(error)
