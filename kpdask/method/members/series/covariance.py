"""A series' covariance over time, as a mixture of fixed shapes that is fitted to its variogram."""

from functools import lru_cache

import numpy as np
import scipy
from scipy.fft import irfft, next_fast_len, rfft

# Saved models hold the weights of these shapes, in this order.
_TIMESCALES = 2.0 ** np.arange(18)
_HARMONICS, _SEASONS_REMEMBERED = (1, 2, 3, 4), (1, 4, 16, 128)
SHAPES = 2 + 3 * len(_TIMESCALES) + len(_HARMONICS) * len(_SEASONS_REMEMBERED)

_LONGEST_LAG = 2000
_FEWEST_PAIRS = 5
_LEAST_VARIANCE = 1e-12


@lru_cache(maxsize=2)
def _shapes(lags: int, season: int) -> np.ndarray:
    """Noise, a constant, exponential, Matern 3/2 and Gaussian decays at each timescale, and fading cycles."""
    lag = np.arange(lags, dtype=np.float64)
    scaled = lag / _TIMESCALES[:, None]
    cycles = [
        np.cos(2 * np.pi * harmonic * lag / season) * np.exp(-lag / season / memory)
        if season > 2 * harmonic
        else np.ones(lags)
        for harmonic in _HARMONICS
        for memory in _SEASONS_REMEMBERED
    ]
    return np.vstack(
        [lag == 0, np.ones(lags), np.exp(-scaled), (1 + scaled) * np.exp(-scaled), np.exp(-(scaled**2) / 2), *cycles]
    )


def covariances(weights: np.ndarray, lags: int, season: int) -> np.ndarray:
    used = np.flatnonzero(weights)
    return weights[used] @ _shapes(lags, season)[used]


def fit_covariance(lines: np.ndarray, season: int) -> np.ndarray:
    """The weights of the shapes, for lines with NaN gaps that are taken to have mean zero."""
    observed, values, length = ~np.isnan(lines), np.nan_to_num(lines).astype(np.float64), lines.shape[-1]
    variance = float(np.sum(values**2) / observed.sum()) if observed.any() else 1.0
    lags = max(2, min(length // 2, _LONGEST_LAG))
    size = next_fast_len(length + lags, real=True)
    seen, first, second = (rfft(each, size) for each in (observed.astype(np.float64), values, values**2))
    pairs = irfft((np.abs(seen) ** 2).sum(axis=0), size)[:lags].round()
    halved = irfft(((second * seen.conj()).real - np.abs(first) ** 2).sum(axis=0), size)[:lags]
    usable = 1 + np.flatnonzero(pairs[1:] >= _FEWEST_PAIRS)
    weights = np.zeros(SHAPES)
    if len(usable) >= 2 and variance > _LEAST_VARIANCE:
        variogram = np.maximum(halved[usable] / pairs[usable], 1e-10 * variance)
        # Relative errors count, and most at the short lags, which decide an interpolation.
        trust = np.sqrt(pairs[usable]) / usable / np.maximum(variogram, 0.2 * np.maximum.accumulate(variogram))
        design = ((1 - _shapes(lags, season)[:, usable]) * trust).T
        design[:, 2 : 2 + 3 * len(_TIMESCALES)] *= np.tile(4 * length >= _TIMESCALES, 3)
        norms = np.linalg.norm(design, axis=0)
        # A shape that these lags cannot see gets no weight.
        norms[norms <= 1e-10 * norms.max()] = np.inf
        # The slight ridge makes the answer unique, so that rounding cannot swap one shape for a like one.
        stacked = np.vstack([design / norms, 1e-3 * np.eye(SHAPES)])
        weights = (
            scipy.optimize.nnls(stacked, np.append(variogram * trust, np.zeros(SHAPES)), maxiter=100 * SHAPES)[0]
            / norms
        )
    else:
        weights[0] = variance
    weights[0] += _LEAST_VARIANCE
    # What the lines do not vary by over time, they differ by from each other.
    weights[1] = max(0.0, variance - weights.sum())
    return weights
