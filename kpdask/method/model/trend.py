"""The part of the data that predictors explain. The members are fitted to the rest."""

from dataclasses import dataclass

import numpy as np

from kpdask.engine.scratch import Shelf
from kpdask.geometry.axes import Axes
from kpdask.geometry.panels import Picks
from kpdask.method.model.layers import Layers, PredictorValues

# Beyond the values that were seen, a curve may be off by this share of its mean slope times the distance.
_DOUBT_BEYOND = 0.5
# That doubt stops growing at so many times the seen range.
_FARTHEST = 4.0
# In deviations of the predictor. It allows for the rounding of a code to float32.
_SAME_CODE = 1e-4

Columns = np.ndarray | int


@dataclass(frozen=True)
class Effect:
    """A broken line through each form of one predictor, which is level beyond its ends."""

    layers: Layers
    knots: np.ndarray
    """The second and the last but one bound the values that were seen. A class has one at each code."""
    heights: np.ndarray
    """By column, or one for all; then by form, and by knot."""

    def of(self, values: PredictorValues, columns: Columns) -> tuple[np.ndarray, np.ndarray]:
        """Its mean and its variance. The arguments broadcast against each other."""
        if self.layers.traits.is_class:
            return self._of_codes(values, columns)
        variance = self._variance_beyond(values.forms[0], columns)
        if not values.doubt.any():
            return self._curve(values.forms, columns), variance
        below = self._curve(values.forms - values.doubt, columns)
        above = self._curve(values.forms + values.doubt, columns)
        middle = self._curve(values.forms, columns)
        mean = (below + above) / 2
        return mean, variance + ((above - below) / 2) ** 2 + 2 * (mean - middle) ** 2

    def _curve(self, forms: np.ndarray, columns: Columns) -> np.ndarray:
        total = np.zeros(())
        for heights, form in zip(self.heights.swapaxes(0, 1), forms, strict=True):
            if len(heights) == 1:
                total = total + np.interp(form, self.knots, heights[0])
            else:
                left, share = between(self.knots, form)
                total = total + heights[columns, left] * (1 - share) + heights[columns, left + 1] * share
        return total

    def _variance_beyond(self, values: np.ndarray, columns: Columns) -> np.ndarray:
        low, high = self.knots[[1, -2]]
        excess = np.abs(values - values.clip(low, high))
        if not excess.any():
            return np.zeros(())
        rises = np.ptp(self.heights.sum(axis=1)[:, 1:-1], axis=1)
        return (_DOUBT_BEYOND * rises[columns] * np.minimum(excess / (high - low), _FARTHEST)) ** 2

    def _of_codes(self, values: PredictorValues, columns: Columns) -> tuple[np.ndarray, np.ndarray]:
        """A code that the fit never saw might be like any of the others."""
        codes = self.knots[1:-1]
        levels = self.heights[:, 0, 1:-1]
        nearest = codes[np.searchsorted((codes[1:] + codes[:-1]) / 2, values.forms[0])]
        is_new = (np.abs(values.forms[0] - nearest) > _SAME_CODE) & (values.doubt == 0)
        mean = np.where(is_new, levels.mean(axis=1)[columns], self._curve(values.forms, columns))
        return mean, levels.var(axis=1)[columns] * np.where(is_new, 1, np.minimum(values.doubt, 1) ** 2)


def between(knots: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The knot before each value, and how far the value lies towards the next."""
    places = np.interp(values, knots, np.arange(len(knots)))
    left = np.minimum(places.astype(np.int64), len(knots) - 2)
    return left, places - left


@dataclass(frozen=True)
class Trend:
    """Members fit (prepared value - the sum of the effects - level) / spread."""

    effects: tuple[Effect, ...]
    level: np.ndarray
    spread: np.ndarray
    """For each column of the members' array, or one for all."""
    joined: tuple[int, ...] = ()
    """The effects whose predictors are the last columns of that array. ABSENT leaves a column out."""
    origin: tuple[int, ...] = ()
    """Where the cells begin, if they are a stretch of that array."""

    @property
    def is_by_column(self) -> bool:
        return len(self.level) > 1

    def taken_off(self, shelf: Shelf, axes: Axes, indices: Picks, values: np.ndarray) -> np.ndarray:
        mean, _, spread = self._at(shelf, axes, indices)
        return (values - mean) / spread

    def put_back(
        self, shelf: Shelf, axes: Axes, indices: Picks, mean: np.ndarray, variance: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray | None]:
        own_mean, own_variance, spread = self._at(shelf, axes, indices)
        if variance is not None:
            variance = variance * spread**2 + own_variance
        return mean * spread + own_mean, variance

    def _at(self, shelf: Shelf, axes: Axes, indices: Picks) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Its mean and variance, and the spread of the rest. The indices are those of the members' array."""
        if self.origin:
            indices = tuple(index + start for index, start in zip(indices, self.origin, strict=True))
        columns: Columns = 0
        if self.is_by_column and axes.column is not None:
            columns = indices[axes.column]
        mean = self.level[columns]
        variance = np.zeros(())
        for effect in self.effects:
            if effect.heights.any():
                own_mean, own_variance = effect.of(effect.layers.at(shelf, axes.off_grid(indices)), columns)
                mean = mean + own_mean
                variance = variance + own_variance
        return mean, variance, self.spread[columns]
