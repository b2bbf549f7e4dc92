"""A pandas DataFrame as a sheet."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from kpdask.errors import InputError, warn
from kpdask.io.arrays.gridded import UNNAMED
from kpdask.io.gaps import Decoding
from kpdask.io.tables.cell_lists import PART_ROWS, row_place
from kpdask.io.tables.sheet import SAMPLE_ROWS, SEARCHED_COLUMNS, ColumnKind, Head, Part, as_texts
from kpdask.io.tables.text.numerals import Numerals

_PART_CELLS = 2**22
_NUMERIC_OBJECTS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean")


def index_levels(index: pd.Index) -> int:
    """How many columns an index stands for. One that only names the rows stands for none."""
    is_timed = isinstance(index, pd.DatetimeIndex | pd.PeriodIndex) or index.inferred_type in ("date", "datetime")
    return index.nlevels if index.nlevels > 1 or is_timed or (index.name and not index.is_unique) else 0


def part_rows(width: int, most: int) -> int:
    return max(1, min(most, _PART_CELLS // max(1, width)))


@dataclass(frozen=True)
class FrameRows:
    frame: pd.DataFrame
    levels: int
    origin: str
    start: int

    def __len__(self) -> int:
        return len(self.frame)

    def place(self, row: int) -> str:
        return row_place(self.origin, self.start, row)

    def column(self, position: int) -> pd.Series:
        if position < self.levels:
            return pd.Series(self.frame.index.get_level_values(position))
        return self.frame.iloc[:, position - self.levels]

    def labels(self, position: int) -> np.ndarray:
        column = self.column(position)
        if isinstance(column.dtype, pd.PeriodDtype):
            column = column.dt.to_timestamp()
        elif column.dtype == object and not all(map(pd.api.types.is_hashable, column.dropna().head(1))):
            column = column.map(str, na_action="ignore")  # Lists and records can be told apart only as text.
        return np.asarray(column.dt.tz_convert(None) if isinstance(column.dtype, pd.DatetimeTZDtype) else column)

    def numbers(self, positions: Sequence[int]) -> np.ndarray:
        if min(positions) >= self.levels:
            frame = self.frame.iloc[:, [at - self.levels for at in positions]]
            dtype = frame.dtypes.iloc[0]
            if isinstance(dtype, np.dtype) and dtype.kind in "biuf" and (frame.dtypes == dtype).all():
                return frame.to_numpy()
        columns = [_column_values(self.column(at), self.origin) for at in positions]
        if len(columns) == 1:
            return columns[0][:, None]
        exact = Decoding(self.origin, np.result_type(np.float32, *{column.dtype for column in columns}))
        return np.stack([exact(column.copy()) for column in columns], axis=1)

    def odd(self, positions: Sequence[int]) -> np.ndarray:
        is_odd = np.zeros((len(self), len(positions)), bool)
        holds_objects = (self.frame.dtypes == "object").to_numpy()
        for place, at in enumerate(positions):
            if at >= self.levels and holds_objects[at - self.levels]:
                is_odd[:, place] = _stray_words(self.column(at))
        return is_odd


def _stray_words(column: pd.Series) -> np.ndarray:
    """In a column of objects that are mostly numbers."""
    if pd.api.types.infer_dtype(column) in _NUMERIC_OBJECTS:
        return np.zeros(len(column), bool)
    return (column.notna() & ~column.map(pd.api.types.is_number)).to_numpy(bool)


def stored_type(dtype: Any) -> np.dtype[Any]:
    """The NumPy type behind one of pandas', such as a nullable or a sparse one."""
    return np.dtype(getattr(dtype, "numpy_dtype", getattr(dtype, "subtype", dtype)))


def _column_values(column: pd.Series, origin: str) -> np.ndarray:
    """A column as NumPy numbers. Nulls are masked, so that large integers stay exact."""
    if column.dtype.kind == "O" and column.isna().all():
        return np.full(len(column), np.nan)
    if column.dtype.type is Decimal:
        column = column.astype(object).astype("Float64")
    if column.dtype == object:
        column = column.mask(_stray_words(column))
        is_float = column.isna().all() or pd.api.types.infer_dtype(column) == "decimal"
        column = column.astype(float) if is_float else column.convert_dtypes()
    if column.dtype.kind not in "biuf":
        raise InputError(
            f"The column {column.name!r} of {origin} holds {column.dtype} values, not numbers. "
            "Convert it with pandas.to_numeric, or choose other columns with --var."
        )
    stored = stored_type(column.dtype)
    if isinstance(column.dtype, np.dtype) or not column.hasnans:
        return column.to_numpy(stored)
    return np.ma.masked_array(column.to_numpy(stored, na_value=0), column.isna())


def _kind(column: pd.Series) -> ColumnKind:
    holds = pd.api.types.infer_dtype(column) if column.dtype == object else None
    if column.dtype.type is Decimal:
        holds = "decimal"
    if column.dtype.kind in "biuf" or holds in _NUMERIC_OBJECTS or (holds and column.isna().all()):
        return ColumnKind.EMPTY if column.isna().all() else ColumnKind.NUMBERS
    # Numbers with a stray word among them are values still, and the word is an odd cell.
    is_mixed = holds in ("mixed", "mixed-integer") and column.map(pd.api.types.is_number).mean() > 0.5
    return ColumnKind.NUMBERS if is_mixed else ColumnKind.TEXT


def _warn_of_other_numbers(frame: pd.DataFrame, origin: str, is_whole: bool) -> None:
    """Unless the frame is the whole table, their gaps may lie further on."""
    others = frame.loc[:, [dtype.kind in "cm" for dtype in frame.dtypes]]
    if names := [str(name) for name, column in others.items() if column.hasnans or not is_whole]:
        warn(
            f"In {origin}, these columns hold durations or complex numbers, and are not filled: {', '.join(names)}. "
            "To have them filled, make them plain numbers, such as seconds, or real and imaginary parts."
        )


def frame_head(frame: pd.DataFrame, levels: int, origin: str, is_all: bool) -> Head:
    rows = FrameRows(frame.head(SAMPLE_ROWS), levels, origin, 0)
    # Plain numbers far to the right are judged together, and only their first fields are kept.
    is_plain = [False] * levels + [isinstance(dtype, np.dtype) and dtype.kind in "iuf" for dtype in frame.dtypes]
    is_empty = [False] * levels + rows.frame.isna().all().tolist()
    firsts = [""] * levels + as_texts(rows.frame.iloc[0].to_numpy(object))
    kinds = []
    columns = []
    for at in range(len(is_plain)):
        if is_plain[at] and at >= SEARCHED_COLUMNS:
            kinds.append(ColumnKind.EMPTY if is_empty[at] else ColumnKind.NUMBERS)
            columns.append([firsts[at]])
        else:
            kinds.append(_kind(rows.column(at)))
            columns.append(as_texts(rows.labels(at)))
    _warn_of_other_numbers(frame, origin, is_whole=is_all or len(frame) > SAMPLE_ROWS)
    names = ["" if name is None else str(name).strip() for name in (*frame.index.names[:levels], *frame.columns)]
    is_named = levels or not frame.columns.equals(pd.RangeIndex(frame.shape[1]))
    return Head(origin, names if is_named else None, columns, kinds, Numerals("."), is_all, (), levels, is_typed=True)


def column_index(columns: pd.Index, levels: int, positions: Sequence[int]) -> pd.Index:
    index = columns[[at - levels for at in positions]]
    return index.tz_convert(None) if isinstance(index, pd.DatetimeIndex) and index.tz else index


@dataclass(frozen=True)
class FrameSheet:
    head: Head
    frame: pd.DataFrame

    @classmethod
    def of(cls, frame: pd.DataFrame | pd.Series, origin: str) -> "FrameSheet":
        if isinstance(frame, pd.Series):
            frame = frame.to_frame(UNNAMED if frame.name is None else frame.name)
        if frame.empty:
            raise InputError(f"{origin} holds no cells.")
        return cls(frame_head(frame, index_levels(frame.index), origin, len(frame) <= SAMPLE_ROWS), frame)

    def parts(self, types: Mapping[int, type]) -> Iterator[Part]:
        size = part_rows(self.frame.shape[1], PART_ROWS)
        for start in range(0, len(self.frame), size):
            rows = self.frame.iloc[start : start + size]
            job = partial(FrameRows, rows, self.head.index_levels, self.head.origin, start)
            yield job, job()

    def row_index(self) -> pd.Index | None:
        return None if self.head.index_levels else self.frame.index

    def column_index(self, positions: Sequence[int]) -> pd.Index:
        return column_index(self.frame.columns, self.head.index_levels, positions)
