"""Learn a trend from the predictors, and keep those that help on held-out cells."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from kpdask.engine.core import Engine
from kpdask.engine.progress import log
from kpdask.geometry.axes import Axes
from kpdask.geometry.numbering import ABSENT
from kpdask.method.auto.holdout.edges import may_have_edges
from kpdask.method.auto.predictors.contrasts import CellSample, PairRule, sample_contrasts
from kpdask.method.auto.predictors.curves import CurveSystem, extended, fit_curves, knots_for
from kpdask.method.auto.predictors.trial import PredictorTrial
from kpdask.method.auto.prepare.data import PreparedData
from kpdask.method.model.layers import Layers
from kpdask.method.model.preparation import Preparation
from kpdask.method.model.prepared import Prepared
from kpdask.method.model.trend import Effect, Trend
from kpdask.method.outcome import PredictorGain
from kpdask.method.settings import Settings

# More columns than these share their curves.
_MOST_COLUMNS = 256
# A predictor must take this share off the held-out RMSE. Quick fits differ by about as much through chance.
_LEAST_GAIN = 0.01
# A map tells most where nothing is ever observed, which no held-out cell can show. So one that explains this share
# of the contrasts is kept unless it adds the second share to the RMSE.
_STRONG_SHARE = 0.1
_MOST_LOSS = 0.03
# The members work in float32, so a trend that explains all must not blow its rounding up.
_LEAST_SPREAD = 1e-4


@dataclass(frozen=True)
class _TrendMaker:
    """Makes the preparation for any choice of predictors."""

    plain: Preparation
    layers: tuple[Layers, ...]
    joinable: tuple[int, ...]
    """Those that may be columns of the members' array."""
    sample: CellSample
    columns: np.ndarray
    """Of each cell in the sample: the column whose curves it follows."""
    knots: list[np.ndarray]
    systems: list[CurveSystem]

    def preparation(self, kept: Sequence[int], has_curves: bool, has_blanks: bool = False) -> Preparation:
        """With `has_blanks`, its array has one shape whatever is kept."""
        joined = tuple(kept.index(number) if number in kept else ABSENT for number in self.joinable)
        if not has_blanks:
            joined = tuple(place for place in joined if place != ABSENT)
        count = len(self.systems) + len(joined)
        solved = [system.heights(kept if has_curves else ()) for system in self.systems]
        effects = []
        rest = self.sample.values
        for number in kept:
            layers = self.layers[number]
            heights = np.zeros((count, layers.traits.forms, len(self.knots[number])))
            heights[: len(solved)] = np.reshape([each[number] for each in solved], (len(solved), *heights.shape[1:]))
            effect = Effect(layers, *extended(self.knots[number], heights, layers.traits.is_class))
            rest = rest - effect.of(self.sample.predictors[number], self.columns)[0]
            effects.append(effect)
        level = np.zeros(count)
        spread = np.ones(count)
        for column in range(len(solved)):
            if any(effect.heights[column].any() for effect in effects):
                own = rest[self.columns == column]
                level[column] = own.mean()
                spread[column] = max(own.std(), _LEAST_SPREAD)
        return _with_trend(self.plain, Trend(tuple(effects), level, spread, joined))


def _with_trend(plain: Preparation, trend: Trend) -> Preparation:
    return replace(plain, axes=replace(plain.axes, predictors=len(trend.joined)), trend=trend)


def weigh_predictors(
    engine: Engine, data: PreparedData, settings: Settings, predictors: Sequence[Layers]
) -> tuple[Preparation, list[PredictorGain]]:
    """The preparation has no trend if none of them helps."""
    plain = data.prepared.preparation
    layers = tuple(each for each in predictors if each.traits.scale)
    if not layers:
        return plain, []
    is_by_column = _is_by_column(data.prepared, layers)
    joinable = _joinable(data.prepared, settings, layers) if is_by_column else ()
    blank = _with_trend(plain, Trend((), np.zeros(1), np.ones(1), (ABSENT,) * len(joinable)))
    trial = PredictorTrial.of(engine, blank, data.prepared, settings, data.gaps)
    if not len(trial.training.held):
        return plain, []
    maker = _fit_maker(engine, data.prepared, settings, layers, joinable, is_by_column, trial)
    # A model of complete data is meant for others, whose gaps may lie in any column.
    is_asked = data.gaps > 0 if data.gaps.any() else np.ones(len(data.gaps), bool)
    return _keep_those_that_help(maker, trial, is_asked)


def _keep_those_that_help(
    maker: _TrendMaker, trial: PredictorTrial, is_asked: np.ndarray
) -> tuple[Preparation, list[PredictorGain]]:
    """Each is left out in turn, from the last. Only the columns that `is_asked` count."""
    plain = maker.plain
    # By column and predictor.
    shares = np.array([system.shares for system in maker.systems[: len(is_asked)]]) * is_asked[:, None]
    kept = np.flatnonzero(shares.any(axis=0)).tolist()
    if not kept:
        return plain, []
    log.info("Trying the predictors on a sample")
    has_curves = True
    misses = trial.squared_misses(maker.preparation(kept, has_curves, has_blanks=True))
    if set(kept) <= set(maker.joinable) and len(is_asked) > 1:
        # Columns tell of each other best as they are, and a trend blurs that.
        as_columns = trial.squared_misses(maker.preparation(kept, has_curves=False, has_blanks=True))
        if trial.gain(plain, as_columns, misses, is_asked) > 0:
            has_curves = False
            misses = as_columns
    gains = []
    for number in reversed(kept):
        layers = maker.layers[number]
        others = [other for other in kept if other != number]
        without = trial.squared_misses(maker.preparation(others, has_curves, has_blanks=True))
        gain_among = partial(trial.gain, plain, trial.as_at_gaps(plain, layers, misses, without), without)
        gain = gain_among(is_asked)
        # In a wide table it may tell of few columns.
        own_gain = gain_among(shares[:, number] > 0)
        is_strong_map = _is_map(layers, plain.axes, len(trial.window)) and shares[:, number].max() > _STRONG_SHARE
        is_used = gain > -_MOST_LOSS and (own_gain > _LEAST_GAIN or is_strong_map)
        gains.append(PredictorGain(layers.predictor, gain, bool(is_used)))
        if not is_used:
            kept = others
            misses = without
    if not kept:
        return plain, gains
    return maker.preparation(kept, has_curves), gains


def _is_map(layers: Layers, axes: Axes, ndim: int) -> bool:
    """Whether it says the same along some axis on which a place may never be observed."""
    return any(axis not in layers.axes and axis != axes.column for axis in range(ndim))


def _is_by_column(prepared: Prepared, layers: Sequence[Layers]) -> bool:
    """Columns in one unit share their curves if a predictor tells them apart, as a station's height does."""
    preparation = prepared.preparation
    axes = preparation.axes
    if axes.angles:
        return True
    if axes.column is None or axes.columns_in(prepared.given.staged.shape) > _MOST_COLUMNS:
        return False
    return preparation.separate or not any(axes.column in each.axes for each in layers)


def _joinable(prepared: Prepared, settings: Settings, layers: Sequence[Layers]) -> tuple[int, ...]:
    """In a table, the members make more of a further column than a trend can: its lags, and its interactions."""
    axes = prepared.preparation.axes
    is_table = len(prepared.cells.staged.shape) == 2 and not axes.mirror and not prepared.cells.staged.is_sparse
    if not is_table or settings.names_terms or may_have_edges(prepared.cells, axes):
        return ()
    return tuple(number for number, each in enumerate(layers) if axes.column not in each.axes)


def _fit_maker(
    engine: Engine,
    prepared: Prepared,
    settings: Settings,
    layers: tuple[Layers, ...],
    joinable: tuple[int, ...],
    is_by_column: bool,
    trial: PredictorTrial,
) -> _TrendMaker:
    """It does not see the trial's held-out cells."""
    plain = prepared.preparation
    axes = plain.axes
    shape = prepared.cells.staged.shape
    entire = axes.groups[:1] if is_by_column else ()
    apart = axes.groups if plain.separate else entire
    # With no other axis, the pairs at least let every curve be found to be of no use.
    along = tuple(sorted({axis for each in layers for axis in each.axes} - set(apart))) or (0,)
    rule = PairRule(axes, layers, along, entire, np.ravel_multi_index(trial.held_indices, shape))
    sample = sample_contrasts(engine, prepared.cells, settings, rule)
    knots = [knots_for(*each) for each in zip(layers, sample.predictors, strict=True)]
    knots = [own if len(own) > 1 else np.array([0.0, 1.0]) for own in knots]
    columns = sample.indices[entire[0]] if entire else np.zeros(len(sample.values), np.int64)
    count = shape[entire[0]] if entire else 1
    real = axes.columns_in(prepared.given.staged.shape)
    is_paired = np.isin(sample.along, apart, invert=True) & ~np.isin(columns[sample.pairs[0]], axes.angles)
    pair_columns = np.where(is_paired & (columns[sample.pairs[0]] < real), columns[sample.pairs[0]], ABSENT)
    shared = (sample, layers, knots, pair_columns)
    systems = engine.each("Fitting the predictors", _fit_column, shared, list(range(count)), settings.seed)
    return _TrendMaker(plain, layers, joinable, sample, columns, knots, systems)


def _fit_column(
    seed: int, shared: tuple[CellSample, Sequence[Layers], list[np.ndarray], np.ndarray], column: int
) -> CurveSystem:
    sample, layers, knots, pair_columns = shared
    return fit_curves(sample, layers, knots, np.flatnonzero(pair_columns == column), seed)
