"""What changes in each part of a table: the fields to fill, and the rows to put in."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from kpdask.basics import FILLED, OBSERVED
from kpdask.errors import OptionError
from kpdask.io.tables.sheet import SheetRows
from kpdask.io.tables.table import Table
from kpdask.io.writing.fills import FLAG, STD, Fills, Steps, is_changed
from kpdask.io.writing.time_fields import shifted_fields


@dataclass(frozen=True)
class TablePatch:
    """The arrays have a row for each row of the output, and a column for each column of values."""

    rows: SheetRows
    sources: np.ndarray
    """The given row that each is or, if it is new, is modelled on."""
    is_new: np.ndarray
    new_times: dict[int, np.ndarray]
    """For each column that tells the time, its fields in the new rows."""
    given: np.ndarray
    values: np.ndarray
    changed: np.ndarray
    extras: dict[str, np.ndarray]


def extra_names(table: Table, fills: Fills) -> list[tuple[str, int, str]]:
    """The name, the column of values and the suffix of each column that is added."""
    head, added = table.sheet.head, []
    taken = set(head.names or ())
    for suffix in fills.extras:
        for column, at in enumerate(table.roles.values):
            name = ((head.names[at] if head.names else "") or str(at)) + suffix
            while name in taken:
                name += "_"
            taken.add(name)
            added.append((name, column, suffix))
    return added


def label_columns(table: Table) -> set[int]:
    return {at for axis in table.roles.axes for at in axis.columns}


def patches(table: Table, fills: Fills) -> Iterator[TablePatch]:
    steps = fills.steps
    if steps and steps.axis >= len(table.roles.axes):
        raise OptionError("--regular puts in rows, but this table's time runs along its columns. Leave it out.")
    absent = _absent_after(table, steps) if steps else None
    start = 0
    for rows, cells, given in table.parts():
        count = cells.shape[1]
        sources, offsets = np.arange(count), np.zeros(count, np.int64)
        new_times: dict[int, np.ndarray] = {}
        if steps and absent is not None:
            sources, offsets = _with_new_rows(absent[0][start : start + count], absent[1])
            cells = cells[:, sources]
            then = steps.positions[cells[steps.axis]]
            cells[steps.axis] = then + offsets
            times, new = steps.times.to_numpy(), offsets != 0
            new_times = shifted_fields(
                table, steps.axis, rows, sources[new], (times[then + offsets] - times[then])[new]
            )
        start += count
        flags = _at(fills, cells, FLAG, given.shape[1])
        values, given = _at(fills, cells, "", given.shape[1]), np.where(offsets[:, None] != 0, np.nan, given[sources])
        # A gap in a repeated row takes the value of its twin.
        changed = (is_changed(flags, fills.denoise) | np.isnan(given)) & ~np.isnan(values)
        changed &= np.isnan(given) | fills.denoise
        extras = {FLAG: np.where(np.isnan(given) & (flags == OBSERVED), FILLED, flags)}
        if STD in fills.extras:
            extras[STD] = np.where(changed, _at(fills, cells, STD, given.shape[1]), np.nan)
        yield TablePatch(rows, sources, offsets != 0, new_times, given, values, changed, extras)


def _at(fills: Fills, cells: np.ndarray, suffix: str, width: int) -> np.ndarray:
    if not cells.size:
        return np.empty((0, width))
    variables = [fills.variable(number, suffix) for number in range(len(fills.stored))]
    return np.column_stack([_take(variable, cells) for variable in variables])


def _take(variable: xr.Variable, cells: np.ndarray) -> np.ndarray:
    """Cells that lie close together are read as a box, and scattered ones one by one."""
    low, high = cells.min(axis=1), cells.max(axis=1) + 1
    if np.prod(high - low, dtype=float) <= max(2**24 if len(cells) > 1 else 0, 2 * cells.shape[1]):
        return np.asarray(variable[tuple(map(slice, low, high))])[tuple(cells - low[:, None])]
    points: Any = tuple(xr.Variable("point", index) for index in cells)
    return np.asarray(variable[points])


def _absent_after(table: Table, steps: Steps) -> tuple[np.ndarray, bool]:
    """How many steps are absent between each row and the next of its series, and whether the newest comes first."""
    cells = np.concatenate([cells for _, cells, _ in table.parts()], axis=1)
    times, others = steps.positions[cells[steps.axis]], np.delete(cells, steps.axis, axis=0)
    order = np.lexsort((times, *others))
    in_series = (np.diff(others[:, order], axis=1) == 0).all(axis=0)
    absent = np.zeros(len(times), np.int64)
    absent[order[:-1]] = np.maximum(np.diff(times[order]) - 1, 0) * in_series
    return absent, bool(np.sign(np.diff(order))[in_series].sum() < 0)


def _with_new_rows(absent: np.ndarray, newest_first: bool) -> tuple[np.ndarray, np.ndarray]:
    """For each row of the output, its source row and how many steps after that it lies."""
    sources = np.repeat(np.arange(len(absent)), absent + 1)
    offsets = np.arange(len(sources)) - np.searchsorted(sources, sources)
    return sources, absent[sources] - offsets if newest_first else offsets
