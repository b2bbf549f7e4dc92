"""How a delimited file is laid out, found from its first lines, and its rows by line number."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice

from kpdask.errors import InputError
from kpdask.io.gaps import as_number
from kpdask.io.location import Location
from kpdask.io.options import ReadOptions
from kpdask.io.tables.text.blocks import TextFile
from kpdask.io.tables.text.fields import GAP_WORDS, Numerals, find_decimal

_DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
"""In order of preference: a file with semicolons may hold commas too, but hardly the reverse."""
_SAMPLE_BYTES = 2**18
_SAMPLE_ROWS = 2000
_SAMPLE_FIELDS = 30_000
_COMMENT = re.compile(r"\s*(#(?!N/A)|%|//)")

Row = tuple[int, list[str]]
"""A line number and the fields there."""


@dataclass(frozen=True)
class Dialect:
    file: TextFile
    delimiter: str
    numerals: Numerals
    first_line: int = 1
    """Lines before this one are not data."""

    def rows(self, text: str, first_line: int) -> Iterator[Row]:
        """The rows of a block that starts at `first_line`. A blank line gives no fields."""
        skipped = max(0, self.first_line - first_line)
        lines: Iterator[str] = islice(io.StringIO(text), skipped, None)
        if self.delimiter == " ":
            lines = (line.replace("\t", " ").strip() for line in lines)
        reader = csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True)
        line = start = first_line + skipped
        try:
            for fields in reader:
                yield line, fields if len(fields) != 1 or fields[0].strip() else []
                line = start + reader.line_num
        except csv.Error as error:
            raise InputError(f"{self.place(line)}: {error}. Check for a quote that is never closed.") from None

    def place(self, line: int) -> str:
        return f"{self.file.name}, line {line}"

    def fit(self, row: Row, width: int) -> list[str]:
        """The row's `width` fields. A short row is refused: it may be cut off, or shifted."""
        line, fields = row
        if len(fields) < width or any(field.strip() for field in fields[width:]):
            raise InputError(
                f"{self.place(line)} has {len(fields)} field{'s' * (len(fields) != 1)} where {width} are "
                f"expected: {self.delimiter.join(fields)[:60]!r}. If the file is truncated, copy it again. "
                "Otherwise correct or remove the line, or check --delimiter, --decimal and --skip-rows."
            )
        return fields[:width]


@dataclass(frozen=True)
class Sample:
    """A file's dialect and its first rows, from the header or the first row of data on."""

    dialect: Dialect
    filled_rows: list[Row]
    width: int
    notes: tuple[str, ...]

    def body(self, header: bool) -> Dialect:
        """The dialect whose rows begin below the header, if there is one."""
        if header and len(self.filled_rows) < 2:
            raise InputError(
                f"{self.dialect.file.name} has a header but no data. If that row is data, pass --no-header."
            )
        line, fields = self.filled_rows[0]
        return replace(self.dialect, first_line=line + 1 + "".join(fields).count("\n")) if header else self.dialect


def is_blank(fields: list[str]) -> bool:
    return not "".join(fields).strip()


def gap_words(options: ReadOptions) -> frozenset[str]:
    """Words, and integers too large to be told apart once they are floats."""
    values = {str(value).strip().lower(): as_number(value) for value in options.missing or ()}
    return GAP_WORDS | {word for word, number in values.items() if number is None or abs(number) >= 2**53}


def sniff(location: Location, options: ReadOptions) -> Sample:
    file = TextFile.of(location, options.encoding)
    text = _first_lines(file, (options.skip_rows or 0) + 20)
    numerals = Numerals(options.decimal, gap_words(options))
    dialect = Dialect(file, ",", numerals, (options.skip_rows or 0) + 1)
    declared = re.match(r'"?sep=(.)"?[,;\t]*\n', text, re.IGNORECASE)
    if declared:
        dialect = replace(dialect, first_line=max(2, dialect.first_line))
    delimiter = options.delimiter or (declared[1] if declared else _find_delimiter(dialect, text, options))
    dialect = replace(dialect, delimiter=delimiter)

    rows = [row for row in islice(dialect.rows(text, 1), _SAMPLE_ROWS) if not is_blank(row[1])]
    if not rows:
        raise InputError(f"{file.name} holds no data{' below --skip-rows' if options.skip_rows else ''}.")
    notes = [f"Read as {file.encoding} text, with fields parted by {_DELIMITERS.get(delimiter, repr(delimiter))}."]
    if options.skip_rows is None:
        rows, titles = _without_titles(rows, numerals)
        if titles:
            dialect = replace(dialect, first_line=titles + 1)
            notes.append(f"The first {titles} line(s) are skipped as titles; --skip-rows changes that.")
    if options.decimal is None:
        fields = islice((field for _, fields in rows[1:] + rows[:1] for field in fields), _SAMPLE_FIELDS)
        decimal = find_decimal(fields, delimiter, file.name)
        dialect = replace(dialect, numerals=replace(numerals, decimal=decimal))
        notes += ["The decimal mark is a comma; --decimal changes that."] * (decimal == ",")
    return Sample(dialect, rows, _usual_width(rows), tuple(notes))


def _first_lines(file: TextFile, count: int) -> str:
    text = ""
    for _, more in file.blocks(_SAMPLE_BYTES):
        text += more
        if text.count("\n") >= count:
            break
    return text


def _usual_width(rows: list[Row]) -> int:
    widths = Counter(len(fields) for _, fields in rows if fields and not _COMMENT.match(fields[0]))
    return max(widths, key=lambda width: (widths[width], width), default=1)


def _find_delimiter(dialect: Dialect, text: str, options: ReadOptions) -> str:
    for delimiter in _DELIMITERS:
        if delimiter != options.decimal and delimiter in text:
            rows = list(islice(replace(dialect, delimiter=delimiter).rows(text, 1), 200))
            parted = [len(fields) > 1 for _, fields in rows if fields and not _COMMENT.match(fields[0])]
            if sum(parted) * 2 >= len(parted) > 0:
                return delimiter
    return ";" if options.decimal == "," else ","


def _without_titles(rows: list[Row], numerals: Numerals) -> tuple[list[Row], int]:
    """The rows from the table's start on, and how many lines come before it."""
    width, start = _usual_width(rows), 0
    while start < len(rows) - 1 and _is_title(rows[start][1], width, numerals):
        start += 1
    return rows[start:], rows[start][0] - 1 if start else 0


def _is_title(fields: list[str], width: int, numerals: Numerals) -> bool:
    if fields[0].startswith(("# ", "% ", "// ")) or (fields[0] in ("#", "%") and len(fields) != width):
        return True
    filled = [field for field in fields if field.strip()]
    if not numerals.is_text(fields[0]) or any(
        Numerals(mark).number(each) is not None for each in filled[1:2] + filled[:1] for mark in ".,"
    ):
        return False
    # R writes no name for the column of row labels, so its header is one field short.
    return (len(filled) == 1 and width > 1) or len(fields) < width - 1
