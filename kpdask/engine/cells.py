"""Read staged cells: by tile, as rows of a rearranged matrix, or as a dense box."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from math import prod

import numpy as np

from kpdask.basics import Box, Shape, box_shape, within
from kpdask.engine.scratch import Shelf
from kpdask.geometry.configuration import Configuration
from kpdask.geometry.panels import Picks, RowSet, crossing, strides_of
from kpdask.geometry.tiling import Tiling, box_indices
from kpdask.kernels.routes import (
    BEGIN,
    END,
    AxisMap,
    Route,
    copy_cells,
    count_cells,
    cut_out,
    find_stretches,
    paste_cells,
    route,
    scatter_cells,
)
from kpdask.kernels.rows import Rows
from kpdask.kernels.tiles import Tile, cell_indices, outer_sum, read_bits

STARTS = "starts"
PLACES = "places"
VALUES = "values"
FOLDS = "folds"
MASK = "mask"

TILE_PIECES = (STARTS, PLACES, VALUES, MASK)

# Bounds the memory of listed indices, which take far more than a tile's own positions.
_BATCH_CELLS = 1 << 18
# Below this observed share, an array counts as sparse.
_SPARSE_RATE = 0.005
_NO_FOLDS = np.frombuffer(b"", np.uint8)


@dataclass(frozen=True)
class Staged:
    """What staging found."""

    tiling: Tiling
    observed: int
    masked: int
    """Cells that the mask leaves out."""
    repeats: int
    """Listed cells that were averaged into an earlier one."""
    density: float
    """The observed share of the fullest tile, which bounds what a panel can hold."""
    mean: float
    deviation: float
    low: float
    high: float

    @property
    def shape(self) -> Shape:
        return self.tiling.shape

    @property
    def rate(self) -> float:
        return self.observed / (prod(self.shape) - self.masked)

    @property
    def is_sparse(self) -> bool:
        """Whether cells have next to no neighbours, and boxes that hold enough of them are too large to make dense."""
        return self.rate < _SPARSE_RATE


@dataclass(frozen=True)
class Cells:
    """The observed cells, with one column of values: the data, read as (value - centre) / scale, or a residual."""

    shelf: Shelf
    staged: Staged
    centre: float = 0.0
    scale: float = 1.0
    column: str = VALUES
    folds: str = FOLDS
    exact: bool = False
    """Whether rows hold float64, so that values come as they were read."""
    dropped: str = ""
    """The name on the shelf of the places whose cells count as gaps. Only whole tiles, listed or pasted, have them."""

    def using(self, column: str) -> "Cells":
        return self if column == self.column else replace(self, column=column, centre=0.0, scale=1.0)

    def tile(self, number: int) -> Tile:
        return Tile(*(self.shelf.get(name, number) for name in (STARTS, PLACES, self.column)))

    def listed(self, number: int) -> Iterator[tuple[Picks, np.ndarray]]:
        """The global indices and scaled values of a tile's cells, in batches: at least one, which may be empty."""
        box = self.staged.tiling.box(number)
        tile = self.tile(number)
        for first in range(0, max(1, len(tile.values)), _BATCH_CELLS):
            batch = slice(first, min(first + _BATCH_CELLS, len(tile.values)))
            local = cell_indices(tile, box_shape(box), batch)
            indices = tuple(index + span.start for index, span in zip(local, box, strict=True))
            yield indices, (tile.values[batch].astype(np.float64) - self.centre) / self.scale

    def within(self, picks: Picks, with_folds: bool = False) -> tuple[Picks, Rows]:
        """The cells in the Cartesian product of `picks`: their global indices, and their values and folds."""
        wanted = self._lines(picks)
        rows = self.rows(wanted, with_folds)
        line = np.unravel_index(rows.row_of_cells(), wanted.shape)
        return tuple(pick[at] for pick, at in zip(picks, (*line[:-1], rows.columns), strict=True)), rows

    def lines(self, picks: Picks, with_folds: bool = False) -> Rows:
        """The Cartesian product of `picks`, with a row for each line along the last axis."""
        return self.rows(self._lines(picks), with_folds)

    def dense(self, picks: Picks, fold: int = 0) -> np.ndarray:
        """The Cartesian product of `picks`, with NaN at the gaps and at the cells of `fold`."""
        out = np.full(tuple(map(len, picks)), np.nan, np.float32)
        lines = out.reshape(-1, out.shape[-1])
        for number, path, stretches in self._stretches(self._lines(picks)):
            folds = self.shelf.get(self.folds, number) if fold else _NO_FOLDS
            scatter_cells(self.tile(number), folds, fold, path, stretches, self._scaling, lines)
        return out

    def as_read(self, picks: Picks) -> tuple[Picks, np.ndarray]:
        """The indices of the cells in the Cartesian product of `picks`, and their values, unscaled and unrounded."""
        if not all(map(len, picks)):
            return tuple(pick[:0] for pick in picks), np.empty(0)
        indices, rows = replace(self, centre=0.0, scale=1.0, exact=True).within(picks)
        return indices, rows.values

    def count_within(self, picks: Picks) -> int:
        found = (stretches for *_, stretches in self._stretches(self._lines(picks)))
        return sum(int((stretches[:, END] - stretches[:, BEGIN]).sum()) for stretches in found)

    def rows(self, wanted: RowSet, with_folds: bool = False) -> Rows:
        """Copy the cells of the wanted rows out of the tiles where they lie."""
        counts = np.zeros(prod(wanted.shape) + 1, np.uint64)
        found = []
        for number, path, stretches in self._stretches(wanted):
            count_cells(self.tile(number), path, stretches, counts[1:])
            found.append((number, path, stretches))
        starts = np.cumsum(counts)
        size = int(counts.sum())
        values = np.empty(size, np.float64 if self.exact else np.float32)
        cursor = starts.copy()
        columns = np.empty(size, np.uint32)
        cell_folds = np.empty(size if with_folds else 0, np.uint8)
        out = (columns, values, cell_folds)
        for number, path, stretches in found:
            folds = self.shelf.get(self.folds, number) if with_folds else _NO_FOLDS
            copy_cells(self.tile(number), folds, path, stretches, self._scaling, cursor, out)
        return Rows(starts.view(np.int64), *out)

    def paste(self, box: Box, flags: np.ndarray, values: np.ndarray) -> None:
        """At the box's observed cells, clear the flat `flags` and set `values` to the data as read."""
        for number, inside, in_box in self._overlaps(box):
            tile = self.tile(number)
            extents = box_shape(self.staged.tiling.box(number))
            maps = []
            for axis, stride in enumerate(strides_of(box_shape(box))):
                target = np.arange(in_box[axis].start, in_box[axis].stop) * stride
                maps.append(AxisMap(extents[axis], np.arange(inside[axis].start, inside[axis].stop), target, target))
            paste_cells(tile, route(maps), flags, values)

    def allowed(self, picks: Picks) -> np.ndarray:
        """True where the mask lets cells be fitted and filled, in the Cartesian product of `picks` in any order."""
        out = np.ones(tuple(map(len, picks)), bool)
        if not self.staged.masked:
            return out
        tiling = self.staged.tiling
        for number in tiling.touching(picks):
            spans = list(zip(picks, tiling.box(number), strict=True))
            here = [np.flatnonzero((pick >= span.start) & (pick < span.stop)) for pick, span in spans]
            local = [pick[at] - span.start for (pick, span), at in zip(spans, here, strict=True)]
            *lines, places = map(np.multiply, local, strides_of(box_shape(tiling.box(number))))
            bits = read_bits(self.shelf.get(MASK, number), outer_sum(lines), places)
            out[crossing(here)] = bits.reshape(tuple(map(len, here)))
        return out

    def allowed_at(self, indices: Picks) -> np.ndarray:
        out = np.ones(len(indices[0]), bool)
        if self.staged.masked:
            tiling = self.staged.tiling
            numbers = tiling.number_of(indices)
            for number in np.unique(numbers):
                here = numbers == number
                local = tuple(index[here] % t for index, t in zip(indices, tiling.tile, strict=True))
                places = np.ravel_multi_index(local, box_shape(tiling.box(int(number))))
                out[here] = read_bits(self.shelf.get(MASK, int(number)), outer_sum([]), places)[0]
        return out

    def _lines(self, picks: Picks) -> RowSet:
        """The picked cells, with one row for each line along the last axis."""
        shape = self.staged.shape
        every = np.zeros(1, np.int64)
        lines = Configuration(shape, (*[1] * (len(shape) - 1), shape[-1]), (0,) * len(shape), True)
        return RowSet(lines, (*picks[:-1], every), (*[every] * (len(shape) - 1), picks[-1]))

    @property
    def _scaling(self) -> tuple[float, float]:
        return float(self.centre), float(self.scale)

    def _stretches(self, wanted: RowSet) -> Iterator[tuple[int, Route, np.ndarray]]:
        for number, path in self._routes(wanted):
            places = self.shelf.get(PLACES, number)
            stretches = find_stretches(self.shelf.get(STARTS, number), places, path)
            if self.dropped:
                stretches = cut_out(stretches, places, path, self.shelf.get(self.dropped, number))
            if len(stretches):
                yield number, path, stretches

    def _overlaps(self, box: Box) -> Iterator[tuple[int, Box, Box]]:
        """Each tile that meets the box, and their common part as seen from the tile and from the box."""
        for number in self.staged.tiling.touching(box_indices(box)):
            tile = self.staged.tiling.box(number)
            common = tuple(slice(max(t.start, b.start), min(t.stop, b.stop)) for t, b in zip(tile, box, strict=True))
            yield number, within(common, tile), within(common, box)

    def _routes(self, wanted: RowSet) -> Iterator[tuple[int, Route]]:
        tiling, axes = self._maps(wanted)
        for choice in product(*axes):
            position, maps = zip(*choice, strict=True)
            yield tiling.number(position), route(maps)

    def _maps(self, wanted: RowSet) -> tuple[Tiling, list[list[tuple[int, AxisMap]]]]:
        tiling = self.staged.tiling
        return tiling, [list(axis_maps(tiling, wanted, axis)) for axis in range(len(tiling.shape))]


def axis_maps(tiling: Tiling, wanted: RowSet, axis: int) -> Iterator[tuple[int, AxisMap]]:
    """The tiles along one axis that hold wanted cells, each with its map."""
    configuration = wanted.configuration
    side = configuration.block[axis]
    offset = configuration.offset[axis]
    extent = tiling.tile[axis]
    rows, columns = wanted.on_axis(axis)
    blocks, positions = (rows, columns) if configuration.rows_are_blocks else (columns, rows)
    row_stride = strides_of(wanted.shape)[axis]
    column_stride = strides_of(wanted.column_shape)[axis]
    origins = blocks * side - offset
    first = max(0, int(origins[0]))
    last = min(tiling.shape[axis], int(origins[-1]) + side) - 1
    for number in range(first // extent, last // extent + 1):
        span = tiling.span(axis, number)
        near = np.arange(*np.searchsorted(origins, (span.start - side + 1, span.stop)))
        # For each block that meets the tile, the stretch of the picked positions that falls inside it.
        low, high = (np.searchsorted(positions, edge - origins[near]) for edge in (span.start, span.stop))
        counts = high - low
        total = int(counts.sum())
        if not total:
            continue
        block = np.repeat(near, counts)
        position = np.arange(total) + np.repeat(high - np.cumsum(counts), counts)
        local = origins[block] + positions[position] - span.start
        row, column = (block, position) if configuration.rows_are_blocks else (position, block)
        yield number, AxisMap(span.stop - span.start, local, row * row_stride, column * column_stride)
