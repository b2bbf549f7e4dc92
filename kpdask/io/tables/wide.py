"""Wide tables, in which each field of numbers is a cell."""

import re
from bisect import bisect_right
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice, product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from dask.delayed import Delayed
from dask.system import CPU_COUNT

from kpdask.basics import Box, box_shape, format_shape
from kpdask.errors import InputError, warn
from kpdask.graphs import task
from kpdask.io.arrays.gridded import UNNAMED
from kpdask.io.arrays.lazy import as_dask
from kpdask.io.gaps import Decoding, numeric_missing, plan_decoding
from kpdask.io.limits import check_shape
from kpdask.io.options import ReadOptions
from kpdask.io.predictors import as_predictor, with_predictors
from kpdask.io.source import Dense, Labels
from kpdask.io.tables.long import axis_name, bad_time
from kpdask.io.tables.oddities import Oddities
from kpdask.io.tables.roles import Axis, Roles
from kpdask.io.tables.sheet import Head, Part, RowsJob, Sheet, SheetRows, as_texts
from kpdask.io.tables.table import Table, variable_names
from kpdask.io.tables.text.dates import holds_years
from kpdask.io.tables.text.delimited import TextRows, TextSheet
from kpdask.io.tables.text.numerals import typed_labels
from kpdask.io.tables.times import date_doubt

_MOST_PARSERS = 4
_TOTAL = re.compile(r"(grand )?totals?:?|sum", re.IGNORECASE)


@dataclass
class _WideScan:
    """What one pass over the rows finds."""

    used: int
    """How many columns of values there are, up to the last that holds anything."""
    stored: np.dtype
    oddities: Oddities
    jobs: list[RowsJob] = field(default_factory=list)
    edges: list[int] = field(default_factory=lambda: [0])
    labels: list[np.ndarray] = field(default_factory=list)
    empty_rows: dict[int, int] = field(default_factory=dict)
    """The line of each row without any text."""
    odd_cells: list[tuple[np.ndarray, np.ndarray]] = field(default_factory=list)
    """Rows, and places among the values."""
    last_label: str = ""
    bad_time: str = ""
    predictor_types: dict[int, np.dtype] = field(default_factory=dict)


def _survey(sheet: Sheet, roles: Roles, types: dict[int, type]) -> _WideScan:
    head = sheet.head
    used = max((count for count, at in enumerate(roles.values, 1) if any(head.columns[at])), default=0)
    survey = _WideScan(used, np.dtype(bool if head.is_typed else float), Oddities(head, roles.values))
    for job, rows in _parsed_ahead(sheet.parts(types)):
        survey.oddities.add(rows)
        if not len(rows):
            continue
        start = survey.edges[-1]
        is_odd = rows.odd(roles.values)
        if is_odd.any():
            odd_rows, places = np.nonzero(is_odd)
            survey.odd_cells.append((start + odd_rows, places))
        if isinstance(rows, TextRows) and rows.empty_lines:
            positions = np.searchsorted(rows.lines, rows.empty_lines) + start
            survey.empty_rows |= dict(zip(positions.tolist(), rows.empty_lines, strict=True))
        if head.is_typed:
            survey.stored = np.result_type(survey.stored, rows.numbers(roles.values).dtype)
        elif not head.names:
            unseen = range(len(roles.values), survey.used, -1)
            survey.used = next((n for n in unseen if _has_text(rows, roles.values[n - 1])), survey.used)
        for at in roles.predictors:
            stored = rows.numbers((at,)).dtype
            survey.predictor_types[at] = np.result_type(stored, survey.predictor_types.get(at, stored))
        for axis in roles.axes:
            _add_labels(survey, rows, axis)
        survey.jobs.append(job)
        survey.edges.append(start + len(rows))
    return survey


def _add_labels(survey: _WideScan, rows: SheetRows, axis: Axis) -> None:
    if axis.time is None:
        labels = rows.labels(axis.columns[0])
        survey.last_label = str(labels[-1])
    else:
        labels = axis.time.read(rows.labels)
        if not survey.bad_time and np.isnat(labels).any():
            survey.bad_time = bad_time(rows, axis, labels)
    survey.labels.append(labels)


def _parsed_ahead(parts: Iterator[Part]) -> Iterator[Part]:
    """Rows are parsed when they are first counted, and pyarrow lets other threads run meanwhile."""
    with ThreadPoolExecutor(threads := min(CPU_COUNT, _MOST_PARSERS)) as pool:
        while batch := list(islice(parts, threads)):
            list(pool.map(len, [rows for _, rows in batch]))
            yield from batch


def _has_text(rows: SheetRows, position: int) -> bool:
    return any(as_texts(pd.unique(rows.labels(position))))


def open_wide(
    sheet: Sheet, roles: Roles, options: ReadOptions, origin: str, may_be_series: bool, is_width_known: bool
) -> Table:
    """With `may_be_series`, one column of values makes an array of one axis."""
    head = sheet.head
    time = roles.axes[0].time if roles.axes else None
    if time and time.rivals:
        warn(f"{date_doubt(time, head)} Until then, the rows are taken as even steps in the order of the file.")
        roles = replace(roles, axes=(Axis(roles.axes[0].columns[:1]),))
    # In a table without names, whether a last column is there at all shows only in its text.
    is_bare = not head.names and not head.is_typed
    typed = [at for at in roles.values if any(head.columns[at])] if is_bare else roles.values
    types: dict[int, type] = dict.fromkeys([*typed, *_typed_predictors(roles)], np.float64)
    if isinstance(sheet, TextSheet) and len(roles.values) + 1 >= len(head.columns) and not roles.axes:
        sheet = replace(sheet, keeps_empty_rows=True)
    survey = _survey(sheet, roles, types)
    if is_bare and not is_width_known:
        roles = replace(roles, values=roles.values[: _unnamed_width(survey, len(roles.values), options, origin)])
    types = dict.fromkeys([*roles.values, *_typed_predictors(roles)], np.float64)
    if isinstance(sheet, TextSheet) and survey.empty_rows and _drops_empty_rows(survey, head, roles, options):
        sheet = replace(sheet, keeps_empty_rows=False)
        survey = _survey(sheet, roles, types)
    shape = _find_shape(survey, head, roles, options)
    check_shape(shape, origin)
    roles = replace(roles, values=roles.values[: shape[1]])

    missing = options.missing if head.is_typed else numeric_missing(options.missing)
    decoding, gap_notes = plan_decoding(origin, survey.stored, {}, {}, missing)
    notes = [*head.notes, roles.note(head), *_empty_row_notes(survey, shape), *gap_notes]
    if not head.is_typed:
        notes.append(head.numerals.gap_note())
    notes += survey.oddities.report()
    is_matrix = options.var is None and (shape[1] > 1 or not may_be_series)
    labels = _labels(sheet, roles, _row_index(sheet, roles, survey, shape[0]), shape, decoding, is_matrix)
    piece = partial(_piece, survey.jobs, survey.edges, roles.values, decoding)
    chunks = (int(max(np.diff(survey.edges))), shape[1])[: len(labels.shape)]
    table = Table(sheet, roles, labels, Dense(chunks, piece), tuple(notes), decoding, types)
    if roles.predictors:
        table = _with_predictor_columns(table, survey, missing)
    return replace(table, odd_cells=_flat_positions(survey, shape), odd_columns=frozenset(survey.oddities.columns))


def _typed_predictors(roles: Roles) -> list[int]:
    """One that is also a part of the time is parsed as that."""
    return [at for at in roles.predictors if not any(at in axis.columns for axis in roles.axes)]


def _with_predictor_columns(table: Table, survey: _WideScan, missing: tuple[Any, ...] | None) -> Table:
    labels = table.labels
    predictors = {}
    for at in table.roles.predictors:
        decoding, _ = plan_decoding(table.decoding.origin, survey.predictor_types[at], {}, {}, missing)
        column = Dense((int(max(np.diff(survey.edges))),), partial(_piece, survey.jobs, survey.edges, (at,), decoding))
        values = as_dask(column, labels.shape[:1], decoding.dtype)
        predictors[table.sheet.head.shown(at)] = as_predictor(labels.dims[:1], values)
    return replace(table, labels=with_predictors(labels, predictors), predictors=tuple(predictors))


def _empty_row_notes(survey: _WideScan, shape: tuple[int, int]) -> list[str]:
    if not survey.empty_rows:
        return []
    return [
        f"{len(survey.empty_rows)} empty row(s), the first on line {min(survey.empty_rows.values())}, are rows "
        f"of gaps. To skip them, pass --shape {shape[0] - len(survey.empty_rows)}x{shape[1]}."
    ]


def _flat_positions(survey: _WideScan, shape: tuple[int, int]) -> np.ndarray | None:
    if not survey.odd_cells:
        return None
    flat = []
    for rows, places in survey.odd_cells:
        is_inside = (rows < shape[0]) & (places < shape[1])
        flat.append(rows[is_inside] * shape[1] + places[is_inside])
    return np.concatenate(flat)


def _row_index(sheet: Sheet, roles: Roles, survey: _WideScan, count: int) -> pd.Index | None:
    if not roles.axes:
        return sheet.row_index()
    axis = roles.axes[0]
    labels = np.concatenate(survey.labels)[:count]
    if axis.time and np.isnat(labels).any():
        warn(f"{survey.bad_time} So the rows are taken as even steps, in the order of the file.")
        return None
    if not axis.time and not sheet.head.is_typed:
        labels = typed_labels(labels.tolist(), sheet.head.numerals)
    return pd.Index(labels, name=axis_name(sheet.head, axis))


def _labels(
    sheet: Sheet,
    roles: Roles,
    rows: pd.Index | None,
    shape: tuple[int, int],
    decoding: Decoding,
    is_matrix: bool,
) -> Labels:
    head = sheet.head
    columns = sheet.column_index(roles.values)
    dims = [str(getattr(index, "name", None) or name) for index, name in ((rows, "row"), (columns, "column"))]
    has_years = not any(axis.time for axis in roles.axes) and holds_years([head.shown(at) for at in roles.values])
    if dims[0] in (dims[1], UNNAMED) or "/" in dims[0]:
        dims[0] = "row"
    coords: dict[str, Any] = {}
    for dim, index in zip(dims, (rows, columns), strict=True):
        if index is not None and not (head.is_typed and index.equals(pd.RangeIndex(len(index)))):
            is_plain = isinstance(index.dtype, np.dtype) and index.dtype.kind in "iufMm"
            coords[dim] = index.to_numpy() if is_plain else np.array([str(label) for label in index], dtype=object)
    if has_years:
        coords[dims[1]] = xr.Variable(dims[1], coords[dims[1]], {"axis": "T", "long_name": "year"})
    if is_matrix:
        return Labels(UNNAMED, tuple(dims), shape, decoding.dtype, xr.Dataset(coords=coords))
    along = xr.Dataset(coords={dim: values for dim, values in coords.items() if dim == dims[0]})
    names = variable_names(head, roles.values, dims[:1])
    variables = [Labels(name, (dims[0],), shape[:1], decoding.dtype, along) for name in names]
    return variables[0] if len(variables) == 1 else Labels.joined(variables, along)


def _piece(jobs: list[RowsJob], edges: list[int], values: tuple[int, ...], decoding: Decoding, box: Box) -> Delayed:
    first, last = (bisect_right(edges, row) - 1 for row in (box[0].start, box[0].stop - 1))
    columns = values[box[1]] if len(box) > 1 else values
    return task(_read, edges[first : last + 2], columns, decoding, box, after=jobs[first : last + 1])


def _read(
    edges: list[int], columns: tuple[int, ...], decoding: Decoding, box: Box, *jobs: Callable[[], SheetRows]
) -> np.ndarray:
    parts = []
    for job, start, stop in zip(jobs, edges, edges[1:], strict=False):
        if len(rows := job()) != stop - start:
            raise InputError(f"{decoding.origin} has changed since it was opened. Run the command again.")
        parts.append(decoding(rows.numbers(columns)[max(0, box[0].start - start) : box[0].stop - start].copy()))
    return np.concatenate(parts).reshape(box_shape(box))


def _find_shape(survey: _WideScan, head: Head, roles: Roles, options: ReadOptions) -> tuple[int, int]:
    """A last row of totals is left out, and a last column of them is data. --shape keeps or drops either."""
    rows = survey.edges[-1]
    columns = len(roles.values)
    if not rows:
        raise InputError(f"{head.origin} has no rows of data. Check --delimiter and --skip-rows.")
    row_counts = [rows]
    column_counts = [columns]
    if not head.is_typed and rows > 1 and _TOTAL.fullmatch(survey.last_label):
        row_counts.append(rows - 1)
    if not head.is_typed and columns > 1 and _TOTAL.fullmatch(head.name(roles.values[-1])):
        column_counts.append(columns - 1)
    if options.shape is None:
        if len(row_counts) > 1:
            warn(
                f"The last row of {head.origin} holds totals, and is left as it is. To read it as data, pass "
                f"--shape {rows}x{columns}."
            )
        return row_counts[-1], columns
    for shape in product(row_counts, column_counts):
        if shape == options.shape:
            return shape
    raise InputError(
        f"{head.origin} holds a table of {format_shape((rows, columns), spaced=True)}, not the "
        f"{format_shape(options.shape, spaced=True)} of --shape. Check --layout, --header and --row-labels."
    )


def _unnamed_width(survey: _WideScan, width: int, options: ReadOptions, name: str) -> int:
    if survey.used == width or options.var is not None:
        return width
    if options.shape is not None:
        return min(max(options.shape[-1], survey.used), width)
    raise InputError(
        f"{name}: every line ends in empty fields, which could be columns of gaps or stray delimiters. Pass --shape "
        f"{survey.edges[-1]}x{width} to keep them, or --shape {survey.edges[-1]}x{survey.used} to drop them."
    )


def _drops_empty_rows(survey: _WideScan, head: Head, roles: Roles, options: ReadOptions) -> bool:
    rows = survey.edges[-1]
    columns = len(roles.values)
    filled = rows - len(survey.empty_rows)
    if options.shape is not None:
        return options.shape[0] == filled
    line = survey.empty_rows.get(0) or survey.empty_rows.get(rows - 1)
    if line is None:
        return False
    # Below named columns, a spreadsheet's padding is far likelier than records of which nothing is known.
    if head.names and min(survey.empty_rows) == filled:
        warn(
            f"{head.origin} ends in {rows - filled:,} empty row(s), which are passed over. To read them as rows of "
            f"gaps, pass --shape {rows}x{columns}."
        )
        return True
    raise InputError(
        f"{head.origin}, line {line} is an empty row at the table's edge, which could be a row of gaps or padding. "
        f"Pass --shape {rows}x{columns} to keep empty rows, or --shape {filled}x{columns} to skip them."
    )
