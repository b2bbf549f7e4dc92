"""The draws of one box of a result."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from kpdask.basics import FILLED, IRRECOVERABLE, Box, Shape
from kpdask.geometry.numbering import ABSENT
from kpdask.geometry.panels import Picks, picked
from kpdask.geometry.tiling import box_indices
from kpdask.kernels.noise import key_of, white_noise
from kpdask.method.draws.codes import CodeDraws
from kpdask.method.draws.errors import ErrorModel
from kpdask.method.draws.laws import values_at
from kpdask.method.draws.outlook import Outlook
from kpdask.method.model.ensemble import Ensemble
from kpdask.method.model.fill import Filled, OutputRules, bounded_at, estimate_on_grid, keeper_of
from kpdask.method.model.keeping import widened
from kpdask.method.model.member import FactorNoise, Query
from kpdask.method.model.prepared import Prepared
from kpdask.method.model.snapping import snapped_within_sums
from kpdask.method.model.symmetry import mirror_values

_FIELD, _FACTORS, _DOUBTS = range(3)


@dataclass(frozen=True)
class Draws:
    """What makes a result's draws, beside its model."""

    errors: ErrorModel
    key: int
    factor_noise: tuple[FactorNoise, ...]
    origin: Shape
    """Where the array lies in an archive that it adds to, so that its noise goes on from the archive's."""


class DrawnModel(NamedTuple):
    prepared: Prepared
    ensemble: Ensemble
    rules: OutputRules
    draws: Draws


class BoxDraws:
    """What does not change from draw to draw is worked out once. `filled` has the deviations and the observed cells."""

    def __init__(self, model: DrawnModel, box: Box, filled: Filled) -> None:
        assert filled.std is not None
        self._values = filled.values
        picks = _picks_of(model.prepared, box)
        is_gap = (filled.flags == FILLED) | (filled.flags == IRRECOVERABLE)
        is_known = [pick >= 0 for pick in picks]
        self._known = np.ix_(*is_known)
        self._is_known_gap = is_gap[self._known]
        known_picks = tuple(pick[own] for pick, own in zip(picks, is_known, strict=True))
        if model.prepared.preparation.axes.mirror and self._is_known_gap.size:
            is_gap[self._known] &= ~_is_told_by_mirror(model.prepared, known_picks)
        self._gaps = _GapDraws(model, picks, filled.values, filled.std, is_gap & (filled.std > 0))
        self._ruled = None
        if model.ensemble.rules and self._is_known_gap.any() and model.prepared.preparation.axes.time is not None:
            self._ruled = _RuledDraws(model, known_picks)

    def draw(self, number: int) -> np.ndarray:
        values = self._values.copy()
        values.reshape(-1)[self._gaps.places] = self._gaps.draw(number)
        if self._ruled is not None:
            values[self._known] = np.where(self._is_known_gap, self._ruled.draw(number), values[self._known])
        return values


def _picks_of(prepared: Prepared, box: Box) -> Picks:
    """On the model's grid. An index that it does not know gets a negative number of its own."""
    shown = box_indices(box)
    staged = [prepared.numbering.to_staged(axis, index) for axis, index in enumerate(shown)]
    lengths = prepared.given.staged.shape
    is_known = [(index != ABSENT) & (index < length) for index, length in zip(staged, lengths, strict=True)]
    on_grid = prepared.preparation.axes.on_grid(tuple(map(np.multiply, staged, is_known)))
    return tuple(
        np.where(known, place, -1 - index) for known, place, index in zip(is_known, on_grid, shown, strict=True)
    )


def _is_told_by_mirror(prepared: Prepared, picks: Picks) -> np.ndarray:
    axes = prepared.preparation.axes
    is_told = ~np.isnan(mirror_values(prepared.given, axes, Query(picks, crossed=True, gaps_only=True)))
    if prepared.preparation.diagonal is not None:
        is_told |= axes.on_diagonal(np.ix_(*picks))
    return is_told


class _GapDraws:
    """The values of the wanted cells in a Cartesian product, each by itself within its bounds and among its codes."""

    def __init__(
        self, model: DrawnModel, picks: Picks, fill: np.ndarray, std: np.ndarray, is_wanted: np.ndarray
    ) -> None:
        prepared = model.prepared
        errors = model.draws.errors
        self._model = model
        self._picks = picks
        self._lengths = prepared.preparation.axes.regular_shape(prepared.given.staged.shape)
        self.places = np.flatnonzero(is_wanted)
        self._listed = Query(prepared.preparation.axes.in_one_triangle(picked(self._borrowed(picks), self.places)))
        at_places = [np.broadcast_to(each, is_wanted.shape).ravel()[self.places].astype(float) for each in (fill, std)]
        self._outlook = Outlook.of(prepared, self._listed.indices, *at_places)
        self._placed = errors.laws.placed(self._outlook)
        self._amplitudes = errors.field.amplitudes(self._outlook.variance, self._outlook.column)
        self._codes = [CodeDraws.of(prepared, model.ensemble, each, self._listed) for each in model.ensemble.classes]

    def _borrowed(self, picks: Picks) -> Picks:
        """With some known index in place of each unknown one."""
        return tuple(map(np.mod, picks, self._lengths))

    def draw(self, number: int) -> np.ndarray:
        if not len(self.places):
            return np.empty(0)
        model = self._model
        scores = self._scores(number)
        laws = model.draws.errors.laws
        by_law = white_noise([np.arange(len(laws.doubts))], key_of(model.draws.key, number, _DOUBTS))
        values = values_at(laws, self._outlook, self._placed, scores, by_law)
        values = bounded_at(model.prepared, model.rules, self._listed, values)
        for codes in self._codes:
            values[codes.places] = codes.drawn(values[codes.places], scores[codes.places])
        return values

    def _scores(self, number: int) -> np.ndarray:
        scores = np.zeros(len(self.places), np.float32)
        for layer, amplitudes in enumerate(self._amplitudes):
            if amplitudes.any():
                (noise,) = self._at_places(partial(self._layer_noise, layer, number))
                scores += noise * amplitudes
        factor_noise = self._model.draws.factor_noise
        if not factor_noise:
            return scores
        variance = np.ones(len(scores), np.float32)
        for term in range(len(factor_noise)):
            noise, its_variance = self._at_places(partial(self._factor_noise, term, number))
            scores += noise
            variance += its_variance
        return scores / np.sqrt(variance)

    def _layer_noise(self, layer: int, number: int, picks: Picks) -> list[np.ndarray]:
        draws = self._model.draws
        column = self._model.prepared.preparation.axes.column
        placed = list(map(np.add, picks, draws.origin))
        if column is not None and draws.errors.field.mixing.size:
            placed[column] = self._borrowed(picks)[column]
        return [draws.errors.field.layer_at(layer, tuple(placed), column, key_of(draws.key, number, _FIELD))]

    def _factor_noise(self, term: int, number: int, picks: Picks) -> list[np.ndarray]:
        draws = self._model.draws
        query = Query(self._borrowed(picks), crossed=True)
        key = key_of(draws.key, number, _FACTORS, term)
        noise = draws.factor_noise[term].drawn(self._model.prepared.cells, query, key, draws.origin)
        return [noise.mean.reshape(query.shape), noise.variance.reshape(query.shape)]

    def _at_places(self, make: Callable[[Picks], list[np.ndarray]]) -> list[np.ndarray]:
        """In a symmetric array, one triangle takes the other's."""
        axes = self._model.prepared.preparation.axes
        arrays = make(self._picks)
        if axes.mirror:
            first, second = (np.ix_(*self._picks)[axis] for axis in axes.mirror)
            images = (image.swapaxes(*axes.mirror) for image in make(axes.mirrored(self._picks)))
            arrays = [np.where(first <= second, own, image) for own, image in zip(arrays, images, strict=True)]
        return [array.ravel().take(self.places) for array in arrays]


class _RuledDraws:
    """Some cells, drawn with all those that the rules join them to, and made to keep the rules."""

    def __init__(self, model: DrawnModel, picks: Picks) -> None:
        prepared, ensemble, rules, _ = model
        axes = prepared.preparation.axes
        assert axes.time is not None
        self._ensemble = ensemble
        query = Query(picks, crossed=True, gaps_only=True)
        self._wide, self._places = widened(query, ensemble.rules, axes, prepared.cells.staged.shape[axes.time])
        self._keep = keeper_of(prepared, ensemble, rules, self._wide)
        fill, std, _ = estimate_on_grid(prepared, ensemble, rules, self._wide)
        assert std is not None
        # Not the deviations that the rules leave, since keeping them narrows the draws again.
        self._std = np.broadcast_to(std, fill.shape)
        self._fill, _ = self._keep((fill, self._std))
        self._gaps = _GapDraws(model, self._wide.indices, self._fill, self._std, self._std > 0)

    def draw(self, number: int) -> np.ndarray:
        ensemble = self._ensemble
        values = self._fill.copy()
        values.reshape(-1)[self._gaps.places] = self._gaps.draw(number)
        values, std = self._keep((values, self._std))
        values = snapped_within_sums(ensemble.classes, ensemble.rules, self._wide, (values, std), self._keep)
        for classes in ensemble.classes:
            is_own = classes.covers(self._wide).reshape(values.shape)
            values[is_own] = np.array(classes.codes)[classes.nearest(values[is_own])]
        return values[self._places]
