"""The copying of a tile's cells into rows of a rearranged matrix, or into a dense box."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import NamedTuple

import numpy as np

from kpdask.basics import cached
from kpdask.kernels.jit import inner_kernel, kernel
from kpdask.kernels.simd import prefetch
from kpdask.kernels.tiles import Tile, outer_sum

_AHEAD = 6


@dataclass(frozen=True)
class AxisMap:
    """The wanted indices along one axis of a tile, ascending, and what each adds to a cell's row and column."""

    extent: int
    wanted: np.ndarray
    row: np.ndarray
    column: np.ndarray

    @cached
    def along_a_line(self) -> tuple[np.ndarray, int, np.ndarray, np.ndarray]:
        """The last fields of a route."""
        first = np.flatnonzero(np.diff(self.wanted, prepend=-2) > 1)
        starts = self.wanted[first]
        runs = np.column_stack([starts, starts + np.diff(first, append=len(self.wanted)), starts - first])
        return runs, self.extent, self.row.astype(np.uint32), self.column.astype(np.uint32)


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
def _seek(places: np.ndarray, begin: int, end: int, wanted: int, extent: int) -> int:
    """The first cell at or past position `wanted`. It starts from where that would be if the cells were even."""
    if begin == end or places[begin] >= wanted:
        return begin
    first = np.int64(places[begin])
    guess, reach = begin + int((end - begin) * ((wanted - first) / (extent - first))), 8
    low, high = max(begin, guess - reach), min(end, guess + reach)
    while places[low] >= wanted or (high < end and places[high] < wanted):
        reach *= 4
        low, high = max(begin, guess - reach), min(end, guess + reach)
    # Halving without branches, which could not be predicted.
    size = high - low
    while size > 1:
        half = size >> 1
        low += half * (places[np.uint64(low + half)] < wanted)
        size -= half
    return low + 1


@kernel
def find_stretches(starts: np.ndarray, places: np.ndarray, path: Route) -> np.ndarray:
    """For each wanted run of a line that has cells: the line's number in the route, the run's, and the cells' range."""
    lines, runs, extent = path.lines, path.runs, path.extent
    found, count = np.empty((min(len(lines) * len(runs), len(places)) + 1, 4), np.uint32), 0
    for number in range(len(lines)):
        later = lines[min(number + _AHEAD, len(lines) - 1)]
        stop, end = np.int64(starts[lines[number]]), np.int64(starts[lines[number] + 1])
        share = (starts[later + 1] - starts[later]) / extent
        for run in range(len(runs)):
            prefetch(places, starts[later] + int(runs[run, 0] * share))
            prefetch(places, starts[later] + int(runs[run, 1] * share))
            begin = _seek(places, stop, end, runs[run, 0], extent)
            stop = end if runs[run, 1] == extent else _seek(places, begin, end, runs[run, 1], extent)
            found[count, 0], found[count, 1], found[count, 2], found[count, 3] = number, run, begin, stop
            count += stop > begin
    return found[:count]


@inner_kernel
def _cells(tile: Tile, stretches: np.ndarray, number: int) -> range:
    """Those of one stretch. A later one's are fetched meanwhile."""
    later = min(number + _AHEAD // 2, len(stretches) - 1)
    for cell in range(stretches[later, 2], min(stretches[later, 3] + 15, stretches[later, 2] + 128), 16):
        prefetch(tile.places, cell)
        prefetch(tile.values, cell)
    return range(np.uint64(stretches[number, 2]), np.uint64(stretches[number, 3]))


@kernel
def count_cells(tile: Tile, path: Route, stretches: np.ndarray, counts: np.ndarray) -> None:
    """Add to each row's count."""
    places, place_row = tile.places, path.place_row
    for number in range(len(stretches)):
        row, skipped = np.uint64(path.line_row[stretches[number, 0]]), np.uint64(path.runs[stretches[number, 1], 2])
        for cell in _cells(tile, stretches, number):
            counts[row + place_row[places[cell] - skipped]] += np.uint64(1)


@kernel
def copy_cells(
    tile: Tile,
    folds: np.ndarray,
    path: Route,
    stretches: np.ndarray,
    scaling: tuple[float, float],
    cursor: np.ndarray,
    out: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> None:
    """Append the cells' columns, values and folds to their rows, advancing `cursor`."""
    (_, places, values), place_row, place_column = tile, path.place_row, path.place_column
    (out_columns, out_values, out_folds), centre, inverse = out, scaling[0], 1.0 / scaling[1]
    for number in range(len(stretches)):
        line, skipped = stretches[number, 0], np.uint64(path.runs[stretches[number, 1], 2])
        row, column = np.uint64(path.line_row[line]), np.uint32(path.line_column[line])
        for cell in _cells(tile, stretches, number):
            place = places[cell] - skipped
            target = row + place_row[place]
            at = cursor[target]
            cursor[target] = at + np.uint64(1)
            out_columns[at], out_values[at] = column + place_column[place], (values[cell] - centre) * inverse
            if len(out_folds):
                out_folds[at] = folds[cell]


@kernel
def scatter_cells(
    tile: Tile, folds: np.ndarray, fold: int, path: Route, scaling: tuple[float, float], out: np.ndarray
) -> None:
    """Write the wanted cells that are not of `fold` into dense lines, which are the route's rows."""
    (starts, places, values), centre, inverse = tile, scaling[0], 1.0 / scaling[1]
    stretches, place_column = find_stretches(starts, places, path), path.place_column
    for number in range(len(stretches)):
        row, skipped = np.uint64(path.line_row[stretches[number, 0]]), np.uint64(path.runs[stretches[number, 1], 2])
        for cell in _cells(tile, stretches, number):
            if not fold or folds[cell] != fold:
                out[row, place_column[places[cell] - skipped]] = (values[cell] - centre) * inverse


@kernel
def paste_cells(tile: Tile, path: Route, flags: np.ndarray, out: np.ndarray) -> None:
    """Clear the wanted cells' flags and set their values in flat dense arrays, where the route puts their rows."""
    starts, places, values = tile
    stretches, place_row = find_stretches(starts, places, path), path.place_row
    for number in range(len(stretches)):
        row, skipped = np.uint64(path.line_row[stretches[number, 0]]), np.uint64(path.runs[stretches[number, 1], 2])
        for cell in _cells(tile, stretches, number):
            at = row + place_row[places[cell] - skipped]
            flags[at], out[at] = 0, values[cell]
