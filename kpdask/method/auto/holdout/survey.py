"""A look at a few windows of the data, for the shape of its gaps and for periods that suggest block sides."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from typing import NamedTuple

import numpy as np

from kpdask.basics import Shape, format_shape
from kpdask.engine.cells import Cells
from kpdask.engine.core import Engine
from kpdask.engine.progress import log
from kpdask.geometry.axes import Axes
from kpdask.geometry.panels import sample_windows
from kpdask.kernels import streams
from kpdask.kernels.folds import FoldRule
from kpdask.method.auto.holdout.companions import find_companions
from kpdask.method.auto.holdout.edges import Edges, may_have_edges, measure_edges, with_edge_holes
from kpdask.method.auto.holdout.holes import (
    capped,
    grid_offset,
    in_whole_periods,
    measure_holes,
    measure_uneven_holes,
    typical,
)
from kpdask.method.auto.holdout.periods import (
    CLEAR,
    HINT,
    Peak,
    autocorrelation,
    fundamental,
    score_of,
    standardised,
    strongest,
)
from kpdask.method.model.prepared import Prepared
from kpdask.method.model.training import Ignored, Training, drop_ignored
from kpdask.method.model.validation import VALIDATION_FOLD, hold_out
from kpdask.method.settings import Settings

# Shared among the windows. One with more than the usual gaps measures up to this many times its part.
_GAPS_MEASURED = 96
_MOST_PARTS = 2
# A day or a week is scored only if it repeats this often in a window.
_FEWEST_CYCLES = 3
# Periods are taken from the first few windows. A fraction of the true one can score higher, so multiples count too.
_PERIOD_WINDOWS = 2
_MULTIPLES = (1, 2, 3)
# A gap with this many times the cells of the hole that stands for it is far larger.
_OVERSIZED = 4
# A column with no gaps needs no fill, so it gives this share of the usual cells to the choices that validation makes.
_WITHOUT_GAPS = 0.2
# The numbers of columns among which some may go missing together. Two that do so make whole rows of gaps.
_FEWEST_COMPANIONS = 3
_MOST_COMPANIONS = 512
# Runs of so many absent steps are not mimicked. Shorter ones make many small holes, which steady the choice of members.
_SHORTEST_OUTAGE = 6


@dataclass(frozen=True)
class Survey:
    holes: tuple[Shape, ...]
    """Typical shapes of the gaps, the largest first."""
    shares: tuple[float, ...]
    offsets: Shape
    """What puts the starts of the gaps on multiples of the holes' sides, where they keep to such a grid."""
    oversized: float
    """The share of gap cells in holes far larger than any that can be held out."""
    periods: tuple[tuple[int, ...], ...]
    """For each axis, block sides that the data hint at."""
    seasons: tuple[int, ...]
    """For each axis, the period with which the values clearly repeat, or 0."""
    cycles: tuple[int, ...]
    """Those of time: its own, and the day and the week where the data show them."""


class _Look(NamedTuple):
    """What one window shows."""

    holes: list[Shape]
    starts: list[np.ndarray]
    """For each axis, the indices at which some of the holes begin."""
    peaks: list[list[Peak]]
    """For each axis."""
    calendar: list[Peak]
    """Those of the day and the week."""


def survey(
    engine: Engine, cells: Cells, settings: Settings, axes: Axes, ignored: Ignored = (), edges: Edges | None = None
) -> Survey:
    """The gaps at the `edges` are not measured."""
    shape = cells.staged.shape
    windows = min(settings.work.survey_windows, -(-prod(shape) // settings.work.survey_cells))
    found = engine.each("Surveying the gaps", _look, (ignored, edges), range(windows), cells, settings, axes, windows)
    periods = []
    seasons = []
    for axis in range(len(shape)):
        peaks = [peak for look in found[:_PERIOD_WINDOWS] for peak in look.peaks[axis]]
        hinted = {multiple * period for period, score in peaks if score > HINT for multiple in _MULTIPLES}
        periods.append(tuple(sorted(hinted)))
        seasons.append(peaks[0].period if peaks[0].score > CLEAR else 0)
    measured = [hole for look in found for hole in look.holes] or [(1,) * len(shape)]
    cycles = [peak.period for look in found[:_PERIOD_WINDOWS] for peak in look.calendar if peak.score > HINT]
    if axes.time is not None:
        cycles.append(seasons[axes.time])
    distinct = tuple(period for period in dict.fromkeys(cycles) if period)
    if axes.time is not None and distinct:
        measured = in_whole_periods(measured, axes.time, distinct[0], cells.staged.rate)
    holes = [capped(hole, shape, cells.staged.masked, settings.work.fewest_holes) for hole in measured]
    oversized = np.mean([prod(real) > _OVERSIZED * prod(hole) for real, hole in zip(measured, holes, strict=True)])
    shapes, shares = typical(holes)
    offsets = tuple(
        grid_offset(np.concatenate([look.starts[axis] for look in found]), sides, shape[axis])
        for axis, sides in enumerate(zip(*shapes, strict=True))
    )
    return Survey(shapes, shares, offsets, float(oversized), tuple(periods), tuple(seasons), distinct)


def _look(
    cells: Cells, settings: Settings, axes: Axes, windows: int, left_out: tuple[Ignored, Edges | None], number: int
) -> _Look:
    ignored, edges = left_out
    rng = settings.random(streams.survey_window(number))
    picks = sample_windows(cells.staged.shape, settings.work.survey_cells, rng, per_axis=1)
    values = cells.dense(picks)
    observed = ~np.isnan(values)
    values = np.nan_to_num(values).astype(float)
    gaps = ~observed & cells.allowed(picks)
    # No one asks for an absent step, but it does lengthen the gap that it lies in.
    drop_ignored(gaps, picks, [entry for entry in ignored if entry[0] != axes.time])
    asked = gaps.copy()
    drop_ignored(asked, picks, ignored)
    if edges is not None:
        edges.drop_from(asked, picks, axes)
    gappiness = gaps.mean() / max(1e-9, 1 - cells.staged.rate)
    count = round(_GAPS_MEASURED / windows * min(_MOST_PARTS, gappiness + 0.5))
    peaks = []
    hinted = []
    for axis in range(values.ndim):
        # A Kronecker product repeats in its squares, even where its values cancel.
        peaks.append([strongest(autocorrelation(values**power, observed, axis)) for power in (1, 2)])
        if axis == axes.time:
            correlation = autocorrelation(standardised(values, observed, axis), observed, axis)
            peak = strongest(correlation)
            if peak.score > CLEAR:
                peaks[-1].insert(0, peak._replace(period=fundamental(correlation, peak.period)))
            periods = (p for p in (axes.day, 7 * axes.day) if 2 < p <= values.shape[axis] // _FEWEST_CYCLES)
            hinted = [Peak(period, score_of(correlation, period)) for period in periods]
    if axes.tick and axes.time is not None:
        holes = measure_uneven_holes(observed, asked, axes.time, cells.staged, count, rng)
        return _Look(holes, [pick[:0] for pick in picks], peaks, hinted)
    holes, starts = measure_holes(observed, gaps, asked, cells.staged, count, rng)
    return _Look(holes, [pick[own] for pick, own in zip(picks, starts, strict=True)], peaks, hinted)


def hold_out_like_gaps(
    engine: Engine, prepared: Prepared, settings: Settings, gaps: np.ndarray, unused: Sequence[np.ndarray]
) -> tuple[Training, Survey]:
    """The second step of the default method. `unused` lists, for each axis, the indices whose gaps do not count."""
    ignored = [(axis, indices) for axis, indices in enumerate(unused) if len(indices)]
    axes = prepared.preparation.axes
    if axes.time is not None and axes.steps is not None:
        ignored.append((axes.time, _steps_in_outages(axes.steps, 1 if axes.tick else _SHORTEST_OUTAGE)))
    training, found = begin_training(engine, prepared.cells, settings, axes, gaps, None, ignored)
    holes = ", ".join(map(format_shape, found.holes))
    log.info("Holding out 1 in %d cells, in holes of %s", training.held.rule.folds, holes)
    return replace(training, ignored=ignored), found


def _steps_in_outages(steps: np.ndarray, shortest: int) -> np.ndarray:
    """Absent steps are gaps to the fit, but the result does not have them."""
    present = np.sort(steps)
    absent = np.setdiff1d(np.arange(present[-1]), present)
    run_lengths = np.diff(present)[np.searchsorted(present, absent) - 1] - 1
    return absent[run_lengths >= shortest]


def begin_training(
    engine: Engine,
    cells: Cells,
    settings: Settings,
    axes: Axes,
    gaps: np.ndarray,
    rule: FoldRule | None = None,
    ignored: Ignored = (),
) -> tuple[Training, Survey]:
    """Hold out cells that look like the gaps, of which `gaps` counts each column's, or else those of `rule`."""
    step = engine.journal.step
    staged = cells.staged
    axes = replace(axes, steps=None)
    # A sine and its cosine go missing together.
    stand_ins = (*range(len(gaps)), *axes.angles)
    if axes.predictors and axes.column is not None:
        # No one asks for a predictor's gaps, and none of its cells is held out.
        ignored = [*ignored, (axes.column, len(stand_ins) + np.arange(axes.predictors))]
        stand_ins += (0,) * axes.predictors
    has_whole_columns = bool(gaps.any() and not gaps.all())
    if has_whole_columns and axes.column is not None:
        ignored = [*ignored, (axes.column, np.flatnonzero(gaps[list(stand_ins)] == 0))]
    edges = None
    if may_have_edges(cells, axes) and not settings.has_unordered_rows:
        (edges,) = engine.each("Surveying the gaps", measure_edges, None, [axes], cells)
    found = step(partial(survey, engine, cells, settings, axes, ignored, edges))
    if rule is None:
        folds = settings.folds or settings.work.folds(staged.observed, scattered=prod(found.holes[0]) == 1)
        rule = FoldRule(staged.shape, folds, found.holes, found.shares, settings.seed, axes.column or 0)
        rule = replace(rule, offsets=found.offsets, mirror=axes.mirror, spared=axes.predictors)
        if len(stand_ins) > len(gaps):
            rule = replace(rule, stand_ins=stand_ins)
        if _FEWEST_COMPANIONS <= len(gaps) <= _MOST_COMPANIONS and not staged.is_sparse:
            (companions,) = engine.each("Surveying the gaps", find_companions, axes, [len(gaps)], cells, settings)
            if any(share for _, share in companions):
                rule = replace(rule, companions=tuple(companions))
        if has_whole_columns:
            rule = replace(rule, sizes=tuple(1.0 if gaps[column] else _WITHOUT_GAPS for column in stand_ins))
        if edges is not None and not settings.inside:
            rule = with_edge_holes(rule, edges, cells, settings, axes)
    entire = settings.work.validated_whole(axes.groups[:1], len(gaps))
    held = step(partial(hold_out, engine, cells, settings, rule, VALIDATION_FOLD, entire))
    training = Training(
        engine, cells, settings, axes, held, VALIDATION_FOLD, found.periods, found.seasons, found.cycles
    )
    return training, found
