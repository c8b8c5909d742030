"""Everyday stochastic problems with exact means, in any even number of variables.

A family takes that number and a source of standard normals, from which it draws its constants.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus


class Normals(Protocol):
    def __call__(self, *shape: int) -> Tensor: ...


class Member(NamedTuple):
    """One problem of a family.

    Attributes:
        run: From `x` `[m, d]` and standard normals `[m, inputs]` to `[m]`.
        mean: That of `run` at one point `[d]`.
        lower: A bound that belongs to the problem.
    """

    run: Callable[[Tensor, Tensor], Tensor]
    mean: Callable[[Tensor], Tensor]
    x0: Tensor
    inputs: int
    lower: float = -math.inf


def quadratic(d: int, normal: Normals) -> Member:
    """A rotated bowl with a condition number of 1,000, under a random tilt."""
    rotation: Tensor = torch.linalg.qr(normal(d, d))[0]
    root = rotation * _decades(1.5, rotation[0])
    best = normal(d)

    def mean(x: Tensor) -> Tensor:
        return _square((x - best) @ root)

    return Member(lambda x, z: mean(x) + _dot((x - best) @ root, z), mean, 0 * best, d)


def least_squares(d: int, normal: Normals) -> Member:
    """A linear regression whose features differ tenfold in size."""
    best = normal(d)
    sizes = _decades(1, best)
    return Member(
        lambda x, z: (_dot(z[:, 1:] * sizes, x - best) - z[:, 0]).square(),
        lambda x: _square((x - best) * sizes) + 1,
        0 * best,
        d + 1,
    )


def logistic(d: int, normal: Normals) -> Member:
    """A logistic regression, with one example in each replication."""
    best = 2 * normal(d) / math.sqrt(d)
    slope: Tensor = _expected(lambda z: z * (best.norm() * z).sigmoid(), best) / best.norm()

    def run(x: Tensor, z: Tensor) -> Tensor:
        label = _cdf(z[:, 0]) < _dot(z[:, 1:], best).sigmoid()
        logit = _dot(z[:, 1:], x)
        return softplus(logit) - label * logit

    def mean(x: Tensor) -> Tensor:
        return _expected(lambda z: softplus((x @ x + 1e-12).sqrt() * z), x) - slope * x @ best

    return Member(run, mean, 0 * best, d + 1)


def exponential_link(d: int, normal: Normals) -> Member:
    """A regression with Poisson's loss, whose gradients have heavy tails."""
    best = normal(d) / math.sqrt(d)

    def run(x: Tensor, z: Tensor) -> Tensor:
        score = _dot(z[:, 1:], x)
        return score.exp() - (_dot(z[:, 1:], best) + z[:, 0] / 2 - 1 / 8).exp() * score

    return Member(
        run, lambda x: (x @ x / 2).exp() - (best @ best / 2).exp() * x @ best, 0 * best, d + 1
    )


def absolute_errors(d: int, normal: Normals) -> Member:
    """A median regression, in which each replication has a kink."""
    best = normal(d)
    return Member(
        lambda x, z: (_dot(z[:, 1:], x - best) - z[:, 0]).abs(),
        lambda x: (2 / math.pi * (_square(x - best) + 1)).sqrt(),
        0 * best,
        d + 1,
    )


def portfolio(d: int, normal: Normals) -> Member:
    """Variance less return, from holdings of 0, at which there is no variance."""
    drift = 0.1 * normal(d).abs() / math.sqrt(d / 10)
    spread = 0.2 + 0.1 * normal(d).abs()
    return Member(
        lambda x, z: _dot(x, spread * z).square() - _dot(x, drift + spread * z),
        lambda x: _square(x * spread) - x @ drift,
        0 * drift,
        d,
    )


def newsvendor(d: int, normal: Normals) -> Member:
    """Stocks against normal demands, from so low a start that no gradient has noise."""
    demand = 5 + normal(d)
    fine = 2 + 3 * normal(d).abs()
    return Member(
        lambda x, z: (x + fine * (demand + z - x).relu()).sum(dim=1),
        lambda x: (x + fine * _shortfall(x - demand)).sum(),
        0 * demand + 2,
        d,
    )


def rare_cost(d: int, normal: Normals) -> Member:
    """A bowl without noise, but for a large cost in one replication of 44."""
    centre = 1 + 0.2 * normal(d)

    def cost(x: Tensor, chance: Tensor) -> Tensor:
        return _square(x - centre) + 100 * chance * _square(x)

    return Member(
        lambda x, z: cost(x, z[:, 0] > 2),
        lambda x: cost(x, _cdf(x.new_tensor(-2.0))),
        0 * centre - 0.2,
        1,
    )


def heavy_tails(d: int, normal: Normals) -> Member:
    """A noisy bowl times a lognormal factor."""
    best = normal(d)
    return Member(
        lambda x, z: (1.2 * z[:, 0] - 0.72).exp() * _square(x - best - z[:, 1:]),
        lambda x: _square(x - best) + d,
        0 * best,
        d + 1,
    )


def valley(d: int, normal: Normals) -> Member:
    """Pairs of variables in curved valleys like Rosenbrock's."""

    def mean(x: Tensor) -> Tensor:
        return 10 * _square(x[..., 1::2] - x[..., ::2] ** 2) + _square(1 - x[..., ::2])

    return Member(lambda x, z: mean(x) + 0.5 * _dot(x, z), mean, 0.1 * normal(d) - 0.5, d)


def variational(d: int, normal: Normals) -> Member:
    """The means and log spreads of independent normals, fitted to a correlated one."""
    k = d // 2
    root = normal(k).exp().diag() + 0.3 * normal(k, k) / math.sqrt(k)
    centre = 2 * normal(k)

    def run(x: Tensor, z: Tensor) -> Tensor:
        return _square((x[:, :k] - centre + x[:, k:].exp() * z) @ root) / 2 - x[:, k:].sum(dim=1)

    def mean(x: Tensor) -> Tensor:
        spread = (2 * x[k:]).exp() @ _square(root)
        return (_square((x[:k] - centre) @ root) + spread) / 2 - x[k:].sum()

    return Member(run, mean, root.new_zeros(d), k)


def phases(d: int, normal: Normals) -> Member:
    """Phase retrieval: a vector from the noisy squares of its projections."""
    best = normal(d) / math.sqrt(d)
    constant = 3 * (best @ best) ** 2 + 0.3**2
    return Member(
        lambda x, z: (_dot(z[:, 1:], x) ** 2 - _dot(z[:, 1:], best) ** 2 - 0.3 * z[:, 0]) ** 2,
        lambda x: (3 * x @ x - 2 * best @ best) * (x @ x) - 4 * (x @ best) ** 2 + constant,
        normal(d) / math.sqrt(d),
        d + 1,
    )


def network(d: int, normal: Normals) -> Member:
    """A layer of units with five inputs learns from a teacher with two."""
    teacher = 0.7 * normal(2, 5)

    def signs(weights: Tensor) -> Tensor:
        return 1 - 2 * (torch.arange(weights.shape[-2]).to(weights) % 2)

    def output(weights: Tensor, inputs: Tensor) -> Tensor:
        return (_dot(weights, inputs[:, None]) / math.sqrt(2)).erf() @ signs(weights)

    def covariance(one: Tensor, other: Tensor) -> Tensor:
        cosines = one @ other.T / (1 + _square(one)).outer(1 + _square(other)).sqrt()
        return 2 / math.pi * signs(one) @ cosines.asin() @ signs(other)

    def run(x: Tensor, z: Tensor) -> Tensor:
        error = output(x.reshape(len(x), -1, 5), z[:, 1:]) - output(teacher, z[:, 1:])
        return (error - 0.2 * z[:, 0]).square()

    def mean(x: Tensor) -> Tensor:
        weights = x.view(-1, 5)
        return covariance(weights, weights) - 2 * covariance(weights, teacher) + constant

    constant = covariance(teacher, teacher) + 0.2**2
    return Member(run, mean, 0.3 * normal(d), 6)


def tracking(d: int, normal: Normals) -> Member:
    """The speeds that make a drifting position follow a wave."""
    phase = normal(1)
    target = (6 * torch.arange(d).to(phase) / d + phase).sin()

    def run(x: Tensor, z: Tensor) -> Tensor:
        places = (4 * x / d + 0.3 * z / math.sqrt(d)).cumsum(dim=-1)
        return (_square(places - target) + 0.02 * _square(x)) / d

    return Member(run, lambda x: run(x, 0 * x) + 0.045 * (d + 1) / d, 0 * target, d)


def collinear(d: int, normal: Normals) -> Member:
    """A linear regression on correlated features, with weights that may not be negative."""
    rotation: Tensor = torch.linalg.qr(normal(d, d))[0]
    root = rotation * torch.arange(1, d + 1).to(rotation) ** -0.75
    truth = normal(d) + 0.5
    return Member(
        lambda x, z: (_dot((x - truth) @ root, z[:, 1:]) - 0.3 * z[:, 0]).square(),
        lambda x: _square((x - truth) @ root) + 0.09,
        0 * truth,
        d + 1,
        lower=0.0,
    )


def shares(d: int, normal: Normals) -> Member:
    """Risk less return for shares that are the softmax of x, which is flat along one direction."""
    drift = 0.1 * normal(d) / math.sqrt(d)
    spread = 0.3 * (0.5 * normal(d)).exp()
    return Member(
        lambda x, z: _square(x.softmax(dim=1) * spread * z) - x.softmax(dim=1) @ drift,
        lambda x: _square(x.softmax(dim=0) * spread) - x.softmax(dim=0) @ drift,
        0 * drift,
        d,
    )


def factors(d: int, normal: Normals) -> Member:
    """A matrix of rank one from noisy products, from a start beside the saddle at 0."""
    k = d // 2
    left, right = (normal(2, k) / math.sqrt(k)).unbind()

    def run(x: Tensor, z: Tensor) -> Tensor:
        one, other = z[:, 1:].chunk(2, dim=1)
        fitted = _dot(x[:, :k], one) * _dot(x[:, k:], other)
        return (fitted - (one @ left) * (other @ right) - 0.3 * z[:, 0]).square()

    def mean(x: Tensor) -> Tensor:
        return (x[:k].outer(x[k:]) - left.outer(right)).square().sum() + 0.09

    return Member(run, mean, 0.1 * normal(d) / math.sqrt(k), d + 1)


def walls(d: int, normal: Normals) -> Member:
    """Exponential walls beside gentle slopes, with little noise."""
    rotation: Tensor = torch.linalg.qr(normal(d, d))[0]
    best = normal(d)

    def mean(x: Tensor) -> Tensor:
        depth = 2 * (x - best) @ rotation
        return (depth.exp() - depth).sum(dim=-1).log()

    return Member(lambda x, z: mean(x) + 0.1 * _dot(x, z) / d, mean, 0 * best, d)


def feedback(d: int, normal: Normals) -> Member:
    """The gains that steady shaken systems for 12 steps, from a start where some are unstable."""
    growth = 0.9 + 0.1 * normal(d)

    def cost(x: Tensor, squares: Tensor) -> Tensor:
        powers = (growth - x)[..., None] ** (2 * torch.arange(12))
        return (squares * (1 + x.square()) * powers.sum(dim=-1)).mean(dim=-1)

    return Member(lambda x, z: cost(x, z.square()), lambda x: cost(x, 0 * x + 1), 0 * growth, d)


def quantile(d: int, normal: Normals) -> Member:
    """A regression for the 90% quantile, whose first variable is the intercept."""
    truth = normal(d) / math.sqrt(d)

    def run(x: Tensor, z: Tensor) -> Tensor:
        miss = _dot(truth[1:] - x[:, 1:], z[:, 1:]) + 0.5 * z[:, 0] - x[:, 0]
        return miss.relu() - 0.1 * miss

    def mean(x: Tensor) -> Tensor:
        spread = (_square(truth[1:] - x[1:]) + 0.25).sqrt()
        return spread * _shortfall(x[0] / spread) + 0.1 * x[0]

    return Member(run, mean, 0 * truth, d)


def utility(d: int, normal: Normals) -> Member:
    """The exponential disutility of holdings in assets that share a market factor."""
    drift = (0.6 + 0.6 * normal(d)) / math.sqrt(d)
    market = (1 + 0.3 * normal(d)) / math.sqrt(d)
    return Member(
        lambda x, z: (-_dot(x, drift + z[:, 1:] + market * z[:, :1])).exp(),
        lambda x: (-x @ drift + (x @ x + (x @ market) ** 2) / 2).exp(),
        0 * drift,
        d + 1,
    )


def rare_features(d: int, normal: Normals) -> Member:
    """Estimates of means, of which each replication shows a few, and some very seldom."""
    best = normal(d)
    thresholds = torch.linspace(0, 2, d).to(best)
    return Member(
        lambda x, z: _square((z[:, :d] > thresholds) * (x - best - 0.5 * z[:, d:])),
        lambda x: _cdf(-thresholds) @ ((x - best).square() + 0.25),
        0 * best,
        2 * d,
    )


def quartic(d: int, normal: Normals) -> Member:
    """A bowl with no curvature at its bottom in half the directions, and hardly any noise."""
    rotation: Tensor = torch.linalg.qr(normal(d, d))[0]
    best = normal(d)

    def mean(x: Tensor) -> Tensor:
        stiff, flat = ((x - best) @ rotation).chunk(2, dim=-1)
        return 10 * _square(stiff) + _square(flat.square())

    return Member(lambda x, z: mean(x) * (1 + 0.1 * z[:, 0]) + 0.02 * _dot(x, z), mean, 0 * best, d)


Family = Callable[[int, Normals], Member]
FAMILIES: tuple[Family, ...] = (
    quadratic,
    least_squares,
    logistic,
    exponential_link,
    absolute_errors,
    portfolio,
    newsvendor,
    rare_cost,
    heavy_tails,
    valley,
    variational,
    phases,
    network,
    tracking,
    collinear,
    shares,
    factors,
    walls,
    feedback,
    quantile,
    utility,
    rare_features,
    quartic,
)


def _dot(one: Tensor, other: Tensor) -> Tensor:
    return (one * other).sum(dim=-1)


def _square(x: Tensor) -> Tensor:
    return _dot(x, x)


def _decades(count: float, like: Tensor) -> Tensor:
    """Sizes that fall from 1 by `count` decades."""
    return torch.logspace(0, -count, len(like)).to(like)


def _cdf(z: Tensor) -> Tensor:
    chances: Tensor = torch.special.ndtr(z)
    return chances


def _shortfall(t: Tensor) -> Tensor:
    """E max(Z − t, 0) for a standard normal Z."""
    return (-t * t / 2).exp() / math.sqrt(2 * math.pi) - t * _cdf(-t)


def _expected(function: Callable[[Tensor], Tensor], like: Tensor) -> Tensor:
    """Its mean over a standard normal, by Gauss-Hermite quadrature."""
    nodes, weights = (like.new_tensor(each) for each in _QUADRATURE)
    return weights @ function(nodes) / weights.sum()


_QUADRATURE = np.polynomial.hermite_e.hermegauss(80)
