"""What is wrong with a simulator's own gradients, by the values that come with them."""

import math
from dataclasses import replace
from enum import Enum

import torch
from torch import Tensor

from ..interface import Asking
from .meter import Meter, Reading
from .probes import Gauge, by_autograd

SUSPICIOUS = 0.2  # A closer look is due if gradients miss this share of the changes in value.
# A segment is then cut into `PARTS`, and so is its worst part, `ZOOMS` times in all. The errors
# of curvature or of a kink fall with each cut, and those of a jump or a wrong gradient do not.
PARTS = 8
ZOOMS = 3
NUDGE = 1e-3  # Too short a move to wake a unit that is rightly idle, as a ReLU below 0 is.


class Fault(Enum):
    WRONG = "the gradients of high disagreed with its values"
    JUMPS = "the gradients of high disagreed with jumps in its values"
    EXPLODED = "the gradients of high exploded"
    FLAT = "the gradients of high were 0"
    ROUNDED = "the values of high are coarsely rounded"
    UNREPEATABLE = "high has noise of its own, which common inputs do not cancel"


def audited(gauge: Gauge, ends: Tensor, inputs: range, reading: Reading) -> Asking[Gauge]:
    """`gauge` after a `reading` of single `inputs` at the two `ends` `[2, k]` of a segment."""
    meter = gauge.meter
    values, gradients = reading[:2]
    missing = 2 * gradients[1, values[1].isfinite()].isnan().sum(dim=0) > len(inputs)
    if missing.any():
        gauge = gauge.noting(
            "differences stood in for entries of the gradient that were not finite"
        )
    zero = (gradients.nan_to_num() == 0).flatten(0, 1).all(dim=0) & ~missing
    if zero.any() and gauge.smooth:
        nudged = meter.beside(ends[1], NUDGE * zero * meter.signs(1))
        pair = torch.cat([values[1:], (yield from meter.values(nudged, inputs))])
        if _errors(meter, pair, 0 * pair).any():
            missing |= zero
            gauge = gauge.noting("differences stood in for entries of the gradient wrongly left 0")
    gauge = replace(gauge, missing=missing)
    errors = _errors(meter, values, gradients.nan_to_num() @ (ends[1] - ends[0]))[0]
    fault = None
    if missing.all() or zero.all():
        fault = Fault.WRONG if missing.all() else Fault.FLAT
    elif missing.any() or not gauge.smooth:
        return gauge
    elif errors.sum() > SUSPICIOUS * values.diff(dim=0).abs().nansum():
        worst = int(errors.argmax())
        fault = yield from _zoom(meter, ends, inputs[worst : worst + 1], values[:, worst])
    if fault is None:
        return gauge
    if fault in (Fault.ROUNDED, Fault.UNREPEATABLE):
        return replace(gauge, smooth=False).noting(fault.value)
    gauge = gauge.noting(f"{fault.value}, so the search went on by differences")
    if fault is Fault.WRONG:
        return replace(gauge, trusted=gauge.trusted - {0}, missing=missing & False)
    return replace(gauge, trusted=frozenset(), smooth=False)


def _zoom(meter: Meter, ends: Tensor, inputs: range, known: Tensor) -> Asking[Fault | None]:
    """Follow one input between two points, at which it gave the values `known` before."""
    shares = torch.linspace(0, 1, PARTS + 1, dtype=ends.dtype)[:, None]
    for _ in range(ZOOMS):
        line = torch.lerp(ends[0], ends[1], shares)
        reading = yield from meter.read(0, [by_autograd(x, inputs) for x in line])
        values = reading.values[:, 0]
        slopes = reading.gradients[:, 0] @ (ends[1] - ends[0])
        whole = _errors(meter, values[::PARTS], slopes[::PARTS])[0]
        errors = _errors(meter, values, slopes / PARTS)
        if (values[::PARTS] - known).abs().sum() > whole / 10 > 0:
            return Fault.UNREPEATABLE
        if errors.median() > 2 * values.diff().abs().max() > 0:
            return Fault.EXPLODED
        if ((values.diff() == 0) & (errors > 0)).any():
            return Fault.ROUNDED
        if not errors.sum() > whole / 2 > 0:
            return None
        worst = int(errors.argmax())
        ends = line[worst : worst + 2]
        known = values[worst : worst + 2]
    return Fault.JUMPS if errors.max() > errors.sum() / 4 else Fault.WRONG


def _errors(meter: Meter, values: Tensor, slopes: Tensor) -> Tensor:
    """Those of the trapezoid rule beyond rounding, between each two of `values` `[p, ...]`."""
    rounding = 16 * max(meter.task.precision, math.ulp(1.0)) * values[1:].abs()
    errors = (values.diff(dim=0) - (slopes[1:] + slopes[:-1]) / 2).abs()
    return (errors - rounding).clamp(min=0).nan_to_num()
