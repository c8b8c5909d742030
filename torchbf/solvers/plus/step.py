"""Moving the centre to the surrogate's minimiser, within the region and every constraint."""

import numpy as np
import torch
from torch import Tensor

from ...estimation.differences import ranked
from .domain import Linearised
from .observations import HIGH
from .region import REACH
from .surrogate import Surrogate

CAUTION = 0.2  # A step must promise more than this many standard deviations of its own gain.
# The shares of a Newton step that are tried, and the most such steps.
SHARES, NEWTON_STEPS = (0.125, 0.25, 0.5, 0.75, 1.0, 1.5, 2.5), 3
ACTIVE = 0.3  # A constraint within this local distance counts as active.


def next_centre(surrogate: Surrogate) -> Tensor:
    """The best of a few steps of sequential quadratic programming and of the best points tried."""
    model, region, domain = surrogate.objective, surrogate.region, surrogate.domain
    x, linear = region.centre, surrogate.at_centre
    tried = domain.admit(surrogate.best_tried[:3])
    for _ in range(NEWTON_STEPS):
        steps = _newton_steps(surrogate, x, linear)
        line = region.within_reach(x + (x.new_tensor(SHARES)[:, None, None] * steps).flatten(0, 1))
        line = domain.project(torch.cat([line, domain.neighbours(x)]), surrogate.excess, linear)
        line = domain.admit(region.within_reach(line))
        points = torch.cat([region.centre[None], x[None], line, tried])
        posterior, distances = model.posterior(points), region.local(points).norm(dim=1)
        # Beyond its reach the model extrapolates, and may ignore what was seen there.
        merit = posterior.mean + posterior.std * (distances > 1.01 * REACH).clamp(min=CAUTION)
        best = ranked(torch.stack([merit, surrogate.violation(points)], dim=1))[0]
        x, tried = points[best], tried[:0]
        if distances[best] < REACH / 4 or merit[1] - merit[best] <= 0.1 * (merit[0] - merit[best]):
            break
        linear = surrogate.linearise(x)
    return x


def multipliers(surrogate: Surrogate, x: Tensor) -> Tensor:
    """The constraints' least-squares Lagrange multipliers at `x` `[k]`, in the user's units."""
    if not (count := len(surrogate.multipliers)):
        return surrogate.multipliers
    linear = surrogate.linearise(x)
    normals, distances = _limits(surrogate, x, linear)
    weights = _balance(surrogate.gradient(x), normals, distances)[:count]
    return weights / linear.slopes[:count] * surrogate.model.units[HIGH]


def _newton_steps(surrogate: Surrogate, x: Tensor, linear: Linearised) -> Tensor:
    """Steps `[1 or 2, k]` to the minimiser of the convexified expansion at `x`, within the limits.

    The second leaves the pinned variables alone, since rounding may undo their part of the first.
    """
    region, expansion = surrogate.region, surrogate.model.expansion(x)
    gradient = surrogate.gradient(x) if surrogate.multipliers.any() else expansion.gradient
    normals, distances = _limits(surrogate, x, linear)
    # A flat direction is given the curvature that keeps its step within a few reaches.
    slope = float((gradient + _balance(gradient, normals, distances) @ normals).norm())
    free = ~region.pinned
    steps = []
    everything = torch.ones_like(free)
    for moving in [everything, free] if free.any() and not free.all() else [everything]:
        curvatures, directions = torch.linalg.eigh(expansion.hessian[moving][:, moving])
        largest = max(float(curvatures.abs().max()), float(gradient.norm()), 1e-100)
        curvatures = curvatures.abs().clamp(min=max(slope / (3 * REACH), 1e-6 * largest))
        # In this basis the Hessian is the identity, so the constrained step is a projection.
        basis = directions * curvatures.rsqrt()
        step = _project(-gradient[moving] @ basis, normals[:, moving] @ basis, distances)
        steps.append(basis @ step @ region.axes[moving])
    return torch.stack(steps)


def _limits(surrogate: Surrogate, x: Tensor, linear: Linearised) -> tuple[Tensor, Tensor]:
    """The constraints and then the bounds: outward local normals `[c, k]`, and distances `[c]`."""
    region, domain = surrogate.region, surrogate.domain
    axes = (region.axes / region.widths).T
    normals = torch.cat([linear.gradients / linear.slopes[:, None], -axes, axes])
    rooms = ((x - domain.lower) / region.widths, (domain.upper - x) / region.widths)
    # One step cannot mend a violation that is beyond its reach.
    return normals, torch.cat([(-linear.values / linear.slopes).clamp(min=-REACH), *rooms])


def _balance(gradient: Tensor, normals: Tensor, distances: Tensor) -> Tensor:
    """Non-negative weights `[c]` with which the active `normals` best cancel the `gradient`."""
    return _ridge_weights(normals, distances < ACTIVE, -gradient, 0 * distances, 1e-4)


def _project(point: Tensor, normals: Tensor, limits: Tensor) -> Tensor:
    """The point nearest to `point` with `normals · point ≤ limits`, or a compromise if none has."""
    lengths = normals.norm(dim=1)
    excess = (normals @ point - limits) / lengths
    normals = normals / lengths.clamp(min=1e-300)[:, None]
    if not (excess > 0).any():
        return point
    near = excess.isfinite() & (limits < 4 * REACH)
    return point - _ridge_weights(normals, near, 0 * point, excess, 1e-10) @ normals


def _ridge_weights(
    normals: Tensor, used: Tensor, target: Tensor, pull: Tensor, ridge: float
) -> Tensor:
    """The w ≥ 0 that minimises |w·normals − target|² − 2 w·pull + ridge |w|², 0 if not `used`."""
    weights = torch.zeros_like(pull)
    if count := int(used.sum()):
        from scipy.optimize import nnls  # Slow to import.

        matrix = np.vstack([normals[used].T.numpy(), ridge**0.5 * np.eye(count)])
        right = torch.cat([target, pull[used] / ridge**0.5]).nan_to_num().numpy()
        weights[used] = torch.from_numpy(nnls(matrix, right, maxiter=100 * count)[0])
    return weights
