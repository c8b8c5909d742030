"""Guarding against steep rises: penalties, exponential growth, poles at the bounds."""

from dataclasses import replace

import torch
from torch import Tensor

from .evidence import Observations
from .frame import Frame

# A cliff rises this many times as high as the typical point at its distance.
CLIFF = 10
# A bound is promising unless its points did worse than their batches this many times as often.
BOUND_ODDS = 3


def trim_cliffs(
    data: Observations, frame: Frame, expected: Tensor | float = 0
) -> tuple[Observations, Observations]:
    """The data with their cliffs lowered to a height that a model can fit; and those cliffs.

    Left whole, a few cliffs would pass for misfit so large that no other point counts. Heights
    `[p]` that a model `expected` are kept, as the sides of a narrow valley are no cliffs.
    """
    lowest = data.means.where(data.same_batch, torch.inf).amin(dim=1)
    heights, squares = data.means - lowest, frame.local(data.points).square().sum(dim=1)
    raised = heights > 0
    if raised.sum() < 4:
        return data, data[:0]
    near = squares[raised].median().clamp(min=1e-12)
    typical = heights[raised & (squares <= near)].median() * (squares / near).clamp(min=1)
    ceiling = lowest + (CLIFF * typical).clamp(min=expected)
    return replace(data, means=data.means.minimum(ceiling)), data[data.means > ceiling]


def touching(points: Tensor, bounds: Tensor) -> Tensor:
    """Equality, but for the rounding of a trip through a frame's coordinates."""
    return torch.isclose(points, bounds, rtol=1e-12, atol=1e-12)


def promising(data: Observations, bounds: Tensor) -> Tensor:
    """Which of `bounds` `[k]` have been tried, and did not do badly there, `[k]`."""
    middle = data.means.where(data.same_batch, torch.nan).nanmedian(dim=1).values
    on_bound = touching(data.points, bounds)
    # A tie counts on both sides: with 0/1 outputs, often no point is below the middle.
    better, worse = (
        on_bound[side].sum(dim=0) for side in (data.means <= middle, data.means >= middle)
    )
    return BOUND_ODDS * better > worse
