"""Samples in which blocks can be compared: on each axis, a few positions in each of a few blocks.

Such a sample is a whole rearranged matrix, as dense as the array. It shows far weaker structure than as many cells
drawn from all over, and costs the same however large the array is.
"""

from math import ceil, prod, sqrt
from typing import NamedTuple

import numpy as np

from kpdask.basics import Shape
from kpdask.geometry.panels import in_runs
from kpdask.geometry.tiling import compact_tile

# In fewer runs, a multiple of the true block would pass for it. More would open more tiles.
_RUNS = 8
_LINE_STRETCH = 4


class AxisSample(NamedTuple):
    indices: np.ndarray
    """Ascending."""
    block: np.ndarray
    position: np.ndarray
    """Those of each index, numbered within the sample."""
    blocks: int
    positions: int


def sample_counts(shape: Shape, cells: float) -> Shape:
    """How many indices to take on each axis. The last gets more, since lines are read whole."""
    *leading, length = shape
    stretched = compact_tile((*leading, ceil(length / _LINE_STRETCH)), cells / _LINE_STRETCH)
    last = min(length, max(1, round(cells / prod(stretched[:-1]))))
    return (*compact_tile(tuple(leading), cells / last), last)


def sample_axis(length: int, side: int, count: int, rng: np.random.Generator) -> AxisSample:
    """About `count` indices, in as many blocks as positions where the side allows that."""
    grid = ceil(length / side)
    if count >= length:
        blocks = grid
        positions = side
    else:
        positions = min(side, max(round(sqrt(count)), ceil(count / grid)))
        blocks = min(grid, ceil(count / positions))
    block, position = np.divmod(np.arange(blocks * positions), positions)
    indices = in_runs(grid, blocks, _RUNS, rng)[block] * side + in_runs(side, positions, _RUNS, rng)[position]
    is_inside = indices < length
    return AxisSample(indices[is_inside], block[is_inside], position[is_inside], blocks, positions)
