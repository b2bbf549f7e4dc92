"""Workbooks: a copy of the input with its gaps filled, or a new one."""

import zipfile
from collections.abc import Iterable
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from kpdask.errors import OutputError, warn
from kpdask.io.extras import require
from kpdask.io.formats.workbook.read import WorkbookText
from kpdask.io.tables.table import Table
from kpdask.io.tables.text.delimited import TextRows, TextSheet
from kpdask.io.writing.digits import ColumnDigits
from kpdask.io.writing.fills import Fills
from kpdask.io.writing.table_patches import extra_names, patches

MOST_ROWS, MOST_COLUMNS = 2**20, 2**14


def write_workbook(table: Table, fills: Fills, path: Path) -> None:
    sheet = table.sheet
    assert isinstance(sheet, TextSheet)
    text = sheet.dialects[0].file
    assert isinstance(text, WorkbookText)
    with text.location.open() as file:
        has_drawings = any(name.startswith("xl/drawings/drawing") for name in zipfile.ZipFile(file).namelist())
        book = require("openpyxl", "excel").load_workbook(file, rich_text=True)
    cells, precision, added = book[text.sheet], ColumnDigits(table), extra_names(table, fills)
    left = text.first_column + 1
    right = left + len(sheet.head.columns)
    for number, (name, _, _) in enumerate(added if sheet.header_lines else ()):
        cells.cell(sheet.header_lines[0], right + number, name).data_type = "s"
    for patch in patches(table, fills):
        assert isinstance(patch.rows, TextRows)
        precision.learn(patch.given)
        for column, at in enumerate(table.roles.values):
            rows = np.flatnonzero(patch.changed[:, column]).tolist()
            for row, value in zip(rows, precision.rounded(column, patch.values[rows, column]).tolist(), strict=True):
                cell = cells.cell(patch.rows.lines[row], left + at)
                if cell.data_type != "f" and type(cell).__name__ != "MergedCell":
                    cell.value = value
        for number, (_, column, suffix) in enumerate(added):
            for line, value in zip(patch.rows.lines, patch.extras[suffix][:, column].tolist(), strict=False):
                if value == value:
                    cells.cell(line, right + number, float(f"{value:.4g}"))
    has_formulas = False
    for cell in (cell for each in book.worksheets for row in each.iter_rows() for cell in row):
        has_formulas |= cell.data_type == "f"
        _keep_digits(cell)
    if has_formulas:
        warn("Formulas are kept, and never filled. They have no values until a spreadsheet program opens the file.")
    if has_drawings:
        warn(f"Charts and drawings of {text.name} may be lost or changed in the copy.")
    book.save(path)


def _keep_digits(cell: Any) -> None:
    """openpyxl writes 16 digits, and some numbers need 17."""
    if isinstance(cell.value, float) and float(f"{cell.value:.16g}") != cell.value:
        cell.value = repr(cell.value)
        cell.data_type = "n"


def check_size(rows: int, columns: int) -> None:
    if rows >= MOST_ROWS or columns > MOST_COLUMNS:
        raise OutputError(
            f"A sheet holds at most {MOST_ROWS:,} rows and {MOST_COLUMNS:,} columns, and this table has more. "
            "Write .csv or .parquet."
        )


def write_frames(frames: Iterable[pd.DataFrame], path: Path) -> None:
    openpyxl = require("openpyxl", "excel")
    book = openpyxl.Workbook(write_only=True)
    sheet, count = book.create_sheet("filled"), 0

    def cell_of(value: Any) -> Any:
        if isinstance(value, datetime) and value.tzinfo and value is not pd.NaT:
            value = value.isoformat()  # A workbook has no time zones.
        if np.ndim(value) == 0 and pd.isna(value):
            return None
        if not isinstance(value, int | float | datetime):
            value = openpyxl.cell.cell.ILLEGAL_CHARACTERS_RE.sub("\ufffd", str(value))
        cell = openpyxl.cell.WriteOnlyCell(sheet, value)
        if isinstance(value, str):
            cell.data_type = "s"  # and not a formula or an error, whatever it begins with
        _keep_digits(cell)
        return cell

    try:
        for number, frame in enumerate(frames):
            count += len(frame)
            check_size(count, frame.shape[1])
            for row in [*[frame.columns] * (number == 0), *frame.astype(object).itertuples(index=False)]:
                sheet.append(list(map(cell_of, row)))
    finally:
        book.save(path)
