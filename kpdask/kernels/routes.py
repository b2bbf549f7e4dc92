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

# How many lines ahead memory is asked for, so that it has come when it is read.
_AHEAD = 6
# Of a later stretch, one cell in each cache line is asked for. The processor follows a long stretch by itself.
_CELLS_PER_CACHE_LINE = 16
_MOST_FETCHED = 128
# A search looks this far on each side of its guess, and so many times as far after each miss.
_FIRST_REACH = 8
_REACH_GROWTH = 4

# The fields of a stretch: its line's number in the route, its run's, and the range of its cells in the tile.
LINE = 0
RUN = 1
BEGIN = 2
END = 3
# The fields of a run.
_START = 0
_STOP = 1
_SKIPPED = 2


@dataclass(frozen=True)
class AxisMap:
    """The wanted indices along one axis of a tile, ascending, and what each adds to a cell's row and column."""

    extent: int
    wanted: np.ndarray
    row: np.ndarray
    column: np.ndarray

    @cached
    def along_a_line(self) -> tuple[np.ndarray, int, np.ndarray, np.ndarray, bool]:
        """The last fields of a route."""
        first = np.flatnonzero(np.diff(self.wanted, prepend=-2) > 1)
        starts = self.wanted[first]
        runs = np.column_stack([starts, starts + np.diff(first, append=len(self.wanted)), starts - first])
        return runs, self.extent, self.row.astype(np.uint32), self.column.astype(np.uint32), not np.ptp(self.row)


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
    keeps_to_a_row: bool
    """Whether all cells of a line go to one row. They need then not wait for each other's counts."""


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
    guess = begin + int((end - begin) * ((wanted - first) / (extent - first)))
    reach = _FIRST_REACH
    low = max(begin, guess - reach)
    high = min(end, guess + reach)
    while places[low] >= wanted or (high < end and places[high] < wanted):
        reach *= _REACH_GROWTH
        low = max(begin, guess - reach)
        high = min(end, guess + reach)
    # Halving without branches, which could not be predicted.
    size = high - low
    while size > 1:
        half = size >> 1
        low += half * int(places[np.uint64(low + half)] < wanted)
        size -= half
    return low + 1


@kernel
def find_stretches(starts: np.ndarray, places: np.ndarray, path: Route) -> np.ndarray:
    """For each wanted run of a line that has cells: the line's number in the route, the run's, and the cells' range."""
    lines = path.lines
    runs = path.runs
    extent = path.extent
    found = np.empty((min(len(lines) * len(runs), len(places)) + 1, 4), np.uint32)
    count = 0
    for number in range(len(lines)):
        later = lines[min(number + _AHEAD, len(lines) - 1)]
        stop = np.int64(starts[lines[number]])
        end = np.int64(starts[lines[number] + 1])
        share = (starts[later + 1] - starts[later]) / extent
        for run in range(len(runs)):
            prefetch(places, starts[later] + int(runs[run, _START] * share))
            prefetch(places, starts[later] + int(runs[run, _STOP] * share))
            begin = _seek(places, stop, end, runs[run, _START], extent)
            stop = end if runs[run, _STOP] == extent else _seek(places, begin, end, runs[run, _STOP], extent)
            found[count, LINE] = number
            found[count, RUN] = run
            found[count, BEGIN] = begin
            found[count, END] = stop
            # An empty stretch is overwritten by the next, which takes no branch.
            count += int(stop > begin)
    return found[:count]


@inner_kernel
def _count_below(rising: np.ndarray, wanted: int) -> int:
    """As `np.searchsorted`, which is slow to compile."""
    low = 0
    high = len(rising)
    while low < high:
        middle = (low + high) // 2
        if rising[middle] < wanted:
            low = middle + 1
        else:
            high = middle
    return low


@kernel
def cut_out(stretches: np.ndarray, places: np.ndarray, path: Route, dropped: np.ndarray) -> np.ndarray:
    """The stretches, split at the cells that lie at these rising places of the tile in C order."""
    kept = np.empty((len(stretches) + len(dropped), 4), np.uint32)
    count = 0
    for number in range(len(stretches)):
        line_start = path.lines[stretches[number, LINE]] * path.extent
        begin = np.int64(stretches[number, BEGIN])
        end = np.int64(stretches[number, END])
        at = _count_below(dropped, line_start + places[begin])
        while begin < end:
            stop = end
            while stop == end and at < len(dropped) and dropped[at] <= line_start + places[end - 1]:
                cell = _seek(places, begin, end, dropped[at] - line_start, path.extent)
                if places[cell] == dropped[at] - line_start:
                    stop = cell
                at += 1
            if stop > begin:
                kept[count, LINE] = stretches[number, LINE]
                kept[count, RUN] = stretches[number, RUN]
                kept[count, BEGIN] = begin
                kept[count, END] = stop
                count += 1
            begin = stop + 1
    return kept[:count]


@inner_kernel
def _cells(tile: Tile, stretches: np.ndarray, number: int) -> range:
    """Those of one stretch. A later one's are fetched meanwhile."""
    later = min(number + _AHEAD // 2, len(stretches) - 1)
    begin = stretches[later, BEGIN]
    end = min(stretches[later, END] + (_CELLS_PER_CACHE_LINE - 1), begin + _MOST_FETCHED)
    for cell in range(begin, end, _CELLS_PER_CACHE_LINE):
        prefetch(tile.places, cell)
        prefetch(tile.values, cell)
    return range(np.uint64(stretches[number, BEGIN]), np.uint64(stretches[number, END]))


@kernel
def count_cells(tile: Tile, path: Route, stretches: np.ndarray, counts: np.ndarray) -> None:
    """Add to each row's count."""
    places = tile.places
    place_row = path.place_row
    for number in range(len(stretches)):
        row = np.uint64(path.line_row[stretches[number, LINE]])
        skipped = np.uint64(path.runs[stretches[number, RUN], _SKIPPED])
        if path.keeps_to_a_row:
            counts[row + place_row[0]] += np.uint64(stretches[number, END] - stretches[number, BEGIN])
            continue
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
    _, places, values = tile
    place_row = path.place_row
    place_column = path.place_column
    out_columns, out_values, out_folds = out
    centre = scaling[0]
    inverse = 1.0 / scaling[1]
    for number in range(len(stretches)):
        line = stretches[number, LINE]
        skipped = np.uint64(path.runs[stretches[number, RUN], _SKIPPED])
        row = np.uint64(path.line_row[line])
        column = np.uint32(path.line_column[line])
        at = cursor[row + place_row[0]] - np.uint64(1)
        if path.keeps_to_a_row:
            cursor[row + place_row[0]] += np.uint64(stretches[number, END] - stretches[number, BEGIN])
        for cell in _cells(tile, stretches, number):
            place = places[cell] - skipped
            if path.keeps_to_a_row:
                at += np.uint64(1)
            else:
                target = row + place_row[place]
                at = cursor[target]
                cursor[target] = at + np.uint64(1)
            out_columns[at] = column + place_column[place]
            out_values[at] = (values[cell] - centre) * inverse
            if len(out_folds):
                out_folds[at] = folds[cell]


@kernel
def scatter_cells(
    tile: Tile,
    folds: np.ndarray,
    fold: int,
    path: Route,
    stretches: np.ndarray,
    scaling: tuple[float, float],
    out: np.ndarray,
) -> None:
    """Write the wanted cells that are not of `fold` into dense lines, which are the route's rows.

    Their columns are the wanted places in order, so a run's cells need no table.
    """
    _, places, values = tile
    flat = out.reshape(-1)
    centre = scaling[0]
    inverse = 1.0 / scaling[1]
    for number in range(len(stretches)):
        row = np.int64(path.line_row[stretches[number, LINE]])
        first = row * out.shape[1] + path.place_column[0] - path.runs[stretches[number, RUN], _SKIPPED]
        if fold:
            for cell in _cells(tile, stretches, number):
                if folds[cell] != fold:
                    flat[np.uint64(first + places[cell])] = (values[cell] - centre) * inverse
        else:
            for cell in _cells(tile, stretches, number):
                flat[np.uint64(first + places[cell])] = (values[cell] - centre) * inverse


@kernel
def paste_cells(tile: Tile, path: Route, flags: np.ndarray, out: np.ndarray) -> None:
    """Clear the wanted cells' flags and set their values in flat dense arrays, where the route puts their rows."""
    starts, places, values = tile
    stretches = find_stretches(starts, places, path)
    place_row = path.place_row
    for number in range(len(stretches)):
        row = np.uint64(path.line_row[stretches[number, LINE]])
        skipped = np.uint64(path.runs[stretches[number, RUN], _SKIPPED])
        for cell in _cells(tile, stretches, number):
            at = row + place_row[places[cell] - skipped]
            flags[at] = 0
            out[at] = values[cell]
