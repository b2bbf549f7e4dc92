"""Test a fitted model on new data: hide some of their cells, solve without them, and measure the misses."""

from dataclasses import dataclass, replace
from functools import partial
from math import ceil
from typing import NamedTuple

import numpy as np

from kpdask.basics import Box, whole
from kpdask.engine.cells import FOLDS, Cells
from kpdask.engine.core import Engine
from kpdask.engine.restaging import Remade, restage
from kpdask.geometry.axes import Axes
from kpdask.geometry.tiling import Tiling, box_indices
from kpdask.kernels.tiles import Tile
from kpdask.method.auto.blend.gap_depth import allow_for_depth, may_lie_deeper
from kpdask.method.auto.blend.held_out_errors import judge, measure_misses
from kpdask.method.auto.holdout.survey import begin_training
from kpdask.method.auto.prepare.profile import gaps_to_mimic, profile
from kpdask.method.model.ensemble import Ensemble, covering_factor
from kpdask.method.model.member import Estimate
from kpdask.method.model.prepared import Prepared
from kpdask.method.model.training import Training
from kpdask.method.model.validation import HeldOut, joined, list_held_out, predict_held_out
from kpdask.method.outcome import Verdict
from kpdask.method.settings import Settings

# Folds are added until they hold this many holes, which fix an RMSE to about a twentieth.
_ENOUGH_HOLES = 200
# Fewer held-out cells say less than the fit's own figure does. New steps state theirs however few, with the count.
_FEWEST_CELLS = 10
# Each fold solves the whole history again for the sake of a few steps, so it would soon cost more than their fill.
_MOST_FOLDS_OF_STEPS = 3
# More are taken only for want of so many cells.
_ENOUGH_CELLS_OF_STEPS = 20
# A shorter stretch would test the model without the steps that it draws on.
_SHORTEST_STRETCH = 8
# With fewer cells, the worst tenth of the misses is a handful, and the fit's calibration says more.
_FEWEST_CALIBRATING = 100
# Deep in a hole the last step lacks the next one, which cells beside observed ones cannot show. Without this share
# more variance, its 90% intervals held 80% to 90% on simulated cloudy cubes.
_EXCESS_AT_LAST_STEP = 0.3


@dataclass(frozen=True)
class NewSteps:
    """Those to test, where the others are the model's own history."""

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


def retest(
    engine: Engine,
    ensemble: Ensemble,
    old: Cells,
    new: Prepared,
    settings: Settings,
    free: int | None,
    only: NewSteps | None = None,
) -> Retested:
    """`ensemble` was fitted to `old`. Of large data, only the last stretch along the `free` axis is tested."""
    axes = new.preparation.axes
    shape = new.given.staged.shape
    if only is not None and not _has_cells(engine, new.given, only):
        return Retested()
    cells = replace(new.cells, folds=engine.journal.fresh_name(FOLDS))
    share = settings.work.validation_cells / cells.staged.observed
    window = whole(cells.staged.shape)
    if only is not None:
        tested = _on_grid(axes, only.axis, only.indices)
        if share < 1 and not ensemble.is_tied_to(only.axis, cells.staged.shape):
            window = _last_stretch(cells, only.axis, share, int(tested.max()) + 1, only.cycle)
    elif free is not None and free not in axes.groups and share < 1:
        window = _last_stretch(cells, free, share, cells.staged.shape[free], cycle=1)
    if window != whole(cells.staged.shape):
        cells = _copy(engine, cells, window, fold=0)
    found = profile(engine, new.given, replace(settings, keep_outliers=new.preparation.spikes is None), axes)
    count = axes.columns_in(shape)
    ignored = []
    if only is not None:
        ignored.append((only.axis, _on_grid(axes, only.axis, only.blank) - window[only.axis].start))
    training, _ = begin_training(engine, cells, settings, axes, gaps_to_mimic(found, count), ignored=ignored)
    most_folds = training.held.rule.folds if cells.staged.observed < settings.work.pilot_cells else 1
    if only is None:
        training = training.on_folds(min(most_folds, _folds_for_holes(training.held)))
    else:
        training = _holding_only(training, only.axis, tested - window[only.axis].start, most_folds)
    sizes = np.bincount(training.held.folds, minlength=1)
    fewest_cells = _FEWEST_CELLS if only is None else 1
    if len(training.held) < fewest_cells or sizes.max() == cells.staged.observed:
        return Retested()

    steps = (partial(_predict_fold, training, ensemble, old, fold) for fold in np.flatnonzero(sizes).tolist())
    (estimate,) = joined([engine.journal.step(step) for step in steps])
    misses = measure_misses(training, replace(new, cells=cells), found, estimate).under(ensemble.baseline)
    verdict = judge(misses, found, np.zeros(count, np.int64), has_columns=axes.column is not None)
    if only is not None and verdict.columns is not None:
        observed, gaps = engine.each("Counting", _count_by_column, only, [axes.column], new.given)[0]
        verdict = replace(verdict, columns=replace(verdict.columns, observed=observed, gaps=gaps))
    widening = 1.0
    if only is not None:
        ends_data = tested.max() + 1 == new.cells.staged.shape[only.axis]
        widening = _widening(training.held, estimate, 1 / len(tested) if ends_data else 0.0)
        training = _with_gaps_of_only(training, only.axis)
    if may_lie_deeper(training.held):
        verdict = allow_for_depth(verdict, training, ensemble.transferred(engine, old, cells), estimate.variance)
    return Retested(verdict, widening)


def _on_grid(axes: Axes, axis: int, indices: np.ndarray) -> np.ndarray:
    if axes.steps is None or axes.time != axis:
        return indices
    return axes.steps[indices]


def _widening(held: HeldOut, estimate: Estimate, last_share: float) -> float:
    """`last_share` is that of the tested steps which have none after them."""
    least = 1.0
    if may_lie_deeper(held):
        least += last_share * _EXCESS_AT_LAST_STEP
    if len(held) < _FEWEST_CALIBRATING:
        return least
    return max(least, covering_factor(held.values - estimate.mean, estimate.variance))


def _folds_for_holes(held: HeldOut) -> int:
    return ceil(_ENOUGH_HOLES / max(1.0, held.holes))


def _holding_only(training: Training, axis: int, steps: np.ndarray, most_folds: int) -> Training:
    """With the held-out cells of these steps alone. A few rows of a table may need all the folds."""
    rule = training.held.rule
    windows = (*training.held.windows[:axis], np.sort(steps[steps >= 0]), *training.held.windows[axis + 1 :])
    held_in = partial(list_held_out, training.engine, training.cells, rule, windows)
    held = held_in(1)
    folds = min(most_folds, _MOST_FOLDS_OF_STEPS, _folds_for_holes(held))
    if folds > 1:
        held = held_in(folds)
    while len(held) < _ENOUGH_CELLS_OF_STEPS and folds < rule.folds:
        folds = min(2 * folds, rule.folds)
        held = held_in(folds)
    return replace(training, held=held)


def _with_gaps_of_only(training: Training, axis: int) -> Training:
    """Its windows get some steps before the tested ones, which show the places that are never observed."""
    held = training.held
    tested = held.windows[axis]
    earlier = np.arange(max(0, tested[0] - _SHORTEST_STRETCH), tested[0])
    windows = (*held.windows[:axis], np.append(earlier, tested), *held.windows[axis + 1 :])
    return replace(training, held=replace(held, windows=windows), ignored=[(axis, earlier)])


def _has_cells(engine: Engine, given: Cells, only: NewSteps) -> bool:
    observed, _ = engine.each("Counting", _count_by_column, only, [None], given)[0]
    return bool(observed.any())


def _count_by_column(given: Cells, only: NewSteps, column: int | None) -> np.ndarray:
    """The observed cells and the gaps in the new steps, of each column or of all."""
    shape = given.staged.shape
    counts = np.zeros((2, 1 if column is None else shape[column]), np.int64)
    others = tuple(axis for axis in range(len(shape)) if axis != column)
    for box in given.staged.tiling:
        picks = list(box_indices(box))
        picks[only.axis] = np.intersect1d(picks[only.axis], only.indices)
        if len(picks[only.axis]):
            is_missing = np.isnan(given.dense(tuple(picks)))
            columns = 0 if column is None else picks[column]
            counts[0, columns] += np.sum(~is_missing, axis=others)
            counts[1, columns] += np.sum(is_missing & given.allowed(tuple(picks)), axis=others)
    return counts


def _predict_fold(training: Training, ensemble: Ensemble, old: Cells, fold: int) -> list[Estimate]:
    engine = training.engine
    others = _copy(engine, training.cells, whole(training.cells.staged.shape), fold)
    return predict_held_out(engine, others, training.held, [ensemble.transferred(engine, old, others)], [fold])


def _last_stretch(cells: Cells, axis: int, share: float, stop: int, cycle: int) -> Box:
    box = whole(cells.staged.shape)
    steps = max(_SHORTEST_STRETCH, ceil(share * cells.staged.shape[axis]))
    start = max(0, stop - steps) // cycle * cycle
    return (*box[:axis], slice(start, stop), *box[axis + 1 :])


def _copy(engine: Engine, cells: Cells, window: Box, fold: int) -> Cells:
    """The cells in a window, but for those of `fold`."""
    shape = tuple(span.stop - span.start for span in window)
    tiling = Tiling(shape, tuple(map(min, cells.staged.tiling.tile, shape)))
    origin = tuple(span.start for span in window)
    return restage(engine, cells, tiling, _copied_tile, (origin, fold)).cells(cells)


def _copied_tile(cells: Cells, rule: tuple[tuple[int, ...], int], box: Box) -> Remade:
    origin, fold = rule
    picks = tuple(index + start for index, start in zip(box_indices(box), origin, strict=True))
    lines = cells.lines(picks, with_folds=bool(fold)).without(fold)
    tile = Tile(lines.starts.astype(np.uint32), lines.columns, lines.values)
    return Remade(tile, cells.allowed(picks) if cells.staged.masked else None, np.empty(0, np.int64))
