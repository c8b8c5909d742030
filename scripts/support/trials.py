"""Single judged runs for the short loop, and the file that keeps those of the peers."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import as_completed
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt
import pandas as pd
import torch
from loky import ProcessPoolExecutor
from scipy import stats

import torchbf

from .cuts import CUTS

SHARES = np.arange(1, 21) / 20
TOLERANCES = (0.1, 0.01, 0.001)
LATE_SHARES, LEAST_GAP = np.array([0.7, 0.85, 1.0]), 1e-7
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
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
    cut = CUTS[trial.cut]
    problem = cut.problems()[trial.problem]
    comparison = torchbf.compare(
        {trial.problem: problem if trial.low else problem.replace(low=None)},
        {trial.method: trial.method},
        runs=1,
        seed=trial.seed,
        budget=problem.budget,
        checkpoints=cut.checkpoints,
        replications=cut.replications,
        batch=cut.batch,
        progress=False,
    )
    (made,) = comparison.runs
    (gaps,) = comparison.gaps(trial.problem, trial.method, SHARES)
    return [trial._asdict() | {"status": made.status} | dict(zip(GAPS, gaps, strict=True))]


def log_late_gaps(rows: pd.DataFrame) -> npt.NDArray[np.float64]:
    """The logarithm of each run's late gap."""
    late = rows[[f"gap {round(share * len(SHARES))}" for share in LATE_SHARES]].to_numpy(float)
    return np.asarray(np.log(late.clip(min=LEAST_GAP)).mean(axis=1))


def log_late_gap(problem: torchbf.Benchmark, history: list[torchbf.Record]) -> float:
    """As `Comparison.late_gap`, but it judges only the three points that count."""
    assert problem.true_mean is not None
    assert problem.optimum is not None
    held = np.searchsorted([r.cost for r in history], problem.budget * LATE_SHARES, "right") - 1
    excess = problem.true_mean(torch.stack([history[i].x for i in [0, *held]])) - problem.optimum
    return float((excess[1:] / excess[0]).nan_to_num(1.0).clamp(min=LEAST_GAP).log().mean())


def declared(problem: Any, **changes: Any) -> torchbf.Benchmark:
    """With its standard normal inputs declared, as a path if they have two axes or more."""
    shape = problem.sample(1, torch.Generator()).shape[1:]
    normals = torch.distributions.Normal(torch.zeros(shape, dtype=torch.float64), 1.0)
    changed: torchbf.Benchmark = problem.replace(
        sample=torchbf.Shocks(*shape) if len(shape) > 1 else normals
    )
    return changed.replace(**changes)


def geometric_mean(logs: npt.ArrayLike) -> str:
    """From independent logarithms, in words, with Student's 95% interval."""
    sample = np.asarray(logs, dtype=float)
    margin = stats.t.ppf(0.975, len(sample) - 1) * stats.sem(sample) if len(sample) > 1 else np.inf
    lower, mean, upper = np.exp(sample.mean() + margin * np.array([-1, 0, 1]))
    return f"{mean:.2g} ({lower:.2g} to {upper:.2g})"


def run_all(
    trials: Iterable[Trial], workers: int, run: Callable[[Trial], list[Row]] = run
) -> Iterator[Row]:
    """Yield the rows of `trials` as they finish."""
    with ProcessPoolExecutor(workers, env=ONE_THREAD) as pool:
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
