"""Test arrays whose every number is a function of the seed and its position, so any box can be made alone."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod

import numpy as np

from kpdask.basics import Shape
from kpdask.kernels.folds import mix
from kpdask.kernels.streams import PAIRED_PARTS, SIMULATED_GAPS, SIMULATED_NOISE

_BATCH = 1 << 15
"""Numbers drawn at a time: few enough to stay in the processor's cache."""
_SCATTER = np.uint64(0xD1342543DE82EF95)
"""An odd multiplier, so that one key's numbers are not another's moved along."""


def stream(seed: int, *purpose: int) -> int:
    """The key of a random stream that is independent of those for other seeds and purposes."""
    return int(np.random.SeedSequence(seed, spawn_key=purpose).generate_state(1, np.uint64)[0])


def _bits(key: int, numbers: np.ndarray) -> np.ndarray:
    return mix(numbers.astype(np.uint64) * _SCATTER, key)


def _gaussian(key: int, numbers: np.ndarray) -> np.ndarray:
    """The standard normal draw with each number, by Box and Muller's method."""
    bits = _bits(key, numbers)
    radius = np.sqrt(-2 * np.log(((bits >> np.uint64(32)) + 0.5) * 2.0**-32))
    angle = bits.astype(np.uint32).astype(np.float32) * np.float32(2 * np.pi * 2.0**-32)
    return radius * np.cos(angle)


def _numbers(indices: Sequence[np.ndarray], shape: Shape) -> np.ndarray:
    """The C-order number of each cell in the outer product of per-axis indices."""
    return sum((index * prod(shape[axis + 1 :]) for axis, index in enumerate(np.ix_(*indices))), np.array(0))


@dataclass(frozen=True)
class GaussianFactor:
    """Independent normal entries."""

    shape: Shape
    key: int
    scale: float = 1.0

    def at(self, indices: Sequence[np.ndarray]) -> np.ndarray:
        return self.scale * _gaussian(self.key, _numbers(indices, self.shape))


@dataclass(frozen=True)
class PairedFactor:
    """The paper's factors: two halves along one axis, each a mixture of two orthonormal random arrays."""

    parts: tuple[GaussianFactor, GaussianFactor]
    axis: int
    interleaved: bool
    weights: np.ndarray
    """The weight of each Gaussian part (columns) in each half (rows)."""

    @classmethod
    def of(cls, shape: Shape, key: int, axis: int, interleaved: bool, mixture: np.ndarray) -> "PairedFactor":
        half = tuple(-(-size // 2) if each == axis else size for each, size in enumerate(shape))
        first, second = (GaussianFactor(half, stream(key, part)) for part in PAIRED_PARTS)
        parts = (first, second)
        gram = np.zeros((2, 2))
        for start in range(0, prod(half), _BATCH):
            numbers = np.arange(start, min(start + _BATCH, prod(half)))
            draws = np.stack([_gaussian(part.key, numbers) for part in parts])
            gram += draws @ draws.T
        return cls(parts, axis, interleaved, mixture @ np.linalg.inv(np.linalg.cholesky(gram)))

    def at(self, indices: Sequence[np.ndarray]) -> np.ndarray:
        along = indices[self.axis]
        if self.interleaved:
            within, half = np.divmod(along, 2)
        else:
            half, within = np.divmod(along, self.parts[0].shape[self.axis])
        inner = [within if axis == self.axis else index for axis, index in enumerate(indices)]
        first, second = (np.moveaxis(part.at(inner), self.axis, -1) for part in self.parts)
        return np.moveaxis(first * self.weights[half, 0] + second * self.weights[half, 1], -1, self.axis)


Factor = GaussianFactor | PairedFactor


@dataclass(frozen=True)
class Product:
    """The Kronecker product of A, over the grid, and B, over the block."""

    block: Shape
    a: Factor
    b: Factor

    def at(self, indices: Sequence[np.ndarray]) -> np.ndarray:
        blocks, positions = zip(*map(np.divmod, indices, self.block), strict=True)
        return _spread(self.a, blocks) * _spread(self.b, positions)


def _spread(factor: Factor, indices: Sequence[np.ndarray]) -> np.ndarray:
    """The factor at indices that repeat, each entry being drawn once."""
    distinct, repeats = zip(*(np.unique(index, return_inverse=True) for index in indices), strict=True)
    values = factor.at(distinct).astype(np.float32)
    for axis in reversed(range(len(repeats))):
        values = values.take(repeats[axis], axis)
    return values


@dataclass(frozen=True)
class Simulation:
    """A sum of products, with noise, observed at random. It holds keys, and no factor."""

    shape: Shape
    products: tuple[Product, ...]
    noise: float
    rate: float
    seed: int

    def truth(self, box: tuple[slice, ...]) -> np.ndarray:
        indices = [np.arange(side.start, side.stop) for side in box]
        total = self.products[0].at(indices)
        for product in self.products[1:]:
            total += product.at(indices)
        return total

    def observe(self, box: tuple[slice, ...], truth: np.ndarray) -> np.ndarray:
        """The box's truth with noise added and NaN at the gaps."""
        cells = _numbers([np.arange(side.start, side.stop) for side in box], self.shape).ravel()
        signal = truth.ravel()
        data = np.full(truth.size, np.nan, np.float32)
        gap_key = stream(self.seed, SIMULATED_GAPS)
        noise_key = stream(self.seed, SIMULATED_NOISE)
        threshold = np.uint64(min(int(self.rate * 2**64), 2**64 - 1))
        for start in range(0, cells.size, _BATCH):
            seen = start + np.flatnonzero(_bits(gap_key, cells[start : start + _BATCH]) <= threshold)
            data[seen] = signal[seen] + self.noise * _gaussian(noise_key, cells[seen])
        return data.reshape(truth.shape)
