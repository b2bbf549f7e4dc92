"""Find the axis whose indices have names, and the columns that an option names."""

from collections.abc import Sequence

import numpy as np

from kpdask.diagnostics.column_names import first_names, names_along
from kpdask.errors import OptionError
from kpdask.io.source import Labels
from kpdask.job.timeline import timeline_of


def named_axis(labels: Labels, time: int | None) -> int | None:
    """That of the variables, or else the last whose coordinate holds names."""
    if labels.variables:
        return len(labels.shape) - 1
    for axis, dim in reversed(list(enumerate(labels.dims))):
        is_text = dim in labels.coords.variables and labels.coords[dim].dtype.kind in "OSUT"
        if is_text and axis != time:
            return axis
    return 1 if _has_numbers_for_names(labels, time) else None


def _has_numbers_for_names(labels: Labels, time: int | None) -> bool:
    """As a table of stations may. Numbers in even steps are more likely positions."""
    indexes = labels.coords.indexes
    if labels.dims[1:] != ("column",) or "column" not in indexes or time == 1:
        return False
    are_rows_records = time == 0 or labels.dims[0] not in indexes
    header = indexes["column"]
    return are_rows_records and header.dtype.kind in "iu" and len(np.unique(np.diff(header))) > 1


def find_columns_named(flag: str, names: Sequence[str], labels: Labels) -> tuple[int | None, list[int]]:
    """The axis and the indices of the columns or variables that an option names. No axis means the one variable."""
    if [name.replace("/", "_") for name in names] == [labels.name] and not labels.variables:
        return None, [0]
    axis = named_axis(labels, timeline_of(labels).axes.time)
    if axis is None:
        axis = len(labels.shape) - 1
    known = names_along(labels, axis)
    if labels.variables:
        # A variable's name has lost its slashes.
        names = [name.replace("/", "_") for name in names]
    for name in names:
        if name not in known:
            raise OptionError(
                f"{flag} names {name!r}, which is no column or variable of the input. It has: {first_names(known)}."
            )
    return axis, [known.index(name) for name in names]
