"""Minimisers of a quadratic in a ball, from the eigenvalues of its Hessian."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

NEWTON_STEPS = 100
TOLERANCE = 1e-13


class BallMinimum(NamedTuple):
    """A step, and the Lagrange multiplier of the ball there."""

    step: Tensor
    multiplier: float


def minima_in_ball(gradient: Tensor, hessian: Tensor, radius: float) -> list[BallMinimum]:
    """The global minimiser of g·s + s·Hs/2 for |s| <= radius, then a second local one if any.

    Both solve (H + νI)s = −g for a multiplier ν >= 0 (Moré and Sorensen, 1983), and there is
    no third (Martínez, 1994). `gradient` `[k]` and `hessian` `[k, k]` should be of size near 1.
    """
    eigenvalues, axes = torch.linalg.eigh(hessian)
    slopes: list[float] = (gradient @ axes).tolist()
    lowest = float(eigenvalues[0])
    # Measured from the lowest eigenvalue, so that a multiplier close to it keeps its digits.
    gaps: list[float] = (eigenvalues - lowest).tolist()
    if lowest <= 0 and abs(slopes[0]) < TOLERANCE * radius:
        # The hard case: a slight tilt picks one of the equally good ends of the lowest axis.
        slopes[0] = math.copysign(TOLERANCE * radius, slopes[0])

    pole_distance = abs(slopes[0]) / radius
    start = max(lowest, *(abs(g) / radius - gap for g, gap in zip(slopes, gaps, strict=True)))
    shifts = [_shift_to_fit(slopes, gaps, radius, start, limit=math.inf)]
    if lowest < 0:
        limit = max(lowest, -gaps[1]) if len(gaps) > 1 else lowest
        if limit < -pole_distance:
            shifts.append(_shift_to_fit(slopes, gaps, radius, -pole_distance, limit))

    minima = []
    for shift in shifts:
        if shift is not None:
            along = [-g / (gap + shift) for g, gap in zip(slopes, gaps, strict=True)]
            shrink = radius / max(radius, math.hypot(*along))
            minima.append(BallMinimum(axes @ gradient.new_tensor(along) * shrink, shift - lowest))
    return minima


def _shift_to_fit(
    slopes: Sequence[float], gaps: Sequence[float], radius: float, shift: float, limit: float
) -> float | None:
    """Move `shift` away from the pole at 0 until the step fits; None if it passes `limit`.

    Newton's method on 1/|s|, which is concave between poles and so never overshoots.
    """
    for _ in range(NEWTON_STEPS):
        terms = [
            ((g / (gap + shift)) ** 2, gap + shift) for g, gap in zip(slopes, gaps, strict=True)
        ]
        squared = sum(square for square, _ in terms)
        if squared <= radius**2 * (1 + TOLERANCE):
            break
        decline = sum(square / divisor for square, divisor in terms)
        if decline * shift <= 0:
            return None
        shift += squared / decline * (math.sqrt(squared) / radius - 1)
        if abs(shift) >= abs(limit):
            return None
    return shift
