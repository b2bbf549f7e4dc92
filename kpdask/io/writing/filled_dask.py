"""A dask DataFrame with its gaps filled, lazily: each partition meets its own box of the result in one task."""

from dataclasses import replace
from typing import Any

import dask
import numpy as np
import pandas as pd
import xarray as xr
from dask.delayed import Delayed

from kpdask.errors import InputError
from kpdask.graphs import in_graph_once, task
from kpdask.io.extras import require
from kpdask.io.tables.dask_tables import DaskSheet
from kpdask.io.tables.dataframes import FrameRows, FrameSheet
from kpdask.io.writing.filled_tables import added_label, lacks_a_type, patched_frame
from kpdask.io.writing.table_patches import TableFills, TablePatch, label_columns

# A result may have rounded its observed cells to float32.
_SAME_VALUE = 1e-6


def filled_dask_frame(fills: TableFills) -> Any:
    sheet = fills.table.sheet
    assert isinstance(sheet, DaskSheet)
    meta = _filled_meta(fills, sheet)
    whole = replace(fills.with_sheet(FrameSheet(sheet.head, meta)), variables={})
    shared = in_graph_once((whole, meta))
    tasks = []
    first_row = 0
    for partition in sheet.partitions:
        count, ends = _extent_of(fills.stretch(replace(sheet, partitions=(partition,)), first_row))
        corner, boxes = _boxes_within(fills, ends)
        tasks.append(task(_fill_partition, first_row, count, corner, after=[shared, partition, boxes]))
        first_row += count
    # New rows of a long table may come anywhere in the order of its index.
    is_sorted_still = not fills.is_longer or (sheet.head.index_levels == 1 and not fills.table.roles.is_long)
    divisions = sheet.frame.divisions if is_sorted_still and sheet.frame.known_divisions else None
    with dask.config.set({"dataframe.convert-string": False}):
        return require("dask.dataframe", "parquet").from_delayed(tasks, meta, divisions, verify_meta=False)


def _filled_meta(fills: TableFills, sheet: DaskSheet) -> pd.DataFrame:
    """The columns and types of every partition."""
    meta = sheet.frame._meta.copy()
    levels = sheet.head.index_levels
    for position, dtype in enumerate(meta.dtypes):
        if lacks_a_type(fills.table, position + levels, dtype):
            meta.isetitem(position, np.empty(0))
    if fills.is_longer:
        never_empty = {*label_columns(fills.table), *fills.table.roles.values}
        for position, dtype in enumerate(meta.dtypes):
            if position + levels not in never_empty and isinstance(dtype, np.dtype) and dtype.kind in "biu":
                meta.isetitem(position, pd.array(np.empty(0, dtype)))
    rows = FrameRows(sheet.frame._meta, levels, sheet.head.origin, 0)
    for each in fills.added:
        meta[added_label(fills.table, rows, each)] = np.empty(0, fills.variables[each.suffix][0].dtype)
    return meta


def _extent_of(fills: TableFills) -> tuple[int, list[np.ndarray]]:
    """How many rows these are, and opposite corners of boxes that hold their cells."""
    count = 0
    ends = []
    for placed in fills.placed_rows():
        count += len(placed.rows)
        ends += [placed.cells.min(axis=1), placed.cells.max(axis=1)]
    return count, ends


def _boxes_within(fills: TableFills, ends: list[np.ndarray]) -> tuple[tuple[int, ...], Delayed]:
    """The first corner of the least box that holds these cells, and that box of each variable, by suffix."""
    if not ends:
        return (0,), dask.delayed({})
    corner = np.min(ends, axis=0).tolist()
    box = tuple(map(slice, corner, (np.max(ends, axis=0) + 1).tolist()))
    arrays = {suffix: [each[box].data for each in variables] for suffix, variables in fills.variables.items()}
    return tuple(corner), dask.delayed(arrays)


def _fill_partition(
    first_row: int,
    count: int,
    corner: tuple[int, ...],
    shared: tuple[TableFills, pd.DataFrame],
    frame: pd.DataFrame,
    boxes: dict[str, list[np.ndarray]],
) -> pd.DataFrame:
    whole, meta = shared
    head = whole.table.sheet.head
    if len(frame) != count:
        raise _changed(head.origin)
    if not boxes:
        return meta
    variables = {suffix: [xr.DataArray(array).variable for array in arrays] for suffix, arrays in boxes.items()}
    fills = replace(whole.stretch(FrameSheet(head, frame), first_row), variables=variables, corner=corner)
    parts = []
    for patch in fills.patches():
        if not fills.table.roles.is_long and not fills.denoise and not _has_the_fitted_rows(patch):
            raise _changed(head.origin)
        parts.append(patched_frame(fills, patch))
    filled = pd.concat(parts)
    if not fills.is_longer:
        return filled.set_axis(frame.index)
    return filled.astype({name: dtype for name, dtype in meta.dtypes.items() if _is_nullable_whole(dtype)})


def _is_nullable_whole(dtype: Any) -> bool:
    return dtype.kind in "biu" and not isinstance(dtype, np.dtype)


def _has_the_fitted_rows(patch: TablePatch) -> bool:
    """A wide table's rows are matched with the result by their position alone."""
    observed = ~np.isnan(patch.given) & ~np.isnan(patch.values)
    return bool(np.allclose(patch.given[observed], patch.values[observed], rtol=_SAME_VALUE, atol=0))


def _changed(origin: str) -> InputError:
    return InputError(
        f"A partition of {origin} has other rows, or has them in another order, each time that it is computed. "
        "Call persist() on it first, or save it as Parquet."
    )
