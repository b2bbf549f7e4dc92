"""Test a fitted model on new data: hide some of their cells, solve without them, and measure the misses."""

from dataclasses import replace
from functools import partial
from math import ceil

import numpy as np

from kpdask.basics import Box, whole
from kpdask.engine.cells import FOLDS, Cells
from kpdask.engine.core import Engine
from kpdask.engine.restaging import Remade, restage
from kpdask.geometry.tiling import Tiling, box_indices
from kpdask.kernels.tiles import Tile
from kpdask.method.auto.blend.gap_depth import allow_for_depth, may_lie_deeper
from kpdask.method.auto.blend.held_out_errors import judge, measure_misses
from kpdask.method.auto.holdout.survey import begin_training
from kpdask.method.auto.prepare.profile import Profile, gaps_to_mimic, profile
from kpdask.method.model.ensemble import Ensemble
from kpdask.method.model.member import Estimate
from kpdask.method.model.prepared import Prepared
from kpdask.method.model.training import Ignored, Training
from kpdask.method.model.validation import HeldOut, joined, predict_held_out
from kpdask.method.outcome import Verdict
from kpdask.method.settings import Settings

# Folds are added until they hold this many holes, which fix an RMSE to about a twentieth.
_ENOUGH_HOLES = 200
# Fewer held-out cells say less than the fit's own figure does.
_FEWEST_CELLS = 10
# A shorter stretch would test the model without the steps that it draws on.
SHORTEST_STRETCH = 8


def retest(
    engine: Engine, ensemble: Ensemble, old: Cells, new: Prepared, settings: Settings, free: int | None
) -> Verdict | None:
    """`ensemble` was fitted to `old`. Of large data, only the last stretch along the `free` axis is tested."""
    cells = replace(new.cells, folds=engine.journal.fresh_name(FOLDS))
    share = settings.work.validation_cells / cells.staged.observed
    if free is not None and free not in new.preparation.axes.groups and share < 1:
        stretch = last_stretch(cells, free, share, cells.staged.shape[free], cycle=1)
        cells = copied(engine, cells, stretch, fold=0)
        new = replace(new, preparation=new.preparation.within(stretch))
    training, found = begin_retest(engine, new, cells, settings)
    training = training.on_folds(folds_for_holes(training, training.held))
    if len(training.held) < _FEWEST_CELLS:
        return None
    measured = measure(training, ensemble, old, new, found)
    if measured is None:
        return None
    return at_real_depth(training, ensemble, old, *measured)


def begin_retest(
    engine: Engine, new: Prepared, cells: Cells, settings: Settings, ignored: Ignored = ()
) -> tuple[Training, Profile]:
    """`cells` are the prepared ones of `new`, or a stretch of them."""
    axes = new.preparation.axes
    found = profile(engine, new.given, replace(settings, keep_outliers=new.preparation.spikes is None), axes)
    gaps = gaps_to_mimic(found, axes.columns_in(new.given.staged.shape))
    training, _ = begin_training(engine, cells, settings, axes, gaps, ignored=ignored)
    return training, found


def folds_for_holes(training: Training, first_fold: HeldOut) -> int:
    """Large data get one."""
    if training.cells.staged.observed >= training.effort.pilot_cells:
        return 1
    return min(first_fold.rule.folds, ceil(_ENOUGH_HOLES / max(1.0, first_fold.holes)))


def measure(
    training: Training, ensemble: Ensemble, old: Cells, new: Prepared, found: Profile
) -> tuple[Verdict, Estimate] | None:
    """None if no cell is held out, or one fold has them all."""
    sizes = np.bincount(training.held.folds, minlength=1)
    if sizes.max() in (0, training.cells.staged.observed):
        return None
    steps = (partial(_predict_fold, training, ensemble, old, fold) for fold in np.flatnonzero(sizes).tolist())
    (estimate,) = joined([training.engine.journal.step(step) for step in steps])
    misses = measure_misses(training, replace(new, cells=training.cells), found, estimate).under(ensemble.baseline)
    axes = new.preparation.axes
    no_outliers = np.zeros(axes.columns_in(new.given.staged.shape), np.int64)
    return judge(misses, found, no_outliers, has_columns=axes.column is not None), estimate


def at_real_depth(training: Training, ensemble: Ensemble, old: Cells, verdict: Verdict, estimate: Estimate) -> Verdict:
    if not may_lie_deeper(training.held):
        return verdict
    solved = ensemble.transferred(training.engine, old, training.cells)
    return allow_for_depth(verdict, training, solved, estimate.variance)


def _predict_fold(training: Training, ensemble: Ensemble, old: Cells, fold: int) -> list[Estimate]:
    engine = training.engine
    others = copied(engine, training.cells, whole(training.cells.staged.shape), fold)
    return predict_held_out(engine, others, training.held, [ensemble.transferred(engine, old, others)], [fold])


def last_stretch(cells: Cells, axis: int, share: float, stop: int, cycle: int) -> Box:
    box = whole(cells.staged.shape)
    steps = max(SHORTEST_STRETCH, ceil(share * cells.staged.shape[axis]))
    start = max(0, stop - steps) // cycle * cycle
    return (*box[:axis], slice(start, stop), *box[axis + 1 :])


def copied(engine: Engine, cells: Cells, window: Box, fold: int) -> Cells:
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
