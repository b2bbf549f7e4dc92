"""Text that lists cells: on each line the indices, then a value."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from kpdask.errors import InputError
from kpdask.io.gaps import numeric_missing
from kpdask.io.options import ReadOptions
from kpdask.io.tables.cell_lists import CellList, Entries, Part, scan_cells
from kpdask.io.tables.roles import Roles, find_roles, is_whole, lists_cells
from kpdask.io.tables.text.blocks import Block
from kpdask.io.tables.text.dialect import Dialect, Sample, is_blank
from kpdask.io.tables.text.fields import Numerals, is_zero_padded
from kpdask.io.tables.text.quick import parse_regular

_BLOCK_BYTES = 2**22


@dataclass(frozen=True)
class TripletText:
    dialect: Dialect
    width: int
    roles: Roles
    labelled: bool
    comment: str | None = None

    def parts(self) -> Iterator[Part]:
        for block, text in self.dialect.file.blocks(_BLOCK_BYTES):
            yield partial(self.read, block), self._parse(text, block.first_line)

    def read(self, block: Block) -> Entries:
        return self._parse(self.dialect.file.read(block), block.first_line)

    def _parse(self, text: str, first_line: int) -> Entries:
        lines, columns = self._regular_columns(text, first_line) or self._any_columns(text, first_line)

        def place(position: int) -> str:
            return self.dialect.place(lines[position])

        values = columns[self.roles.value]
        if values.dtype == object:
            values = self.dialect.numerals.values(values.tolist(), place)
        indices = [columns[position] for position in self.roles.indices]
        for axis, column in enumerate(indices):
            if self.labelled:
                indices[axis] = np.array([field.strip() or None for field in column], dtype=object)
            elif column.dtype == object:
                indices[axis] = whole_numbers(column, self.dialect.numerals, place)
        return Entries(indices, values, place)

    def _regular_columns(self, text: str, first_line: int) -> tuple[Sequence[int], list[np.ndarray]] | None:
        start = max(first_line, self.dialect.first_line)
        body = "".join(text.split("\n", start - first_line)[start - first_line :]).rstrip("\n")
        types: list[type] = [object] * self.width
        for position in () if self.labelled else self.roles.indices:
            types[position] = np.int64
        for value_type in (np.float64, object):
            types[self.roles.value] = value_type
            columns = parse_regular(body, self.dialect.delimiter, self.dialect.numerals.decimal or ".", types)
            if columns is None or (self.labelled and (columns[self.roles.indices[0]] == "").any()):
                continue
            # Whether a huge value was rounded can only be told from its text.
            if value_type is object or not (np.abs(columns[self.roles.value]) >= 2.0**53).any():
                return range(start, start + len(columns[0])), columns
        return None

    def _any_columns(self, text: str, first_line: int) -> tuple[Sequence[int], list[np.ndarray]]:
        lines, fields = [], []
        for row in self.dialect.rows(text, first_line):
            if not is_blank(row[1]) and not (self.comment and row[1][0].startswith(self.comment)):
                lines.append(row[0])
                fields += self.dialect.fit(row, self.width)
        return lines, list(np.array(fields, dtype=object).reshape(-1, self.width).T)


def whole_numbers(fields: np.ndarray, numerals: Numerals, place: Callable[[int], str]) -> np.ndarray:
    try:
        return fields.astype(np.int64)
    except (ValueError, OverflowError):
        numbers = np.array([numerals.number(field) for field in fields], dtype=float)
    wrong = ~((numbers == np.round(numbers)) & (np.abs(numbers) < 2.0**53))
    if wrong.any():
        position = int(wrong.argmax())
        raise InputError(
            f"{place(position)}: {fields[position].strip()[:40]!r} is not a usable index. Correct it or, "
            "if the "
            "indices are labels, pass --index-base labels."
        )
    return numbers.astype(np.int64)


@dataclass(frozen=True)
class _Head:
    """A sample split into its header, if it has one, and the columns below it."""

    names: list[str] | None
    columns: dict[int, list[str]]


def _split_head(sample: Sample, options: ReadOptions) -> _Head:
    numerals = sample.dialect.numerals
    first, *below = [fields + [""] * (sample.width - len(fields)) for _, fields in sample.filled_rows]
    header = options.header
    if header is None:
        numeric = [
            field
            for position, field in enumerate(first[: sample.width])
            if not below or any(numerals.number(fields[position]) is not None for fields in below[:50])
        ]
        header = sum(map(numerals.is_text, numeric)) * 2 > len(numeric) if numeric else True
    if header and len(sample.filled_rows[0][1]) == sample.width - 1 and below and below[0][-1].strip():
        first = ["", *first]
    rows = below if header else [first, *below]
    columns = {position: [fields[position] for fields in rows] for position in range(sample.width)}
    if rows and is_blank(columns[sample.width - 1]) and not first[sample.width - 1].strip():
        del columns[sample.width - 1]  # a delimiter ends each line
    if options.row_labels or (options.row_labels is None and header and not first[0].strip()):
        del columns[0]  # the row numbers that pandas and R write
    return _Head(first if header else None, columns)


def holds_triplets(sample: Sample, options: ReadOptions) -> bool:
    head = _split_head(sample, options)
    names = head.names and [head.names[position] for position in head.columns]
    return lists_cells(list(head.columns.values()), names, sample.dialect.numerals, options, sample.dialect.file.name)


def open_triplets(samples: Sequence[Sample], options: ReadOptions, origin: str) -> CellList:
    """One list of cells from one or more files with the same columns."""
    heads = [_split_head(sample, options) for sample in samples]
    head, numerals = heads[0], samples[0].dialect.numerals
    first = [column[0] for column in head.columns.values() if column]
    if (
        options.header is None
        and first == ["0", "1", "2"]
        and not any(map(str.isdigit, head.columns[max(head.columns)][1:]))
    ):
        raise InputError(
            f"{origin}: the first row, 0, 1, 2, could be a cell or the header that pandas writes for unnamed "
            "columns. Pass --header or --no-header."
        )
    roles = find_roles(head.columns, head.names, numerals, options, origin)
    labelled = options.index_base == "labels" or (
        options.index_base is None and any(_are_labels(head.columns[each], numerals) for each in roles.indices)
    )
    texts = []
    for sample, other in zip(samples, heads, strict=True):
        if list(other.columns) != list(head.columns) or other.names not in (None, head.names):
            raise InputError(f"{sample.dialect.file.name} has other columns than {samples[0].dialect.file.name}.")
        texts.append(TripletText(sample.body(other.names is not None), sample.width, roles, labelled))
    return scan_cells(
        (part for text in texts for part in text.parts()),
        replace(roles, notes=(*samples[0].notes, *roles.notes)),
        labelled,
        replace(options, missing=numeric_missing(options.missing)),
        origin,
        numerals,
    )


def _are_labels(fields: Sequence[str], numerals: Numerals) -> bool:
    """A few odd fields among integers are more likely mistakes, and are reported as such."""
    words = sum(map(numerals.is_text, fields))
    fractions = sum(numerals.number(field) is not None and not is_whole(field, numerals) for field in fields)
    return (
        words * 2 > len(fields) or fractions * 5 > len(fields) or any(is_zero_padded(each.strip()) for each in fields)
    )
