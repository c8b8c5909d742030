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
    seeds: int = 10
    low: str = "own"
    multiple: int = 1
    max_dim: int = 1000


class Experiment(NamedTuple):
    """Entries on a suite, or on those of its problems whose families are in `only`.

    Attributes:
        replications: For judging a point, where the true mean is not known.
        checkpoints: How many recommendations of a run are judged.
    """

    suite: str
    entries: tuple[Entry, ...]
    only: tuple[str, ...] = ()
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
            if problem.dim <= entry.max_dim and (not self.only or problem.family in self.only)
        }


def default(seeds: int = 10) -> Entry:
    return Entry(DEFAULT, "astro-bfdf-plus", seeds)


def without_low(*multiples: int, seeds: int = 10) -> list[Entry]:
    """The default on the high fidelity alone, at these multiples of the budget."""
    return [
        Entry(WITHOUT_LOW + f", {m} budgets" * (m > 1), "astro-bfdf-plus", seeds, "none", m)
        for m in multiples
    ]


def averaging(method: Any, *replications: int, seeds: int = 10) -> list[Entry]:
    """A peer that averages so many replications at each point."""
    return [Entry(f"{method.name} n={n}", method(replications=n), seeds) for n in replications]


def peer(name: str, seeds: int = 10, max_dim: int = 1000) -> Entry:
    return Entry(name, name, seeds, max_dim=max_dim)


def fewer(*entries: Entry) -> tuple[Entry, ...]:
    """With five seeds, for the suites that were used in tuning."""
    return tuple(entry._replace(seeds=5) for entry in entries)


CMA, CATCMA = baselines.CMA, baselines.CatCMA
WORTH = (default(), *without_low(1, 2, 4))
BAD_LOW = [Entry(f"{kind} low", "astro-bfdf-plus", low=kind) for kind in ("useless", "misleading")]
SLOW = (peer("bads", 3), peer("optuna", 3))
PEERS = (*averaging(CMA, 1, 5), peer("astro-bfdf"), *SLOW)
CO_KRIGING = (peer("bfbo", 2, max_dim=2), peer("botorch-mfkg", 2, max_dim=2))
PAPER = (peer("astro-bfdf"), peer("astro-df"))
# The paper's step size for its synthetic problems.
ADAM = Entry("adam", baselines.Adam(lr=1))

EXPERIMENTS = {
    "coarse-step-aside": Experiment("coarse-step-aside", (*WORTH, *PEERS)),
    "coarse-step": Experiment(
        "coarse-step", fewer(default(), *without_low(1, 2), *averaging(CMA, 1))
    ),
    "published-aside": Experiment("published-aside", (*WORTH, *BAD_LOW, *PEERS, *CO_KRIGING)),
    "published": Experiment("published", fewer(*WORTH, *BAD_LOW, *averaging(CMA, 1))),
    "published-small-aside": Experiment(
        "published-small-aside",
        (
            default(),
            *without_low(1),
            *averaging(CMA, 1),
            peer("astro-bfdf"),
            peer("bads", 5),
            peer("optuna", 5),
            peer("botorch", 3),
        ),
    ),
    "bbob-noisy-aside": Experiment(
        "bbob-noisy-aside", (default(), *averaging(CMA, 1, 5), peer("bads", 2, max_dim=5))
    ),
    "control-aside": Experiment(
        "control-aside",
        (default(5), *averaging(CMA, 1, seeds=5), *SLOW),
        replications=50,
        checkpoints=10,
    ),
    "control": Experiment(
        "control",
        (default(5), *averaging(CMA, 1, seeds=5)),
        only=("lunar-lander", "cart-pole", "mountain-car"),
        replications=50,
        checkpoints=10,
    ),
    "network": Experiment(
        "control",
        (default(5), *averaging(CMA, 1, seeds=5)),
        only=("swing-up-network",),
        replications=500,
        checkpoints=10,
        batch=256,
    ),
    "constrained-aside": Experiment(
        "constrained-aside", (default(), *averaging(baselines.Optuna, 10, seeds=3))
    ),
    "constrained": Experiment("constrained", (default(5),)),
    "mixed-aside": Experiment(
        "mixed-aside", (default(), *averaging(CATCMA, 1, 5), peer("optuna", 3))
    ),
    "mixed": Experiment("mixed", fewer(default(), *averaging(CATCMA, 1))),
    "crn": Experiment(
        "crn",
        (*fewer(default(), *PAPER, *averaging(CMA, 1)), *averaging(baselines.COBYQA, 1, seeds=1)),
    ),
    "indep": Experiment("indep", fewer(default(), *PAPER, *averaging(CMA, 1, 5), ADAM)),
    "des": Experiment("des", fewer(default(), *without_low(1), *PAPER, *averaging(CMA, 1))),
    "held-out": Experiment("held-out", fewer(default(), *averaging(CMA, 1, 5))),
}
