"""Single judged runs for the short loop, and the file that keeps those of the peers."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import as_completed
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from loky import ProcessPoolExecutor

import torchbf

from .cuts import CUTS

SHARES = np.arange(1, 21) / 20
TOLERANCES = (0.1, 0.01, 0.001)
# Without the low fidelity, one long run is scored as if its budget were each of these multiples.
MULTIPLES = (1, 2, 4)
GAPS = [f"gap {i}" for i in range(1, len(SHARES) + 1)]
Row = dict[str, Any]


class Trial(NamedTuple):
    """A run to make. `low` says whether the method is given the problem's low fidelity."""

    cut: str
    problem: str
    method: str
    seed: int
    low: bool = True


def run(trial: Trial) -> list[Row]:
    """A row for each multiple of the budget at which the run is scored."""
    cut = CUTS[trial.cut]
    problem = cut.problems()[trial.problem]
    multiples = MULTIPLES if cut.worth and not trial.low else (1,)
    comparison = torchbf.compare(
        {trial.problem: problem if trial.low else problem.replace(low=None)},
        {trial.method: trial.method},
        runs=1,
        seed=trial.seed,
        budget=multiples[-1] * problem.budget,
        checkpoints=multiples[-1] * cut.checkpoints,
        replications=cut.replications,
        batch=cut.batch,
        progress=False,
    )
    (made,) = comparison.runs
    facts = trial._asdict() | {"status": made.status}
    rows = []
    for multiple in multiples:
        (gaps,) = comparison.gaps(trial.problem, trial.method, SHARES * multiple / multiples[-1])
        rows.append(facts | {"multiple": multiple} | dict(zip(GAPS, gaps, strict=True)))
    return rows


def run_all(
    trials: Iterable[Trial], workers: int, run: Callable[[Trial], list[Row]] = run
) -> Iterator[Row]:
    """Yield the rows of `trials` as they finish."""
    one_thread = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
    with ProcessPoolExecutor(workers, env=one_thread) as pool:
        for future in as_completed([pool.submit(run, trial) for trial in trials]):
            yield from future.result()


def kept(
    path: Path, trials: list[Trial], workers: int, run: Callable[[Trial], list[Row]] = run
) -> pd.DataFrame:
    """The rows of `trials` from the file at `path`. Missing ones are made, and added to it."""

    def stored() -> dict[Trial, Row]:
        rows: list[Any] = pd.read_csv(path).to_dict("records") if path.exists() else []
        return {Trial(*(row[field] for field in Trial._fields)): row for row in rows}

    known = stored()
    missing = [trial for trial in trials if trial not in known]
    for row in run_all(missing, workers, run):
        table = pd.DataFrame([row])
        table.to_csv(path, mode="a", header=not path.exists(), index=False, float_format="%.4g")
    known = stored()
    return pd.DataFrame([known[trial] for trial in trials])
