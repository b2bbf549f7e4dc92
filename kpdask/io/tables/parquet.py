"""Parquet files, read by row group."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from kpdask.basics import Box
from kpdask.errors import InputError
from kpdask.io.arrays.gridded import UNNAMED
from kpdask.io.arrays.variable import Container, Variable, from_storage
from kpdask.io.extras import require
from kpdask.io.gaps import Decoding
from kpdask.io.location import Location, reading
from kpdask.io.options import ReadOptions
from kpdask.io.retry import damage_is_lasting
from kpdask.io.tables.cell_lists import PART_ROWS, CellList, Entries, scan_cells
from kpdask.io.tables.frames import SAMPLE_ROWS, FrameList, table_labels, table_values, with_row_labels


@contextmanager
def _opened(location: Location) -> Iterator[Any]:
    parquet = require("pyarrow.parquet", "parquet")
    with location.open() as file, damage_is_lasting():
        # A small buffer keeps a huge row group from being loaded whole.
        yield parquet.ParquetFile(file, buffer_size=2**20, pre_buffer=False)


def _read_rows(location: Location, start: int, stop: int, columns: list[str] | None = None) -> pd.DataFrame:
    arrow = require("pyarrow", "parquet")
    with _opened(location) as file:
        edges = _group_edges(file)
        groups = [group for group in range(file.num_row_groups) if edges[group] < stop and edges[group + 1] > start]
        position, batches = edges[groups[0]], []
        for batch in file.iter_batches(2**16, groups, columns, use_threads=False):
            if position + len(batch) > start:
                skipped = max(0, start - position)
                batches.append(batch.slice(skipped, stop - position - skipped))
            position += len(batch)
            if position >= stop:
                break
        table = arrow.Table.from_batches(batches)
    # pandas would turn int64 with nulls into floats, and round it unseen.
    exact = {arrow.int64(): pd.Int64Dtype(), arrow.uint64(): pd.UInt64Dtype()}
    arrow.default_memory_pool().release_unused()
    return table.to_pandas(
        types_mapper=exact.get,
        use_threads=False,
        memory_pool=arrow.system_memory_pool(),
        date_as_object=False,
        ignore_metadata=columns is not None,
    )


def _group_edges(file: Any) -> list[int]:
    sizes = [file.metadata.row_group(group).num_rows for group in range(file.num_row_groups)]
    return np.cumsum([0, *sizes]).tolist()


def _part_edges(location: Location) -> list[int]:
    """Rows at which parts begin and end: small row groups are joined and large ones cut."""
    with _opened(location) as file:
        groups = _group_edges(file)
    edges = [0]
    for start, stop in pairwise(groups):
        if stop - edges[-1] > PART_ROWS:
            edges += range(start, stop, PART_ROWS)
    return sorted({*edges, groups[-1]})


def open_parquet(locations: Sequence[Location], options: ReadOptions, origin: str) -> CellList | Container:
    edges = [reading(partial(_part_edges, location), location.name) for location in locations]
    filled = [(location, each) for location, each in zip(locations, edges, strict=True) if each[-1]]
    if not filled:
        raise InputError(f"{origin} holds no rows.")
    first = filled[0][0]
    head = _read_rows(first, 0, SAMPLE_ROWS)
    cells = FrameList.of(head, options, origin)
    if cells is None:
        if len(filled) > 1:
            raise InputError(f"{origin} is a wide table in several files. Join them, or pass --layout triplets.")
        return _open_table(first, head, filled[0][1][-1], options)
    jobs = [
        partial(_read_entries, cells, list(head.columns), location, start, stop)
        for location, each in filled
        for start, stop in pairwise(each)
    ]
    return scan_cells(((job, job()) for job in jobs), cells.roles, cells.labelled, options, origin)


def _read_entries(cells: FrameList, columns: list[Any], location: Location, start: int, stop: int) -> Entries:
    frame = reading(partial(_read_rows, location, start, stop), f"rows {start + 1} to {stop} of {location.name}")
    if list(frame.columns) != columns:
        raise InputError(f"{location.name} has the columns {list(frame.columns)}, but the first file has {columns}.")
    return cells.entries(frame, location.name, start)


def _open_table(location: Location, head: pd.DataFrame, rows: int, options: ReadOptions) -> Container:
    values = with_row_labels(head, options)
    labels = head.shape[1] - values.shape[1]
    with _opened(location) as file:
        stored = file.schema_arrow.names[: head.shape[1]]
        edge = file.read(stored[:labels], use_pandas_metadata=True).to_pandas(date_as_object=False)
        group_rows = max(np.diff(_group_edges(file)))
    index = pd.Index(edge.iloc[:, 0]) if labels else edge.index
    dims, coords = table_labels(index if len(index) == rows else pd.RangeIndex(rows), values.columns)
    dtype = np.result_type(np.float32, table_values(values, location.name).dtype)
    variable = Variable(
        (rows, values.shape[1]),
        dtype,
        lambda box: from_storage(partial(_read_box, location, stored[labels:][box[1]], dtype), location.name)(box),
        dims,
        (min(int(group_rows), PART_ROWS), 1),
        notes=("Read as a table, whose nulls are gaps too; --layout changes that.",),
    )
    return Container({UNNAMED: variable}, coords=coords)


def _read_box(location: Location, columns: list[str], dtype: np.dtype[Any], box: Box) -> np.ndarray:
    values = table_values(_read_rows(location, box[0].start, box[0].stop, columns), location.name)
    return Decoding(location.name, dtype)(values)
