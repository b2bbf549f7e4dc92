"""From a source to a fitted model, or to a ranking of configurations."""

from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from kpdask.diagnostics.blind_spots import unobserved_places, unobserved_times
from kpdask.diagnostics.extrapolation import extrapolated_gaps
from kpdask.diagnostics.predictors_text import describe_predictors
from kpdask.diagnostics.rules_text import averaged_classes, list_rules
from kpdask.diagnostics.summary import selection_table, summarise_fit, validation_table
from kpdask.diagnostics.verdict import column_table, concerns_of, found_nothing
from kpdask.engine.cells import Cells
from kpdask.engine.core import Engine
from kpdask.engine.progress import log
from kpdask.engine.restaging import with_last_axis
from kpdask.errors import OptionError, warn, without_secrets
from kpdask.geometry.plan import Plan
from kpdask.io.arrays.stacks import with_variable_axis
from kpdask.io.opening import open_source
from kpdask.io.options import ReadOptions
from kpdask.io.source import Listed, Source
from kpdask.job.checks import checked_settings
from kpdask.job.enclosure import enclosure_of
from kpdask.job.intake import TimedSource, stage
from kpdask.job.metadata import metadata_for
from kpdask.job.options import CompleteOptions, FitOptions, SelectOptions
from kpdask.job.output_rules import output_rules_for
from kpdask.job.plan import plan_job
from kpdask.job.predictors import stage_predictors
from kpdask.job.results import Fitted, with_history_line, with_shown_columns
from kpdask.job.workspace import planned_engine
from kpdask.method.auto.fit import fit_auto
from kpdask.method.auto.prepare.columns import Metadata
from kpdask.method.auto.prepare.value_kinds import is_lone_angle
from kpdask.method.criterion import candidates_for, rank_candidates
from kpdask.method.least_errors import with_least_errors
from kpdask.method.model.fill import OutputRules
from kpdask.method.model.layers import Layers
from kpdask.method.model.prepared import Prepared
from kpdask.method.outcome import Outcome
from kpdask.method.paper.fit import fit_paper
from kpdask.method.settings import CIRCLE, PAPER, Settings
from kpdask.options import declared


@dataclass(frozen=True)
class FitJob:
    """An opened source, with options that have been checked against it. No cell has been staged yet."""

    timed: TimedSource
    options: CompleteOptions
    settings: Settings
    metadata: Metadata
    rules: OutputRules

    @classmethod
    def of(cls, source: Any, given: FitOptions) -> "FitJob":
        options = given.part(CompleteOptions)
        opened = open_source(source, options.part(ReadOptions))
        kinds = {name.replace("/", "_"): kind for name, kind in options.named_kinds.items()}
        if opened.predictors and options.method == PAPER:
            raise OptionError("--using goes with the default method. The paper's fits the data as they are.")
        is_series_with_predictors = opened.predictors and len(opened.labels.shape) == 1 and options.block is None
        if (kinds == {opened.labels.name: CIRCLE} or is_series_with_predictors) and not opened.labels.variables:
            # An angle is fitted as two columns, and a series beside its predictors. They need an axis to lie along.
            opened = with_variable_axis(opened)
        needs_positions = options.method == PAPER or options.block is not None or options.inside
        timed = TimedSource.of(opened, options.regular, ids=None if needs_positions else ())
        metadata = replace(metadata_for(timed.labels, timed.timeline, options), unused=timed.unused)
        rules = output_rules_for(timed.labels, timed.timeline, options, timed.odd_cells)
        settings = checked_settings(timed.source.labels.shape, options)
        return cls(timed, options, settings, metadata, rules)

    @property
    def source(self) -> Source:
        return self.timed.source

    def plan(self, fields: int) -> Plan:
        return plan_job(self.source, self.settings, fields, self.timed.shown_labels.shape)

    @property
    def recorded_options(self) -> dict[str, Any]:
        """The options that affect the result, fit for JSON."""
        names = [field.name for field, option in declared(self.options) if option.shapes_result]
        record = {name: getattr(self.options, name) for name in names}
        record["block"] = self.settings.blocks or None
        record["criterion"] = self.settings.criterion
        if self.options.snaps:
            record["snaps"] = True
        if record["missing"]:
            record["missing"] = [str(value) for value in record["missing"]]
        if record["mask"] is not None:
            record["mask"] = _describe_mask(record["mask"])
        return record

    def fit(self, engine: Engine, fingerprint: str | None = None) -> Fitted:
        """Stage the source, run the method, and give an account of what it found."""
        given, notes, warnings = self.timed.stage(engine, fingerprint, self.settings.method != PAPER)
        may_change_axes = not (self.settings.method == PAPER or self.settings.blocks or self.timed.numbering)
        if may_change_axes and is_lone_angle(engine, given, self.settings, self.metadata):
            as_angle = FitJob.of(self.source, replace(self.options, angle=self.timed.labels.name))
            given = engine.journal.step(partial(with_last_axis, engine, given)).cells(given)
            return replace(as_angle, options=self.options)._fit_staged(engine, given, notes, warnings)
        return self._fit_staged(engine, given, notes, warnings)

    def _fit_staged(self, engine: Engine, given: Cells, notes: list[str], reading_warnings: list[str]) -> Fitted:
        labels = self.timed.labels
        predictors, of_predictors = stage_predictors(engine, given, labels, self.source.predictors, self.settings.seed)
        outcome = engine.journal.step(partial(self._run_method, engine, given, predictors))
        outcome = with_least_errors(outcome, given.staged)

        columns = column_table(outcome, labels)
        summary = summarise_fit(outcome, given.staged, self.timed.shown_labels.shape, columns)
        fit_warnings = of_predictors + self._warnings_of(engine, given, outcome, columns)
        for warning in fit_warnings:
            warn(warning)
        if found_nothing(outcome):
            warn(summary["verdict"])
        summary["rules"] = list_rules(outcome.preparation, outcome.ensemble, labels)
        if predictors:
            summary["predictors"] = describe_predictors(predictors, outcome.gains, self.source.predictors, labels.dims)
        summary["seed"] = self.settings.seed
        summary["options"] = self.recorded_options
        summary["notes"] = notes
        summary["warnings"] = reading_warnings + fit_warnings

        prepared = replace(Prepared.of(given, outcome.preparation, outcome.restaged), numbering=self.timed.numbering)
        tables = self._tables_of(outcome, columns)
        shown_labels = with_history_line(self.timed.shown_labels, f"fitted a model to {self.source.origin}")
        fitted = Fitted(prepared, outcome.ensemble, shown_labels, summary, tables, odd_cells=self.rules.left)
        return with_shown_columns(fitted)

    def _run_method(self, engine: Engine, given: Cells, predictors: list[Layers]) -> Outcome:
        if self.settings.method == PAPER:
            return fit_paper(engine, given, self.settings)
        return fit_auto(engine, given, self.settings, self.metadata, predictors)

    def _warnings_of(self, engine: Engine, given: Cells, outcome: Outcome, columns: xr.Dataset | None) -> list[str]:
        labels = self.timed.labels
        return [
            *outcome.warnings,
            *concerns_of(outcome, columns, labels),
            *([] if self.options.snaps else averaged_classes(outcome.ensemble, labels)),
            *self._unenclosed_gaps(engine, given),
            *unobserved_times(engine, given, labels, outcome.preparation.axes),
        ]

    def _unenclosed_gaps(self, engine: Engine, given: Cells) -> list[str]:
        """At most one warning, of those that --inside or --max-gap would leave."""
        if self.options.inside:
            return []
        labels = self.timed.labels
        timeline = self.timed.timeline
        has_time = timeline.axes.time is not None
        max_gap = self.options.max_gap
        places = unobserved_places(engine, given, labels, timeline.for_runs, has_time, max_gap)
        # The rows that a long table lacks are no gaps of it.
        data = self.source.data
        lacks_rows = isinstance(data, Listed) and data.count < prod(self.source.labels.shape)
        if places or lacks_rows or max_gap is not None:
            return places
        return extrapolated_gaps(engine, given, labels, enclosure_of(labels, timeline))

    def _tables_of(self, outcome: Outcome, columns: xr.Dataset | None) -> dict[str, xr.Dataset]:
        ndim = len(self.timed.labels.shape)
        tables = {
            "selection": selection_table(outcome.selection, ndim, self.settings.criterion),
            "validation": validation_table(outcome),
        }
        if columns is not None:
            tables["columns"] = columns
        if outcome.outliers and outcome.first_outliers is not None:
            by_axis = [self.timed.numbering.to_shown(*on_axis) for on_axis in enumerate(outcome.first_outliers.T)]
            tables["outliers"] = xr.Dataset({"index": (("outlier", "axis"), np.column_stack(by_axis))})
        return tables


def fit_source(source: Any, options: FitOptions) -> Fitted:
    """The model's scratch data last as long as it does."""
    job = FitJob.of(source, options)
    with _engine_without_output(job) as engine:
        # Whatever is asked of the model later, its windows are then solved already.
        return job.fit(engine).ready_for(engine, OutputRules(job.rules.dtype, std=True))


def rank_configurations(source: Any, options: SelectOptions) -> xr.Dataset:
    job = FitJob.of(source, options)
    shape = job.source.labels.shape
    with _engine_without_output(job) as engine:
        cells, _ = stage(engine, job.source)
        candidates = candidates_for(shape, job.settings)
        log.info("Ranking %d configurations", len(candidates))
        ranked = rank_candidates(engine, cells, job.settings, candidates, options.top)
    return selection_table(ranked, len(shape), job.settings.criterion)


def _engine_without_output(job: FitJob) -> AbstractContextManager[Engine]:
    plan = job.plan(fields=0)
    return planned_engine(job.source.paths, plan, job.options.work_dir, job.options.storage_options)


def _describe_mask(mask: Any) -> str:
    if isinstance(mask, str) or hasattr(mask, "__fspath__"):
        return without_secrets(str(mask))
    return "an array"
