"""Any table on its way to another format, and what it loses on that way."""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from kpdask.errors import warn
from kpdask.io.tables.arrow_tables import ArrowRows, arrow, index_places
from kpdask.io.tables.dataframes import FrameRows
from kpdask.io.tables.sheet import ColumnKind, Sheet, holds_codes
from kpdask.io.tables.table import Table
from kpdask.io.tables.text.delimited import TextRows, TextSheet
from kpdask.io.tables.text.numerals import is_zero_padded
from kpdask.io.tables.text.records import is_blank
from kpdask.io.tables.times import Time
from kpdask.io.writing.digits import ColumnDigits
from kpdask.io.writing.filled_arrow import patched_arrow
from kpdask.io.writing.filled_tables import patched_frame
from kpdask.io.writing.table_patches import TableFills, TablePatch, label_columns, note_added_names, worded_cells

Frames = Callable[[], Iterable[pd.DataFrame]]
"""Gives a table part by part, anew at each call: once for the writer, and once for its check."""

_MOST_EXACT_DIGITS = 15
"""A longer run of digits is an identifier, which a float would round."""
_NAMELESS_IN_DASK = "__null_dask_index__"
_OFFSET = re.compile(r":\d\d(\.\d+)?\s*[+-](?!00:?00)\d\d(:?\d\d)?$")


def table_frames(fills: TableFills) -> Iterator[pd.DataFrame]:
    """Part by part, with all the columns and no index."""
    if fills.table.sheet.head.is_typed:
        return _typed_frames(fills)
    return _frames_of_text(fills)


def _typed_frames(fills: TableFills) -> Iterator[pd.DataFrame]:
    keeps_index = None
    for patch in fills.patches():
        rows = patch.rows
        assert isinstance(rows, FrameRows)
        if not len(patch.sources):
            continue
        if keeps_index is None:
            keeps_index = _names_rows(rows.frame.index, fills.table.sheet)
        if isinstance(rows, ArrowRows):
            yield _exact_frame(fills, patch, rows, keeps_index)
        else:
            yield patched_frame(fills, patch).reset_index(drop=not keeps_index, allow_duplicates=True)


def _names_rows(index: pd.Index, sheet: Sheet) -> bool:
    """Nameless whole numbers only count the rows, if they form a range or begin again in each part of a table."""
    if index.dtype.kind not in "iu" or index.name not in (None, _NAMELESS_IN_DASK):
        return True
    whole = sheet.row_index()
    return whole is not None and not isinstance(whole, pd.RangeIndex)


def _exact_frame(fills: TableFills, patch: TablePatch, rows: ArrowRows, keeps_index: bool) -> pd.DataFrame:
    """With Arrow's own types, where pandas' would make floats of whole numbers, and times of dates."""
    table = patched_arrow(fills, patch)
    index = index_places(table.schema)
    places = [place for place in range(table.num_columns) if place not in index]
    names = [table.field(place).name for place in places]
    if keeps_index:
        places = [*index, *places]
        names = [*rows.frame.iloc[:0, :0].reset_index().columns[: len(index)], *names]
    columns = {position: _as_series(table[place]) for position, place in enumerate(places)}
    return pd.DataFrame(columns).set_axis(names, axis=1)


def _as_series(column: Any) -> pd.Series:
    types = arrow().types
    if types.is_integer(column.type) or types.is_boolean(column.type) or types.is_date(column.type):
        return pd.Series(pd.arrays.ArrowExtensionArray(column))
    if types.is_nested(column.type):
        return pd.Series(column.to_pylist(), dtype=object)
    return column.to_pandas()


def _frames_of_text(fills: TableFills) -> Iterator[pd.DataFrame]:
    table = fills.table
    head = table.sheet.head
    digits = ColumnDigits(table)
    names = [*(head.names or map(str, range(len(head.columns)))), *(each.name for each in fills.added)]
    for patch in fills.patches():
        if len(patch.sources):
            digits.learn(patch.given)
            worded = worded_cells(table, patch)
            columns = []
            for at in range(len(head.columns)):
                if at in table.value_places:
                    columns.append(_filled_numbers(table, patch, digits, worded, at))
                else:
                    columns.append(_typed_text(table, patch, at))
            columns += [pd.Series(each.values(patch)) for each in fills.added]
            yield pd.DataFrame(dict(enumerate(columns))).set_axis(names, axis=1)


def _typed_text(table: Table, patch: TablePatch, at: int) -> pd.Series:
    """Numbers and dates where the fields spell them. Any other field stays text."""
    head = table.sheet.head
    fields = patch.rows.labels(at)[patch.sources].astype(object)
    if at in patch.new_times or at not in label_columns(table):
        fields[patch.is_new] = patch.new_times.get(at, "")
    if (time := _date_at(table, at)) is not None:
        dates = Time({"date": at}, time.form).read(lambda _: fields)
        return _with_texts(pd.Series(dates.astype("M8[us]")), fields, np.isnat(dates) & (fields != ""))
    if head.kinds[at] != ColumnKind.NUMBERS or holds_codes(head.columns[at]):
        return pd.Series(fields, dtype="string").replace("", None)
    codes, distinct = pd.factorize(fields)
    texts = list(map(str, distinct))
    is_time = any(at in axis.columns for axis in table.roles.axes if axis.time)
    is_code = np.array([_is_code(text) and not is_time for text in texts])[codes]
    numbers = pd.Series(np.array([head.numerals.number(text) for text in texts], float)[codes])
    is_word = np.array([head.numerals.is_text(text) for text in texts])[codes]
    numbers = numbers.mask(is_code)
    is_spelled_whole = all(field.isdigit() or head.numerals.is_gap(field) for field in head.columns[at])
    if is_spelled_whole and (numbers.dropna() % 1 == 0).all() and not (numbers.abs() >= 10**_MOST_EXACT_DIGITS).any():
        numbers = numbers.astype("Int64")
    return _with_texts(numbers, fields, is_code | is_word)


def _filled_numbers(table: Table, patch: TablePatch, digits: ColumnDigits, worded: np.ndarray, at: int) -> pd.Series:
    column = table.value_places[at]
    values = patch.given[:, column].copy()
    changed = patch.changed[:, column]
    values[changed] = digits.rounded(column, patch.values[changed, column])
    if not worded[:, column].any():
        return pd.Series(values)
    fields = patch.rows.labels(at)[patch.sources].astype(object)
    return _with_texts(pd.Series(values), fields, worded[:, column] & (fields != ""))


def _is_code(field: str) -> bool:
    return is_zero_padded(field) or (field.isdigit() and len(field) > _MOST_EXACT_DIGITS)


def _with_texts(typed: pd.Series, fields: np.ndarray, stay: np.ndarray) -> pd.Series:
    if not stay.any():
        return typed
    return typed.astype(object).mask(stay, fields)


def _date_at(table: Table, at: int) -> Time | None:
    return next((axis.time for axis in table.roles.axes if axis.time and axis.time.parts.get("date") == at), None)


@runtime_checkable
class HoldsMore(Protocol):
    """A sheet, or the file behind its text, that may have more in it than a table."""

    def holds_besides(self) -> list[str]:
        """Each as in "its formulas"."""


def warn_of_dropped(fills: TableFills) -> None:
    """Say what the input holds beside its table, for which `table_frames` has no place."""
    table = fills.table
    note_added_names(table, fills.extras)
    holder = table.sheet.dialects[0].file if isinstance(table.sheet, TextSheet) else table.sheet
    dropped = holder.holds_besides() if isinstance(holder, HoldsMore) else []
    if isinstance(table.sheet, TextSheet):
        dropped += _dropped_of_text(table, table.sheet)
    if dropped:
        warn(f"The output holds only the table of {table.sheet.head.origin}, and leaves out {'; '.join(dropped)}.")


def warn_of_dropped_columns(table: Table) -> None:
    """For a format of arrays, which takes the values and at most the labels."""
    head = table.sheet.head
    kept = {*label_columns(table), *table.roles.values, *table.roles.predictors}
    dropped = [at for at, fields in enumerate(head.columns) if at not in kept and any(fields)]
    if dropped:
        warn(
            f"An array has no place for these columns of {head.origin}: {head.listed(dropped)}. To keep them, "
            "write .csv or .parquet."
        )


def _dropped_of_text(table: Table, sheet: TextSheet) -> list[str]:
    dropped = []
    if len(sheet.header_lines) > 1:
        dropped.append("its rows of units")
    count = -len(sheet.header_lines) * len(sheet.dialects)
    long_rows = 0
    for rows, cells, _ in table.parts():
        assert isinstance(rows, TextRows)
        lines, longer = _beside_rows(rows, cells.shape[1])
        count += lines
        long_rows += longer
    if long_rows:
        dropped.append(f"the fields beyond the last column in {long_rows:,} row(s)")
    if count > 0:
        dropped.append(f"its {count:,} line(s) of titles, remarks or totals")
    for at, fields in enumerate(sheet.head.columns):
        if _date_at(table, at) and any(map(_OFFSET.search, fields)):
            dropped.append(f"the offsets of {sheet.head.shown(at)}, whose times are given in UTC")
    return dropped


def _beside_rows(rows: TextRows, kept: int) -> tuple[int, int]:
    """How many records of a block hold something and are not among the first `kept` rows, and how many rows go on."""
    dialect = replace(rows.grid.dialect, first_line=1)
    text = dialect.file.read(rows.block)
    if text.count("\n") == kept and not rows.ragged_lines:
        return 0, 0
    lines = set(rows.lines[:kept])
    records = list(dialect.rows(text, rows.block.first_line))
    others = sum(line not in lines and not is_blank(fields) for line, fields in records)
    longer = sum(line in lines and not is_blank(fields[rows.grid.width :]) for line, fields in records)
    return others, longer
