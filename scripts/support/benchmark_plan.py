"""The runs behind docs/benchmarks.md: who runs on which suite, and on how many seeds."""

from typing import Any, NamedTuple

from torchbf import Benchmark, Solver, baselines, problems

DEFAULT, WITHOUT_LOW = "default", "without low"


class Entry(NamedTuple):
    """A row of a table.

    Attributes:
        seeds: How many runs it makes on each problem, from seed 0 up.
        low: The suite's `"own"` low fidelity, `"none"`, or a kind that the suite can put there.
        multiple: Of the problem's budget.
        max_dim: Larger problems are left out, since a run takes too long.
    """

    label: str
    method: Solver | str
    seeds: int = 5
    low: str = "own"
    multiple: int = 1
    max_dim: int = 1000


class Experiment(NamedTuple):
    """Entries on a suite, or on those of its problems whose names hold any of `words`.

    Attributes:
        replications: For judging a point, where the true mean is not known.
        checkpoints: How many recommendations of a run are judged.
    """

    suite: str
    entries: tuple[Entry, ...]
    words: tuple[str, ...] = ()
    replications: int = 4000
    checkpoints: int = 20
    batch: int = 1

    def problems(self, entry: Entry) -> dict[str, Benchmark]:
        """As `entry` sees them, under the suite's own names."""
        own = problems.suite(self.suite)
        seen: list[Any] = own
        if entry.low == "none":
            seen = [problem.replace(low=None) for problem in own]
        elif entry.low != "own":
            seen = problems.suite(self.suite, low=entry.low)
        return {
            str(problem.name): variant
            for problem, variant in zip(own, seen, strict=True)
            if problem.dim <= entry.max_dim
            and any(word in str(problem.name) for word in self.words or ("",))
        }


def default(seeds: int = 5) -> Entry:
    return Entry(DEFAULT, "auto", seeds)


def without_low(*multiples: int, seeds: int = 5) -> list[Entry]:
    """The default on the high fidelity alone, at these multiples of the budget."""
    return [
        Entry(WITHOUT_LOW + f", {m} budgets" * (m > 1), "auto", seeds, "none", m) for m in multiples
    ]


def averaging(method: Any, *replications: int, seeds: int = 5) -> list[Entry]:
    """A peer that averages so many replications at each point."""
    return [Entry(f"{method.name} n={n}", method(replications=n), seeds) for n in replications]


def peer(name: str, seeds: int = 5, max_dim: int = 1000) -> Entry:
    return Entry(name, name, seeds, max_dim=max_dim)


CMA, CATCMA = baselines.CMA, baselines.CatCMA
WORTH = (default(), *without_low(1, 2))
USELESS = Entry("useless low", "auto", low="useless")
FAST = (*averaging(CMA, 1), peer("astro-bfdf"))
SLOW = (peer("bads", max_dim=4), peer("optuna", max_dim=4))
PAPER = (default(), *FAST, peer("astro-df"))
# The paper's step size for its synthetic problems.
ADAM = Entry("adam", baselines.Adam(lr=1))

EXPERIMENTS = {
    "coarse-step-aside": Experiment("coarse-step-aside", (*WORTH, *FAST, *SLOW)),
    "published-aside": Experiment("published-aside", (*WORTH, USELESS, *FAST, *SLOW)),
    "published-small-aside": Experiment(
        "published-small-aside", (default(), *FAST, *SLOW, peer("botorch", max_dim=2))
    ),
    "bbob-noisy-aside": Experiment("bbob-noisy-aside", (default(), *averaging(CMA, 1))),
    "control-aside": Experiment(
        "control-aside", (default(), *averaging(CMA, 1)), replications=50, checkpoints=10
    ),
    "constrained-aside": Experiment("constrained-aside", (default(),)),
    "mixed-aside": Experiment("mixed-aside", (default(), *averaging(CATCMA, 1))),
    "crn": Experiment(
        "crn", (*PAPER, *averaging(baselines.COBYQA, 1, seeds=1)), ("correlation=0.5",)
    ),
    "indep": Experiment("indep", (*PAPER, ADAM), ("correlation=0.5",)),
    "des": Experiment("des", (default(), *averaging(CMA, 1))),
    "held-out": Experiment("held-out", (default(), *averaging(CMA, 1))),
}
