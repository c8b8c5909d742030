"""Making and keeping the runs of the benchmarks: a file for each, so that work can be resumed."""

import json
import re
import time
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

import torchbf
from torchbf import Benchmark

from .benchmark_plan import EXPERIMENTS, Entry
from .common import HIGH_ONLY
from .trials import GAPS, SHARES

# These draw new random inputs for every point, whatever the problem says about `crn`.
FRESH_INPUTS = ("bads", "optuna", "botorch")


class Job(NamedTuple):
    """One run of an entry of an experiment."""

    experiment: str
    entry: Entry
    name: str
    problem: Benchmark
    seed: int

    def path(self, folder: Path) -> Path:
        """Problems that a method cannot tell apart share a file, so the run is made once."""
        name, method = self.name, getattr(self.entry.method, "name", self.entry.method)
        if method in HIGH_ONLY:
            name = re.sub(r"correlation=[\d.]+", "", name)
        if method in FRESH_INPUTS:
            name = name.replace("crn=False", "crn=True")
        return folder / self.experiment / self.entry.label / f"{name}-{self.seed}.json"


def jobs(experiment: str) -> list[Job]:
    return [
        Job(experiment, entry, name, problem, seed)
        for entry in EXPERIMENTS[experiment].entries
        for name, problem in EXPERIMENTS[experiment].problems(entry).items()
        for seed in range(entry.seeds)
    ]


def make(job: Job, folder: Path) -> dict[str, Any]:
    """Run, judge and keep. `seconds` is processor time, and includes the judging."""
    experiment, label, started = EXPERIMENTS[job.experiment], job.entry.label, time.process_time()
    comparison = torchbf.compare(
        {job.name: job.problem},
        {label: job.entry.method},
        runs=1,
        seed=job.seed,
        budget=job.entry.multiple * job.problem.budget,
        replications=experiment.replications,
        checkpoints=experiment.checkpoints,
        batch=experiment.batch,
        progress=False,
    )
    seconds = time.process_time() - started
    (run,), yardstick = comparison.runs, comparison.yardsticks[job.name]
    result = run.result
    row = {
        "label": label,
        "family": job.problem.family,
        "seed": job.seed,
        "status": run.status,
        "made_by": run.made_by,
        "seconds": seconds,
        "value": yardstick.values(run)[-1],
        "feasible": bool(yardstick.feasible(run)[-1]),
        "low share": result.history[-1].get("cost_low", 0) / result.budget if result else 0.0,
        **dict(zip(GAPS, comparison.gaps(job.name, label, SHARES)[0], strict=True)),
    }
    path = job.path(folder)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.with_suffix(".part").write_text(json.dumps(row))
    path.with_suffix(".part").replace(path)
    return row


def finished(experiment: str, folder: Path) -> pd.DataFrame:
    """A row for each run, of the seeds that an entry has finished on all its problems."""
    planned = jobs(experiment)
    lacking = {(job.entry.label, job.seed) for job in planned if not job.path(folder).exists()}
    whole = [job for job in planned if (job.entry.label, job.seed) not in lacking]
    return pd.DataFrame(
        [json.loads(job.path(folder).read_text()) | {"problem": job.name} for job in whole]
    )
