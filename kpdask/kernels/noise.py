"""Normal noise that is a function of a key and of each cell's position, so that any box of it can be made alone."""

from collections.abc import Sequence
from functools import cache
from math import prod
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from kpdask.kernels.folds import mix, mix_one
from kpdask.kernels.jit import kernel
from kpdask.kernels.tiles import outer_sum

# So many of a hash's bits choose a value. The values reach 4.3 deviations, and their table stays in the cache.
_BITS = 16
_TAPS = 3
# The correlation of a lattice's noise is tabled at this many lags for each spacing.
_LAGS_PER_SPACING = 32


def key_of(*numbers: int) -> int:
    """One key for several whole numbers, in which their order counts."""
    key = 0
    for number in numbers:
        key = int(mix(np.array([number % 2**64], np.uint64), key)[0])
    return key


@cache
def _normal_values() -> np.ndarray:
    return ndtri((np.arange(2**_BITS) + 0.5) / 2**_BITS).astype(np.float32)


@kernel
def _look_up(by_line: np.ndarray, by_place: np.ndarray, values: np.ndarray) -> np.ndarray:
    noise = np.empty((len(by_line), len(by_place)), np.float32)
    for line in range(len(by_line)):
        for place in range(len(by_place)):
            noise[line, place] = values[mix_one(by_place[place], by_line[line]) >> np.uint64(64 - _BITS)]
    return noise


def white_noise(picks: Sequence[np.ndarray], key: int) -> np.ndarray:
    """For the Cartesian product of `picks`, in its shape."""
    parts = [mix(index, key_of(key, axis)).view(np.int64) for axis, index in enumerate(picks)]
    by_line = outer_sum(parts[:-1]).view(np.uint64)
    return _look_up(by_line, parts[-1].view(np.uint64), _normal_values()).reshape(tuple(map(len, picks)))


class Lattice(NamedTuple):
    """The nodes around some indices on one axis, from whose noise a smooth one of unit variance is made."""

    nodes: np.ndarray
    first: np.ndarray
    """For each index, the place in `nodes` of the first that it draws on."""
    weights: np.ndarray

    @classmethod
    def around(cls, index: np.ndarray, spacing: int, phase: float) -> "Lattice":
        """`phase`, from 0 to 1, moves the nodes."""
        positions = index / spacing + phase
        node = np.floor(positions).astype(np.int64)
        nodes = np.unique(np.add.outer(np.unique(node), np.arange(_TAPS)))
        return cls(nodes, np.searchsorted(nodes, node), _spline_weights(positions - node).astype(np.float32))

    def add_smoothed(self, at_nodes: np.ndarray, axis: int, total: np.ndarray) -> None:
        """`total` has the indices along `axis`, where `at_nodes` has the nodes."""
        outer = prod(total.shape[:axis])
        inner = prod(total.shape[axis + 1 :])
        _add_smoothed(at_nodes.reshape(outer, -1, inner), self.first, self.weights, total.reshape(outer, -1, inner))


def _spline_weights(fraction: np.ndarray) -> np.ndarray:
    """Those of a quadratic B-spline, scaled so that their squares add up to one."""
    weights = np.stack([(1 - fraction) ** 2, 1 + 2 * fraction * (1 - fraction), fraction**2], axis=-1)
    return weights / np.linalg.norm(weights, axis=-1, keepdims=True)


@kernel
def _add_smoothed(at_nodes: np.ndarray, first: np.ndarray, weights: np.ndarray, total: np.ndarray) -> None:
    outers, length, inners = total.shape
    for outer in range(outers):
        for index in range(length):
            node = np.uint64(first[index])
            before = weights[index, 0]
            own = weights[index, 1]
            after = weights[index, 2]
            for inner in range(inners):
                total[outer, index, inner] += (
                    before * at_nodes[outer, node, inner]
                    + own * at_nodes[outer, node + np.uint64(1), inner]
                    + after * at_nodes[outer, node + np.uint64(2), inner]
                )


@cache
def _correlations() -> np.ndarray:
    """At each tabled lag, averaged over the phases."""
    weights = _spline_weights((np.arange(_LAGS_PER_SPACING) + 0.5) / _LAGS_PER_SPACING)
    bump = weights.T[::-1].ravel()
    return np.correlate(bump, bump, "full")[len(bump) - 1 :] / _LAGS_PER_SPACING


def lattice_correlation(lags: np.ndarray, spacing: int) -> np.ndarray:
    correlations = _correlations()
    return np.interp(np.abs(lags) / spacing * _LAGS_PER_SPACING, np.arange(len(correlations)), correlations, right=0)
