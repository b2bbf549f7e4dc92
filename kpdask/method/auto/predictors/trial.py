"""Quick fits of the whole method to one window, with and without a predictor, on the same held-out cells."""

from dataclasses import dataclass, replace
from functools import partial
from math import ceil
from typing import Self

import numpy as np

from kpdask.basics import Box, Shape, box_shape, whole
from kpdask.engine.cells import Cells
from kpdask.engine.core import Engine
from kpdask.engine.restaging import Remade, restage
from kpdask.engine.staging import assign_folds
from kpdask.geometry.panels import Picks, picked
from kpdask.geometry.tiling import Tiling, box_indices
from kpdask.method.auto.blend.assembly import blend_candidates
from kpdask.method.auto.holdout.survey import begin_training
from kpdask.method.auto.proposals import propose, refit_members
from kpdask.method.effort import LOW, effort_for
from kpdask.method.model.blend import Blend
from kpdask.method.model.layers import Layers
from kpdask.method.model.member import Estimate, Query
from kpdask.method.model.preparation import Preparation
from kpdask.method.model.prepared import Prepared, prepared_tile, prepared_tiling
from kpdask.method.model.training import Training
from kpdask.method.model.validation import VALIDATION_FOLD, HeldOut, choose_windows, list_held_out, predict_held_out
from kpdask.method.settings import Settings

# Folds are scored until they hold this many holes, which fix an RMSE to about a twentieth.
_ENOUGH_HOLES = 200
# No more than one cell in so many is held out, since the curves must be learned from the others.
_PARTS_HELD_OUT = 3
# One column that goes badly wrong must not outweigh all the others.
_WORST_RATIO = 2.0


@dataclass(frozen=True)
class PredictorTrial:
    given: Cells
    window: Box
    """Of the members' array."""
    training: Training
    """It holds out the first fold."""
    held: HeldOut
    """The cells of all the folds that are scored."""

    @classmethod
    def of(cls, engine: Engine, blank: Preparation, prepared: Prepared, settings: Settings, gaps: np.ndarray) -> Self:
        """`blank` takes nothing off, and has a column for each predictor that might get one."""
        axes = blank.axes
        (picks,) = engine.each(
            "Sampling", _choose_window, settings.work.pilot_cells, [axes.groups], prepared.cells, settings
        )
        window = [slice(int(pick[0]), int(pick[-1]) + 1) for pick in picks]
        for axis in axes.groups:
            window[axis] = whole(axes.working_shape(prepared.given.staged.shape))[axis]
        # A predictor's own column is of most use to the regression, which a quick fit would lack.
        regressed = settings.work.most_regressed_columns if axes.predictors else 0
        quick = replace(effort_for(box_shape(tuple(window)), LOW), most_regressed_columns=regressed)
        settings = replace(settings, work=replace(quick, waves=settings.work.waves // 2))
        cells = _cells_in(engine, prepared.given, blank, tuple(window))
        training, _ = begin_training(engine, cells, settings, replace(axes, wraps=()), gaps)
        most_folds = max(1, training.held.rule.folds // _PARTS_HELD_OUT)
        folds = min(most_folds, ceil(_ENOUGH_HOLES / max(1.0, training.held.largest_holes)))
        return cls(prepared.given, tuple(window), training, training.on_folds(folds).held)

    @property
    def held_indices(self) -> Picks:
        """In the whole array."""
        return tuple(index + span.start for index, span in zip(self.held.indices, self.window, strict=True))

    def squared_misses(self, preparation: Preparation) -> np.ndarray:
        """At the held-out cells, in prepared units before any trend is taken off."""
        return self.training.engine.journal.step(partial(self._squared_misses, preparation))

    def _squared_misses(self, preparation: Preparation) -> np.ndarray:
        engine = self.training.engine
        folds = np.unique(self.held.folds).tolist()
        cells = _cells_in(engine, self.given, preparation, self.window)
        assign_folds(engine, cells, self.held.rule)
        held = list_held_out(engine, cells, self.held.rule, self.held.windows, max(folds))
        training = replace(self.training, cells=cells, held=held.only(VALIDATION_FOLD))
        blended = blend_candidates(training, propose(training), preparation.separate)
        means = np.zeros(len(held))
        for fold in folds:
            estimate = blended.estimate
            if fold != VALIDATION_FOLD:
                estimate = _estimate_of(training, blended.ensemble, held, fold)
            means[held.folds == fold] = estimate.mean
        truth, _ = preparation.with_trend(self.given, self.held_indices, held.values)
        filled, _ = preparation.with_trend(self.given, self.held_indices, means)
        return (filled - truth) ** 2

    def as_at_gaps(
        self, preparation: Preparation, layers: Layers, with_it: np.ndarray, without: np.ndarray
    ) -> np.ndarray:
        """The squared misses `with_it`, as if the predictor were absent as often as it is at the real gaps."""
        if not layers.gaps:
            return with_it
        engine = self.training.engine
        shared = (preparation, layers, self.held_indices)
        ((is_absent, at_gaps),) = engine.each("Validating", _absences, shared, [self.window], self.given)
        held_share = is_absent.mean()
        weights = np.where(is_absent, _ratio(at_gaps, held_share), _ratio(1 - at_gaps, 1 - held_share))
        # A few cells must not speak for many gaps. Those that no held-out cell stands for are taken to gain nothing.
        return without + np.minimum(weights, 1) * (with_it - without)

    def gain(self, preparation: Preparation, with_it: np.ndarray, without: np.ndarray, among: np.ndarray) -> float:
        """The share of the RMSE that is taken off `among` some columns. Those of unlike units are averaged."""
        column = preparation.axes.column
        columns = np.zeros(len(without), np.int64) if column is None else self.held_indices[column]
        is_counted = np.isin(columns, np.flatnonzero(among))
        if not preparation.separate:
            columns = np.zeros_like(columns)
        cells = np.bincount(columns[is_counted])
        errors, errors_without = (np.bincount(columns[is_counted], each[is_counted]) for each in (with_it, without))
        is_judged = errors_without > 0
        if not is_judged.any():
            return 0.0
        ratios = np.sqrt(errors[is_judged].clip(0) / errors_without[is_judged])
        return 1 - float(np.average(np.minimum(ratios, _WORST_RATIO), weights=cells[is_judged]))


def _estimate_of(training: Training, ensemble: Blend, held: HeldOut, fold: int) -> Estimate:
    """Of a further fold, by the same members and weights, fitted again without it."""
    members = refit_members(replace(training, fold=fold), ensemble.members)
    query = Query(held.of_fold(fold))
    if not members:
        return ensemble.estimate(training.cells, query)
    estimates = predict_held_out(training.engine, training.cells, held, members, [fold] * len(members))
    return ensemble.combine(estimates, ensemble.columns_of(query))


def _ratio(share: float, other: float) -> float:
    return share / other if other else 0.0


def _absences(given: Cells, shared: tuple[Preparation, Layers, Picks], window: Box) -> tuple[np.ndarray, float]:
    """Whether the predictor is absent at each held-out cell, and at what share of the window's gaps."""
    preparation, layers, held = shared
    axes = preparation.axes
    is_absent = layers.at(given.shelf, axes.off_grid(held)).doubt > 0
    sides = zip(axes.off_grid(box_indices(window)), given.staged.shape, strict=True)
    picks = tuple(np.unique(pick[pick < length]) for pick, length in sides)
    if given.staged.is_sparse:
        return is_absent, float(is_absent.mean())
    gaps = np.flatnonzero(np.isnan(given.dense(picks)) & given.allowed(picks))
    if not len(gaps):
        return is_absent, float(is_absent.mean())
    return is_absent, float(np.mean(layers.at(given.shelf, picked(picks, gaps)).doubt > 0))


def _choose_window(cells: Cells, settings: Settings, observed: int, entire: Shape) -> Picks:
    return choose_windows(cells, settings, observed, entire, per_axis=1)


def _cells_in(engine: Engine, given: Cells, preparation: Preparation, window: Box) -> Cells:
    shape = box_shape(window)
    tiling = Tiling(shape, tuple(map(min, prepared_tiling(given, preparation).tile, shape)))
    origin = tuple(span.start for span in window)
    return restage(engine, given, tiling, _tile_in, (preparation, origin)).cells(given)


def _tile_in(given: Cells, rule: tuple[Preparation, Shape], box: Box) -> Remade:
    preparation, origin = rule
    moved = tuple(slice(span.start + start, span.stop + start) for span, start in zip(box, origin, strict=True))
    return prepared_tile(given, preparation, moved)
