"""Read all rows of a rearranged matrix in two stages, where each panel would take a little from a great many tiles.

That is so for a long block, or a long archive's series, and the visits to tiles then grow with the square of the array.
The first stage writes pieces that have the rows of many panels, and so few columns that they lie in a few tiles.
"""

from dataclasses import dataclass
from math import prod
from typing import Protocol

import numpy as np

from kpdask.basics import Shape, box_shape
from kpdask.engine.cells import Cells, Staged, axis_maps
from kpdask.engine.core import Engine
from kpdask.engine.scratch import Parts, Scratch
from kpdask.geometry.configuration import Configuration
from kpdask.geometry.panels import Picks, RowSet, strides_of
from kpdask.geometry.tiling import Tiling, box_indices, compact_tile
from kpdask.kernels.merging import append_rows
from kpdask.kernels.rows import Rows
from kpdask.kernels.tiles import outer_sum

# A visit to a tile takes about as long as writing this many cells and reading them again.
_VISIT_CELLS = 25_000
# Saving fewer visits is not worth another pass.
_FEWEST_SAVED_VISITS = 2000
# A panel then reads at most about this many pieces, whose rows have at least this many cells each.
_MOST_STRIPS = 64
_FEWEST_ROW_CELLS = 8


class RowSource(Protocol):
    @property
    def staged(self) -> Staged: ...

    def rows(self, wanted: RowSet, with_folds: bool = False) -> Rows: ...


@dataclass(frozen=True)
class Regrouped:
    """A configuration's cells in the work directory, in a piece for each band of rows and strip of columns."""

    scratch: Scratch
    name: str
    staged: Staged
    configuration: Configuration
    bands: Tiling
    strips: Tiling
    has_folds: bool

    def piece(self, number: int) -> RowSet:
        band, strip = divmod(number, len(self.strips))
        return RowSet(self.configuration, box_indices(self.bands.box(band)), box_indices(self.strips.box(strip)))

    def rows(self, wanted: RowSet, with_folds: bool = False) -> Rows:
        """With all their columns."""
        assert wanted.picks is not None and wanted.column_picks is None and (self.has_folds or not with_folds)
        counts = np.zeros(prod(wanted.shape), np.int64)
        found = []
        for band in self.bands.touching(wanted.picks):
            sources, targets = self._row_numbers(band, wanted.picks)
            for number in range(band * len(self.strips), (band + 1) * len(self.strips)):
                starts = self.scratch.get(f"{self.name}:starts", number)
                begins = starts[sources]
                ends = starts[sources + 1]
                counts[targets] += ends - begins
                found.append((number, begins, ends, targets))
        starts = np.append(0, np.cumsum(counts))
        cursor = starts.copy()
        columns = np.empty(starts[-1], np.uint32)
        values = np.empty(starts[-1], np.float32)
        folds = np.empty(starts[-1] if with_folds else 0, np.uint8)
        for number, *stretches in found:
            piece = tuple(self.scratch.get(f"{self.name}:{part}", number) for part in ("columns", "values", "folds"))
            append_rows(piece, *stretches, cursor, (columns, values, folds))
        return Rows(starts, columns, values, folds)

    def _row_numbers(self, band: int, picks: Picks) -> tuple[np.ndarray, np.ndarray]:
        """Of the picked rows that lie in a band: within the band, and among all that are picked."""
        box = self.bands.box(band)
        places = [np.arange(*np.searchsorted(pick, (s.start, s.stop))) for pick, s in zip(picks, box, strict=True)]
        local = [pick[at] - span.start for pick, at, span in zip(picks, places, box, strict=True)]
        return _flat(tuple(local), box_shape(box)), _flat(tuple(places), tuple(map(len, picks)))


def source_for(
    engine: Engine, cells: Cells, configuration: Configuration, panels: Tiling, with_folds: bool
) -> RowSource:
    """Where to read all these panels from. Call it inside a step, whose end deletes what it may have written."""
    staged = cells.staged
    row_cells = staged.density * configuration.columns
    band_rows = prod(panels.tile) * min(_MOST_STRIPS, row_cells // _FEWEST_ROW_CELLS)
    bands = RowSet(configuration).tiling(max(band_rows, prod(panels.tile)))
    strip_columns = configuration.columns * prod(panels.tile) / prod(bands.tile)
    strips = Tiling(configuration.column_shape, compact_tile(configuration.column_shape, strip_columns))
    pieces = len(bands) * len(strips)
    name = engine.journal.fresh_name("strips")
    regrouped = Regrouped(engine.scratch, name, staged, configuration, bands, strips, with_folds)
    direct_visits = len(panels) * _tiles_under(staged.tiling, RowSet(configuration).panel(panels, 0))
    visits = pieces * _tiles_under(staged.tiling, regrouped.piece(0)) + len(panels) * len(strips)
    if cells.exact or direct_visits - visits < max(_FEWEST_SAVED_VISITS, staged.observed / _VISIT_CELLS):
        return cells
    engine.store("Regrouping", name, _piece, None, pieces, cells, regrouped)
    return regrouped


def _tiles_under(tiling: Tiling, wanted: RowSet) -> int:
    return prod(sum(1 for _ in axis_maps(tiling, wanted, axis)) for axis in range(len(tiling.shape)))


def _piece(cells: Cells, regrouped: Regrouped, _: None, number: int) -> tuple[Parts, None]:
    wanted = regrouped.piece(number)
    assert wanted.column_picks is not None
    rows = cells.rows(wanted, regrouped.has_folds)
    columns = _flat(wanted.column_picks, regrouped.configuration.column_shape).astype(np.uint32)[rows.columns]
    return {"starts": rows.starts, "columns": columns, "values": rows.values, "folds": rows.folds}, None


def _flat(picks: Picks, shape: Shape) -> np.ndarray:
    """The places, in C order, of the Cartesian product of `picks` in an array of this shape."""
    return outer_sum([pick * stride for pick, stride in zip(picks, strides_of(shape), strict=True)])
