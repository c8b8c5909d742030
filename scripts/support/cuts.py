"""The small cut of each suite that the short loop runs, and how its runs are judged."""

from typing import NamedTuple

from torchbf import Benchmark, problems

FAST = ("cma",)
SLOW = ("cma", "bads", "optuna")
# The slow peers get fewer runs. They are left out beyond these budgets, where a run takes minutes.
MOST_BUDGET = {"bads": 800, "optuna": 800, "botorch": 200}


class Cut(NamedTuple):
    """Some problems of a suite.

    Attributes:
        words: A problem is taken if its name holds any of these; all are if there are none.
        replications: For judging a point, where the true mean is not known.
        checkpoints: How many recommendations of a run are judged.
    """

    suite: str
    words: tuple[str, ...] = ()
    peers: tuple[str, ...] = SLOW
    replications: int = 4000
    checkpoints: int = 20
    batch: int = 1

    def problems(self) -> dict[str, Benchmark]:
        named = {str(problem.name): problem for problem in problems.suite(self.suite)}
        return {
            name: problem
            for name, problem in named.items()
            if not self.words or any(word in name for word in self.words)
        }


_BBOB = (
    *(f"{number}(dim=5" for number in (101, 105, 107, 108, 110, 116, 120, 122, 129)),
    *(f"{number}(dim=20" for number in (101, 107, 116)),
)

CUTS = {
    "coarse-step": Cut("coarse-step"),
    "ladders": Cut("ladders", ("rod", "hedge", "stockpile", "arm"), ("adam-cosine", "antithetic")),
    "published": Cut("published", peers=(*SLOW, "botorch")),
    "published-small": Cut("published-small", peers=(*SLOW, "botorch")),
    "bbob-noisy": Cut("bbob-noisy", _BBOB),
    "control": Cut("control", ("lander", "pole", "car"), replications=50, checkpoints=10),
    "network": Cut("control", ("network",), FAST, replications=500, checkpoints=10, batch=256),
    "crn": Cut("crn", ("correlation=0.5",), (*FAST, "cobyqa")),
    "indep": Cut("indep", ("correlation=0.5",), (*FAST, "adam")),
    "des": Cut("des", ("rate=2", "rate=4", "=25, lead_mean=6", "=400, lead_mean=1"), FAST),
    "held-out": Cut("held-out", ("rough", "binary"), FAST),
    "constrained": Cut("constrained", peers=("botorch",)),
    "mixed": Cut("mixed", peers=("optuna", "catcma")),
}
