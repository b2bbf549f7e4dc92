"""Wide text tables: a line for each row, a field for each cell."""

import re
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import islice

import numpy as np
import xarray as xr

from kpdask.basics import Box, box_shape, format_shape
from kpdask.errors import InputError
from kpdask.io.arrays.gridded import UNNAMED
from kpdask.io.arrays.lazy import box_size
from kpdask.io.arrays.variable import Container, Variable
from kpdask.io.options import ReadOptions
from kpdask.io.tables.text.blocks import Block
from kpdask.io.tables.text.dialect import Dialect, Row, Sample, is_blank
from kpdask.io.tables.text.edges import find_edges
from kpdask.io.tables.text.fields import typed_labels

_BLOCK_BYTES = 2**20
_TOTAL = re.compile(r"(grand )?totals?:?|sum", re.IGNORECASE)


@dataclass(frozen=True)
class _Grid:
    dialect: Dialect
    width: int
    labelled: bool
    keeps_empty_rows: bool

    def rows(self, text: str, block: Block) -> Iterator[Row]:
        for line, fields in self.dialect.rows(text, block.first_line):
            if not is_blank(fields):
                yield line, self.dialect.fit((line, fields), self.width)
            elif self.keeps_empty_rows and (fields or self.width == 1):
                yield line, [""] * self.width

    def read(self, blocks: list[Block], skipped: int, box: Box) -> np.ndarray:
        """The box whose first row comes `skipped` rows into `blocks`."""
        values = np.empty(box_shape(box))
        rows = (row for block in blocks for row in self.rows(self.dialect.file.read(block), block))
        start, stop = box[1].start + self.labelled, box[1].stop + self.labelled
        done = 0
        for line, fields in islice(rows, skipped, skipped + len(values)):
            values[done] = self.dialect.numerals.values(fields[start:stop], partial(self._place, line, start))
            done += 1
        if done < len(values):
            raise InputError(f"{self.dialect.file.name} has changed since it was opened. Run the command again.")
        return values

    def _place(self, line: int, start: int, position: int) -> str:
        return f"{self.dialect.place(line)}, field {start + position + 1}"


@dataclass
class _Survey:
    """What one pass over the lines finds."""

    blocks: list[Block] = field(default_factory=list)
    first_rows: list[int] = field(default_factory=list)
    labels: list[str] = field(default_factory=list)
    empty_rows: dict[int, int] = field(default_factory=dict)
    """The line of each row without any text."""
    rows: int = 0
    used_width: int = 0


def _survey(grid: _Grid) -> _Survey:
    survey = _Survey()
    for block, text in grid.dialect.file.blocks(_BLOCK_BYTES):
        survey.blocks.append(block)
        survey.first_rows.append(survey.rows)
        for line, fields in grid.rows(text, block):
            if is_blank(fields):
                survey.empty_rows[survey.rows] = line
            while survey.used_width < grid.width and not is_blank(fields[survey.used_width :]):
                survey.used_width = max(position + 1 for position, each in enumerate(fields) if each.strip())
            if grid.labelled:
                survey.labels.append(_row_label(grid, line, fields))
            survey.rows += 1
    return survey


def _row_label(grid: _Grid, line: int, fields: list[str]) -> str:
    if not fields[0].strip():
        raise InputError(
            f"{grid.dialect.place(line)} has no row label. Add one, or remove the line; if the first column "
            "holds data, pass --no-row-labels."
        )
    return fields[0]


def open_table(sample: Sample, options: ReadOptions) -> Container:
    header, labelled = find_edges(sample, options)
    grid = _Grid(sample.body(header), sample.width, labelled, keeps_empty_rows=not labelled)
    survey = _survey(grid)
    names = _column_names(sample, survey, labelled) if header else None
    columns = len(names) - labelled if names else _unnamed_width(grid, survey, options) - labelled
    notes = [
        *sample.notes,
        f"Read as a table with{'' if header else 'out'} a header and with{'' if labelled else 'out'} row "
        "labels; "
        "--layout, --header and --row-labels change that.",
    ]
    if survey.empty_rows and _drops_empty_rows(grid, survey, columns, options):
        grid = _Grid(grid.dialect, grid.width, labelled, keeps_empty_rows=False)
        survey = _survey(grid)
    elif survey.empty_rows:
        notes.append(
            f"{len(survey.empty_rows)} empty row(s), the first on line {min(survey.empty_rows.values())}, "
            "are rows "
            f"of gaps. To skip them, pass --shape {survey.rows - len(survey.empty_rows)}x{columns}."
        )
    shape = (survey.rows, columns)
    shape = _without_totals(shape, (survey.labels, names or []), options, grid.dialect.file.name)
    columns = shape[1]
    if options.shape not in (None, shape):
        raise InputError(
            f"{grid.dialect.file.name} holds a table of {format_shape(shape, spaced=True)}, not the "
            f"{format_shape(options.shape or (), spaced=True)} of --shape. Check --layout, --header and --row-labels."
        )

    corner = names[0].strip() if names and labelled else ""
    dims = (corner if corner not in ("", "column", UNNAMED) and "/" not in corner else "row", "column")
    edges = {dims[0]: survey.labels[: shape[0]], dims[1]: (names or [])[labelled:][:columns]}
    coords = {dim: typed_labels(labels, grid.dialect.numerals) for dim, labels in edges.items() if labels}
    variable = Variable(
        shape,
        np.dtype(np.float64),
        partial(_fetch, grid, survey.blocks, survey.first_rows),
        dims,
        (box_size(shape, None)[0], columns) if min(shape) > 0 else None,
        notes=(*notes, grid.dialect.numerals.gap_note()),
        from_text=True,
    )
    return Container({UNNAMED: variable}, coords=xr.Dataset(coords=coords))


def _without_totals(
    shape: tuple[int, int], labels: tuple[list[str], list[str]], options: ReadOptions, name: str
) -> tuple[int, int]:
    """A last row or column of totals would be fitted as data, so --shape must keep or drop it."""
    totals = [bool(each and _TOTAL.fullmatch(each[-1].strip())) for each in labels]
    trimmed = (shape[0] - totals[0], shape[1] - totals[1])
    if trimmed != shape and options.shape is None:
        raise InputError(
            f"{name} ends in a row or column of totals. Pass --shape {trimmed[0]}x{trimmed[1]} to leave "
            "it out, or "
            f"--shape {shape[0]}x{shape[1]} to read it as data."
        )
    return trimmed if options.shape == trimmed else shape


def _fetch(grid: _Grid, blocks: list[Block], first_rows: list[int], box: Box) -> "partial[np.ndarray]":
    first, last = (bisect_right(first_rows, row) - 1 for row in (box[0].start, box[0].stop - 1))
    return partial(grid.read, blocks[first : last + 1], box[0].start - first_rows[first], box)


def _column_names(sample: Sample, survey: _Survey, labelled: bool) -> list[str]:
    """The header's fields, without the nameless, empty columns that trailing delimiters make."""
    line, names = sample.filled_rows[0]
    if labelled and len(names) == sample.width - 1 and survey.used_width == sample.width:
        names = ["", *names]
    named = max((position + 1 for position, name in enumerate(names) if name.strip()), default=0)
    return sample.dialect.fit((line, names), min(sample.width, max(named, survey.used_width)))


def _unnamed_width(grid: _Grid, survey: _Survey, options: ReadOptions) -> int:
    if survey.used_width == grid.width:
        return grid.width
    if options.shape is not None:
        return min(max(options.shape[-1] + grid.labelled, survey.used_width), grid.width)
    raise InputError(
        f"{grid.dialect.file.name}: every line ends in empty fields, which could be columns of gaps or stray "
        f"delimiters. Pass --shape {survey.rows}x{grid.width - grid.labelled} to keep them, or "
        f"--shape {survey.rows}x{survey.used_width - grid.labelled} to drop them."
    )


def _drops_empty_rows(grid: _Grid, survey: _Survey, columns: int, options: ReadOptions) -> bool:
    filled = survey.rows - len(survey.empty_rows)
    if options.shape is not None:
        return options.shape[0] == filled
    line = survey.empty_rows.get(0) or survey.empty_rows.get(survey.rows - 1)
    if line is None:
        return False
    raise InputError(
        f"{grid.dialect.place(line)} is an empty row at the table's edge, which could be a row of gaps or "
        f"padding. Pass --shape {survey.rows}x{columns} to keep empty rows, "
        f"or --shape {filled}x{columns} to skip them."
    )
