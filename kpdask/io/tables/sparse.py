"""scipy.sparse arrays: stored entries are observations, zeros included."""

from dataclasses import replace
from functools import partial
from typing import Any

from kpdask.io.arrays.gridded import UNNAMED, default_dims
from kpdask.io.options import ReadOptions
from kpdask.io.tables.cell_lists import PART_ROWS, CellEntries, CellList, Naming, row_place, scan_cells


def open_sparse(matrix: Any, options: ReadOptions, origin: str) -> CellList:
    cells = matrix.tocoo(copy=False)
    notes: tuple[str, ...] = ()
    if matrix.format == "dia":
        notes = ("The DIA format cannot tell a stored zero from padding, so its zeros are gaps.",)
    naming = Naming(default_dims(cells.ndim), (UNNAMED,), notes)
    parts = []
    for start in range(0, cells.nnz, PART_ROWS):
        part = slice(start, start + PART_ROWS)
        indices = [axis[part] for axis in cells.coords]
        job = partial(CellEntries, indices, cells.data[part], partial(row_place, origin, start))
        parts.append((job, job()))
    return scan_cells(parts, naming, False, replace(options, shape=cells.shape, index_base=0), origin)
