"""Whether a text table has a header, and which rows under it give units."""

import re
from collections.abc import Sequence

import numpy as np

from kpdask.errors import InputError
from kpdask.io.options import ReadOptions
from kpdask.io.tables.list_roles import declares_list, looks_listed
from kpdask.io.tables.sheet import SEARCHED_COLUMNS, ColumnKind, Head, kind_of
from kpdask.io.tables.text.dates import forms_of
from kpdask.io.tables.text.dialect import TextSample, is_blank
from kpdask.io.tables.text.numerals import Numerals

_YEAR = re.compile(r"(1[6-9]|2[01])\d\d")
_UNIT = re.compile(r"[(\[].*[)\]]|.*[/%°].*|deg.*|[kmcµ]?[mgKVWs]|h?Pa|pp[mb]")
_MOST_UNIT_ROWS = 3


def find_head(sample: TextSample, options: ReadOptions) -> tuple[Head, int]:
    """The head, and how many of the sample's rows lie above the data."""
    numerals, name, width = sample.dialect.numerals, sample.dialect.file.name, sample.width
    rows = [[field.strip() for field in fields] for _, fields in sample.filled_rows]
    units = 0 if options.header is False else _count_unit_rows(rows, width, numerals)
    header = options.header if options.header is not None else bool(units) or _has_header(sample, rows, options)
    above = header + units
    if above >= len(rows):
        raise InputError(f"{name} has a header but no data. If that row is data, pass --no-header.")
    note = f"The {units} row(s) under the header hold units or the like, and are not data."
    return _head(sample, rows[0] if header else None, rows[above:], (note,) * bool(units)), above


def _head(sample: TextSample, names: list[str] | None, rows: list[list[str]], notes: tuple[str, ...] = ()) -> Head:
    width, numerals = sample.width, sample.dialect.numerals
    columns = [list(column) for column in zip(*((row + [""] * width)[:width] for row in rows), strict=True)]
    if names is not None:
        # R writes no name for the column of row labels.
        names = ["", *names] if len(names) == width - 1 and any(columns[-1]) else names
        used = max((at + 1 for at, column in enumerate(columns) if any(column)), default=0)
        names = sample.dialect.fit((sample.filled_rows[0][0], names + [""] * (width - max(used, len(names)))), width)
    kinds = [kind_of(column, numerals, quick=at >= SEARCHED_COLUMNS) for at, column in enumerate(columns)]
    return Head(sample.dialect.file.name, names, columns, kinds, numerals, sample.is_all, (*sample.notes, *notes))


def _count_unit_rows(rows: list[list[str]], width: int, numerals: Numerals) -> int:
    """Rows under a row of names that have words where the data has numbers, and words that the data lacks."""

    def words_of(row: list[str]) -> set[str]:
        return {field for field in row[:50] if numerals.is_text(field)}

    for count in range(min(_MOST_UNIT_ROWS, len(rows) - 2), 0, -1):
        below = [row for row in rows[count + 1 : count + 200] if len(row) >= width]
        columns = [[row[at] for row in below] for at in range(min(width, 50))]
        numeric = [at for at, column in enumerate(columns) if kind_of(column, numerals) == ColumnKind.NUMBERS]
        dated = [at for at, column in enumerate(columns) if column and forms_of(column[0])]

        def is_worded(row: list[str], numeric: list[int] = numeric, dated: list[int] = dated) -> bool:
            fields = [row[at] for at in numeric if at < len(row) and not numerals.is_gap(row[at])]
            is_data = any(forms_of(row[at]) for at in dated if at < len(row))
            return sum(map(numerals.is_text, fields)) * 2 > len(fields) and not is_data

        if all(map(is_worded, rows[: count + 1])):
            for row in rows[1 : count + 1]:
                words = words_of([row[at] for at in numeric if at < len(row)])
                recurs = any(words & set(columns[at]) for at in numeric)
                is_plain = len(words) > 1 or dated or not row[0] or any(map(_UNIT.fullmatch, words))
                if recurs or not is_plain:
                    break
            else:
                return count
    return 0


def holds_years(names: Sequence[str]) -> bool:
    years = [int(name) for name in names if _YEAR.fullmatch(name)]
    return len(years) == len(names) > 2 and len(set(np.sign(np.diff(years)))) == 1 and years[0] != years[1]


def _has_header(sample: TextSample, rows: list[list[str]], options: ReadOptions) -> bool:
    numerals, width = sample.dialect.numerals, sample.width
    first, below = rows[0], [row for row in rows[1:] if len(row) >= width]
    numbered = [field for field in first if numerals.number(field) is not None]
    if numerals.is_text(first[0]) and holds_years(numbered) and not any(holds_years(r[-3:]) for r in below[:5]):
        return True
    # Columns of text say nothing, since they have words in the first row either way.
    worded = [at for at in range(min(width, len(first))) if below and _is_text_column(below[:200], at, numerals)]
    # Nor does the nothing after a delimiter that ends each line.
    used = width - (not any(row[width - 1] for row in rows if len(row) >= width))
    plain = [field for at, field in enumerate(first[:used]) if at not in worded]
    above_numbers = sum(map(numerals.is_text, plain)) * 2 > len(plain) if plain else True
    if (not above_numbers or below) and _lists_cells(sample, rows, above_numbers, options):
        return above_numbers
    if any(map(forms_of, first[:1])):
        return False
    if len(first) >= width and (dropped := set(worded) - {0}) and len(dropped) < width - 1:
        first, *below = ([field for at, field in enumerate(row) if at not in dropped] for row in (first, *below))
        width -= len(dropped)
    header = _heads_a_matrix(first, below, [row[0] for row in below], width, numerals)
    if header is None:
        raise InputError(
            f"{sample.dialect.file.name}: the first row ({glimpse(rows[0])}) could be column labels or data. "
            "Pass --header or --no-header. If a word there marks gaps, name it with --missing."
        )
    return header


def _is_text_column(rows: list[list[str]], at: int, numerals: Numerals) -> bool:
    return kind_of([row[at] for row in rows], numerals, quick=at >= SEARCHED_COLUMNS) == ColumnKind.TEXT


def _lists_cells(sample: TextSample, rows: list[list[str]], header: bool, options: ReadOptions) -> bool:
    if sample.width > 50 and options.layout != "triplets":
        return False
    try:
        head = _head(sample, rows[0] if header else None, rows[header:])
        return declares_list(head, options) or looks_listed(head, options, (), ())
    except InputError:
        return header  # a doubt about the layout, which is raised once the header is known


def _heads_a_matrix(
    first: list[str], below: list[list[str]], first_column: list[str], width: int, numerals: Numerals
) -> bool | None:
    corner, rest = first[0], first[1:] if width > 1 else first
    while len(rest) > 1 and not rest[-1].strip() and all(is_blank(row[len(rest) : len(rest) + 1]) for row in below):
        rest = rest[:-1]
    worded_column = _mostly_text(first_column, numerals)
    words = [field.strip() for field in rest if numerals.is_text(field)]
    if words:
        # A word that recurs is more likely an undeclared gap mark than a name.
        recurs = any(field.strip() in words[:20] for row in below[:50] for field in row[1:])
        complete = all(field.strip() for field in rest)
        return True if complete and not recurs and (_mostly_text(rest, numerals) or numerals.is_text(corner)) else None
    if not below:
        return False
    if numerals.is_text(corner) and not worded_column:
        return True if all(field.strip() for field in rest) else None
    if not corner.strip() and all(field.strip() for field in rest):
        counted = [field.strip() for field in rest] == [str(position) for position in range(len(rest))]
        if worded_column or (counted and counts_along(first_column, numerals, 2)):
            return True
        if _is_monotonic(rest, numerals) and _is_monotonic(first_column, numerals):
            return None
    if worded_column and len(first) == width - 1:
        return True
    if worded_column and numerals.is_text(corner):
        if all(map(forms_of, first_column[:20])) and not forms_of(corner):
            return True
        if _all_digits(rest) and not any(_all_digits(row[1 : len(rest) + 1]) for row in below[:50]):
            return None  # identifiers, or a row that happens to be whole and complete
    start = 1 if worded_column or not corner.strip() else 0
    least = 2 if worded_column else 3
    if counts_along(first[start : len(rest) + 1], numerals, least):
        return False if counts_along(below[0][start : len(rest) + 1], numerals, least) and not start else None
    return False


def _all_digits(fields: Sequence[str]) -> bool:
    return all(field.strip().isdigit() for field in fields)


def glimpse(fields: Sequence[str]) -> str:
    return ", ".join(field.strip()[:20] for field in fields[:4]) + (", ..." if len(fields) > 4 else "")


def _mostly_text(fields: Sequence[str], numerals: Numerals) -> bool:
    filled = [field for field in fields if not numerals.is_gap(field)]
    words = [field for field in filled if numerals.is_text(field)]
    return len(words) * 2 > len(filled) and (len(words) == 1 or len(set(words)) > 1)


def _steps(fields: Sequence[str], numerals: Numerals) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return np.diff(np.array([numerals.number(field) for field in fields], dtype=float))


def _is_monotonic(fields: Sequence[str], numerals: Numerals) -> bool:
    steps = _steps(fields, numerals)
    return len(steps) > 0 and bool((steps > 0).all() or (steps < 0).all())


def counts_along(fields: Sequence[str], numerals: Numerals, least: int = 3) -> bool:
    """Whether numbers run as years, identifiers or coordinates do, which data seldom do by chance."""
    if len(fields) < least or not _is_monotonic(fields, numerals):
        return False
    steps = _steps(fields, numerals)
    return len(fields) >= 8 or bool(np.allclose(steps, steps[0], rtol=1e-3) and (len(steps) > 1 or steps[0] == 1))
