"""A series' covariance over time, as a mixture of fixed shapes that is fitted to its variogram."""

from functools import lru_cache

import numpy as np
import scipy
from scipy.fft import irfft, next_fast_len, rfft

# Saved models hold the weights of these shapes, in this order.
_TIMESCALES = 2.0 ** np.arange(18)
_HARMONICS = (1, 2, 3, 4)
_SEASONS_REMEMBERED = (1, 4, 16, 128)
SHAPES = 2 + 3 * len(_TIMESCALES) + len(_HARMONICS) * len(_SEASONS_REMEMBERED)

_DECAYS = slice(2, 2 + 3 * len(_TIMESCALES))

# Bounds the size of the fit.
_LONGEST_LAG = 2000
# Many sites are thinned to about so many lines and observed cells, which fix a variogram well.
_ENOUGH_LINES = 500
_ENOUGH_CELLS = 100_000
# A lag with fewer pairs is not measured.
_FEWEST_PAIRS = 5
# Every series has this much noise, so that its covariance is never singular.
_LEAST_VARIANCE = 1e-12
# A dip in the variogram counts as no lower than this share of its highest value so far, lest it take all the trust.
_DEEPEST_DIP = 0.2
# A decay that is slower than this many lengths of the lines cannot be told from a constant.
_LONGEST_DECAY = 4
# A shape that these lags see less than this share as well as the best gets no weight.
_UNSEEN = 1e-10
# The slight ridge makes the answer unique, so that rounding cannot swap one shape for a like one.
_RIDGE = 1e-3


@lru_cache(maxsize=2)
def _shapes(lags: int, season: int) -> np.ndarray:
    """Noise, a constant, exponential, Matern 3/2 and Gaussian decays at each timescale, and fading cycles."""
    lag = np.arange(lags, dtype=np.float64)
    scaled = lag / _TIMESCALES[:, None]
    noise = np.where(lag == 0, 1.0, 0.0)
    shapes = [noise, np.ones(lags), np.exp(-scaled), (1 + scaled) * np.exp(-scaled), np.exp(-(scaled**2) / 2)]
    for harmonic in _HARMONICS:
        for memory in _SEASONS_REMEMBERED:
            if season > 2 * harmonic:
                shapes.append(np.cos(2 * np.pi * harmonic * lag / season) * np.exp(-lag / season / memory))
            else:
                shapes.append(np.ones(lags))
    return np.vstack(shapes)


def covariances(weights: np.ndarray, lags: int, season: int) -> np.ndarray:
    used = np.flatnonzero(weights)
    return weights[used] @ _shapes(lags, season)[used]


def fit_covariance(lines: np.ndarray, season: int) -> np.ndarray:
    """The weights of the shapes, for lines with NaN gaps that are taken to have mean zero."""
    stride = min(len(lines) // _ENOUGH_LINES, int(np.count_nonzero(~np.isnan(lines))) // _ENOUGH_CELLS)
    # Odd, since an even one could keep to the lines that an interlaced scan has lost.
    lines = lines[:: stride | 1]
    observed = ~np.isnan(lines)
    values = np.nan_to_num(lines).astype(np.float64)
    length = lines.shape[-1]
    variance = float(np.sum(values**2) / observed.sum()) if observed.any() else 1.0
    lags = max(2, min(length // 2, _LONGEST_LAG))
    size = next_fast_len(length + lags, real=True)
    # The sums over all pairs at each lag are correlations, which the Fourier transform gives at once.
    seen = rfft(observed.astype(np.float64), size)
    first = rfft(values, size)
    second = rfft(values**2, size)
    pairs = irfft((np.abs(seen) ** 2).sum(axis=0), size)[:lags].round()
    halved = irfft(((second * seen.conj()).real - np.abs(first) ** 2).sum(axis=0), size)[:lags]
    usable = 1 + np.flatnonzero(pairs[1:] >= _FEWEST_PAIRS)
    weights = np.zeros(SHAPES)
    if len(usable) >= 2 and variance > _LEAST_VARIANCE:
        variogram = np.maximum(halved[usable] / pairs[usable], 1e-10 * variance)
        # Relative errors count, and most at the short lags, which decide an interpolation.
        floor = _DEEPEST_DIP * np.maximum.accumulate(variogram)
        trust = np.sqrt(pairs[usable]) / usable / np.maximum(variogram, floor)
        design = ((1 - _shapes(lags, season)[:, usable]) * trust).T
        is_too_slow = np.tile(_LONGEST_DECAY * length < _TIMESCALES, 3)
        design[:, _DECAYS][:, is_too_slow] = 0
        norms = np.linalg.norm(design, axis=0)
        norms[norms <= _UNSEEN * norms.max()] = np.inf
        stacked = np.vstack([design / norms, _RIDGE * np.eye(SHAPES)])
        target = np.append(variogram * trust, np.zeros(SHAPES))
        solution, _ = scipy.optimize.nnls(stacked, target, maxiter=100 * SHAPES)
        weights = solution / norms
    else:
        weights[0] = variance
    weights[0] += _LEAST_VARIANCE
    # What the lines do not vary by over time, they differ by from each other.
    weights[1] = max(0.0, variance - weights.sum())
    return weights
