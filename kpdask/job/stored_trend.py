"""A trend as docs/store.md lays it out. Every name here is part of that format."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from kpdask.basics import Shape
from kpdask.geometry.axes import Axes
from kpdask.geometry.tiling import Tiling
from kpdask.method.model.layers import Layers, Traits
from kpdask.method.model.member import Saved, saved_axis, whole_numbers
from kpdask.method.model.trend import Effect, Trend

# Two that bound the seen values, and one beyond each.
_FEWEST_KNOTS = 4


def save_trend(trend: Trend) -> Saved:
    records = []
    arrays = {"trend_level": trend.level, "trend_spread": trend.spread}
    pieces = {}
    for number, effect in enumerate(trend.effects):
        layers = effect.layers
        name = f"predictor{number}"
        place = {"axes": layers.axes, "tile": layers.tiling.tile, "gaps": layers.gaps}
        records.append({"name": layers.predictor, **vars(layers.traits), **place})
        arrays |= {f"{name}_knots": effect.knots, f"{name}_heights": effect.heights}
        pieces[name] = (layers.pieces, len(layers.tiling))
    return Saved({"effects": records, "joined": trend.joined}, arrays, pieces)


def load_trend(record: Mapping[str, Any], arrays: Mapping[str, np.ndarray], axes: Axes, shape: Shape) -> Trend:
    """`shape` is that of the given cells, and `axes` count the predictors' columns. Raises as `Member.load` does."""
    level = arrays["trend_level"]
    spread = arrays["trend_spread"]
    counts = ((1,), (axes.columns_in(axes.working_shape(shape)),))
    if level.shape not in counts or spread.shape != level.shape or not (spread > 0).all():
        raise ValueError("the trend does not have the shape of its columns")
    effects = []
    for number, own in enumerate(record["effects"]):
        name = f"predictor{number}"
        layers = _load_layers(own, name, shape)
        knots = arrays[f"{name}_knots"]
        heights = arrays[f"{name}_heights"]
        is_curve = knots.ndim == 1 and len(knots) >= _FEWEST_KNOTS and (np.diff(knots) > 0).all()
        if not is_curve or heights.shape != (len(level), layers.traits.forms, len(knots)):
            raise ValueError("a predictor's curve is impossible")
        effects.append(Effect(layers, knots, heights))
    return Trend(tuple(effects), level, spread, whole_numbers(record, "joined", 0, len(effects) - 1))


def _load_layers(record: Mapping[str, Any], pieces: str, shape: Shape) -> Layers:
    axes = saved_axis(record, "axes", shape)
    tile = whole_numbers(record, "tile", 1)
    widths = tuple(map(float, record["widths"]))
    traits = Traits(float(record["centre"]), float(record["scale"]), widths, bool(record["is_class"]))
    is_placed = len(tile) == len(axes) > 0 and list(axes) == sorted(set(axes)) and len(widths) in (0, len(shape))
    if not (is_placed and 0 < traits.scale < math.inf and math.isfinite(traits.centre)):
        raise ValueError("a predictor does not fit the array")
    tiling = Tiling(tuple(shape[axis] for axis in axes), tile)
    return Layers(str(record["name"]), traits, axes, tiling, pieces, whole_numbers(record, "gaps", 0))
