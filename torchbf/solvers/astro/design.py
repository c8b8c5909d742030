"""Design sets: two points on each of k lines through the centre, all inside the box."""

from dataclasses import dataclass

import torch
from torch import Tensor

# An earlier point is reused if this share of the radius is left once the directions already
# chosen are projected out. Closer points would amplify the noise.
INDEPENDENCE = 0.5


@dataclass(frozen=True, eq=False)
class Design:
    """Point `2i + j` of `points` `[2k, k]` lies `offsets[i, j]` along `directions[i]`."""

    directions: Tensor
    offsets: Tensor
    points: Tensor


def coordinate_design(centre: Tensor, radius: float, lower: Tensor, upper: Tensor) -> Design:
    """Opposite pairs on the coordinate axes; both on the roomier side where a bound is close."""
    forward, backward = (upper - centre).clamp(max=radius), (lower - centre).clamp(min=-radius)
    upwards = forward >= -backward
    far, near = torch.where(upwards, forward, backward), torch.where(upwards, backward, forward)
    near = torch.where(near.abs() < far.abs() / 4, far / 2, near)
    directions = torch.eye(len(centre), dtype=centre.dtype)
    offsets = torch.stack([far, near], dim=1)
    return Design(directions, offsets, _points(centre, directions, offsets).clamp(lower, upper))


def reusing_design(
    centre: Tensor, radius: float, lower: Tensor, upper: Tensor, earlier: Tensor, most: int
) -> Design:
    """A design through up to `most` of the `earlier` points `[p, k]`.

    Points within the radius are chosen greedily for their affine independence, as in ORBIT (Wild,
    Regis and Shoemaker, 2008), and orthogonal directions complete the basis. Falls back to the
    coordinate design if there is nothing to reuse or the rotated one would leave the box.
    """
    earlier = earlier[(earlier - centre).norm(dim=1) <= radius * (1 + 1e-9)]
    reused = earlier[_independent(earlier - centre, INDEPENDENCE * radius, most)]
    if count := len(reused):
        lengths = (reused - centre).norm(dim=1)
        known = (reused - centre) / lengths[:, None]
        basis = torch.linalg.qr(known.T, mode="complete").Q
        directions = torch.cat([known, basis.T[count:]])
        offsets = centre.new_tensor([radius, -radius]).repeat(len(centre), 1)
        offsets[:count, 0] = lengths
        points = _points(centre, directions, offsets)
        points[0 : 2 * count : 2] = reused
        if ((points >= lower) & (points <= upper)).all():
            return Design(directions, offsets, points)
    return coordinate_design(centre, radius, lower, upper)


def _independent(steps: Tensor, threshold: float, most: int) -> list[int]:
    """Indices of rows of `steps` `[p, k]`, by Gram-Schmidt with pivoting."""
    chosen: list[int] = []
    while len(chosen) < min(most, len(steps)):
        lengths = steps.norm(dim=1)
        # Design points often tie in length; rounding must not decide between them.
        index = int((lengths >= lengths.max() * (1 - 1e-6)).nonzero()[0])
        if lengths[index] < threshold * (1 - 1e-6):
            break
        chosen.append(index)
        direction = steps[index] / lengths[index]
        steps = steps - torch.outer(steps @ direction, direction)
    return chosen


def _points(centre: Tensor, directions: Tensor, offsets: Tensor) -> Tensor:
    return (centre + offsets[:, :, None] * directions[:, None, :]).flatten(0, 1)
