"""A look at a predictor alone: its unit, whether it holds classes, and how far it must be smoothed."""

from dataclasses import replace

import numpy as np

from kpdask.engine.cells import Cells
from kpdask.geometry.panels import sample_windows
from kpdask.kernels import streams
from kpdask.method.model.layers import Traits
from kpdask.method.settings import Settings

# Enough for a variogram, and cheap to read.
_SAMPLE_CELLS = 400_000
# Whole numbers are classes if they are no more than a land cover map has, and each recurs so often.
_MOST_CODES = 48
_CELLS_PER_CODE = 10
# The variogram is taken at these lags. The last bounds the halo that smoothing reads.
_LAGS = (1, 2, 3, 4, 6)
_FEWEST_PAIRS = 100
# Noise is worth smoothing from this share of the variance. Above the second, there is nothing else.
_LEAST_NOISE = 0.002
_MOST_NOISE = 0.9
# Smoothing reaches as far as the signal's variogram stays below this share of the noise.
_SIGNAL_SHARE = 0.25


def traits_of(cells: Cells, settings: Settings, ndim: int, axes: tuple[int, ...]) -> Traits:
    """`cells` have only these `axes` of the data's `ndim`."""
    staged = cells.staged
    picks = sample_windows(staged.shape, _SAMPLE_CELLS, settings.random(streams.PREDICTOR_TRAITS), per_axis=2)
    _, values = cells.as_read(picks)
    codes = np.unique(values)
    are_few = 0 < len(codes) <= min(_MOST_CODES, len(values) / _CELLS_PER_CODE)
    if are_few and not (codes % 1).any():
        return Traits(staged.mean, staged.deviation, is_class=True)
    widths = np.zeros(ndim)
    widths[list(axes)] = _widths(replace(cells, centre=staged.mean, scale=staged.deviation).dense(picks), picks)
    return Traits(staged.mean, staged.deviation, tuple(widths.tolist()) if widths.any() else ())


def _widths(values: np.ndarray, picks: tuple[np.ndarray, ...]) -> np.ndarray:
    """The noise is what the smoothest axis leaves of the variogram at a lag of zero."""
    variograms = np.array([[_variogram(values, pick, axis, lag) for lag in _LAGS] for axis, pick in enumerate(picks)])
    is_measured = ~np.isnan(variograms).any(axis=1)
    widths = np.zeros(len(picks))
    noise = np.min(2 * variograms[is_measured, 0] - variograms[is_measured, 1], initial=np.inf)
    if not _LEAST_NOISE < noise < _MOST_NOISE:
        return widths
    for axis in np.flatnonzero(is_measured):
        signal = np.maximum.accumulate([0, *(variograms[axis] - noise)])
        widths[axis] = np.interp(_SIGNAL_SHARE * noise, signal, [0, *_LAGS])
    return widths.round(1)


def _variogram(values: np.ndarray, pick: np.ndarray, axis: int, lag: int) -> float:
    lines = np.moveaxis(values, axis, 0)
    differences = (lines[lag:] - lines[:-lag])[pick[lag:] - pick[:-lag] == lag]
    differences = differences[~np.isnan(differences)]
    if len(differences) < _FEWEST_PAIRS:
        return np.nan
    return float(np.mean(differences**2, dtype=float) / 2)
