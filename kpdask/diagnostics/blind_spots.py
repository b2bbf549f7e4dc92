"""Warnings of gaps that no held-out cell can stand for: places and times of a cycle that are never observed."""

from math import prod

import numpy as np

from kpdask.diagnostics.verdict import listed_names
from kpdask.engine.cells import Cells
from kpdask.engine.core import Engine
from kpdask.geometry.axes import Axes
from kpdask.geometry.panels import sample_windows
from kpdask.io.source import Labels
from kpdask.job.timeline import Timeline, names_along
from kpdask.method.model.lines import as_lines, read_lines

_PLACE_CELLS, _CYCLE_CELLS = 4_000_000, 1_000_000
# A step of a cycle with under this share of the busiest one's readings has only strays.
_STRAYS = 0.05
# With fewer cycles, a step may have no reading by chance.
_FEWEST_CYCLES = 14
_FEWEST_STEPS = 256
_LEAST_SHARE_OF_GAPS = 0.1


def unobserved_places(
    engine: Engine, given: Cells, labels: Labels, timeline: Timeline, max_gap: int | None
) -> list[str]:
    """Those that have no value at any time, if there are more than chance would leave."""
    time, shape = timeline.for_runs, given.staged.shape
    axis = time.time or 0
    length = time.working_shape(shape)[axis]
    is_series = timeline.axes.time is not None or len(labels.fields[0].shape) > 2
    if not is_series or len(shape) < 2 or shape[axis] < 3 or (max_gap is not None and max_gap < length):
        return []
    ((empty, places),) = engine.each("Looking for empty places", _count_empty, None, [axis], given)
    if empty <= 3 * places * (1 - given.staged.rate) ** shape[axis]:
        return []
    return [
        f"About {empty / places:.1%} of the places are never observed at any {labels.dims[axis]}. They are filled "
        f"anyway. If they should stay empty, as land or a dead sensor would, pass --max-gap {length - 1}."
    ]


def _count_empty(given: Cells, _: None, axis: int) -> tuple[int, int]:
    """Among a sample of the places."""
    picks = sample_windows(given.staged.shape, _PLACE_CELLS, np.random.default_rng(0), entire=(axis,))
    if prod(map(len, picks)) > 4 * _PLACE_CELLS:
        return 0, 1
    allowed = as_lines(given.allowed(picks), Axes(axis)).any(axis=-1)
    return int((np.isnan(read_lines(given, Axes(axis), picks)).all(axis=-1) & allowed).sum()), int(allowed.sum())


def unobserved_times(engine: Engine, given: Cells, labels: Labels, axes: Axes) -> list[str]:
    """A sensor that is read at noon and at midnight validates well, though it never shows the morning."""
    if axes.time is None or given.staged.is_sparse:
        return []
    (columns,) = engine.each("Looking for empty places", _blind_columns, axes, [axes.time], given)
    if not columns:
        return []
    where = "" if axes.column is None else f" in {listed_names(np.array(names_along(labels, axes.column))[columns])}"
    return [
        f"The gaps{where} recur at steps along {labels.dims[axes.time]} that are never observed, such as each night or "
        "between the readings of a slower sensor. No held-out cell can test the fill there, so it may be far worse "
        "than stated. Check it against other data."
    ]


def _blind_columns(given: Cells, axes: Axes, time: int) -> list[int]:
    """Going by one stretch of time, at a sample of the places."""
    shape, rng = given.staged.shape, np.random.default_rng(0)
    frame = (*shape[:time], 1, *shape[time + 1 :])
    wanted = max(_CYCLE_CELLS / prod(frame), 2 * _FEWEST_CYCLES * axes.day, _FEWEST_STEPS)
    (stretch,) = sample_windows(shape[time : time + 1], min(wanted, _CYCLE_CELLS / axes.columns_in(shape)), rng, 1)
    places = sample_windows(frame, _CYCLE_CELLS / len(stretch), rng, 1, axes.groups[:1])
    picks = (*places[:time], stretch, *places[time + 1 :])
    is_missing = np.isnan(given.dense(picks))
    readings, gaps = (as_lines(each, axes).sum(axis=1) for each in (~is_missing, is_missing & given.allowed(picks)))
    steps, found = axes.on_grid(picks)[time], []
    for column in np.flatnonzero(np.count_nonzero(readings, axis=1) >= _FEWEST_CYCLES).tolist():
        is_read, lost = readings[column] > 0, gaps[column]
        usual_spacing = int(np.bincount(np.diff(np.sort(steps[is_read])), minlength=1).argmax())
        if any(_misses_steps(steps % cycle, is_read, lost) for cycle in (axes.day, usual_spacing) if cycle > 1):
            found.append(column)
    return found


def _misses_steps(phases: np.ndarray, is_read: np.ndarray, gaps: np.ndarray) -> bool:
    counts = np.bincount(phases, is_read)
    is_blind = counts < _STRAYS * counts.max()
    is_often_read = counts[~is_blind].mean() >= _FEWEST_CYCLES
    return bool(is_often_read and gaps[is_blind[phases]].sum() > _LEAST_SHARE_OF_GAPS * gaps.sum())
