"""A look at a few windows of the data, for the shape of its gaps and for periods that suggest block sides."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import partial
from math import prod

import numpy as np

from kpdask.basics import Shape
from kpdask.engine.cells import Cells, Staged
from kpdask.engine.core import Engine
from kpdask.geometry.axes import Axes
from kpdask.geometry.panels import sample_windows
from kpdask.kernels.folds import FoldRule
from kpdask.method.auto.periods import (
    CLEAR,
    HINT,
    Peak,
    autocorrelation,
    fundamental,
    score_of,
    standardised,
    strongest,
)
from kpdask.method.model.training import Training
from kpdask.method.model.validation import VALIDATION_FOLD, hold_out
from kpdask.method.settings import Settings

_GAPS_MEASURED = 96
# A run of gaps counts as a hole if scattered gaps would make it less often than this.
_CHANCE = 0.002
_MOST_HOLE_SHAPES = 4
# A hole is shrunk until this many fit in the array, so that a fold is not one or two of them.
_FEWEST_HOLES = 200
_FEWEST_CYCLES, _NEARLY_WHOLE = 3, 0.1
# A column with no gaps needs no fill, so it gives this share of the usual cells to the choices that validation makes.
_WITHOUT_GAPS = 0.2


@dataclass(frozen=True)
class Survey:
    holes: tuple[Shape, ...]
    """Typical shapes of the gaps, the largest first."""
    shares: tuple[float, ...]
    oversized: float
    """The share of gap cells in holes far larger than any that can be held out."""
    periods: tuple[tuple[int, ...], ...]
    """For each axis, block sides that the data hint at."""
    seasons: tuple[int, ...]
    """For each axis, the period with which the values clearly repeat, or 0."""
    cycles: tuple[int, ...]
    """Those of time: its own, and the day and the week where the data show them."""


def survey(engine: Engine, cells: Cells, settings: Settings, axes: Axes, counted: np.ndarray | None = None) -> Survey:
    """`counted` broadcasts against the array, and is false where gaps do not count."""
    shape = cells.staged.shape
    windows = min(settings.work.survey_windows, -(-prod(shape) // settings.work.survey_cells))
    found = engine.each("Surveying the gaps", _look, counted, range(windows), cells, settings, axes, windows)
    periods, seasons = [], []
    for axis in range(len(shape)):
        peaks = [peak for _, each, _ in found[:2] for peak in each[axis]]
        # A fraction of the true period can score higher by chance.
        periods.append(tuple(sorted({k * period for period, score in peaks if score > HINT for k in (1, 2, 3)})))
        seasons.append(peaks[0].period * (peaks[0].score > CLEAR))
    measured = [hole for each, _, _ in found for hole in each] or [(1,) * len(shape)]
    cycles = [peak.period for _, _, hinted in found[:2] for peak in hinted if peak.score > HINT]
    cycles += [] if axes.time is None else [seasons[axes.time]]
    distinct = tuple(period for period in dict.fromkeys(cycles) if period)
    if axes.time is not None and distinct:
        measured = _in_whole_periods(measured, axes.time, distinct[0], cells.staged.rate)
    holes = [_capped(hole, shape, cells.staged.masked) for hole in measured]
    oversized = np.mean([prod(real) > 4 * prod(hole) for real, hole in zip(measured, holes, strict=True)])
    return Survey(*_typical(holes), float(oversized), tuple(periods), tuple(seasons), distinct)


def _look(
    cells: Cells, settings: Settings, axes: Axes, windows: int, counted: np.ndarray | None, number: int
) -> tuple[list[Shape], list[list[Peak]], list[Peak]]:
    """The holes in one window, the peaks along each axis, and those of the day and the week."""
    rng = settings.random(number)
    picks = sample_windows(cells.staged.shape, settings.work.survey_cells, rng, per_axis=1)
    box = tuple(slice(int(pick[0]), int(pick[-1]) + 1) for pick in picks)
    values = cells.dense(picks)
    values, observed = np.nan_to_num(values).astype(float), ~np.isnan(values)
    gaps = (
        ~observed
        & cells.allowed(picks)
        & (True if counted is None else np.broadcast_to(counted, cells.staged.shape)[box])
    )
    count = round(_GAPS_MEASURED / windows * min(2, gaps.mean() / max(1e-9, 1 - cells.staged.rate) + 0.5))
    peaks, hinted = [], []
    for axis in range(values.ndim):
        # A Kronecker product repeats in its squares, even where its values cancel.
        peaks.append([strongest(autocorrelation(values**power, observed, axis)) for power in (1, 2)])
        if axis == axes.time:
            correlation = autocorrelation(standardised(values, observed, axis), observed, axis)
            if (peak := strongest(correlation)).score > CLEAR:
                peaks[-1].insert(0, peak._replace(period=fundamental(correlation, peak.period)))
            periods = (p for p in (axes.day, 7 * axes.day) if 2 < p <= values.shape[axis] // _FEWEST_CYCLES)
            hinted = [Peak(period, score_of(correlation, period)) for period in periods]
    return _measure_holes(observed, gaps, cells.staged, count, rng), peaks, hinted


def _measure_holes(
    observed: np.ndarray, gaps: np.ndarray, staged: Staged, count: int, rng: np.random.Generator
) -> list[Shape]:
    """The extent of the gap around each of a few gap cells, with 1 where chance explains it."""
    if not gaps.any():
        return []
    shortest = []
    for axis in range(gaps.ndim):
        seen, missing = np.moveaxis(observed, axis, 0), np.moveaxis(gaps, axis, 0)
        stays, leaves = np.count_nonzero(seen[:-1] & seen[1:]), np.count_nonzero(seen[:-1] & missing[1:])
        rate = (stays + staged.rate) / (stays + leaves + 1)
        lengths = np.arange(1, gaps.shape[axis] + 1)
        chance = (1 + (lengths - 1) * rate) * (1 - rate) ** (lengths - 1)
        shortest.append(1 + np.count_nonzero(chance > _CHANCE))
    holes = []
    for cell in zip(*np.unravel_index(rng.choice(np.flatnonzero(gaps), count), gaps.shape), strict=True):
        extents = []
        for axis, at in enumerate(cell):
            line = (*cell[:axis], slice(None), *cell[axis + 1 :])
            ends = np.flatnonzero(observed[line])
            before, after = ends[ends < at].max(initial=-1), ends[ends > at].min(initial=gaps.shape[axis])
            run = np.count_nonzero(gaps[line][before + 1 : after])
            is_whole = not len(ends) and run > 0.8 * gaps.shape[axis]
            extent = staged.shape[axis] if is_whole else run
            extents.append(int(extent) if run >= shortest[axis] else 1)
        holes.append(tuple(extents))
    return holes


def _in_whole_periods(holes: list[Shape], axis: int, period: int, rate: float) -> list[Shape]:
    """Where gaps come as whole days, so must the held-out cells: part of a day tells too much of the rest."""
    days = np.array(holes)[:, axis] / period
    is_whole = (days > 0.5) & (np.abs(days - days.round()) < _NEARLY_WHOLE)
    if is_whole.mean() < 0.5:
        return holes
    # Lost days join into runs by chance, as a held-out day will join those beside it.
    lengths = np.where(is_whole, np.maximum(np.round(days * rate / (2 - rate)), 1), days) * period
    return [(*hole[:axis], round(length), *hole[axis + 1 :]) for hole, length in zip(holes, lengths, strict=True)]


def _capped(hole: Shape, shape: Shape, masked: int) -> Shape:
    """Whole rows or slices stay whole, as long as there are enough of them to hold one out."""
    sides, room = list(hole), prod(shape) - masked
    while prod(sides) > max(1, room / _FEWEST_HOLES):
        partial = [axis for axis, n in enumerate(shape) if 1 < sides[axis] < n]
        if not partial and prod(sides) <= prod(shape) / 24:
            break
        axis = max(partial or range(len(shape)), key=lambda a: sides[a])
        sides[axis] = sides[axis] * 3 // 4
    return tuple(sides)


def _typical(holes: list[Shape]) -> tuple[tuple[Shape, ...], tuple[float, ...]]:
    """The most common shapes, each standing for those nearest to it on a log scale."""
    logs = np.log2(holes)
    groups = Counter(map(tuple, np.ceil(logs / 2)))
    centres = np.array([key for key, count in groups.most_common(_MOST_HOLE_SHAPES) if count >= len(holes) / 20])
    centres = centres if len(centres) else np.ceil(logs[:1] / 2)
    nearest = np.abs(np.ceil(logs / 2)[:, None] - centres).sum(axis=2).argmin(axis=1)
    found = []
    for group in range(len(centres)):
        members = sorted((hole for hole, at in zip(holes, nearest, strict=True) if at == group), key=prod)
        found.append((members[len(members) // 2], len(members) / len(holes)))
    shapes, shares = zip(*sorted(found, key=lambda pair: -prod(pair[0])), strict=True)
    return shapes, shares


def begin_training(
    engine: Engine, cells: Cells, settings: Settings, axes: Axes, gaps: np.ndarray, rule: FoldRule | None = None
) -> tuple[Training, Survey]:
    """Hold out cells that look like the gaps, of which `gaps` counts each column's, or else those of `rule`."""
    step, staged = engine.journal.step, cells.staged
    # A sine and its cosine go missing together.
    stand_ins, counted = (*range(len(gaps)), *axes.angles), None
    if gaps.any() and not gaps.all():
        counted = (gaps[list(stand_ins)] > 0).reshape([-1 if a == axes.column else 1 for a in range(len(staged.shape))])
    found = step(partial(survey, engine, cells, settings, replace(axes, steps=None), counted))
    if rule is None:
        folds = settings.folds or settings.work.folds(staged.observed, scattered=prod(found.holes[0]) == 1)
        rule = FoldRule(staged.shape, folds, found.holes, found.shares, settings.seed, axes.column or 0)
        rule = replace(rule, stand_ins=stand_ins) if axes.angles else rule
        if counted is not None:
            rule = replace(rule, sizes=tuple(1.0 if gaps[column] else _WITHOUT_GAPS for column in stand_ins))
    entire = settings.work.validated_whole(axes.groups[:1], len(gaps))
    held = step(partial(hold_out, engine, cells, settings, rule, VALIDATION_FOLD, entire))
    return Training(
        engine,
        cells,
        settings,
        replace(axes, steps=None),
        held,
        VALIDATION_FOLD,
        found.periods,
        found.seasons,
        found.cycles,
    ), found
