"""Measure the late gap of a method on a cut of every suite, beside peers and without `low`.

The peers' runs are kept in peers.csv. Delete a peer's or a problem's rows when it changes.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats
from support.cuts import CUTS, MOST_BUDGET
from support.trials import GAPS, TOLERANCES, Trial, kept, log_late_gaps, run_all

# Apart from the seeds of the manual's figures, which start at 0.
FIRST_SEED = 100
PEER_RUNS, SLOW_PEER_RUNS = 3, 2


def own_trials(cut: str, method: str, seeds: range) -> list[Trial]:
    return [
        Trial(cut, name, method, seed, low)
        for name, problem in CUTS[cut].problems().items()
        for low in ([True, False] if problem.low else [True])
        for seed in seeds
    ]


def peer_trials(cut: str, seeds: range) -> list[Trial]:
    return [
        Trial(cut, name, peer, seed)
        for peer in CUTS[cut].peers
        for name, problem in CUTS[cut].problems().items()
        if problem.budget <= MOST_BUDGET.get(peer, np.inf)
        for seed in seeds[: SLOW_PEER_RUNS if peer in MOST_BUDGET else PEER_RUNS]
    ]


def measures(rows: pd.DataFrame) -> pd.DataFrame:
    """The logarithm of each run's late gap, and its score, by problem and seed."""
    scores = (rows[GAPS].to_numpy()[..., None] <= TOLERANCES).mean(axis=(1, 2))
    scored = rows.assign(late=log_late_gaps(rows), score=scores)
    return scored.set_index(["problem", "seed"])[["late", "score"]]


def ratio(differences: "pd.Series[float]") -> str:
    """From paired `differences` of logarithms, with Student's 95% interval over seeds."""
    by_problem = differences.dropna().groupby("problem")
    counts = by_problem.count()
    error = np.sqrt((by_problem.var() / counts).sum()) / len(counts)
    margin = stats.t.ppf(0.975, (counts - 1).sum()) * error
    lower, mean, upper = np.exp(by_problem.mean().mean() + margin * np.array([-1, 0, 1]))
    return f"{mean:.2f} ({lower:.2f} to {upper:.2f})"


def table(own: pd.DataFrame, peers: pd.DataFrame) -> pd.DataFrame:
    """A row for the method, for itself without `low`, and for each peer."""
    runs = {own["method"].iloc[0]: own[own["low"]], "without low": own[~own["low"]]}
    if len(peers):
        runs |= {str(name): rows for name, rows in peers.groupby("method", sort=False)}
    ours, lines = measures(own[own["low"]]), {}
    for name, rows in runs.items():
        if len(rows):
            theirs = measures(rows)
            lines[name] = {
                "late gap": np.exp(theirs["late"].mean()),
                "score": theirs["score"].mean(),
                "problems": rows["problem"].nunique(),
                "ours / theirs": ratio(ours["late"] - theirs["late"]),
            }
    return pd.DataFrame.from_dict(lines, orient="index")


def show(cut: str, own: pd.DataFrame, peers: pd.DataFrame) -> None:
    print(f"\n{cut}\n{table(own, peers).to_string(float_format='{:.3g}'.format)}")
    if crashed := (pd.concat([own, peers])["status"] == "crashed").sum():
        print(crashed, "runs crashed")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("method", nargs="?", default="auto")
    parser.add_argument("--cuts", nargs="+", choices=list(CUTS), default=list(CUTS))
    parser.add_argument("--runs", type=int, default=PEER_RUNS)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--peers", type=Path, default=Path(__file__).with_name("peers.csv"))
    options = parser.parse_args()
    seeds = range(FIRST_SEED, FIRST_SEED + options.runs)
    for cut in options.cuts:
        peers = kept(options.peers, peer_trials(cut, seeds), options.workers)
        own = pd.DataFrame(run_all(own_trials(cut, options.method, seeds), options.workers))
        show(cut, own, peers)


if __name__ == "__main__":
    main()
