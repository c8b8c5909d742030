"""Which levels to use, and how much to spend on each, as in multilevel Monte Carlo (Giles, 2008).

The gradient of the high fidelity is that of the cheapest level plus a correction from each level
to the next. Each such term has inputs of its own, and each lower level a fitted multiple, so that
a poor one does no harm.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations, zip_longest

from torch import Tensor

# The weight of each new sample in a term's moments.
MOMENT_GAIN = 0.3
# A lower level's multiple is at most this, since a large one magnifies its chance errors.
MOST_MULTIPLE = 2.0


@dataclass
class Term:
    """A level's gradient, less a multiple of that of the next cheaper level, if there is one.

    Attributes:
        levels: Their indices.
        moments: The traces of their gradients' covariances on one input, `[levels, levels]`.
    """

    levels: tuple[int, ...]
    moments: Tensor

    @property
    def multiple(self) -> float:
        if len(self.levels) == 1 or not self.moments[1, 1] > 0:
            return 0.0
        return float((self.moments[0, 1] / self.moments[1, 1]).clamp(-MOST_MULTIPLE, MOST_MULTIPLE))

    @property
    def variance(self) -> float:
        factors = self.moments.new_tensor([1, -self.multiple][: len(self.levels)])
        return max(float(factors @ self.moments @ factors), 0.0)

    @property
    def correlation(self) -> float:
        return float(self.moments[0, 1] / self.moments.diagonal().sqrt().prod())

    def observe(self, moments: Tensor) -> None:
        if moments.isfinite().all():
            self.moments = self.moments.lerp(moments, MOMENT_GAIN)


# What it costs to bring the variance of a term with these levels down to that of one input.
Effort = Callable[[tuple[int, ...]], float]


def weights(terms: Sequence[Term]) -> list[float]:
    """Each term's factor in the sum, from the top down."""
    return [math.prod(term.multiple for term in terms[:i]) for i in range(len(terms))]


def demands(terms: Sequence[Term], effort: Effort) -> list[float]:
    """The best spending is in proportion to these. Their sum, squared, is variance times cost."""
    pairs = zip(weights(terms), terms, strict=True)
    return [abs(weight) * math.sqrt(term.variance * effort(term.levels)) for weight, term in pairs]


def best_terms(levels: Sequence[int], moments: Tensor, effort: Effort) -> list[Term]:
    """The most efficient ladder from `levels`, dearest first, with their `moments` on one input."""

    def terms(rungs: Sequence[int]) -> list[Term]:
        spans = ([i for i in pair if i is not None] for pair in zip_longest(rungs, rungs[1:]))
        return [Term(tuple(levels[i] for i in span), moments[span][:, span]) for span in spans]

    lower = range(1, len(levels))
    ladders = [
        terms((0, *some)) for size in range(len(levels)) for some in combinations(lower, size)
    ]
    # A rung must gain more than a small sample's chance, and than its calls' overhead.
    return min(ladders, key=lambda each: sum(demands(each, effort)) * 1.05 ** len(each))
