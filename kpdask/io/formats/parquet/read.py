"""Parquet files as a sheet, read by row group."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from kpdask.errors import InputError
from kpdask.io.extras import require
from kpdask.io.location import Location, reading
from kpdask.io.tables.cell_lists import PART_ROWS
from kpdask.io.tables.dataframes import FrameRows, column_index, frame_head, index_levels, part_rows
from kpdask.io.tables.sheet import SAMPLE_ROWS, Head, Part
from kpdask.retry import damage_is_lasting


@contextmanager
def _opened(location: Location) -> Iterator[Any]:
    parquet = require("pyarrow.parquet", "parquet")
    with location.open() as file, damage_is_lasting():
        # A small buffer keeps a huge row group from being loaded whole.
        yield parquet.ParquetFile(file, buffer_size=2**20, pre_buffer=False)


def _read_table(location: Location, start: int, stop: int) -> Any:
    with _opened(location) as file:
        edges = _group_edges(file)
        groups = [group for group in range(file.num_row_groups) if edges[group] < stop and edges[group + 1] > start]
        position, batches = edges[groups[0]], []
        for batch in file.iter_batches(part_rows(len(file.schema_arrow), 2**16), groups, use_threads=False):
            if position + len(batch) > start:
                skipped = max(0, start - position)
                batches.append(batch.slice(skipped, stop - position - skipped))
            position += len(batch)
            if position >= stop:
                break
        return require("pyarrow", "parquet").Table.from_batches(batches)


def _as_frame(table: Any) -> pd.DataFrame:
    arrow = require("pyarrow", "parquet")
    # pandas would turn int64 with nulls into floats, and round it unseen.
    exact = {arrow.int64(): pd.Int64Dtype(), arrow.uint64(): pd.UInt64Dtype()}
    arrow.default_memory_pool().release_unused()
    pool = arrow.system_memory_pool()
    return table.to_pandas(types_mapper=exact.get, use_threads=False, memory_pool=pool, date_as_object=False)


def _group_edges(file: Any) -> list[int]:
    sizes = [file.metadata.row_group(group).num_rows for group in range(file.num_row_groups)]
    return np.cumsum([0, *sizes]).tolist()


def _part_edges(location: Location) -> list[int]:
    """Rows at which parts begin and end: small row groups are joined and large ones cut."""
    with _opened(location) as file:
        groups, size = _group_edges(file), part_rows(len(file.schema_arrow), PART_ROWS)
    edges = [0]
    for start, stop in pairwise(groups):
        if stop - edges[-1] > size:
            edges += range(start, stop, size)
    return sorted({*edges, groups[-1]})


@dataclass(frozen=True)
class ParquetRows(FrameRows):
    stored: Any
    """The same rows as an Arrow table."""
    location: Location


def compression_of(location: Location) -> str:
    with _opened(location) as file:
        return file.metadata.row_group(0).column(0).compression.replace("UNCOMPRESSED", "NONE").removesuffix("_RAW")


def _read_rows(location: Location, columns: pd.Index, levels: int, start: int, stop: int) -> ParquetRows:
    table = reading(partial(_read_table, location, start, stop), f"rows {start + 1} to {stop} of {location.name}")
    frame = _as_frame(table)
    if not frame.columns.equals(columns):
        raise InputError(f"{location.name} has the columns {list(frame)}, but the first file has {list(columns)}.")
    return ParquetRows(frame, levels, location.name, start, table, location)


@dataclass(frozen=True)
class ParquetSheet:
    head: Head
    columns: pd.Index
    files: tuple[tuple[Location, list[int]], ...]
    """Each with the edges of its parts."""

    @classmethod
    def of(cls, locations: Sequence[Location], origin: str) -> "ParquetSheet":
        edges = [reading(partial(_part_edges, location), location.name) for location in locations]
        files = tuple((location, each) for location, each in zip(locations, edges, strict=True) if each[-1])
        if not files:
            raise InputError(f"{origin} holds no rows.")
        first = _as_frame(_read_table(files[0][0], 0, SAMPLE_ROWS))
        is_all = len(files) == 1 and files[0][1][-1] <= SAMPLE_ROWS
        return cls(frame_head(first, index_levels(first.index), origin, is_all), first.columns, files)

    def parts(self, types: Mapping[int, type]) -> Iterator[Part]:
        for location, edges in self.files:
            for start, stop in pairwise(edges):
                job = partial(_read_rows, location, self.columns, self.head.index_levels, start, stop)
                yield job, job()

    def row_index(self) -> pd.Index | None:
        if self.head.index_levels or len(self.files) > 1:
            return None
        with _opened(self.files[0][0]) as file:
            index = file.read([], use_pandas_metadata=True).to_pandas(date_as_object=False).index
        return index if len(index) == self.files[0][1][-1] else None

    def column_index(self, positions: Sequence[int]) -> pd.Index:
        return column_index(self.columns, self.head.index_levels, positions)
