"""Wide tables, in which each field of numbers is a cell."""

import re
from bisect import bisect_right
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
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
from kpdask.io.gaps import Decoding, numeric_missing, plan_decoding
from kpdask.io.limits import check_shape
from kpdask.io.options import ReadOptions
from kpdask.io.source import Dense, Labels
from kpdask.io.tables.long import axis_name, bad_time
from kpdask.io.tables.roles import Axis, Roles
from kpdask.io.tables.sheet import Part, Sheet, SheetRows, as_texts
from kpdask.io.tables.table import Table, variable_names
from kpdask.io.tables.text.delimited import TextRows, TextSheet
from kpdask.io.tables.text.header import holds_years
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
    jobs: list[Callable[[], SheetRows]] = field(default_factory=list)
    edges: list[int] = field(default_factory=lambda: [0])
    labels: list[np.ndarray] = field(default_factory=list)
    empty_rows: dict[int, int] = field(default_factory=dict)
    """The line of each row without any text."""
    last_label: str = ""
    bad_time: str = ""


def _survey(sheet: Sheet, roles: Roles, types: dict[int, type]) -> _WideScan:
    head = sheet.head
    used = max((count for count, at in enumerate(roles.values, 1) if any(head.columns[at])), default=0)
    survey = _WideScan(used, np.dtype(bool if head.is_typed else float))
    for job, rows in _parsed_ahead(sheet.parts(types)):
        if not len(rows):
            continue
        if isinstance(rows, TextRows) and rows.empty_lines:
            positions = np.searchsorted(rows.lines, rows.empty_lines) + survey.edges[-1]
            survey.empty_rows |= dict(zip(positions.tolist(), rows.empty_lines, strict=True))
        if sheet.head.is_typed:
            survey.stored = np.result_type(survey.stored, rows.numbers(roles.values).dtype)
        if not sheet.head.names and not sheet.head.is_typed:
            unseen = range(len(roles.values), survey.used, -1)
            survey.used = next((n for n in unseen if _has_text(rows, roles.values[n - 1])), survey.used)
        for axis in roles.axes:
            survey.labels.append(axis.time.read(rows.labels) if axis.time else rows.labels(axis.columns[0]))
            survey.last_label = str(rows.labels(axis.columns[0])[-1])
            if axis.time and not survey.bad_time and np.isnat(survey.labels[-1]).any():
                survey.bad_time = bad_time(rows, axis, survey.labels[-1])
        survey.jobs.append(job)
        survey.edges.append(survey.edges[-1] + len(rows))
    return survey


def _parsed_ahead(parts: Iterator[Part]) -> Iterator[Part]:
    """Rows are parsed when they are first counted, and pyarrow lets other threads run meanwhile."""
    with ThreadPoolExecutor(threads := min(CPU_COUNT, _MOST_PARSERS)) as pool:
        while batch := list(islice(parts, threads)):
            list(pool.map(len, [rows for _, rows in batch]))
            yield from batch


def _has_text(rows: SheetRows, position: int) -> bool:
    return any(as_texts(pd.unique(rows.labels(position))))


def open_wide(sheet: Sheet, roles: Roles, options: ReadOptions, origin: str, filling: bool) -> Table:
    head, notes = sheet.head, []
    if roles.axes and (time := roles.axes[0].time) and time.rivals:
        warn(f"{date_doubt(time, head)} Until then, the rows are taken as even steps in the order of the file.")
        roles = replace(roles, axes=(Axis(roles.axes[0].columns[:1]),))
    # In a table without names, whether a last column is there at all shows only in its text.
    is_bare = not head.names and not head.is_typed
    typed = [at for at in roles.values if any(head.columns[at])] if is_bare else roles.values
    types: dict[int, type] = dict.fromkeys(typed, np.float64)
    if isinstance(sheet, TextSheet) and len(roles.values) + 1 >= len(head.columns) and not roles.axes:
        sheet = replace(sheet, keeps_empty_rows=True)
    survey = _survey(sheet, roles, types)
    if is_bare:
        roles = replace(roles, values=roles.values[: _unnamed_width(survey, len(roles.values), options, origin)])
    types = dict.fromkeys(roles.values, np.float64)
    if isinstance(sheet, TextSheet) and survey.empty_rows:
        if _drops_empty_rows(survey, len(roles.values), options, origin):
            sheet = replace(sheet, keeps_empty_rows=False)
            survey = _survey(sheet, roles, types)
        else:
            notes.append(
                f"{len(survey.empty_rows)} empty row(s), the first on line {min(survey.empty_rows.values())}, are rows "
                f"of gaps. To skip them, pass --shape {survey.edges[-1] - len(survey.empty_rows)}x{len(roles.values)}."
            )
    shape = (survey.edges[-1], len(roles.values))
    if not head.is_typed:
        last_name = head.shown(roles.values[-1]) if options.var is None else ""
        shape = _without_totals(shape, (survey.last_label, last_name), options, origin)
    if options.shape not in (None, shape):
        raise InputError(
            f"{origin} holds a table of {format_shape(shape, spaced=True)}, not the "
            f"{format_shape(options.shape or (), spaced=True)} of --shape. Check --layout, --header and --row-labels."
        )
    check_shape(shape, origin)
    roles = replace(roles, values=roles.values[: shape[1]])
    missing = options.missing if head.is_typed else numeric_missing(options.missing)
    decoding, gap_notes = plan_decoding(origin, survey.stored, {}, {}, missing)
    notes = [*head.notes, roles.note(head), *notes, *gap_notes, *[head.numerals.gap_note()] * (not head.is_typed)]
    labels = _labels(sheet, roles, _row_index(sheet, roles, survey, shape[0]), shape, decoding, options, filling)
    piece = partial(_piece, survey.jobs, survey.edges, roles.values, decoding)
    chunks = (int(max(np.diff(survey.edges))), shape[1])[: len(labels.shape)]
    return Table(sheet, roles, labels, Dense(chunks, piece), tuple(notes), decoding, types)


def _row_index(sheet: Sheet, roles: Roles, survey: _WideScan, count: int) -> pd.Index | None:
    if not roles.axes:
        return sheet.row_index()
    axis, labels = roles.axes[0], np.concatenate(survey.labels)[:count]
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
    options: ReadOptions,
    filling: bool,
) -> Labels:
    head, columns = sheet.head, sheet.column_index(roles.values)
    dims = [str(getattr(index, "name", None) or name) for index, name in ((rows, "row"), (columns, "column"))]
    is_timeless = not any(axis.time for axis in roles.axes) and (filling or not (head.is_typed or options.header))
    if has_years := is_timeless and holds_years([head.shown(at) for at in roles.values]):
        columns = pd.Index([int(head.shown(at)) for at in roles.values])
    if dims[0] in (dims[1], UNNAMED) or "/" in dims[0]:
        dims[0] = "row"
    coords: dict[str, Any] = {}
    for dim, index in zip(dims, (rows, columns), strict=True):
        if index is not None and not (head.is_typed and index.equals(pd.RangeIndex(len(index)))):
            is_plain = isinstance(index.dtype, np.dtype) and index.dtype.kind in "iufMm"
            coords[dim] = index.to_numpy() if is_plain else np.array([str(label) for label in index], dtype=object)
    if has_years:
        coords[dims[1]] = xr.Variable(dims[1], coords[dims[1]], {"axis": "T", "long_name": "year"})
    if options.var is None and (shape[1] > 1 or not filling):
        return Labels(UNNAMED, tuple(dims), shape, decoding.dtype, xr.Dataset(coords=coords))
    along = xr.Dataset(coords={dim: values for dim, values in coords.items() if dim == dims[0]})
    names = variable_names(head, roles.values, dims[:1])
    variables = [Labels(name, (dims[0],), shape[:1], decoding.dtype, along) for name in names]
    return variables[0] if len(variables) == 1 else Labels.joined(variables, along)


def _piece(
    jobs: list[Callable[[], SheetRows]], edges: list[int], values: tuple[int, ...], decoding: Decoding, box: Box
) -> Delayed:
    first, last = (bisect_right(edges, row) - 1 for row in (box[0].start, box[0].stop - 1))
    columns = values[box[1]] if len(box) > 1 else values
    return task(_read, jobs[first : last + 1], edges[first : last + 2], columns, decoding, box)


def _read(
    jobs: list[Callable[[], SheetRows]], edges: list[int], columns: tuple[int, ...], decoding: Decoding, box: Box
) -> np.ndarray:
    parts = []
    for job, start, stop in zip(jobs, edges, edges[1:], strict=False):
        if len(rows := job()) != stop - start:
            raise InputError(f"{decoding.origin} has changed since it was opened. Run the command again.")
        parts.append(decoding(rows.numbers(columns)[max(0, box[0].start - start) : box[0].stop - start].copy()))
    return np.concatenate(parts).reshape(box_shape(box))


def _without_totals(shape: tuple[int, int], last: tuple[str, str], options: ReadOptions, name: str) -> tuple[int, int]:
    """A last row or column of totals would be fitted as data, so --shape must keep or drop it."""
    trimmed = (shape[0] - bool(_TOTAL.fullmatch(last[0])), shape[1] - bool(_TOTAL.fullmatch(last[1]) and shape[1] > 1))
    if trimmed != shape and options.shape is None:
        raise InputError(
            f"{name} ends in a row or column of totals. Pass --shape {trimmed[0]}x{trimmed[1]} to leave it out, or "
            f"--shape {shape[0]}x{shape[1]} to read it as data."
        )
    return trimmed if options.shape == trimmed else shape


def _unnamed_width(survey: _WideScan, width: int, options: ReadOptions, name: str) -> int:
    if survey.used == width or options.var is not None:
        return width
    if options.shape is not None:
        return min(max(options.shape[-1], survey.used), width)
    raise InputError(
        f"{name}: every line ends in empty fields, which could be columns of gaps or stray delimiters. Pass --shape "
        f"{survey.edges[-1]}x{width} to keep them, or --shape {survey.edges[-1]}x{survey.used} to drop them."
    )


def _drops_empty_rows(survey: _WideScan, columns: int, options: ReadOptions, name: str) -> bool:
    rows = survey.edges[-1]
    filled = rows - len(survey.empty_rows)
    if options.shape is not None:
        return options.shape[0] == filled
    line = survey.empty_rows.get(0) or survey.empty_rows.get(rows - 1)
    if line is None:
        return False
    raise InputError(
        f"{name}, line {line} is an empty row at the table's edge, which could be a row of gaps or padding. "
        f"Pass --shape {rows}x{columns} to keep empty rows, or --shape {filled}x{columns} to skip them."
    )
