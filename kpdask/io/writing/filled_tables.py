"""Tables of typed columns with their gaps filled: DataFrames, and any table on its way to another format."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from kpdask.io.tables.dataframes import FrameRows, FrameSheet
from kpdask.io.tables.sheet import ColumnKind, holds_codes
from kpdask.io.tables.table import Table
from kpdask.io.writing.digits import ColumnDigits
from kpdask.io.writing.fills import Fills
from kpdask.io.writing.packing import pack
from kpdask.io.writing.table_patches import TablePatch, extra_names, label_columns, patches


def filled_frame(table: Table, fills: Fills) -> pd.DataFrame:
    """The DataFrame that was given, with the same index, types and attributes."""
    assert isinstance(table.sheet, FrameSheet)
    frame = pd.concat([_patched(table, fills, patch) for patch in patches(table, fills)])
    given = table.sheet.frame
    if len(frame) == len(given):
        frame.index = given.index
    elif not table.sheet.head.index_levels:
        frame = frame.reset_index(drop=True)
    frame.attrs = dict(given.attrs)
    return frame


def _patched(table: Table, fills: Fills, patch: TablePatch) -> pd.DataFrame:
    rows = patch.rows
    assert isinstance(rows, FrameRows)
    frame = rows.frame.iloc[patch.sources]
    columns = {at: filled_column(table, patch, rows, at) for at in range(rows.levels + frame.shape[1])}
    index = frame.index
    if rows.levels and patch.is_new.any():
        levels = [columns[at] for at in range(rows.levels)]
        index = pd.MultiIndex.from_arrays(levels) if rows.levels > 1 else pd.Index(levels[0])
    filled = pd.DataFrame({at: column for at, column in columns.items() if at >= rows.levels})
    filled.index, filled.columns = index.set_names(frame.index.names), frame.columns
    extras = {}
    for name, column, suffix in extra_names(table, fills):
        label = frame.columns[table.roles.values[column] - rows.levels]
        key = (*label[:-1], f"{label[-1]}{suffix}") if frame.columns.nlevels > 1 else name
        extras[key] = patch.extras[suffix][:, column]
    return pd.concat([filled, pd.DataFrame(extras, filled.index)], axis=1) if extras else filled


def filled_column(table: Table, patch: TablePatch, rows: FrameRows, at: int) -> pd.Series:
    column = rows.column(at).iloc[patch.sources].reset_index(drop=True)
    if at in patch.new_times:
        times = pd.Series(patch.new_times[at])
        if isinstance(column.dtype, pd.DatetimeTZDtype):
            times = times.dt.tz_localize("UTC").dt.tz_convert(column.dtype.tz)
        elif isinstance(column.dtype, pd.PeriodDtype):
            times = times.dt.to_period(column.dt.freq)
        column = column.astype(object) if isinstance(column.dtype, pd.CategoricalDtype) else column
        column[patch.is_new] = times.astype(column.dtype).array
    elif patch.is_new.any() and at not in label_columns(table):
        is_plain = isinstance(column.dtype, np.dtype) and column.dtype.kind in "biu"
        is_whole = at in table.value_places and patch.changed[patch.is_new, table.value_places[at]].all()
        column = column if is_whole else (column.convert_dtypes() if is_plain else column).mask(patch.is_new)
    if at in table.value_places and (where := patch.changed[:, table.value_places[at]]).any():
        stored = np.dtype(getattr(column.dtype, "numpy_dtype", getattr(column.dtype, "subtype", column.dtype)))
        stored = stored if stored.kind in "biuf" else np.dtype(float)
        values = pack(patch.values[where, table.value_places[at]], stored, table.decoding)
        if column.dtype.kind in "biuf" and not isinstance(column.dtype, pd.SparseDtype):
            column[where] = values
        else:  # These take floats only by way of objects.
            loose = column.astype(object)
            loose[where] = values
            is_sparse = isinstance(column.dtype, pd.SparseDtype)
            column = loose.astype(stored).astype(column.dtype) if is_sparse else loose
    return column


def table_frames(table: Table, fills: Fills) -> Iterator[pd.DataFrame]:
    """Any table, part by part, with all its columns and no index."""
    head = table.sheet.head
    precision, labelled, start = None if head.is_typed else ColumnDigits(table), table.sheet.row_index(), 0
    for patch in patches(table, fills):
        if precision is None:
            frame = _patched(table, fills, patch)
            if labelled is not None and not isinstance(labelled, pd.RangeIndex):
                frame.index = labelled[start + patch.sources]
            is_bare = not head.index_levels and (labelled is None or isinstance(labelled, pd.RangeIndex))
            yield frame.reset_index(drop=is_bare, allow_duplicates=True)
            start += len(patch.rows)
        elif len(patch.sources):
            precision.learn(patch.given)
            columns = [_typed_text(table, patch, precision, at) for at in range(len(head.columns))]
            names = list(head.names or map(str, range(len(columns))))
            for name, column, suffix in extra_names(table, fills):
                columns.append(pd.Series(patch.extras[suffix][:, column]))
                names.append(name)
            yield pd.DataFrame(dict(enumerate(columns))).set_axis(names, axis=1)


def _typed_text(table: Table, patch: TablePatch, precision: ColumnDigits, at: int) -> pd.Series:
    head = table.sheet.head
    if (column := table.value_places.get(at)) is not None:
        values, where = patch.given[:, column].copy(), patch.changed[:, column]
        values[where] = precision.rounded(column, patch.values[where, column])
        return pd.Series(values)
    fields = patch.rows.labels(at)[patch.sources].astype(object)
    if at in patch.new_times or at not in label_columns(table):
        fields[patch.is_new] = patch.new_times.get(at, "")
    times = [axis.time for axis in table.roles.axes if axis.time and axis.time.parts.get("date") == at]
    if times and not np.isnat(dates := type(times[0])({"date": at}, times[0].form).read(lambda _: fields)).any():
        return pd.Series(dates.astype("M8[us]"))
    is_short = max(map(len, head.columns[at])) < 16
    if head.kinds[at] == ColumnKind.NUMBERS and is_short and not holds_codes(head.columns[at]):
        numbers = pd.Series(
            head.numerals.values(list(map(str, fields)), lambda row: patch.rows.place(patch.sources[row]))
        )
        is_label = at in label_columns(table) and all(map(str.isdigit, head.columns[at]))
        return numbers.astype("Int64") if is_label and (numbers % 1 == 0).all() else numbers
    return pd.Series(fields, dtype="string").replace("", None)
