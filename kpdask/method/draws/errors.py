"""Learn all that draws need to know of a model's errors."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np

from kpdask.engine.cells import Staged
from kpdask.engine.core import Engine
from kpdask.geometry.axes import Axes
from kpdask.method.draws.field import ErrorField, layer_amplitudes
from kpdask.method.draws.field_fit import Choices, Scores, fit_shares
from kpdask.method.draws.law_fit import fit_laws
from kpdask.method.draws.laws import Laws
from kpdask.method.draws.mixing import fit_mixing
from kpdask.method.draws.outlook import Outlook
from kpdask.method.draws.trials import Tried, try_model
from kpdask.method.model.ensemble import Ensemble
from kpdask.method.model.prepared import Prepared
from kpdask.method.settings import Settings

# The layers of variance end at these quantiles of the held-out cells', and the last has no end.
_LAYER_TOPS = (0.25, 0.7)
# A layer with less of the variance is joined to its neighbour, since its own correlation would not show.
_THINNEST_LAYER = 0.08
# The trials show the variances of this share of their cells. The rest are too few.
_TRIED_SHARE = 0.95
# With more columns, their axis is treated like any other.
_MOST_MIXED_COLUMNS = 256
# A column with fewer held-out cells takes the layers and the components of all.
_FEWEST_CELLS = 500
_UNMIXED = np.empty((0, 0, 0))


@dataclass(frozen=True)
class ErrorModel:
    laws: Laws
    field: ErrorField
    holes: int
    """How many it was learned from."""

    def check(self, ndim: int, columns: int) -> None:
        """Raise ValueError unless it suits an array with so many axes and columns."""
        field = self.field
        suits_axes = field.scales.shape == (len(field.layers), ndim) and field.scales.min() >= 0
        suits_columns = len(self.laws.of_column) == len(field.tops) == columns
        has_numbers = (
            all(np.isfinite(each).all() for each in (self.laws.quantiles, self.laws.tilts, self.laws.doubts))
            and (field.shares >= 0).all()
        )
        if not (suits_axes and suits_columns and has_numbers):
            raise ValueError("its arrays do not fit the result")


def learn_errors(engine: Engine, prepared: Prepared, ensemble: Ensemble, settings: Settings) -> ErrorModel:
    preparation = prepared.preparation
    shape = prepared.given.staged.shape
    count = preparation.axes.columns_in(shape)
    tried = try_model(engine, prepared, ensemble, settings) if ensemble.members else None
    if tried is None:
        return ErrorModel(Laws.unlearned(count), _independent_field(len(shape), count), holes=0)
    is_transformed = preparation.is_skewed.reshape(count, -1).any(axis=1)
    axes = Axes(preparation.axes.time, groups=preparation.axes.groups)
    fixed = (axes, preparation.separate, prepared.given.staged)
    (errors,) = engine.each("Learning the errors", _fitted_to, tried, [is_transformed], *fixed)
    return errors


def _independent_field(ndim: int, columns: int) -> ErrorField:
    scales = np.ones((1, ndim), np.int64)
    return ErrorField(scales, np.zeros(1, np.int64), np.ones((1, 1)), np.full((columns, 1), np.inf), _UNMIXED)


def _fitted_to(axes: Axes, are_unlike: bool, staged: Staged, tried: Tried, is_transformed: np.ndarray) -> ErrorModel:
    """Columns that `are_unlike` get components of their own."""
    outlook = tried.errors.outlook
    count = len(is_transformed)
    laws, values, loadings = fit_laws(tried.errors, is_transformed)
    mixed_axis = axes.column if 1 < count <= _MOST_MIXED_COLUMNS else None
    has_own = np.bincount(outlook.column, minlength=count) >= _FEWEST_CELLS
    has_own &= mixed_axis is not None and are_unlike
    tops = _by_column(_tops_of, outlook, has_own)
    amplitudes = layer_amplitudes(outlook.variance, tops[outlook.column])
    with_factors = values * np.sqrt(1 + tried.factor_variance)
    scores = Scores(tried.trials, tried.indices, with_factors, amplitudes * loadings, tried.factor_draws * loadings)
    lengths = (tried.indices.max(axis=1) + 1).tolist()
    if mixed_axis is not None:
        lengths[mixed_axis] = 1
    gaps = prod(staged.shape) - staged.observed - staged.masked
    choices = Choices(lengths, axes.time, gaps / len(values))

    if mixed_axis is None:
        shares = fit_shares(scores, choices)[..., None]
    else:
        shares = _shares_by_column(scores, choices, outlook.column, has_own)
    shares, tops = _with_untried_layer(shares, tops, _by_column(_most_tried, outlook, has_own), choices)
    field = _field_of(shares, choices, tops)
    field = replace(field, scales=choices.within(field.scales, staged.shape))
    if mixed_axis is not None:
        scores = scores._replace(values=values, loadings=field.amplitudes(outlook.variance, outlook.column) * loadings)
        field = replace(field, mixing=fit_mixing(field, scores, mixed_axis, axes.time))
    return ErrorModel(laws, field, len(np.unique(tried.errors.holes)))


def _by_column(of_variances: Callable[[np.ndarray], Any], outlook: Outlook, has_own: np.ndarray) -> np.ndarray:
    found = np.array([of_variances(outlook.variance)] * len(has_own))
    for column in np.flatnonzero(has_own):
        found[column] = of_variances(outlook.variance[outlook.column == column])
    return found


def _tops_of(variance: np.ndarray) -> np.ndarray:
    """With room for a layer beyond those that are fitted."""
    tops = np.full(len(_LAYER_TOPS) + 2, np.inf)
    used = 0
    for top in np.quantile(variance, _LAYER_TOPS):
        shares = np.mean(layer_amplitudes(variance, np.array([*tops[:used], top, np.inf])) ** 2, axis=1)
        if shares[used:].min() >= _THINNEST_LAYER:
            tops[used] = top
            used += 1
    return tops


def _most_tried(variance: np.ndarray) -> float:
    return float(np.quantile(variance, _TRIED_SHARE))


def _shares_by_column(scores: Scores, choices: Choices, columns: np.ndarray, has_own: np.ndarray) -> np.ndarray:
    """By layer, choice and column."""
    common = fit_shares(scores.at(np.flatnonzero(~has_own[columns])), choices)
    shares = np.repeat(common[..., None], len(has_own), axis=-1)
    for column in np.flatnonzero(has_own):
        shares[..., column] = fit_shares(scores.at(np.flatnonzero(columns == column)), choices)
    return shares


def _with_untried_layer(
    shares: np.ndarray, tops: np.ndarray, most_tried: np.ndarray, choices: Choices
) -> tuple[np.ndarray, np.ndarray]:
    """A gap with more variance than the trials had lies in a larger hole, so the excess reaches one rung farther."""
    last_layers = np.isfinite(tops).sum(axis=1)
    tops = tops.copy()
    tops[np.arange(len(tops)), last_layers] = most_tried
    shares = shares.copy()
    for column, last in enumerate(last_layers[: shares.shape[-1]]):
        shares[last + 1, :, column] = np.bincount(choices.stretched, shares[last, :, column], shares.shape[1])
        shares[last + 2 :, :, column] = 0
    return shares, tops


def _field_of(shares: np.ndarray, choices: Choices, tops: np.ndarray) -> ErrorField:
    """`shares` is by layer, choice and column."""
    layers, chosen = np.nonzero(shares.any(axis=-1))
    return ErrorField(choices.scales[chosen], layers, shares[layers, chosen], tops[:, : layers.max() + 1], _UNMIXED)
