"""Claim an output, and run a job that can be resumed until its result is in place."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import xarray as xr

from kpdask.basics import PathLike
from kpdask.diagnostics.summary import summarise
from kpdask.engine.core import Engine
from kpdask.engine.folders import Folder
from kpdask.engine.progress import log
from kpdask.errors import OptionError, warn
from kpdask.geometry.plan import Plan
from kpdask.io.source import Source
from kpdask.io.store import Draft, StoredResult, check_output, claim_output, is_result, open_result
from kpdask.io.store.output import Room
from kpdask.io.suffixes import warn_if_named_as_file
from kpdask.job.fitting import FitJob
from kpdask.job.identity import refuse_if_changed
from kpdask.job.options import CompleteOptions
from kpdask.job.plan import check_space, describe_plan, memory_need
from kpdask.job.results import as_dataset, write_result
from kpdask.job.resuming import JobNeeds, has_checkpoints, remove_job, resumable_engine, write_resumably
from kpdask.job.workspace import job_folder, planned_engine


def complete_source(source: Any, output: PathLike | None, options: CompleteOptions) -> xr.Dataset:
    """Fit a model to `source`, and fill it: into the store `output`, or else into memory."""
    job = FitJob.of(source, options)
    plan = job.plan(options.field_count)
    if output is None:
        return _complete_in_memory(job, plan)
    _complete_into_store(job, plan, output)
    return open_result(output, options.storage_options).dataset()


def plan_completion(source: Any, output: PathLike, options: CompleteOptions) -> dict[str, Any]:
    """What `complete_source` would need, after making its refusals. Nothing is written."""
    job = FitJob.of(source, options)
    plan = job.plan(options.field_count)
    room = _check_output(job.source, output, options)
    folder = job_folder(room, options.work_dir, options.storage_options, options.resume)
    check_space(plan, job.source, folder, room.free_bytes)
    return describe_plan(plan, job.source, folder, room.free_bytes)


def _complete_in_memory(job: FitJob, plan: Plan) -> xr.Dataset:
    options = job.options
    if options.model_only or options.resume:
        raise OptionError("model_only and resume need an output. For a model in memory, call fit().")
    with planned_engine(job.source.paths, plan, options.work_dir, options.storage_options) as engine:
        fitted = job.fit(engine).ready_for(engine, job.rules)
        return as_dataset(engine, fitted, job.rules)


def _complete_into_store(job: FitJob, plan: Plan, output: PathLike) -> None:
    fingerprint = job.source.fingerprint()
    identity = {"input": fingerprint, "options": job.recorded_options}
    write = partial(_fit_and_write, job, fingerprint)
    run_into_store(job.source, output, job.options, plan, identity, write)


def run_into_store(
    source: Source,
    output: PathLike,
    options: CompleteOptions,
    plan: Plan,
    identity: dict[str, Any],
    write: Callable[[Engine, Draft], None],
) -> None:
    """`write` does all the work, and commits the draft. `identity` has the result's "input" and "options"."""
    needs = JobNeeds(source.paths, options.storage_options, plan.budget, memory_need(plan))
    room = _check_output(source, output, options)
    folder = job_folder(room, options.work_dir, options.storage_options, options.resume)
    is_resumed = _can_resume(options, folder, output)
    if not is_resumed:
        check_space(plan, source, folder, room.free_bytes)
    warn_if_named_as_file(output)
    with claim_output(
        output,
        inputs=source.paths,
        overwrite=options.overwrite,
        resume=is_resumed,
        storage_options=options.storage_options,
    ) as draft:
        if draft.finished is not None:
            _accept_finished(draft.finished, identity)
            remove_job(folder, draft.claim)
            return
        with resumable_engine(folder, draft.claim, needs, identity, is_resumed) as engine:
            write(engine, draft)


def _check_output(source: Source, output: PathLike, options: CompleteOptions) -> Room:
    return check_output(
        output,
        inputs=source.paths,
        overwrite=options.overwrite,
        resume=options.resume,
        storage_options=options.storage_options,
    )


def _can_resume(options: CompleteOptions, folder: Folder, output: PathLike) -> bool:
    """Whether the user asks to, and there are checkpoints, or a finished result that is not to be replaced."""
    if not options.resume:
        return False
    if has_checkpoints(folder):
        return True
    return not options.overwrite and is_result(output, options.storage_options)


def _accept_finished(result: StoredResult, identity: dict[str, Any]) -> None:
    """Refuse a result that another job made. Of this job's own, repeat the warnings."""
    summary = summarise(result.attrs)
    earlier = {"input": summary.get("input"), "options": summary["options"]}
    refuse_if_changed(
        earlier, identity, "That job has finished. To replace its result, give --overwrite without --resume."
    )
    log.info("The result is already finished")
    for warning in summary["warnings"]:
        warn(warning)


def _fit_and_write(job: FitJob, fingerprint: str, engine: Engine, draft: Draft) -> None:
    fitted = job.fit(engine, fingerprint)
    fitted = replace(fitted, summary={**fitted.summary, "input": fingerprint})
    rules = None
    if not job.options.model_only:
        rules = job.rules
        fitted = fitted.ready_for(engine, rules)
    write_resumably(engine, draft, partial(write_result, fitted=fitted, rules=rules))
