"""Moving the centre to the model's minimiser, within the region, the box and the safe ground."""

import torch
from torch import Tensor

from ..interface import Task
from .hazard import Hazard
from .model import Model
from .region import limits

# The longest step, in local coordinates.
REACH = 1.25
# A step must promise more than this many standard deviations of its own gain.
CAUTION = 0.2
# The shares of a Newton step that are tried, and the most such steps.
SHARES, NEWTON_STEPS = (0.125, 0.25, 0.5, 0.75, 1.0, 1.5, 2.5), 3
# A bound this many widths away may be recommended, unless it is worse by this many deviations.
SNAP = 0.7


def next_centre(task: Task, model: Model, hazard: Hazard) -> Tensor:
    """The best of a few Newton steps on the model's mean and of the best points tried, `[k]`."""
    region = model.region
    x, tried = region.centre, model.data.points[model.at_data[1].argsort(stable=True)[:3]]
    tried = tried.clamp(task.lower, task.upper)
    for _ in range(NEWTON_STEPS):
        line = region.local(
            x + x.new_tensor(SHARES)[:, None] * _newton_step(task, model, hazard, x)
        )
        line *= REACH / line.norm(dim=1, keepdim=True).clamp(min=REACH)
        line = region.points(line).clamp(*limits(task, region))
        points = torch.cat([region.centre[None], x[None], line, tried])
        posterior, distances = model.posterior(points), region.local(points).norm(dim=1)
        # Beyond its reach the model extrapolates, and may ignore what was seen there.
        far_margin = posterior.std + 2 * model.misfit(points)
        merit = posterior.mean + far_margin.where(distances > 1.01 * REACH, CAUTION * posterior.std)
        unsafe = hazard.excess(points).clamp(min=0)
        best = int(merit.where(unsafe == unsafe.min(), torch.inf).argmin())
        x, tried = points[best], tried[:0]
        if distances[best] < REACH / 4 or merit[1] - merit[best] <= 0.1 * (merit[0] - merit[best]):
            break
    return x


def onto_bounds(task: Task, model: Model, hazard: Hazard, x: Tensor) -> Tensor:
    """Put as many variables of `x` on near bounds as the model cannot show to be worse there.

    An optimum is often exactly on a bound, and noise can only ever push the centre inwards.
    """
    bounds = torch.where(x - task.lower < task.upper - x, task.lower, task.upper)
    distances = (bounds - x).abs() / model.region.widths
    nearest = distances[(distances > 0) & (distances < SNAP)].sort().values
    if not len(nearest):
        return x
    points = torch.cat([x[None], bounds.where(distances <= nearest[:, None], x)])
    posterior, excess = model.posterior(points), hazard.excess(points)
    as_good = (posterior.mean - posterior.mean[0] <= SNAP * posterior.std) & (
        excess <= excess[0].clamp(min=0)
    )
    return points[int(as_good.nonzero()[-1])]


def _newton_step(task: Task, model: Model, hazard: Hazard, x: Tensor) -> Tensor:
    """The step `[k]` from `x` to the minimiser of the model's expansion, made convex."""
    region, expansion = model.region, model.expansion(x)
    # From here on each variable is measured in the region's width along it.
    to_local = region.inverse * region.widths[:, None]
    lower, upper = ((limit - x) / region.widths for limit in limits(task, region))
    gradient = to_local @ expansion.gradient
    held = (lower > -1e-9) & (gradient > 0) | (upper < 1e-9) & (gradient < 0)

    curvatures, directions = torch.linalg.eigh(expansion.hessian)
    # A flat direction is given the curvature that keeps its step within a few reaches.
    least = float((region.axes / region.widths @ (gradient * ~held)).norm()) / (3 * REACH)
    curvatures = curvatures.abs().clamp(
        min=max(least, 1e-6 * float(curvatures.abs().max()), 1e-100)
    )
    directions = to_local @ directions
    hessian = directions * curvatures @ directions.T
    step = _solve_in_box(gradient, hessian, held, lower, upper)

    if hazard.excess((x + step * region.widths)[None]) > 0:
        # A stiff penalty on the linearised log-odds makes the step slide along their limit.
        excess = hazard.excess(torch.cat([x[None], x + 0.01 * region.widths.diag()]))
        normal = (excess[1:] - excess[0]) / 0.01
        stiffness = 100 * hessian.trace() / (normal @ normal + 1e-9)
        gradient = gradient + stiffness * (excess[0] + 0.2) * normal
        step = _solve_in_box(
            gradient, hessian + stiffness * normal.outer(normal), held, lower, upper
        )
    return step * region.widths


def _solve_in_box(
    gradient: Tensor, hessian: Tensor, held: Tensor, lower: Tensor, upper: Tensor
) -> Tensor:
    """Minimise over the variables that are not `held`, and hold those that leave the box."""
    step = torch.zeros_like(gradient)
    for _ in range(4):
        free = ~held
        slope = gradient + hessian @ (step * held)
        step[free] = torch.linalg.solve_ex(hessian[free][:, free], -slope[free]).result.nan_to_num()
        outside = (step < lower) | (step > upper)
        if not outside.any():
            break
        held, step = held | outside, step.clamp(lower, upper)
    return step
