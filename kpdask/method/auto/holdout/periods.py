"""The periods with which values repeat along an axis."""

from typing import NamedTuple

import numpy as np

# How far a period stands out, in standard deviations.
HINT = 3.0
CLEAR = 6.0
# They bound the time that scoring every period takes.
_LONGEST_PERIOD = 2048
_LONGEST_LAG = 16384
# A period needs steps between its repeats, and must repeat this often along the axis.
_SHORTEST_PERIOD = 3
_FEWEST_REPEATS = 4
# The true period is looked for up to this multiple of the strongest.
_LARGEST_MULTIPLE = 4
# A shorter period is the true one if its own repeats are at least this strong beside the longer one's.
_AS_STRONG = 0.8


class Peak(NamedTuple):
    period: int
    score: float


def autocorrelation(values: np.ndarray, observed: np.ndarray, axis: int) -> np.ndarray:
    """Of the mean along the axis. `values` are zero at the gaps."""
    others = tuple(a for a in range(values.ndim) if a != axis)
    n = values.shape[axis]
    counts = observed.sum(axis=others)
    sums = values.sum(axis=others)
    profile = (sums - counts * sums.sum() / max(1, counts.sum())) / np.sqrt(np.maximum(counts, 1))
    correlation = np.fft.irfft(np.abs(np.fft.rfft(profile, 2 * n)) ** 2)[:n]
    return correlation / (correlation[0] or 1)


def standardised(values: np.ndarray, observed: np.ndarray, axis: int) -> np.ndarray:
    """Each line by its own mean and deviation. Else, with many gaps, the mean shows only which lines were seen."""
    counts = np.maximum(observed.sum(axis=axis, keepdims=True), 1)
    centred = np.where(observed, values - values.sum(axis=axis, keepdims=True) / counts, 0)
    return centred / (np.sqrt((centred**2).sum(axis=axis, keepdims=True) / counts) + 1e-9)


def _lags(period: int, length: int) -> np.ndarray:
    return np.arange(period, min(length - period, _LONGEST_LAG), period)


def score_of(correlation: np.ndarray, period: int) -> float:
    """How far the correlations at multiples of the period stand above those half way between, in deviations."""
    lags = _lags(period, len(correlation))
    if not len(lags):
        return 0.0
    beside = (correlation[lags - period // 2] + correlation[lags + period // 2]) / 2
    return float((correlation[lags] - beside).sum() * (len(correlation) / len(lags)) ** 0.5)


def strongest(correlation: np.ndarray) -> Peak:
    longest = min(len(correlation) // _FEWEST_REPEATS, _LONGEST_PERIOD)
    peaks = [Peak(period, score_of(correlation, period)) for period in range(_SHORTEST_PERIOD, longest + 1)]
    return max([Peak(0, 0.0), *peaks], key=lambda peak: peak.score)


def fundamental(correlation: np.ndarray, period: int) -> int:
    """A multiple or a fraction of the true period can score higher. The true one is the shortest that repeats fully."""
    n = len(correlation)
    longest = min(_LARGEST_MULTIPLE * period, n // _FEWEST_REPEATS)
    related = [p for p in range(_SHORTEST_PERIOD, longest + 1) if p % period == 0 or period % p == 0]
    unbiased = correlation * n / (n - np.arange(n))
    sums = np.append(0, np.cumsum(unbiased))

    def strength(p: int) -> float:
        """Above the correlations around them, since slow change raises all alike."""
        lags = _lags(p, n)
        reach = max(p, period)
        lags = lags[(lags >= reach // 2) & (lags <= max(n // 2, p))]
        around = (sums[lags + reach - reach // 2] - sums[lags - reach // 2]) / reach
        return float(np.mean(unbiased[lags] - around))

    strengths = [strength(p) for p in related]
    for candidate, own in zip(related, strengths, strict=True):
        if own >= _AS_STRONG * max(strengths):
            return candidate
    return period
