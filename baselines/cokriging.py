"""Autoregressive co-kriging (Kennedy and O'Hagan, 2000) as a BoTorch model."""

from typing import Any

import torch
from botorch.models import SingleTaskGP
from botorch.models.utils.gpytorch_modules import get_covar_module_with_dim_scaled_prior
from gpytorch.kernels import Kernel, ScaleKernel
from gpytorch.means import Mean
from gpytorch.priors import LogNormalPrior, NormalPrior
from torch import Tensor


class CoKriging(SingleTaskGP):  # type: ignore[misc]
    """high = ρ · low + an independent discrepancy, with standardised outputs.

    Args:
        inputs: `[n, d + 1]`, in the unit cube. The last column is 0 for low and 1 for high.
        means: `[n, 1]`.
        variances: Of each mean, `[n, 1]`; or None, to infer one noise level.
    """

    def __init__(self, inputs: Tensor, means: Tensor, variances: Tensor | None) -> None:
        kernel = AutoregressiveKernel(inputs.shape[-1] - 1)
        super().__init__(inputs, means, variances, covar_module=kernel, mean_module=FidelityMean())


class AutoregressiveKernel(Kernel):  # type: ignore[misc]
    """Covariance of the two fidelities, with ρ as `scale_factor`."""

    def __init__(self, dim: int) -> None:
        super().__init__()
        self.low, self.discrepancy = _smooth_kernel(dim), _smooth_kernel(dim)
        self.scale_factor = torch.nn.Parameter(torch.ones(()))
        self.register_prior("scale_factor_prior", NormalPrior(1.0, 3.0), "scale_factor")

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        def covariance(kernel: Kernel, weights1: Tensor, weights2: Tensor) -> Tensor:
            weights = weights1 * weights2 if diag else weights1[..., None] * weights2[..., None, :]
            values: Tensor = kernel.forward(x1[..., :-1], x2[..., :-1], diag=diag)
            return weights * values

        high1, high2 = x1[..., -1], x2[..., -1]
        excess = self.scale_factor - 1
        shared = covariance(self.low, 1 + excess * high1, 1 + excess * high2)
        return shared + covariance(self.discrepancy, high1, high2)


class FidelityMean(Mean):  # type: ignore[misc]
    """A constant for each fidelity."""

    def __init__(self) -> None:
        super().__init__()
        self.levels = torch.nn.Parameter(torch.zeros(2))

    def forward(self, x: Tensor) -> Tensor:
        return torch.lerp(self.levels[0], self.levels[1], x[..., -1])


def _smooth_kernel(dim: int) -> Kernel:
    """BoTorch's default kernel and prior, with a variance, since the two parts differ in size."""
    base = get_covar_module_with_dim_scaled_prior(ard_num_dims=dim)
    return ScaleKernel(base, outputscale_prior=LogNormalPrior(0.0, 2.0))
