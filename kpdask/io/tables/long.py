"""Long tables, in which each row is a cell."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from kpdask.errors import InputError
from kpdask.io.arrays.gridded import default_dims
from kpdask.io.gaps import numeric_missing
from kpdask.io.options import ReadOptions
from kpdask.io.tables.cell_lists import CellEntries, Naming, scan_cells
from kpdask.io.tables.list_roles import are_labels
from kpdask.io.tables.roles import Axis, Roles
from kpdask.io.tables.sheet import Head, Sheet, SheetRows, as_texts
from kpdask.io.tables.table import Table, variable_names
from kpdask.io.tables.text.numerals import Numerals
from kpdask.io.tables.times import date_doubt


@dataclass(frozen=True)
class _LongReader:
    roles: Roles
    labelled: bool
    numerals: Numerals

    def indices(self, rows: SheetRows) -> list[np.ndarray]:
        return [self._index(rows, axis) for axis in self.roles.axes]

    def entries(self, rows: SheetRows) -> CellEntries:
        values = rows.numbers(self.roles.values)
        return CellEntries(self.indices(rows), values[:, 0] if values.shape[1] == 1 else values, rows.place)

    def read(self, job: Callable[[], SheetRows]) -> CellEntries:
        return self.entries(job())

    def _index(self, rows: SheetRows, axis: Axis) -> np.ndarray:
        if axis.time:
            times = axis.time.read(rows.labels)
            if np.isnat(times).any():
                raise InputError(
                    f"{bad_time(rows, axis, times)} "
                    "Correct it or check --date-format. If the row is a total or a remark, remove it."
                )
            return times
        column = rows.labels(axis.columns[0])
        if not self.labelled:
            return column if column.dtype.kind in "iu" else whole_numbers(column, self.numerals, rows.place)
        return np.where(pd.isna(column) | (column == ""), None, column) if column.dtype == object else column  # type: ignore


def bad_time(rows: SheetRows, axis: Axis, times: np.ndarray) -> str:
    row = int(np.isnat(times).argmax())
    fields = " ".join(as_texts(np.array([rows.labels(at)[row] for at in axis.columns], dtype=object)))
    return f"{rows.place(row)}: {fields[:40]!r} is not a time like the others."


def whole_numbers(fields: np.ndarray, numerals: Numerals, place: Callable[[int], str]) -> np.ndarray:
    if fields.dtype.kind == "f":
        numbers = fields
    else:
        try:
            return fields.astype(np.int64)
        except (ValueError, OverflowError, TypeError):
            numbers = np.array([numerals.number(field) for field in as_texts(fields)], dtype=float)
    wrong = ~((numbers == np.round(numbers)) & (np.abs(numbers) < 2.0**53))
    if wrong.any():
        position = int(wrong.argmax())
        raise InputError(
            f"{place(position)}: {str(fields[position]).strip()[:40]!r} is not a usable index. Correct it or, "
            "if the indices are labels, pass --index-base labels."
        )
    return numbers.astype(np.int64)


def axis_name(head: Head, axis: Axis) -> str:
    if len(axis.columns) > 1:
        return "time"
    return head.names[axis.columns[0]] if head.names else ""


def open_long(sheet: Sheet, roles: Roles, options: ReadOptions, origin: str) -> Table:
    head = sheet.head
    for axis in roles.axes:
        if axis.time and axis.time.rivals:
            raise date_doubt(axis.time, head)
    labelled = options.index_base == "labels" or not roles.may_count or any(axis.time for axis in roles.axes)
    labelled |= options.index_base is None and any(are_labels(head, axis.columns[0]) for axis in roles.axes)
    dims = tuple(axis_name(head, axis).replace("/", "_") for axis in roles.axes)
    if not all(dims) or len(set(dims)) < len(dims):
        dims = default_dims(len(dims))
    types: dict[int, type] = dict.fromkeys(roles.values, np.float64)
    types |= {} if labelled else {axis.columns[0]: np.int64 for axis in roles.axes}
    reader = _LongReader(roles, labelled, head.numerals)
    cells = scan_cells(
        ((partial(reader.read, job), reader.entries(rows)) for job, rows in sheet.parts(types) if len(rows)),
        Naming(dims, tuple(variable_names(head, roles.values, dims)), (*head.notes, roles.note(head))),
        labelled,
        options if head.is_typed else replace(options, missing=numeric_missing(options.missing)),
        origin,
        None if head.is_typed else head.numerals,
    )

    def locate(rows: SheetRows) -> np.ndarray:
        return cells.locate(reader.indices(rows), rows.place)

    return Table(sheet, roles, cells.labels, cells.listed, cells.notes, cells.decoding, types, locate)
