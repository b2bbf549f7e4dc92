"""DataFrames with their gaps filled."""

from collections.abc import Hashable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from kpdask.io.gaps import Decoding
from kpdask.io.tables.dataframes import FrameRows, FrameSheet, stored_type
from kpdask.io.tables.table import Table
from kpdask.io.writing.packing import pack
from kpdask.io.writing.table_patches import AddedColumn, TableFills, TablePatch, label_columns


def filled_frame(fills: TableFills) -> pd.DataFrame:
    """The DataFrame that was given, with the same index, types and attributes."""
    sheet = fills.table.sheet
    assert isinstance(sheet, FrameSheet)
    frame = pd.concat([patched_frame(fills, patch) for patch in fills.patches()])
    if len(frame) == len(sheet.frame):
        frame.index = sheet.frame.index
    elif not sheet.head.index_levels:
        frame = frame.reset_index(drop=True)
    frame.attrs = dict(sheet.frame.attrs)
    return frame


def patched_frame(fills: TableFills, patch: TablePatch) -> pd.DataFrame:
    table = fills.table
    rows = patch.rows
    assert isinstance(rows, FrameRows)
    given = rows.frame
    columns = [_filled_column(table, patch, rows, at) for at in range(rows.levels + given.shape[1])]
    filled = pd.DataFrame(dict(enumerate(columns[rows.levels :]))).set_axis(given.columns, axis=1)
    if fills.extras:
        extras = {added_label(table, rows, each): each.values(patch) for each in fills.added}
        filled = pd.concat([filled, pd.DataFrame(extras)], axis=1).rename_axis(columns=given.columns.names)
    if not rows.levels or not patch.is_new.any():
        filled.index = given.index[patch.sources]
    elif rows.levels > 1:
        filled.index = pd.MultiIndex.from_arrays(columns[: rows.levels], names=given.index.names)
    else:
        filled.index = pd.Index(columns[0]).rename(given.index.name)
    return filled


def added_label(table: Table, rows: FrameRows, added: AddedColumn) -> Hashable:
    """Where columns have levels, the last takes the suffix."""
    if rows.frame.columns.nlevels == 1:
        return added.name
    *upper, last = rows.frame.columns[table.roles.values[added.column] - rows.levels]
    return (*upper, f"{last}{added.suffix}")


def _filled_column(table: Table, patch: TablePatch, rows: FrameRows, at: int) -> pd.Series:
    column = rows.column(at).iloc[patch.sources].reset_index(drop=True)
    if at in patch.new_times:
        if isinstance(column.dtype, pd.CategoricalDtype):
            column = column.astype(column.dtype.categories.dtype)
        column[patch.is_new] = new_times_as(patch.new_times[at], column.dtype).array
        return column
    if lacks_a_type(table, at, column.dtype):
        column = pd.Series(np.nan, column.index)
    place = table.value_places.get(at)
    changed = np.zeros(len(column), bool) if place is None else patch.changed[:, place]
    emptied = patch.is_new & ~changed
    if emptied.any() and at not in label_columns(table):
        cannot_be_empty = isinstance(column.dtype, np.dtype) and column.dtype.kind in "biu"
        if cannot_be_empty:
            column = column.convert_dtypes()
        column = column.mask(emptied)
    if changed.any():
        column = _with_fills(column, changed, patch.values[changed, place], table)
    return column


def lacks_a_type(table: Table, at: int, dtype: Any) -> bool:
    """Whether a column of values is empty, and of a type that is not for numbers. It comes back as floats."""
    return at in table.empty_values and dtype.kind not in "biuf" and dtype.type is not Decimal


def new_times_as(times: np.ndarray, dtype: Any) -> pd.Series:
    """The fields of new rows, which are in UTC, in the type of their column."""
    column = pd.Series(times)
    if isinstance(dtype, pd.DatetimeTZDtype):
        column = column.dt.tz_localize("UTC").dt.tz_convert(dtype.tz)
    elif isinstance(dtype, pd.PeriodDtype):
        column = column.dt.to_period(dtype.freq)
    return column.astype(dtype)


def _with_fills(column: pd.Series, where: np.ndarray, values: np.ndarray, table: Table) -> pd.Series:
    stored = stored_type(column.dtype)
    if stored.kind not in "biuf":
        stored = np.dtype(float)
    packed = pack(values, stored, table.decoding)
    is_sparse = isinstance(column.dtype, pd.SparseDtype)
    if column.dtype.kind in "biuf" and not is_sparse:
        column[where] = packed
        return column
    # The others take floats only by way of objects.
    loose = column.astype(object)
    loose[where] = packed
    if is_sparse:
        return loose.astype(stored).astype(column.dtype)
    if column.dtype.type is Decimal:
        loose[where] = nearest_decimals(values, column.dtype.pyarrow_dtype, table.decoding)
        return loose.astype(column.dtype)
    return loose


def nearest_decimals(values: np.ndarray, kind: Any, decoding: Decoding) -> list[Decimal]:
    """Within one of Arrow's decimal types, and on no mark of a gap."""
    most = 10**kind.precision - 1
    decimals = []
    for value in values.tolist():
        units = max(-most, min(most, round(value * 10.0**kind.scale)))
        # Towards zero, where there is room.
        step = -1 if units > 0 else 1
        while float(f"{units}e{-kind.scale}") in decoding.marks:
            units += step
        decimals.append(Decimal(f"{units}e{-kind.scale}"))
    return decimals
