"""Known constraints, in the unit cube and in the form that BoTorch's optimiser takes."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from botorch.optim.initializers import gen_batch_initial_conditions
from torch import Tensor

from torchbf import Task

from . import gp

# Random points that are tried for each allowed one that is wanted.
TRIES = 32
SURVEY = 1024
DIFFERENCE = 1e-6
# Shares of the way to a point well inside: tiny ones undo the optimiser's tolerance.
RETREATS = torch.cat(
    [
        torch.logspace(-30, -5, 26, base=2, dtype=torch.float64),
        torch.linspace(1 / 16, 1, 16, dtype=torch.float64),
    ]
)


class Region:
    """The points of the unit cube that a task's known constraints allow; without any, all."""

    def __init__(self, task: Task) -> None:
        self._task, self._inside = task, gp.to_cube(task, task.x0)
        self._sizes = task.known_constraints(task.x0[None])[0]
        if len(self._sizes):
            shape = SURVEY, task.dim
            survey = torch.rand(shape, generator=task.generator, dtype=torch.float64)
            survey = torch.cat([self._inside[None], survey])
            values = self._values(survey)
            # The optimiser's tolerances are absolute, so each constraint gets a size near 1.
            sizes = values.abs().where(values.isfinite() & (values != 0), torch.nan).nanmedian(0)
            self._sizes = sizes.values.nan_to_num(1.0)
            self._inside = survey[(values / self._sizes).amax(dim=1).argmin()]

    def points(self, unit: Tensor) -> Tensor:
        """The task's own points for allowed `unit` points `[p, k]`."""
        # The way to the cube and back can round an x0 on the boundary to just outside.
        return gp.from_cube(self._task, unit).where(self._allows(unit)[:, None], self._task.x0)

    def sample(self, count: int) -> Tensor:
        """Allowed points `[count, k]`: uniform, or on the boundary where too few of those hit."""
        tries = TRIES if len(self._sizes) else 1
        unit = torch.rand(tries * count, self._task.dim, dtype=torch.float64)
        return self.retreat(unit[(~self._allows(unit)).argsort(stable=True)[:count]])

    def redraw(self, design: Tensor) -> Tensor:
        """`design` `[p, k]`, which begins with x0, with new points for those not allowed."""
        if not len(self._sizes):
            return design
        kept = self._allows(design) | (torch.arange(len(design)) == 0)
        return design.where(kept[:, None], self.sample(len(design)))

    def retreat(self, unit: Tensor) -> Tensor:
        """Move points `[..., k]` inwards, just until they are allowed."""
        points = unit.detach().reshape(-1, self._task.dim).clone()
        origins, outside = points.clone(), ~self._allows(points)
        for share in RETREATS:
            if not outside.any():
                break
            points[outside] = origins[outside].lerp(self._inside, share)
            outside[outside.clone()] = ~self._allows(points[outside])
        return points.view_as(unit)

    def inequalities(self) -> list[tuple[Callable[[Tensor], Tensor], bool]]:
        """BoTorch's `nonlinear_inequality_constraints`."""
        return [(partial(self._slack, j), True) for j in range(len(self._sizes))]

    def options(self) -> dict[str, Any]:
        """The arguments that keep `optimize_acqf` inside."""
        if not len(self._sizes):
            return {}
        return {
            "nonlinear_inequality_constraints": self.inequalities(),
            "post_processing_func": self.retreat,
            "ic_generator": gen_batch_initial_conditions,
            "generator": lambda n, q, seed: self.sample(n * q).view(n, q, -1),
        }

    def _values(self, unit: Tensor) -> Tensor:
        return self._task.known_constraints(gp.from_cube(self._task, unit))

    def _allows(self, unit: Tensor) -> Tensor:
        return (self._values(unit) <= 0).all(dim=1)

    def _slack(self, j: int, x: Tensor) -> Tensor:
        """Room under constraint j at `x` `[k]`. A user's function need not have gradients."""
        at, steps = x.detach(), DIFFERENCE * torch.eye(len(x), dtype=torch.float64)
        ahead, behind = (at + steps).clamp(0, 1), (at - steps).clamp(0, 1)
        slacks = -self._values(torch.cat([at[None], ahead, behind]))[:, j] / self._sizes[j]
        here, above, below = slacks.split([1, len(x), len(x)])  # type: ignore[no-untyped-call]
        slopes = ((above - below) / (ahead - behind).diagonal()).nan_to_num(0.0, 0.0, 0.0)
        slack: Tensor = here[0].nan_to_num(neginf=-1.0, posinf=1.0) + slopes @ (x - at)
        return slack
