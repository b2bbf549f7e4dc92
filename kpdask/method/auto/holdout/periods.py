"""The periods with which values repeat along an axis."""

from typing import NamedTuple

import numpy as np

# How far a period stands out, in standard deviations.
HINT, CLEAR = 3.0, 6.0
_LONGEST_PERIOD, _LONGEST_LAG = 2048, 16384
# A shorter period is the true one if its own repeats are at least this strong beside the longer one's.
_AS_STRONG = 0.8


class Peak(NamedTuple):
    period: int
    score: float


def autocorrelation(values: np.ndarray, observed: np.ndarray, axis: int) -> np.ndarray:
    """Of the mean along the axis. `values` are zero at the gaps."""
    others, n = tuple(a for a in range(values.ndim) if a != axis), values.shape[axis]
    counts, sums = observed.sum(axis=others), values.sum(axis=others)
    profile = (sums - counts * sums.sum() / max(1, counts.sum())) / np.sqrt(np.maximum(counts, 1))
    correlation = np.fft.irfft(np.abs(np.fft.rfft(profile, 2 * n)) ** 2)[:n]
    return correlation / (correlation[0] or 1)


def standardised(values: np.ndarray, observed: np.ndarray, axis: int) -> np.ndarray:
    """Each line by its own mean and deviation. Else, with many gaps, the mean shows only which lines were seen."""
    counts = np.maximum(observed.sum(axis=axis, keepdims=True), 1)
    centred = (values - values.sum(axis=axis, keepdims=True) / counts) * observed
    return centred / (np.sqrt((centred**2).sum(axis=axis, keepdims=True) / counts) + 1e-9)


def _lags(period: int, length: int) -> np.ndarray:
    return np.arange(period, min(length - period, _LONGEST_LAG), period)


def score_of(correlation: np.ndarray, period: int) -> float:
    n, lags = len(correlation), _lags(period, len(correlation))
    beside = (correlation[lags - period // 2] + correlation[lags + period // 2]) / 2
    return float((correlation[lags] - beside).sum() * (n / len(lags)) ** 0.5) if len(lags) else 0.0


def strongest(correlation: np.ndarray) -> Peak:
    periods = range(3, min(len(correlation) // 4, _LONGEST_PERIOD) + 1)
    return max((Peak(0, 0.0), *(Peak(p, score_of(correlation, p)) for p in periods)), key=lambda peak: peak.score)


def fundamental(correlation: np.ndarray, period: int) -> int:
    """A multiple or a fraction of the true period can score higher. The true one is the shortest that repeats fully."""
    n = len(correlation)
    related = [p for p in range(3, min(4 * period, n // 4) + 1) if (p % period == 0 or period % p == 0)]
    unbiased = correlation * n / (n - np.arange(n))
    sums = np.append(0, np.cumsum(unbiased))

    def strength(p: int) -> float:
        """Above the correlations around them, since slow change raises all alike."""
        lags, reach = _lags(p, n), max(p, period)
        lags = lags[(lags >= reach // 2) & (lags <= max(n // 2, p))]
        return float(np.mean(unbiased[lags] - (sums[lags + reach - reach // 2] - sums[lags - reach // 2]) / reach))

    strengths = [strength(p) for p in related]
    return next((p for p, own in zip(related, strengths, strict=True) if own >= _AS_STRONG * max(strengths)), period)
