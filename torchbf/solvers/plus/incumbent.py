"""The answer. It is recommended after every batch, so it serves however the run may end."""

from typing import NamedTuple

from torch import Tensor

# The best of many values may be too low by so many standard errors.
LUCK = 4.0


class Incumbent(NamedTuple):
    """A point `x` `[k]`, with an estimate of the mean there."""

    x: Tensor
    value: float
    stderr: float


def choose(modelled: Incumbent, seen: Incumbent | None, typical: float, exact: bool) -> Incumbent:
    """The point that the model prefers, unless the best one `seen` is the surer.

    That is so if values are `exact`. It is so too if the model may be further from the best value
    than luck explains, and than the `typical` value is, as where diverged runs have spoilt it.
    """
    if seen is None:
        return modelled
    doubt = abs(modelled.value - seen.value) + 2 * modelled.stderr
    return seen if exact or doubt > max(LUCK * seen.stderr, typical - seen.value) else modelled
