"""Asking and telling with a library that insists on calling the objective itself."""

import threading
from collections.abc import Callable, Generator
from queue import SimpleQueue
from typing import Any


def inside_out(run: Callable[[Callable[[Any], Any]], Any]) -> Generator[Any, Any, Any]:
    """Turn `run(f)` into a generator that yields the arguments of `f` and is sent its values.

    This serves a library that insists on calling the objective itself. `run` has a thread of its
    own, but never works at the same time as the caller. Closing the generator ends it.
    """
    events: SimpleQueue[tuple[str, Any]] = SimpleQueue()
    values: SimpleQueue[Any] = SimpleQueue()

    def objective(x: Any) -> Any:
        events.put(("call", x))
        if (value := values.get()) is None:
            values.put(None)  # For any other thread, and any later call.
            raise GeneratorExit
        return value

    def work() -> None:
        try:
            events.put(("return", run(objective)))
        except BaseException as error:
            events.put(("raise", error))

    threading.Thread(target=work, daemon=True).start()
    try:
        while (event := events.get())[0] == "call":
            values.put((yield event[1]))
    finally:
        values.put(None)
    if event[0] == "raise":
        raise event[1]
    return event[1]
