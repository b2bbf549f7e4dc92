"""From the data as given to the units in which the members work, and back."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from kpdask.basics import Box
from kpdask.engine.cells import Cells
from kpdask.geometry.axes import Axes
from kpdask.geometry.panels import Picks
from kpdask.method.model.spikes import SpikeRule
from kpdask.method.model.trend import Trend

PLAIN, ROOT, LOGARITHM, ANGLE = range(4)
"""The forms in which a group's values are fitted. The first three are in the order of TRANSFORMS."""

ROUNDING = 2.0**-24
"""The members work in float32, which rounds a value of one by up to this."""

# Beyond this the mean of a log-normal rests on a tail that no data have shown.
_MOST_LOG_VARIANCE = 1.5
# The steepest power law that still leaves a tail without a variance, as counts of plays or links have.
_TAIL_POWER = 3.0
# Just below where a float64's exponential overflows.
_LARGEST_EXPONENT = 700
# That of an angle about which nothing is known.
_UNIFORM_ANGLE_STD = 360 / 12**0.5


@dataclass(frozen=True, kw_only=True)
class Preparation:
    """Members fit (form(value + shift) - level) / scale. The arrays have an entry for each group of `axes`."""

    axes: Axes = field(default_factory=Axes)
    form: np.ndarray
    shift: np.ndarray
    level: np.ndarray
    scale: np.ndarray
    """0 for a constant group, which is left out of the fit."""
    mean: np.ndarray
    """In the data's units: what an irrecoverable cell gets."""
    low: np.ndarray
    high: np.ndarray
    """The bounds of estimates. An angle lies within a turn above `low`."""
    tail: np.ndarray
    """Where the far end of a long upper tail begins, or infinity. An estimate enters it only as far as it is sure."""
    widening: np.ndarray
    """Calibrates the standard deviation after the way back from a transform."""
    known: np.ndarray
    """False where a group has a unit of its own and no observed cell to tell it."""
    least_std: np.ndarray | None = None
    """In the data's units, where some groups have too few held-out cells to show that their fills are exact."""
    separate: bool = False
    """Whether the groups have scales of their own."""
    spikes: SpikeRule | None = None
    diagonal: float | None = None
    """The one value on the diagonal of a symmetric array. It is left out of the fit."""
    trend: Trend | None = None
    """What predictors explain. It is taken off after `forward`, and `with_trend` puts it back before `back`."""

    @classmethod
    def plain(cls, centre: float, scale: float, mean: float) -> Self:
        numbers = {"form": PLAIN, "shift": 0.0, "level": centre, "scale": scale, "mean": mean, "widening": 1.0}
        numbers |= {"low": -np.inf, "high": np.inf, "tail": np.inf, "known": True}
        arrays: dict[str, Any] = {name: np.array([number]) for name, number in numbers.items()}
        return cls(**arrays)

    @property
    def is_uniform(self) -> bool:
        """Whether one centre and one scale take all values into the members' units."""
        are_alike = not np.ptp(self.level) and not np.ptp(self.scale)
        return are_alike and not self.form.any() and bool(self.scale[0])

    @property
    def has_constants(self) -> bool:
        return not self.scale.all() or self.diagonal is not None

    @property
    def is_skewed(self) -> np.ndarray:
        """Whether each group is fitted as roots or logarithms, or has a long tail. Its sums then tend to run low."""
        return np.isin(self.form, (ROOT, LOGARITHM)) | np.isfinite(self.tail)

    @property
    def needs_variance(self) -> bool:
        """Whether the way back to the data's units does, even for the values alone."""
        return bool(self.form.any() or np.isfinite(self.tail).any())

    @property
    def keeps_tiles(self) -> bool:
        return self.keeps_places and self.spikes is None

    @property
    def keeps_places(self) -> bool:
        """Whether the prepared cells are the given ones, centred and scaled, but for any spikes."""
        return self.is_uniform and self.axes.steps is None and not self.axes.mirror and self.trend is None

    def forward(self, values: np.ndarray, groups: np.ndarray) -> np.ndarray:
        """An angle gives its sine."""
        formed = in_form(values + self.shift[groups], self.form[groups])
        level = np.where(self.form == ANGLE, 0, self.level)
        return (formed - level[groups]) / np.where(self.scale > 0, self.scale, 1)[groups]

    def cosine(self, values: np.ndarray, groups: np.ndarray) -> np.ndarray:
        return (np.cos(np.radians(values + self.shift[groups])) - self.level[groups]) / self.scale[groups]

    def with_trend(
        self, cells: Cells, indices: Picks, mean: np.ndarray, variance: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """The members' estimates at listed or spread indices. The predictors are on the shelf of any of the `cells`."""
        if self.trend is None:
            return mean, variance
        return self.trend.put_back(cells.shelf, self.axes, indices, mean, variance)

    def ends_with_trend(self, cells: Cells, indices: Picks, axis: int, ends: np.ndarray) -> np.ndarray:
        """`ends` are as `either_side` gives them along this axis, for the cells of `indices` in C order."""
        if self.trend is None:
            return ends
        listed = [index.ravel() for index in np.broadcast_arrays(*indices)]
        restored = ends.astype(float)
        for values, distances in zip(restored[:2], ends[2:], strict=True):
            there = (*listed[:axis], listed[axis] + np.nan_to_num(distances).astype(np.int64), *listed[axis + 1 :])
            values[:], _ = self.with_trend(cells, there, values)
        return restored

    def within(self, stretch: Box) -> Self:
        """For a copy of this stretch of the members' array."""
        if self.trend is None:
            return self
        return replace(self, trend=replace(self.trend, origin=tuple(span.start for span in stretch)))

    def back(
        self, groups: np.ndarray, mean: np.ndarray, variance: np.ndarray | None, cosine: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """The expected values in the data's units, unbounded, and their standard deviations.

        All arrays broadcast against `mean`. With no `variance`, the values are exact. Angles need their `cosine`.
        """
        scale = self.scale[groups]
        level = self.level[groups]
        shift = self.shift[groups]
        values = mean * scale + level
        std = np.zeros(()) if variance is None else np.sqrt(variance) * scale
        formed_std = std
        for form in np.unique(self.form[self.form != PLAIN]):
            if form == ROOT:
                root = np.maximum(values, 0)
                changed = root**2 + np.minimum(std, np.maximum(values + 2 * std, 0)) ** 2
                spread = std * np.sqrt(4 * root**2 + 2 * std**2)
            elif form == LOGARITHM:
                changed = np.exp(np.minimum(values + np.minimum(std**2, _MOST_LOG_VARIANCE) / 2, _LARGEST_EXPONENT))
                spread = changed * np.sqrt(np.expm1(np.minimum(std**2, 2 * _MOST_LOG_VARIANCE)))
            else:
                across = mean * scale
                along = (0 if cosine is None else cosine * scale) + level
                changed = np.degrees(np.arctan2(across, along))
                spread = np.minimum(np.degrees(std / (np.hypot(across, along) + 1e-9)), _UNIFORM_ANGLE_STD)
            here = self.form[groups] == form
            values = np.where(here, changed - shift, values)
            std = np.where(here, spread * self.widening[groups], std)
        if variance is None:
            return values, None
        if np.isfinite(self.tail).any():
            values = self._tempered(groups, values, std, formed_std)
        return values, std

    def _tempered(self, groups: np.ndarray, values: np.ndarray, std: np.ndarray, formed_std: np.ndarray) -> np.ndarray:
        """Two factors that are each a little too large make a product that is far too large, and costs its square.

        A prior whose tail falls as a power takes that power times the variance off an estimate's logarithm.
        Far out, the errors are also larger than those that the variance was calibrated on.
        """
        tail = self.tail[groups]
        is_in_tail = values > tail
        if not is_in_tail.any():
            return values
        relative = np.where(self.form[groups] == LOGARITHM, formed_std, std / np.where(is_in_tail, values, 1))
        doubt = _TAIL_POWER * relative**2
        depth = np.log(np.where(is_in_tail, values / tail, 1))
        return np.where(is_in_tail, tail * np.exp(np.maximum(depth - doubt, 0) / (1 + doubt * depth)), values)

    def bounded(self, values: np.ndarray, groups: np.ndarray) -> np.ndarray:
        if np.isinf(self.low).all() and np.isinf(self.high).all():
            return values
        if self.axes.angles:
            start = np.where(self.form == ANGLE, self.low, 0)[groups]
            values = np.where(self.form[groups] == ANGLE, (values - start) % 360 + start, values)
        return np.clip(values, self.low[groups], self.high[groups])

    def difference(self, left: np.ndarray, right: np.ndarray, groups: np.ndarray) -> np.ndarray:
        """Angles differ by the shorter way round."""
        return np.where(self.form[groups] == ANGLE, (left - right + 180) % 360 - 180, left - right)


GROUP_ARRAYS = ("form", "shift", "level", "scale", "mean", "low", "high", "tail", "widening", "known")


def in_form(values: np.ndarray, forms: np.ndarray | int) -> np.ndarray:
    """New data may stray below what a transform was chosen for, where a root is 0 and a logarithm is NaN."""
    formed = values
    for form in (ROOT, LOGARITHM, ANGLE):
        if not np.any(forms == form):
            continue
        if form == ROOT:
            changed = np.sqrt(np.maximum(values, 0))
        elif form == LOGARITHM:
            changed = np.log(np.where(values > 0, values, np.nan))
        else:
            changed = np.sin(np.radians(values))
        formed = np.where(forms == form, changed, formed)
    return formed
