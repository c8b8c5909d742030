"""The model's hyperparameters, and the steps that fit them to the marginal likelihood."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from .kernels import NOISES, OFFSET

# The standard deviation of each kernel weight's logarithm, and of each multiple, in their priors.
WEIGHT_STD, MULTIPLE_STD = 2.5, 0.5
# Steps stop when none moves a hyperparameter by this many standard errors, or after so many.
SETTLED, MOST_STEPS = 2.0, 4


@dataclass(frozen=True, eq=False)
class Hyperparameters:
    """high = a · the low signal + b · the low noise + a discrepancy in both.

    Attributes:
        weights: Of each kernel, for the low fidelity and for the discrepancy, `[2, kernels]`.
        multiples: a and b, `[2]`.
    """

    weights: Tensor
    multiples: Tensor

    @cached_property
    def factors(self) -> Tensor:
        """How much of each of the low fidelity's kernels is in the high one, `[kernels]`."""
        return self.multiples[(torch.arange(self.weights.shape[1]) >= NOISES.start).long()]

    @cached_property
    def by_pair(self) -> Tensor:
        """The kernels' weights between two rows, by the sum of their fidelities: `[3, kernels]`."""
        low, discrepancy = self.weights
        return torch.stack([low, self.factors * low, self.factors**2 * low + discrepancy])

    @cached_property
    def level_variance(self) -> float:
        """Of each fidelity's unknown level: wide beside the spread, and beside common offsets."""
        return 10 * (1 + float(self.weights[:, OFFSET : OFFSET + 1].sum()))

    def mix(self, kernels: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
        """The prior covariance from `kernels` `[kernels, p, q]`, given each side's fidelities."""
        mixed = self.by_pair[:, : len(kernels)] @ kernels.flatten(1)
        mixed[::2] += self.level_variance
        return mixed.gather(0, (rows[:, None] + columns).view(1, -1)).view(kernels.shape[1:])


class Sample(NamedTuple):
    """The `kernels` `[kernels, p, p]` between `values` `[p]`, which have `extra` variances."""

    kernels: Tensor
    fidelity: Tensor
    values: Tensor
    extra: Tensor


class Fit(NamedTuple):
    """Hyperparameters; the lower Cholesky factor of the data's covariance K; and K⁻¹ · values."""

    hyperparameters: Hyperparameters
    factor: Tensor
    duals: Tensor


def fit(sample: Sample, start: Hyperparameters, prior: Hyperparameters) -> Fit:
    """Move from `start` towards the posterior's mode."""
    current = _solve(sample, start)
    for _ in range(MOST_STEPS):
        improved, change = _step(sample, current, prior)
        current = _solve(sample, improved)
        if change < SETTLED:
            break
    return current


def cholesky(covariance: Tensor) -> Tensor:
    """The lower factor, after inflating the diagonal in place as little as rounding requires."""
    for jitter in (1e-12, 1e-9, 1e-6, 1e-3):
        covariance.diagonal().mul_(1 + jitter)
        factor, failed = torch.linalg.cholesky_ex(covariance)
        if not failed:
            return factor  # type: ignore[no-any-return]
    return covariance.diagonal().abs().sqrt().diag()


def _solve(sample: Sample, guess: Hyperparameters) -> Fit:
    covariance = guess.mix(sample.kernels, sample.fidelity, sample.fidelity)
    factor = cholesky(covariance + sample.extra.diag())
    return Fit(guess, factor, torch.cholesky_solve(sample.values[:, None], factor)[:, 0])


def _step(sample: Sample, current: Fit, prior: Hyperparameters) -> tuple[Hyperparameters, float]:
    """Better hyperparameters, and the largest change among them in standard errors."""
    guess, duals, high = current.hyperparameters, current.duals, sample.fidelity
    inverse = torch.cholesky_inverse(current.factor).T
    # For each kernel M, the sums duals·M·duals and trace(K⁻¹M) over each pair of fidelities.
    pairs = (high[:, None] + high == torch.arange(3)[:, None, None])[:, None]
    masked = pairs * torch.stack([duals.outer(duals), inverse])
    lows, mixed, highs = masked.flatten(2) @ sample.kernels.flatten(1).T
    # The posterior means of the low fidelity's kernels at the high fidelity's rows.
    products = sample.kernels @ (duals[:, None] * torch.stack([1 - high, high], dim=1))
    parts = high * (products * guess.by_pair[:2].T[:, None]).sum(dim=2)

    both = torch.stack([lows + guess.factors * (mixed + guess.factors * highs), highs], dim=1)
    squares, freedom = (both * guess.weights).clamp(min=0)
    growth = _log_growth(squares, freedom, (prior.weights / guess.weights).log())
    change = float((growth.abs() * (squares + freedom).sqrt()).max())

    # Fisher scoring for a and b, which multiply the low signal and the low noise.
    is_noise = torch.arange(len(parts)) >= NOISES.start
    membership = torch.stack([~is_noise, is_noise]).double()
    basis = membership @ parts
    traces = membership @ (guess.weights[0] * (mixed[1] / 2 + guess.factors * highs[1]))
    std = MULTIPLE_STD * guess.multiples.abs().clamp(min=1)
    gradient = basis @ duals - traces + (prior.multiples - guess.multiples) / std**2
    information = basis @ inverse @ basis.T + (std**-2).diag()
    move = torch.linalg.solve_ex(information, gradient).result.nan_to_num().clamp(-std, std)
    change = max(change, abs(float(move @ information @ move)) ** 0.5)
    return Hyperparameters(guess.weights * growth.exp(), guess.multiples + move), change


def _log_growth(squares: Tensor, freedom: Tensor, to_prior: Tensor) -> Tensor:
    """MacKay's update of each weight, to its sum of squares over its degrees of freedom.

    The log-normal prior pulls on whichever side it lies, which keeps both terms positive.
    """
    precision, growth = 2 / WEIGHT_STD**2, torch.zeros_like(squares)
    for _ in range(4):
        lag = to_prior - growth
        up = squares * (-growth).exp() + precision * (1 + lag.clamp(min=0))
        growth = growth + (up / (freedom + precision * (1 - lag.clamp(max=0)))).log()
    return growth
