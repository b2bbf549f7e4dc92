"""Learn all that draws need to know of a model's errors."""

from dataclasses import dataclass, replace
from math import prod

import numpy as np

from kpdask.engine.core import Engine
from kpdask.geometry.axes import Axes
from kpdask.method.draws.field import ErrorField, layer_amplitudes
from kpdask.method.draws.field_fit import Choices, Scores, fit_shares
from kpdask.method.draws.laws import Laws, fit_laws, normal_laws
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
            all(np.isfinite(each).all() for each in (self.laws.quantiles, self.laws.tilts))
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
        return ErrorModel(normal_laws(count), _independent_field(len(shape), count), holes=0)
    is_transformed = preparation.is_skewed.reshape(count, -1).any(axis=1)
    axes = Axes(preparation.axes.time, groups=preparation.axes.groups)
    staged = prepared.given.staged
    fixed = (axes, preparation.separate, prod(shape) - staged.observed - staged.masked)
    (errors,) = engine.each("Learning the errors", _fitted_to, tried, [is_transformed], *fixed)
    return errors


def _independent_field(ndim: int, columns: int) -> ErrorField:
    scales = np.ones((1, ndim), np.int64)
    return ErrorField(scales, np.zeros(1, np.int64), np.ones((1, 1)), np.full((columns, 1), np.inf), _UNMIXED)


def _fitted_to(axes: Axes, are_unlike: bool, gaps: int, tried: Tried, is_transformed: np.ndarray) -> ErrorModel:
    """Columns that `are_unlike` get components of their own."""
    outlook = tried.errors.outlook
    count = len(is_transformed)
    laws, values, loadings = fit_laws(tried.errors, is_transformed)
    is_mixed = axes.column is not None and 1 < count <= _MOST_MIXED_COLUMNS
    has_own = (np.bincount(outlook.column, minlength=count) >= _FEWEST_CELLS) & is_mixed & are_unlike
    tops = _tops_by_column(outlook, has_own)
    scores = Scores(
        trials=tried.trials,
        indices=tried.indices,
        values=values * np.sqrt(1 + tried.factor_variance),
        loadings=layer_amplitudes(outlook.variance, tops[outlook.column]) * loadings,
        explained=tried.factor_draws * loadings,
    )
    choices = Choices((tried.indices.max(axis=1) + 1).tolist(), axes.time, gaps / len(values))
    if is_mixed:
        assert axes.column is not None
        field = _field_of_columns(scores, choices, axes.column, has_own, tops)
        field = replace(field, mixing=fit_mixing(field, scores._replace(values=values), axes.column, axes.time))
    else:
        field = _field_of(fit_shares(scores, choices)[..., None], choices, tops)
    return ErrorModel(laws, field, len(np.unique(tried.errors.holes)))


def _tops_by_column(outlook: Outlook, has_own: np.ndarray) -> np.ndarray:
    tops = np.tile(_tops_of(outlook.variance), (len(has_own), 1))
    for column in np.flatnonzero(has_own):
        tops[column] = _tops_of(outlook.variance[outlook.column == column])
    return tops


def _tops_of(variance: np.ndarray) -> np.ndarray:
    tops = np.full(len(_LAYER_TOPS) + 1, np.inf)
    used = 0
    for top in np.quantile(variance, _LAYER_TOPS):
        shares = np.mean(layer_amplitudes(variance, np.array([*tops[:used], top, np.inf])) ** 2, axis=1)
        if shares[used:].min() >= _THINNEST_LAYER:
            tops[used] = top
            used += 1
    return tops


def _field_of_columns(scores: Scores, choices: Choices, axis: int, has_own: np.ndarray, tops: np.ndarray) -> ErrorField:
    """Its components lie within the columns along `axis`, and it has no mixing yet."""
    choices = replace(choices, lengths=[*choices.lengths[:axis], 1, *choices.lengths[axis + 1 :]])

    def shares_of(is_wanted: np.ndarray) -> np.ndarray:
        return fit_shares(scores.at(np.flatnonzero(is_wanted[scores.indices[axis]])), choices)

    shares = np.repeat(shares_of(~has_own)[..., None], len(has_own), axis=-1)
    for column in np.flatnonzero(has_own):
        shares[..., column] = shares_of(np.arange(len(has_own)) == column)
    return _field_of(shares, choices, tops)


def _field_of(shares: np.ndarray, choices: Choices, tops: np.ndarray) -> ErrorField:
    """`shares` is by layer, choice and column."""
    used_layers = 1 + np.isfinite(tops).sum(axis=1).max()
    layers, chosen = np.nonzero(shares[:used_layers].any(axis=-1))
    return ErrorField(choices.scales[chosen], layers, shares[layers, chosen], tops[:, :used_layers], _UNMIXED)
