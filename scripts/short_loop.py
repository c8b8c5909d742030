"""Score a method on a small cut of every suite, beside the peers and itself without `low`.

The peers' runs are kept in peers.csv. Delete a peer's or a problem's rows when it changes.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats
from support.cuts import CUTS, MOST_BUDGET
from support.trials import GAPS, MULTIPLES, TOLERANCES, Trial, kept, run_all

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
    """Each run's score, and its mean and final gap, by problem and seed."""
    gaps = rows[GAPS].to_numpy()
    scored = rows.assign(
        score=(gaps[..., None] <= TOLERANCES).mean(axis=(1, 2)),
        gap=gaps.mean(axis=1),
        final=gaps[:, -1],
    )
    return scored.set_index(["problem", "seed"])[["score", "gap", "final"]]


def lead(differences: "pd.Series[float]") -> str:
    """The mean over problems of paired `differences`, with Student's 95% interval over seeds."""
    by_problem = differences.dropna().groupby("problem")
    counts = by_problem.count()
    error = np.sqrt((by_problem.var() / counts).sum()) / len(counts)
    margin = stats.t.ppf(0.975, (counts - 1).sum()) * error
    return f"{by_problem.mean().mean():+.3f} +/- {margin:.3f}"


def worth(score: float, without: list[float]) -> str:
    """The multiple of the budget at which the scores `without` the low fidelity reach `score`."""
    if score >= without[-1]:
        return f"{MULTIPLES[-1]} or more"
    doublings = np.log2(MULTIPLES)
    if score < without[0]:
        return f"{2 ** ((score - without[0]) / max(without[1] - without[0], 1e-2)):.2f}"
    return f"{2 ** np.interp(score, np.maximum.accumulate(without), doublings):.2f}"


def table(own: pd.DataFrame, peers: pd.DataFrame) -> pd.DataFrame:
    """A row for the method, for itself without `low`, and for each peer."""
    first = measures(own[own["low"]])
    others = {"without low": own[~own["low"] & (own["multiple"] == 1)]}
    if len(peers):
        others |= {str(name): rows for name, rows in peers.groupby("method", sort=False)}
    lines = {own["method"].iloc[0]: first.mean().to_dict() | {"problems": own["problem"].nunique()}}
    for name, rows in others.items():
        if len(rows):
            other = measures(rows)
            lines[name] = other.mean().to_dict() | {
                "problems": rows["problem"].nunique(),
                "lead in score": lead(first["score"] - other["score"]),
                "lead in gap": lead(other["gap"] - first["gap"]),
            }
    return pd.DataFrame.from_dict(lines, orient="index")


def show(cut: str, own: pd.DataFrame, peers: pd.DataFrame) -> None:
    print(f"\n{cut}\n{table(own, peers).to_string(float_format='{:.3f}'.format, na_rep='')}")
    if CUTS[cut].worth:
        alone = own[~own["low"]]
        without = [measures(alone[alone["multiple"] == m])["score"].mean() for m in MULTIPLES]
        print("worth of low:", worth(measures(own[own["low"]])["score"].mean(), without))
    if crashed := (pd.concat([own, peers])["status"] == "crashed").sum():
        print(crashed, "runs crashed")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("method", nargs="?", default="astro-bfdf-plus")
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
