"""Typed columns, from pandas or Parquet: a wide table or a list of cells."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from kpdask.errors import InputError
from kpdask.io.arrays.gridded import UNNAMED
from kpdask.io.arrays.variable import Container, held
from kpdask.io.gaps import Decoding
from kpdask.io.options import ReadOptions
from kpdask.io.tables.cell_lists import PART_ROWS, CellList, Entries, row_place, scan_cells
from kpdask.io.tables.roles import Roles, find_roles, lists_cells
from kpdask.io.tables.text.fields import Numerals

SAMPLE_ROWS = 2000
_WIDEST_SAMPLE = 20


@dataclass(frozen=True)
class FrameList:
    """How the frames of one list of cells are read."""

    roles: Roles
    labelled: bool

    @classmethod
    def of(cls, head: pd.DataFrame, options: ReadOptions, origin: str) -> "FrameList | None":
        """None if the frame that begins with `head` is a wide table."""
        indexed = head.index.nlevels > 1
        head = _flat(head)
        names = [str(name) for name in head.columns]
        if options.layout == "table" or (head.shape[1] > _WIDEST_SAMPLE and not (options.layout or options.var)):
            return None
        columns = [["" if pd.isna(each) else str(each) for each in column] for _, column in head.items()]
        if not (indexed and options.layout is None) and not lists_cells(columns, names, Numerals("."), options, origin):
            return None
        named = not all(isinstance(name, int) for name in head.columns)
        roles = find_roles(dict(enumerate(columns)), names if named else None, Numerals("."), options, origin)
        whole = all(_holds_positions(head.iloc[:, position]) for position in roles.indices)
        return cls(roles, options.index_base == "labels" or (options.index_base is None and not whole))

    def entries(self, frame: pd.DataFrame, origin: str, start: int) -> Entries:
        frame, place = _flat(frame), partial(row_place, origin, start)
        indices = [np.asarray(frame.iloc[:, position]) for position in self.roles.indices]
        for axis, column in enumerate(() if self.labelled else indices):
            if column.dtype.kind not in "iu":
                numbers = pd.to_numeric(pd.Series(column, dtype=object), errors="coerce").to_numpy(float)
                if (wrong := ~(np.abs(numbers) < 2.0**53) | (numbers != np.round(numbers))).any():
                    raise InputError(
                        f"{place(int(wrong.argmax()))}: {column[wrong][0]} is not a usable index. "
                        "Correct it or, "
                        "if the indices are labels, pass --index-base labels."
                    )
                indices[axis] = numbers.astype(np.int64)
        return Entries(indices, column_values(frame.iloc[:, self.roles.value], origin), place)


def _flat(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.reset_index() if frame.index.nlevels > 1 else frame


def _holds_positions(column: pd.Series) -> bool:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return False
    return column.dtype.kind in "iu" or (column.dtype.kind == "f" and bool((column.dropna() % 1 == 0).all()))


def column_values(column: pd.Series, origin: str) -> np.ndarray:
    """A column as NumPy numbers. Nulls are masked, so that large integers stay exact."""
    if column.dtype == object:
        is_float = column.isna().all() or pd.api.types.infer_dtype(column) == "decimal"
        column = column.astype(float) if is_float else column.convert_dtypes()
    if column.dtype.kind not in "biuf":
        raise InputError(
            f"The column {column.name!r} of {origin} holds {column.dtype} values, not numbers. "
            "Convert or drop "
            "it, or check --layout and --var."
        )
    stored = np.dtype(getattr(column.dtype, "numpy_dtype", column.dtype))
    if isinstance(column.dtype, np.dtype) or not column.hasnans:
        return column.to_numpy(stored)
    return np.ma.masked_array(column.to_numpy(stored, na_value=0), column.isna())


def table_values(frame: pd.DataFrame, origin: str) -> np.ndarray:
    if (
        len(set(frame.dtypes)) == 1
        and isinstance(frame.dtypes.iloc[0], np.dtype)
        and frame.dtypes.iloc[0].kind in "biuf"
    ):
        return frame.to_numpy()
    columns = [column_values(column, origin) for _, column in frame.items()]
    exact = Decoding(origin, np.result_type(np.float32, *{column.dtype for column in columns}))
    return np.stack([exact(column.copy()) for column in columns], axis=1)


def with_row_labels(frame: pd.DataFrame, options: ReadOptions) -> pd.DataFrame:
    """The frame with its first column as the index, if that holds labels."""
    if frame.shape[1] == 0:
        return frame
    first = frame.iloc[:, 0]
    worded = pd.api.types.infer_dtype(first) in ("string", "categorical", "datetime64", "datetime", "date")
    return frame.set_index(frame.columns[0]) if options.row_labels or (options.row_labels is None and worded) else frame


def table_labels(rows: pd.Index, columns: pd.Index) -> tuple[tuple[str, str], xr.Dataset]:
    dims = (str(rows.name or "row"), str(columns.name or "column"))
    dims = dims if dims[0] != dims[1] and UNNAMED not in dims else ("row", "column")
    coords: dict[str, Any] = {}
    for dim, index in zip(dims, (rows, columns), strict=True):
        if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
            index = index.tz_convert(None)
        if not index.equals(pd.RangeIndex(len(index))):
            plain = isinstance(index.dtype, np.dtype) and index.dtype.kind in "iufMm"
            coords[dim] = index.to_numpy() if plain else np.array([str(label) for label in index], dtype=object)
    return dims, xr.Dataset(coords=coords)


def open_frame(frame: pd.DataFrame, options: ReadOptions, origin: str) -> CellList | Container:
    if frame.empty:
        raise InputError(f"{origin} holds no cells.")
    cells = FrameList.of(frame.head(SAMPLE_ROWS), options, origin)
    if cells is not None:
        starts = range(0, len(frame), PART_ROWS)
        jobs = [partial(cells.entries, frame.iloc[start : start + PART_ROWS], origin, start) for start in starts]
        return scan_cells(((job, job()) for job in jobs), cells.roles, cells.labelled, options, origin)
    frame = with_row_labels(frame, options)
    dims, coords = table_labels(frame.index, frame.columns)
    variable = held(table_values(frame, origin), dims=dims, notes=("Read as a table; --layout changes that.",))
    return Container({UNNAMED: variable}, coords=coords)
