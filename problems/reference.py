"""What problems with exact means share: normal inputs, and the minimiser of such a mean."""

from collections.abc import Callable

import numpy as np
import numpy.typing as npt
import torch
from torch import Tensor


def normals(*shape: int) -> Callable[[int, torch.Generator], Tensor]:
    def sample(n: int, generator: torch.Generator) -> Tensor:
        return torch.randn(
            n, *shape, generator=generator, dtype=torch.float64, device=generator.device
        )

    return sample


def minimiser(mean: Callable[[Tensor], Tensor], x0: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    from scipy.optimize import Bounds, minimize

    def with_gradient(point: npt.NDArray[np.float64]) -> tuple[float, npt.NDArray[np.float64]]:
        x = torch.tensor(point, requires_grad=True)
        with torch.enable_grad():
            value = mean(x)
        return value.item(), torch.autograd.grad(value, x)[0].numpy()

    box = Bounds(lower.numpy(), upper.numpy())
    found = minimize(
        with_gradient, x0.numpy(), jac=True, bounds=box, tol=1e-13, options={"maxfun": 600}
    )
    return torch.tensor(found.x)
