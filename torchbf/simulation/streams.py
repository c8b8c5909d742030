"""Random inputs by position, the same however they are batched."""

import hashlib
import secrets
from collections import OrderedDict
from enum import IntEnum
from typing import Any

import numpy as np
import numpy.typing as npt
import torch
from torch import Tensor

from .. import checks
from ..definition.inputs import is_declared
from ..definition.problem import Problem
from ..results.failures import blaming
from . import sobol, trees
from .declared import Block, Declared

Positions = npt.NDArray[np.int64]

BLOCK_BYTES = 2**18
BLOCK_ROWS = 1024
CACHE_BYTES = 2**27
# Even inputs are scrambled anew after so many, which makes them independent of those before.
SCRAMBLING = 2**sobol.BITS


class Purpose(IntEnum):
    """Each use of a seed has a stream of its own, so that none repeats another's inputs."""

    SEARCH = 0
    SOLVER = 1
    EVALUATION = 2
    VALIDATION = 3
    START = 4


def resolve_seed(seed: int | None) -> int:
    """Check a seed, or draw one without touching any global random state."""
    return secrets.randbits(32) if seed is None else checks.whole("seed", seed, minimum=0)


def make_generator(seed: int, *key: int, device: torch.device | str = "cpu") -> torch.Generator:
    """A generator for one `key` under `seed`."""
    return torch.Generator(device).manual_seed(_derived(seed, *key))


def _derived(seed: int, *key: int) -> int:
    # Hashed, not added: a CPU generator keeps only the low 32 bits of its seed.
    return int(np.random.SeedSequence(seed, spawn_key=key).generate_state(1, np.uint64)[0])


class Stream:
    """An endless sequence of a problem's random inputs.

    Inputs are drawn in fixed blocks, each from its own generator, because a short draw from
    torch is not a prefix of a longer one. They are independent, unless they are to be `even`.
    """

    def __init__(self, problem: Problem, seed: int, purpose: Purpose, even: bool = False) -> None:
        self._sample, self._even = problem.sample or _sample_seeds, even
        self._declared = None
        if is_declared(problem.sample):
            self._declared = Declared(problem.sample, problem.dtype)
        self.device = problem.device
        # Not every device draws integers up to 2**32.
        self._drawn_on = problem.device if problem.sample else torch.device("cpu")
        self._seed, self._purpose = seed, purpose
        self._cache: OrderedDict[int, Any] = OrderedDict()
        sizes: list[int] = []
        trees.apply(lambda leaf: sizes.append(leaf.nbytes), self._draw(block=0, rows=1))
        self.row_bytes = max(1, sum(sizes))
        self._block_rows = max(1, min(BLOCK_ROWS, BLOCK_BYTES // self.row_bytes))
        if self._declared is not None:  # No block may straddle two scramblings.
            most = 2 * BLOCK_BYTES // self.row_bytes
            self._block_rows = min(BLOCK_ROWS, 1 << most.bit_length())
        self._capacity = max(1, CACHE_BYTES // (self.row_bytes * self._block_rows))

    def take(self, positions: Positions) -> Any:
        """A copy of the inputs at `positions` `[m]`, in the structure that `sample` returns."""
        if not len(positions):
            return trees.take(self._block(0), positions)
        blocks, offsets = np.divmod(positions, self._block_rows)
        order = np.argsort(blocks, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(blocks[order])) + 1)
        parts = [trees.take(self._block(int(blocks[rows[0]])), offsets[rows]) for rows in groups]
        if len(parts) == 1:
            return parts[0]
        whole = trees.concatenate(parts)
        return whole if (np.diff(blocks) >= 0).all() else trees.take(whole, np.argsort(order))

    def _block(self, block: int) -> Any:
        if block not in self._cache:
            self._cache[block] = self._draw(block, self._block_rows)
            if len(self._cache) > self._capacity:
                self._cache.popitem(last=False)
        self._cache.move_to_end(block)
        return self._cache[block]

    def _draw(self, block: int, rows: int) -> Any:
        def checked(leaf: Any) -> Tensor:
            if not isinstance(leaf, Tensor | np.ndarray) or leaf.shape[:1] != (rows,):
                found = list(leaf.shape) if hasattr(leaf, "shape") else type(leaf).__name__
                raise ValueError(
                    f"sample({rows}, generator) must return a tensor of shape [{rows}, ...], "
                    f"or a tuple or dict of them, but gave {found}"
                )
            return torch.as_tensor(leaf, device=self.device).detach().clone()

        if self._declared is not None:
            number, first = divmod(block * rows, SCRAMBLING)
            scrambling = _derived(self._seed, self._purpose, number, 0) if self._even else None
            plain = np.random.default_rng(_derived(self._seed, self._purpose, block))
            drawn = self._declared.draw(Block(rows, first, scrambling, plain))
            return trees.apply(lambda leaf: leaf.to(self.device).contiguous(), drawn)
        generator = make_generator(self._seed, self._purpose, block, device=self._drawn_on)
        with blaming("the problem's sample function"):
            inputs = self._sample(rows, generator)
        return trees.apply(checked, inputs)


class PrivatePositions:
    """Without common random numbers, gives each point's replications positions of their own."""

    def __init__(self) -> None:
        self._spans: dict[bytes, list[tuple[int, int, int]]] = {}
        self._unused = 0

    def of(self, point: bytes, start: int, count: int) -> Positions:
        """Positions of a point's replications from `start` on; the same when asked again."""
        # By a digest, since a point may have thousands of variables.
        spans = self._spans.setdefault(hashlib.blake2b(point, digest_size=16).digest(), [])
        positions = np.full(count, -1, dtype=np.int64)
        # Oldest last: a newer span may straddle replications that already had positions.
        for first, stop, shift in reversed(spans):
            if (begin := max(first, start)) < (end := min(stop, start + count)):
                positions[begin - start : end - start] = np.arange(begin, end) + shift
        if len(new := np.flatnonzero(positions < 0)):
            first, stop = start + int(new[0]), start + int(new[-1]) + 1
            shift = self._unused - first
            spans.append((first, stop, shift))
            positions[new] = start + new + shift
            self._unused += stop - first
        return positions


def _sample_seeds(n: int, generator: torch.Generator) -> Tensor:
    return torch.randint(2**32, (n,), generator=generator, device=generator.device)
