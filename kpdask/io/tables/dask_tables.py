"""A dask DataFrame as a sheet. The driver sees one partition at a time, and keeps only labels."""

import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pandas as pd
from dask.base import get_scheduler
from dask.delayed import Delayed
from dask.optimization import cull

from kpdask.errors import InputError
from kpdask.graphs import task
from kpdask.io.arrays.gridded import UNNAMED
from kpdask.io.tables.cell_lists import PART_ROWS
from kpdask.io.tables.dataframes import FrameRows, column_index, frame_head, index_levels, part_rows
from kpdask.io.tables.sheet import SAMPLE_ROWS, Head, Part


@dataclass(frozen=True)
class DaskSheet:
    head: Head
    frame: Any
    partitions: tuple[Delayed, ...]

    @classmethod
    def of(cls, frame: Any, origin: str) -> "DaskSheet":
        if frame.ndim == 1:
            frame = frame.to_frame(UNNAMED if frame.name is None else frame.name)
        partitions = tuple(frame.to_delayed())
        if _is_shuffled(partitions) and _has_cluster():
            # Each partition is computed alone, and would repeat the whole shuffle. The workers can spill to disk.
            frame = frame.persist()
            partitions = tuple(frame.to_delayed())
        firsts = []
        wanted = SAMPLE_ROWS
        for partition in partitions:
            if wanted:
                firsts.append(task(_first_rows, wanted, after=[partition]).compute())
                wanted -= len(firsts[-1])
        if wanted == SAMPLE_ROWS or not len(frame.columns):
            raise InputError(f"{origin} holds no cells.")
        sample = pd.concat([each for each in firsts if len(each)])
        head = frame_head(sample, index_levels(sample.index), origin, is_all=wanted > 0)
        return cls(replace(head, is_lazy=True), frame, partitions)

    def parts(self, types: Mapping[int, type]) -> Iterator[Part]:
        size = part_rows(len(self.frame.columns), PART_ROWS)
        start = 0
        for partition in self.partitions:
            frame = partition.compute()
            for first in range(0, len(frame), size):
                where = (slice(first, first + size), self.head.index_levels, self.head.origin, start + first)
                yield task(_reader_of, *where, after=[partition]), _reader_of(*where, frame)()
            start += len(frame)

    def row_index(self) -> pd.Index | None:
        """Nameless whole numbers only count the rows, and may begin again in each partition."""
        index = self.frame.index
        if self.head.index_levels or (index.name is None and index.dtype.kind in "iu"):
            return None
        return index.compute()

    def column_index(self, positions: Sequence[int]) -> pd.Index:
        return column_index(self.frame.columns, self.head.index_levels, positions)


def _is_shuffled(partitions: Sequence[Delayed]) -> bool:
    """Whether the first and the last both depend on about all the input."""
    if len(partitions) < 2:
        return False
    graph = dict(partitions[0].dask)
    first, last = (cull(graph, [each.key])[0] for each in (partitions[0], partitions[-1]))
    return len(first.keys() & last.keys()) >= len(partitions)


def _has_cluster() -> bool:
    distributed = sys.modules.get("distributed")
    return distributed is not None and isinstance(getattr(get_scheduler(), "__self__", None), distributed.Client)


def _first_rows(count: int, frame: pd.DataFrame) -> pd.DataFrame:
    return frame.head(count).copy()


def _reader_of(rows: slice, levels: int, origin: str, start: int, frame: pd.DataFrame) -> Callable[[], FrameRows]:
    return partial(FrameRows, frame.iloc[rows], levels, origin, start)
