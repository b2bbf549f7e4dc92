"""Interpolation along lines with NaN gaps, from the observed cells on either side."""

from typing import NamedTuple

import numpy as np

from kpdask.kernels.jit import kernel

# The neighbours on each side, by their rank among the observed cells there.
_LADDER = (0, 1, 2, 4, 8, 16, 32, 64)
# And those at the same time of a season: how many on each side, within how many seasons.
_SAME_PHASE, _SEASONS_SEARCHED = 3, 24
_JITTER = 1e-10
# A series is calmer at some times than at others. Its usual variance counts as this many neighbours.
_USUAL_NEIGHBOURS = 4.0


def nearest_observed(lines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The places of the last observed cell before each cell and of the first after it: -1 and the length if none."""
    length, observed = lines.shape[-1], ~np.isnan(lines)
    places = np.arange(length, dtype=np.int32)
    before, after = np.full(lines.shape, -1, np.int32), np.full(lines.shape, length, np.int32)
    before[..., 1:] = np.maximum.accumulate(np.where(observed, places, -1), axis=-1)[..., :-1]
    after[..., -2::-1] = np.minimum.accumulate(np.where(observed, places, length)[..., ::-1], axis=-1)[..., :-1]
    return before, after


@kernel
def _neighbours(
    line: np.ndarray, observed: np.ndarray, at: int, rungs: int, season: int, reach: int, chosen: np.ndarray
) -> int:
    """A cell is never its own neighbour, so that an estimate means the same at observed cells as at gaps."""
    after = np.searchsorted(observed, at + 1)
    before, count = after - 1 - (not np.isnan(line[at])), 0
    for rung in range(rungs):
        for rank in (before - _LADDER[rung], after + _LADDER[rung]):
            if 0 <= rank < len(observed) and abs(observed[rank] - at) <= reach:
                chosen[count] = observed[rank]
                count += 1
    for direction in (-1, 1):
        found = 0
        for seasons in range(1, min(_SEASONS_SEARCHED, reach // season) + 1 if season else 0):
            place = at + direction * seasons * season
            if found == _SAME_PHASE or not 0 <= place < len(line):
                break
            if np.isnan(line[place]):
                continue
            found, is_new = found + 1, True
            for earlier in range(count):
                is_new &= chosen[earlier] != place
            chosen[count] = place
            count += is_new
    return count


@kernel
def _krige(
    lines: np.ndarray,
    line_of: np.ndarray,
    places: np.ndarray,
    covariance: np.ndarray,
    rungs: int,
    season: int,
    reach: int,
    out: np.ndarray,
    used: np.ndarray,
) -> None:
    most = 2 * (rungs + _SAME_PHASE) + 1
    chosen, factored = np.empty(most, np.int64), np.full(most, -1)
    factor, whitened, pull = np.empty((most, most)), np.empty(most), np.empty(most)
    current, observed = -1, np.empty(0, np.int64)
    for cell in range(len(places)):
        line = lines[line_of[cell]]
        if line_of[cell] != current:
            current, observed = line_of[cell], np.flatnonzero(~np.isnan(line))
            factored[:] = -1
        count = _neighbours(line, observed, places[cell], rungs, season, reach, chosen)
        if len(used):
            for i in range(count):
                used[current, chosen[i]] = True
            continue
        # The cells of one gap share their first neighbours, and so the first rows of the Cholesky factor.
        same = 0
        while same < count and factored[same] == chosen[same]:
            same += 1
        for i in range(same, count):
            value = np.float64(line[chosen[i]])
            pivot = covariance[0] * (1 + _JITTER)
            for j in range(i):
                entry = covariance[abs(chosen[i] - chosen[j])]
                for k in range(j):
                    entry -= factor[i, k] * factor[j, k]
                factor[i, j] = entry * factor[j, j]
                pivot -= factor[i, j] ** 2
                value -= factor[i, j] * whitened[j]
            factor[i, i] = 1 / np.sqrt(max(pivot, _JITTER * covariance[0]))
            factored[i], whitened[i] = chosen[i], value * factor[i, i]
        if same < count:
            factored[count:] = -1
        mean, variance, unrest = 0.0, covariance[0], _USUAL_NEIGHBOURS
        for i in range(count):
            entry = covariance[abs(chosen[i] - places[cell])]
            for j in range(i):
                entry -= factor[i, j] * pull[j]
            pull[i] = entry * factor[i, i]
            mean, variance = mean + pull[i] * whitened[i], variance - pull[i] ** 2
            unrest += whitened[i] ** 2
        variance = max(variance, _JITTER * covariance[0]) * unrest / (count + _USUAL_NEIGHBOURS)
        out[0, cell], out[1, cell], out[2, cell] = mean, variance, count


class Neighbourhood(NamedTuple):
    rungs: int
    season: int
    reach: int

    def krige(self, lines: np.ndarray, line_of: np.ndarray, places: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        """The mean, the variance and the number of neighbours of each cell, which must be sorted by line.

        The lines have mean zero, and `covariance` holds every lag up to twice the reach.
        """
        out = np.empty((3, len(places)))
        _krige(*_typed(lines, line_of, places), covariance, *self, out, np.empty((0, 0), bool))
        return out

    def cells_used(self, lines: np.ndarray, line_of: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Where `krige` would look."""
        used = np.zeros(lines.shape, bool)
        _krige(*_typed(lines, line_of, places), np.empty(0), *self, np.empty((0, 0)), used)
        return used

    def check(self) -> None:
        if not (1 <= self.rungs <= len(_LADDER) and self.season >= 0 and self.reach >= 1):
            raise ValueError("the neighbourhood is impossible")


def _typed(lines: np.ndarray, line_of: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, ...]:
    """One signature, so that the kernel is compiled once."""
    return np.ascontiguousarray(lines, np.float64), line_of.astype(np.int64), places.astype(np.int64)
