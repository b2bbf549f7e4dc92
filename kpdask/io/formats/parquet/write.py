"""Parquet files: a copy in which only the gaps change, or a new one."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from kpdask.io.extras import require
from kpdask.io.formats.parquet.read import ParquetRows, compression_of
from kpdask.io.tables.table import Table
from kpdask.io.writing.filled_tables import filled_column
from kpdask.io.writing.fills import Fills
from kpdask.io.writing.table_patches import extra_names, label_columns, patches


def write_parquet(table: Table, fills: Fills, path: Path) -> None:
    """With the schema that was read. Columns that do not change never leave Arrow."""
    arrow, parquet = require("pyarrow", "parquet"), require("pyarrow.parquet", "parquet")
    choose = require("pyarrow.compute", "parquet").if_else
    writer = None
    try:
        for patch in patches(table, fills):
            rows = patch.rows
            assert isinstance(rows, ParquetRows)
            stored = rows.stored.take(patch.sources)
            for at, place in enumerate(_places(stored.schema, rows.levels)):
                where = patch.is_new & (at in patch.new_times or at not in label_columns(table))
                where = where | patch.changed[:, table.value_places[at]] if at in table.value_places else where
                if where.any():
                    field, column = stored.field(place), filled_column(table, patch, rows, at)
                    if arrow.types.is_integer(field.type) and column.dtype.kind == "f":
                        limits = np.iinfo(field.type.to_pandas_dtype())
                        column = column.round().clip(limits.min, limits.max)
                    column = column.astype(float) if arrow.types.is_decimal(field.type) else column
                    fresh = arrow.array(column, from_pandas=True).cast(field.type, safe=False)
                    stored = stored.set_column(
                        place, field.with_nullable(True) if fills.steps else field, choose(where, fresh, stored[place])
                    )
            for name, column, suffix in extra_names(table, fills):
                stored = stored.append_column(name, arrow.array(patch.extras[suffix][:, column], from_pandas=True))
            if fills.steps:
                nullable = [field.with_nullable(True) for field in stored.schema]
                stored = stored.cast(arrow.schema(nullable, stored.schema.metadata))
            writer = writer or parquet.ParquetWriter(path, stored.schema, compression=compression_of(rows.location))
            writer.write_table(stored)
    finally:
        if writer:
            writer.close()


def _places(schema: Any, levels: int) -> list[int]:
    """Where each column of the sheet lies in the file, which keeps pandas' index among its columns."""
    index = [name for name in (schema.pandas_metadata or {}).get("index_columns", ()) if isinstance(name, str)]
    others = [place for place, name in enumerate(schema.names) if name not in index]
    return [schema.names.index(name) for name in index[:levels]] + others


def write_frames(frames: Iterable[pd.DataFrame], path: Path) -> None:
    arrow, parquet = require("pyarrow", "parquet"), require("pyarrow.parquet", "parquet")
    writer = None
    try:
        for frame in frames:
            arrays = [arrow.array(column, from_pandas=True) for _, column in frame.items()]
            part = arrow.Table.from_arrays(arrays, list(map(str, frame.columns)))
            writer = writer or parquet.ParquetWriter(path, part.schema)
            writer.write_table(part.cast(writer.schema))
    finally:
        if writer:
            writer.close()
