"""Delimited text as a sheet."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from kpdask.basics import cached
from kpdask.errors import InputError
from kpdask.io.options import ReadOptions
from kpdask.io.tables.sheet import Head, Part
from kpdask.io.tables.text.blocks import TextBlock
from kpdask.io.tables.text.dialect import Dialect, TextSample, is_blank, is_comment
from kpdask.io.tables.text.header import find_head
from kpdask.io.tables.text.numerals import typed_labels
from kpdask.io.tables.text.quick import parse_regular

_BLOCK_BYTES = 2**22
_MOST_QUICK_COLUMNS = 5000


@dataclass(frozen=True)
class RowParser:
    """How the lines of one file become rows."""

    dialect: Dialect
    width: int
    types: Mapping[int, type]
    keeps_empty_rows: bool
    comment: str | None = None
    """What begins a comment, where the format has a mark of its own."""

    def parts(self) -> Iterator[Part]:
        for block, text in self.dialect.file.blocks(_BLOCK_BYTES):
            yield partial(self.read, block), TextRows(self, block, text)

    def read(self, block: TextBlock) -> "TextRows":
        return TextRows(self, block, self.dialect.file.read(block))


class TextRows:
    def __init__(self, grid: RowParser, block: TextBlock, text: str) -> None:
        self.grid, self.block, self._text = grid, block, text
        self.empty_lines: list[int] = []

    @cached
    def _parsed(self) -> tuple[Sequence[int], list[np.ndarray]]:
        return self._regular_columns() or self._any_columns()

    @property
    def lines(self) -> Sequence[int]:
        """The line on which each row begins."""
        return self._parsed[0]

    def __len__(self) -> int:
        return len(self.lines)

    def place(self, row: int) -> str:
        return self.grid.dialect.place(self.lines[row])

    def labels(self, position: int) -> np.ndarray:
        column = self._parsed[1][position]
        return np.array(list(map(str.strip, column)), dtype=object) if column.dtype == object else column

    def numbers(self, positions: Sequence[int]) -> np.ndarray:
        columns = [self._parsed[1][at] for at in positions]
        if not len(self) or not any(column.dtype == object for column in columns):
            return np.stack(columns, axis=1, dtype=np.float64, casting="unsafe")

        if not all(column.dtype == object for column in columns):
            return np.hstack([self.numbers([at]) for at in positions])

        def place(at: int) -> str:
            row, column = divmod(at, len(positions))
            return f"{self.place(row)}, field {positions[column] + 1}"

        fields = np.stack(columns, axis=1).ravel().tolist()
        return self.grid.dialect.numerals.values(fields, place).reshape(len(self), len(positions))

    def _regular_columns(self) -> tuple[Sequence[int], list[np.ndarray]] | None:
        grid, dialect = self.grid, self.grid.dialect
        start = max(self.block.first_line, dialect.first_line)
        skipped = start - self.block.first_line
        body = "".join(self._text.split("\n", skipped)[skipped:]).removesuffix("\n")
        odd_line = rf'\n(?:[#%]|---|===|[{re.escape(dialect.delimiter)} \t"]*\n)'
        if grid.width > _MOST_QUICK_COLUMNS or re.search(odd_line, f"\n{body}\n"):
            return None
        for types in (grid.types, {}) if grid.types else ({},):
            wanted = [types.get(at, object) for at in range(grid.width)]
            columns = parse_regular(body, dialect.delimiter, dialect.numerals, wanted)
            # Whether a huge value was rounded can only be told from its text.
            if columns and not any((np.abs(each) >= 2.0**53).any() for each in columns if each.dtype.kind == "f"):
                return range(start, start + len(columns[0])), columns
        return None

    def _any_columns(self) -> tuple[Sequence[int], list[np.ndarray]]:
        grid, lines, fields = self.grid, [], []
        for line, row in grid.dialect.rows(self._text, self.block.first_line):
            if row and (row[0].startswith(grid.comment) if grid.comment else is_comment(row, grid.width)):
                continue
            if not is_blank(row):
                lines.append(line)
                fields += grid.dialect.fit((line, row), grid.width)
            elif grid.keeps_empty_rows and (row or grid.width == 1):
                lines.append(line)
                fields += [""] * grid.width
                self.empty_lines.append(line)
        return lines, list(np.array(fields, dtype=object).reshape(-1, grid.width).T)


@dataclass(frozen=True)
class TextSheet:
    head: Head
    dialects: tuple[Dialect, ...]
    """For each file. Its `first_line` is that of the data."""
    header_lines: tuple[int, ...]
    """In the first file, the lines of the names and of any units."""
    keeps_empty_rows: bool = False

    @classmethod
    def of(cls, samples: Sequence[TextSample], options: ReadOptions) -> "TextSheet":
        """One table from one or more files with the same columns."""
        heads = [find_head(sample, options) for sample in samples]
        (head, above), dialects = heads[0], []
        for sample, (other, count) in zip(samples, heads, strict=True):
            if len(other.columns) != len(head.columns) or other.names not in (None, head.names):
                raise InputError(f"{other.origin} has other columns than {head.origin}.")
            dialects.append(sample.body(count))
        lines = tuple(line for line, _ in samples[0].filled_rows[:above])
        return cls(replace(head, is_all=head.is_all and len(samples) == 1), tuple(dialects), lines)

    def parts(self, types: Mapping[int, type]) -> Iterator[Part]:
        for dialect in self.dialects:
            yield from RowParser(dialect, len(self.head.columns), types, self.keeps_empty_rows).parts()

    def row_index(self) -> None:
        return None

    def column_index(self, positions: Sequence[int]) -> pd.Index | None:
        names = self.head.names
        return pd.Index(typed_labels([names[at] for at in positions], self.head.numerals)) if names else None
