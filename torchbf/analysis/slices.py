"""The mean along one variable through the answer, by the model."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..definition.parameters import Index, Parameter, Range
from ..definition.problem import Problem, known_values
from ..definition.scaling import Scaling
from ..definition.space import kinds
from .surface import Surface

# A slice reaches this many scales to each side where no bound is nearer, in so many steps.
REACH, STEPS = 5.0, 30
# The moves, in scales, at which further rows are bought; the most telling first.
BOUGHT = (1.0, -1.0, 0.4, -0.4, 2.5, -2.5)

Allowed = tuple[float, float] | list[Any] | None


@dataclass(frozen=True, eq=False)
class Slice:
    """One variable's valid values, in order. Each tensor has an entry for each.

    Attributes:
        held: The values as `x` holds them.
        here: The index of the answer's.
        steps: From the answer, in scaled variables, `[p, k]`; sparse, as few of them move.
        losses: How much worse the mean is than at the answer, with the standard `errors`.
        near: Whether a value is within a scale of the answer.
    """

    name: str
    kind: Parameter
    held: Tensor
    here: int
    steps: Tensor
    losses: Tensor
    errors: Tensor
    feasible: Tensor
    near: Tensor

    @property
    def effect(self) -> tuple[float, float]:
        """The mean change within a scale, and its error."""
        weights = self.near.double()
        weights[self.here] = 0
        if not self.kind.whole:
            weights *= torch.gradient(self.held)[0]
        weights /= weights.sum().clamp(min=1e-300)
        return float(weights @ self.losses.abs()), float(weights @ self.errors)

    def value(self, held: float) -> Any:
        """As the user knows it."""
        return self.kind.decode(torch.tensor(held, dtype=torch.float64, device="cpu"))

    def allowed(self, loss: float, doubts: Tensor) -> Allowed:
        """The values around the answer that cost at most `loss`; None if the errors hide them.

        The `doubts` are those of `Support`, and count where they exceed the model's own errors.
        """
        errors = self.errors.maximum(doubts)
        within = ((self.losses <= loss) & self.feasible).tolist()
        # An error above the loss leaves a value in doubt, unless it is clearly out.
        doubtful = ((errors > loss) & (self.losses - 2 * errors <= loss)).tolist()
        if isinstance(self.kind, Index):
            return (
                None
                if any(doubtful)
                else [self.value(x) for x, ok in zip(self.held.tolist(), within, strict=True) if ok]
            )
        ends = []
        for side in (-1, 1):
            last = self.here
            while (
                0 <= last + side < len(within) and within[last + side] and not doubtful[last + side]
            ):
                last += side
            end, beyond = float(self.held[last]), last + side
            if 0 <= beyond < len(within):
                # What is sure to be allowed is worth telling, if it is a whole scale.
                if doubtful[beyond] and self.near[beyond]:
                    return None
                if self.losses[beyond] > loss and self.feasible[beyond]:
                    share = (loss - self.losses[last]) / (self.losses[beyond] - self.losses[last])
                    way = float(share * (self.held[beyond] - end))
                    end += math.trunc(way) if self.kind.whole else way
            ends.append(self.value(end))
        return ends[0], ends[1]

    def in_words(self, allowed: Allowed) -> tuple[str, str]:
        """The answer's value, with no more digits than its `allowed` range bears out, and that."""
        answer = self.value(float(self.held[self.here]))
        if isinstance(self.kind, Index):
            choice = self.kind.choice
            labels = [choice.labels[choice.values.index(each)] for each in allowed or ()]
            return choice.labels[int(self.held[self.here])], ", ".join(labels) or "unknown"
        if allowed is None:
            return f"{answer:.3g}", "unknown"
        width = min(allowed[1] - allowed[0], abs(answer)) or 1.0
        digits = 10 if self.kind.whole else min(10, 2 + round(math.log10(abs(answer) / width or 1)))
        return f"{answer:.{digits}g}", f"{allowed[0]:.{digits}g} to {allowed[1]:.{digits}g}"


def slices(problem: Problem, x: Tensor, surface: Surface) -> list[Slice]:
    """One for each free variable, through the answer `x` `[d]`."""
    half = REACH * torch.linspace(0, 1, STEPS + 1, dtype=x.dtype)[1:] ** 3
    found = []
    for i, kind in _free(problem):
        points = _line(problem, surface.scaling, x, i, kind, torch.cat([-half, half]))
        scaled = surface.scaling.from_user(points)
        here = int((points[:, i] - x[i]).abs().argmin())
        own = (scaled - scaled[here]).abs()[:, surface.scaling.source == i].amax(dim=1)
        near = (own <= 1) | isinstance(kind, Index) | ((torch.arange(len(own)) - here).abs() <= 1)
        found.append(
            Slice(
                problem.names[i],
                kind,
                points[:, i],
                here,
                (scaled - scaled[here]).to_sparse(),
                *surface.losses(scaled),
                surface.feasible(scaled),
                near,
            )
        )
    return found


def moves(problem: Problem, x: Tensor) -> Tensor:
    """The answer `x` `[d]` and then points `[p, d]` that differ from it in one variable."""
    scaling = Scaling(problem)
    lines = [
        _line(problem, scaling, x, i, kind, x.new_tensor([move]))
        for move in BOUGHT
        for i, kind in _free(problem)
    ]
    points = x.new_tensor(list(dict.fromkeys(map(tuple, torch.cat([x[None], *lines]).tolist()))))
    return points[(known_values(problem, points) <= 0).all(dim=1)]


def _free(problem: Problem) -> list[tuple[int, Parameter]]:
    whole = [False] * problem.dim if problem.integer is None else problem.integer.tolist()
    each = (
        kinds(problem.space)
        if problem.space
        else [Range(-math.inf, math.inf, False, w) for w in whole]
    )
    return [(i, kind) for i, kind in enumerate(each) if problem.lower[i] < problem.upper[i]]


def _line(
    problem: Problem, scaling: Scaling, x: Tensor, i: int, kind: Parameter, steps: Tensor
) -> Tensor:
    """Distinct points `[p, d]`, `x` among them: scaled `steps` in variable i, or each choice."""
    if isinstance(kind, Index):
        points = x.repeat(int(problem.upper[i] - problem.lower[i]) + 1, 1)
        points[:, i] = problem.lower[i] + torch.arange(len(points))
        return points
    scaled = scaling.from_user(x[None]) + steps[:, None] * (scaling.source == i)
    points = torch.cat([x[None], scaling.to_user(scaling.round(scaled)).double()])
    return points[np.unique(points[:, i].numpy(), return_index=True)[1]]
