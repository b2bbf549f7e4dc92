"""Hide holes like the real gaps in a few windows of the data, and fill them with the fitted model."""

from dataclasses import dataclass, replace
from functools import partial
from math import ceil, lcm
from typing import NamedTuple

import numpy as np

from kpdask.basics import Box, Shape, whole
from kpdask.engine.cells import TILE_PIECES, Cells
from kpdask.engine.core import Engine
from kpdask.engine.shelves import Overlay
from kpdask.geometry.axes import Axes
from kpdask.geometry.panels import Picks
from kpdask.kernels.noise import key_of
from kpdask.method.auto.holdout.survey import hold_out_like_gaps
from kpdask.method.auto.prepare.profile import gaps_to_mimic, profile
from kpdask.method.auto.retest import copied
from kpdask.method.draws.law_fit import HeldErrors
from kpdask.method.draws.outlook import Outlook
from kpdask.method.model.ensemble import Ensemble
from kpdask.method.model.fill import OutputRules, estimate_on_grid
from kpdask.method.model.member import FactorNoise, Query
from kpdask.method.model.preparation import Preparation
from kpdask.method.model.prepared import Prepared
from kpdask.method.model.validation import HeldOut, choose_windows
from kpdask.method.settings import Settings

# Larger data are tried in a few windows, each with this many observed cells.
_WINDOW_CELLS = 600_000
_WINDOWS = 3
# Folds are hidden in turn until they have given this many errors.
_ENOUGH_CELLS = 300_000
# Errors show their reach only in holes as large as the gaps, and with many folds there are enough of those.
_FEWEST_HOLES = 60
# The draws of a member's own noise whose mean stands for what it explains.
_FACTOR_DRAWS = 4
# In deviations. A value that was on a bound comes back from the members' float32 no farther from it than this.
_AT_BOUND = 1e-4


class Tried(NamedTuple):
    """Held-out cells, which lie along the last axis of each array."""

    errors: HeldErrors
    trials: np.ndarray
    indices: np.ndarray
    """Within their window."""
    factor_draws: np.ndarray
    factor_variance: np.ndarray


def try_model(engine: Engine, prepared: Prepared, ensemble: Ensemble, settings: Settings) -> Tried | None:
    """None if no cell can be held out."""
    settings = replace(settings, work=replace(settings.work, fewest_holes=_FEWEST_HOLES))
    axes = prepared.preparation.axes
    found = profile(engine, prepared.given, settings, axes)
    gaps = gaps_to_mimic(found, axes.columns_in(prepared.given.staged.shape))
    windows = _windows_of(engine, prepared, ensemble, settings)
    experiment = _Experiment(engine, prepared, ensemble, settings, gaps, _ENOUGH_CELLS / len(windows))
    by_fold = [each for window in windows for each in engine.journal.step(partial(experiment.in_window, window))]
    by_fold = [each for each in by_fold if len(each.trials)]
    if not by_fold:
        return None
    return _joined([_numbered(each, number, len(by_fold)) for number, each in enumerate(by_fold)])


def _windows_of(engine: Engine, prepared: Prepared, ensemble: Ensemble, settings: Settings) -> list[Box]:
    cells = prepared.cells
    shape = cells.staged.shape
    axes = prepared.preparation.axes
    entire = tuple(sorted({*axes.groups, *axes.mirror, *_tied_axes(ensemble, shape)}))
    if cells.staged.observed <= _WINDOWS * _WINDOW_CELLS or len(entire) == len(shape):
        return [whole(shape)]
    cycles = [lcm(*(member.cycle_along(axis) for member in ensemble.members)) for axis in range(len(shape))]
    windows = []
    for picks in engine.each("Sampling", _window_picks, entire, range(_WINDOWS), cells, settings):
        window = tuple(map(_in_whole_cycles, picks, cycles, shape))
        if window not in windows:
            windows.append(window)
    return windows


def _tied_axes(ensemble: Ensemble, shape: Shape) -> list[int]:
    """Those of which some member can describe no mere part. One in reserve can be done without."""
    return [axis for axis in range(len(shape)) if ensemble.weights[ensemble.tied_members(axis, shape)].any()]


def _window_picks(cells: Cells, settings: Settings, entire: Shape, number: int) -> Picks:
    return choose_windows(cells, replace(settings, seed=settings.seed + number), _WINDOW_CELLS, entire, per_axis=1)


def _in_whole_cycles(pick: np.ndarray, cycle: int, length: int) -> slice:
    start = int(pick[0]) // cycle * cycle
    return slice(start, min(length, start + ceil(len(pick) / cycle) * cycle))


@dataclass(frozen=True)
class _Experiment:
    engine: Engine
    prepared: Prepared
    ensemble: Ensemble
    settings: Settings
    gaps: np.ndarray
    enough_cells: float

    def in_window(self, window: Box) -> list[Tried]:
        engine = self.engine
        cells = copied(engine, _reaching_scratch(engine, self.prepared), window, fold=0)
        if cells.staged.observed < 2:
            return []
        preparation = self.prepared.preparation
        with_own_steps = replace(preparation, axes=_axes_within(preparation.axes, window))
        prepared = replace(self.prepared, preparation=with_own_steps, cells=cells)
        training, _ = hold_out_like_gaps(engine, prepared, self.settings, self.gaps, unused=())
        folds = min(training.held.rule.folds, ceil(self.enough_cells / max(1, len(training.held))))
        held = training.on_folds(folds).held
        sizes = np.bincount(held.folds, minlength=1)
        usable = np.flatnonzero((sizes > 0) & (sizes < cells.staged.observed)).tolist()
        prepared = replace(self.prepared, preparation=preparation.within(window), cells=training.cells)
        return [engine.journal.step(partial(self._in_fold, prepared, held.only(fold), fold)) for fold in usable]

    def _in_fold(self, prepared: Prepared, held: HeldOut, fold: int) -> Tried:
        engine = self.engine
        cells = prepared.cells
        old = self.prepared.cells
        others = copied(engine, cells, whole(cells.staged.shape), fold)
        ensemble = self.ensemble.suiting(old.staged.shape, others.staged.shape).transferred(engine, old, others)
        shared = (prepared.preparation, ensemble, held)
        (tried,) = engine.each("Trying the model", _fill_held_out, shared, [fold], prepared.given, others)
        return tried


def _reaching_scratch(engine: Engine, prepared: Prepared) -> Cells:
    """A copy's pieces are looked for on the shelf of its source, and a stored model's lacks the scratch data."""
    trend = prepared.preparation.trend
    of_predictors = [] if trend is None else [effect.layers.pieces for effect in trend.effects]
    cells = prepared.cells
    own = frozenset([*TILE_PIECES, cells.dropped, *of_predictors])
    return replace(cells, shelf=Overlay(engine.scratch, cells.shelf, own))


def _axes_within(axes: Axes, window: Box) -> Axes:
    if axes.steps is None or axes.time is None:
        return axes
    span = window[axes.time]
    steps = axes.steps[(axes.steps >= span.start) & (axes.steps < span.stop)]
    return replace(axes, steps=steps - span.start)


def _fill_held_out(given: Cells, others: Cells, shared: tuple[Preparation, Ensemble, HeldOut], fold: int) -> Tried:
    preparation, ensemble, held = shared
    prepared = Prepared(given, preparation, others)
    indices, truth, holes = _as_given(prepared, held)
    query = Query(indices)
    fill, std, _ = estimate_on_grid(prepared, ensemble, OutputRules("float64"), query)
    assert std is not None
    outlook = Outlook.of(prepared, indices, fill, std)
    # For an angle, by the shorter way round.
    truth = fill + preparation.difference(truth, fill, preparation.axes.group_of(indices, prepared.given.staged.shape))
    for bound in (outlook.low, outlook.high):
        truth = np.where(np.abs(truth - bound) < _AT_BOUND * std, bound, truth)
    factor_draws, factor_variance = _factor_draws(ensemble.factor_noise(prepared.cells), prepared.cells, query, fold)
    tried = Tried(
        HeldErrors(outlook, truth, holes), np.zeros_like(holes), np.array(indices), factor_draws, factor_variance
    )
    return _only(tried, np.flatnonzero((std > 0) & np.isfinite(std) & np.isfinite(truth)))


def _as_given(prepared: Prepared, held: HeldOut) -> tuple[Picks, np.ndarray, np.ndarray]:
    """The held-out cells, their values as given, and their holes. Cosines and predictors are no cells of the data."""
    preparation = prepared.preparation
    axes = preparation.axes
    shape = prepared.given.staged.shape
    is_real, cosines = held.without_cosines(axes, axes.columns_in(shape))
    indices = tuple(index[is_real] for index in held.indices)
    values, _ = preparation.with_trend(prepared.cells, held.indices, held.values.astype(float))
    truth, _ = preparation.back(axes.group_of(indices, shape), values[is_real], None, values[cosines])
    return indices, truth, held.hole_numbers[is_real]


def _factor_draws(noises: tuple[FactorNoise, ...], cells: Cells, query: Query, fold: int) -> tuple[np.ndarray, ...]:
    count = _FACTOR_DRAWS if noises else 0
    draws = np.zeros((count, query.size), np.float32)
    variance = np.zeros(query.size, np.float32)
    origin = (0,) * len(query.indices)
    for number, noise in enumerate(noises):
        estimates = [noise.drawn(cells, query, key_of(fold, number, draw), origin) for draw in range(count)]
        draws += [estimate.mean for estimate in estimates]
        variance += estimates[0].variance
    return draws, variance


def _only(tried: Tried, where: np.ndarray) -> Tried:
    return Tried(tried.errors.at(where), *(each[..., where] for each in tried[1:]))


def _numbered(tried: Tried, number: int, count: int) -> Tried:
    """As one of `count` trials, with holes that no other has."""
    _, holes = np.unique(tried.errors.holes, return_inverse=True)
    return tried._replace(errors=tried.errors._replace(holes=holes * count + number), trials=tried.trials + number)


def _joined(parts: list[Tried]) -> Tried:
    outlooks, truths, holes = zip(*(part.errors for part in parts), strict=True)
    outlook = Outlook(*map(np.concatenate, zip(*outlooks, strict=True)))
    others = (np.concatenate(each, axis=-1) for each in zip(*(part[1:] for part in parts), strict=True))
    return Tried(HeldErrors(outlook, np.concatenate(truths), np.concatenate(holes)), *others)
