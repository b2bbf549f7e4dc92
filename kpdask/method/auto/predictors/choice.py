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
from kpdask.method.auto.predictors.foretold_spikes import foretold_columns
from kpdask.method.auto.predictors.trend_maker import TrendMaker, is_by_column, with_trend
from kpdask.method.auto.predictors.trial import PredictorTrial
from kpdask.method.auto.prepare.columns import Metadata
from kpdask.method.auto.prepare.data import PreparedData, prepare_data
from kpdask.method.model.layers import Layers
from kpdask.method.model.preparation import Preparation
from kpdask.method.model.prepared import Prepared
from kpdask.method.model.trend import Trend
from kpdask.method.outcome import PredictorGain
from kpdask.method.settings import Settings

# A predictor must take this share off the held-out RMSE. Quick fits differ by about as much through chance.
_LEAST_GAIN = 0.01
# Two smooth fields seem related by chance, and seldom by so many standard errors. Short of that, it must gain more.
_CLEAR_SCORE = 6.0
_LEAST_DOUBTFUL_GAIN = 0.1
# A map tells most where nothing is ever observed, which no held-out cell can show. So one that explains this share
# of the contrasts is kept unless it adds the second share to the RMSE.
_STRONG_SHARE = 0.1
_MOST_LOSS = 0.03


def with_predictors(
    engine: Engine, data: PreparedData, settings: Settings, metadata: Metadata, predictors: Sequence[Layers]
) -> tuple[PreparedData, list[PredictorGain]]:
    """The data without their trend, or as they are if no predictor helps."""
    layers = tuple(each for each in predictors if each.traits.scale)
    if not layers:
        return data, []
    tried = data
    if data.outliers.any():
        tried = _with_foretold_spikes(engine, data, settings, metadata, layers)
    preparation, gains = engine.journal.step(partial(_weigh, engine, tried, settings, layers))
    if preparation.trend is None:
        return data, gains
    return tried.prepared_anew(engine, preparation), gains


def _with_foretold_spikes(
    engine: Engine, data: PreparedData, settings: Settings, metadata: Metadata, layers: tuple[Layers, ...]
) -> PreparedData:
    foretold = engine.journal.step(partial(foretold_columns, engine, data, settings, layers))
    if data.prepared.preparation.separate and foretold:
        metadata = replace(metadata, without_spikes=tuple(foretold))
    elif 2 * data.outliers[foretold].sum() > data.outliers.sum():
        settings = replace(settings, keep_outliers=True)
    else:
        return data
    anew = prepare_data(engine, data.prepared.given, settings, metadata)
    return anew if isinstance(anew, PreparedData) else data


def _weigh(
    engine: Engine, data: PreparedData, settings: Settings, layers: tuple[Layers, ...]
) -> tuple[Preparation, list[PredictorGain]]:
    prepared = data.prepared
    plain = prepared.preparation
    maker = TrendMaker.of(engine, prepared, settings, layers)
    # A model of complete data is meant for others, whose gaps may lie in any column.
    is_asked = data.gaps > 0 if data.gaps.any() else np.ones(len(data.gaps), bool)
    shares = np.where(is_asked[:, None], maker.shares(len(is_asked)), 0)
    clear_shares = np.where(is_asked[:, None], maker.shares(len(is_asked), _CLEAR_SCORE), 0)
    joinable = _joinable(prepared, settings, layers)
    candidates = np.flatnonzero(shares.any(axis=0)).tolist()
    # One whose curve shows nothing may still tell something as a column, together with others.
    can_interact = settings.work.most_regressed_columns and len(is_asked) + len(joinable) > 2
    if can_interact:
        candidates = sorted({*candidates, *joinable})
    if not candidates:
        return plain, []

    log.info("Trying the predictors on a sample")
    joined = [number for number in candidates if number in joinable]
    blank = with_trend(plain, Trend((), np.zeros(1), np.ones(1), (ABSENT,) * len(joined)))
    trial = PredictorTrial.of(engine, blank, prepared, settings, data.gaps)
    if not len(trial.held):
        return plain, []
    blind = TrendMaker.of(engine, prepared, settings, layers, trial.held_indices)
    kept, has_curves, gains = _Elimination(blind, trial, joined, is_asked, clear_shares).run(candidates)
    if not kept:
        return plain, gains
    return maker.preparation(kept, [number for number in joined if number in kept], has_curves), gains


@dataclass(frozen=True)
class _Elimination:
    """Leaves each predictor out in turn, from the last."""

    maker: TrendMaker
    trial: PredictorTrial
    joined: list[int]
    is_asked: np.ndarray
    """The columns that count."""
    shares: np.ndarray
    """Of the contrasts, by column and predictor, where they are clear."""

    def run(self, kept: list[int]) -> tuple[list[int], bool, list[PredictorGain]]:
        """Those that stay, whether they have curves or are columns alone, and the gains of all."""
        plain = self.maker.plain
        trial = self.trial
        has_curves = True
        misses = self._misses(kept, has_curves)
        if kept == self.joined and self.maker.shares(len(self.is_asked)).any():
            # Columns tell of each other best as they are, and a trend blurs that.
            as_columns = self._misses(kept, has_curves=False)
            if trial.gain(plain, as_columns, misses, self.is_asked) > 0:
                has_curves = False
                misses = as_columns
        gains = []
        for number in reversed(kept):
            others = [other for other in kept if other != number]
            without = self._misses(others, has_curves)
            gain = self._judged(number, trial.as_at_gaps(plain, self.maker.layers[number], misses, without), without)
            gains.append(gain)
            if not gain.is_used:
                kept = others
                misses = without
        return kept, has_curves, gains

    def _misses(self, kept: list[int], has_curves: bool) -> np.ndarray:
        return self.trial.squared_misses(self.maker.preparation(kept, self.joined, has_curves))

    def _judged(self, number: int, with_it: np.ndarray, without: np.ndarray) -> PredictorGain:
        plain = self.maker.plain
        layers = self.maker.layers[number]
        shares = self.shares[:, number]
        gain = self.trial.gain(plain, with_it, without, self.is_asked)
        if not shares.any():
            is_used = gain > _LEAST_DOUBTFUL_GAIN
        elif _is_map(layers, plain.axes, len(self.trial.window)) and shares.max() > _STRONG_SHARE:
            is_used = gain > -_MOST_LOSS
        else:
            # In a wide table it may tell of few columns.
            is_used = gain > 0 and self.trial.gain(plain, with_it, without, shares > 0) > _LEAST_GAIN
        return PredictorGain(layers.predictor, gain, is_used)


def _is_map(layers: Layers, axes: Axes, ndim: int) -> bool:
    """Whether it says the same along some axis on which a place may never be observed."""
    return any(axis not in layers.axes and axis != axes.column for axis in range(ndim))


def _joinable(prepared: Prepared, settings: Settings, layers: Sequence[Layers]) -> list[int]:
    """In a table, the members make more of a further column than a trend can: its lags, and its interactions."""
    axes = prepared.preparation.axes
    staged = prepared.cells.staged
    is_table = len(staged.shape) == 2 and is_by_column(prepared, layers) and not (axes.mirror or staged.is_sparse)
    if not is_table or settings.names_terms or may_have_edges(prepared.cells, axes):
        return []
    return [number for number, each in enumerate(layers) if axes.column not in each.axes]
