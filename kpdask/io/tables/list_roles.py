"""Lists of cells in the plain sense: on each line some indices, then one value."""

import math
from collections.abc import Sequence

from kpdask.errors import InputError
from kpdask.io.options import ReadOptions
from kpdask.io.tables.sheet import ColumnKind, Head
from kpdask.io.tables.text.numerals import Numerals, is_zero_padded

WIDEST = 8
_INDEX_NAMES = {"row", "col", "column", "i", "j", "user", "item", "userid", "itemid", "movieid"}
_VALUE_NAMES = {"value", "values", "val", "rating"}


def _usable(head: Head, options: ReadOptions) -> list[int]:
    """Without the row numbers that pandas and R write, and the nothing after a delimiter that ends each line."""
    positions = list(range(len(head.columns)))
    if not head.is_typed and head.kinds[-1] == ColumnKind.EMPTY and not (head.names and head.names[-1]):
        positions = positions[: -1 if not any(head.columns[-1]) else None]
    is_numbered = not head.is_typed and (options.row_labels or (head.names and not head.names[0]))
    return positions[bool(head.index_levels == 1 or (is_numbered and options.row_labels is not False)) :]


def declares_list(head: Head, options: ReadOptions) -> bool:
    """Whether the options or the header say that the rows are cells."""
    if options.layout is not None or options.index_base is not None:
        return options.layout != "table"
    positions = _usable(head, options)
    if not 2 <= len(positions) <= WIDEST or options.row_labels or head.index_levels:
        return False
    if len(_INDEX_NAMES.intersection(name.lower().replace("_", "") for name in head.names or ())) >= 2:
        if len(positions) == 2:
            raise InputError(
                f"{head.origin} has indices but no column of values. If it is a table, pass --layout table."
            )
        return True
    shape, first = options.shape, head.columns[positions[0]]
    if (
        shape
        and shape[-1] < len(positions)
        and head.kinds[positions[0]] == ColumnKind.TEXT
        and len(set(first)) == len(first)
    ):
        return False  # the shape of a table whose rows have names
    return shape is not None and len(positions) > 2 and len(shape) == len(positions) - 1 != shape[-1] - 1


def looks_listed(
    head: Head, options: ReadOptions, labels: Sequence[int], chosen: Sequence[int], filling: bool = False
) -> bool:
    """For a table that tells no time. Where bare numbers could be indices or values, the user must say."""
    positions, numerals = _usable(head, options), head.numerals
    if options.layout or options.row_labels or head.index_levels or not 2 <= len(positions) <= WIDEST:
        return False
    columns = [head.columns[at] for at in positions]
    first, second = columns[:2]
    whole = [all(numerals.is_text(field) or _is_whole(field, numerals) for field in each) for each in columns[:2]]
    if len(columns) == 2:
        return list(chosen) == positions[1:] and whole[0]
    repeats = [len(set(column)) < len(column) for column in (first, second)]
    if len(chosen) > 1 or set(chosen) & set(positions[:2]):
        return False
    if head.kinds[positions[1]] == ColumnKind.TEXT:
        is_record = head.is_all and not repeats[0] and len(first) > 4
        return len(columns) == 3 and head.kinds[positions[2]] != ColumnKind.TEXT and not is_record
    if any(map(head.has_gaps, positions[:2])):
        return False
    if filling and head.names and head.is_all:
        # Named columns of measurements hardly ever make up a grid, with each of its cells once.
        cells = len(set(zip(*columns[:-1], strict=True)))
        is_grid = all(repeats) and cells == len(first) >= math.prod(len(set(each)) for each in columns[:-1]) / 2
        return is_grid and not labels and not any(map(head.has_gaps, positions[:-1]))
    if len(columns) == 3:
        distinct = len(set(zip(first, second, strict=True))) > 0.7 * len(first)
        worded = any(map(numerals.is_text, first))
        if all(whole) and distinct and (repeats[0] if worded else any(repeats)):
            return True
        is_named = positions[0] in labels and not repeats[0] and head.names and len(first) > 4
        doubtful = (all(whole) and not is_named) or (repeats[0] and (repeats[1] or len(set(first)) * 2 <= len(first)))
    else:
        before = positions[: positions.index(chosen[0]) if chosen and chosen[0] in positions else -1]
        is_worded = any(head.kinds[at] == ColumnKind.TEXT for at in positions)
        doubtful = (all(whole) or bool(chosen and repeats[1])) and repeats[0] and not is_worded
        doubtful = doubtful and not any(map(head.has_gaps, before))
    if doubtful and not chosen:
        raise InputError(
            f"{head.origin} could be a list of cells (indices, then a value, on each line) or a table of "
            f"{len(columns)} columns. Pass --layout triplets or --layout table."
        )
    return doubtful


def _is_whole(field: str, numerals: Numerals) -> bool:
    number = numerals.number(field)
    return number is not None and number.is_integer()


def named_value(head: Head, positions: Sequence[int]) -> tuple[int, ...]:
    return tuple(at for at in positions if head.names and head.names[at].lower() in _VALUE_NAMES)[:1]


def _last_numeric(head: Head, positions: list[int]) -> int:
    """The last column, unless that holds words, such as remarks, and another plainly holds the values."""
    numeric = [at for at in positions if any(head.numerals.number(field) is not None for field in head.columns[at])]
    last = positions[-1]
    if last in numeric or not any(map(head.numerals.is_text, head.columns[last])):
        return last
    plain = numeric if len(numeric) == 1 else [at for at in numeric if at in positions[2:]]
    return plain[-1] if plain else last


def list_columns(head: Head, options: ReadOptions, chosen: Sequence[int]) -> tuple[list[int], int]:
    """The indices and the value, which is in the column named so, or the last of numbers. Indices precede it."""
    positions = _usable(head, options)
    if len(positions) < 2:
        raise InputError(
            f"{head.origin} has one column, but a list of cells needs indices and a value. Check --delimiter."
        )
    is_numbered = [head.columns[at][0] for at in positions] == ["0", "1", "2"] and not (head.names or head.is_typed)
    if is_numbered and options.header is None and not any(map(str.isdigit, head.columns[positions[-1]][1:])):
        raise InputError(
            f"{head.origin}: the first row, 0, 1, 2, could be a cell or the header that pandas writes for unnamed "
            "columns. Pass --header or --no-header."
        )
    ndim = len(options.shape) if options.shape else None
    likely = [*sorted(chosen), *named_value(head, positions), *(positions[ndim : ndim + 1] if ndim else [])]
    value = likely[0] if likely else _last_numeric(head, positions)
    others = [at for at in positions if at != value and at not in chosen]
    before = [at for at in others if at < value]
    indices = others[:ndim] if ndim else before if len(before) >= 2 else others
    if ndim is not None and len(indices) != ndim:
        raise InputError(f"--shape has {ndim} axes, but {head.origin} has {len(indices)} columns of indices.")
    if [head.shown(at).lower() for at in indices] in (["col", "row"], ["column", "row"], ["j", "i"]):
        indices.reverse()
    return indices, value


def are_labels(head: Head, at: int) -> bool:
    """A few odd fields among integers are more likely mistakes, and are reported as such."""
    fields, numerals = head.columns[at], head.numerals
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
    return min(lows) in (0, 1) and max(lows) <= 20
