"""Load and save a fitted model, and fill with it in place of a new fit."""

import uuid
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import xarray as xr

from kpdask.basics import PathLike
from kpdask.diagnostics.summary import summarise
from kpdask.engine.core import Engine
from kpdask.errors import OptionError, without_secrets
from kpdask.geometry.plan import Plan
from kpdask.io.location import digest_text
from kpdask.io.source import Labels
from kpdask.io.store import Draft, StoredResult, claim_output, open_result
from kpdask.io.store.model_files import fit_digest
from kpdask.io.suffixes import warn_if_named_as_file
from kpdask.job.completion import run_into_store
from kpdask.job.new_data import NewData, applied, open_new_data
from kpdask.job.nights.continuing import own_steps, with_history
from kpdask.job.nights.past import Past, Reach, held_past, stored_past
from kpdask.job.options import ApplyOptions, CompleteOptions, DrawOptions, OutputOptions, Storage
from kpdask.job.output_rules import output_rules_for
from kpdask.job.plan import plan_for_staged, plan_job
from kpdask.job.results import Fitted, as_dataset, write_result
from kpdask.job.resuming import write_resumably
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
    past: Past | None = None
    """The steps in its store's fields."""
    archive: Labels | None = None
    """Those of its store, if updates have changed that since the fit."""
    digest: str = ""
    """Of its store."""

    @property
    def labels(self) -> Labels:
        return self.archive or self.fitted.labels

    @property
    def fit_has_its_cells(self) -> bool:
        """False once an update has corrected or moved a step that the model was fitted to."""
        return not (self.fitted.summary.get("updates") or {}).get("alters_fit")


def load_stored_model(result: PathLike, storage_options: Storage) -> HeldModel:
    return model_in(open_result(result, storage_options))


def model_in(stored: StoredResult) -> HeldModel:
    fitted, past = stored_fit(stored, reads_times=True)
    is_updated = bool(fitted.summary.get("updates"))
    lacks_some = fitted.prepared.given.staged.observed < fitted.summary["cells"]["observed"]
    has_cells = is_updated or (reads_cells(fitted.prepared, fitted.ensemble) and not lacks_some)
    archive = stored.labels if is_updated else None
    digest = fit_digest(stored.attrs)
    return HeldModel(fitted, (stored.path,), has_cells=has_cells, past=past, archive=archive, digest=digest)


def stored_fit(stored: StoredResult, reads_times: bool) -> tuple[Fitted, Past | None]:
    """The model as it was fitted. Unless it `reads_times`, its labels lack those that updates add to."""
    prepared, ensemble = read_model(stored)
    tables = {name: stored.table(name) for name in ("selection", "validation")}
    tables |= {name: stored.table(name) for name in ("columns", "outliers") if stored.has(name)}
    past = stored_past(stored, prepared.preparation.axes.time)
    labels = stored.labels if reads_times or past is None else past.labels
    if past is not None and labels.shape != stored.fitted_shape:
        fitted_steps = {past.dim: slice(stored.fitted_shape[past.axis])}
        coords = labels.coords.isel(fitted_steps, missing_dims="ignore")
        labels = labels.with_coords(coords, stored.fitted_shape[: len(labels.fields[0].shape)])
    return Fitted(prepared, ensemble, labels, summarise(stored.attrs), tables), past


def over_steps(model: HeldModel, span: slice) -> Fitted:
    """The model of a store that has been updated, solved for these of its steps."""
    assert model.past is not None
    data = own_steps(model.fitted, model.past, model.labels, span, without_secrets(model.paths[0]))
    plan = plan_job(data.timed.source, Settings(), fields=0)
    with planned_engine(model.paths, plan, model.work_dir, model.storage_options) as engine:
        return applied(engine, model.fitted, data, OutputOptions(), may_grow=False)


def up_to_date(model: HeldModel) -> HeldModel:
    """Solved for all the steps that its store now has. One that describes no other number is that of the fit."""
    if model.archive is None or model.past is None:
        return model
    if Reach.of(model.fitted, model.past.axis, max_gap=None).is_fixed:
        fitted = replace(model.fitted, summary={**model.fitted.summary, "updates": None})
        return replace(model, fitted=fitted, archive=None, has_cells=False)
    return replace(model, fitted=over_steps(model, slice(0, model.past.length)), archive=None)


def with_own_cells(model: HeldModel) -> Fitted:
    """The fit itself, for as long as its store has the cells that it was fitted to."""
    return model.fitted if model.fit_has_its_cells else up_to_date(model).fitted


def save_model(
    model: HeldModel, output: PathLike, overwrite: bool, storage_options: Storage, with_cells: bool = False
) -> None:
    model = up_to_date(model)
    plan = plan_for_staged(model.fitted.model_labels)
    scratch_storage = storage_options or model.storage_options
    with (
        _claim(output, model.paths, overwrite, storage_options) as draft,
        planned_engine(model.paths, plan, model.work_dir, scratch_storage, draft.claim) as engine,
    ):
        write_result(engine, draft, model.fitted.with_options(model_only=True), rules=None, with_cells=with_cells)


@dataclass(frozen=True)
class _ModelJob:
    """A model, and data for it to fill: new ones, or with None those that it was fitted to."""

    model: HeldModel
    data: NewData | None
    options: ApplyOptions
    may_grow: bool

    @classmethod
    def of(cls, model: HeldModel, source: Any, options: ApplyOptions, may_grow: bool) -> "_ModelJob":
        fitted = model.fitted
        options = replace(options, clip=options.clip or fitted.summary["options"].get("clip"))
        if source is None:
            model = up_to_date(model)
            _check_own_data(model, options)
            return cls(model, None, options, may_grow)
        opened = open_new_data(fitted, source, options)
        # Odd cells and predictors hold only for the shape that was read.
        may_grow &= opened.odd_cells is None and not opened.predictors
        past = model.past
        if past is None and model.has_cells:
            past = held_past(fitted)
        data = with_history(fitted, past, opened, options.regular, options.max_gap, may_grow)
        return cls(model, data, options, may_grow)

    @property
    def inputs(self) -> tuple[str, ...]:
        if self.data is None:
            return self.model.paths
        return self.data.timed.source.paths + self.model.paths

    @property
    def recorded_options(self) -> dict[str, Any]:
        names = [field.name for field, option in declared(DrawOptions) if option.shapes_result]
        recorded = {name: getattr(self.options, name) for name in (*names, "snaps")}
        if self.data is None:
            del recorded["regular"]
        return recorded

    def plan(self) -> Plan:
        if self.data is None:
            return plan_for_staged(self.model.fitted.model_labels)
        timed = self.data.timed
        return plan_job(timed.source, Settings(), self.options.field_count, timed.shown_labels.shape)

    def prepare(self, engine: Engine) -> tuple[Fitted, OutputRules]:
        fitted = self.model.fitted
        if self.data is None:
            timeline = timeline_of(fitted.staged_labels)
            odd_cells = fitted.odd_cells
        else:
            fitted = applied(engine, fitted, self.data, self.options, self.may_grow)
            timeline = self.data.timed.timeline
            odd_cells = self.data.odd_cells
        rules = output_rules_for(fitted.staged_labels, timeline, self.options, odd_cells)
        return fitted.ready_for(engine, rules).with_options(model_only=False, **self.recorded_options), rules


def complete_with_stored_model(result: PathLike, source: Any, output: PathLike, options: CompleteOptions) -> xr.Dataset:
    """For a command that takes the options of a fit too, and was given --model."""
    refuse_options_of_fit(options)
    return complete_resumably(load_stored_model(result, options.storage_options), source, output, options)


def complete_resumably(
    model: HeldModel, source: Any, output: PathLike | None, options: CompleteOptions, may_grow: bool = True
) -> xr.Dataset:
    """As `complete_with_model`, with checkpoints if there is an output."""
    if output is None:
        return complete_with_model(model, source, output, options.part(ApplyOptions), may_grow)
    job = _ModelJob.of(model, source, options.part(ApplyOptions), may_grow)
    assert job.data is not None
    read = job.data.timed.source
    # A model in memory is never known to be the same.
    fingerprint = digest_text(read.fingerprint(), model.digest or uuid.uuid4().hex)
    identity = {"input": fingerprint, "options": job.recorded_options}
    write = partial(_apply_and_write, job, fingerprint)
    run_into_store(replace(read, paths=job.inputs), output, options, job.plan(), identity, write)
    return open_result(output, options.storage_options).dataset()


def _apply_and_write(job: _ModelJob, fingerprint: str, engine: Engine, draft: Draft) -> None:
    fitted, rules = job.prepare(engine)
    fitted = replace(fitted, summary={**fitted.summary, "input": fingerprint})
    write_resumably(engine, draft, partial(write_result, fitted=fitted, rules=rules))


def complete_with_model(
    model: HeldModel, source: Any, output: PathLike | None, options: ApplyOptions, may_grow: bool = True
) -> xr.Dataset:
    """Fill `source`, or if that is None the data that the model was fitted to.

    A list that `may_grow` is also filled at the model's columns in which it has no cell.
    """
    job = _ModelJob.of(model, source, options, may_grow)
    plan = job.plan()
    work_dir = options.work_dir or model.work_dir
    scratch_storage = options.storage_options or model.storage_options
    if output is None:
        with planned_engine(job.inputs, plan, work_dir, scratch_storage) as engine:
            return as_dataset(engine, *job.prepare(engine))
    with (
        _claim(output, job.inputs, options.overwrite, options.storage_options) as draft,
        planned_engine(job.inputs, plan, work_dir, scratch_storage, draft.claim) as engine,
    ):
        write_result(engine, draft, *job.prepare(engine))
    return open_result(output, options.storage_options).dataset()


def refuse_options_of_fit(options: CompleteOptions) -> None:
    usable = {field.name for field, _ in declared(ApplyOptions)} | {"resume"}
    for field, _ in declared(options):
        if field.name not in usable and getattr(options, field.name) != field.default:
            raise OptionError(f"{flag_of(field.name)} shapes a fit, and with --model nothing is fitted. Leave it out.")


def _claim(
    output: PathLike, inputs: tuple[str, ...], overwrite: bool, storage: Storage
) -> AbstractContextManager[Draft]:
    """A method of a Model has no checkpoints to resume."""
    warn_if_named_as_file(output)
    return claim_output(output, inputs=inputs, overwrite=overwrite, resume=False, storage_options=storage)


def _check_own_data(model: HeldModel, options: ApplyOptions) -> None:
    """Refuse where the model lacks what it needs to fill its data with no source."""
    if not model.has_cells:
        raise OptionError("This saved model does not hold its data. Pass them: model.complete(source).")
    if options.regular and not model.fitted.summary["options"].get("regular"):
        raise OptionError("With regular=True, pass the data again: model.complete(source, regular=True).")
