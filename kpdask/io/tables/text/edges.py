"""Whether a table's first row and first column hold labels or data."""

from collections.abc import Sequence

import numpy as np

from kpdask.errors import InputError
from kpdask.io.options import ReadOptions
from kpdask.io.tables.text.dialect import Sample, is_blank
from kpdask.io.tables.text.fields import DATE, Numerals


def find_edges(sample: Sample, options: ReadOptions) -> tuple[bool, bool]:
    """Whether there is a header, and whether there are row labels. Doubt is an error that names the flag."""
    numerals, name = sample.dialect.numerals, sample.dialect.file.name
    rows = [fields for _, fields in sample.filled_rows]
    first, below = rows[0], [fields for fields in rows[1:] if len(fields) >= sample.width]
    columns = [[fields[position] for fields in below] for position in range(min(2, sample.width))]
    worded_column = _mostly_text(columns[0], numerals) and sample.width > 1

    header = options.header
    if header is None:
        header = _has_header(first, below, columns[0], sample.width, numerals)
    if header is None:
        raise InputError(
            f"{name}: the first row ({_glimpse(first)}) could be column labels or data. Pass --header or "
            "--no-header. If a word there marks gaps, name it with --missing."
        )
    if options.row_labels is not None:
        return header, options.row_labels
    if worded_column or (header and (len(first) == sample.width - 1 or not first[0].strip())):
        return header, True
    columns = [([] if header else [first[position]]) + column for position, column in enumerate(columns)]
    if (
        len(columns) == 2
        and _counts_along(columns[0], numerals)
        and (header or not _counts_along(columns[1], numerals))
    ):
        raise InputError(
            f"{name}: the first column ({_glimpse(columns[0])}) could be row labels or data. "
            "Pass --row-labels or --no-row-labels."
        )
    return header, False


def _has_header(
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
        if worded_column or (counted and _counts_along(first_column, numerals, 2)):
            return True
        if _is_monotonic(rest, numerals) and _is_monotonic(first_column, numerals):
            return None
    if worded_column and len(first) == width - 1:
        return True
    if worded_column and numerals.is_text(corner):
        if all(DATE.fullmatch(field.strip()) for field in first_column) and not DATE.fullmatch(corner.strip()):
            return True
        if _all_digits(rest) and not any(_all_digits(row[1 : len(rest) + 1]) for row in below[:50]):
            return None  # identifiers, or a row that happens to be whole and complete
    start = 1 if worded_column or not corner.strip() else 0
    least = 2 if worded_column else 3
    if _counts_along(first[start : len(rest) + 1], numerals, least):
        return False if _counts_along(below[0][start : len(rest) + 1], numerals, least) and not start else None
    return False


def _all_digits(fields: Sequence[str]) -> bool:
    return all(field.strip().isdigit() for field in fields)


def _glimpse(fields: Sequence[str]) -> str:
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


def _counts_along(fields: Sequence[str], numerals: Numerals, least: int = 3) -> bool:
    """Whether numbers run as years, identifiers or coordinates do, which data seldom do by chance."""
    if len(fields) < least or not _is_monotonic(fields, numerals):
        return False
    steps = _steps(fields, numerals)
    return len(fields) >= 8 or bool(np.allclose(steps, steps[0], rtol=1e-3) and (len(steps) > 1 or steps[0] == 1))
