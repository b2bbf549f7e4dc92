"""Learn the laws from held-out errors, and turn those errors into normal scores."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from kpdask.basics import Z90
from kpdask.method.draws.laws import NEAR, SCORES, Laws, Placed, room_of
from kpdask.method.draws.outlook import Outlook

# The laws of the columns that have none of their own, and the number of the first own one.
_SHARED_PLAIN, _SHARED_BINNED, _FIRST_OWN = range(3)
# A column is binned if it is transformed, or if this share of its fills are near a bound.
_NEAR_SHARE = 0.02
# Fewer cells show too little of a law's tails. A column with fewer shares a law with the others that have.
_CELLS_PER_LAW = 250
# With more columns, the tables of their laws would outweigh the model.
_MOST_OWN_LAWS = 256
# By room to the bounds, and within each by level.
_MOST_BINS = (16, 4)
# A plain law is drawn towards the normal one as if by this many holes.
_NORMAL_HOLES = 50
# The edges of bins lie at even steps of the normal score, out to this, so that the extremes have bins of their own.
_OUTERMOST_SCORE = 2.5
# In a law that is plain or shared, no miss counts for more deviations. A wild one would come back in unlike cells.
_WILDEST = 12.0
# Most fills have no tilt, so one must stand out by so many standard errors.
_TILT_ERRORS = 2.0
# A larger doubt comes of one wild miss, and would widen every cell's interval.
_MOST_DOUBT = 0.3


class HeldErrors(NamedTuple):
    outlook: Outlook
    truth: np.ndarray
    holes: np.ndarray
    """The number of each cell's hole. Errors in one hole are not independent."""

    def at(self, where: np.ndarray) -> "HeldErrors":
        return HeldErrors(self.outlook.at(where), self.truth[where], self.holes[where])


def fit_laws(held: HeldErrors, is_transformed: np.ndarray) -> tuple[Laws, np.ndarray, np.ndarray]:
    """With each held-out cell's normal score, and how much of the noise behind it that shows. A bound hides some."""
    of_column, is_binned = _laws_of_columns(held.outlook, is_transformed)
    laws = _with_bins(held.outlook, of_column, is_binned)
    by_law = _grouped(of_column[held.outlook.column], len(is_binned))
    for law in np.flatnonzero(~is_binned).tolist():
        laws.tilts[law] = _tilt_of(held.at(by_law[law]))
    placed = laws.placed(held.outlook)
    misses = _misses_of(held, placed)
    scores = np.zeros(len(misses))
    loadings = np.ones(len(misses))
    for row, own in enumerate(_grouped(placed.rows, len(laws.quantiles))):
        if len(own):
            laws.quantiles[row] = np.quantile(misses[own], ndtr(SCORES), method="hazen")
            scores[own] = _normal_scores(misses[own])
            loadings[own] = np.mean(scores[own] ** 2)
    for law, own in enumerate(by_law):
        if len(own) and is_binned[law]:
            laws.doubts[law] = _doubt_of(held.at(own))
            if law == _SHARED_BINNED:
                rows = np.unique(placed.rows[own])
                laws.quantiles[rows] = laws.quantiles[rows].clip(-_WILDEST, _WILDEST)
        elif len(own):
            row = laws.first_rows[law, 0]
            laws.quantiles[row] = _with_stated_intervals(laws.quantiles[row], len(np.unique(held.holes[own])))
    return laws, scores, loadings


def _grouped(numbers: np.ndarray, count: int) -> list[np.ndarray]:
    """The places of each number."""
    return np.split(np.argsort(numbers, kind="stable"), np.cumsum(np.bincount(numbers, minlength=count))[:-1])


def _laws_of_columns(outlook: Outlook, is_transformed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The number of each column's law, and whether each law is binned."""
    count = len(is_transformed)
    is_near = np.minimum(outlook.fill - outlook.low, outlook.high - outlook.fill) < NEAR * outlook.std
    cells = np.bincount(outlook.column, minlength=count)
    needs_bins = is_transformed | (np.bincount(outlook.column, is_near, count) > _NEAR_SHARE * cells)
    has_own = (cells >= _CELLS_PER_LAW) & (count <= _MOST_OWN_LAWS)
    can_share_bins = cells[needs_bins & ~has_own].sum() >= _CELLS_PER_LAW
    of_column = np.where(needs_bins & can_share_bins, _SHARED_BINNED, _SHARED_PLAIN)
    of_column[has_own] = _FIRST_OWN + np.arange(np.count_nonzero(has_own))
    return of_column, np.array([False, can_share_bins, *needs_bins[has_own]])


def _with_bins(outlook: Outlook, of_column: np.ndarray, is_binned: np.ndarray) -> Laws:
    """Its quantiles are those of the normal law."""
    most_rooms, most_levels = _MOST_BINS
    room_edges = np.full((len(is_binned), most_rooms - 1), np.inf)
    level_edges = np.full((len(is_binned), most_rooms, most_levels - 1), np.inf)
    for law in np.flatnonzero(is_binned):
        own = outlook.at(of_column[outlook.column] == law)
        rooms = room_of(own)
        room_edges[law] = _edges_of(rooms, most_rooms)
        for room, places in enumerate(_grouped(np.searchsorted(room_edges[law], rooms), most_rooms)):
            level_edges[law, room] = _edges_of(own.level[places], most_levels)
    return Laws.normal(of_column, is_binned, room_edges, level_edges)


def _edges_of(values: np.ndarray, most_bins: int) -> np.ndarray:
    """Rising, and then infinite. Every bin has enough cells for a law."""
    edges = np.full(most_bins - 1, np.inf)
    ordered = np.sort(values[np.isfinite(values)])
    outermost = _OUTERMOST_SCORE * (1 - 2 / most_bins)
    wanted = ndtr(np.linspace(-outermost, outermost, most_bins - 1)) * len(ordered)
    used = 0
    below = 0
    for place in wanted.astype(int):
        place = max(place, below + _CELLS_PER_LAW)
        if place > len(ordered) - _CELLS_PER_LAW:
            break
        with_ties = int(np.searchsorted(ordered, ordered[place - 1], side="right"))
        if with_ties <= len(ordered) - _CELLS_PER_LAW:
            edges[used] = (ordered[with_ties - 1] + ordered[with_ties]) / 2
            used += 1
            below = with_ties
    return edges


def _tilt_of(held: HeldErrors) -> np.ndarray:
    """A row of `Laws.tilts`, with as much of the slope as lies beyond chance."""
    outlook = held.outlook
    if len(held.truth) < _CELLS_PER_LAW or not np.ptp(outlook.level):
        return np.zeros(4)
    misses = np.clip((held.truth - outlook.fill) / outlook.std, -NEAR, NEAR)
    centred = outlook.level - outlook.level.mean()
    products = centred * (misses - misses.mean())
    chance = _TILT_ERRORS * _standard_error(products, held.holes)
    if abs(products.sum()) <= chance:
        return np.zeros(4)
    slope = (1 - (chance / products.sum()) ** 2) * products.sum() / np.sum(centred**2)
    return np.array([slope, outlook.level.min(), outlook.level.mean(), outlook.level.max()])


def _standard_error(terms: np.ndarray, holes: np.ndarray) -> float:
    """That of their sum."""
    by_hole = np.bincount(np.unique(holes, return_inverse=True)[1], terms - terms.mean())
    return float(np.linalg.norm(by_hole))


def _misses_of(held: HeldErrors, placed: Placed) -> np.ndarray:
    outlook = held.outlook
    apart = held.truth - placed.middle
    units = np.where(apart < 0, placed.down, placed.up)
    misses = apart / np.where(units > 0, units, np.inf)
    # Exactly, so that they tie, and also where the fill itself is at the bound.
    misses[(held.truth <= outlook.low) & (placed.down < outlook.std)] = -NEAR
    misses[(held.truth >= outlook.high) & (placed.up < outlook.std)] = NEAR
    return misses


def _normal_scores(misses: np.ndarray) -> np.ndarray:
    """Misses that tie get the mean of the scores that they span."""
    _, which, counts = np.unique(misses, return_inverse=True, return_counts=True)
    bounds = ndtri(np.append(0, np.cumsum(counts)) / len(misses))
    densities = np.exp(-(bounds**2) / 2) / np.sqrt(2 * np.pi)
    return (-np.diff(densities) / counts * len(misses))[which]


def _with_stated_intervals(quantiles: np.ndarray, holes: int) -> np.ndarray:
    """With a mean of zero, and the 90% interval of the normal law."""
    width = np.diff(np.interp([-Z90, Z90], SCORES, quantiles))[0] / (2 * Z90)
    if not width > 0:
        return SCORES
    trust = holes / (holes + _NORMAL_HOLES)
    scaled = np.clip((quantiles - np.median(quantiles)) / width, -_WILDEST, _WILDEST)
    centred = scaled - np.average(scaled, weights=np.exp(-(SCORES**2) / 2))
    return trust * centred + (1 - trust) * SCORES


def _doubt_of(held: HeldErrors) -> float:
    """The standard error of the sum of the misses, as a share of those that lie above their fills."""
    apart = held.truth - held.outlook.fill
    above = apart.clip(min=0).sum()
    return min(_MOST_DOUBT, _standard_error(apart, held.holes) / above) if above else 0.0
