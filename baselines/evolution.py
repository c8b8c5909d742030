"""The loop that the evolution strategies share: generations, failures and restarts."""

import itertools
import math
import sys
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, Protocol

import torch
from torch import Tensor

from torchbf import Asking, Query, Solver, Stop, Task, checks

from .limits import MAX_CMA_VARIABLES, MAX_REPLICATIONS

FEWEST_GENERATIONS = 20
GENERATIONS_PER_COMPARISON = 10


class Strategy(Protocol):
    """One run of a package's optimiser, in the task's variables."""

    def ask(self) -> Tensor:
        """A generation, `[size, k]`."""

    def tell(self, values: list[float]) -> None:
        """Learn from a finite value for each of its points."""

    def narrow(self) -> None:
        """Halve the step size."""

    def centre(self) -> Tensor:
        """The distribution's most likely point, `[k]`."""

    def stopped(self) -> bool:
        """Whether one of the package's stopping rules is met."""


@dataclass(frozen=True, kw_only=True)
class Evolution(Solver):
    """Settings of the evolution strategies.

    A run that stops is restarted with twice the population (IPOP). The population also grows to
    fill a `batch`.

    Attributes:
        replications: Averaged at each point; fresh in each generation.
        initial_step: The first standard deviation, in units of the problem's `scale`.
    """

    _most_variables: ClassVar[int] = MAX_CMA_VARIABLES

    replications: int = 1
    initial_step: float = 1.0

    def __post_init__(self) -> None:
        checks.whole("replications", self.replications, most=MAX_REPLICATIONS)
        checks.positive("initial_step", self.initial_step)

    @abstractmethod
    def _strategy(self, task: Task, size: int) -> Strategy:
        """A new run from `x0`, with generations of `size` points."""

    def solve(self, task: Task) -> Asking[Stop]:
        task.check_size(self.name, self._most_variables)
        starts = itertools.count(step=self.replications)
        variables = task.dim - sum(len(block) - 1 for block in task.choices)
        usual = 4 + int(3 * math.log(max(variables, 2)))
        size = max(usual, min(task.batch // self.replications, self._largest_population(task)))
        best = None
        while True:
            best = yield from self._run(task, self._strategy(task, size), starts, best)
            size = max(size, min(2 * size, self._largest_population(task)))

    def _run(
        self, task: Task, strategy: Strategy, starts: Iterator[int], best: Tensor | None
    ) -> Asking[Tensor | None]:
        """Run until a stopping rule is met, and return the better of its centre and `best`."""
        leading = best is None
        for generation in itertools.count(1):
            means = yield from self._means(strategy.ask(), next(starts))
            if means.isnan().all():
                strategy.narrow()
                continue
            # Only ranks count, so any value above the worst will do for a failed point.
            worst = float(means.nan_to_num(-math.inf).max())
            failed = min(worst + abs(worst) + 1, sys.float_info.max)
            strategy.tell(means.nan_to_num(failed).tolist())
            x, stopped = strategy.centre(), strategy.stopped()
            due = stopped or generation % GENERATIONS_PER_COMPARISON == 0
            # Once a restart has overtaken the earlier runs, its centre is the answer from then on.
            if not leading and due and best is not None and not x.equal(best):
                leading = yield from self._beats(x, best, len(means), starts)
            if leading:
                best = x
                task.recommend(x)
            if stopped:
                break
        return best

    def _means(self, points: Tensor, start: int) -> Asking[Tensor]:
        """A mean for each point. Those that rounding or a bound made equal are paid for once."""
        rows: dict[bytes, int] = {}
        firsts = [rows.setdefault(x.tobytes(), i) for i, x in enumerate((points + 0.0).numpy())]
        distinct, index = torch.unique(torch.tensor(firsts), return_inverse=True)
        values: Tensor = yield Query("high", points[distinct], self.replications, start)
        return values.view(len(rows), -1).nanmean(dim=1)[index]

    def _beats(self, x: Tensor, rival: Tensor, size: int, starts: Iterator[int]) -> Asking[bool]:
        """Whether `x` is clearly the better, at the cost of one generation of `size` points."""
        start, *_ = itertools.islice(starts, size // 2)
        values = yield Query("high", torch.stack([x, rival]), size // 2 * self.replications, start)
        ours, theirs = values.view(2, -1)
        leads = (theirs - ours)[(theirs - ours).isfinite()]
        return len(leads) > 1 and bool(leads.mean() > 2 * leads.std() / math.sqrt(len(leads)))

    def _largest_population(self, task: Task) -> int:
        """A population that leaves too few generations learns nothing, however full its calls."""
        return int(task.remaining / (task.high_cost * self.replications * FEWEST_GENERATIONS))
