"""Columns as mixtures of independent stationary series: the expected values at their gaps, and how to learn the mix."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy
from scipy.fft import irfft, next_fast_len, rfft, rfftfreq
from scipy.linalg import cho_solve_banded, cholesky_banded, eigh
from scipy.sparse.linalg import LinearOperator, cg

from kpdask.basics import cached
from kpdask.kernels.kriging import nearest_observed
from kpdask.method.effort import Effort

# Spectra are averaged over bands of this relative width and at least this many frequencies.
_BAND = 1.25
_FEWEST_FREQUENCIES = 8
# A harmonic's peak is as narrow as a cycle that lasts this many seasons. One too wide, in harmonics, is not kept apart.
_SEASONS_REMEMBERED = 16
_WIDEST_PEAK = 0.2
# Keeps every spectrum invertible.
_LEAST_POWER = 1e-6
# Conjugate gradients stop at about the precision of float32.
_TOLERANCE = 1e-6
# The frequencies at which the rough solver is matched to a spectrum.
_MATCHED_FREQUENCIES = 40
# The fewest gaps between the end of a line and its start, so that neither tells the other.
_SHORTEST_JOIN = 64
# The mixing is judged on steps that have this share of the usual number of columns.
_TRUSTED_SHARE = 0.75


@dataclass(frozen=True)
class Mixing:
    """The series `unmixing @ columns` are independent and stationary. Lines are by column and step, on a circle."""

    unmixing: np.ndarray
    spectra: np.ndarray

    def on(self, steps: int) -> "Mixing":
        known = np.linspace(0, 0.5, self.spectra.shape[1])
        spectra = np.array([np.interp(rfftfreq(steps), known, each) for each in self.spectra], np.float32)
        return Mixing(self.unmixing, spectra)

    @cached
    def given_the_others(self) -> np.ndarray:
        """The spectrum of what the other columns leave unexplained in each."""
        return 1 / (self.unmixing.T**2 @ (1 / self.spectra))

    def filled(self, lines: np.ndarray, iterations: int) -> np.ndarray:
        """The expected values at the gaps, by conjugate gradients from straight lines."""
        is_gap = np.isnan(lines)
        steps = lines.shape[1]
        whole = _joined_up(lines)
        gaps = np.flatnonzero(is_gap)
        is_empty = np.broadcast_to(is_gap.all(axis=0), lines.shape)
        unmixing = self.unmixing.astype(np.float32)
        inverse = 1 / self.spectra
        spread = np.zeros_like(whole)
        by_column = _rough_solver(self.given_the_others, is_gap)
        by_series = _rough_solver(self.spectra, is_empty)
        in_empty_rows = np.flatnonzero(is_empty[is_gap])
        mixing = np.linalg.inv(self.unmixing)

        def pull(dense: np.ndarray) -> np.ndarray:
            return (unmixing.T @ irfft(rfft(unmixing @ dense) * inverse, steps)).ravel()[gaps]

        def pull_of(at_gaps: np.ndarray) -> np.ndarray:
            spread.ravel()[gaps] = at_gaps
            return pull(spread)

        def rough(at_gaps: np.ndarray) -> np.ndarray:
            """Where a whole row is missing, the columns move together far more freely than each can alone."""
            moved = by_column(at_gaps)
            together = mixing.T @ at_gaps[in_empty_rows].reshape(len(lines), -1)
            moved[in_empty_rows] += (mixing @ by_series(together.ravel()).reshape(together.shape)).ravel()
            return moved

        shape = (len(gaps), len(gaps))
        exact = LinearOperator(shape, pull_of, dtype=float)
        near = LinearOperator(shape, rough, dtype=float)
        correction, _ = cg(exact, -pull(whole).astype(float), rtol=_TOLERANCE, maxiter=iterations, M=near)
        whole.ravel()[gaps] += correction
        return whole

    def variance(self, lines: np.ndarray) -> np.ndarray:
        """What is left if the others are known, and more as far as those that matter are missing too."""
        steps = lines.shape[1]
        mixing = np.linalg.inv(self.unmixing)
        before, after = (np.abs(each - np.arange(steps)).astype(np.float32) for each in nearest_observed(lines))
        depth = np.where(np.isnan(lines), before * after / (before + after), np.float32(0))
        ties = (self.unmixing.T * (1 / self.spectra).mean(axis=1)) @ self.unmixing
        ties = (ties**2 / np.diag(ties) * (1 - np.eye(len(ties))) + 1e-30).astype(np.float32)
        ties /= ties.sum(axis=1, keepdims=True)
        missing = ties @ (depth > 0).astype(np.float32)
        shared = np.minimum(depth, ties @ depth / np.maximum(missing, 1e-6))
        alone = _left_after(mixing**2 @ self.spectra, shared, steps)
        return _left_after(self.given_the_others, depth, steps) + missing**2 * alone


def _joined_up(lines: np.ndarray) -> np.ndarray:
    whole = np.nan_to_num(lines)
    for line, is_gap in zip(whole, np.isnan(lines), strict=True):
        if not is_gap.all():
            line[is_gap] = np.interp(np.flatnonzero(is_gap), np.flatnonzero(~is_gap), line[~is_gap])
    return whole


def _rough_solver(spectra: np.ndarray, is_gap: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """For each line's own precision among its gaps, as nearly as ties over one and two steps can give it."""
    some = np.unique(np.geomspace(1, spectra.shape[1] - 1, _MATCHED_FREQUENCIES).astype(int))
    steps = is_gap.shape[1]
    bends = (2 * np.sin(np.pi * some / steps))[:, None] ** [0, 2, 4]
    fits = np.array([scipy.optimize.nnls(bends * power[some, None], np.ones(len(some)))[0] for power in spectra])
    fits[:, 0] += 1e-9 * fits.sum(axis=1)
    # The weights at lags 0, 1 and 2 of the identity, of the second difference, and of its square.
    taps = fits @ [[1, 0, 0], [2, -1, 0], [6, -4, 1]]
    gaps = np.flatnonzero(is_gap)
    bands = np.zeros((3, len(gaps)))
    line = gaps // steps
    for k in range(3):
        first = slice(len(gaps) - k)
        apart = gaps[k:] - gaps[first]
        are_tied = (apart <= 2) & (line[k:] == line[first])
        bands[k, first] = np.where(are_tied, taps[line[first], np.minimum(apart, 2)], 0)
    return partial(cho_solve_banded, (cholesky_banded(bands, lower=True), True), check_finite=False)


def _left_after(spectra: np.ndarray, lags: np.ndarray, steps: int) -> np.ndarray:
    """The variance of each line's values, given one at each of `lags` from them."""
    covariance = irfft(spectra.astype(float), steps)[:, : steps // 2]
    left = covariance[:, :1] - np.maximum(covariance, 0) ** 2 / covariance[:, :1]
    left = np.maximum(np.maximum.accumulate(left, axis=1), 1e-12).astype(np.float32)
    return np.take_along_axis(left, np.clip(np.ceil(lags), 1, steps // 2 - 1).astype(int), axis=1)


def on_a_circle(lines: np.ndarray, season: int) -> np.ndarray:
    """With gaps between the end and the start, and an even number of steps in all."""
    steps = lines.shape[1]
    extra = 2 * next_fast_len((steps + max(_SHORTEST_JOIN, min(2 * season, steps))) // 2, real=True) - steps
    return np.pad(lines, ((0, 0), (0, extra)), constant_values=np.nan)


def _smoothed(powers: np.ndarray, season: int) -> np.ndarray:
    """Periodograms averaged over bands, with the season's harmonics apart."""
    number = np.arange(powers.shape[1])
    cycles = number / (2 * number[-1]) * season
    width = max(1 / _SEASONS_REMEMBERED, cycles[1])
    is_near_harmonic = (np.abs(cycles - cycles.round()) <= width) & (width < _WIDEST_PEAK)
    harmonic = np.where(is_near_harmonic, cycles.round(), 0).astype(int)
    start = _FEWEST_FREQUENCIES / (_BAND - 1)
    band = np.unique((np.log1p(number / start) / np.log(_BAND)).astype(int)[harmonic == 0], return_inverse=True)[1]
    centres = np.log1p(np.bincount(band, number[harmonic == 0]) / np.bincount(band))
    smooth = np.empty(powers.shape, np.float32)
    for power, out in zip(powers, smooth, strict=True):
        means = np.bincount(band, power[harmonic == 0]) / np.bincount(band)
        out[:] = np.exp(np.interp(np.log1p(number), centres, np.log(means + _LEAST_POWER)))
        peaks = np.bincount(harmonic, power) / np.maximum(np.bincount(harmonic), 1)
        out[:] = np.maximum(out, np.where(harmonic > 0, peaks[harmonic], 0))
    return smooth


def _second_moments(lines: np.ndarray) -> np.ndarray:
    return lines.astype(float) @ lines.T / max(1, lines.shape[1]) + _LEAST_POWER * np.eye(len(lines))


def _mixing_of(whole: np.ndarray, trusted: np.ndarray, season: int) -> Mixing:
    """The series that are uncorrelated both in their values and in their steps, judged on the `trusted` steps."""
    level = _second_moments(whole[:, trusted])
    change = _second_moments(np.diff(whole)[:, trusted[1:] & trusted[:-1]])
    _, vectors = eigh(level, change)
    unmixing = vectors.T
    # Signs are fixed, so that rounding cannot change the next draw.
    unmixing *= np.where((unmixing**3).sum(axis=1, keepdims=True) < 0, -1, 1)
    return Mixing(unmixing, _smoothed(np.abs(rfft(unmixing @ whole)) ** 2 / whole.shape[1], season))


def learn_mixing(lines: np.ndarray, season: int, effort: Effort, rng: np.random.Generator) -> Mixing:
    """Each round draws values for the gaps from the last model, and measures the next on the whole."""
    circle = on_a_circle(lines, season)
    is_gap = np.isnan(circle)
    steps = circle.shape[1]
    counts = (~is_gap).sum(axis=0)
    trusted = counts >= _TRUSTED_SHARE * np.median(counts[: lines.shape[1]])
    noise = rfft(rng.standard_normal((effort.cokriging_rounds, *circle.shape), np.float32))
    whole = np.where(is_gap.all(axis=1, keepdims=True), irfft(noise[0], steps), _joined_up(circle))
    mixing = _mixing_of(whole, trusted, season)
    for waves in noise:
        draw = np.linalg.solve(mixing.unmixing, irfft(waves * np.sqrt(mixing.spectra), steps)).astype(np.float32)
        mixing = _mixing_of(draw + mixing.filled(circle - draw, effort.cokriging_iterations), trusted, season)
    return mixing
