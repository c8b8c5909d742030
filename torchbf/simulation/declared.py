"""Drawing declared inputs: plainly, or from Sobol points and by walking through a data set."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, distributions

from ..definition.inputs import Scenarios, Shocks
from . import sobol, trees

# Raise this whenever the same seed would give other inputs, so that stored runs are refused.
CONSTRUCTION = 1
MOST_COORDINATES = 1024  # Later ones of Sobol's sequence gain too little for their time.
MOST_WAVES = 128  # They carry over 99% of the variance of a Brownian path.


class Block(NamedTuple):
    """So many `rows` from the `first` of a `scrambling` on, which is None for plain draws."""

    rows: int
    first: int
    scrambling: int | None
    plain: np.random.Generator


class Declared:
    """Turns the declarations in `sample` into tensors, whose real numbers have the `dtype`."""

    def __init__(self, sample: Any, dtype: torch.dtype) -> None:
        self._sample, self._dtype = sample, dtype
        self._sources: list[_Source] = []
        trees.apply(lambda leaf: self._sources.append(_source(leaf)), sample)
        # Sobol's first coordinates are the most even, so they go to what matters most in each part.
        ranks = [source.ranks()[:MOST_COORDINATES] for source in self._sources]
        places = np.concatenate(ranks).argsort(kind="stable").argsort()
        own = np.split(places, np.cumsum([len(each) for each in ranks])[:-1])
        self._columns = [torch.from_numpy(each[each < MOST_COORDINATES]) for each in own]

    @torch.no_grad()
    def draw(self, block: Block) -> Any:
        even = torch.empty(block.rows, 0, dtype=torch.float64)
        if block.scrambling is not None and (count := sum(map(len, self._columns))):
            even = sobol.points(count, block.scrambling, block.first, block.rows)
        drawn = (
            source.draw(even[:, columns] if even.numel() else even, block, i)
            for i, (source, columns) in enumerate(zip(self._sources, self._columns, strict=True))
        )
        inputs = trees.apply(lambda _: next(drawn), self._sample)
        return trees.apply(lambda t: t.to(self._dtype) if t.is_floating_point() else t, inputs)


class _Source:
    """One part of a declaration, with so many numbers in its `shape` that can be drawn evenly."""

    shape: tuple[int, ...] = (0,)

    def ranks(self) -> np.ndarray:
        """For each of those numbers, in order: how little it matters."""
        return np.arange(math.prod(self.shape))

    def draw(self, even: Tensor, block: Block, index: int) -> Any:
        """The rows of the declaration's part `index`, from its first coordinates `[n, q]`."""
        raise NotImplementedError

    def _completed(self, even: Tensor, block: Block) -> Tensor:
        """Uniform numbers `[n, *shape]`, none of which is 0."""
        rest = block.plain.random((block.rows, math.prod(self.shape) - even.shape[1]))
        return torch.cat([even, torch.from_numpy(rest).clamp(min=2**-53)], 1).view(-1, *self.shape)


class _Path(_Source):
    """A long path is cut into spans. Their sums are drawn evenly, and the rest plainly."""

    def __init__(self, shocks: Shocks) -> None:
        self._shocks, self._span = shocks, math.ceil(shocks.steps / MOST_WAVES)
        self.shape = math.ceil(shocks.steps / self._span), math.prod(shocks.shape)

    def ranks(self) -> np.ndarray:
        return np.arange(self.shape[0]).repeat(self.shape[1])

    def draw(self, even: Tensor, block: Block, index: int) -> Tensor:
        shape, (spans, sources) = (self._shocks.steps, *self._shocks.shape), self.shape
        if not even.numel():
            return torch.from_numpy(block.plain.standard_normal((block.rows, *shape)))
        sums: Tensor = _waves(spans) @ torch.special.ndtri(self._completed(even, block))
        if self._span == 1:
            return sums.view(-1, *shape)
        # Normals from 24 random bits take a third of the time, and are ample within a span.
        count = block.rows * spans * self._span * sources
        bits = block.plain.bit_generator.random_raw(count // 2 + 1).view(np.int32)[:count]
        within = torch.from_numpy(bits).float().mul_(2**-31 - 2**-55).erfinv_().mul_(math.sqrt(2))
        within = within.view(-1, spans, self._span, sources).double()
        within += sums[:, :, None] / math.sqrt(self._span) - within.mean(dim=2, keepdim=True)
        return within.flatten(1, 2)[:, : shape[0]].reshape(-1, *shape)


class _Data(_Source):
    def __init__(self, scenarios: Scenarios) -> None:
        self._tensors = scenarios.tensors

    def draw(self, even: Tensor, block: Block, index: int) -> Any:
        size = len(self._tensors[0])
        if block.scrambling is None:
            rows = block.plain.integers(size, size=block.rows)
        else:
            epochs, places = np.divmod(block.first + np.arange(block.rows), size)
            rows = np.concatenate(
                [
                    _shuffled(size, block.scrambling, index, epoch)[places[epochs == epoch]]
                    for epoch in np.unique(epochs).tolist()
                ]
            )
        taken = trees.take(self._tensors, rows)
        return taken if len(taken) > 1 else taken[0]


class _Torch(_Source):
    def __init__(self, distribution: distributions.Distribution) -> None:
        while isinstance(distribution, distributions.Independent):
            distribution = distribution.base_dist
        self._distribution, self._device = distribution, _device_of(distribution)
        shape = tuple(distribution.batch_shape + distribution.event_shape)
        try:
            self._inverse(torch.full((1, *shape), 0.5, dtype=torch.float64))
            self.shape = shape
        except NotImplementedError:
            pass

    def draw(self, even: Tensor, block: Block, index: int) -> Tensor:
        if math.prod(self.shape):
            return self._inverse(self._completed(even, block))
        with _seeded(self._device, int(block.plain.integers(2**63))):
            return self._distribution.sample(torch.Size([block.rows]))

    def _inverse(self, uniform: Tensor) -> Tensor:
        if self._device.type == "mps":
            uniform = uniform.float().clamp(2**-24, 1 - 2**-24)
        uniform, distribution = uniform.to(self._device), self._distribution
        if not isinstance(distribution, distributions.MultivariateNormal):
            return distribution.icdf(uniform)
        normals = math.sqrt(2) * (2 * uniform - 1).erfinv()
        moves = torch.einsum("...ij,...j->...i", distribution.scale_tril.to(normals), normals)
        return distribution.loc + moves


class _SciPy(_Source):
    def __init__(self, frozen: Any) -> None:
        self._frozen = frozen
        two = np.asarray(0.0 if hasattr(frozen, "ppf") else frozen.rvs(size=2, random_state=0))
        self._whole = hasattr(frozen, "pmf") or two.dtype.kind in "iub"
        if hasattr(frozen, "ppf"):
            if np.isnan(median := frozen.ppf(0.5)).any():
                raise ValueError("a SciPy distribution in sample gives NaN; check its parameters")
            self.shape = np.shape(median)
            # A table of values need not hold whole ones.
            self._whole &= not np.any(getattr(getattr(frozen, "dist", frozen), "xk", 0) % 1)

    def draw(self, even: Tensor, block: Block, index: int) -> Tensor:
        if math.prod(self.shape):
            drawn = self._frozen.ppf(self._completed(even, block).numpy())
        else:  # A single row would lose its axis.
            drawn = self._frozen.rvs(size=max(2, block.rows), random_state=block.plain)
        return torch.tensor(drawn[: block.rows], dtype=torch.int64 if self._whole else None)


def _source(leaf: Any) -> _Source:
    if isinstance(leaf, Shocks):
        return _Path(leaf)
    if isinstance(leaf, Scenarios):
        return _Data(leaf)
    return _Torch(leaf) if isinstance(leaf, distributions.Distribution) else _SciPy(leaf)


@cache
def _waves(steps: int) -> Tensor:
    """Orthonormal shocks `[steps, steps]` that give a random walk's principal components."""
    odd = 2 * torch.arange(steps, dtype=torch.float64) + 1
    angles = odd.outer(odd) * math.pi / (4 * steps + 2)
    return 2 / math.sqrt(2 * steps + 1) * angles.cos()


@lru_cache(maxsize=16)
def _shuffled(size: int, *key: int) -> np.ndarray:
    return np.random.default_rng(key).permutation(size)


def _device_of(distribution: distributions.Distribution) -> torch.device:
    for part in vars(distribution).values():
        if isinstance(part, Tensor | distributions.Distribution):
            return part.device if isinstance(part, Tensor) else _device_of(part)
    return torch.device("cpu")


@contextmanager
def _seeded(device: torch.device, seed: int) -> Iterator[None]:
    """Torch's distributions take no generator, so the device's own is borrowed and put back."""
    module, where = (torch, ()) if device.type == "cpu" else (getattr(torch, device.type), [device])
    before = module.get_rng_state(*where)
    try:
        module.set_rng_state(torch.Generator(device).manual_seed(seed).get_state(), *where)
        yield
    finally:
        module.set_rng_state(before, *where)
