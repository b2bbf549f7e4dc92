"""Columns of fields, as text files, workbooks, Parquet files and DataFrames all present them."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import Protocol

import numpy as np
import pandas as pd
from dask.delayed import Delayed

from kpdask.io.tables.text.numerals import Numerals, is_number, is_zero_padded

SAMPLE_ROWS = 2000
SEARCHED_COLUMNS = 40
"""Columns of numbers further right are values, so that a very wide matrix opens quickly."""
_JUDGED_FIELDS = 200
_ONE_MARK = re.compile(r"( [a-z]|[*#†\]])$")
_NINES = re.compile(r"-9{3,}([.,]0*)?")
"""Loggers mark gaps so in their columns of text too."""


class ColumnKind(Enum):
    NUMBERS = "numbers"
    TEXT = "text"
    EMPTY = "empty"


@dataclass(frozen=True)
class Head:
    """A table's header and first rows, from which the role of each column is judged."""

    origin: str
    names: list[str] | None
    columns: list[list[str]]
    """Each column's first fields, as stripped text."""
    kinds: list[ColumnKind]
    numerals: Numerals
    is_all: bool
    """Whether the table has no other rows."""
    notes: tuple[str, ...] = ()
    index_levels: int = 0
    """How many of the first columns come from a pandas index."""
    is_typed: bool = False
    """Whether the columns declare their types, as they do not in text."""
    is_lazy: bool = False
    """Whether the rows are computed when they are asked for, and are to be given back so."""
    unobserved: frozenset[int] = frozenset()
    """The columns that are quantities of their own, and have no observed cell in the whole table."""

    def name(self, position: int) -> str:
        return self.names[position] if self.names else ""

    def shown(self, position: int) -> str:
        return self.name(position) or f"column {position + 1}"

    def listed(self, positions: Sequence[int]) -> str:
        names = [self.shown(position) for position in positions]
        return ", ".join(names if len(names) <= 20 else [*names[:8], "...", f"{names[-1]} ({len(names):,} columns)"])

    def distinct(self, *positions: int) -> int:
        """How many of the first rows differ in these columns."""
        return len(set(zip(*(self.columns[at] for at in positions), strict=True)))

    @property
    def size(self) -> int:
        return len(self.columns[0])

    def has_gaps(self, position: int) -> bool:
        return any(map(self.numerals.is_gap, set(self.columns[position])))


def kind_of(fields: Sequence[str], numerals: Numerals, quick: bool = False) -> ColumnKind:
    """A column of numbers may hold bounds, footnotes and stray words, or mostly one or two marks of gaps.

    With `quick`, three numbers at the top settle it.
    """
    if quick and fields and all(numerals.number(field) is not None for field in fields[:3]):
        return ColumnKind.NUMBERS
    filled = [field for field in fields if not numerals.is_gap(field)]
    if not filled:
        return ColumnKind.EMPTY
    filled = filled[:: max(1, len(filled) // _JUDGED_FIELDS)]
    words = [field for field in filled if not is_number(field)]
    if not words:
        return ColumnKind.NUMBERS
    if all(_NINES.fullmatch(field) for field in set(filled) - set(words)):
        # A year may be provisional throughout. With a longer word, each number more likely has its unit.
        footnoted = [word for word in words if _ONE_MARK.search(word) and numerals.footnoted(word) is not None]
        return ColumnKind.NUMBERS if len(footnoted) * 2 > len(words) else ColumnKind.TEXT
    words = [word for word in words if not numerals.is_reading(word)]
    if len(words) * 2 > len(filled) and len(set(words)) > 2:
        return ColumnKind.TEXT
    return ColumnKind.NUMBERS


def holds_codes(fields: Sequence[str]) -> bool:
    return any(map(is_zero_padded, fields)) and len(set(map(len, fields))) == 1 and len(fields[0]) > 3


class SheetRows(Protocol):
    """Some consecutive rows."""

    def __len__(self) -> int: ...

    def labels(self, position: int) -> np.ndarray:
        """A column as it stands: stripped text, or values of its declared type."""

    def numbers(self, positions: Sequence[int]) -> np.ndarray:
        """Columns side by side, as stored. Gaps that need no mark, and odd cells, are NaN or masked."""

    def odd(self, positions: Sequence[int]) -> np.ndarray:
        """Which cells of these columns are neither numbers nor gaps."""

    def place(self, row: int) -> str:
        """Names a row, for messages."""


RowsJob = Callable[[], SheetRows] | Delayed
"""A small picklable function that reads some rows again, or a task that gives one. Tasks get either by `after`."""
Part = tuple[RowsJob, SheetRows]


class Sheet(Protocol):
    @property
    def head(self) -> Head: ...

    def parts(self, types: Mapping[int, type]) -> Iterator[Part]:
        """All rows in order. `types` says which columns will be asked for as float64 or int64."""

    def row_index(self) -> pd.Index | None:
        """Labels for the rows that are not among the columns."""

    def column_index(self, positions: Sequence[int]) -> pd.Index | None:
        """The names of these columns, as numbers or times if they all are."""


def as_texts(labels: np.ndarray) -> list[str]:
    return ["" if absent else str(label).strip() for label, absent in zip(labels, pd.isna(labels), strict=True)]
