"""Give the user's own file or object back, with its gaps filled."""

import os
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from kpdask.basics import MASKED, OBSERVED, PathLike
from kpdask.diagnostics.summary import summarise
from kpdask.engine.progress import log
from kpdask.errors import InputError, OptionError, OutputError, warn
from kpdask.io.export.destination import Destination
from kpdask.io.export.original import Original
from kpdask.io.fitted_names import FittedNames
from kpdask.io.opening import Opened, open_input
from kpdask.io.options import ReadOptions
from kpdask.io.source import Source
from kpdask.io.store import StoredResult, field_arrays, is_result, open_result, storable
from kpdask.io.store.claim import claimed
from kpdask.io.store.place import Place, writing
from kpdask.io.store.swap import is_being_replaced
from kpdask.io.tables.table import Table
from kpdask.io.writing.filled_input import GridFills
from kpdask.io.writing.fills import Fills
from kpdask.io.writing.read_back import MismatchError
from kpdask.job.completion import complete_source
from kpdask.job.exporting import extras_for
from kpdask.job.fill_grids import FillGrid, grids_of, is_long_table, with_fitted_variables
from kpdask.job.fill_limits import refuse_oversized
from kpdask.job.fitted_names import fitted_names, with_fitted_predictors
from kpdask.job.kept_fits import KeptFits
from kpdask.job.lazy_arrays import lazy_values
from kpdask.job.options import CompleteOptions, FillOptions
from kpdask.job.reuse import HeldModel, complete_resumably, load_stored_model, refuse_options_of_fit
from kpdask.job.table_summary import as_in_rows
from kpdask.job.timeline import timeline_of

_RESULT = ".kpdask-result"
_FIT_IS_KEPT = "Any fit is kept, so the same command will only write."


@dataclass(frozen=True)
class FillJob:
    original: Original
    grids: list[FillGrid]
    options: FillOptions
    model: HeldModel | None = None

    @classmethod
    def of(cls, source: Any, options: FillOptions, output: PathLike | None = None) -> "FillJob":
        reading = options.part(ReadOptions)
        model = _model_of(options)
        names = FittedNames() if model is None else fitted_names(model.fitted)
        if model is not None:
            reading = with_fitted_predictors(reading, names)
        opened = open_input(source, reading, filling=True, fitted=names)
        refuse_oversized(opened, options, output)
        grids = grids_of(opened, with_fitted_variables(opened, reading, names), options)
        return cls(Original(source, opened, reading), grids, options, model)

    @property
    def extras(self) -> tuple[str, ...]:
        return extras_for(self.options.std, self.options.flags)

    def fill(self, grid: FillGrid, scratch_store: Place | None = None) -> Fills:
        """The result goes into the store that the user named, or else into `scratch_store`, or else into memory."""
        source = grid.source
        if not grid.needs_fit:
            return Fills(source.labels, _as_given(source), self.extras)
        options = self.options.part(CompleteOptions)
        if options.regular and not _has_times(grid) and any(map(_has_times, self.grids)):
            options = replace(options, regular=False)
        store = self.options.result
        is_read_by_boxes = not self.original.opened.is_object
        if store is None and scratch_store is not None:
            is_read_by_boxes = True
            store = scratch_store.url
            # Only a fit that is resumed has a use for what an earlier job left there.
            options = replace(options, overwrite=not options.resume)
        result = self._complete(source, store, options)
        if store is None or not is_read_by_boxes:
            return Fills(source.labels, result, self.extras, options.denoise, options.regular)
        return self._stored_fills(grid, open_result(store, options.storage_options))

    def fill_from_kept(self, grid: FillGrid, scratch_store: Place) -> Fills:
        """As `fill`, where an earlier run of this very job has left its result."""
        stored = open_result(self.options.result or scratch_store.url, self.options.storage_options)
        for warning in summarise(stored.attrs)["warnings"]:
            warn(warning)
        return self._stored_fills(grid, stored)

    def _stored_fills(self, grid: FillGrid, stored: StoredResult) -> Fills:
        result = stored.dataset_without_dask()
        return Fills(grid.source.labels, result, self.extras, self.options.denoise, self.options.regular, stored.path)

    def _complete(self, source: Source, store: PathLike | None, options: CompleteOptions) -> xr.Dataset:
        if self.model is None:
            return complete_source(source, store, options)
        return complete_resumably(self.model, source, store, options, may_grow=False)


def _model_of(options: FillOptions) -> HeldModel | None:
    model = options.model
    if model is None:
        return None
    refuse_options_of_fit(options.part(CompleteOptions))
    if isinstance(model, HeldModel):
        return model
    if not isinstance(model, str | os.PathLike):
        raise OptionError(f"model must be a Model, or the path of a result store, not a {type(model).__name__}.")
    return load_stored_model(model, options.storage_options)


def fill_object(source: Any, options: FillOptions) -> Any:
    """An object of the type of `source`."""
    if options.resume and options.result is None:
        raise OptionError("resume needs an output or a result, beside which the checkpoints are kept.")
    job = FillJob.of(source, options)
    job.original.check_returnable(job.extras)
    filled = [(grid.keys, job.fill(grid)) for grid in job.grids if grid.needs_fit or job.extras]
    content = job.original.opened.content
    if isinstance(content, Table) and not content.sheet.head.is_lazy:
        filled = [(keys, replace(fills, result=fills.result.load())) for keys, fills in filled]
    return job.original.as_object(filled)


def checked_fill(source: Any, output: PathLike, options: FillOptions) -> tuple[FillJob, Destination, list[FillGrid]]:
    """A job on a file, and the grids to write, after every refusal that needs no fit. Nothing is written."""
    job = FillJob.of(source, options, output)
    destination = _destination_of(job, output)
    grids = _grids_to_write(job, destination)
    if grids:
        job.original.check_writable([(grid.keys, grid.source.labels) for grid in grids], destination.format)
    return job, destination, grids


def fill_file(source: Any, output: PathLike, options: FillOptions) -> list[dict[str, Any]]:
    """Write `output`, and return the summary of each fit: one for each grid that has gaps."""
    job, destination, grids = checked_fill(source, output, options)
    opened = job.original.opened
    fingerprint = opened.fingerprint() if opened.paths else None

    to_fit = [grid for grid in grids if grid.needs_fit]
    stores = scratch_stores(destination, len(grids))
    results = stores if options.result is None else [Place.of(options.result, options.storage_options)]
    kept = KeptFits.of(destination.place, results, [grid.source for grid in to_fit], options)
    with destination.claimed() as claim, claim.lent_to(stores):
        fitted = _fits(job, to_fit, stores, kept) if to_fit else []
        filled = fitted or [(grid.keys, job.fill(grid)) for grid in grids]
        log.info("Writing %s", destination.place)
        with destination.draft(claim, _FIT_IS_KEPT) as draft:
            try:
                job.original.write(filled, destination.format, draft)
            except MismatchError:
                _refuse_if_changed(opened, fingerprint)
                raise
            _refuse_if_changed(opened, fingerprint)
        summaries = [_summary_of(fills, job, destination) for _, fills in fitted]
        kept.forget()
        _discard(stores)
    return summaries


def _summary_of(fills: Fills, job: FillJob, destination: Destination) -> dict[str, Any]:
    summary = summarise(fills.result.attrs)
    content = job.original.opened.content
    if isinstance(content, Table) and destination.format.holds_tables:
        return as_in_rows(summary, content, fills)
    return summary


def _fits(job: FillJob, grids: list[FillGrid], stores: list[Place], kept: KeptFits) -> GridFills:
    pairs = list(zip(grids, stores, strict=True))
    if kept.are_there():
        log.info("The fit is already finished, so only the output is written")
        return [(grid.keys, job.fill_from_kept(grid, store)) for grid, store in pairs]
    try:
        filled = [(grid.keys, job.fill(grid, store)) for grid, store in pairs]
    except (InputError, OptionError):
        # The job must change before it can succeed, so nothing here can be resumed.
        kept.forget()
        _discard(stores)
        raise
    kept.note()
    return filled


def _refuse_if_changed(opened: Opened, fingerprint: str | None) -> None:
    if fingerprint and opened.fingerprint() != fingerprint:
        raise InputError(f"{opened.origin} changed while it was being filled. Run the job again.")


def _has_times(grid: FillGrid) -> bool:
    return timeline_of(grid.source.labels).axes.time is not None


def _destination_of(job: FillJob, output: PathLike) -> Destination:
    options = job.options
    inputs = [path for grid in job.grids for path in grid.source.paths]
    stores = [options.result, *(job.model.paths if job.model else ())]
    inputs += [Place.of(store, options.storage_options).url for store in stores if store is not None]
    return Destination.of(output, inputs, job.extras, options.overwrite, options.storage_options, job.original)


def _grids_to_write(job: FillJob, destination: Destination) -> list[FillGrid]:
    """Either all of them need a fit, or none does. Empty if a copy of the input's bytes will do."""
    if is_long_table(job.original.opened) and not destination.format.holds_tables:
        # An array has cells for the rows that a long table lacks.
        return [replace(grid, needs_fit=True) for grid in job.grids]
    to_fit = [grid for grid in job.grids if grid.needs_fit]
    if to_fit:
        return to_fit
    if job.original.can_copy_bytes(destination.format, destination.place.suffix) and not job.extras:
        return []
    return job.grids[:1]


def scratch_stores(destination: Destination, count: int) -> list[Place]:
    """Beside the output, one for each grid. Only those after the first are numbered."""
    suffixes = [f"{_RESULT}{number}" if number else _RESULT for number in range(count)]
    return [destination.place.beside(suffix) for suffix in suffixes]


def _discard(stores: list[Place]) -> None:
    for store in stores:
        # What is left costs only space, and the next job on this output tries again.
        with suppress(OutputError), claimed(store) as claim:
            if is_result(store.url, store.storage_options) or writing(store, partial(is_being_replaced, store)):
                writing(store, claim.discard_output)


def _as_given(source: Source) -> xr.Dataset:
    """The result of an input that needs no fit."""
    labels = storable(source.labels)
    all_values = lazy_values(source)
    arrays = []
    for number, variable in enumerate(labels.fields):
        values = all_values[..., number] if labels.variables else all_values
        values = values.astype(variable.dtype)
        flags = da.where(da.isnan(values), MASKED, OBSERVED).astype(np.uint8)
        std = da.full_like(values, np.nan)
        arrays += [values, flags, std]
    dims = labels.fields[0].dims
    fields = {}
    for (name, (_, attrs)), array in zip(field_arrays(labels, std=True).items(), arrays, strict=True):
        fields[name] = (dims, array, attrs)
    return labels.coords.assign(fields)
