"""Find the columns of a table that nearly always move, and yet repeat one reading for a long time."""

from dataclasses import replace
from math import prod
from typing import NamedTuple

import numpy as np

from kpdask.engine.cells import Cells
from kpdask.engine.core import Engine
from kpdask.geometry.axes import Axes
from kpdask.geometry.tiling import Tiling, box_indices, tile_spanning
from kpdask.method.auto.prepare.profile import Profile
from kpdask.method.model.frozen import FrozenRule, may_rest, runs_of
from kpdask.method.model.keeping import observed_lines
from kpdask.method.model.lines import read_lines
from kpdask.method.model.preparation import Preparation
from kpdask.method.model.spikes import SpikeRule
from kpdask.method.outcome import StuckRun
from kpdask.method.settings import Settings

_MOST_COLUMNS = 4096
_CELLS_AT_ONCE = 1_000_000
# A column nearly always moves if it has so many runs of equal values, and this share of them is no longer than this.
_FEWEST_RUNS = 100
_USUAL_SHARE = 0.99
_LONGEST_USUAL_RUN = 8
# It is stuck in a run that is so many times as long as those, and has so many readings.
_TIMES_USUAL = 10
_SHORTEST_STUCK = 20
# Calm spells come in all lengths, so it must also be so many times as long as the longest of the rest.
_TIMES_THE_NEXT = 4
# A counter stands still for as long as nothing happens. Any other series falls in this share of its changes.
_LEAST_FALLING = 0.05
# A value that the column keeps coming back to for long is a setting.
_VISITS_OF_A_SETTING = 3


class _Found(NamedTuple):
    shortest: np.ndarray
    runs: list[StuckRun]


def with_stuck_sensors(
    engine: Engine, given: Cells, settings: Settings, preparation: Preparation, profile: Profile
) -> tuple[Preparation, list[StuckRun]]:
    """A preparation that leaves their runs out, and the first run of each."""
    axes = preparation.axes
    shape = axes.regular_shape(given.staged.shape)
    count = axes.columns_in(shape)
    is_table = axes.time is not None and prod(shape) == shape[axes.time] * count and count <= _MOST_COLUMNS
    if not is_table or settings.keep_outliers or axes.mirror or given.staged.is_sparse:
        return preparation, []
    tiling = Tiling(shape, tile_spanning(shape, _CELLS_AT_ONCE, axes.groups))
    parts = engine.each("Looking for spikes", _in_box, (axes, profile.tame), range(len(tiling)), given, tiling)
    shortest = np.max([part.shortest for part in parts], axis=0)
    if not shortest.any():
        return preparation, []
    first_runs = {run.column: run for part in reversed(parts) for run in part.runs}
    no_limits = np.repeat([[-np.inf, np.inf]], count, axis=0)
    spikes = preparation.spikes or SpikeRule(no_limits, no_limits, np.zeros(count, bool), np.full(count, np.inf))
    spikes = replace(spikes, frozen=FrozenRule(shortest, profile.tame))
    return replace(preparation, spikes=spikes), sorted(first_runs.values())


def _has_long_run(line: np.ndarray) -> bool:
    values = line[~np.isnan(line)]
    starts, lengths = runs_of(values)
    return bool(values[starts[lengths >= _SHORTEST_STUCK]].any())


def _shortest_stuck(lengths: np.ndarray) -> int:
    """From which length runs are cut off from all the others, or 0 if none are."""
    longest = np.sort(lengths)[int(_USUAL_SHARE * (len(lengths) - 1)) :]
    bars = np.maximum(_TIMES_THE_NEXT * longest[:-1], max(_SHORTEST_STUCK, _TIMES_USUAL * longest[0]))
    cuts = np.flatnonzero(longest[1:] >= bars)
    if longest[0] > _LONGEST_USUAL_RUN or not len(cuts):
        return 0
    return int(bars[cuts[0]])


def _in_box(given: Cells, tiling: Tiling, shared: tuple[Axes, np.ndarray], number: int) -> _Found:
    axes, ends = shared
    picks = box_indices(tiling.box(number))
    found = _Found(np.zeros(len(ends), np.int64), [])
    # Equal values are equal as float32 too, and are read far faster so.
    columns = [at for at, line in enumerate(read_lines(given, axes, picks)[:, 0]) if _has_long_run(line)]
    if not columns:
        return found
    if axes.column is not None:
        picks = (*picks[: axes.column], np.array(columns), *picks[axes.column + 1 :])
    for column, line in zip(columns, observed_lines(given, axes, picks)[:, 0], strict=True):
        places = np.flatnonzero(~np.isnan(line))
        starts, lengths = runs_of(line[places])
        values = line[places[starts]]
        is_tested = ~may_rest(values, ends[column])
        if np.count_nonzero(is_tested) < _FEWEST_RUNS or np.mean(np.diff(values) < 0) < _LEAST_FALLING:
            continue
        shortest = _shortest_stuck(lengths[is_tested])
        if not shortest:
            continue
        stuck = np.flatnonzero(is_tested & (lengths >= shortest))
        if np.unique(values[stuck], return_counts=True)[1].max() < _VISITS_OF_A_SETTING:
            first = stuck[0]
            step = picks[axes.time or 0][places[starts[first]]]
            found.shortest[column] = shortest
            found.runs.append(StuckRun(column, int(axes.index_at(step)), int(lengths[first]), float(values[first])))
    return found
