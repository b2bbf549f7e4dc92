"""Interpolation along lines with NaN gaps, from the observed cells on either side."""

from typing import NamedTuple

import numpy as np

from kpdask.kernels.jit import inner_kernel, kernel
from kpdask.kernels.simd import LANES, load, splat, store

# The neighbours on each side, by their rank among the observed cells there.
_LADDER = (0, 1, 2, 4, 8, 16, 32, 64)
# And those at the same time of a season: how many on each side, within how many seasons.
_SAME_PHASE = 3
_SEASONS_SEARCHED = 24
# Added to each variance, as a share of it, so that neighbours that are all but equal can still be solved for.
_JITTER = 1e-10
# A series is calmer at some times than at others. Its usual variance counts as this many neighbours.
_USUAL_NEIGHBOURS = 4.0


def nearest_observed(lines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The places of the last observed cell before each cell and of the first after it: -1 and the length if none."""
    length = lines.shape[-1]
    observed = ~np.isnan(lines)
    places = np.arange(length, dtype=np.int32)
    before = np.full(lines.shape, -1, np.int32)
    after = np.full(lines.shape, length, np.int32)
    before[..., 1:] = np.maximum.accumulate(np.where(observed, places, -1), axis=-1)[..., :-1]
    after[..., -2::-1] = np.minimum.accumulate(np.where(observed, places, length)[..., ::-1], axis=-1)[..., :-1]
    return before, after


@inner_kernel
def _neighbours(
    line: np.ndarray, observed: np.ndarray, after: int, at: int, rungs: int, season: int, reach: int, chosen: np.ndarray
) -> tuple[int, int]:
    """How many are on the ladder, and how many in all.

    A cell is never its own neighbour, so that an estimate means the same at observed cells as at gaps.
    """
    before = after - 1 if np.isnan(line[at]) else after - 2
    count = 0
    for rung in range(rungs):
        for rank in (before - _LADDER[rung], after + _LADDER[rung]):
            if 0 <= rank < len(observed) and abs(observed[rank] - at) <= reach:
                chosen[count] = observed[rank]
                count += 1
    on_ladder = count
    for direction in (-1, 1):
        found = 0
        for seasons in range(1, min(_SEASONS_SEARCHED, reach // season) + 1 if season else 0):
            place = at + direction * seasons * season
            if found == _SAME_PHASE or not 0 <= place < len(line):
                break
            if np.isnan(line[place]):
                continue
            found = found + 1
            is_new = True
            for earlier in range(count):
                is_new &= chosen[earlier] != place
            chosen[count] = place
            # The next place overwrites one that is on the ladder already.
            count += int(is_new)
    return on_ladder, count


@inner_kernel
def _condition(
    line: np.ndarray,
    chosen: np.ndarray,
    on_ladder: int,
    covariance: np.ndarray,
    factor: np.ndarray,
    whitened: np.ndarray,
    room: np.ndarray,
) -> tuple[float, float, float]:
    """The mean and variance of the last chosen cell, and the sum of the others' squared surprises.

    The cells past the ladder take a lane each. They are conditioned on the ladder together, and then on each other.
    """
    count = len(chosen)
    lanes = len(chosen) - on_ladder
    expected = splat(0.0)
    unrest = 0.0
    for i in range(count):
        store(room, i * LANES, splat(0.0))
        for lane in range(lanes):
            room[i, lane] = covariance[np.uint64(abs(chosen[i] - chosen[on_ladder + lane]))]
        pull = load(room, i * LANES)
        for j in range(min(i, on_ladder)):
            pull = pull - load(room, j * LANES) * splat(factor[i, j] if i < on_ladder else room[j, i - on_ladder])
        if i < on_ladder:
            pull = pull * splat(factor[i, i])
            expected = expected + pull * splat(whitened[i])
            unrest = unrest + whitened[i] ** 2
        store(room, i * LANES, pull)
    store(room, count * LANES, expected)
    for i in range(on_ladder, count - 1):
        lane = i - on_ladder
        floor = _JITTER * covariance[0]
        precision = 1 / max(room[i, lane] + floor, floor)
        miss = line[chosen[i]] - room[count, lane]
        gain = load(room, i * LANES) * splat(precision)
        unrest = unrest + miss**2 * precision
        for later in range(i + 1, count):
            store(room, later * LANES, load(room, later * LANES) - gain * splat(room[i, later - on_ladder]))
        store(room, count * LANES, load(room, count * LANES) + gain * splat(miss))
    return room[count, lanes - 1], room[count - 1, lanes - 1], unrest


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
    chosen = np.empty(most, np.int64)
    factored = np.full(most, -1)
    factor = np.empty((most, most))
    whitened = np.empty(most)
    room = np.zeros((most + 1, LANES))
    current = -1
    after = 0
    observed = np.empty(0, np.int64)
    for cell in range(len(places)):
        line = lines[line_of[cell]]
        if line_of[cell] != current:
            current = line_of[cell]
            observed = np.flatnonzero(~np.isnan(line))
            factored[:] = -1
        # The first observed cell past this one, which the cells of a gap share.
        if not (0 < after < len(observed) and observed[after - 1] <= places[cell] < observed[after]):
            after = np.searchsorted(observed, places[cell] + 1)
        on_ladder, count = _neighbours(line, observed, after, places[cell], rungs, season, reach, chosen)
        if len(used):
            for i in range(count):
                used[current, chosen[i]] = True
            continue
        # The cells of one gap share their ladder, and so its Cholesky factor.
        same = 0
        while same < on_ladder and factored[same] == chosen[same]:
            same += 1
        # Unsigned indices spare the checks for negative ones.
        for i in range(np.uint64(same), np.uint64(on_ladder)):
            value = np.float64(line[chosen[i]])
            pivot = covariance[0] * (1 + _JITTER)
            for j in range(i):
                entry = covariance[np.uint64(abs(chosen[i] - chosen[j]))]
                for k in range(j):
                    entry -= factor[i, k] * factor[j, k]
                factor[i, j] = entry * factor[j, j]
                pivot -= factor[i, j] ** 2
                value -= factor[i, j] * whitened[j]
            factor[i, i] = 1 / np.sqrt(max(pivot, _JITTER * covariance[0]))
            factored[i] = chosen[i]
            whitened[i] = value * factor[i, i]
        if same < on_ladder:
            factored[on_ladder:] = -1
        chosen[count] = places[cell]
        mean, variance, unrest = _condition(line, chosen[: count + 1], on_ladder, covariance, factor, whitened, room)
        variance = max(variance, _JITTER * covariance[0]) * (unrest + _USUAL_NEIGHBOURS) / (count + _USUAL_NEIGHBOURS)
        out[0, cell] = mean
        out[1, cell] = variance
        out[2, cell] = count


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


@kernel
def running_means(
    values: np.ndarray, sums: np.ndarray, sites: np.ndarray, steps: np.ndarray, spans: np.ndarray, rows: np.ndarray
) -> None:
    """Begin each row with a one, the values at its site and step, and their means over each span of steps around it."""
    _, length, count = values.shape
    for cell in range(len(rows)):
        site = sites[cell]
        row = rows[cell]
        row[0] = 1
        for column in range(count):
            row[1 + column] = values[site, steps[cell], column]
        for span in range(len(spans)):
            low = max(steps[cell] + spans[span, 0], 0)
            high = min(steps[cell] + spans[span, 1] + 1, length)
            share = 1 / (high - low)
            out = row[1 + (span + 1) * count :]
            for column in range(count):
                out[column] = (sums[site, high, column] - sums[site, low, column]) * share
