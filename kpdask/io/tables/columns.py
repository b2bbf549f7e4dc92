"""What one column holds, judged from its name and its first fields."""

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from kpdask.errors import warn
from kpdask.io.fitted_names import FittedNames
from kpdask.io.gaps import as_number, numeric_missing
from kpdask.io.options import ReadOptions
from kpdask.io.tables.sheet import SEARCHED_COLUMNS, ColumnKind, Head, Sheet, as_texts, holds_codes, kind_of
from kpdask.io.tables.times import plain_name

_COUNTER = re.compile(r"|no|nr|num|record|recno|recnum|index|idx|id|row|rownames?|obs|unnamed0|sno|seq")
_IDENTIFIER = re.compile(r"(.*[\W_])?(id|code|fips|zip)|.*[a-z](?-i:I[dD]|Code|_cd)", re.IGNORECASE)
_SITE = re.compile(r"(.*[\W_])?(station|site|stn|sensor)([\W_]?(no|nr|number))?", re.IGNORECASE)
_PLACE = re.compile(r"lat|latitude|lon|long|lng|longitude")
_QUALITY = re.compile(r"(.*[\W_])?((qc|flags?)([\W_].*)?|quality)", re.IGNORECASE)
_ADORNED = re.compile(r"[<>~$€£(]?\s?[-+]?\d[\d.,]*(\s?[%€°]C?|\s[A-Za-z/]{1,5}|[-)*#])?")
_JUDGED_FIELDS = 1000
_PROBED_ROWS = 200
_SERIAL_DIGITS = 12
"""A sum of money or a population has fewer digits, or not always as many."""
_CLOCK_DIGITS = 4
"""Coded reports pad times of day and small readings with zeros up to this width."""
_UNLIKE_SIZES = 100
"""Columns whose usual values are further apart than this factor are taken for different quantities."""
_FEWEST_COUNTED = 20
"""So many rows show a rule, such as steps of one, that fewer might keep by chance."""


def fitted_columns(head: Head, fitted: FittedNames) -> set[int]:
    """Those that a model knows as values. Without names, all must be there."""
    every = range(len(head.columns))
    if head.names:
        known = {at for at in every if fitted.place_of(head.names[at]) is not None}
    else:
        known = set(every) if fitted.values == tuple(map(str, every)) else set()
    return {at for at in known if head.kinds[at] != ColumnKind.TEXT or not any(head.columns[at])}


def with_late_columns(sheet: Sheet, options: ReadOptions, known: Collection[int]) -> Head:
    """A column that begins with nothing but gaps may hold remarks further down, or numbers, or stay empty."""
    head = sheet.head
    numerals = head.numerals
    marks = {float(as_number(mark)) for mark in numeric_missing(options.missing)}
    if not head.names and not known and not _holds_unlike_quantities(head, marks):
        return head

    def unmarked(fields: list[str]) -> list[str]:
        return [field for field in fields if not numerals.is_gap(field) and numerals.number(field) not in marks]

    kinds = list(head.kinds)
    for at, column in enumerate(head.columns):
        if marks and kinds[at] == ColumnKind.NUMBERS and not unmarked(column[:1]) and not unmarked(column):
            kinds[at] = ColumnKind.EMPTY
        # Readers of other libraries give a column without a value the type of text.
        if at in known and kinds[at] == ColumnKind.TEXT:
            kinds[at] = ColumnKind.EMPTY
    blank = [at for at, kind in enumerate(kinds) if kind == ColumnKind.EMPTY]
    # Of a typed column far to the right, the head has only the first field.
    is_sure = head.is_all and not (head.is_typed and marks)
    if blank and not is_sure:
        for _, rows in sheet.parts({}):
            for at in blank:
                kinds[at] = kind_of(unmarked(as_texts(pd.unique(rows.labels(at))[:_JUDGED_FIELDS])), numerals)
            blank = [at for at in blank if kinds[at] == ColumnKind.EMPTY]
            if not blank:
                break
    unobserved = frozenset(at for at, kind in enumerate(kinds) if kind == ColumnKind.EMPTY)
    return replace(head, kinds=kinds, unobserved=unobserved)


def _first_numbers(head: Head) -> np.ndarray:
    """Of the first columns that hold numbers, with a row for each column, and NaN where a field is none."""
    numeric = [at for at, kind in enumerate(head.kinds[:SEARCHED_COLUMNS]) if kind == ColumnKind.NUMBERS]
    return np.array([head.numerals.cells(head.columns[at][:_PROBED_ROWS]).values for at in numeric])


def _holds_unlike_quantities(head: Head, marks: set[float]) -> bool:
    """In a matrix, an empty column can be told from the others. Among different quantities it cannot."""
    if head.is_typed:
        return False
    sizes = []
    for column in _first_numbers(head):
        observed = column[np.isfinite(column) & ~np.isin(column, list(marks)) & (column != 0)]
        if len(observed):
            sizes.append(np.median(np.abs(observed)))
    return bool(sizes) and bool(max(sizes) / _UNLIKE_SIZES > min(sizes))


def warn_of_unlike_first_row(head: Head) -> None:
    """Some instruments head a file with a row of codes."""
    if head.names or head.is_typed or head.size < _FEWEST_COUNTED:
        return
    numbers = pd.DataFrame(_first_numbers(head).T).replace([np.inf, -np.inf], np.nan)
    if numbers.empty:
        return
    low = numbers[1:].min()
    high = numbers[1:].max()
    is_apart = (numbers.iloc[0] < low - (high - low)) | (numbers.iloc[0] > high + (high - low))
    if is_apart.sum() > max(1, len(is_apart) / 2):
        warn(f"The first row of {head.origin} is unlike the others, and is read as data. If it is none, pass --header.")


def is_label(head: Head, at: int, has_time: bool, options: ReadOptions) -> bool:
    """Text, a code, or a counter of records."""
    if at == 0 and options.row_labels:
        return True
    if head.kinds[at] != ColumnKind.NUMBERS or not head.names or head.has_gaps(at):
        return head.kinds[at] == ColumnKind.TEXT
    name = head.names[at]
    column = head.columns[at]
    if at == 0 and not name:
        return True
    if not all(field.isdecimal() for field in column):
        return bool(_IDENTIFIER.fullmatch(name)) and any(map(head.numerals.is_text, column))
    if _IDENTIFIER.fullmatch(name) or _SITE.fullmatch(name) or holds_codes(column):
        return not head.is_typed or options.layout is None
    steps = np.diff(np.array(column, dtype=float))
    if _COUNTER.fullmatch(plain_name(name)) and len(steps) > 1 and ((steps > 0).all() or (steps < 0).all()):
        return True
    return bool(has_time and len(steps) >= _FEWEST_COUNTED and abs(steps[0]) == 1 and (steps == steps[0]).all())


def is_value(head: Head, at: int) -> bool:
    if head.kinds[at] == ColumnKind.EMPTY and head.names:
        is_padding = not head.names[at] and set(head.kinds[at:]) == {ColumnKind.EMPTY}
        return not is_padding
    return head.kinds[at] != ColumnKind.TEXT


def is_measured(head: Head, at: int, is_fitted: bool) -> bool:
    """Of a column of values: whether it holds neither flags nor identifiers, and was observed here or in a fit."""
    name = head.name(at)
    if at in head.unobserved and not is_fitted:
        # Nothing can be said of a quantity that was never measured, though it can of a year between others.
        return name[:1].isdigit()
    is_named_code = _IDENTIFIER.fullmatch(name) or name.lower() in ("station", "site")
    is_code = is_named_code and not _varies_freely(head, at)
    return not (is_flag(head, at) or is_code or _holds_serial_numbers(head, at))


def _varies_freely(head: Head, at: int) -> bool:
    """With fractions that seldom repeat, as no flag or code does. A flag may be a share of good readings, though."""
    values = head.numerals.cells(head.columns[at][:_PROBED_ROWS]).values
    values = values[np.isfinite(values)]
    fractions = values[values % 1 != 0]
    is_share = bool(((fractions > 0) & (fractions < 1)).all())
    return not is_share and len(np.unique(values)) * 2 > len(values)


def _holds_serial_numbers(head: Head, at: int) -> bool:
    """Whole numbers of one length, which are padded with zeros or are very long."""
    if not head.names:
        return False
    fields = [field for field in head.columns[at][:_PROBED_ROWS] if not head.numerals.is_gap(field)]
    if len(fields) < _FEWEST_COUNTED or not all(map(str.isdecimal, fields)) or len(set(map(len, fields))) > 1:
        return False
    is_unordered = fields not in (sorted(fields), sorted(fields, reverse=True))
    is_long = len(fields[0]) >= _SERIAL_DIGITS and len(set(fields)) == len(fields) and is_unordered
    return is_long or (holds_codes(fields) and len(fields[0]) > _CLOCK_DIGITS)


def is_flag(head: Head, at: int) -> bool:
    is_boolean = head.is_typed and head.columns[at][0] in ("True", "False")
    is_named_so = _QUALITY.fullmatch(head.name(at)) is not None
    return is_boolean or (is_named_so and not _varies_freely(head, at))


def is_place(head: Head, at: int) -> bool:
    return bool(_PLACE.fullmatch(plain_name(head.name(at))))


def often_repeats(head: Head, at: int) -> bool:
    """As a column must if its numbers are to name cells."""
    return not head.has_gaps(at) and head.distinct(at) * 2 <= head.size


def warn_of_numbers_as_text(head: Head, carried: list[int]) -> None:
    examples = {}
    for at in carried:
        if head.kinds[at] != ColumnKind.TEXT or not head.has_gaps(at) or _IDENTIFIER.fullmatch(head.name(at)):
            continue
        fields = [field for field in head.columns[at][:_JUDGED_FIELDS] if not head.numerals.is_gap(field)]
        if len(list(filter(_ADORNED.fullmatch, fields))) * 2 > len(fields):
            examples[at] = next(filter(head.numerals.is_text, fields), fields[0])
    if examples:
        first, *others = examples
        also = f" So it is with {head.listed(others)}." if others else ""
        warn(
            f"In {head.origin}, {head.shown(first)} holds text such as {examples[first]!r}, so its gaps are not "
            f"filled.{also} To have them filled, make it plain numbers."
        )
