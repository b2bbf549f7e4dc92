"""Whether a table is a list of cells: on each line some indices, then one value, and perhaps remarks."""

import math
import re
from collections.abc import Sequence

from kpdask.errors import InputError
from kpdask.io.gaps import as_number, numeric_missing
from kpdask.io.options import ReadOptions
from kpdask.io.tables.sheet import ColumnKind, Head
from kpdask.io.tables.text.dates import forms_of
from kpdask.io.tables.text.numerals import Numerals, is_zero_padded
from kpdask.io.tables.times import plain_name

WIDEST = 8
POSITION_NAMES = {"row", "col", "column", "i", "j"}
HIGHEST_START = 20
"""Indices that begin above this are not plainly positions."""
_ID_NAME = re.compile(r"(user|item|movie)(id)?|[uim]id")
_VALUE_NAMES = {"value", "values", "val", "rating"}
_EPOCH = re.compile(r"([6-9]\d{8}|1\d{9}|2[01]\d{8})(\d{3})?(\.0)?")
"""Seconds or milliseconds since 1970, from 1989 to 2039."""
_STAMP_NAME = re.compile(r"|ts|t|when|.*(time|stamp|date|epoch).*|.*edat")
_MOSTLY_DISTINCT = 0.7
"""The share of a list's pairs that must differ. Some lists repeat cells, but measurements repeat far more."""
_MOSTLY_STAMPED = 0.9
"""Where a time is not known, lists have a 0 or nothing."""
_FEWEST_IDS = 10
"""Columns that all have fewer different numbers are more likely scales of answers."""
_FEWEST_RECORDS = 5
_LONG_ID = 5
"""Measurements of so many digits seldom repeat."""


def is_stamp(head: Head, at: int) -> bool:
    """Whether a column holds Unix times."""
    if not _STAMP_NAME.fullmatch(plain_name(head.name(at))):
        return False
    return len(list(filter(_EPOCH.fullmatch, head.columns[at]))) >= _MOSTLY_STAMPED * head.size


def is_time(head: Head, at: int) -> bool:
    return is_stamp(head, at) or bool(forms_of(head.columns[at][0]))


def usable_columns(head: Head, options: ReadOptions) -> list[int]:
    """Without row numbers, the nothing after a delimiter that ends each line, or a last column of times."""
    positions = list(range(len(head.columns)))
    if not head.is_typed and not head.name(-1) and not any(head.columns[-1]):
        positions.pop()
    is_numbered = not head.is_typed and (
        options.row_labels or (head.names and not head.names[0] and not _repeats(head, 0))
    )
    if head.index_levels == 1 or (is_numbered and options.row_labels is not False):
        positions = positions[1:]
    is_sized = options.shape is not None and len(options.shape) == len(positions) - 1
    if len(positions) > 3 and is_time(head, positions[-1]) and not is_sized:
        positions.pop()
    return [at for at in positions if head.shown(at) not in options.predictors]


def names_ids(head: Head, at: int) -> bool:
    return bool(_ID_NAME.fullmatch(plain_name(head.name(at))))


def declares_list(head: Head, options: ReadOptions) -> bool:
    """Whether the options or the header say that the rows are cells."""
    if options.layout is not None or options.index_base is not None:
        return options.layout != "table"
    positions = usable_columns(head, options)
    if not 2 <= len(positions) <= WIDEST or options.row_labels or head.index_levels:
        return False
    if len([at for at in positions if head.name(at).lower() in POSITION_NAMES or names_ids(head, at)]) >= 2:
        if len(positions) == 2:
            raise InputError(
                f"{head.origin} has indices but no column of values. If it is a table, pass --layout table."
            )
        return True
    shape = options.shape
    if shape is None:
        return False
    has_row_names = head.kinds[positions[0]] == ColumnKind.TEXT and head.distinct(positions[0]) == head.size
    if has_row_names and shape[-1] < len(positions):
        return False
    return len(positions) > 2 and len(shape) == len(positions) - 1 and shape[-1] != len(positions)


def looks_listed(head: Head, options: ReadOptions, labels: Sequence[int], chosen: Sequence[int]) -> bool:
    """For a table that tells no time. Where nameless numbers could be indices or values, the user must say."""
    positions = usable_columns(head, options)
    if options.layout or options.row_labels or head.index_levels or not 2 <= len(positions) <= WIDEST:
        return False
    first, second = positions[:2]
    if len(positions) == 2:
        return list(chosen) == [second] and _is_whole_or_text(head, first)
    if len(chosen) > 1 or first in chosen or second in chosen:
        return False
    if head.kinds[second] == ColumnKind.TEXT:
        is_record = head.is_all and not _repeats(head, first) and head.size >= _FEWEST_RECORDS
        return len(positions) == 3 and head.kinds[positions[2]] != ColumnKind.TEXT and not is_record
    if head.has_gaps(first) or head.has_gaps(second):
        return False
    value = chosen[0] if chosen and chosen[0] in positions else positions[-1]
    indices = positions[: positions.index(value)]
    is_plain = len(positions) == 3 and _has_pairs(head, first, second)
    is_doubtful = _may_be_listed(head, positions, indices, labels, bool(chosen))
    if head.names:
        # A list seldom has gaps among its values, and measurements seldom make up a grid.
        is_complete = not head.has_gaps(value) and not _has_marks(head, value, options)
        may_name_cells = not head.is_all or has_identifiers(head, first) or _starts_low(head, indices)
        if (is_plain or (is_doubtful and chosen)) and is_complete and may_name_cells:
            return True
        return (is_plain or is_doubtful) and _names_each_cell_once(head, indices)
    if is_doubtful and not is_plain and not chosen:
        raise InputError(
            f"{head.origin} could be a list of cells (indices, then a value, on each line) or a table of "
            f"{len(positions)} columns. Pass --layout triplets or --layout table."
        )
    return is_plain or is_doubtful


def has_timed_pairs(head: Head, options: ReadOptions) -> bool:
    """Whether a last column of times is a remark on two columns of indices and a value, and makes no series.

    Indices that are text or codes are found as any long table's labels are.
    """
    positions = usable_columns(head, options)
    last = len(head.columns) - 1
    if len(positions) != 3 or positions[-1] == last or not is_time(head, last):
        return False
    pair = positions[:2]
    if any(head.kinds[at] == ColumnKind.TEXT or plain_name(head.name(at)).endswith("id") for at in pair):
        return False
    return _has_pairs(head, *pair) and _names_each_cell_once(head, pair)


def has_identifiers(head: Head, first: int) -> bool:
    """Whether more than its being whole suggests that a list's first column names its rows."""
    if head.kinds[first] == ColumnKind.TEXT or plain_name(head.name(first)).endswith("id"):
        return True
    is_long = all(len(field) >= _LONG_ID and field.isdecimal() for field in head.columns[first])
    return is_long and head.distinct(first) * 2 <= head.size


def _has_marks(head: Head, at: int, options: ReadOptions) -> bool:
    marks = {as_number(mark) for mark in numeric_missing(options.missing)}
    return any(head.numerals.number(field) in marks for field in set(head.columns[at]))


def _starts_low(head: Head, indices: list[int]) -> bool:
    """Or holds labels, which may start anywhere."""
    if any(are_labels(head, at) for at in indices):
        return True
    return any(field in ("0", "1", "0.0", "1.0") for at in indices for field in head.columns[at])


def _repeats(head: Head, at: int) -> bool:
    return head.distinct(at) < head.size


def _has_pairs(head: Head, first: int, second: int) -> bool:
    if not _is_whole_or_text(head, first) or not _is_whole_or_text(head, second):
        return False
    if head.distinct(first, second) <= _MOSTLY_DISTINCT * head.size:
        return False
    is_worded = any(map(head.numerals.is_text, head.columns[first]))
    return _repeats(head, first) or (_repeats(head, second) and not is_worded)


def _may_be_listed(
    head: Head, positions: list[int], indices: list[int], labels: Sequence[int], is_chosen: bool
) -> bool:
    first, second = positions[:2]
    is_whole = _is_whole_or_text(head, first) and _is_whole_or_text(head, second)
    if len(positions) == 3:
        is_record = first in labels and not _repeats(head, first) and head.size >= _FEWEST_RECORDS
        if is_whole and not (is_record and head.names):
            return True
        return _repeats(head, first) and (_repeats(head, second) or head.distinct(first) * 2 <= head.size)
    if any(head.kinds[at] == ColumnKind.TEXT for at in positions) or any(map(head.has_gaps, indices)):
        return False
    may_be_grid = (is_chosen or bool(head.names)) and _repeats(head, second)
    return (is_whole or may_be_grid) and _repeats(head, first)


def _names_each_cell_once(head: Head, indices: list[int]) -> bool:
    """On a grid that is at least half full, or by identifiers that count from near zero."""
    if head.distinct(*indices) < head.size or not all(_repeats(head, at) for at in indices):
        return False
    if head.size * 2 >= math.prod(map(head.distinct, indices)):
        return True
    if not head.is_all and len(indices) == 2 and head.distinct(indices[0]) * 2 <= head.size:
        # The first rows of a long list need not hold its lowest identifiers.
        return _has_pairs(head, *indices)
    return all(_holds_ids(head, at) for at in indices) and max(map(head.distinct, indices)) >= _FEWEST_IDS


def _holds_ids(head: Head, at: int) -> bool:
    if head.kinds[at] == ColumnKind.TEXT:
        return True
    numbers = [head.numerals.number(field) for field in set(head.columns[at])]
    whole = [number for number in numbers if number is not None and number.is_integer()]
    return len(whole) == len(numbers) and min(whole) in (0, 1)


def _is_whole_or_text(head: Head, at: int) -> bool:
    return all(head.numerals.is_text(field) or _is_whole(field, head.numerals) for field in set(head.columns[at]))


def _is_whole(field: str, numerals: Numerals) -> bool:
    number = numerals.number(field)
    return number is not None and number.is_integer()


def named_value(head: Head, positions: Sequence[int]) -> tuple[int, ...]:
    return tuple(at for at in positions if head.name(at).lower() in _VALUE_NAMES)[:1]


def are_labels(head: Head, at: int) -> bool:
    """A few odd fields among integers are more likely mistakes."""
    fields = head.columns[at]
    numerals = head.numerals
    words = sum(map(numerals.is_text, fields))
    fractions = sum(numerals.number(field) is not None and not _is_whole(field, numerals) for field in fields)
    if head.is_typed:
        return head.kinds[at] == ColumnKind.TEXT or words + fractions > 0
    return words * 2 > len(fields) or fractions * 5 > len(fields) or any(map(is_zero_padded, fields))


def index_counts(head: Head, levels: Sequence[int]) -> bool:
    """Whether the levels of a pandas index hold positions, which begin near zero as years do not."""
    if head.index_levels < 2 or any(are_labels(head, at) or head.has_gaps(at) for at in levels):
        return False
    lows = [min(map(float, head.columns[at])) for at in levels]
    return min(lows) in (0, 1) and max(lows) <= HIGHEST_START
