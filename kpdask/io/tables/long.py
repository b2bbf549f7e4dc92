"""Long tables, in which each row is a cell."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from dask.delayed import Delayed

from kpdask.errors import InputError
from kpdask.graphs import task
from kpdask.io.arrays.gridded import default_dims
from kpdask.io.arrays.lazy import listed_as_dask
from kpdask.io.gaps import numeric_missing
from kpdask.io.options import ReadOptions
from kpdask.io.predictors import as_predictor, with_predictors
from kpdask.io.source import Listed
from kpdask.io.tables.cell_lists import (
    CellEntries,
    CellList,
    Locate,
    Naming,
    NoIndexError,
    NoPositionError,
    Part,
    scan_cells,
)
from kpdask.io.tables.list_roles import POSITION_NAMES, are_labels, has_identifiers
from kpdask.io.tables.oddities import Oddities
from kpdask.io.tables.roles import Axis, Roles
from kpdask.io.tables.sheet import Head, RowsJob, Sheet, SheetRows, as_texts
from kpdask.io.tables.table import Table, variable_names
from kpdask.io.tables.text.delimited import TextSheet
from kpdask.io.tables.text.numerals import EXACT_BELOW, Numerals
from kpdask.io.tables.times import date_doubt

# A predictor's gaps get stand-ins. In a large list that has under this share of its cells, those would be all the work.
_CHEAP_CELLS = 1_000_000
_LEAST_LISTED_SHARE = 0.05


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

    def job_after(self, job: RowsJob) -> Callable[[], CellEntries] | Delayed:
        if isinstance(job, Delayed):
            return task(self.job_after, after=[job])
        return partial(self.read, job)

    def locate(self, locate: Locate, rows: SheetRows) -> np.ndarray:
        return locate(self.indices(rows), rows.place)

    def has_cell(self, labels: Callable[[int], np.ndarray]) -> np.ndarray:
        """For rows of text: whether they have every index."""
        present = []
        for axis in self.roles.axes:
            if axis.time:
                present.append(~np.isnat(axis.time.read(labels)))
            else:
                present.append(labels(axis.columns[0]) != "")
        return np.logical_and.reduce(present)

    def _index(self, rows: SheetRows, axis: Axis) -> np.ndarray:
        if axis.time:
            times = axis.time.read(rows.labels)
            if np.isnat(times).any():
                raise NoIndexError(f"{bad_time(rows, axis, times)} Correct it, remove the row, or check --date-format.")
            return times
        column = rows.labels(axis.columns[0])
        is_absent = pd.isna(column)
        if column.dtype == object:
            is_absent[~is_absent] = column[~is_absent] == ""
        if is_absent.any():
            raise NoIndexError(f"{rows.place(int(is_absent.argmax()))} lacks an index. Fill it in, or remove the row.")
        if self.labelled or column.dtype.kind in "iu":
            return column
        return whole_numbers(column, self.numerals, rows.place)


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
    wrong = ~((numbers == np.round(numbers)) & (np.abs(numbers) < EXACT_BELOW))
    if wrong.any():
        position = int(wrong.argmax())
        raise NoPositionError(
            f"{place(position)}: {str(fields[position]).strip()[:40]!r} is not a usable index. Correct it or, "
            "if the indices are labels, pass --index-base labels."
        )
    return numbers.astype(np.int64)


def axis_name(head: Head, axis: Axis) -> str:
    if len(axis.columns) > 1:
        return "time"
    return head.name(axis.columns[0])


def open_long(sheet: Sheet, roles: Roles, options: ReadOptions, origin: str, most_cells: float) -> Table:
    """The first rows suggest how to read the indices. If later ones disagree, the table is read again.

    Identifiers that would make more than `most_cells` as positions are read as labels.
    """
    head = sheet.head
    for axis in roles.axes:
        if axis.time and axis.time.rivals:
            raise date_doubt(axis.time, head)
    reader = _LongReader(roles, _is_labelled(head, roles, options), head.numerals)
    if _are_positions(head, roles, options):
        most_cells = math.inf
    while True:
        try:
            return _scanned(sheet, reader, options, origin, most_cells)
        except NoIndexError:
            if not isinstance(sheet, TextSheet) or sheet.row_filter is not None:
                raise
            sheet = replace(sheet, row_filter=reader.has_cell)
        except NoPositionError as error:
            if reader.labelled or _are_positions(head, roles, options):
                raise
            if roles.is_guessed and not has_identifiers(head, roles.axes[0].columns[0]):
                raise InputError(f"{error} If the lines are rows of a table, pass --layout table.") from None
            reader = replace(reader, labelled=True)


def _is_labelled(head: Head, roles: Roles, options: ReadOptions) -> bool:
    if options.index_base == "labels" or not roles.may_count or any(axis.time for axis in roles.axes):
        return True
    return options.index_base is None and any(are_labels(head, axis.columns[0]) for axis in roles.axes)


def _are_positions(head: Head, roles: Roles, options: ReadOptions) -> bool:
    """Whether the options or the names say so."""
    if options.index_base is not None or options.shape is not None:
        return True
    return any(axis_name(head, axis).lower() in POSITION_NAMES for axis in roles.axes)


def _scanned(sheet: Sheet, reader: _LongReader, options: ReadOptions, origin: str, most_cells: float) -> Table:
    head = sheet.head
    roles = reader.roles
    dims = tuple(axis_name(head, axis).replace("/", "_") for axis in roles.axes)
    if not all(dims) or len(set(dims)) < len(dims):
        dims = default_dims(len(dims))
    types: dict[int, type] = dict.fromkeys(roles.values, np.float64)
    if not reader.labelled:
        types |= {axis.columns[0]: np.int64 for axis in roles.axes}
    oddities = Oddities(head, roles.values)
    odd_entries: list[CellEntries] = []

    def parts() -> Iterator[Part]:
        for job, rows in sheet.parts(types):
            oddities.add(rows)
            if not len(rows):
                continue
            entries = reader.entries(rows)
            is_odd = rows.odd(roles.values)
            if is_odd.any():
                odd_rows, variables = np.nonzero(is_odd)
                odd_entries.append(CellEntries([index[odd_rows] for index in entries.indices], variables, str))
            yield reader.job_after(job), entries

    numerals = None
    if not head.is_typed:
        numerals = head.numerals
        options = replace(options, missing=numeric_missing(options.missing))
    naming = Naming(dims, tuple(variable_names(head, roles.values, dims)), (*head.notes, roles.note(head)))
    cells = scan_cells(parts(), naming, reader.labelled, options, origin, numerals)
    if not reader.labelled and math.prod(cells.labels.shape) > most_cells:
        return _scanned(sheet, replace(reader, labelled=True), options, origin, most_cells)
    locate = partial(reader.locate, cells.locate)
    notes = (*cells.notes, *oddities.report())
    table = Table(sheet, roles, cells.labels, cells.listed, notes, cells.decoding, types, locate)
    if roles.predictors:
        table = _with_predictor_columns(table, reader, options, origin, numerals)
    return replace(table, odd_cells=_flat_positions(cells, odd_entries), odd_columns=frozenset(oddities.columns))


def _with_predictor_columns(
    table: Table, reader: _LongReader, options: ReadOptions, origin: str, numerals: Numerals | None
) -> Table:
    """Each is an array of its own, which has gaps where the table has no row."""
    assert isinstance(table.data, Listed)
    head = table.sheet.head
    field = table.labels.fields[0]
    cells = math.prod(field.shape)
    if cells > _CHEAP_CELLS and table.data.count < _LEAST_LISTED_SHARE * math.prod(table.labels.shape):
        raise InputError(
            f"{origin} has rows for too few of its {cells:,} cells to take predictors, which are held as whole arrays. "
            "Leave --using out."
        )
    predictors = {}
    for at in table.roles.predictors:
        own = replace(reader, roles=replace(reader.roles, values=(at,)))
        types = {at: np.float64} | table.types
        parts = ((own.job_after(job), own.entries(rows)) for job, rows in table.sheet.parts(types) if len(rows))
        found = scan_cells(parts, Naming(field.dims, (head.shown(at),)), reader.labelled, options, origin, numerals)
        values = listed_as_dask(found.listed, field.shape, found.labels.dtype)
        predictors[head.shown(at)] = as_predictor(field.dims, values)
    return replace(table, labels=with_predictors(table.labels, predictors), predictors=tuple(predictors))


def _flat_positions(cells: CellList, entries: list[CellEntries]) -> np.ndarray | None:
    """The `values` of these entries number the variables."""
    if not entries:
        return None
    fields = cells.labels.fields
    flat = []
    for some in entries:
        indices = (*cells.locate(some.indices, some.place), some.values)
        flat.append(np.ravel_multi_index(indices, (*fields[0].shape, len(fields))))
    return np.unique(np.concatenate(flat))
