"""The role of each column: time, label, value, or carried along."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from kpdask.errors import InputError, warn
from kpdask.io.gaps import as_number, numeric_missing
from kpdask.io.options import ReadOptions
from kpdask.io.tables import list_roles
from kpdask.io.tables.keys import Key, KeySample
from kpdask.io.tables.sheet import SEARCHED_COLUMNS, ColumnKind, Head, Sheet, as_texts, holds_codes, kind_of
from kpdask.io.tables.text.header import counts_along, glimpse
from kpdask.io.tables.times import Time, find_times, numeric_time, plain_name, settled, tells_time

_COUNTER = re.compile(r"|no|nr|num|record|recno|recnum|index|idx|id|row|rownames?|obs|unnamed0|sno|seq")
_CODE = re.compile(r"(.*[\W_])?(id|code|fips|zip|station|site|stn|sensor)|.*[a-z](?-i:I[dD]|Code)", re.IGNORECASE)
_PLACE = re.compile(r"lat|latitude|lon|long|lng|longitude")
_QUALITY = re.compile(r"(.*[\W_])?(qc|flag|quality)", re.IGNORECASE)
_ADORNED = re.compile(r"[<>~$€£(]?\s?[-+]?\d[\d.,]*(\s?[%€°]C?|\s[A-Za-z/]{1,5}|[-)])?")


@dataclass(frozen=True)
class Axis:
    columns: Key
    time: Time | None = None


@dataclass(frozen=True)
class Roles:
    axes: tuple[Axis, ...]
    """In a long table, each row is a cell on these. A wide table has at most one, which labels its rows."""
    values: tuple[int, ...]
    is_long: bool = False
    may_count: bool = False
    """Whether whole numbers on the axes are positions, as in a list of cells, and not labels."""
    other_times: tuple[Time, ...] = ()

    def note(self, head: Head) -> str:
        timed = [at for axis in self.axes if axis.time for at in axis.columns]
        labels = [at for axis in self.axes if not axis.time for at in axis.columns]
        used = {*timed, *labels, *self.values}
        carried = [at for at in range(len(head.columns)) if at not in used and (head.names or head.columns[at][0])]
        groups = {"Time": timed, "Labels": labels, "Values": self.values, "Not data": carried}
        roles = " ".join(f"{title}: {head.listed(columns)}." for title, columns in groups.items() if columns)
        return f"Read as a {'long' if self.is_long else 'wide'} table. {roles} --index and --var change that."


def assign_roles(sheet: Sheet, options: ReadOptions, filling: bool) -> Roles:
    """With `filling`, the table itself is to be given back, so columns that must not be filled are left out."""
    head = _with_late_columns(sheet, options)
    chosen = _named(head, options.var, "--var")
    if not options.index and list_roles.declares_list(head, options):
        return _as_list(head, options, chosen)
    told = _named(head, options.index, "--index") or list(range(head.index_levels) if head.index_levels > 1 else ())
    free = [at for at in range(options.row_labels is False, len(head.columns)) if at not in chosen]
    free = [at for at in free if at < SEARCHED_COLUMNS or head.kinds[at] == ColumnKind.TEXT]
    times = find_times(head, told or free, options.date_format)
    if options.date_format and not any(time.form == options.date_format for time in times):
        raise InputError(f"No column of {head.origin} holds dates of the form {options.date_format!r}. Check it.")
    if head.index_levels == 1 and times and times[0].columns[0] == 0:
        times[0] = Time({"date": 0})
    axes = [Axis(times[0].columns, settled(times[0], sheet))] if times else []
    if not times and not told and options.layout is None and (at := numeric_time(head, free)) is not None:
        axes = [Axis((at,))]
    timed = {at for time in times for at in time.columns} | {at for axis in axes for at in axis.columns}
    timed |= {at for at in free if axes and at not in told and head.names and tells_time(head, at)}
    labels = [at for at in free if at not in timed and _is_label(head, at, bool(axes), options)]
    if head.index_levels == 1 and 0 not in (*timed, *labels):
        labels.insert(0, 0)
    taken = {*timed, *labels, *told}
    values = chosen or [at for at in range(len(head.columns)) if at not in taken and _is_value(head, at, filling)]
    if not values:
        raise InputError(
            f"{head.origin} has no column of numbers to fill among {head.listed(range(len(head.columns)))}. Name one "
            "with --var, or check --delimiter, --decimal and --missing."
        )

    if told:
        axes += [Axis((at,)) for at in told if not any(at in axis.columns for axis in axes)]
        is_long = len(axes) > 1 and options.layout != "table"
        roles = Roles(tuple(axes if is_long else axes[:1]), tuple(values), is_long)
        roles = replace(roles, may_count=options.index_base is not None or list_roles.index_counts(head, told))
    elif not filling and _is_day_by_hour(head, times, options) and list_roles.looks_listed(head, options, [], chosen):
        return _as_list(head, options, chosen)
    elif not axes and list_roles.looks_listed(head, options, labels, chosen, filling):
        return replace(_as_list(head, options, chosen), may_count=not filling)
    else:
        long = _long(sheet, head, axes, labels, values, filling) if options.layout is None else None
        # A sparse list of dates and whole numbers forms no grid, but its dates repeat.
        is_sparse = len(head.columns) == 3 and axes and axes[0].columns == (0,) and _repeats(head, 0) and not filling
        if long is None and is_sparse and list_roles.looks_listed(head, options, labels, chosen):
            return _as_list(head, options, chosen)
        roles = long or _wide(head, axes, labels, values, options, filling)
    empty = [at for at, kind in enumerate(head.kinds) if kind == ColumnKind.EMPTY and head.names and head.names[at]]
    if filling and not chosen and (empty := sorted(set(empty) - set(values))):
        warn(f"In {head.origin}, these columns have no observed cell, and are left as they are: {head.listed(empty)}.")
    if not chosen:
        _warn_of_numbers_as_text(head, [at for at in labels if not any(at in axis.columns for axis in roles.axes)])
    if roles.is_long and not chosen and not filling:
        roles = replace(roles, values=list_roles.named_value(head, roles.values[:1]) or roles.values)
    in_order = tuple(sorted(roles.axes, key=lambda axis: min(told.index(at) if told else at for at in axis.columns)))
    return replace(roles, axes=in_order, other_times=tuple(times[1:]))


def _named(head: Head, given: str | tuple[str, ...] | None, flag: str) -> list[int]:
    positions = []
    shown = [head.shown(at) for at in range(len(head.columns))] if given is not None else []
    for name in given if isinstance(given, tuple) else () if given is None else (str(given),):
        if name.strip() not in shown:
            columns = head.listed(range(len(shown)))
            raise InputError(f"{head.origin} has no column {name!r} for {flag}. Its columns are: {columns}.")
        positions.append(shown.index(name.strip()))
    return positions


def _with_late_columns(sheet: Sheet, options: ReadOptions) -> Head:
    """A column that begins with nothing but gaps may hold remarks further down, or numbers, or stay empty."""
    head, marks = sheet.head, {float(as_number(mark)) for mark in numeric_missing(options.missing)}
    if not head.names:
        return head

    def kind(fields: list[str]) -> ColumnKind:
        return kind_of([field for field in fields if head.numerals.number(field) not in marks], head.numerals)

    def is_marked(fields: list[str]) -> bool:
        return all(head.numerals.number(field) in marks or head.numerals.is_gap(field) for field in fields)

    kinds = [
        ColumnKind.EMPTY if marks and given == ColumnKind.NUMBERS and is_marked(column) else given
        for given, column in zip(head.kinds, head.columns, strict=True)
    ]
    # Of a typed column far to the right, the head has only the first field.
    is_sure = head.is_all and not (head.is_typed and marks)
    if (blank := [at for at, each in enumerate(kinds) if each == ColumnKind.EMPTY]) and not is_sure:
        for _, rows in sheet.parts({}):
            for at in blank:
                kinds[at] = kind(as_texts(pd.unique(rows.labels(at))[:1000]))
            if not (blank := [at for at in blank if kinds[at] == ColumnKind.EMPTY]):
                break
    return replace(head, kinds=kinds)


def _warn_of_numbers_as_text(head: Head, carried: list[int]) -> None:
    for at in carried:
        fields = [field for field in head.columns[at][:200] if not head.numerals.is_gap(field)]
        is_numeric = sum(bool(_ADORNED.fullmatch(field)) for field in fields) * 2 > len(fields)
        if (
            head.kinds[at] == ColumnKind.TEXT
            and is_numeric
            and head.has_gaps(at)
            and not _CODE.fullmatch(head.shown(at))
        ):
            example = next(filter(head.numerals.is_text, fields), fields[0])
            warn(
                f"In {head.origin}, {head.shown(at)} holds text such as {example!r}, so its gaps are not filled. "
                "To have them filled, make it plain numbers."
            )


def _is_label(head: Head, at: int, has_time: bool, options: ReadOptions) -> bool:
    """Text, a code, or a counter of records."""
    if at == 0 and options.row_labels:
        return True
    if head.kinds[at] != ColumnKind.NUMBERS or not head.names or head.has_gaps(at):
        return head.kinds[at] == ColumnKind.TEXT
    name, column = head.names[at], head.columns[at]
    if at == 0 and not name:
        return True
    if not all(field.isdigit() for field in column):
        return False
    if _CODE.fullmatch(name) or holds_codes(column):
        return not head.is_typed or options.layout is None
    steps = np.diff(np.array(column, dtype=float))
    is_named = _COUNTER.fullmatch(plain_name(name)) and len(steps) > 1 and ((steps > 0).all() or (steps < 0).all())
    return bool(is_named or (has_time and len(steps) >= 20 and abs(steps[0]) == 1 and (steps == steps[0]).all()))


def _is_value(head: Head, at: int, filling: bool) -> bool:
    name = head.names[at] if head.names else ""
    if head.kinds[at] == ColumnKind.EMPTY and head.names:
        # Nothing can be said of a quantity that was never measured, though it can of a year between others.
        is_padding = not name and set(head.kinds[at:]) == {ColumnKind.EMPTY}
        return not is_padding and (not filling or name[:1].isdigit())
    is_boolean = head.is_typed and head.columns[at][0] in ("True", "False")
    return head.kinds[at] != ColumnKind.TEXT and not (filling and (is_boolean or _QUALITY.fullmatch(name)))


def _as_list(head: Head, options: ReadOptions, chosen: list[int]) -> Roles:
    indices, value = list_roles.list_columns(head, options, chosen)
    axes = []
    for at in indices:
        times = find_times(head, [at], options.date_format) if options.date_format else []
        axes.append(Axis((at,), times[0] if times else None))
    return Roles(tuple(axes), tuple(chosen or [value]), is_long=True, may_count=True)


def _long(
    sheet: Sheet, head: Head, axes: list[Axis], labels: list[int], values: list[int], filling: bool
) -> Roles | None:
    """The roles if rows are cells on two axes or more, which they are if nothing less tells them apart."""
    last = values[-1]
    spare = [at for at in range(min(last, SEARCHED_COLUMNS)) if head.kinds[at] == ColumnKind.NUMBERS]
    spare = [at for at in spare if at not in labels and not any(at in axis.columns for axis in axes)]
    # Numbers name cells only if they repeat, and come before the measurements.
    numeric = []
    for at in spare:
        if not head.has_gaps(at) and len(set(head.columns[at])) * 2 <= len(head.columns[at]):
            numeric.append(at)
        elif not _PLACE.fullmatch(plain_name(head.shown(at))):
            break
    if not labels and not (axes and numeric):
        return None
    given = [axis.columns for axis in axes]
    seed = given[0] if given else (max([*labels, *numeric], key=lambda at: len(set(head.columns[at]))),)
    sample = KeySample(sheet, seed, [*labels, *numeric])
    leading = [at for at in labels if at < values[0]]
    if given and given[0][0] > last and len(keys := sample.fewest([], leading)) > 1 and sample.tells_apart(*keys):
        axes, given = [], []  # as in ratings, where the time is a remark
    keys = given if given and sample.tells_apart(*given) else sample.fewest(given, labels)
    is_single = len(values) == 1 or bool(list_roles.named_value(head, _up_to_measured(head, values)))
    if not sample.tells_apart(*keys):
        more = sample.fewest(keys, numeric)
        if sample.tells_apart(*more) and (
            sample.density(*more) >= 0.5 or list_roles.named_value(head, _up_to_measured(head, values))
        ):
            keys = more
        elif not (is_single and sample.distinct(*keys) * 2 > sample.size):
            return None
    if not is_single and sample.density(*keys) < 0.1:
        return None
    values = [at for at in values if (at,) not in keys]
    if len(keys) > 1 and len(values) > 1:
        places = [at for at in values if _PLACE.fullmatch(plain_name(head.shown(at))) and not head.has_gaps(at)]
        values = [at for at in values if at not in places] or values
    if is_single and not filling and len(head.columns) <= list_roles.WIDEST and head.kinds[1] == ColumnKind.TEXT:
        keys += [(at,) for at in leading if (at,) not in keys and sample.distinct((at,)) == 1]
    if len(keys) < 2 or not values:
        return None
    return Roles((*axes, *(Axis(key) for key in keys[len(axes) :])), tuple(values), is_long=True)


def _is_day_by_hour(head: Head, times: list[Time], options: ReadOptions) -> bool:
    """A date, a time of day and a value list the cells of a matrix, with a row for each day."""
    is_split = len(head.columns) == 3 and times and times[0].parts.get("date") == 0 and 1 in times[0].columns
    return bool(is_split) and options.layout is None


def _repeats(head: Head, at: int) -> bool:
    return len(set(head.columns[at])) < 0.9 * len(head.columns[at])


def _up_to_measured(head: Head, values: list[int]) -> list[int]:
    """Up to the first column that cannot name cells, because it has gaps or seldom repeats."""
    varied = [at for at in values if head.has_gaps(at) or len(set(head.columns[at])) * 2 > len(head.columns[at])]
    return [at for at in values if not varied or at <= varied[0]]


def _wide(
    head: Head, axes: list[Axis], labels: list[int], values: list[int], options: ReadOptions, filling: bool
) -> Roles:
    if axes:
        stamps = list(zip(*(head.columns[at] for at in axes[0].columns), strict=True))
        # Records that merely mention a year or a day are no series.
        if len(set(stamps)) * 2 > len(stamps) or (axes[0].columns == (0,) and not filling):
            return Roles(tuple(axes), tuple(values))
    complete = [at for at in labels if "" not in head.columns[at]]
    distinct = [at for at in complete if len(set(head.columns[at])) == len(head.columns[at])]
    if named := [at for at in complete if at == 0 and (not filling or at in distinct)] or distinct:
        return Roles((Axis((named[0],)),), tuple(values))
    if options.row_labels is None and not head.is_typed and values[:2] == [0, 1] and options.var is None:
        first, second = (counts_along(column, head.numerals) for column in head.columns[:2])
        if first and (head.names or not second):
            if filling and head.names:
                return Roles((Axis((0,)),), tuple(values[1:]))
            if not filling:
                raise InputError(
                    f"{head.origin}: the first column ({glimpse(head.columns[0])}) could be row labels or data. "
                    "Pass --row-labels or --no-row-labels."
                )
    return Roles((), tuple(values))
