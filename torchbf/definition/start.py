"""Finding a start that keeps the known constraints, where the user has chosen none."""

from collections.abc import Callable

import torch
from torch import Tensor

from .parameters import Index, Parameter

# Each round draws so many points around the parents, which came nearest in the last.
ROUNDS = 100
POINTS = 512
PARENTS = 16
# A move is between these powers of ten of a variable's range, or of its size if that is infinite.
SHORTEST = -4.0
LONGEST = 0.0
LONGEST_UNBOUNDED = 6.0
# Slopes are measured over this share of a range.
PROBE = 1e-3


def feasible_start(
    middle: Tensor,
    lower: Tensor,
    upper: Tensor,
    kinds: list[Parameter],
    known: Callable[[Tensor], Tensor],
) -> Tensor | None:
    """A valid point `[d]` in the box where no `known` value is above 0, or None if none is found.

    An evolution from `middle` lowers the violation. Its random moves cope with choices, jumps and
    infinite values, and its moves downhill with many variables.
    """
    generator = torch.Generator().manual_seed(0)
    whole = torch.tensor([kind.whole for kind in kinds])
    unordered = torch.tensor([isinstance(k, Index) and not k.choice.ordered for k in kinds])
    bounded = (upper - lower).isfinite()
    widths = (upper - lower).where(bounded, middle.abs().clamp(min=1))
    longest = torch.where(bounded, LONGEST, LONGEST_UNBOUNDED)
    probes = (PROBE * widths).maximum(whole.double()).diag()

    def uniform(*shape: int) -> Tensor:
        return torch.rand(POINTS, *shape, generator=generator, dtype=torch.float64)

    def valid(points: Tensor) -> Tensor:
        return (points.round() + 0.0).where(whole, points).clamp(lower, upper)

    def around(bases: Tensor, directions: Tensor) -> Tensor:
        lengths = widths * 10 ** (longest + (SHORTEST - longest) * uniform(1) ** 3)
        return valid(bases + lengths * directions)

    def scattered(parents: Tensor) -> Tensor:
        bases = parents[(uniform() * len(parents)).long()]
        anywhere = (lower + (widths + 1) * uniform(len(middle))).floor()
        moved = anywhere.where(unordered, around(bases, 2 * uniform(len(middle)) - 1))
        return moved.where(uniform(len(middle)) < 2 * uniform(1), bases)

    # Each constraint gets a unit of its own, or one in large units would hide the others.
    sizes = known(scattered(middle[None])).abs()
    units = sizes.where(sizes.isfinite() & (sizes > 0), torch.nan).nanmedian(dim=0).values

    def violations(values: Tensor) -> Tensor:
        return (values / units.nan_to_num(1)).clamp(min=0).square().sum(dim=1).sqrt()

    def downhill(x: Tensor) -> Tensor:
        behind, ahead = violations(known(valid(torch.cat([x - probes, x + probes])))).chunk(2)
        falls = (behind - ahead).nan_to_num(0, 0, 0) * widths / probes.diag().clamp(min=1e-300)
        falls = falls.masked_fill(unordered | (x == upper.where(falls > 0, lower)), 0)
        return around(x, falls / falls.abs().max().clamp(min=1e-300))

    parents = middle[None]
    trail = [middle]
    for _ in range(ROUNDS):
        trail = [*trail[-3:], parents[0]]
        # Going on along the last few moves cuts short a zigzag between several constraints.
        onwards = valid(trail[-1] + 10 * uniform(1) ** 2 * (trail[-1] - trail[0]))
        points = torch.cat([scattered(parents), downhill(parents[0]), onwards, parents])
        values = known(points)
        if len(allowed := points[(values <= 0).all(dim=1)]):
            # One amid the others has room around it, but in an open range they may lie far off.
            centre = allowed.mean(dim=0).where(bounded, middle)
            return allowed[((allowed - centre) / widths.clamp(min=1e-300)).norm(dim=1).argmin()]
        # New points win ties, so that the search drifts across a plateau.
        parents = points[violations(values).argsort(stable=True)[:PARENTS]]
    return None
