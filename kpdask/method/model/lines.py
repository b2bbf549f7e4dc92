"""An array as dense lines along time, by column and site. A site is an index on all the other axes."""

from collections.abc import Callable, Iterator, Sequence
from itertools import product
from math import prod
from typing import NamedTuple

import numpy as np

from kpdask.basics import Shape
from kpdask.engine.cells import Cells
from kpdask.engine.restaging import cells_on_grid
from kpdask.geometry.axes import Axes
from kpdask.geometry.panels import Picks
from kpdask.geometry.tiling import tile_spanning
from kpdask.kernels.kriging import nearest_observed
from kpdask.method.model.member import Query

# Bounds the memory of the lines that are read together.
_BATCH_CELLS = 1_500_000
# A batch of fewer steps would be mostly overhead.
_FEWEST_BATCH_STEPS = 256
# Values are clipped to this, so that they stay finite as float32.
_LARGEST = 1e30


class Batch(NamedTuple):
    lines: np.ndarray
    """By column, site and step, with NaN at the gaps."""
    columns: np.ndarray
    """The columns that `lines` holds, ascending."""
    cells: tuple[np.ndarray, np.ndarray, np.ndarray]
    """The wanted cells as indices into `lines`, in C order."""
    picks: Picks = ()
    """Where the lines were read from an array: their indices on each of its axes."""

    def by_column(self) -> Iterator[tuple[int, int, slice]]:
        """Each wanted column, its place in `lines`, and its stretch of the cells."""
        edges = np.searchsorted(self.cells[0], np.arange(len(self.columns) + 1))
        for at in np.flatnonzero(np.diff(edges)):
            yield int(self.columns[at]), int(at), slice(edges[at], edges[at + 1])


def _order(ndim: int, axes: Axes) -> list[int]:
    assert axes.time is not None
    return [*axes.groups[:1], *(a for a in range(ndim) if a not in (axes.column, axes.time)), axes.time]


def as_lines(dense: np.ndarray, axes: Axes) -> np.ndarray:
    ordered = dense.transpose(_order(dense.ndim, axes))
    return ordered.reshape(axes.columns_in(dense.shape), -1, ordered.shape[-1])


def from_lines(lines: np.ndarray, axes: Axes, shape: Shape) -> np.ndarray:
    """The inverse of `as_lines`."""
    order = _order(len(shape), axes)
    return lines.reshape([shape[axis] for axis in order]).transpose(np.argsort(order))


def read_lines(cells: Cells, axes: Axes, picks: Picks, fold: int = 0) -> np.ndarray:
    """The Cartesian product of sorted `picks`, without the cells of `fold`. Times are steps, if `axes` has them."""
    if axes.steps is None:
        dense = cells.dense(picks, fold).clip(-_LARGEST, _LARGEST)
    else:
        dense = np.full(tuple(map(len, picks)), np.nan, np.float32)
        indices, values = cells_on_grid(cells, axes, picks)
        dense[tuple(map(_places, picks, indices))] = np.clip(values, -_LARGEST, _LARGEST)
    return np.ascontiguousarray(as_lines(dense, axes))


def _places(pick: np.ndarray, index: np.ndarray) -> np.ndarray:
    is_one_run = pick[-1] - pick[0] < len(pick)
    return index - pick[0] if is_one_run else np.searchsorted(pick, index)


def along_lines(
    cells: Cells,
    axes: Axes,
    query: Query,
    margin: int,
    work: Callable[[Batch], Sequence[np.ndarray] | np.ndarray],
    blank: Sequence[float],
    fold: int = 0,
    partners: np.ndarray | None = None,
) -> np.ndarray:
    """What `work` gives for each cell, by batches that reach `margin` steps beyond their cells.

    Cells that the query does not need get `blank`. `partners` lists the columns to read with each column.
    """
    assert axes.time is not None
    out = np.repeat(np.array(blank, np.float32)[:, None], query.size, axis=1)
    length = axes.regular_shape(cells.staged.shape)[axes.time]
    order = _order(len(query.indices), axes)
    for numbers, indices in _batches(axes, query, margin, length, partners is not None):
        picks = [np.unique(index) for index in indices]
        times = picks[axes.time]
        picks[axes.time] = np.arange(max(0, times[0] - margin), min(length, times[-1] + margin + 1))
        if axes.column is not None and partners is not None:
            picks[axes.column] = np.union1d(picks[axes.column], partners[picks[axes.column]])
        lines = read_lines(cells, axes, tuple(picks), fold)
        places = np.ravel_multi_index([_places(picks[a], indices[a]) for a in order], [len(picks[a]) for a in order])
        if query.gaps_only:
            is_gap = np.isnan(lines.ravel()[places])
            numbers = numbers[is_gap]
            places = places[is_gap]
        if len(places):
            ascending = np.argsort(places, kind="stable")
            columns = np.zeros(1, np.int64) if axes.column is None else picks[axes.column]
            column, site, step = np.unravel_index(places[ascending], lines.shape)
            out[:, numbers[ascending]] = work(Batch(lines, columns, (column, site, step), tuple(picks)))
    return out


def _batches(
    axes: Axes, query: Query, margin: int, length: int, whole_rows: bool
) -> Iterator[tuple[np.ndarray, Picks]]:
    """Groups of cells, by their numbers in the query and their indices, whose lines fit in memory together."""
    assert axes.time is not None
    if not query.size:
        return
    distinct, ranks = map(list, zip(*(np.unique(i, return_inverse=True) for i in query.indices), strict=True))
    counts = tuple(1 if a == axes.time else len(each) for a, each in enumerate(distinct))
    entire = axes.groups[:1] if whole_rows else ()
    times = query.indices[axes.time] - distinct[axes.time][0]
    span = min(int(times.max()) + 1, max(2 * margin, _BATCH_CELLS // prod(counts), _FEWEST_BATCH_STEPS))
    tile = tile_spanning(counts, _BATCH_CELLS / min(length, span + 2 * margin), entire)
    bins = [times // span if a == axes.time else rank // tile[a] for a, rank in enumerate(ranks)]
    if query.crossed:
        by_bin = [[np.flatnonzero(along == number) for number in np.unique(along)] for along in bins]
        for chosen in product(*by_bin):
            part = Query(tuple(index[at] for index, at in zip(query.indices, chosen, strict=True)), crossed=True)
            numbers = np.ravel_multi_index(np.ix_(*chosen), query.shape).ravel()
            yield numbers, tuple(map(part.along, range(len(chosen))))
        return
    keys = np.ravel_multi_index(bins, [each.max() + 1 for each in bins])
    order = np.argsort(keys, kind="stable")
    for numbers in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1):
        yield numbers, tuple(index[numbers] for index in query.indices)


def either_side(batch: Batch, reach: int) -> np.ndarray:
    """For each cell: the nearest observed values before and after it, and their distances.

    Where one side has none within `reach` it takes the other's, and where both have none, all is NaN.
    """
    column, site, step = batch.cells
    length = batch.lines.shape[-1]

    def value_and_distance(nearest: np.ndarray) -> np.ndarray:
        places = nearest[batch.cells]
        found = (places >= 0) & (places < length) & (np.abs(places - step) <= reach)
        values = batch.lines[column, site, np.clip(places, 0, length - 1)]
        return np.where(found, [values, places - step], np.nan)

    before, after = map(value_and_distance, nearest_observed(batch.lines))
    before = np.where(np.isnan(before), after, before)
    after = np.where(np.isnan(after), before, after)
    return np.array([before[0], after[0], before[1], after[1]])


def share_of_later(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """The weight of the later value in a straight line, from the signed distances."""
    return np.divide(-before, after - before, out=np.zeros(len(before)), where=after > before)


def in_long_runs(given: Cells, time: Axes, query: Query, longest: int) -> np.ndarray:
    """Whether each cell, if it is a gap, lies in a run of more than `longest` steps with no observed cell."""

    def run_is_long(batch: Batch) -> list[np.ndarray]:
        before, after = (each[batch.cells] for each in nearest_observed(batch.lines))
        return [after - before - 1 > longest]

    asked = query._replace(indices=time.on_grid(query.indices), gaps_only=True)
    return along_lines(given, time, asked, longest + 1, run_is_long, [0])[0] > 0


def ends_by_chance(is_gap: np.ndarray, is_observed: np.ndarray) -> float:
    """The gaps that both ends of all rows would have, were they cut at random from longer ones with like gaps.

    A row that begins at a random place begins with what is left of any run there. Each row has an observed cell.
    """
    steps = np.arange(is_gap.shape[1])
    first = is_observed.argmax(axis=1)
    last = steps[-1] - is_observed[:, ::-1].argmax(axis=1)
    is_inner = (steps > first[:, None]) & (steps <= last[:, None])
    edges = np.flatnonzero(np.diff(np.pad(is_gap & is_inner, ((0, 0), (1, 1)))))
    runs = np.diff(edges)[::2].astype(float)
    inner_cells = int(np.count_nonzero(is_inner & (is_gap | is_observed)))
    return len(is_gap) * float(runs @ (runs + 1)) / max(1, inner_cells)


def other_columns(axes: Axes, known: int, shape: Shape) -> str:
    """Why a member that knows so many columns cannot describe an array of this shape, or nothing."""
    if axes.columns_in(shape) == known:
        return ""
    return f"The model knows the {known} columns of the array that it was fitted to"
