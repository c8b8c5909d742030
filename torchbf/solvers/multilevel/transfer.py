"""The linear map that predicts one level's gradient from that of a cheaper level."""

import torch
from torch import Tensor

MEMORY = 64  # Pairs of gradients.
RIDGE = 0.3  # As a share of the mean square of the cheaper level's noise.


class Transfer:
    """A `multiple`, plus a ridge regression of what that leaves.

    A coarse level spreads the same noise over the variables in another way, as when it has fewer
    time steps than the controls have knots. No multiple can undo that, but a map can.
    """

    def __init__(self, multiple: float) -> None:
        self.multiple = multiple
        self._noises: Tensor | None = None
        self._coefficients = torch.empty(0)

    def __call__(self, gradients: Tensor) -> Tensor:
        """The prediction from the cheaper level's `gradients` `[..., k]`."""
        if self._noises is None:
            return self.multiple * gradients
        products = gradients.nan_to_num() @ self._noises[1].T
        return self.multiple * gradients + products @ self._coefficients

    @property
    def known(self) -> bool:
        """Whether it has seen enough to be judged."""
        return self._noises is not None and self._noises.shape[1] >= MEMORY // 2

    def learn(self, multiple: float, gradients: Tensor | None) -> None:
        """Take a new `multiple`, and any `gradients` `[2, groups, k]` of both levels at a point."""
        self.multiple = multiple
        if gradients is not None:
            noises = (gradients - gradients.mean(dim=1, keepdim=True))[:, 1:]
            noises = noises / noises[1].square().sum(dim=1).mean().sqrt()
            if noises.isfinite().all():
                parts = [noises] if self._noises is None else [self._noises, noises]
                self._noises = torch.cat(parts, dim=1)[:, -MEMORY:]
        if self._noises is not None:
            upper, lower = self._noises
            products = lower @ lower.T
            products.diagonal().add_(RIDGE)
            self._coefficients = torch.linalg.solve(products, upper - multiple * lower)
