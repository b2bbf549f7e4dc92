"""From a sheet to a table: its roles, and the array that a command makes of them."""

import math
from dataclasses import dataclass, replace

from kpdask.errors import InputError, warn
from kpdask.io.fitted_names import FittedNames
from kpdask.io.options import ReadOptions
from kpdask.io.tables.long import open_long
from kpdask.io.tables.roles import Roles, assign_roles
from kpdask.io.tables.sheet import Head, Sheet
from kpdask.io.tables.table import Table
from kpdask.io.tables.wide import open_wide

_MOST_COUNTED_CELLS = 10**8
"""A fill writes a dense array first. Beyond this size, the numbers that no row uses are worth leaving out of it."""


@dataclass(frozen=True)
class Purpose:
    is_given_back: bool
    """Whether the array is made to fill the table's own rows, and not to stand alone."""
    fitted: FittedNames
    """Of the model that is to fill it. Empty if there is none."""


def open_table(sheet: Sheet, options: ReadOptions, origin: str, purpose: Purpose, is_series: bool) -> Table:
    fitted = purpose.fitted
    roles = assign_roles(sheet, options, fitted)
    if purpose.is_given_back:
        roles = _for_own_rows(roles, sheet.head, fitted)
    if not roles.is_long:
        may_be_series = len(fitted.dims) == 1 if fitted.dims else purpose.is_given_back
        return open_wide(
            sheet, roles, options, origin, is_series or may_be_series, len(roles.values) == len(fitted.values)
        )
    most_cells = _MOST_COUNTED_CELLS if purpose.is_given_back else math.inf
    return open_long(sheet, roles, options, origin, most_cells)


def _for_own_rows(roles: Roles, head: Head, fitted: FittedNames) -> Roles:
    """As of a dataset's variables, all measurements are taken, and nothing else."""
    if not roles.measured:
        raise InputError(
            f"{head.origin} has no column of numbers to fill: {head.listed(roles.values)} are empty, or hold flags "
            "or codes. To fill one anyway, name it with --var."
        )
    if roles.left:
        warn(
            f"In {head.origin}, these columns have no observed cell, or hold flags or codes, and are left as they "
            f"are: {head.listed(roles.left)}."
        )
    if roles.days_and_hours is not None:
        return Roles((roles.days_and_hours,), roles.measured, predictors=roles.predictors)
    axes = tuple(axis for axis in roles.axes if not axis.is_lone)
    has_fitted_axes = len(roles.axes) == len(fitted.dims)
    if len(axes) < len(roles.axes) and not has_fitted_axes:
        roles = replace(roles, axes=axes, is_long=len(axes) > 1)
    # Numbers that no row uses need no place.
    return replace(roles, values=roles.measured, may_count=roles.may_count and not roles.is_guessed)
