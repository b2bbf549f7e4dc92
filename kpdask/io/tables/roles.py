"""The role of each column: time, label, value, or carried along."""

from dataclasses import dataclass, replace

from kpdask.errors import InputError, warn
from kpdask.io.fitted_names import FittedNames
from kpdask.io.options import ReadOptions
from kpdask.io.predictors import absent_predictor, no_numbers, nothing_left
from kpdask.io.tables import columns, list_roles
from kpdask.io.tables.keys import find_keys
from kpdask.io.tables.list_columns import list_columns
from kpdask.io.tables.sample import Key
from kpdask.io.tables.sheet import SEARCHED_COLUMNS, ColumnKind, Head, Sheet
from kpdask.io.tables.text.header import counts_along, glimpse
from kpdask.io.tables.times import Time, find_times, numeric_time, settled, tells_time

_REPEATING_DATES = 0.9
"""Where under this share of the dates differ, the repeats are no slips."""


@dataclass(frozen=True)
class Axis:
    columns: Key
    time: Time | None = None
    is_lone: bool = False
    """Whether it has one label, and so tells no rows apart."""


@dataclass(frozen=True)
class Roles:
    axes: tuple[Axis, ...]
    """In a long table, each row is a cell on these. A wide table has at most one, which labels its rows."""
    values: tuple[int, ...]
    is_long: bool = False
    may_count: bool = False
    """Whether whole numbers on the axes are positions, as in a list of cells, and not labels."""
    other_times: tuple[Time, ...] = ()
    measured: tuple[int, ...] = ()
    """The columns of measurements. Flags and empty columns are none, and a list may have some beside its value."""
    left: tuple[int, ...] = ()
    """The values that are no measurements, and have gaps."""
    unobserved: frozenset[int] = frozenset()
    """As in `Head`, once the whole table has been searched."""
    days_and_hours: Axis | None = None
    """Where the two axes are a date and a time of day: the time that they make together."""
    is_guessed: bool = False
    """Whether only the look of its numbers makes the table a list of cells."""
    predictors: tuple[int, ...] = ()

    def named(self, head: Head) -> dict[str, list[int]]:
        """The columns of each role that has any."""
        timed = [at for axis in self.axes if axis.time for at in axis.columns]
        labels = [at for axis in self.axes if not axis.time for at in axis.columns]
        used = {*timed, *labels, *self.values, *self.predictors}
        carried = [at for at in range(len(head.columns)) if at not in used and (head.names or head.columns[at][0])]
        groups = {"Time": timed, "Labels": labels, "Values": list(self.values), "Predictors": list(self.predictors)}
        groups["Not data"] = carried
        return {title: positions for title, positions in groups.items() if positions}

    def note(self, head: Head) -> str:
        roles = " ".join(f"{title}: {head.listed(positions)}." for title, positions in self.named(head).items())
        return f"Read as a {'long' if self.is_long else 'wide'} table. {roles} --index and --var change that."


def assign_roles(sheet: Sheet, options: ReadOptions, fitted: FittedNames) -> Roles:
    known = columns.fitted_columns(sheet.head, fitted)
    predictors = _predictors(sheet.head, options, fitted)
    # Some libraries give the type of text to a column without a value.
    blank = [at for at in predictors if not any(sheet.head.columns[at])]
    head = columns.with_late_columns(sheet, options, {*known, *blank})
    for at in predictors:
        if head.kinds[at] == ColumnKind.TEXT and not columns.is_flag(head, at):
            raise no_numbers(head.shown(at), head.origin)
    roles = _roles_beside(predictors, sheet, head, options, fitted, known)
    if set(predictors) & set(roles.values):
        raise nothing_left(options.predictors, head.origin)
    return replace(roles, predictors=tuple(predictors))


def _predictors(head: Head, options: ReadOptions, fitted: FittedNames) -> list[int]:
    if not options.predictors:
        return []
    shown = [head.shown(at) for at in range(len(head.columns))]
    for name in options.predictors:
        if name.strip() not in shown:
            raise absent_predictor(name, head.origin, head.listed(range(len(shown))), fitted)
    return _named(head, options.predictors, "--using")


def _roles_beside(
    predictors: list[int], sheet: Sheet, head: Head, options: ReadOptions, fitted: FittedNames, known: set[int]
) -> Roles:
    """A predictor may also be a part of the time, or an index that the user names. It is no value."""
    chosen = _named(head, options.var, "--var")
    if not options.index and list_roles.declares_list(head, options):
        return _as_list(sheet, head, options, chosen)
    told = _named(head, options.index, "--index")
    if not told and head.index_levels > 1:
        told = list(range(head.index_levels))
    free = _searched(head, options, {*chosen, *known})
    times = _times(head, told or free, options)
    free = [at for at in free if at not in predictors]
    axes = _time_axis(sheet, head, times, [] if told else free, options)
    if not told and list_roles.has_timed_pairs(head, options):
        axes = []
    timed = {at for time in times for at in time.columns} | {at for axis in axes for at in axis.columns}
    if axes and head.names:
        timed |= {at for at in free if at not in told and tells_time(head, at)}
    labels = [at for at in free if at not in timed and columns.is_label(head, at, bool(axes), options)]
    if head.index_levels == 1 and 0 not in (*timed, *labels):
        labels.insert(0, 0)
    values = chosen or _values(head, {*timed, *labels, *told}, predictors)
    measured = chosen or [at for at in values if columns.is_measured(head, at, at in known)]

    fitted_axes = _fitted_axes(head, axes, fitted)
    if told:
        roles = _as_told(head, axes, told, values, options)
    elif known and fitted.is_wide:
        roles = _wide(head, axes, labels, values, options)
    elif known and axes and fitted_axes:
        on_axes = {at for axis in fitted_axes for at in axis.columns}
        roles = Roles(fitted_axes, tuple(at for at in values if at not in on_axes), is_long=True)
    elif _is_day_by_hour(head, times, options) and list_roles.looks_listed(head, options, [], chosen):
        return replace(_as_list(sheet, head, options, chosen), days_and_hours=axes[0])
    elif not axes and list_roles.looks_listed(head, options, labels, chosen):
        return replace(_as_list(sheet, head, options, chosen), is_guessed=True)
    else:
        long = None
        if options.layout is None:
            long = _long(sheet, head, axes, labels, values, measured or values)
        if long is None and _has_repeating_dates(head, axes) and list_roles.looks_listed(head, options, labels, chosen):
            return replace(_as_list(sheet, head, options, chosen), is_guessed=True)
        roles = long or _wide(head, axes, labels, values, options)
        if options.header is None:
            columns.warn_of_unlike_first_row(head)

    roles = _with_measured(replace(roles, other_times=tuple(times[1:])), head, set(measured))
    if not chosen:
        on_axes = {at for axis in roles.axes for at in axis.columns}
        columns.warn_of_numbers_as_text(head, [at for at in labels if at not in on_axes])
    if roles.is_long and not chosen:
        roles = replace(roles, values=list_roles.named_value(head, roles.values[:1]) or roles.values)
    order = told or list(range(len(head.columns)))
    in_order = sorted(roles.axes, key=lambda axis: min(map(order.index, axis.columns)))
    return replace(roles, axes=tuple(in_order))


def _fitted_axes(head: Head, times: list[Axis], fitted: FittedNames) -> tuple[Axis, ...]:
    """Those of a long table that the model was fitted to, or none if this one lacks any."""
    timed = {at for axis in times for at in axis.columns}
    named = [at for at in range(len(head.columns)) if at not in timed and fitted.has_dim(head.name(at))]
    axes = (*times, *(Axis((at,)) for at in named))
    return axes if len(axes) == len(fitted.dims) > 1 else ()


def _with_measured(roles: Roles, head: Head, measured: set[int]) -> Roles:
    others = [at for at in roles.values if at not in measured and (head.name(at) or any(head.columns[at]))]
    left = [at for at in others if at in head.unobserved or head.has_gaps(at)]
    kept = tuple(at for at in roles.values if at in measured)
    return replace(roles, measured=kept, left=tuple(left), unobserved=head.unobserved)


def _named(head: Head, given: str | tuple[str, ...] | None, flag: str) -> list[int]:
    if given is None:
        return []
    names = given if isinstance(given, tuple) else (str(given),)
    shown = [head.shown(at) for at in range(len(head.columns))]
    for name in names:
        if name.strip() not in shown:
            known = head.listed(range(len(shown)))
            raise InputError(f"{head.origin} has no column {name!r} for {flag}. Its columns are: {known}.")
    return [shown.index(name.strip()) for name in names]


def _searched(head: Head, options: ReadOptions, chosen: set[int]) -> list[int]:
    """The columns that may be other than values."""
    first = 1 if options.row_labels is False else 0
    free = [at for at in range(first, len(head.columns)) if at not in chosen]
    return [at for at in free if at < SEARCHED_COLUMNS or head.kinds[at] == ColumnKind.TEXT]


def _times(head: Head, positions: list[int], options: ReadOptions) -> list[Time]:
    times = find_times(head, positions, options.date_format)
    if options.date_format and not any(time.form == options.date_format for time in times):
        raise InputError(f"No column of {head.origin} holds dates of the form {options.date_format!r}. Check it.")
    if head.index_levels == 1 and times and times[0].columns[0] == 0:
        times[0] = Time({"date": 0})
    return times


def _time_axis(sheet: Sheet, head: Head, times: list[Time], free: list[int], options: ReadOptions) -> list[Axis]:
    """The first of `times`, or else a column among `free` that counts time, or none."""
    if times:
        return [Axis(times[0].columns, settled(times[0], sheet))]
    at = numeric_time(head, free)
    if at is None or options.layout is not None:
        return []
    return [Axis((at,))]


def _values(head: Head, taken: set[int], predictors: list[int]) -> list[int]:
    values = [at for at in range(len(head.columns)) if at not in taken and columns.is_value(head, at)]
    if predictors and set(values) <= set(predictors):
        raise nothing_left([head.shown(at) for at in predictors], head.origin)
    values = [at for at in values if at not in predictors]
    if not values:
        raise InputError(
            f"{head.origin} has no column of numbers to fill among {head.listed(range(len(head.columns)))}. Name one "
            "with --var, or check --delimiter, --decimal and --skip-rows."
        )
    return values


def _as_told(head: Head, axes: list[Axis], told: list[int], values: list[int], options: ReadOptions) -> Roles:
    axes = axes + [Axis((at,)) for at in told if not any(at in axis.columns for axis in axes)]
    is_long = len(axes) > 1 and options.layout != "table"
    may_count = options.index_base is not None or list_roles.index_counts(head, told)
    return Roles(tuple(axes if is_long else axes[:1]), tuple(values), is_long, may_count)


def _as_list(sheet: Sheet, head: Head, options: ReadOptions, chosen: list[int]) -> Roles:
    indices, value = list_columns(sheet, head, options, chosen)
    axes = []
    for at in indices:
        times = find_times(head, [at], options.date_format) if options.date_format else []
        axes.append(Axis((at,), times[0] if times else None))
    values = tuple(chosen or [value])
    return Roles(tuple(axes), values, is_long=True, may_count=True, measured=values)


def _long(
    sheet: Sheet, head: Head, axes: list[Axis], labels: list[int], values: list[int], measured: list[int]
) -> Roles | None:
    """The roles if rows are cells on two axes or more, which they are if nothing less tells them apart."""
    by_key = {axis.columns: axis for axis in axes}
    keys, lone = find_keys(sheet, head, list(by_key), labels, measured)
    values = [at for at in values if (at,) not in keys]
    if len(keys) < 2 or not values:
        return None
    values = [at for at in values if not columns.is_place(head, at) or head.has_gaps(at)] or values
    values = [at for at in values if not list_roles.is_stamp(head, at)] or values
    return Roles(tuple(by_key.get(key, Axis(key, is_lone=key in lone)) for key in keys), tuple(values), is_long=True)


def _is_day_by_hour(head: Head, times: list[Time], options: ReadOptions) -> bool:
    """A date, a time of day and a value list the cells of a matrix, with a row for each day."""
    if len(head.columns) != 3 or not times or options.layout is not None:
        return False
    return times[0].parts.get("date") == 0 and 1 in times[0].columns


def _has_repeating_dates(head: Head, axes: list[Axis]) -> bool:
    """As in a sparse list of dates and whole numbers, which forms no grid."""
    if len(head.columns) != 3 or not axes or axes[0].columns != (0,):
        return False
    return head.distinct(0) < _REPEATING_DATES * head.size


def _wide(head: Head, axes: list[Axis], labels: list[int], values: list[int], options: ReadOptions) -> Roles:
    # Records that merely mention a year or a day are no series.
    if axes and (head.distinct(*axes[0].columns) * 2 > head.size or axes[0].columns == (0,)):
        return Roles(tuple(axes), tuple(values))
    for at in labels:
        if "" not in head.columns[at] and (at == 0 or head.distinct(at) == head.size):
            return Roles((Axis((at,)),), tuple(values))
    is_open = options.row_labels is None and options.var is None and not head.is_typed
    if is_open and values[:2] == [0, 1] and counts_along(head.columns[0], head.numerals):
        if head.names:
            return Roles((Axis((0,)),), tuple(values[1:]))
        if not counts_along(head.columns[1], head.numerals):
            warn(
                f"In {head.origin}, the first column ({glimpse(head.columns[0])}) is read as data. If it names the "
                "rows, pass --row-labels."
            )
    return Roles((), tuple(values))
