"""The variance of a fill from how deep it lies in its hole."""

from dataclasses import dataclass

import numpy as np
import scipy

from kpdask.basics import cached
from kpdask.kernels.depths import FAR, look_up_depths, spread_in_frames

LAGS = 2 ** np.arange(13)
# A lag with fewer pairs is not measured, and lines are thinned to about the most, which bounds the time.
_FEWEST_PAIRS = 30
_MOST_PAIRS = 100_000
# A variogram has levelled off at this share of the data's variance.
_LEVELLED = 0.8
# The deepest cells of a trial hole have observed ones all around. As deep in a larger hole, they have them on one side.
_STEEPER = 0.15
# The steps of the gamma regression, and the cells as if by which its powers are drawn to the usual ones.
_STEPS = 6
_PULL_CELLS = 30.0
# Bounds how far one wild miss can move a step, and how steep a power can be.
_LARGEST_EXCESS = 100
_HIGHEST_POWER = 2


def variogram(values: np.ndarray, axis: int) -> np.ndarray:
    """Half the mean squared difference at each of LAGS, and NaN where there are too few pairs."""
    lines = np.moveaxis(values, axis, -1)
    lines = lines.reshape(-1, lines.shape[-1])
    # An odd stride, since an even one could keep to the lines that an interlaced scan has lost.
    lines = lines[:: values.size // _MOST_PAIRS | 1]
    found = np.full(len(LAGS), np.nan)
    for at, lag in enumerate(LAGS[lines.shape[-1] >= 2 * LAGS]):
        squares = (lines[:, lag:] - lines[:, :-lag]) ** 2
        pairs = np.count_nonzero(squares >= 0)
        if pairs >= _FEWEST_PAIRS:
            found[at] = np.nansum(squares, dtype=np.float64) / pairs / 2
    return found


def rising(measured: np.ndarray) -> np.ndarray:
    """The logarithms of a variogram at all LAGS. Past those measured, it keeps its slope up to the data's variance."""
    known = np.flatnonzero(~np.isnan(measured))
    if not len(known):
        return np.zeros(len(LAGS))
    logs = np.maximum.accumulate(np.log(measured[known] + 1e-12))
    slope = (logs[-1] - logs[-3:][0]) / max(1, known[-1] - known[-3:][0])
    steps = np.arange(len(LAGS))
    return np.minimum(np.interp(steps, known, logs) + slope * np.maximum(steps - known[-1], 0), max(0, logs[-1]))


def distances(weight: np.ndarray) -> np.ndarray:
    """Zero at the observed cells, and ready for `spread_in_frames`."""
    # A product, which is faster than a choice among scattered gaps.
    return (weight == 0).astype(np.float32) * np.float32(FAR)


@dataclass(frozen=True)
class Depths:
    """The variance is a product of powers of the variogram, which the data give even at depths that no test reached."""

    variograms: np.ndarray
    """Their logarithms, within a frame and through time."""
    powers: np.ndarray
    """The logarithm of a factor, and then the power at each distance of `look_up_depths`."""

    @cached
    def _logs(self) -> np.ndarray:
        halves = np.arange(2 * FAR + 1) / 2
        lookups = ((0, halves), (0, halves + 0.5), (1, 2 * halves))
        return np.array([np.interp(np.log2(np.maximum(at, 1)), np.log2(LAGS), self.variograms[n]) for n, at in lookups])

    @property
    def reach(self) -> float:
        """The distance at which cells of a frame differ nearly as much as any two."""
        return float(LAGS[np.argmax(np.append(self.variograms[0, :-1], 0) >= np.log(_LEVELLED))])

    def variance(self, distance: np.ndarray) -> np.ndarray:
        return _looked_up(distance, np.exp(self._logs * self.powers[1:, None] + self.powers[0] / 3))

    def of_a_lone_gap(self, has_time: bool) -> float:
        through_time = [0, 1, 0] if has_time else [1]
        distance = np.array(through_time, np.float32).reshape(-1, 1, 1)
        return float(self.variance(distance).max())

    def features(self, weight: np.ndarray, where: np.ndarray) -> np.ndarray:
        distance = distances(weight)
        spread_in_frames(distance)
        alone = (np.exp(self._logs * chosen[:, None]) for chosen in np.eye(3))
        return np.log([_looked_up(distance, tables)[where] for tables in alone], dtype=np.float64).T

    def fitted(self, features: np.ndarray, misses: np.ndarray, has_time: bool) -> "Depths":
        """By gamma regression, with powers that are not negative and that lean towards the frame's own distance."""
        squares = misses.astype(np.float64) ** 2 + 1e-12
        used = np.array([1, 1, 1] if has_time else [1, 0, 0])
        centre = features.mean(axis=0)
        usual = np.array([0.0, 1, 0, 0])
        design = np.column_stack([np.ones(len(squares)), (features - centre) * used])
        powers = usual.copy()
        pull = np.diag([1e-9, 1, 1, 1]) * _PULL_CELLS
        root = np.linalg.cholesky(design.T @ design + pull)
        bounds = ([-np.inf, 0, 0, 0], [np.inf, _HIGHEST_POWER, _HIGHEST_POWER, _HIGHEST_POWER])
        for _ in range(_STEPS):
            powers[0] += np.log(np.mean(squares / np.exp(design @ powers)))
            target = design @ powers + np.minimum(squares / np.exp(design @ powers) - 1, _LARGEST_EXCESS)
            aim = np.linalg.solve(root, design.T @ target + pull @ usual)
            powers = scipy.optimize.lsq_linear(root.T, aim, bounds, method="bvls").x
        if not has_time:
            powers[1] += _STEEPER
        powers[0] += np.log(np.mean(squares / np.exp(design @ powers))) - centre @ powers[1:]
        return Depths(self.variograms, powers)


def _looked_up(distance: np.ndarray, tables: np.ndarray) -> np.ndarray:
    out = np.empty(distance.shape, np.float32)
    look_up_depths(distance.reshape(len(out), -1), tables.astype(np.float32), out.reshape(len(out), -1))
    return out
