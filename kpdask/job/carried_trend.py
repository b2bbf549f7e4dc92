"""A fitted trend, on the predictors of new data."""

from dataclasses import replace

from kpdask.basics import Shape
from kpdask.engine.cells import Cells
from kpdask.engine.core import Engine
from kpdask.errors import InputError
from kpdask.geometry.numbering import Numbering
from kpdask.job.intake import TimedSource
from kpdask.job.predictors import StagedPredictor, restage_predictor
from kpdask.job.results import Fitted
from kpdask.method.model.trend import Effect, Trend


def carried_trend(
    engine: Engine, fitted: Fitted, new: TimedSource, given: Cells, sources: Numbering, foreign: Shape
) -> tuple[Trend | None, list[str]]:
    """With warnings. `given` are the new cells, each index of which comes from its `sources`."""
    preparation = fitted.prepared.preparation
    trend = preparation.trend
    if trend is None:
        return None, []
    axes = preparation.axes
    old_shape = fitted.prepared.given.staged.shape
    has_other_columns = axes.column in foreign or axes.columns_in(given.staged.shape) != axes.columns_in(old_shape)
    if trend.is_by_column and has_other_columns:
        raise InputError(
            f"The model has learned what its predictors tell of each of its columns, and {new.source.origin} has "
            "other columns. Give the same ones, or fit a new model."
        )
    effects = []
    warnings = []
    for effect in trend.effects:
        _refuse_other_unit(fitted, new, effect.layers.predictor)
        staged = restage_predictor(engine, given, new.labels, effect.layers, sources, fitted.summary.get("seed", 0))
        effects.append(replace(effect, layers=staged.layers))
        warnings += staged.warnings + _warnings_of_level(effect, staged)
    return replace(trend, effects=tuple(effects)), warnings


def _warnings_of_level(effect: Effect, staged: StagedPredictor) -> list[str]:
    traits = effect.layers.traits
    low, high = traits.centre + traits.scale * effect.knots[[1, -2]]
    if staged.mean is None or effect.knots[0] <= (staged.mean - traits.centre) / traits.scale <= effect.knots[-1]:
        return []
    return [
        f"The predictor {effect.layers.predictor} is {staged.mean:.4g} on average, and the model knows it from "
        f"{low:.4g} to {high:.4g}. Check its unit, or fit a new model."
    ]


def _refuse_other_unit(fitted: Fitted, new: TimedSource, name: str) -> None:
    if name not in fitted.labels.coords:
        return
    then, now = (str(labels.coords[name].attrs.get("units", "")).strip() for labels in (fitted.labels, new.labels))
    if then and now and then != now:
        raise InputError(
            f"In {new.source.origin}, the predictor {name} is in {now}, and the model was fitted to it in {then}. "
            "Convert it, or if the two are one unit, spell it as the model does."
        )
