"""polars tables, which are read and filled as Arrow tables."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from kpdask.io.extras import require
from kpdask.io.tables.arrow_tables import ArrowSheet
from kpdask.io.writing.filled_arrow import patched_arrow
from kpdask.io.writing.table_patches import TableFills, label_columns

_MOST_DIGITS = 38
"""Of a decimal in 128 bits, which is the widest whole number that Arrow and polars share."""


def _polars() -> Any:
    require("pyarrow", "polars")
    return require("polars", "polars")


@dataclass(frozen=True)
class PolarsSheet(ArrowSheet):
    frame: Any
    """The polars DataFrame. It shares its memory with the Arrow table, for the most part."""


def polars_sheet(source: Any, origin: str) -> PolarsSheet:
    """Of a DataFrame, a Series, or a LazyFrame, which is collected."""
    polars = _polars()
    frame = source
    if isinstance(source, polars.LazyFrame):
        frame = source.collect()
    elif isinstance(source, polars.Series):
        frame = source.to_frame()
    sheet = ArrowSheet.of(polars.DataFrame(list(map(_with_an_arrow_type, frame))).to_arrow(), origin)
    return PolarsSheet(sheet.head, sheet.columns, sheet.table, frame)


def _with_an_arrow_type(column: Any) -> Any:
    polars = _polars()
    if column.dtype == polars.Object:
        return polars.Series(column.name, [None if each is None else str(each) for each in column], polars.String)
    if str(column.dtype) in ("Int128", "UInt128"):
        return column.cast(polars.Decimal(_MOST_DIGITS, 0))
    return column


def filled_polars(fills: TableFills) -> Any:
    """A DataFrame. Columns that are neither values nor times never leave polars."""
    polars = _polars()
    sheet = fills.table.sheet
    assert isinstance(sheet, PolarsSheet)
    parts = []
    start = 0
    for patch in fills.patches():
        filled = patched_arrow(fills, patch)
        sources = polars.Series(start + patch.sources)
        old_sources = sources.clone().scatter(np.flatnonzero(patch.is_new), None)
        columns = []
        for at, given in enumerate(sheet.frame):
            if at in fills.table.empty_values and not given.dtype.is_numeric():
                columns.append(polars.Series(given.name, filled[at]))
            elif at in patch.new_times or at in fills.table.value_places:
                columns.append(polars.Series(given.name, filled[at]).cast(given.dtype))
            else:
                columns.append(given.gather(sources if at in label_columns(fills.table) else old_sources))
        columns += [polars.Series(each.name, filled[each.name]) for each in fills.added]
        parts.append(polars.DataFrame(columns))
        start += len(patch.rows)
    return polars.concat(parts)
