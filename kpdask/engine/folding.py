"""A view of the cells with one axis folded in two, as hours are into days and the hours of a day."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kpdask.basics import Shape
from kpdask.engine.cells import Cells, axis_maps
from kpdask.geometry.panels import Picks, RowSet
from kpdask.geometry.tiling import Tiling
from kpdask.kernels.routes import AxisMap
from kpdask.kernels.tiles import outer_sum


class Folding(NamedTuple):
    """Index i on `axis` becomes i // period and i % period. What the last period lacks are gaps."""

    axis: int
    period: int

    def shape(self, shape: Shape) -> Shape:
        return (*shape[: self.axis], -(-shape[self.axis] // self.period), self.period, *shape[self.axis + 1 :])

    def indices(self, indices: Picks) -> Picks:
        return (*indices[: self.axis], *np.divmod(indices[self.axis], self.period), *indices[self.axis + 1 :])

    def view(self, cells: Cells) -> "FoldedCells":
        shape = self.shape(cells.staged.shape)
        folded = replace(cells, staged=replace(cells.staged, tiling=Tiling(shape, shape)))
        return FoldedCells(**vars(folded), folding=self, tiles=cells.staged.tiling)


@dataclass(frozen=True, kw_only=True)
class FoldedCells(Cells):
    """It reads the tiles where they lie, and serves rows alone: not tiles, boxes or the mask."""

    folding: Folding
    tiles: Tiling

    def _maps(self, wanted: RowSet) -> tuple[Tiling, list[list[tuple[int, AxisMap]]]]:
        axis = self.folding.axis
        tile = self.tiles.tile
        shape = self.staged.shape
        tiling = Tiling(shape, (*tile[:axis], *shape[axis : axis + 2], *tile[axis + 1 :]))
        maps = [list(axis_maps(tiling, wanted, each)) for each in range(len(shape))]
        unfolded: list[tuple[int, AxisMap]] = []
        for _, outer in maps[axis]:
            for _, inner in maps[axis + 1]:
                unfolded += self._unfolded(outer, inner)
        return self.tiles, [*maps[:axis], unfolded, *maps[axis + 2 :]]

    def _unfolded(self, outer: AxisMap, inner: AxisMap) -> Iterator[tuple[int, AxisMap]]:
        axis, period = self.folding
        index = outer_sum([outer.wanted * period, inner.wanted])
        row = outer_sum([outer.row, inner.row])
        column = outer_sum([outer.column, inner.column])
        for number in np.unique(index[index < self.tiles.shape[axis]] // self.tiles.tile[axis]).tolist():
            span = self.tiles.span(axis, number)
            part = slice(*np.searchsorted(index, (span.start, span.stop)))
            yield number, AxisMap(span.stop - span.start, index[part] - span.start, row[part], column[part])
