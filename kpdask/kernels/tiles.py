"""The staged form of a tile.

A tile is seen as lines along its last axis. It keeps its observed cells alone, as compressed sparse rows.
"""

from collections.abc import Sequence
from functools import partial
from math import prod
from typing import NamedTuple

import numpy as np

from kpdask.basics import Shape
from kpdask.kernels.jit import kernel


class Tile(NamedTuple):
    starts: np.ndarray
    """uint32: where each line's cells begin"""
    places: np.ndarray
    """uint32: each cell's position along its line, ascending within the line"""
    values: np.ndarray


@kernel
def _pack(lines: np.ndarray, mask: np.ndarray, starts: np.ndarray, places: np.ndarray, values: np.ndarray) -> None:
    size = np.uint64(0)
    for line in range(lines.shape[0]):
        allowed = mask[min(line, len(mask) - 1)]
        for place in range(lines.shape[1]):
            value = lines[line, place]
            places[size] = place
            values[size] = value
            # Only NaN differs from itself. The next cell overwrites one that is not kept, which takes no branch.
            size += np.uint64((value == value) & allowed[place])
        starts[line + 1] = size


def pack_dense(dense: np.ndarray, mask: np.ndarray | None = None) -> Tile:
    lines = np.ascontiguousarray(dense).reshape(-1, dense.shape[-1]).view()
    lines.flags.writeable = False
    starts = np.zeros(len(lines) + 1, np.uint32)
    places = np.empty(lines.size + 1, np.uint32)
    values = np.empty(lines.size + 1, lines.dtype)
    if mask is None:
        allowed = np.ones((1, lines.shape[1]), bool)
    else:
        allowed = np.require(mask, bool, ("C", "W")).reshape(lines.shape)
    _pack(lines, allowed, starts, places, values)
    return Tile(starts, places[: starts[-1]], values[: starts[-1]])


def pack_listed(flat: np.ndarray, values: np.ndarray, shape: Shape) -> Tile:
    """A tile from positions in C order, in any sequence. A repeated cell gets the mean of its values."""
    order = np.argsort(flat, kind="stable")
    flat = flat[order]
    values = values[order]
    first = np.flatnonzero(np.diff(flat, prepend=-1))
    if len(first) < len(flat):
        sums = np.add.reduceat(values, first, dtype=np.float64)
        values = (sums / np.diff(first, append=len(flat))).astype(values.dtype)
        flat = flat[first]
    starts = np.searchsorted(flat, np.arange(prod(shape[:-1]) + 1) * shape[-1])
    return Tile(starts.astype(np.uint32), (flat % shape[-1]).astype(np.uint32), values)


@partial(kernel, fastmath={"reassoc"})
def moments(values: np.ndarray, unit: float) -> tuple[float, float]:
    """The mean and the deviation, in units of `unit`."""
    count = max(1, len(values))
    summed = 0.0
    squares = 0.0
    for cell in range(len(values)):
        summed += values[cell] / unit
    for cell in range(len(values)):
        squares += (values[cell] / unit - summed / count) ** 2
    return summed / count, (squares / count) ** 0.5


def without_places(tile: Tile, width: int, dropped: np.ndarray) -> Tile:
    """Without the cells at these places in C order, where lines are `width` long."""
    if not len(dropped):
        return tile
    line_of_cells = np.repeat(np.arange(len(tile.starts) - 1), np.diff(tile.starts))
    places = line_of_cells * width + tile.places
    cells = np.searchsorted(places, dropped).clip(max=len(places) - 1)
    cells = cells[places[cells] == dropped] if len(places) else cells[:0]
    starts = (tile.starts - np.searchsorted(cells, tile.starts)).astype(np.uint32)
    return Tile(starts, np.delete(tile.places, cells), np.delete(tile.values, cells))


def cell_indices(tile: Tile, shape: Shape, cells: slice) -> tuple[np.ndarray, ...]:
    """The indices, within the tile, of a stretch of its observed cells."""
    counts = np.diff(np.clip(tile.starts, cells.start, cells.stop))
    occupied = np.flatnonzero(counts)
    lines = np.unravel_index(occupied, shape[:-1]) if len(shape) > 1 else ()
    return (*(np.repeat(index, counts[occupied]) for index in lines), tile.places[cells].astype(np.int64))


def outer_sum(parts: Sequence[np.ndarray]) -> np.ndarray:
    """Every sum of one entry from each part, in C order."""
    sums = parts[0] if parts else np.zeros(1, np.int64)
    for part in parts[1:]:
        sums = (sums[:, None] + part).ravel()
    return sums


@kernel
def read_bits(packed: np.ndarray, lines: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The bit at each sum of a line's start and a place."""
    bits = np.empty((len(lines), len(places)), np.bool_)
    for line in range(len(lines)):
        for place in range(len(places)):
            at = np.uint64(lines[line] + places[place])
            bits[line, place] = packed[at >> np.uint64(3)] & (np.uint64(128) >> (at & np.uint64(7)))
    return bits
