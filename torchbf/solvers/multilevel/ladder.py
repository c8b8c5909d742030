"""Which levels to use, and how much to spend on each, as in multilevel Monte Carlo (Giles, 2008).

The gradient of the high fidelity is that of the cheapest level plus a correction from each level
to the next. Each such term has inputs of its own. A lower level enters through a fitted map, so
that a poor one does no harm.
"""

import math
from collections.abc import Callable, Sequence
from itertools import combinations
from typing import Self

import torch
from torch import Tensor

from .transfer import Transfer

MOMENT_GAIN = 0.4  # The weight of each new sample in a term's moments.
MOST_MULTIPLE = 2.0  # Of a lower level, since a large one magnifies its chance errors.
PROMISING = 0.4  # A level with this correlation to the one above may pay once its map is known.
LEAST_GAIN = 1.05  # Of a rung: more than a small sample's chance, and than its calls' overhead.

Effort = Callable[..., float]  # What one input costs in a term with the given levels.


class Term:
    """A level's gradient, less its prediction from the next cheaper level, if there is one."""

    def __init__(self, levels: tuple[int, ...], moments: Tensor, weight: float) -> None:
        self.levels = levels
        self.moments = moments  # The traces of their gradients' covariances on one input.
        self.transfer = Transfer(self._multiple)
        factors = weight * moments.new_tensor([1, -self._multiple][: len(levels)])
        self.variance = max(float(factors @ moments @ factors), 0.0)  # Of its part in the sum,
        self.uncorrected = weight**2 * float(moments[0, 0])  # and without the cheaper level.

    @classmethod
    def alone(cls, level: int, variance: float = 1.0) -> Self:
        return cls((level,), torch.tensor([[variance]], dtype=torch.float64), 1.0)

    @property
    def correlation(self) -> float:
        return float(self.moments[0, 1] / self.moments.diagonal().sqrt().prod())

    def observe(self, moments: Tensor, gradients: Tensor | None) -> None:
        """Learn from one sample's `moments`, and its levels' `gradients` if those are whole.

        The moments are those of its levels, then of its uncorrected part, then of its part.
        """
        if moments.isfinite().all():
            self.moments = self.moments.lerp(moments[:-2, :-2], MOMENT_GAIN)
            self.uncorrected += MOMENT_GAIN * (float(moments[-2, -2]) - self.uncorrected)
            self.variance += MOMENT_GAIN * (float(moments[-1, -1]) - self.variance)
            if len(self.levels) > 1:
                self.transfer.learn(self._multiple, gradients)

    @property
    def _multiple(self) -> float:
        if len(self.levels) == 1 or not self.moments[1, 1] > 0:
            return 0.0
        return float((self.moments[0, 1] / self.moments[1, 1]).clamp(-MOST_MULTIPLE, MOST_MULTIPLE))


def part(terms: Sequence[Term], gradients: list[Tensor]) -> Tensor:
    """The last term's part in the sum `[2, groups, k]`, without its cheaper level and with it."""
    *above, term = terms
    both = torch.stack([gradients[0], gradients[0] - term.transfer(gradients[-1])])
    for each in reversed(above):
        both = each.transfer(both)
    return both


def demands(terms: Sequence[Term], effort: Effort) -> list[float]:
    """The best spending is in proportion to these. Their sum, squared, is variance times cost."""
    return [math.sqrt(term.variance * effort(*term.levels)) for term in terms]


def gain(terms: Sequence[Term], effort: Effort) -> float:
    """The factor by which the ladder cuts the cost of a given variance."""
    total = sum(demands(terms, effort)) ** 2
    return terms[0].uncorrected * effort(0) / total if total else 1.0


def best_terms(
    levels: Sequence[int], moments: Tensor, effort: Effort, hopeful: bool = False
) -> list[Term]:
    """The most efficient ladder from `levels`, dearest first, with their `moments` on one input.

    These show only what multiples can do, so a `hopeful` ladder goes on down while levels promise.
    """

    def terms(rungs: Sequence[int]) -> list[Term]:
        chosen: list[Term] = []
        for span in (list(rungs[i : i + 2]) for i in range(len(rungs))):
            own = tuple(levels[i] for i in span)
            weight = math.prod(term.transfer.multiple for term in chosen)
            chosen.append(Term(own, moments[span][:, span], weight))
        return chosen

    lower = range(1, len(levels))
    ladders = [[0, *some] for size in range(len(levels)) for some in combinations(lower, size)]
    best = min(
        ladders, key=lambda each: sum(demands(terms(each), effort)) * LEAST_GAIN ** len(each)
    )
    for rung in lower[best[-1] :] if hopeful else ():
        if abs(terms([best[-1], rung])[0].correlation) > PROMISING:
            best.append(rung)
    return terms(best)


def pruned(terms: list[Term], effort: Effort) -> list[Term]:
    """The ladder without its cheapest level, if that does not pay although its map is known."""
    if len(terms) < 2:
        return terms
    *above, pair, bottom = terms
    if not (pair.transfer.known or pair.variance > pair.uncorrected):
        return terms
    alone = Term.alone(pair.levels[0], pair.uncorrected)
    # Both variances come from the same samples, so their ratio is far steadier than either.
    left = min(pair.variance / (pair.uncorrected or 1.0), 1.0)
    demand = math.sqrt(left * effort(*pair.levels)) + math.sqrt((1 - left) * effort(*bottom.levels))
    return terms if demand < math.sqrt(effort(*alone.levels)) else [*above, alone]
