"""What `fill` would do, found by reading the input and making the job's refusals. Nothing is written."""

import math
from dataclasses import asdict, replace
from typing import Any

from kpdask.basics import PathLike
from kpdask.errors import InputError, warn, without_secrets
from kpdask.io.arrays.variable import Container
from kpdask.io.export.destination import Destination
from kpdask.io.source import Source
from kpdask.io.store import check_output
from kpdask.io.store.place import Place
from kpdask.io.tables.table import Table
from kpdask.job.column_survey import (
    GridSurvey,
    SurveyedColumn,
    all_table_columns,
    other_variables,
    survey_array,
    survey_table,
)
from kpdask.job.completion import plan_completion
from kpdask.job.fill_grids import FillGrid
from kpdask.job.filling import FillJob, checked_fill, scratch_stores
from kpdask.job.intake import TimedSource
from kpdask.job.new_data import open_new_data, timed_for
from kpdask.job.options import ApplyOptions, CompleteOptions, FillOptions
from kpdask.job.plan import describe_plan, plan_job
from kpdask.job.reuse import HeldModel
from kpdask.job.workspace import job_folder
from kpdask.method.settings import Settings


def plan_fill(source: Any, output: PathLike, options: FillOptions) -> dict[str, Any]:
    """Fit for JSON. `format_dry_run` gives it as text."""
    job, destination, to_write = checked_fill(source, output, options)
    to_fit = [grid for grid in to_write if grid.needs_fit]
    stores = scratch_stores(destination, len(to_fit))
    # The plans come first, since they refuse from shapes alone what would take long to count.
    plans = {grid.keys: _plan_of(grid.source, store, job) for grid, store in zip(to_fit, stores, strict=True)}

    grids = []
    values: list[SurveyedColumn] = []
    for grid in job.grids:
        survey = _survey_of(job, grid)
        plan = plans.get(grid.keys)
        values += survey.columns
        if grid.needs_fit:  # The warnings of the other grids have been given.
            for warning in survey.warnings:
                warn(warning)
        if plan is not None:
            _refuse_unfittable(survey, grid.source)
        grids.append(_describe_grid(job, destination, grid, survey) | {"plan": plan})
    return {
        "input": job.original.opened.origin,
        "output": without_secrets(str(output)),
        "format": destination.format.name,
        "is_copy": destination.format is job.original.format,
        "columns": [asdict(column) for column in _all_columns(job, values)],
        "grids": grids,
    }


def _plan_of(source: Source, scratch_store: Place, job: FillJob) -> dict[str, Any]:
    options = job.options
    completing = options.part(CompleteOptions)
    store = options.result
    if store is None:
        store = scratch_store.url
        completing = replace(completing, overwrite=True)
    if job.model is None:
        return plan_completion(source, store, completing)
    return _plan_with_model(job.model, source, store, completing)


def _plan_with_model(model: HeldModel, source: Source, store: PathLike, options: CompleteOptions) -> dict[str, Any]:
    storage = options.storage_options
    opened = open_new_data(model.fitted, source, options.part(ApplyOptions))
    new_data = timed_for(model.fitted, opened, options.regular)
    plan = plan_job(new_data.source, Settings(), options.field_count)
    inputs = source.paths + model.paths
    room = check_output(
        store, inputs=inputs, overwrite=options.overwrite, resume=options.resume, storage_options=storage
    )
    folder = job_folder(room, options.work_dir, storage, options.resume)
    return describe_plan(plan, source, folder, room.free_bytes)


def _survey_of(job: FillJob, grid: FillGrid) -> GridSurvey:
    content = job.original.opened.content
    named = job.options.named_kinds
    if isinstance(content, Table):
        return survey_table(content, grid.source, named)
    return survey_array(grid, named)


def _refuse_unfittable(survey: GridSurvey, source: Source) -> None:
    """The job itself finds these as it stages the cells."""
    if survey.infinite:
        raise InputError(
            f"{source.origin} holds infinite values ({survey.infinite:,}), which cannot be fitted. "
            "Mend the data, or treat such cells as gaps with --missing inf --missing=-inf."
        )
    if not any(column.observed for column in survey.columns):
        raise InputError(
            f"{source.origin} has no observed cells, so there is nothing to fit. "
            "`kpdask info` shows which rule marks the gaps; --missing, --var and --mask change it."
        )


def _describe_grid(job: FillJob, destination: Destination, grid: FillGrid, survey: GridSurvey) -> dict[str, Any]:
    labels = grid.source.labels
    timed = TimedSource.of(grid.source, job.options.regular)
    notes = list(grid.source.notes)
    if grid.needs_fit:
        notes += timed.timeline.notes
        for warning in timed.timeline.warnings:
            warn(warning)
    gaps = sum(column.gaps or 0 for column in survey.columns)
    if timed.labels.shape != labels.shape:
        added = math.prod(timed.labels.shape) - math.prod(labels.shape)
        notes.append(f"--regular puts those steps in, with {added:,} more cells to fill.")
    content = job.original.opened.content
    if isinstance(content, Table) and content.roles.is_long and not destination.format.holds_tables:
        notes.append("The output is an array, so the cells for which the table has no row are filled too.")
    if gaps and job.options.max_gap is not None:
        notes.append("The gaps in runs longer than --max-gap are counted here, but will stay.")
    if gaps and job.options.inside:
        notes.append("The gaps that no values enclose are counted here, but will stay, because of --inside.")
    return {
        "columns": [column.name for column in survey.columns],
        "dims": list(labels.fields[0].dims),
        "shape": list(labels.fields[0].shape),
        "observed": sum(column.observed or 0 for column in survey.columns),
        "gaps": gaps,
        "notes": notes,
    }


def _all_columns(job: FillJob, values: list[SurveyedColumn]) -> list[SurveyedColumn]:
    content = job.original.opened.content
    if isinstance(content, Table):
        return all_table_columns(content, values)
    if isinstance(content, Container):
        return values + other_variables(content, job.grids, job.original.options)
    return values
