"""How far the rows themselves bear out the model, which fills their gaps from its prior."""

from dataclasses import dataclass

import torch
from torch import Tensor

# A point shows the shape to this share of the loss in question and of its own rise. So neither a
# tiny step nor a huge one says much of where that loss is reached.
MISFIT = 0.1
# A slice is believed so many times as far from the answer as some row lies on that side.
EXTRAPOLATION = 1.5
# Beside a diagonal of ones. It leaves a huge error in whatever the rows do not determine.
RIDGE = 1e-10


@dataclass(frozen=True, eq=False)
class Support:
    """The high fidelity's means, set against the model.

    Attributes:
        steps: From the answer to their points, in scaled variables, `[p, k]`.
        rises: The model's losses there, `[p]`.
        residuals: What the means are above the model, `[p]`.
    """

    steps: Tensor
    rises: Tensor
    residuals: Tensor

    def doubts(self, lines: list[Tensor], loss: float) -> list[Tensor]:
        """How wrong `[q]` the model may be at each line's steps `[q, k]`, for losses near `loss`.

        A parabola in each variable is fitted to the residuals, with no prior and nothing shared
        between variables. The doubt is the correction that it makes, plus its standard error.
        """
        _, owners, repeats = torch.unique(
            self.steps, dim=0, return_inverse=True, return_counts=True
        )
        misfits = MISFIT * (1 + self.rises.abs() / loss) * repeats[owners].sqrt()
        errors = misfits.hypot(self.residuals / loss)
        design = torch.cat([torch.ones_like(errors)[:, None], _parabolas(self.steps)], dim=1)
        design /= errors[:, None]
        norms = design.norm(dim=0).clamp(min=1e-100)
        design /= norms
        factor = torch.linalg.cholesky(design.T @ design + RIDGE * torch.eye(len(norms)))
        moments = design.T @ (self.residuals / loss / errors)
        corrections = torch.cholesky_solve(moments[:, None], factor)[1:, 0]
        covariance = torch.cholesky_inverse(factor)[1:, 1:]
        least = EXTRAPOLATION * self.steps.amin(dim=0).clamp(max=0)
        most = EXTRAPOLATION * self.steps.amax(dim=0).clamp(min=0)
        found = []
        for steps in map(Tensor.to_dense, lines):
            terms = _parabolas(steps) / norms[1:]
            used = terms.any(dim=0)
            terms = terms[:, used]
            variances = (terms @ covariance[used][:, used] * terms).sum(dim=1)
            doubts = (terms @ corrections[used]).abs() + variances.clamp(min=0).sqrt()
            reached = ((least <= steps) & (steps <= most)).all(dim=1)
            found.append(loss * doubts.where(reached & doubts.isfinite(), torch.inf))
        return found


def _parabolas(steps: Tensor) -> Tensor:
    return torch.cat([steps, steps.square()], dim=1)
