"""Held-out cells, and what fitted members predict for them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np

from kpdask.engine.cells import Cells
from kpdask.engine.core import Engine
from kpdask.engine.staging import assign_folds
from kpdask.geometry.panels import Picks, sample_windows
from kpdask.geometry.tiling import Tiling
from kpdask.kernels.folds import FoldRule
from kpdask.method.model.kronecker.term import Term
from kpdask.method.model.member import Estimate, Member
from kpdask.method.settings import Settings

VALIDATION_FOLD = 1
"""The one fold that the default method holds out."""

_WINDOW_ATTEMPTS = 16

LEAST_SKILL = 0.02
"""The share of the mean's squared error that a model must remove to count as having found anything."""


@dataclass(frozen=True)
class HeldOut:
    rule: FoldRule
    windows: Picks
    indices: Picks
    values: np.ndarray
    folds: np.ndarray

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def holes(self) -> float:
        """About how many independent pieces of evidence the cells are."""
        rule = self.rule
        counts = [len(np.unique(Tiling(rule.shape, hole).number_of(self.indices))) for hole in rule.holes]
        return 1 / sum(share**2 / max(1.0, n * share) for share, n in zip(rule.shares, counts, strict=True))

    def has_skill(self, error: float) -> bool:
        """For centred data."""
        return error < (1 - LEAST_SKILL) * self.error(0.0)

    def of_fold(self, fold: int) -> Picks:
        return tuple(index[self.folds == fold] for index in self.indices)

    def error(self, predicted: np.ndarray | float) -> float:
        return float(np.mean((self.values - predicted) ** 2, dtype=np.float64)) if len(self) else 0.0


def hold_out(engine: Engine, cells: Cells, settings: Settings, rule: FoldRule, folds_used: int) -> HeldOut:
    """Deal the cells into folds, and list those of the first `folds_used` that lie in the windows."""
    assign_folds(engine, cells, rule)
    return engine.each("Choosing held-out cells", _list_held_out, rule, [folds_used], cells, settings)[0]


def _list_held_out(cells: Cells, settings: Settings, rule: FoldRule, folds_used: int) -> HeldOut:
    windows = _choose_windows(cells, settings)
    indices, rows = cells.within(windows, with_folds=True)
    held = np.flatnonzero((rows.folds >= 1) & (rows.folds <= folds_used))
    # In a fixed order, so that sums over them do not depend on the tiling.
    held = held[np.lexsort([index[held] for index in reversed(indices)] + [rows.folds[held]])]
    return HeldOut(rule, windows, tuple(index[held] for index in indices), rows.values[held], rows.folds[held])


def _choose_windows(cells: Cells, settings: Settings) -> Picks:
    """Where the cells are bunched, a draw can miss them or take far too many, so it may be repeated."""
    staged, drawn = cells.staged, []
    wanted = min(settings.effort.validation_cells, staged.observed)
    span = prod(staged.shape) * wanted / staged.observed
    for attempt in range(_WINDOW_ATTEMPTS):
        windows = sample_windows(staged.shape, span, settings.random(attempt, 1))
        ratio = cells.count_within(windows) / wanted
        drawn.append((ratio if ratio <= 1.5 else -ratio, windows))
        if 0.3 <= ratio <= 1.5:
            break
        span /= min(4, max(0.5, ratio))
    return max(drawn, key=lambda draw: draw[0])[1]


def predict_held_out(
    engine: Engine, cells: Cells, held: HeldOut, fits: Sequence[Member | Term], folds: Sequence[int]
) -> list[Estimate]:
    """Each fit's estimate at the cells of the fold that it left out."""
    return engine.each("Validating", _predict, (list(fits), held), list(enumerate(folds)), cells)


def _predict(cells: Cells, shared: tuple[list[Member | Term], HeldOut], item: tuple[int, int]) -> Estimate:
    (fits, held), (number, fold) = shared, item
    return fits[number].estimate(cells, held.of_fold(fold), False, True)
