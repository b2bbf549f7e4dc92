"""select, fit and complete."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import xarray as xr

from kpdask.api.model import Model
from kpdask.api.nesting import nestable
from kpdask.basics import PathLike
from kpdask.diagnostics.blind_spots import unobserved_places, unobserved_times
from kpdask.diagnostics.summary import selection_table, summarise, summarise_fit, validation_table
from kpdask.diagnostics.verdict import column_table, concerns_of, found_nothing
from kpdask.engine.core import Engine
from kpdask.engine.progress import log
from kpdask.errors import OptionError, warn, without_secrets
from kpdask.io.arrays.stacks import with_variable_axis
from kpdask.io.opening import open_source
from kpdask.io.options import ReadOptions
from kpdask.io.source import Source
from kpdask.io.store import check_output, claim_output, is_result, open_result
from kpdask.job.checks import checked_settings
from kpdask.job.intake import TimedSource, stage
from kpdask.job.options import CompleteOptions, FitOptions, SelectOptions
from kpdask.job.plan import check_space, describe_plan, plan_job
from kpdask.job.results import Fitted, as_dataset, write_result
from kpdask.job.timeline import metadata_for, output_rules_for
from kpdask.job.workspace import (
    has_checkpoints,
    job_folder,
    refuse_if_changed,
    remove_job,
    resumable_engine,
    temporary_engine,
    writing_engine,
)
from kpdask.method.auto.fit import fit_auto
from kpdask.method.auto.prepare.columns import Metadata
from kpdask.method.criterion import candidates_for, rank_candidates
from kpdask.method.model.fill import OutputRules
from kpdask.method.model.prepared import Prepared
from kpdask.method.paper.fit import fit_paper
from kpdask.method.settings import PAPER, Settings
from kpdask.options import declared, takes, takes_with_output


@takes(SelectOptions)
@nestable
def select(source: Any, **keywords: Any) -> xr.Dataset:
    """Rank the configurations: the `grid`, `block` and `score` of the best `top`, along `candidate`.

    `source` is as for `open_array`. Keywords that shape only a fit are checked, and have no other effect.
    """
    options = SelectOptions(**keywords)
    job = _Job.of(source, options)
    shape, settings = job.source.labels.shape, job.settings
    with temporary_engine(job.source.paths, plan_job(job.source, settings, 0).budget, *options.scratch) as engine:
        cells, _ = stage(engine, job.source)
        candidates = candidates_for(shape, settings)
        log.info("Ranking %d configurations", len(candidates))
        ranked = rank_candidates(engine, cells, settings, candidates, options.top)
    return selection_table(ranked, len(shape), settings.criterion)


@takes(FitOptions)
@nestable
def fit(source: Any, **keywords: Any) -> Model:
    """Select, fit and validate, and return the model. Its scratch data lasts as long as it does.

    `source` is as for `open_array`. `block` is one shape or a list of them.
    """
    options = FitOptions(**keywords)
    job = _Job.of(source, options)
    with temporary_engine(job.source.paths, plan_job(job.source, job.settings, 0).budget, *options.scratch) as engine:
        return Model(job.fit(engine), (), *options.scratch)


@takes_with_output(CompleteOptions)
@nestable
def complete(source: Any, output: PathLike | None = None, **keywords: Any) -> xr.Dataset:
    """Fill the gaps in `source`, and write the zarr store `output` if one is named.

    Returns NAME, NAME_flag and, with `std`, NAME_std, lazy where large, with the held-out error among the
    attributes. `source` is as for `open_array`.
    """
    options = CompleteOptions(**keywords)
    job = _Job.of(source, options)
    plan = plan_job(job.source, job.settings, job.field_count)
    paths, storage = job.source.paths, options.storage_options
    if output is None:
        if options.model_only or options.resume:
            raise OptionError("model_only and resume need an output. For a model in memory, call fit().")
        with temporary_engine(paths, plan.budget, *options.scratch) as engine:
            return as_dataset(job.fit(engine).ready_for(engine, job.finish), job.finish, plan.budget.tile_cells)

    room = check_output(output, **job.guards)
    folder = job_folder(room, *options.scratch)
    going_on = options.resume and (has_checkpoints(folder) or (not options.overwrite and is_result(output, storage)))
    if not going_on:
        check_space(plan, job.source, folder, room.free_bytes)
    fingerprint = job.source.fingerprint()
    identity = {"input": fingerprint, "options": job.record}
    guards: dict[str, Any] = job.guards | {"resume": going_on}
    with claim_output(output, **guards) as draft:
        if draft.finished is not None:
            earlier = summarise(draft.finished.attrs)
            way_out = "The output is a finished result: add --overwrite to replace it."
            refuse_if_changed({"input": earlier.get("input"), "options": earlier["options"]}, identity, way_out)
            log.info("The result is already finished")
            for concern in earlier["warnings"]:
                warn(concern)
            remove_job(folder)
            return draft.finished.dataset()
        with resumable_engine(folder, room, paths, plan.budget, identity, going_on) as engine:
            fitted = job.fit(engine, fingerprint)
            fitted = replace(fitted, summary={**fitted.summary, "input": fingerprint})
            fitted = fitted if options.model_only else fitted.ready_for(engine, job.finish)
            with writing_engine(engine, draft.is_fresh) as writing:
                write_result(writing, draft, fitted, None if options.model_only else job.finish)
    return open_result(output, storage).dataset()


def plan_completion(source: Any, output: PathLike, **keywords: Any) -> dict[str, Any]:
    """What `complete` would need, after making its refusals. Nothing is written."""
    job = _Job.of(source, CompleteOptions(**keywords))
    plan, room = plan_job(job.source, job.settings, job.field_count), check_output(output, **job.guards)
    folder = job_folder(room, *job.options.scratch)
    check_space(plan, job.source, folder, room.free_bytes)
    return describe_plan(plan, job.source, folder, room.free_bytes)


@dataclass(frozen=True)
class _Job:
    intake: TimedSource
    options: CompleteOptions
    settings: Settings
    metadata: Metadata
    finish: OutputRules

    @classmethod
    def of(cls, source: Any, options: FitOptions) -> "_Job":
        opened, complete = open_source(source, options.part(ReadOptions)), options.part(CompleteOptions)
        if list(options.angle or ()) == [opened.labels.name] and not opened.labels.variables:
            opened = with_variable_axis(opened)
        intake = TimedSource.of(opened, complete.regular)
        metadata = metadata_for(intake.labels, intake.timeline, options.angle or ())
        finish = output_rules_for(intake.labels, intake.timeline, complete)
        return cls(intake, complete, checked_settings(opened.labels.shape, options), metadata, finish)

    @property
    def source(self) -> Source:
        return self.intake.source

    @property
    def field_count(self) -> int:
        return 0 if self.options.model_only else 1 + self.options.std

    @property
    def guards(self) -> dict[str, Any]:
        """What decides whether the output may be written."""
        names = ("overwrite", "resume", "storage_options")
        return {"inputs": self.source.paths, **{name: getattr(self.options, name) for name in names}}

    @property
    def record(self) -> Mapping[str, Any]:
        """The options that affect the result, fit for JSON."""
        record = {
            each.name: getattr(self.options, each.name) for each, how in declared(self.options) if how.shapes_result
        }
        record |= {"block": self.settings.blocks or None, "criterion": self.settings.criterion}
        record["missing"] = record["missing"] and [str(value) for value in record["missing"]]
        if (mask := record["mask"]) is not None:
            record["mask"] = (
                without_secrets(str(mask)) if isinstance(mask, str) or hasattr(mask, "__fspath__") else "an array"
            )
        return record

    def fit(self, engine: Engine, fingerprint: str | None = None) -> Fitted:
        labels, timeline, is_auto = self.intake.labels, self.intake.timeline, self.settings.method != PAPER
        given, notes, concerns = self.intake.stage(engine, fingerprint, follows_time=is_auto)
        method = partial(fit_auto, metadata=self.metadata) if is_auto else fit_paper
        outcome = engine.journal.step(partial(method, engine, given, self.settings))
        columns = column_table(outcome, labels)
        summary = summarise_fit(outcome, given.staged, columns)
        found = outcome.warnings + concerns_of(outcome, columns, labels)
        found += unobserved_places(engine, given, labels, timeline, self.options.max_gap)
        found += unobserved_times(engine, given, labels, outcome.preparation.axes)
        for concern in found + [summary["verdict"]] * found_nothing(outcome):
            warn(concern)
        summary |= {"seed": self.settings.seed, "options": self.record, "notes": notes, "warnings": concerns + found}
        tables = {
            "selection": selection_table(outcome.selection, len(labels.shape), self.settings.criterion),
            "validation": validation_table(outcome),
        }
        tables |= {} if columns is None else {"columns": columns}
        tables |= (
            {"outliers": xr.Dataset({"index": (("outlier", "axis"), outcome.first_outliers)})}
            if outcome.outliers
            else {}
        )
        return Fitted(
            Prepared.of(given, outcome.preparation, outcome.restaged), outcome.ensemble, labels, summary, tables
        )
