"""Whether columns of fields make a wide table or list cells, and which column holds what."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from kpdask.errors import InputError
from kpdask.io.arrays.gridded import UNNAMED, default_dims
from kpdask.io.options import ReadOptions
from kpdask.io.tables.text.fields import Numerals

_INDEX_NAMES = {"row", "col", "column", "i", "j", "user", "item", "userid", "itemid", "movieid"}
_VALUE_NAMES = {"value", "values", "val", "rating"}
_WIDEST_LIST = 8

Columns = Sequence[Sequence[str]]
"""The first rows of each column, as text."""


@dataclass(frozen=True)
class Roles:
    """The columns of a list of cells, by position."""

    indices: tuple[int, ...]
    value: int
    dims: tuple[str, ...]
    name: str
    notes: tuple[str, ...] = ()


def lists_cells(
    columns: Columns, names: Sequence[str] | None, numerals: Numerals, options: ReadOptions, origin: str
) -> bool:
    if options.layout is not None:
        return options.layout == "triplets"
    if options.index_base is not None or options.var is not None:
        return True
    if not 2 <= len(columns) <= _WIDEST_LIST or options.row_labels:
        return False
    plain = [name.strip().lower().replace("_", "") for name in names or ()]
    if len(_INDEX_NAMES.intersection(plain)) >= 2:
        if len(columns) == 2:
            raise InputError(f"{origin} has indices but no column of values. If it is a table, pass --layout table.")
        return True
    if len(columns) == 2:
        return False
    if options.shape is not None and len(options.shape) == len(columns) - 1 != options.shape[-1] - 1:
        return True
    first, second = columns[:2]
    if len({field for field in second if numerals.is_text(field)}) > 2 or all(map(numerals.is_text, second)):
        return True
    if any(numerals.is_gap(field) for field in (*first, *second)):
        return False
    repeats = [len(set(column)) < len(column) for column in (first, second)]
    whole = [
        all(numerals.is_text(field) or is_whole(field, numerals) for field in column) for column in (first, second)
    ]
    if len(columns) == 3:
        distinct = len(set(zip(first, second, strict=True))) > 0.7 * len(first)
        worded = any(map(numerals.is_text, first))
        if all(whole) and distinct and (repeats[0] if worded else any(repeats)):
            return True
        doubtful = all(whole) or (repeats[0] and (repeats[1] or len(set(first)) * 2 <= len(first)))
    else:
        gapless = not any(numerals.is_gap(field) for column in columns[:-1] for field in column)
        doubtful = all(whole) and repeats[0] and gapless
    if doubtful:
        raise InputError(
            f"{origin} could be a list of cells (indices, then a value, on each line) or a table of "
            f"{len(columns)} columns. Pass --layout triplets or --layout table."
        )
    return False


def is_whole(field: str, numerals: Numerals) -> bool:
    number = numerals.number(field)
    return number is not None and number.is_integer()


def _last_numeric(columns: Mapping[int, Sequence[str]], numerals: Numerals) -> int:
    """The last column, unless that holds words, such as remarks, and another plainly holds the values."""
    numeric = [at for at, column in columns.items() if any(numerals.number(field) is not None for field in column)]
    last = list(columns)[-1]
    if last in numeric or not any(map(numerals.is_text, columns[last])):
        return last
    plain = numeric if len(numeric) == 1 else [at for at in numeric if at in list(columns)[2:]]
    return plain[-1] if plain else last


def find_roles(
    columns: Mapping[int, Sequence[str]],
    names: Sequence[str] | None,
    numerals: Numerals,
    options: ReadOptions,
    origin: str,
) -> Roles:
    """The value is in the column named so, or the last of numbers; indices precede it."""
    positions = list(columns)
    if len(positions) < 2:
        raise InputError(f"{origin} has one column, but a list of cells needs indices and a value. Check --delimiter.")
    named = {position: names[position].strip() for position in positions} if names else {}
    if options.var is not None:
        chosen = [position for position, name in named.items() if name == options.var]
        if not chosen:
            held = f"Its columns are: {', '.join(named.values())}." if named else "It has no header."
            raise InputError(f"{origin} has no column {options.var!r}. {held}")
    else:
        chosen = [position for position, name in named.items() if name.lower() in _VALUE_NAMES]
    ndim = len(options.shape) if options.shape else None
    chosen += positions[ndim : ndim + 1] if ndim else []
    value = chosen[0] if chosen else _last_numeric(columns, numerals)
    others = [position for position in positions if position != value]
    before = [position for position in others if position < value]
    indices = others[:ndim] if ndim else before if len(before) >= 2 else others
    if ndim is not None and len(indices) != ndim:
        raise InputError(f"--shape has {ndim} axes, but {origin} has {len(indices)} columns of indices.")

    if [named.get(position, "").lower() for position in indices] in (
        ["col", "row"],
        ["column", "row"],
        ["j", "i"],
    ):
        indices.reverse()
    dims = tuple(named.get(position, "") for position in indices)
    name = named.get(value) or UNNAMED
    if not all(dims) or len({*dims, name}) <= len(dims) or "/" in "".join(dims):
        dims = default_dims(len(indices))
    shown = {position: named.get(position) or f"column {position + 1}" for position in positions}
    places = ", ".join(shown[position] for position in indices)
    note = f"Read as a list of cells, with values from {shown[value]} at {places}"
    if unused := [shown[position] for position in others if position not in indices]:
        note += f", leaving out {', '.join(unused)}"
    name = UNNAMED if name in dims else name.replace("/", "_")
    return Roles(tuple(indices), value, dims, name, (f"{note}; --layout and --var change that.",))
