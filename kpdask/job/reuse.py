"""Load and save a fitted model, and fill with it in place of a new fit."""

from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any

import xarray as xr

from kpdask.basics import PathLike
from kpdask.diagnostics.summary import summarise
from kpdask.engine.core import Engine
from kpdask.errors import OptionError
from kpdask.io.store import Draft, claim_output, open_result
from kpdask.io.suffixes import warn_if_named_as_file
from kpdask.job.intake import TimedSource
from kpdask.job.new_data import applied, open_new_data
from kpdask.job.options import ApplyOptions, CompleteOptions, Storage
from kpdask.job.output_rules import output_rules_for
from kpdask.job.plan import plan_for_staged, plan_job
from kpdask.job.results import Fitted, as_dataset, write_result
from kpdask.job.stored_model import read_model
from kpdask.job.timeline import timeline_of
from kpdask.job.workspace import planned_engine
from kpdask.method.model.fill import OutputRules, reads_cells
from kpdask.method.settings import Settings
from kpdask.options import declared, flag_of


@dataclass(frozen=True)
class HeldModel:
    """A fitted model, with the places that work on it reads and may use."""

    fitted: Fitted
    paths: tuple[str, ...] = ()
    """The store that it was loaded from. It goes on reading that, so it counts as an input and is not replaced."""
    work_dir: PathLike | None = None
    storage_options: Storage = None
    has_cells: bool = True
    """Whether it holds all the observed cells of its data."""


def load_stored_model(result: PathLike, storage_options: Storage) -> HeldModel:
    stored = open_result(result, storage_options)
    prepared, ensemble = read_model(stored)
    tables = {name: stored.table(name) for name in ("selection", "validation")}
    tables |= {name: stored.table(name) for name in ("columns", "outliers") if stored.has(name)}
    fitted = Fitted(prepared, ensemble, stored.labels, summarise(stored.attrs), tables)
    lacks_some = prepared.given.staged.observed < fitted.summary["cells"]["observed"]
    return HeldModel(fitted, paths=(stored.path,), has_cells=reads_cells(prepared, ensemble) and not lacks_some)


def save_model(
    model: HeldModel, output: PathLike, overwrite: bool, storage_options: Storage, with_cells: bool = False
) -> None:
    plan = plan_for_staged(model.fitted.model_labels)
    scratch_storage = storage_options or model.storage_options
    with (
        _claim(output, model.paths, overwrite, storage_options) as draft,
        planned_engine(model.paths, plan, model.work_dir, scratch_storage, draft.claim) as engine,
    ):
        write_result(engine, draft, model.fitted.with_options(model_only=True), rules=None, with_cells=with_cells)


def complete_with_stored_model(
    result: PathLike, source: Any, output: PathLike | None, options: CompleteOptions, may_grow: bool = True
) -> xr.Dataset:
    """For a command that takes the options of a fit too, and was given --model."""
    refuse_options_of_fit(options)
    model = load_stored_model(result, options.storage_options)
    return complete_with_model(model, source, output, options.part(ApplyOptions), may_grow)


def complete_with_model(
    model: HeldModel, source: Any, output: PathLike | None, options: ApplyOptions, may_grow: bool = True
) -> xr.Dataset:
    """Fill `source`, or if that is None the data that the model was fitted to.

    A list that `may_grow` is also filled at the model's columns in which it has no cell.
    """
    fitted = model.fitted
    options = replace(options, clip=options.clip or fitted.summary["options"].get("clip"))
    new_data: TimedSource | None = None
    if source is None:
        _check_own_data(model, options)
        inputs = model.paths
        timeline = timeline_of(fitted.staged_labels)
        odd_cells = fitted.odd_cells
        plan = plan_for_staged(fitted.model_labels)
    else:
        new_data = open_new_data(fitted, source, options)
        inputs = new_data.source.paths + model.paths
        timeline = new_data.timeline
        odd_cells = new_data.odd_cells
        # Their positions hold only for the shape that was read.
        may_grow &= odd_cells is None
        plan = plan_job(new_data.source, Settings(), options.field_count)

    work_dir = options.work_dir or model.work_dir
    scratch_storage = options.storage_options or model.storage_options

    def prepare(engine: Engine) -> tuple[Fitted, OutputRules]:
        moved = fitted if new_data is None else applied(engine, fitted, new_data, may_grow)
        rules = output_rules_for(moved.staged_labels, timeline, options, odd_cells)
        recorded = {name: getattr(options, name) for name in ("denoise", "std", "clip", "max_gap", "inside")}
        return moved.ready_for(engine, rules).with_options(model_only=False, **recorded), rules

    if output is None:
        with planned_engine(inputs, plan, work_dir, scratch_storage) as engine:
            return as_dataset(engine, *prepare(engine))
    with (
        _claim(output, inputs, options.overwrite, options.storage_options) as draft,
        planned_engine(inputs, plan, work_dir, scratch_storage, draft.claim) as engine,
    ):
        write_result(engine, draft, *prepare(engine))
    return open_result(output, options.storage_options).dataset()


def refuse_options_of_fit(options: CompleteOptions) -> None:
    usable = {field.name for field, _ in declared(ApplyOptions)} | {"resume"}
    for field, _ in declared(options):
        if field.name not in usable and getattr(options, field.name) != field.default:
            raise OptionError(f"{flag_of(field.name)} shapes a fit, and with --model nothing is fitted. Leave it out.")


def _claim(
    output: PathLike, inputs: tuple[str, ...], overwrite: bool, storage: Storage
) -> AbstractContextManager[Draft]:
    """A job with a model that is fitted already has no checkpoints to resume."""
    warn_if_named_as_file(output)
    return claim_output(output, inputs=inputs, overwrite=overwrite, resume=False, storage_options=storage)


def _check_own_data(model: HeldModel, options: ApplyOptions) -> None:
    """Refuse where the model lacks what it needs to fill its data with no source."""
    if not model.has_cells:
        raise OptionError("This saved model does not hold its data. Pass them: model.complete(source).")
    if options.regular and not model.fitted.summary["options"].get("regular"):
        raise OptionError("With regular=True, pass the data again: model.complete(source, regular=True).")
