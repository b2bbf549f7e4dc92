"""Add new steps to a result in place, filled by its model from its history."""

from dataclasses import fields, replace
from typing import Any

import numpy as np

from kpdask.basics import IRRECOVERABLE, PathLike, Shape
from kpdask.diagnostics.column_names import first_names
from kpdask.engine.progress import log
from kpdask.errors import InputError, OptionError, warn
from kpdask.io.options import ReadOptions
from kpdask.io.store import StoredResult, is_unfinished, open_result
from kpdask.io.store.claim import Claim, claimed
from kpdask.io.store.output import usable_place
from kpdask.io.store.patch_draft import PatchDraft
from kpdask.job.draws import stored_draws
from kpdask.job.new_data import applied, is_tested
from kpdask.job.nights.coordinates import coords_at
from kpdask.job.nights.night import Night, plan_night
from kpdask.job.nights.predictors import along_time
from kpdask.job.nights.reading import read_night
from kpdask.job.nights.records import attrs_after, history_attrs
from kpdask.job.nights.writing import write_steps
from kpdask.job.options import DrawOptions, UpdateOptions
from kpdask.job.output_rules import output_rules_for
from kpdask.job.plan import plan_job
from kpdask.job.results import Fitted
from kpdask.job.reuse import stored_fit
from kpdask.job.workspace import planned_engine
from kpdask.method.settings import Settings

# Of the summary of the filled window, what describes the night.
_STATED = ("heldout_cells", "heldout_rmse", "heldout_mean_rmse", "heldout_explained", "columns")


def update_result(result: PathLike, source: Any, options: UpdateOptions) -> dict[str, Any]:
    """Gives the account of what was done."""
    storage = options.storage_options
    if not is_unfinished(result, storage):
        open_result(result, storage)
    with claimed(usable_place(result, (), storage), in_place=True) as claim:
        # Only now is it sure that no other job changes it.
        stored = open_result(result, storage)
        fitted, past = stored_fit(stored, reads_times=False)
        if past is None:
            raise InputError(
                f"{stored.place} holds a model and no filled array to add to. Use `kpdask fill NEW OUTPUT --model`."
            )
        recorded = fitted.summary["options"]
        names = [field.name for field in fields(DrawOptions)]
        rules = DrawOptions(**{name: recorded[name] for name in names if name in recorded})
        if rules.denoise and options.revise:
            raise OptionError(
                f"--revise needs the observed values, which --denoise has replaced in {stored.place}. "
                "Leave it out, and give those steps again."
            )
        arrival = read_night(fitted, past, source, options.part(ReadOptions))
        usable_place(result, arrival.source.paths, storage)
        night = plan_night(fitted, past, arrival, options.revise, rules)
        if night is None:
            log.info("The archive has these steps already, so nothing is changed")
            return {"added": 0, "skipped": 0, "replaced": 0, "revised": 0, "steps": past.length, "warnings": []}
        return _write_night(claim, stored, fitted, night, rules, options)


def _write_night(
    claim: Claim, stored: StoredResult, fitted: Fitted, night: Night, rules: DrawOptions, options: UpdateOptions
) -> dict[str, Any]:
    new = night.as_new_data()
    source = new.timed.source
    plan = plan_job(source, Settings(), rules.field_count)
    with planned_engine((*source.paths, stored.path), plan, options.work_dir, options.storage_options, claim) as engine:
        for warning in night.warnings:
            warn(warning)
        moved = applied(engine, fitted, new, rules, may_grow=False)
        output_rules = output_rules_for(moved.staged_labels, new.timed.timeline, rules, new.odd_cells)
        if rules.draws:
            moved = replace(moved, draws=stored_draws(stored, moved.prepared, _origin_of(night, moved)))
        moved = moved.ready_for(engine, output_rules)
        log.info("Writing the new steps")
        draft = PatchDraft(claim, stored, night.change)
        names, flag_changes = write_steps(engine, draft, night.change, moved, output_rules)

    coords = coords_at(night.window, night.rows)
    draft.write_coords(coords)
    predictors = along_time(night.window.past)
    for name in predictors:
        draft.write_steps(name, night.window.labels.coords.variables[name].isel({night.change.dim: night.rows}).data)
    others = [name for name in draft.arrays if name not in {*names, *coords.variables, *predictors}]
    for name in others:
        draft.write_steps(name, None)
    warnings = [*night.warnings, *moved.summary["warnings"], *_warn_of_written(flag_changes, others)]

    account = night.counts | {"steps": night.change.length, "warnings": warnings} | _errors_of(fitted, moved)
    earlier = fitted.summary.get("updates") or {}
    axis = night.window.past.axis
    alters_fit = earlier.get("alters_fit") or night.alters(stored.fitted_shape[axis])
    updates = {"count": earlier.get("count", 0) + 1, "alters_fit": alters_fit, "digest": night.digest, "last": account}
    attrs = attrs_after(stored, axis, night.change.length, flag_changes, updates)
    draft.commit(attrs | history_attrs(stored, draft, source.origin, night.in_words()), names)
    return account


def _origin_of(night: Night, moved: Fitted) -> Shape:
    """Where the window begins in the archive, in the steps of the model's grid."""
    shape = moved.prepared.given.staged.shape
    axis = night.window.past.axis
    axes = moved.prepared.preparation.axes
    steps_per_row = axes.regular_shape(shape)[axis] / shape[axis] if axes.tick else 1
    origin = [0] * len(shape)
    origin[axis] = round(night.window.lineup.first * steps_per_row)
    return tuple(origin)


def _warn_of_written(flag_changes: np.ndarray, others: list[str]) -> list[str]:
    """`others` are the arrays along time that another program has added."""
    warnings = []
    if flag_changes[IRRECOVERABLE] > 0:
        warnings.append(f"{flag_changes[IRRECOVERABLE]:,} more cells are irrecoverable. They have flag 2 and a mean.")
    if others:
        warnings.append(f"kpdask did not write {first_names(others)}, so the new steps are empty there.")
    for warning in warnings:
        warn(warning)
    return warnings


def _errors_of(fitted: Fitted, moved: Fitted) -> dict[str, Any]:
    if not is_tested(moved):
        return {}
    errors = {key: moved.summary[key] for key in _STATED if moved.summary.get(key) is not None}
    errors["has_one_unit"] = not moved.prepared.preparation.separate
    if "heldout_rmse" in fitted.summary:
        errors["fit_rmse"] = fitted.summary["heldout_rmse"]
    return errors
