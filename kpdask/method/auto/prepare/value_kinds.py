"""Find the columns that hold classes or angles. A sample shows them, and all cells must bear that out."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from kpdask.engine.cells import Cells
from kpdask.engine.core import Engine
from kpdask.engine.restaging import cells_on_grid
from kpdask.errors import OptionError
from kpdask.geometry.axes import Axes
from kpdask.geometry.panels import Picks, sample_windows
from kpdask.kernels import streams
from kpdask.method.auto.prepare.circles import is_circle, may_be_degrees
from kpdask.method.auto.prepare.columns import FoundColumns, Metadata, find_columns
from kpdask.method.model.classes import MOST_CODES, Classes
from kpdask.method.settings import CLASS, Settings

_SAMPLE_CELLS = 200_000
# More columns are judged together, as one quantity.
_MOST_COLUMNS = 256
# Whole numbers are codes if they are so few, and have so many cells each and in all.
_FEW_CODES = 10
_CELLS_PER_CODE = 5
_FEWEST_CELLS = 30
# More are codes if they come in patches, whose order means nothing. Apart from the commonest code, this share of the
# cells equals the next one. And where the code changes, in this share it passes over another.
_STAYING = 0.5
_LEAPING = 0.25
_FEWEST_CHANGES = 20
# It bounds what the tasks of the pass over all cells send back.
_MOST_TASKS = 256


@dataclass(frozen=True)
class ValueKinds:
    angles: tuple[int, ...] = ()
    """Those that the user has not named."""
    classes: tuple[Classes, ...] = ()


@dataclass(frozen=True)
class _ColumnValues:
    """Of one column. Its distinct values are listed until they are too many to be codes."""

    values: np.ndarray
    counts: np.ndarray
    low: float = np.inf
    high: float = -np.inf

    def joined(self, values: np.ndarray, counts: np.ndarray, low: float, high: float) -> "_ColumnValues":
        distinct, which = np.unique(np.append(self.values, values), return_inverse=True)
        totals = np.bincount(which, np.append(self.counts, counts)).astype(np.int64)
        listed = slice(MOST_CODES + 1)
        return _ColumnValues(distinct[listed], totals[listed], min(self.low, low), max(self.high, high))


def find_kinds(engine: Engine, given: Cells, settings: Settings, metadata: Metadata, found: FoundColumns) -> ValueKinds:
    if settings.has_unordered_rows:
        return ValueKinds()
    axes = found.axes
    count = axes.columns_in(given.staged.shape)
    declared = dict(metadata.kinds)
    may_differ = found.is_certain and count <= _MOST_COLUMNS and not (metadata.has_one_unit or declared)
    axis = axes.column if metadata.has_columns or may_differ else None
    if axis is None:
        count = 1
    shown = ValueKinds()
    columns = [column for column in range(count) if column not in (*declared, *axes.angles)]
    if columns and count <= _MOST_COLUMNS and not given.staged.is_sparse:
        (shown,) = engine.each("Looking for rules", _shown_in_sample, (axes, columns), [axis], given, settings)
    named = [Classes(axis, column, (), (), is_declared=True) for column, kind in declared.items() if kind == CLASS]
    angles = () if axis is None else shown.angles
    censuses = _take_census(engine, given, axis, angles)
    angles = tuple(column for column, own in zip(angles, censuses, strict=True) if may_be_degrees(own.low, own.high))
    return ValueKinds(angles, with_codes_of(engine, given, [*named, *shown.classes]))


def is_lone_angle(engine: Engine, given: Cells, settings: Settings, metadata: Metadata) -> bool:
    """Whether an array of one quantity is in degrees on a circle. It needs an axis for its sine and cosine."""
    staged = given.staged
    if metadata.are_variables or metadata.kinds or staged.is_sparse or not may_be_degrees(staged.low, staged.high):
        return False
    (found,) = engine.each("Looking for columns", find_columns, metadata, [0], given, settings)
    if found.is_certain:
        return False
    (shown,) = engine.each("Looking for rules", _shown_in_sample, (metadata.axes, [0]), [None], given, settings)
    return bool(shown.angles)


def with_codes_of(engine: Engine, given: Cells, found: Sequence[Classes]) -> tuple[Classes, ...]:
    """Each with the codes of all these cells too. Classes that the user has not named go, if those are no codes."""
    if not found:
        return ()
    censuses = _take_census(engine, given, found[0].axis, [each.column for each in found])
    kept = []
    for classes, census in zip(found, censuses, strict=True):
        census = census.joined(np.array(classes.codes), np.array(classes.counts), np.inf, -np.inf)
        if classes.is_declared and len(census.values) > MOST_CODES:
            raise OptionError(
                f"--kind names a class that has more than {MOST_CODES} different values, from {census.low:g} to "
                f"{census.high:g}. Leave it out, so that they are filled as numbers."
            )
        # A rare code may lie outside the sample, but not as many again.
        most = MOST_CODES if classes.is_nominal else 2 * _FEW_CODES
        are_codes = len(census.values) <= most and _are_whole(census.values)
        if len(census.values) and (classes.is_declared or are_codes):
            kept.append(replace(classes, codes=tuple(census.values.tolist()), counts=tuple(census.counts.tolist())))
    return tuple(kept)


def _take_census(engine: Engine, given: Cells, axis: int | None, columns: Sequence[int]) -> list[_ColumnValues]:
    if not columns:
        return []
    tiles = len(given.staged.tiling)
    runs = [range(first, tiles, _MOST_TASKS) for first in range(min(tiles, _MOST_TASKS))]
    totals, *others = engine.each("Checking rules", _census_of_tiles, (axis, list(columns)), runs, given)
    for part in others:
        totals = [total.joined(**vars(more)) for total, more in zip(totals, part, strict=True)]
    return totals


def _census_of_tiles(given: Cells, shared: tuple[int | None, list[int]], tiles: range) -> list[_ColumnValues]:
    axis, columns = shared
    totals = [_ColumnValues(np.empty(0), np.empty(0, np.int64))] * len(columns)
    for indices, values in (batch for number in tiles for batch in given.listed(number)):
        for at, own in enumerate(_by_column(indices, axis, columns)):
            if len(own):
                distinct, counts = np.unique(values[own], return_counts=True)
                totals[at] = totals[at].joined(distinct, counts, distinct[0], distinct[-1])
    return totals


def _by_column(indices: Picks, axis: int | None, columns: Sequence[int]) -> Iterator[np.ndarray]:
    """The numbers of each one's cells."""
    of_cells = np.zeros(len(indices[0]), np.int64) if axis is None else indices[axis]
    order = np.argsort(of_cells, kind="stable")
    starts = np.searchsorted(of_cells[order], columns)
    stops = np.searchsorted(of_cells[order], columns, side="right")
    return (order[start:stop] for start, stop in zip(starts, stops, strict=True))


def _shown_in_sample(given: Cells, settings: Settings, shared: tuple[Axes, list[int]], axis: int | None) -> ValueKinds:
    axes, columns = shared
    shape = axes.regular_shape(given.staged.shape)
    rate = given.staged.observed / np.prod(shape, dtype=float)
    entire = () if axis is None else (axis,)
    picks = sample_windows(shape, _SAMPLE_CELLS / rate, settings.random(streams.RULE_SAMPLE), entire=entire)
    indices, all_values = cells_on_grid(given, axes, picks)
    along = [other for other, length in enumerate(shape) if length > 1 and other != axis]
    angles = []
    classes = []
    for column, own in zip(columns, _by_column(indices, axis, columns), strict=True):
        values = all_values[own]
        if len(values) < _FEWEST_CELLS:
            continue
        codes = np.unique(values)
        may_be_codes = 1 < len(codes) <= min(MOST_CODES, len(values) / _CELLS_PER_CODE) and _are_whole(codes)
        may_be_angle = may_be_degrees(codes[0], codes[-1])
        if not (may_be_codes or may_be_angle):
            continue
        by_axis = [_successive(tuple(index[own] for index in indices), values, other) for other in along]
        is_nominal = may_be_codes and any(_are_patches(np.searchsorted(codes, pairs)) for pairs in by_axis)
        if may_be_angle and any(is_circle(*pairs) for pairs in by_axis):
            angles.append(column)
        elif is_nominal or (may_be_codes and len(codes) <= _FEW_CODES):
            classes.append(Classes(axis, column, (), (), is_nominal=is_nominal))
    return ValueKinds(tuple(angles), tuple(classes))


def _are_whole(values: np.ndarray) -> bool:
    return bool((values == np.rint(values)).all())


def _successive(indices: Picks, values: np.ndarray, axis: int) -> np.ndarray:
    """A row of observed values, and one of those that come next along the axis."""
    others = [index for other, index in enumerate(indices) if other != axis]
    order = np.lexsort([indices[axis], *others])
    is_same_line = np.ones(len(order) - 1, bool)
    for index in others:
        is_same_line &= np.diff(index[order]) == 0
    return np.array([values[order[:-1]], values[order[1:]]])[:, is_same_line]


def _are_patches(pairs: np.ndarray) -> bool:
    """`pairs` holds the ranks of successive codes. A rounded slope passes through each value, and rain seldom stays."""
    first, second = pairs
    steps = np.abs(second - first)
    changes = np.count_nonzero(steps)
    if changes < _FEWEST_CHANGES or np.count_nonzero(steps > 1) < _LEAPING * changes:
        return False
    is_rarer = first != np.bincount(first).argmax()
    return bool(np.count_nonzero(steps[is_rarer] == 0) > _STAYING * np.count_nonzero(is_rarer))
