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
from kpdask.io.tables.sheet import SAMPLE_ROWS
from kpdask.io.tables.text.blocks import TextFile
from kpdask.io.tables.text.numerals import GAP_WORDS, Numerals, find_decimal

_DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
"""In order of preference: a file with semicolons may hold commas too, but hardly the reverse."""
_SAMPLE_BYTES = 2**18
_SAMPLE_LINES = 200
_SAMPLE_FIELDS = 30_000
_LOGGER_FORMATS = ("TOA5", "TOACI1")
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
        return self.file.place(line)

    def fit(self, row: Row, width: int) -> list[str]:
        """The row's `width` fields. A short row is refused: it may be cut off, or shifted."""
        line, fields = row
        if len(fields) < width or any(field.strip() for field in fields[width:]):
            raise InputError(
                f"{self.place(line)} has {len(fields)} field{'s' * (len(fields) != 1)} where {width} are "
                f"expected: {self.delimiter.join(fields)[:60]!r}. If the file is truncated, copy it again. "
                "Otherwise correct the line, begin it with '# ' to make it a comment, or check --delimiter."
            )
        return fields[:width]


@dataclass(frozen=True)
class TextSample:
    """A file's dialect and its first rows, from the header or the first row of data on."""

    dialect: Dialect
    filled_rows: list[Row]
    width: int
    notes: tuple[str, ...]
    is_all: bool
    """Whether the file has no other rows."""

    def body(self, above: int) -> Dialect:
        """The dialect whose rows begin below that many rows of names and units."""
        if above >= len(self.filled_rows):
            raise InputError(
                f"{self.dialect.file.name} has a header but no data. If that row is data, pass --no-header."
            )
        line, fields = self.filled_rows[above - 1]
        return replace(self.dialect, first_line=line + 1 + "".join(fields).count("\n")) if above else self.dialect


def is_comment(fields: list[str], width: int) -> bool:
    """A row that begins with a label such as #3 is none."""
    start = fields[0]
    if start.startswith(("---", "===")) and not "".join(fields).strip("-=+ "):
        return True  # a rule
    return start.startswith("# ") or (start.startswith("#") and start != "#N/A" and len(fields) != width)


def is_blank(fields: list[str]) -> bool:
    return not "".join(fields).strip()


def gap_words(options: ReadOptions) -> frozenset[str]:
    """Words, and integers too large to be told apart once they are floats."""
    values = {str(value).strip().lower(): as_number(value) for value in options.missing or ()}
    return GAP_WORDS | {word for word, number in values.items() if number is None or abs(number) >= 2**53}


def sniff(location: Location, options: ReadOptions) -> TextSample:
    return sniff_text(TextFile.of(location, options.encoding), options)


def sniff_text(file: TextFile, options: ReadOptions) -> TextSample:
    text, is_all = _first_lines(file, (options.skip_rows or 0) + _SAMPLE_LINES)
    numerals = Numerals(options.decimal, gap_words(options))
    dialect = Dialect(file, ",", numerals, (options.skip_rows or 0) + 1)
    declared = re.match(r'"?sep=(.)"?[,;\t]*\n', text, re.IGNORECASE)
    if declared:
        dialect = replace(dialect, first_line=max(2, dialect.first_line))
    delimiter = options.delimiter or (declared[1] if declared else _find_delimiter(dialect, text, options))
    dialect = replace(dialect, delimiter=delimiter)

    rows = list(islice(dialect.rows(text, 1), SAMPLE_ROWS + 1))
    is_all &= len(rows) <= SAMPLE_ROWS
    rows = [row for row in rows if not is_blank(row[1])]
    if not rows:
        raise InputError(f"{file.name} holds no data{' below --skip-rows' if options.skip_rows else ''}.")
    notes = [f"Read as {file.encoding} text, separated by {_DELIMITERS.get(delimiter, repr(delimiter))}."]
    if options.skip_rows is None:
        rows, titles = _without_titles(rows, numerals)
        if titles:
            dialect = replace(dialect, first_line=titles + 1)
            notes.append(f"The first {titles} line(s) are skipped as titles; --skip-rows changes that.")
    width = _usual_width(rows)
    rows = rows[:1] + [row for row in rows[1:] if not is_comment(row[1], width)]
    if options.decimal is None:
        fields = islice((field for _, fields in rows[1:] + rows[:1] for field in fields), _SAMPLE_FIELDS)
        decimal = find_decimal(fields, delimiter, file.name)
        dialect = replace(dialect, numerals=replace(numerals, decimal=decimal))
        notes += ["The decimal mark is a comma; --decimal changes that."] * (decimal == ",")
    return TextSample(dialect, rows, width, tuple(notes), is_all)


def _first_lines(file: TextFile, count: int) -> tuple[str, bool]:
    """At least that many lines unless they are very long, and whether they are the whole file."""
    text = ""
    for _, more in file.blocks(_SAMPLE_BYTES):
        if text.count("\n") >= (count if len(text) < 16 * _SAMPLE_BYTES else count - _SAMPLE_LINES + 4):
            return text, False
        text += more
    return text, True


def _usual_width(rows: list[Row]) -> int:
    widths = Counter(len(fields) for _, fields in rows if fields and not _COMMENT.match(fields[0]))
    return max(widths, key=lambda width: (widths[width], width), default=1)


def _find_delimiter(dialect: Dialect, text: str, options: ReadOptions) -> str:
    for delimiter in _DELIMITERS:
        if delimiter != options.decimal and delimiter in text:
            rows = list(islice(replace(dialect, delimiter=delimiter).rows(text, 1), 500))
            parted = [len(fields) > 1 for _, fields in rows if fields and not _COMMENT.match(fields[0])]
            if sum(parted) * 2 >= len(parted) > 0:
                return delimiter
    return ";" if options.decimal == "," else ","


def _without_titles(rows: list[Row], numerals: Numerals) -> tuple[list[Row], int]:
    """The rows from the table's start on, and how many lines come before it."""
    width = _usual_width(rows)
    start = _find_names(rows, width, numerals)
    while start < len(rows) - 1 and _is_title(rows[start][1], width, numerals):
        start += 1
    return rows[start:], rows[start][0] - 1 if start else 0


def _find_names(rows: list[Row], width: int, numerals: Numerals) -> int:
    """Where a full row of names follows a preamble that has another shape, such as a logger's; else 0."""
    for at, (_, fields) in enumerate(rows[:-1][:500]):
        filled = [field.strip() for field in fields if field.strip()]
        is_full = width - 1 <= len(filled) <= width or (len(fields) == width and len(filled) * 2 > width + 1)
        if is_full and filled[0] not in _LOGGER_FORMATS and not is_comment(fields, width):
            words = sum(map(numerals.is_text, filled[:50]))
            is_names = words * 2 > len(filled[:50]) or (words and filled[-1].isdigit() and len(filled[-1]) == 4)
            was_names = at and len(rows[at - 1][1]) > width and not is_comment(rows[at - 1][1], width)
            return at if is_names and width > 2 and not (was_names and not any(map(str.isalpha, filled[0]))) else 0
    return 0


def _is_title(fields: list[str], width: int, numerals: Numerals) -> bool:
    if (
        fields[0] in _LOGGER_FORMATS
        or fields[0].startswith(("# ", "% ", "// "))
        or (fields[0] in ("#", "%") and len(fields) != width)
    ):
        return True
    filled = [field for field in fields if field.strip()]
    if not numerals.is_text(fields[0]) or any(
        Numerals(mark).number(each) is not None for each in filled[1:2] + filled[:1] for mark in ".,"
    ):
        return False
    # R writes no name for the column of row labels, so its header is one field short.
    return (len(filled) == 1 and width > 1) or len(fields) < width - 1
