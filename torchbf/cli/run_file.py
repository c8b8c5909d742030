"""A run stated in a TOML file, for a simulator that torchbf does not call."""

import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from filelock import FileLock

from .. import checks
from ..definition.problem import Problem
from ..driver.optimizer import Optimizer
from ..results import storage

OF_PROBLEM = "x0 lower upper scale high_cost low_cost crn maximize max_batch name".split()
# No time_limit: it counts the seconds of one process, and here each lives for one exchange.
OF_RUN = "budget method seed batch starts validation tolerance data checkpoint".split()
EXAMPLES = {"x0": "[0.5, 2]", "budget": "100"}
# The others are checked where they are used. These would not be: `bool("false")` is True.
TYPES = {"crn": bool, "maximize": bool, "method": str, "data": str, "checkpoint": str}


class RunFile(NamedTuple):
    """A problem without simulators, and the other `arguments` of its `Optimizer`."""

    problem: Problem
    arguments: dict[str, Any]

    @property
    def checkpoint(self) -> Path:
        return Path(self.arguments["checkpoint"])

    @property
    def files(self) -> dict[str, Path | None]:
        """Those that the run keeps or reads, by what messages call them."""
        return {"the checkpoint": self.checkpoint, "the data": self.arguments.get("data")}

    @contextmanager
    def resume(self) -> Iterator[Optimizer]:
        """The run as its checkpoint has it, once no other command is working on it."""
        checkpoint = self.checkpoint.resolve()
        checkpoint.parent.mkdir(parents=True, exist_ok=True)
        # The checkpoint's own lock refuses a second writer. Jobs that end together should wait.
        with FileLock(f"{checkpoint}.turn.lock"):
            optimizer = Optimizer(self.problem, **self.arguments)
            try:
                yield optimizer
            finally:
                optimizer.stop()


def read_run_file(path: Path) -> RunFile:
    """Read a file whose keys are arguments of `Problem` and `Optimizer`."""
    if not path.is_file():
        raise ValueError(f"there is no file {path}; name a TOML file that gives x0 and budget")
    try:
        given = _checked(tomllib.loads(storage.decode(path.read_bytes())))
        problem = Problem(**{key: given.pop(key) for key in OF_PROBLEM if key in given})
    except tomllib.TOMLDecodeError as error:
        raise ValueError(
            f"{path} is not TOML: {error}. Write a setting on each line, as in x0 = [0.5, 2], "
            'crn = false or method = "astro-df"'
        ) from error
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    # Paths start from the file, since a queue's jobs may run in any folder.
    for key in given.keys() & {"data", "checkpoint"}:
        given[key] = path.parent / storage.as_path(given[key])
    return RunFile(problem, {"checkpoint": path.with_suffix(".jsonl")} | given)


def _checked(document: dict[str, Any]) -> dict[str, Any]:
    given = {}
    for spelling, value in document.items():
        key = checks.known_name("setting", spelling, [*OF_PROBLEM, *OF_RUN])
        if key in given:
            raise ValueError(f"{key} is given twice; keep one")
        if not isinstance(value, TYPES.get(key, object)):
            form = "true or false, without quotes" if TYPES[key] is bool else "text in quotes"
            raise ValueError(f"{key} must be {form}, not {value!r}")
        given[key] = value
    for key, example in EXAMPLES.items():
        if key not in given:
            raise ValueError(f"{key} is missing; add a line such as {key} = {example}")
    return given
