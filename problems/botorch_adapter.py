"""BoTorch's test functions, as torchbf problems."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbf import Benchmark, checks

# The values of each function's last columns that give its high and its low fidelity.
FIDELITIES = {
    "AugmentedBranin": ([1.0], [0.0]),
    "AugmentedHartmann": ([1.0], [0.0]),
    "AugmentedRosenbrock": ([1.0, 1.0], [0.0, 0.0]),
    "WingWeightMultiFidelity": ([0.0], [1.0]),
    "BoreholeMultiFidelity": ([0.0], [1.0]),
}


def from_botorch(
    function: Any,
    *,
    high: Sequence[float] | None = None,
    low: Sequence[float] | None = None,
    low_cost: float = 0.1,
) -> Benchmark:
    """A function from `botorch.test_functions`, started in the middle of its box.

    Its `noise_std`, `negate`, dtype and device are honoured. As in BoTorch, the noise is
    independent between points and between fidelities. The budget is 100 (d + 2).

    Args:
        function: An instance, such as `AugmentedBranin(noise_std=1.0)`, or `Hartmann()`, which
            has no low fidelity.
        high: The values of its last columns, the fidelities, for the high fidelity. Needed only
            for a function of your own.
        low: Likewise.
        low_cost: Where the high fidelity costs 1.
    """
    name = type(function).__name__
    usual_high, usual_low = FIDELITIES.get(name, (None, None))
    high, low = usual_high if high is None else high, usual_low if low is None else low
    is_plain = high is None and low is None
    others = hasattr(function, "evaluate_slack") or getattr(function, "num_objectives", 1) > 1
    if isinstance(function, type) or not hasattr(function, "evaluate_true") or others:
        raise ValueError(
            "function must be an instance of a BoTorch test function with one objective and no "
            f"constraints, such as Hartmann() or AugmentedBranin(), not {function!r}"
        )
    if np.size(high) != np.size(low) or (high is None) != (low is None):  # type: ignore[arg-type]
        raise ValueError("high and low must each have one value for each fidelity column")
    finest, roughest = (
        torch.empty(0) if is_plain else checks.vector(*each)
        for each in (("high", high), ("low", low))
    )
    bounds = function.bounds
    lower, upper = bounds[:, : bounds.shape[1] - len(finest)].cpu().double()
    whole = [i for i in getattr(function, "discrete_inds", []) if i < len(lower)]
    x0 = (lower + upper) / 2
    x0[whole] = x0[whole].round()
    try:
        optimum = function.optimal_value if high == usual_high else None
    except NotImplementedError:
        optimum = None
    sign, noise = -1 if function.negate else 1, function.noise_std or 0.0

    def mean(x: Tensor, fidelity: Tensor = finest) -> Tensor:
        columns = torch.cat([x, fidelity.to(x).expand(len(x), -1)], dim=1)
        values: Tensor = sign * function.evaluate_true(columns.to(bounds).clamp(*bounds))
        return values.to(x)

    def sample(n: int, generator: torch.Generator) -> Tensor:
        return torch.randn(n, 2, generator=generator, dtype=bounds.dtype, device=generator.device)

    return Benchmark(
        lambda x, xi: mean(x) + noise * xi[:, 0].to(x),
        None if is_plain else lambda x, xi: mean(x, roughest) + noise * xi[:, 1].to(x),
        low_cost=None if is_plain else low_cost,
        integer=whole or None,
        sample=sample,
        x0=x0,
        lower=lower,
        upper=upper,
        crn=False,
        device=bounds.device,
        dtype=bounds.dtype,
        maximize=not function.is_minimization_problem,
        budget=100 * (len(lower) + 2),
        true_mean=mean,
        optimum=optimum,
        name=name,
    )
