"""The role and the kind of each column or variable that `fill` is given, and the gaps of those that it fills."""

import math
import posixpath
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from kpdask.basics import whole
from kpdask.io.arrays import kinds
from kpdask.io.arrays.gridded import coordinate_keys, find_variable
from kpdask.io.arrays.variable import Container
from kpdask.io.columns import SourceColumns
from kpdask.io.counting import ColumnCounts, count_box, count_columns
from kpdask.io.options import ReadOptions
from kpdask.io.source import Source
from kpdask.io.tables.columns import is_flag
from kpdask.io.tables.sheet import ColumnKind
from kpdask.io.tables.table import Table
from kpdask.job.fill_grids import FillGrid

VALUE = "value"
_NOT_DATA = "not data"
_PREDICTOR = "predictor"
_TABLE_ROLES = {"Time": "time", "Labels": "label", "Values": VALUE, "Predictors": _PREDICTOR, "Not data": _NOT_DATA}


@dataclass(frozen=True)
class SurveyedColumn:
    """Only a column of values is counted."""

    name: str
    role: str
    kind: str
    observed: int | None = None
    gaps: int | None = None
    left: int | None = None
    """Cells that are neither: masked ones, and those of a table that hold something other than a number."""
    range: tuple[float, float] | None = None


@dataclass(frozen=True)
class GridSurvey:
    columns: list[SurveyedColumn]
    infinite: int
    warnings: list[str]


def survey_array(grid: FillGrid, named: Mapping[str, str]) -> GridSurvey:
    names, counts = count_columns(grid.source)
    if len(grid.keys) == len(names):
        names = list(grid.keys)
    cells = math.prod(grid.source.labels.shape) // len(names)
    return _survey(names, counts, cells, counts.masked, named)


def survey_table(table: Table, source: Source, named: Mapping[str, str]) -> GridSurvey:
    """By its rows, since the cells for which a long table has no row are no gaps of it."""
    names = [table.sheet.head.shown(position) for position in table.roles.values]
    columns = SourceColumns(names)
    width = len(columns)
    across = (slice(0, width),)
    counts = count_box(columns, across, np.empty((0, width)))
    left = np.zeros(width, int)
    row_count = 0
    for rows, cells, values in table.parts():
        is_left = rows.odd(table.roles.values)[: len(values)] | _masked_fields(source, cells, width)
        counts += count_box(columns, across, np.where(is_left, np.nan, values))
        left += is_left.sum(axis=0)
        row_count += len(values)
    return _survey(names, counts, row_count, left, named)


def _masked_fields(source: Source, cells: np.ndarray, width: int) -> np.ndarray:
    """For some rows of a table, whose `cells` have the shape (axes, rows). The columns lie along any further axis."""
    if source.mask is None or not cells.size:
        return np.zeros((cells.shape[1], width), bool)
    first = cells.min(axis=1)
    around = tuple(map(slice, first.tolist(), (cells.max(axis=1) + 1).tolist()))
    allowed = source.mask.piece(around + whole(source.labels.shape[len(cells) :])).compute()
    return ~allowed[tuple(cells - first[:, None])].reshape(-1, width)


def _survey(
    names: list[str], counts: ColumnCounts, cells: int, left: np.ndarray, named: Mapping[str, str]
) -> GridSurvey:
    """Each column has so many `cells`."""
    gaps = cells - counts.observed - counts.infinite - left
    columns = []
    for at, name in enumerate(names):
        kind = named.get(name) or named.get(posixpath.basename(name)) or _kind_of_values(counts, at)
        column = SurveyedColumn(name, VALUE, kind, int(counts.observed[at]), max(0, int(gaps[at])), int(left[at]))
        if column.observed:
            column = replace(column, range=(float(counts.low[at]), float(counts.high[at])))
        columns.append(column)
    return GridSurvey(columns, int(counts.infinite.sum()), counts.marks.warnings(names))


def _kind_of_values(counts: ColumnCounts, column: int) -> str:
    """What every observed value shows."""
    if not counts.observed[column]:
        return kinds.EMPTY
    if not counts.fractions[column]:
        return kinds.WHOLE_NUMBER
    return kinds.NUMBER


def other_variables(container: Container, grids: list[FillGrid], options: ReadOptions) -> list[SurveyedColumn]:
    """Those that are not filled."""
    filled = {key for grid in grids for key in grid.keys}
    coordinates = {path for key in filled for path in coordinate_keys(container, key)}
    mask = find_variable(container, options.mask) if isinstance(options.mask, str) else None
    predictors = {find_variable(container, name) for name in options.predictors}
    columns = []
    for key, variable in container.variables.items():
        kind = kinds.kind_of_variable(key, variable)
        if key == mask:
            columns.append(SurveyedColumn(key, "mask", kind))
        elif key in predictors:
            columns.append(SurveyedColumn(key, _PREDICTOR, kind))
        elif key in coordinates:
            columns.append(SurveyedColumn(key, "coordinate", kind))
        elif key not in filled:
            columns.append(SurveyedColumn(key, _NOT_DATA, kind))
    return columns


def all_table_columns(table: Table, values: list[SurveyedColumn]) -> list[SurveyedColumn]:
    """In the table's order."""
    head = table.sheet.head
    columns = dict(zip(table.roles.values, values, strict=True))
    for title, positions in table.roles.named(head).items():
        role = _TABLE_ROLES[title]
        for position in set(positions) - columns.keys():
            columns[position] = SurveyedColumn(head.shown(position), role, _kind_of_column(table, position, role))
    return [columns[position] for position in sorted(columns)]


def _kind_of_column(table: Table, position: int, role: str) -> str:
    head = table.sheet.head
    if role == "time" or any(position in time.columns for time in table.roles.other_times):
        return kinds.TIME
    if head.kinds[position] == ColumnKind.EMPTY:
        return kinds.EMPTY
    if is_flag(head, position):
        return kinds.FLAG
    if head.kinds[position] == ColumnKind.TEXT:
        return kinds.TEXT
    return kinds.NUMBER
