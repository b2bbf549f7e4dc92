"""From one sample of contrasts, the preparation for any choice of predictors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from kpdask.engine.core import Engine
from kpdask.geometry.numbering import ABSENT
from kpdask.geometry.panels import Picks
from kpdask.method.auto.predictors.contrasts import CellSample, PairRule, sample_contrasts
from kpdask.method.auto.predictors.curves import CurveSystem, extended, fit_curves, knots_for
from kpdask.method.model.layers import Layers
from kpdask.method.model.preparation import Preparation
from kpdask.method.model.prepared import Prepared
from kpdask.method.model.trend import Effect, Trend
from kpdask.method.settings import Settings

# More columns than these share their curves.
_MOST_COLUMNS = 256
# The members work in float32, so a trend that explains all must not blow its rounding up.
_LEAST_SPREAD = 1e-4


@dataclass(frozen=True)
class TrendMaker:
    plain: Preparation
    layers: tuple[Layers, ...]
    sample: CellSample
    columns: np.ndarray
    """Of each cell in the sample: the column whose curves it follows, or 0 if all share theirs."""
    knots: list[np.ndarray]
    systems: list[CurveSystem]
    """For each such column."""

    @classmethod
    def of(
        cls, engine: Engine, prepared: Prepared, settings: Settings, layers: tuple[Layers, ...], held_out: Picks = ()
    ) -> Self:
        """It does not see the cells that are `held_out`."""
        plain = prepared.preparation
        axes = plain.axes
        shape = prepared.cells.staged.shape
        entire = axes.groups[:1] if is_by_column(prepared, layers) else ()
        unlike = axes.groups if plain.separate else entire
        along = tuple(sorted({axis for each in layers for axis in each.axes} - set(unlike)))
        positions = np.ravel_multi_index(held_out, shape) if held_out else np.empty(0, np.int64)
        sample = sample_contrasts(engine, prepared.cells, settings, PairRule(axes, layers, along, entire, positions))
        knots = [knots_for(*each) for each in zip(layers, sample.predictors, strict=True)]
        columns = sample.indices[entire[0]] if entire else np.zeros(len(sample.values), np.int64)
        pair_columns = columns[sample.pairs[0]]
        # Angles and their cosines get no trend.
        is_circular = np.isin(pair_columns, axes.angles) | (
            pair_columns >= axes.columns_in(prepared.given.staged.shape)
        )
        shared = (sample, layers, knots, np.where(is_circular, ABSENT, pair_columns))
        count = shape[entire[0]] if entire else 1
        systems = engine.each("Fitting the predictors", _fit_column, shared, list(range(count)), settings.seed)
        return cls(plain, layers, sample, columns, knots, systems)

    def shares(self, columns: int, least_score: float = 0.0) -> np.ndarray:
        """As in `CurveSystem`, by column of the data and by predictor. 0 where the score is below the least."""
        shares = [np.where(system.scores >= least_score, system.shares, 0) for system in self.systems[:columns]]
        return np.broadcast_to(shares, (columns, len(self.layers)))

    def preparation(self, kept: Sequence[int], joined: Sequence[int], has_curves: bool = True) -> Preparation:
        """Each of the `joined` has a column, which is blank unless it is `kept`."""
        effects, rest = self.effects(kept, len(self.systems) + len(joined), has_curves)
        level = np.zeros(len(self.systems) + len(joined))
        spread = np.ones(len(level))
        for column in range(len(self.systems)):
            if any(effect.heights[column].any() for effect in effects):
                own = rest[self.columns == column]
                level[column] = own.mean()
                spread[column] = max(own.std(), _LEAST_SPREAD)
        places = tuple(kept.index(number) if number in kept else ABSENT for number in joined)
        return with_trend(self.plain, Trend(effects, level, spread, places))

    def effects(self, kept: Sequence[int], columns: int, has_curves: bool) -> tuple[tuple[Effect, ...], np.ndarray]:
        """For so many columns. With what they leave of the sample's values."""
        solved = [system.heights(kept if has_curves else ()) for system in self.systems]
        effects = []
        rest = self.sample.values
        for number in kept:
            layers = self.layers[number]
            heights = np.zeros((columns, layers.traits.forms, len(self.knots[number])))
            for column, own in enumerate(solved):
                heights[column] = own[number].reshape(heights.shape[1:])
            effect = Effect(layers, *extended(self.knots[number], heights, layers.traits.is_class))
            explained, _ = effect.of(self.sample.predictors[number], self.columns)
            rest = rest - explained
            effects.append(effect)
        return tuple(effects), rest


def with_trend(plain: Preparation, trend: Trend) -> Preparation:
    return replace(plain, axes=replace(plain.axes, predictors=len(trend.joined)), trend=trend)


def is_by_column(prepared: Prepared, layers: Sequence[Layers]) -> bool:
    """Columns in one unit share their curves if a predictor tells them apart, as a station's height does."""
    preparation = prepared.preparation
    axes = preparation.axes
    if axes.angles:
        return True
    if axes.column is None or axes.columns_in(prepared.given.staged.shape) > _MOST_COLUMNS:
        return False
    return preparation.separate or not any(axes.column in each.axes for each in layers)


def _fit_column(
    seed: int, shared: tuple[CellSample, Sequence[Layers], list[np.ndarray], np.ndarray], column: int
) -> CurveSystem:
    sample, layers, knots, pair_columns = shared
    return fit_curves(sample, layers, knots, np.flatnonzero(pair_columns == column), seed)
