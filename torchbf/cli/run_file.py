"""A run stated in a TOML file, for a simulator that torchbf does not call."""

import json
import re
import tomllib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from .. import checks
from ..definition.parameters import Choice, listed_choices
from ..definition.problem import Problem
from ..definition.risk import Chance, CVaR
from ..definition.space import Space
from ..driver.optimizer import Optimizer
from ..files import storage
from ..files.locks import lock
from .exchange import check_names

OF_PROBLEM = (
    "x0 lower upper integer space constraints scale high_cost low_cost crn maximize max_batch name "
    "equalities risk gradient gradient_cost"
).split()
# No time_limit: it counts the seconds of one process, and here each lives for one exchange.
OF_RUN = "budget method seed batch starts validation tolerance data checkpoint".split()
EXAMPLES = {"x0": "[0.5, 2]", "budget": "100"}
# The others are checked where they are used. These would not be: `bool("false")` is True.
TYPES = {"crn": bool, "maximize": bool, "method": str, "data": str, "checkpoint": str}
# Long enough for thousands of commands to take their turns.
PATIENCE_SECONDS = 6 * 3600
UNREADABLE = "\ufffd"
# What precedes a comment, with any `#` in quotes, and then the comment.
COMMENT = re.compile(r"""^((?:[^"'#]|"(?:\\.|[^"\\])*"|'[^']*')*)#.*""")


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
        with ExitStack() as stack:
            # The checkpoint's own lock refuses a second writer. Jobs that end together should wait.
            stack.callback(lock(self.checkpoint.resolve(), ".turn.lock", PATIENCE_SECONDS).release)
            optimizer = Optimizer(self.problem, **self.arguments)
            stack.callback(optimizer.stop)
            yield optimizer


def read_run_file(path: Path) -> RunFile:
    """Read a file whose keys are arguments of `Problem` and `Optimizer`."""
    if not path.is_file():
        raise ValueError(f"there is no file {path}; name a TOML file that gives x0 and budget")
    try:
        given = _checked(_parsed(storage.decode(path.read_bytes())))
        problem = Problem(**{key: given.pop(key) for key in OF_PROBLEM if key in given})
        check_names(problem)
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


def _parsed(text: str) -> dict[str, Any]:
    """Bytes that were not Unicode may be in any code page, so only a comment may hold them."""
    for number, line in enumerate(text.split("\n"), 1):
        if UNREADABLE in COMMENT.sub(r"\1", line):
            raise ValueError(f"line {number} is not in UTF-8; save the file in that encoding")
    return tomllib.loads(text)


def _checked(document: dict[str, Any]) -> dict[str, Any]:
    given: dict[str, Any] = {}
    for spelling, value in document.items():
        key = checks.known_name("setting", spelling, [*OF_PROBLEM, *OF_RUN])
        if key in given:
            raise ValueError(f"{key} is given twice; keep one")
        if not isinstance(value, TYPES.get(key, object)):
            form = "true or false, without quotes" if TYPES[key] is bool else "text in quotes"
            raise ValueError(f"{key} must be {form}, not {value!r}")
        given[key] = value
    _check_tables(given)
    if "space" in given:
        given = {"x0": {}} | given | {"space": _space(given["space"])}
    if isinstance(table := given.get("equalities"), dict):
        given["equalities"] = tuple(table.get(key, table.get(key.swapcase())) for key in "Ab")
    if "risk" in given:
        given["risk"] = _risk(given["risk"])
    for key, example in EXAMPLES.items():
        if key not in given:
            raise ValueError(f"{key} is missing; add a line such as {key} = {example}")
    if isinstance(given["x0"], dict) and "space" not in given:
        raise ValueError("x0 has names, so list their ranges under a line [space]; or give a list")
    if type(count := given.get("constraints", 0)) is not int:
        raise ValueError(
            f"constraints counts the columns after value, as in constraints = 1, not {count!r}"
        )
    return given


def _risk(given: Any) -> Any:
    """From a CVaR's level, or from a list of levels, `"mean"` and `{ at_most = p }`."""
    if isinstance(given, list):
        return [None if each == "mean" else _risk(each) for each in given]
    if isinstance(given, dict) and list(given) == ["at_most"]:
        return Chance(**given)
    if isinstance(given, dict | str):
        raise ValueError(
            f"risk cannot hold {given!r}; give a level, as in risk = 0.95, or a list such as "
            '["mean", { at_most = 0.02 }]'
        )
    return CVaR(given)


def _check_tables(given: dict[str, Any]) -> None:
    """Refuse a setting below a table's heading, which TOML takes for an entry of that table."""
    space, x0 = (table if isinstance(table := given.get(k), dict) else {} for k in ("space", "x0"))
    strays = [("space", name) for name, value in space.items() if not _is_variable(value)]
    strays += [("x0", name) for name in x0 if name not in space]
    for table, name in strays:
        if checks.match_name(name, [*OF_PROBLEM, *OF_RUN]):
            raise ValueError(f"{name} stands under [{table}]; move it above the first [heading]")


def _is_variable(value: Any) -> bool:
    return isinstance(value, list) or (
        isinstance(value, dict) and listed_choices(value) is not None
    )


def _space(table: Any) -> Space:
    if not isinstance(table, dict) or not table:
        raise ValueError("space must be a line [space], followed by lines such as rate = [0, 1]")
    return Space(**{name: _variable(name, given) for name, given in table.items()})


def _variable(name: str, given: Any) -> Any:
    match given:
        case [int() | float() as low, int() | float(), *flags] if not isinstance(low, bool):
            if all(isinstance(flag, str) for flag in flags):
                return given
        case dict() if values := listed_choices(given):
            if all(isinstance(value, str | int | float) for value in values):
                return Choice(*values)
    listed = json.dumps(given, default=str) if isinstance(given, list) and given else '["a", "b"]'
    raise ValueError(
        f'{name} must be two numbers [low, high], perhaps followed by "log", "int" or both; for '
        f"one of several names or numbers, write {name} = {{ choice = {listed} }}"
    )
