"""A run's events on the disk, under the settings that they belong to."""

import re
from typing import TYPE_CHECKING, Any

from ..definition.space import Space
from ..files import storage
from ..results.failures import blaming
from .events import Event, Paid, from_entries, to_entry
from .identity import differences
from .journal import Entry, Journal, read
from .table import as_table
from .variables import describe_space

if TYPE_CHECKING:
    from pandas import DataFrame

WRITING = "writing the checkpoint"


class Checkpoint:
    """Refuses a file of another run, and holds its own locked until closed.

    Attributes:
        seed: The run's; the stored one if `any_seed` will do.
        first_budget: The budget that the run began with, and so its replay must.
    """

    def __init__(
        self,
        path: storage.PathLike,
        settings: dict[str, Any],
        seed: int,
        any_seed: bool,
        budget: float,
        space: Space | None,
    ) -> None:
        self._path, self._journal = path, Journal(path)
        new: Entry = {"settings": settings, "seed": seed, "budget": budget}
        if space is not None:
            new["variables"] = describe_space(space)
        self._header, *entries = self._journal.entries or [new]
        header = self._header
        self.seed: int = header["seed"] if any_seed else seed
        self.first_budget: float = header["budget"]

        latest = max(entry.get("budget", 0) for entry in [header, *entries])
        changed = differences(
            header["settings"] | {"seed": header["seed"]}, settings | {"seed": self.seed}
        )
        if changed or budget < latest:
            self.close()
            reason = changed or f"its budget was already {latest:g}"
            raise ValueError(
                f"{path} belongs to another run: {reason}. "
                "Restore the settings, or give another checkpoint"
            )

    def stored(self) -> list[Event]:
        """The events that the file held when it was opened."""
        return from_entries(self._journal.entries[1:])

    def begin(self) -> None:
        """Write the header of a new file, so that a full disk shows before anything is paid."""
        if not self._journal.entries:
            self._write(self._header)

    def add(self, event: Event) -> None:
        """Return once `event` is on the disk."""
        self._write(to_entry(event))

    def close(self) -> None:
        self._journal.close()

    def _write(self, entry: Entry) -> None:
        with blaming(
            f"{WRITING} {self._path}, not from the simulator. Once the file can be "
            "written, repeat the call to resume"
        ):
            self._journal.append(entry)


def stored_setting(path: storage.PathLike | None, name: str) -> str | None:
    """How a setting's text began in a checkpoint; None if there is no such file or setting."""
    if path is None or not (source := storage.as_path(path)).is_file():
        return None
    with source.open("rb") as file:
        found = re.search(rf'"{name}": "([\w-]+)[" ]', storage.decode(file.read(2**16)))
    return found[1] if found else None


def read_checkpoint(path: storage.PathLike) -> "DataFrame":
    """Every replication that a checkpoint has paid for, whether or not it can be resumed.

    The columns are `fidelity`, `value`, any `constraint[0]`, `constraint[1]`, ..., `input` (equal
    numbers mean equal random inputs within the search, or within `validation`) and `x[0]`, `x[1]`,
    ..., or the decoded parameters of a `Space`. A replication of `both` has two rows. With
    `combine`, the columns `output[0]`, `output[1]`, ... stand for the value and the constraints.
    """
    header, *entries = read(path).entries or [{"settings": {}}]
    payments = (event for event in from_entries(entries) if isinstance(event, Paid))
    stated = header["settings"]
    return as_table(payments, header.get("variables"), "ladder" in stated, "outputs" in stated)
