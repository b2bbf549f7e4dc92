"""Warnings of gaps that no held-out cell can stand for: places and times of a cycle that are never observed."""

from math import prod

import numpy as np

from kpdask.diagnostics.column_names import listed_names, names_along
from kpdask.engine.cells import Cells
from kpdask.engine.core import Engine
from kpdask.geometry.axes import Axes
from kpdask.geometry.panels import Picks, sample_windows
from kpdask.io.source import Labels
from kpdask.method.model.lines import as_lines, read_lines

# The samples shape warnings and no fill, so they do not follow --seed.
_SAMPLE_SEED = 0
# Each sample is read by one task, and these bound its memory.
_PLACE_CELLS = 4_000_000
_CYCLE_CELLS = 1_000_000
# A sample of places has every time, so a long series can make it larger than was asked for.
_MOST_PLACE_CELLS = 4 * _PLACE_CELLS
# In a shorter series, a place without a value is nothing unusual.
_SHORTEST_SERIES = 3
# So many times the empty places that scattered gaps would leave are taken for more than chance.
_BEYOND_CHANCE = 3
# A step of a cycle with under this share of the busiest one's readings has only strays.
_STRAYS = 0.05
# With fewer cycles, a step may have no reading by chance.
_FEWEST_CYCLES = 14
# So that a slow sensor's spacing shows even where the length of a day is unknown.
_FEWEST_STEPS = 256
# A blind spot that holds less of a column's gaps is not worth a warning.
_LEAST_SHARE_OF_GAPS = 0.1


def unobserved_places(
    engine: Engine, given: Cells, labels: Labels, runs: Axes, has_time: bool, max_gap: int | None
) -> list[str]:
    """Those that have no value at any time, if there are more than chance would leave.

    `runs` is the axis along which `max_gap` counts: time if the input `has_time`, and else the first.
    """
    shape = given.staged.shape
    axis = runs.time or 0
    length = runs.working_shape(shape)[axis]
    is_series = has_time or len(labels.fields[0].shape) > 2
    are_left_empty = max_gap is not None and max_gap < length
    if not is_series or len(shape) < 2 or shape[axis] < _SHORTEST_SERIES or are_left_empty:
        return []
    ((empty, places),) = engine.each("Looking for empty places", _count_empty, None, [axis], given)
    chance_of_empty = (1 - given.staged.rate) ** shape[axis]
    if empty <= _BEYOND_CHANCE * places * chance_of_empty:
        return []
    return [
        f"About {empty / places:.1%} of the places are never observed at any {labels.dims[axis]}. They are filled "
        f"anyway. If they should stay empty, as land or a dead sensor would, pass --max-gap {length - 1}. "
        "--inside leaves them too, unless a raster's values enclose them."
    ]


def _count_empty(given: Cells, _: None, axis: int) -> tuple[int, int]:
    """The empty places in a sample, and all its places that are not masked."""
    picks = sample_windows(given.staged.shape, _PLACE_CELLS, np.random.default_rng(_SAMPLE_SEED), entire=(axis,))
    if prod(map(len, picks)) > _MOST_PLACE_CELLS:
        return 0, 1
    is_allowed = as_lines(given.allowed(picks), Axes(axis)).any(axis=-1)
    is_empty = np.isnan(read_lines(given, Axes(axis), picks)).all(axis=-1)
    return int(np.count_nonzero(is_empty & is_allowed)), int(np.count_nonzero(is_allowed))


def unobserved_times(engine: Engine, given: Cells, labels: Labels, axes: Axes) -> list[str]:
    """A sensor that is read at noon and at midnight validates well, though it never shows the morning."""
    if axes.time is None or given.staged.is_sparse:
        return []
    (columns,) = engine.each("Looking for empty places", _blind_columns, axes, [axes.time], given)
    if not columns:
        return []
    where = ""
    if axes.column is not None:
        names = names_along(labels, axes.column)
        where = " in " + listed_names([names[column] for column in columns])
    return [
        f"The gaps{where} recur at steps along {labels.dims[axes.time]} that are never observed, such as each night or "
        "between the readings of a slower sensor. No held-out cell can test the fill there, so it may be far worse "
        "than stated. Check it against other data."
    ]


def _blind_columns(given: Cells, axes: Axes, time: int) -> list[int]:
    picks = _sample_stretch(given, axes, time)
    is_missing = np.isnan(given.dense(picks))
    readings = as_lines(~is_missing, axes).sum(axis=1)
    gaps = as_lines(is_missing & given.allowed(picks), axes).sum(axis=1)
    steps = axes.on_grid(picks)[time]
    blind = []
    for column in np.flatnonzero(np.count_nonzero(readings, axis=1) >= _FEWEST_CYCLES).tolist():
        is_read = readings[column] > 0
        spacings = np.diff(np.sort(steps[is_read]))
        usual_spacing = int(np.bincount(spacings, minlength=1).argmax())
        cycles = [cycle for cycle in (axes.day, usual_spacing) if cycle > 1]
        if any(_misses_steps(steps % cycle, is_read, gaps[column]) for cycle in cycles):
            blind.append(column)
    return blind


def _sample_stretch(given: Cells, axes: Axes, time: int) -> Picks:
    """One stretch of time, in every column, at a sample of the places."""
    shape = given.staged.shape
    rng = np.random.default_rng(_SAMPLE_SEED)
    one_step = (*shape[:time], 1, *shape[time + 1 :])
    wanted_steps = max(_CYCLE_CELLS / prod(one_step), 2 * _FEWEST_CYCLES * axes.day, _FEWEST_STEPS)
    most_steps = _CYCLE_CELLS / axes.columns_in(shape)
    (stretch,) = sample_windows((shape[time],), min(wanted_steps, most_steps), rng, 1)
    places = sample_windows(one_step, _CYCLE_CELLS / len(stretch), rng, 1, axes.groups[:1])
    return (*places[:time], stretch, *places[time + 1 :])


def _misses_steps(phases: np.ndarray, is_read: np.ndarray, gaps: np.ndarray) -> bool:
    """Whether many of the gaps lie at phases of a cycle that are hardly ever read."""
    readings = np.bincount(phases[is_read], minlength=phases.max() + 1)
    is_blind = readings < _STRAYS * readings.max()
    is_often_read = readings[~is_blind].mean() >= _FEWEST_CYCLES
    blind_gaps = gaps[is_blind[phases]].sum()
    return bool(is_often_read and blind_gaps > _LEAST_SHARE_OF_GAPS * gaps.sum())
