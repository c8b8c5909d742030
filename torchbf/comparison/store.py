"""A folder that keeps each finished run, so that a comparison can go on where it stopped."""

import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..definition.problem import Problem
from ..files import storage
from ..record.identity import differences, digest
from ..simulation.grid import Grid
from .runs import Job, Protocol, Run
from .versions import UNRECORDED

NOTE_VERSION = 1
RUN_VERSION = 4


class Store:
    """Holds a file for each run, and one for each thing whose settings the runs depend on."""

    def __init__(self, folder: storage.PathLike) -> None:
        self._folder = storage.as_path(folder)
        self._unfinished = self._folder.absolute() / "unfinished"
        # A checkpoint is named by its run, and by the version that began it.
        names = (path.stem.partition(".") for path in self._unfinished.glob("*.jsonl"))
        self._begun_by = {run: version or UNRECORDED for run, _, version in names}

    def claim(self, subject: str, settings: Mapping[str, Any]) -> None:
        """Record the settings of `subject`, or refuse if others are on record."""
        stored = self.recall(f"settings of {subject}")
        if stored is None:
            self.note(f"settings of {subject}", settings)
        elif changed := differences(stored, settings):
            raise self._mismatch(subject, changed)

    def claim_protocol(self, settings: dict[str, Any]) -> None:
        """Likewise. The judging's replications may change, and the first ones stay on record."""
        first = self.recall("settings of the comparison") or settings
        self.first_replications: int = first.get("replications", 0)
        self.claim("the comparison", settings | {"replications": self.first_replications})

    def judging(self, protocol: Protocol) -> str:
        """What sets the notes of a later judging apart."""
        return f" on {protocol.replications}" * (protocol.replications != self.first_replications)

    def claim_simulators(self, subject: str, problem: Problem) -> None:
        """Refuse simulators that answer a fixed question differently than they did before."""
        stored, current = self.recall(f"outputs of {subject}"), _probe(problem)
        if stored is None:
            # A simulator that does not repeat itself cannot be recognised this way.
            again = _probe(problem)
            self.note(
                f"outputs of {subject}", {k: v for k, v in current.items() if again.get(k) == v}
            )
            return
        for output, before in stored.items():
            if not math.isclose(before, now := current.get(output, before), rel_tol=1e-6):
                raise self._mismatch(subject, f"{output} gave {before} at x0 and now gives {now}")

    def note(self, topic: str, content: Mapping[str, Any]) -> None:
        fields = {"topic": topic, "content": content}
        storage.save(self._note_path(topic), "comparison-note", NOTE_VERSION, fields)

    def recall(self, topic: str) -> dict[str, Any] | None:
        if not (path := self._note_path(topic)).exists():
            return None
        with storage.reading(path, "comparison-note", NOTE_VERSION) as fields:
            content = dict(fields["content"])
            if topic.startswith("marks of"):
                content["start"] = float(content["start"])  # Damage shows here, not in a score.
            return content

    def keep(self, run: Run) -> None:
        path = self._run_path(run.problem, run.method, run.seed)
        storage.save(path, "comparison-run", RUN_VERSION, run.to_stored())
        for leftover in self._unfinished.glob(f"{path.stem}.*"):
            leftover.unlink(missing_ok=True)

    def with_checkpoint(self, job: Job) -> Job:
        """`job`, with the file where it keeps its answers until it is finished."""
        run = digest(*job.key)
        version = self._begun_by.get(run, job.version)
        name = f"{run}.jsonl" if version == UNRECORDED else f"{run}.{version}.jsonl"
        return replace(job, checkpoint=self._unfinished / name, begun_by=version)

    def find(self, job: Job) -> Run | None:
        if not (path := self._run_path(*job.key)).exists():
            return None
        with storage.reading(path, "comparison-run", RUN_VERSION) as fields:
            return Run.from_stored(fields)

    def _note_path(self, topic: str) -> Path:
        return self._folder / "notes" / f"{digest(topic)}.json"

    def _run_path(self, problem: str, method: str, seed: int) -> Path:
        return self._folder / "runs" / f"{digest(problem, method, seed)}.json"

    def _mismatch(self, subject: str, changed: str) -> ValueError:
        return ValueError(
            f"the runs in {self._folder} belong to other settings. For {subject}, {changed}. "
            "Restore the settings, or give another store"
        )


def _probe(problem: Problem) -> dict[str, float]:
    """One replication of each fidelity at `x0`, where that gives a number."""
    grid = Grid(problem, problem.x0[None], inputs=1, seed=0)
    outputs: dict[str, float] = {}
    for fidelity, *_ in problem.levels:
        names = [fidelity, *(f"{fidelity}'s {n}" for n in problem._criterion.names[1:])]
        outputs.update(zip(names, grid.simulate(fidelity).flatten().tolist(), strict=True))
    return {name: value for name, value in outputs.items() if math.isfinite(value)}
