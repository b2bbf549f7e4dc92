"""A model of a table whose rows are in no order, which fills each row from its own cells alone.

`Model.complete` adapts to each batch: its means, its bounds, the rules that it keeps. This one never does.
"""

from dataclasses import dataclass, replace

import numpy as np

from kpdask.basics import whole
from kpdask.engine.cluster import on_this_thread
from kpdask.geometry.axes import Axes
from kpdask.io.opening import open_source
from kpdask.io.options import ReadOptions
from kpdask.job.fitting import FitJob
from kpdask.job.intake import stage
from kpdask.job.options import FitOptions
from kpdask.job.plan import plan_job
from kpdask.job.workspace import planned_engine
from kpdask.method.auto.fit import fit_auto
from kpdask.method.model.baseline import LINE, MEAN
from kpdask.method.model.ensemble import Ensemble
from kpdask.method.model.fill import OutputRules, fill_box
from kpdask.method.model.preparation import Preparation
from kpdask.method.model.prepared import Prepared, prepare
from kpdask.method.model.rules import NeverFalls
from kpdask.method.settings import Settings

# Bounds the memory of the rows that are filled together.
_BATCH_CELLS = 1_000_000


@dataclass(frozen=True)
class RowModel:
    """It holds neither the fitted rows nor scratch data, so it is small, and pickles as it is."""

    preparation: Preparation
    ensemble: Ensemble

    @classmethod
    def fitted_to(cls, table: np.ndarray, effort: str, seed: int) -> "RowModel":
        """Every column must have an observed cell."""
        length, width = table.shape
        # Shuffled, so that the cells that are held out are like the gaps of any row, even in a sorted table.
        shuffled = np.random.default_rng(seed).permutation(table)
        # A term keeps its short side, which must be the columns. Rows that no one asks for make up the length.
        empty_rows = np.arange(length, width)
        padded = np.pad(shuffled, ((0, len(empty_rows)), (0, 0)), constant_values=np.nan)
        # A spike is known by the rows around it.
        job = FitJob.of(padded, FitOptions(effort=effort, seed=seed, keep_outliers=True))
        settings = replace(job.settings, blocks=((1, width),), has_unordered_rows=True)
        metadata = replace(job.metadata, axes=Axes(time=0, groups=(1,)), unused=(empty_rows,))
        with on_this_thread(), planned_engine((), job.plan(fields=0), None, None) as engine:
            given, _ = stage(engine, job.source)
            outcome = fit_auto(engine, given, settings, metadata)
        return cls(outcome.preparation, _within_rows(outcome.ensemble))

    def filled(self, table: np.ndarray) -> np.ndarray:
        filled = table.copy()
        with_gaps = np.flatnonzero(np.isnan(table).any(axis=1))
        count = max(1, _BATCH_CELLS // table.shape[1])
        for first in range(0, len(with_gaps), count):
            rows = with_gaps[first : first + count]
            filled[rows] = self._filled_batch(table[rows])
        return filled

    def _filled_batch(self, rows: np.ndarray) -> np.ndarray:
        # Staging refuses an array with no observed cell, so a row of means goes first.
        means = np.broadcast_to(self.preparation.mean, rows.shape[1])
        source = open_source(np.vstack([means, rows]), ReadOptions())
        with on_this_thread(), planned_engine((), plan_job(source, Settings(), 1), None, None) as engine:
            given, _ = stage(engine, source)
            prepared = Prepared.of(given, self.preparation, prepare(engine, given, self.preparation))
            ensemble = self.ensemble.transferred(engine, prepared.cells, prepared.cells)
            filled = fill_box(prepared, ensemble, OutputRules("float64"), whole(given.staged.shape))
        return filled.values[1:]


def _within_rows(ensemble: Ensemble) -> Ensemble:
    """Without what joins a row to the next, which a few rows can seem to show by chance."""
    baseline = ensemble.baseline
    if baseline is not None:
        baseline = replace(baseline, choice=np.where(baseline.choice == LINE, MEAN, baseline.choice))
    rules = tuple(rule for rule in ensemble.rules if not isinstance(rule, NeverFalls))
    return replace(ensemble, baseline=baseline, rules=rules)
