"""Test a fitted model on new steps that come with some of its own history. Only the new ones' cells are judged."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from kpdask.engine.cells import FOLDS, Cells
from kpdask.engine.core import Engine
from kpdask.geometry.axes import Axes
from kpdask.geometry.tiling import box_indices
from kpdask.method.auto.blend.gap_depth import may_lie_deeper
from kpdask.method.auto.retest import (
    SHORTEST_STRETCH,
    at_real_depth,
    begin_retest,
    copied,
    folds_for_holes,
    last_stretch,
    measure,
)
from kpdask.method.model.ensemble import Ensemble, covering_factor
from kpdask.method.model.member import Estimate
from kpdask.method.model.prepared import Prepared
from kpdask.method.model.training import Training
from kpdask.method.model.validation import HeldOut, list_held_out
from kpdask.method.outcome import Verdict
from kpdask.method.settings import Settings

# Each fold solves the whole history again for the sake of a few steps, so it would soon cost more than their fill.
_MOST_FOLDS = 3
# More are taken only for want of so many cells.
_ENOUGH_CELLS = 20
# With fewer cells, the worst tenth of the misses is a handful, and the fit's calibration says more.
_FEWEST_CALIBRATING = 100
# Deep in a hole the last step lacks the next one, which cells beside observed ones cannot show. Without this share
# more variance, its 90% intervals held 80% to 90% on simulated cloudy cubes.
_EXCESS_AT_LAST_STEP = 0.3


@dataclass(frozen=True)
class NewSteps:
    axis: int
    indices: np.ndarray
    cycle: int
    """A stretch of the data must begin at a multiple of this."""
    blank: np.ndarray
    """Whole images without a cell. Holes as large would test the others for gaps that they do not have."""


class Retested(NamedTuple):
    verdict: Verdict | None = None
    widening: float = 1.0
    """What the variance must be multiplied by."""


def retest_steps(
    engine: Engine, ensemble: Ensemble, old: Cells, new: Prepared, settings: Settings, steps: NewSteps
) -> Retested:
    """`ensemble` was fitted to `old`. The error is stated on however few cells, since a night may have no more."""
    axes = new.preparation.axes
    axis = steps.axis
    ((observed, gaps),) = engine.each("Counting", _count_by_column, steps, [axes.column], new.given)
    if not observed.any():
        return Retested()
    tested = _on_grid(axes, axis, steps.indices)
    cells = replace(new.cells, folds=engine.journal.fresh_name(FOLDS))
    share = settings.work.validation_cells / cells.staged.observed
    start = 0
    if share < 1 and not ensemble.is_tied_to(axis, cells.staged.shape):
        stretch = last_stretch(cells, axis, share, int(tested.max()) + 1, steps.cycle)
        cells = copied(engine, cells, stretch, fold=0)
        new = replace(new, preparation=new.preparation.within(stretch))
        start = stretch[axis].start
    ignored = [(axis, _on_grid(axes, axis, steps.blank) - start)]
    training, found = begin_retest(engine, new, cells, settings, ignored)
    training = _holding_only(training, axis, np.sort(tested[tested >= start]) - start)
    measured = measure(training, ensemble, old, new, found)
    if measured is None:
        return Retested()

    verdict, estimate = measured
    if verdict.columns is not None:
        verdict = replace(verdict, columns=replace(verdict.columns, observed=observed, gaps=gaps))
    verdict = at_real_depth(_with_earlier_steps(training, axis), ensemble, old, verdict, estimate)
    ends_data = tested.max() + 1 == new.cells.staged.shape[axis]
    return Retested(verdict, _widening(training.held, estimate, 1 / len(tested) if ends_data else 0.0))


def _on_grid(axes: Axes, axis: int, indices: np.ndarray) -> np.ndarray:
    if axes.steps is None or axes.time != axis:
        return indices
    return axes.steps[indices]


def _count_by_column(given: Cells, steps: NewSteps, column: int | None) -> np.ndarray:
    """The observed cells and the gaps in the new steps, of each column or of all."""
    shape = given.staged.shape
    counts = np.zeros((2, 1 if column is None else shape[column]), np.int64)
    others = tuple(axis for axis in range(len(shape)) if axis != column)
    for box in given.staged.tiling:
        picks = list(box_indices(box))
        picks[steps.axis] = np.intersect1d(picks[steps.axis], steps.indices)
        if len(picks[steps.axis]):
            is_missing = np.isnan(given.dense(tuple(picks)))
            columns = 0 if column is None else picks[column]
            counts[0, columns] += np.sum(~is_missing, axis=others)
            counts[1, columns] += np.sum(is_missing & given.allowed(tuple(picks)), axis=others)
    return counts


def _holding_only(training: Training, axis: int, steps: np.ndarray) -> Training:
    """With the held-out cells of these steps alone. A few rows of a table may need all the folds."""
    rule = training.held.rule
    windows = (*training.held.windows[:axis], steps, *training.held.windows[axis + 1 :])
    held_in = partial(list_held_out, training.engine, training.cells, rule, windows)
    held = held_in(1)
    folds = min(_MOST_FOLDS, folds_for_holes(training, held))
    if folds > 1:
        held = held_in(folds)
    while len(held) < _ENOUGH_CELLS and folds < rule.folds:
        folds = min(2 * folds, rule.folds)
        held = held_in(folds)
    return replace(training, held=held)


def _with_earlier_steps(training: Training, axis: int) -> Training:
    """Their gaps do not count, but they show which places are never observed."""
    held = training.held
    tested = held.windows[axis]
    earlier = np.arange(max(0, tested[0] - SHORTEST_STRETCH), tested[0])
    windows = (*held.windows[:axis], np.append(earlier, tested), *held.windows[axis + 1 :])
    return replace(training, held=replace(held, windows=windows), ignored=[(axis, earlier)])


def _widening(held: HeldOut, estimate: Estimate, last_share: float) -> float:
    """`last_share` is that of the tested steps which have none after them."""
    least = 1.0
    if may_lie_deeper(held):
        least += last_share * _EXCESS_AT_LAST_STEP
    if len(held) < _FEWEST_CALIBRATING:
        return least
    return max(least, covering_factor(held.values - estimate.mean, estimate.variance))
