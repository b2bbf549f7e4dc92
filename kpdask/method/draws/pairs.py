"""Sums of products over all pairs of listed cells, by how far apart the two lie on each axis.

Each axis has a ladder of nested boxes, from single indices to the whole axis. A pair's rung is that of the smallest
box that holds both. The square of a box's sum has all its pairs, so no pair is ever listed.
"""

from collections.abc import Sequence
from functools import reduce
from math import prod

import numpy as np
import scipy.sparse

from kpdask.method.draws.field import WHOLE_AXIS, correlation_at

Ladder = tuple[int, ...]
"""The sides of the boxes on one axis. They begin at 1, each divides the next, and the last may be WHOLE_AXIS."""

# With rungs this many times apart, two or three components follow any falling correlation.
_LEAST_RATIO = 3
# Bounds the time of a fit, which tries a component for each choice of rungs.
_MOST_CHOICES = 160
# Lags are taken one by one while they are short, and then in so many classes in all.
_LAG_CLASSES = 400


def ladders_for(lengths: Sequence[int]) -> list[Ladder]:
    ratio = _LEAST_RATIO
    while True:
        ladders = [_ladder(length, ratio) for length in lengths]
        if prod(map(len, ladders)) <= _MOST_CHOICES or ratio > max(lengths):
            return ladders
        ratio += 1


def _ladder(length: int, ratio: int) -> Ladder:
    """A box of over half of the axis says no more than the whole of it."""
    if length == 1:
        return (1,)
    sides = [1]
    while 2 * sides[-1] * ratio <= length:
        sides.append(sides[-1] * ratio)
    return (*sides, WHOLE_AXIS)


def squared_box_sums(
    trials: np.ndarray, indices: np.ndarray, values: np.ndarray, ladders: Sequence[Ladder]
) -> np.ndarray:
    """By the rung on each axis, and by the column of `values`. Cells of different `trials` share no box."""
    return _along_axes([trials, *indices], values, list(ladders), axis=1)


def _along_axes(positions: list[np.ndarray], sums: np.ndarray, ladders: list[Ladder], axis: int) -> np.ndarray:
    if not ladders:
        return np.einsum("ij,ij->j", sums, sums)
    by_rung = []
    last_side = 1
    for side in ladders[0]:
        if side != 1:
            boxes = np.zeros_like(positions[axis]) if side == WHOLE_AXIS else positions[axis] // (side // last_side)
            positions, sums = _merged([*positions[:axis], boxes, *positions[axis + 1 :]], sums)
        by_rung.append(_along_axes(positions, sums, ladders[1:], axis + 1))
        last_side = side
    return np.array(by_rung)


def _merged(positions: list[np.ndarray], sums: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    keys = np.ravel_multi_index(tuple(positions), [index.max() + 1 for index in positions])
    distinct, boxes = np.unique(keys, return_inverse=True)
    count = len(keys)
    adding = scipy.sparse.csc_array((np.ones(count), boxes, np.arange(count + 1)), shape=(len(distinct), count))
    any_cell = np.empty(len(distinct), np.int64)
    any_cell[boxes] = np.arange(count)
    return [index[any_cell] for index in positions], adding @ sums


def by_rungs(squared_sums: np.ndarray) -> np.ndarray:
    """From all the pairs in each kind of box, to those that no smaller one holds. The rungs become one axis."""
    for axis in range(squared_sums.ndim - 1):
        squared_sums = np.diff(squared_sums, axis=axis, prepend=0)
    return squared_sums.reshape(-1, squared_sums.shape[-1])


def rungs_below(ladders: Sequence[Ladder]) -> np.ndarray:
    """For each choice of rungs, the number of that which is one lower on every axis that has a lower one."""
    shape = tuple(map(len, ladders))
    return np.ravel_multi_index(tuple(np.maximum(np.indices(shape) - 1, 0)), shape).ravel()


def mean_correlations(ladders: Sequence[Ladder], lengths: Sequence[int], weights: np.ndarray) -> np.ndarray:
    """By the rungs of a pair, the column of `weights` and the scales of a component.

    `weights` counts the pairs of each choice of rungs. Cells are bunched in holes, so many pairs that only a large box
    holds are neighbours across the edge of a small one. The counts show how far: the density of pairs at each lag is
    taken for a mixture of the components' own correlations.
    """
    on_axes = [_moments_on_axis(ladder, length) for ladder, length in zip(ladders, lengths, strict=True)]
    counts, singles, doubles = (reduce(np.kron, each) for each in zip(*on_axes, strict=True))
    mixture = np.linalg.solve(singles, weights / counts[:, None])
    sums = np.einsum("rbk,bw->rwk", doubles, mixture, optimize=True) * counts[:, None, None]
    return np.clip(sums / np.where(weights > 0, weights, np.inf)[..., None], 0, 1)


def _moments_on_axis(ladder: Ladder, length: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For the pairs of each rung: their number, and the means of each correlation and of each two's product."""
    edges = np.unique(np.append(0, np.geomspace(1, length, _LAG_CLASSES).round()))
    lags = (edges[:-1] + edges[1:] - 1) / 2
    # Each lag but 0 comes in both directions.
    times = np.diff(edges) * np.where(lags > 0, 2, 1)
    in_boxes = []
    for side in ladder:
        size = length if side == WHOLE_AXIS else side
        boxes, rest = divmod(length, size)
        in_boxes.append(times * (boxes * np.maximum(size - lags, 0) + np.maximum(rest - lags, 0)))
    pairs = np.diff(in_boxes, axis=0, prepend=0)
    counts = pairs.sum(axis=1)
    shares = pairs / counts[:, None]
    correlations = np.array([correlation_at(lags, scale) for scale in ladder])
    return counts, shares @ correlations.T, np.einsum("rd,bd,kd->rbk", shares, correlations, correlations)
