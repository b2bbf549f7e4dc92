"""Held-out cells, and what fitted members predict for them."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from math import prod
from typing import Self

import numpy as np

from kpdask.basics import Shape
from kpdask.engine.cells import Cells
from kpdask.engine.core import Engine
from kpdask.engine.staging import assign_folds
from kpdask.geometry.axes import Axes
from kpdask.geometry.panels import Picks, picked, sample_windows
from kpdask.kernels import streams
from kpdask.kernels.folds import FoldRule
from kpdask.method.model.member import Estimate, Estimator, Query
from kpdask.method.settings import Settings

VALIDATION_FOLD = 1
"""The one fold that the default method holds out."""

_WINDOW_ATTEMPTS = 16
# Windows will do if they hold between these multiples of the cells wanted.
_TOO_FEW = 0.3
_TOO_MANY = 1.5
# One freak draw must not throw the next far off, so the span is divided by no less and no more than these.
_LEAST_CORRECTION = 0.5
_MOST_CORRECTION = 4
# With fewer fits than this, the held-out cells are cut even where that repeats some work, so that no core idles.
_FEW_FITS = 3
# On one axis, and in all. Smaller portions would be mostly overhead.
_MOST_CUTS = 3
_MOST_PORTIONS = 16
# In deviations of the data. A symmetric array has each held-out cell twice, and a few wild pairs would choose its fits.
_WILDEST_PAIR = 3.0

LEAST_SKILL = 0.02
"""The share of the mean's squared error that a model must remove to count as having found anything."""


@dataclass(frozen=True)
class HeldOut:
    rule: FoldRule
    windows: Picks
    indices: Picks
    values: np.ndarray
    folds: np.ndarray
    holes: float
    """About how many independent pieces of evidence the cells are."""

    def __len__(self) -> int:
        return len(self.values)

    @property
    def largest_holes(self) -> float:
        """The same, where the few large holes carry the error."""
        return len(self) / self.rule.cells_per_hole()

    @property
    def hole_numbers(self) -> np.ndarray:
        """For each cell, that of the largest kind of hole that it lies in."""
        return self.rule.hole_numbers(max(self.rule.holes, key=prod), self.indices)

    def holes_along(self, axis: int | None) -> np.ndarray:
        """The same for each index along an axis, or for all cells as one."""
        if axis is None:
            return np.array([self.holes])
        counts = np.bincount(self.indices[axis], minlength=self.rule.shape[axis])
        at_least = np.minimum(counts, 1)
        at_edges = np.zeros_like(counts)
        if self.rule.edges is not None:
            at_edges = np.bincount(self.indices[axis], self.rule.edges.cover(self.indices), len(counts))
        return np.maximum((counts - at_edges) / self.rule.cells_per_hole(axis) + np.minimum(at_edges, 1), at_least)

    def without_cosines(self, axes: Axes, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Which cells lie in the data's `count` columns, and for each of those the place of its cosine, or its own."""
        columns = np.zeros(len(self), np.int64) if axes.column is None else self.indices[axes.column]
        cosines = np.arange(len(self))
        for cosine, angle in enumerate(axes.angles, count):
            cosines[columns == angle] = np.flatnonzero(columns == cosine)
        is_real = columns < count
        return is_real, cosines[is_real]

    def has_skill(self, error: float) -> bool:
        """For centred data."""
        return error < (1 - LEAST_SKILL) * self.error(0.0)

    def of_fold(self, fold: int) -> Picks:
        here = self.folds == fold
        return self.indices if here.all() else tuple(index[here] for index in self.indices)

    def only(self, fold: int) -> "HeldOut":
        here = self.folds == fold
        share = np.count_nonzero(here) / max(1, len(self))
        return HeldOut(
            self.rule, self.windows, self.of_fold(fold), self.values[here], self.folds[here], self.holes * share
        )

    def error(self, predicted: np.ndarray | float) -> float:
        """The mean squared error."""
        if not len(self):
            return 0.0
        misses = self.values - predicted
        if self.rule.mirror:
            misses = misses.clip(-_WILDEST_PAIR, _WILDEST_PAIR)
        return float(np.mean(misses**2, dtype=np.float64))


def hold_out(
    engine: Engine, cells: Cells, settings: Settings, rule: FoldRule, folds_used: int, entire: Shape = ()
) -> HeldOut:
    """Deal the cells into folds, and list those of the first `folds_used` that lie in the windows.

    The windows hold the axes `entire` whole.
    """
    assign_folds(engine, cells, rule)
    return engine.each("Choosing held-out cells", _sample_held_out, (rule, entire), [folds_used], cells, settings)[0]


def _sample_held_out(cells: Cells, settings: Settings, shared: tuple[FoldRule, Shape], folds_used: int) -> HeldOut:
    rule, entire = shared
    windows = choose_windows(cells, settings, settings.work.validation_cells, entire)
    return _list_held_out(cells, (rule, windows), folds_used)


def list_held_out(engine: Engine, cells: Cells, rule: FoldRule, windows: Picks, folds_used: int) -> HeldOut:
    return engine.each("Choosing held-out cells", _list_held_out, (rule, windows), [folds_used], cells)[0]


def _list_held_out(cells: Cells, shared: tuple[FoldRule, Picks], folds_used: int) -> HeldOut:
    rule, windows = shared
    rows = cells.lines(windows, with_folds=True)
    held = np.flatnonzero((rows.folds >= 1) & (rows.folds <= folds_used))
    places = (np.searchsorted(rows.starts, held, side="right") - 1) * len(windows[-1]) + rows.columns[held]
    # In a fixed order, so that sums over them do not depend on the tiling.
    order = np.lexsort([places, rows.folds[held]])
    held = held[order]
    indices = picked(windows, places[order])
    counts = [len(np.unique(rule.hole_numbers(hole, indices))) for hole in rule.holes]
    # The effective number of holes, where each shape carries its share of the cells.
    holes = 1 / sum(share**2 / max(1.0, n * share) for share, n in zip(rule.shares, counts, strict=True))
    return HeldOut(rule, windows, indices, rows.values[held], rows.folds[held], holes)


def choose_windows(cells: Cells, settings: Settings, observed: int, entire: Shape, per_axis: int = 4) -> Picks:
    """Where the cells are bunched, a draw can miss them or take far too many, so it may be repeated."""
    staged = cells.staged
    wanted = min(observed, staged.observed)
    span = prod(staged.shape) * wanted / staged.observed
    drawn = []
    for attempt in range(_WINDOW_ATTEMPTS):
        rng = settings.random(streams.window_attempt(attempt))
        windows = sample_windows(staged.shape, span, rng, per_axis, entire)
        ratio = cells.count_within(windows) / wanted
        # The fullest draw that is not too full is the best. Failing that, the least full.
        merit = ratio if ratio <= _TOO_MANY else -ratio
        drawn.append((merit, windows))
        if _TOO_FEW <= ratio <= _TOO_MANY:
            break
        span /= min(_MOST_CORRECTION, max(_LEAST_CORRECTION, ratio))
    _, best = max(drawn, key=lambda draw: draw[0])
    return best


@dataclass(frozen=True)
class Portions:
    """Cells in windows that lie apart, divided among tasks. A small array has one window, and so one portion."""

    numbers: np.ndarray
    """Of each cell's portion."""
    count: int

    @classmethod
    def of(cls, windows: Picks, indices: Picks, along: Sequence[int]) -> Self:
        """They are cut along these axes alone, the earlier ones first. None is empty, unless there are no cells."""
        numbers = np.zeros(len(indices[0]), np.uint8)
        count = 1
        for axis in along:
            picks = windows[axis]
            starts = picks[1:][np.diff(picks) > 1][:_MOST_CUTS]
            if count * (len(starts) + 1) > _MOST_PORTIONS:
                break
            for start in starts:
                numbers[indices[axis] >= start] += count
            count *= len(starts) + 1
        is_used = np.bincount(numbers) > 0
        renumbered = (np.cumsum(is_used) - 1).astype(np.uint8)
        return cls(renumbered[numbers], max(1, int(is_used.sum())))

    def query(self, indices: Picks, portion: int) -> Query:
        here = np.flatnonzero(self.numbers == portion)
        return Query(tuple(index[here] for index in indices))

    def gathered(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        """The results for each portion in turn, with their last axis in the order of the cells."""
        by_portion = np.concatenate(parts, axis=-1)
        if self.count == 1:
            return by_portion
        in_order = np.empty_like(by_portion)
        in_order[..., np.argsort(self.numbers, kind="stable")] = by_portion
        return in_order


def predict_held_out(
    engine: Engine,
    cells: Cells,
    held: HeldOut,
    fits: Sequence[Estimator],
    folds: Sequence[int],
    along: Sequence[Shape] | None = None,
) -> list[Estimate]:
    """Each fit's estimate at the cells of the fold that it left out.

    `along` has, for each fit, the axes along which the cells can be cut without repeating its work.
    """
    cuts = []
    for fold, axes in zip(folds, along or [()] * len(fits), strict=True):
        is_uncut = all(np.ptp(held.windows[axis]) < len(held.windows[axis]) for axis in axes)
        cuts.append((fold, (0,) if is_uncut and len(fits) < _FEW_FITS else axes))
    portions = {(fold, axes): Portions.of(held.windows, held.of_fold(fold), axes) for fold, axes in set(cuts)}
    items = [(number, *cut, portion) for number, cut in enumerate(cuts) for portion in range(portions[cut].count)]
    parts = iter(engine.each("Validating", _predict, (list(fits), held), items, cells))
    estimates = []
    for cut in cuts:
        own = islice(parts, portions[cut].count)
        estimates.append(Estimate(*map(portions[cut].gathered, zip(*own, strict=True))))
    return estimates


def _predict(cells: Cells, shared: tuple[list[Estimator], HeldOut], item: tuple[int, int, Shape, int]) -> Estimate:
    fits, held = shared
    number, fold, along, portion = item
    indices = held.of_fold(fold)
    return fits[number].estimate(cells, Portions.of(held.windows, indices, along).query(indices, portion))


def joined(by_fold: Sequence[Sequence[Estimate]]) -> list[Estimate]:
    """Each member's estimates of successive sets of cells, as one."""
    estimates = []
    for parts in zip(*by_fold, strict=True):
        means, variances, seen = zip(*parts, strict=True)
        estimates.append(Estimate(np.concatenate(means), np.concatenate(variances), np.concatenate(seen)))
    return estimates
