"""The staged form of a tile, and the copying of its cells into rows of a rearranged matrix.

A tile is seen as lines along its last axis. It keeps its observed cells alone, as compressed sparse rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from math import prod
from typing import NamedTuple

import numpy as np

from kpdask.basics import Shape
from kpdask.kernels.jit import inner_kernel, kernel
from kpdask.kernels.simd import prefetch

_LINES_AHEAD = 2


class Tile(NamedTuple):
    starts: np.ndarray
    """uint32: where each line's cells begin"""
    places: np.ndarray
    """uint32: each cell's position along its line, ascending within the line"""
    values: np.ndarray


@dataclass(frozen=True)
class AxisMap:
    """The wanted indices along one axis of a tile, ascending, and what each adds to a cell's row and column."""

    extent: int
    wanted: np.ndarray
    row: np.ndarray
    column: np.ndarray

    @cached_property
    def along_a_line(self) -> tuple[np.ndarray, int, np.ndarray, np.ndarray]:
        """The last fields of a route."""
        first = np.flatnonzero(np.diff(self.wanted, prepend=-2) > 1)
        starts = self.wanted[first]
        runs = np.column_stack([starts, starts + np.diff(first, append=len(self.wanted)), starts - first])
        return runs, self.extent, self.row.astype(np.uint32), self.column.astype(np.uint32)


@kernel
def _pack(lines: np.ndarray, mask: np.ndarray, starts: np.ndarray, places: np.ndarray, values: np.ndarray) -> None:
    size = np.uint64(0)
    for line in range(lines.shape[0]):
        allowed = mask[min(line, len(mask) - 1)]
        for place in range(lines.shape[1]):
            value = lines[line, place]
            places[size], values[size] = place, value
            size += np.uint64((value == value) & allowed[place])
        starts[line + 1] = size


def pack_dense(dense: np.ndarray, mask: np.ndarray | None = None) -> Tile:
    lines = np.ascontiguousarray(dense).reshape(-1, dense.shape[-1]).view()
    lines.flags.writeable = False
    starts = np.zeros(len(lines) + 1, np.uint32)
    places, values = np.empty(lines.size + 1, np.uint32), np.empty(lines.size + 1, lines.dtype)
    allowed = (
        np.ones((1, lines.shape[1]), bool) if mask is None else np.require(mask, bool, ("C", "W")).reshape(lines.shape)
    )
    _pack(lines, allowed, starts, places, values)
    return Tile(starts, places[: starts[-1]], values[: starts[-1]])


def pack_listed(flat: np.ndarray, values: np.ndarray, shape: Shape) -> Tile:
    """A tile from positions in C order, in any sequence. A repeated cell gets the mean of its values."""
    order = np.argsort(flat, kind="stable")
    flat, values = flat[order], values[order]
    first = np.flatnonzero(np.diff(flat, prepend=-1))
    if len(first) < len(flat):
        sums = np.add.reduceat(values, first, dtype=np.float64)
        flat, values = flat[first], (sums / np.diff(first, append=len(flat))).astype(values.dtype)
    starts = np.searchsorted(flat, np.arange(prod(shape[:-1]) + 1) * shape[-1])
    return Tile(starts.astype(np.uint32), (flat % shape[-1]).astype(np.uint32), values)


@partial(kernel, fastmath={"reassoc"})
def moments(values: np.ndarray, unit: float) -> tuple[float, float]:
    """The mean and the deviation, in units of `unit`."""
    count, summed, squares = max(1, len(values)), 0.0, 0.0
    for cell in range(len(values)):
        summed += values[cell] / unit
    for cell in range(len(values)):
        squares += (values[cell] / unit - summed / count) ** 2
    return summed / count, (squares / count) ** 0.5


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


class Route(NamedTuple):
    """Where the cells of one tile go in a panel."""

    lines: np.ndarray
    line_row: np.ndarray
    line_column: np.ndarray
    runs: np.ndarray
    """The stretches along a line that are wanted: start, stop, and how far before them their table entries lie."""
    extent: int
    place_row: np.ndarray
    place_column: np.ndarray


def route(axes: Sequence[AxisMap]) -> Route:
    *leading, last = axes
    extents = [axis.extent for axis in leading]
    return Route(
        outer_sum([axis.wanted * prod(extents[a + 1 :]) for a, axis in enumerate(leading)]),
        outer_sum([axis.row for axis in leading]),
        outer_sum([axis.column for axis in leading]),
        *last.along_a_line,
    )


@inner_kernel
def _fetch_line(tile: Tile, lines: np.ndarray, number: int, start: int, stop: int, extent: int) -> None:
    """Prefetch where a later line's stretch would lie if its cells were spread evenly."""
    if number < len(lines):
        first = np.int64(tile.starts[lines[number]])
        share = (np.int64(tile.starts[lines[number] + 1]) - first) / extent
        for cell in range(first + int(start * share), first + min(int(stop * share), int(start * share) + 256) + 1, 16):
            prefetch(tile.places, cell)
            prefetch(tile.values, cell)


@inner_kernel
def _seek(places: np.ndarray, begin: int, end: int, wanted: int) -> int:
    """The first cell at or past position `wanted`. It gallops, as that cell is often near."""
    step = 1
    while begin + step < end and places[begin + step] < wanted:
        begin += step
        step *= 2
    end = min(end, begin + step)
    while begin < end:
        middle = (begin + end) // 2
        if places[middle] < wanted:
            begin = middle + 1
        else:
            end = middle
    return begin


@kernel
def copy_cells(
    tile: Tile,
    folds: np.ndarray,
    path: Route,
    centre: float,
    scale: float,
    cursor: np.ndarray,
    out_columns: np.ndarray,
    out_values: np.ndarray,
    out_folds: np.ndarray,
) -> None:
    """Append the wanted cells to their rows, advancing `cursor`. With empty outputs it only counts them."""
    starts, places, values = tile
    lines, line_row, line_column, runs, extent, place_row, place_column = path
    counting, with_folds, inverse = len(out_values) == 0, len(out_folds) > 0, 1.0 / scale
    for number in range(len(lines)):
        stop, end = np.int64(starts[lines[number]]), np.int64(starts[lines[number] + 1])
        row, column = np.uint64(line_row[number]), np.uint32(line_column[number])
        for run in range(len(runs)):
            begin = stop if runs[run, 0] == 0 else _seek(places, stop, end, runs[run, 0])
            stop = end if runs[run, 1] == extent else _seek(places, begin, end, runs[run, 1])
            skipped = np.uint64(runs[run, 2])
            _fetch_line(tile, lines, number + _LINES_AHEAD, runs[run, 0], runs[run, 1], extent)
            if counting:
                for cell in range(np.uint64(begin), np.uint64(stop)):
                    cursor[row + place_row[places[cell] - skipped]] += np.uint64(1)
                continue
            for cell in range(np.uint64(begin), np.uint64(stop)):
                place = places[cell] - skipped
                target = row + place_row[place]
                at = cursor[target]
                cursor[target] = at + np.uint64(1)
                out_columns[at] = column + place_column[place]
                out_values[at] = (values[cell] - centre) * inverse
                if with_folds:
                    out_folds[at] = folds[cell]


@kernel
def scatter_cells(
    tile: Tile, folds: np.ndarray, fold: int, path: Route, centre: float, scale: float, out: np.ndarray
) -> None:
    """Write the wanted cells that are not of `fold` into dense lines, which are the route's rows."""
    starts, places, values = tile
    lines, line_row, _, runs, extent, _, place_column = path
    inverse = 1.0 / scale
    for number in range(len(lines)):
        stop, end, row = (
            np.int64(starts[lines[number]]),
            np.int64(starts[lines[number] + 1]),
            np.uint64(line_row[number]),
        )
        for run in range(len(runs)):
            begin = stop if runs[run, 0] == 0 else _seek(places, stop, end, runs[run, 0])
            stop = end if runs[run, 1] == extent else _seek(places, begin, end, runs[run, 1])
            skipped = np.uint64(runs[run, 2])
            _fetch_line(tile, lines, number + _LINES_AHEAD, runs[run, 0], runs[run, 1], extent)
            for cell in range(np.uint64(begin), np.uint64(stop)):
                if not fold or folds[cell] != fold:
                    out[row, place_column[places[cell] - skipped]] = (values[cell] - centre) * inverse


@kernel
def paste_cells(tile: Tile, path: Route, flags: np.ndarray, out: np.ndarray) -> None:
    """Mark the wanted cells in flat dense arrays, where the route puts their rows."""
    starts, places, values = tile
    lines, line_row, _, runs, _, place_row, _ = path
    for number in range(len(lines)):
        first, end = np.int64(starts[lines[number]]), np.int64(starts[lines[number] + 1])
        begin = _seek(places, first, end, runs[0, 0])
        for cell in range(np.uint64(begin), np.uint64(_seek(places, begin, end, runs[0, 1]))):
            at = np.uint64(line_row[number]) + place_row[places[cell] - np.uint64(runs[0, 2])]
            flags[at], out[at] = 0, values[cell]


@kernel
def read_bits(packed: np.ndarray, lines: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The bit at each sum of a line's start and a place."""
    bits = np.empty((len(lines), len(places)), np.bool_)
    for line in range(len(lines)):
        for place in range(len(places)):
            at = np.uint64(lines[line] + places[place])
            bits[line, place] = packed[at >> np.uint64(3)] & (np.uint64(128) >> (at & np.uint64(7)))
    return bits
