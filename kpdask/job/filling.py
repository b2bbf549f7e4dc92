"""fill and export: the user's own file or object back, or a result in another format."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from kpdask.api.arrays import lazy_values
from kpdask.api.nesting import nestable
from kpdask.basics import MASKED, OBSERVED, PathLike
from kpdask.diagnostics.summary import summarise
from kpdask.engine.progress import log
from kpdask.errors import InputError, OptionError, warn
from kpdask.io.arrays.variable import Container
from kpdask.io.census import has_gaps_and_data, unused_masks, variable_groups
from kpdask.io.export import new_files
from kpdask.io.export.destination import Destination
from kpdask.io.export.fills import FLAG, STD, Fills
from kpdask.io.export.outputs import Original
from kpdask.io.location import reading
from kpdask.io.opening import as_source, open_input
from kpdask.io.options import ReadOptions
from kpdask.io.source import Source
from kpdask.io.store import field_arrays, open_result, storable
from kpdask.io.store.layout import DRAFT, PENDING_ROOT, ROOT
from kpdask.io.store.place import Place, writing
from kpdask.io.suffixes import COMPRESSORS
from kpdask.io.tables.table import Table
from kpdask.job.completion import complete
from kpdask.job.file_options import FillOptions
from kpdask.job.options import CompleteOptions
from kpdask.job.reuse import complete_with
from kpdask.options import declared, takes_with_output

_RESULT = ".kpdask-result"


@takes_with_output(FillOptions)
@nestable
def fill(source: Any, output: PathLike | None = None, **keywords: Any) -> Any:
    """Give `source` back with its gaps filled, and all else as it was.

    A Series, DataFrame, DataArray, Dataset, NumPy or dask array comes back as the same type. With an `output`,
    whose suffix picks the format, `source` may be anything that `open_array` reads, and nothing is returned.
    """
    options = FillOptions(**keywords)
    if output is not None:
        fill_file(source, output, options)
        return None
    if options.resume and options.result is None:
        raise OptionError("resume needs an output or a result, beside which the checkpoints are kept.")
    job = _Job.of(source, options)
    job.original.check_returnable(job.extras)
    filled = [(grid.keys, job.fills(grid, options.result)) for grid in job.grids if grid.needs_fit or job.extras]
    if isinstance(job.original.opened.content, Table):
        filled = [(keys, replace(fills, result=fills.result.load())) for keys, fills in filled]
    return job.original.as_object(filled)


def fill_file(source: Any, output: PathLike, options: FillOptions) -> list[dict[str, Any]]:
    """Write `output`, and return the summary of each fit: one for each grid that has gaps."""
    job = _Job.of(source, options)
    original, storage = job.original, options.storage_options
    inputs = [path for grid in job.grids for path in grid.source.paths]
    inputs += [Place.of(path, storage).url for path in (options.model, options.result) if path is not None]
    text_suffix = original.location.suffix if original.location and original.format == "text" else ""
    destination = Destination.of(output, inputs, job.extras, options.overwrite, storage, text_suffix)
    kind = destination.format
    is_copy = kind == original.format and not {text_suffix, destination.place.suffix} & COMPRESSORS.keys()
    grids = job.grids
    if isinstance(original.opened.content, Table) and kind not in new_files.TABLE_FORMATS:
        # An array has cells for the rows that a long table lacks.
        grids = [replace(grid, needs_fit=grid.needs_fit or original.opened.content.roles.is_long) for grid in grids]
    grids = [grid for grid in grids if grid.needs_fit] or grids[: bool(job.extras) or not is_copy]
    if grids:
        original.check_writable([(grid.keys, grid.source.labels) for grid in grids], kind, job.extras)
    before = original.opened.fingerprint() if original.opened.paths else None
    stores = [destination.place.beside(f"{_RESULT}{number or ''}") for number in range(len(grids))]
    _remove([store for store in stores if writing(store, partial(_is_half_removed, store))])
    try:
        filled = [
            (grid.keys, job.fills(grid, options.result or store.url, is_own=options.result is None))
            for grid, store in zip(grids, stores, strict=True)
        ]
    except (InputError, OptionError):
        _remove(stores)  # The job must change before it can succeed.
        raise
    log.info("Writing %s", destination.place)
    with destination.draft() as path:
        original.write(filled, kind, path)
        if before and original.opened.fingerprint() != before:
            raise InputError(f"{original.opened.origin} changed while it was being filled. Run the job again.")
    _remove(stores)
    return [summarise(fills.result.attrs) for (_, fills), grid in zip(filled, grids, strict=True) if grid.needs_fit]


def _is_half_removed(store: Place) -> bool:
    """By a job that was killed while it cleared up."""
    return store.exists() and not any((store / name).exists() for name in (ROOT, PENDING_ROOT))


def _remove(stores: list[Place]) -> None:
    for store in stores:
        for place in (store, store.beside(DRAFT)):
            writing(place, place.remove_store)


def export(
    result: PathLike,
    output: PathLike,
    std: bool,
    flags: bool,
    overwrite: bool,
    storage_options: Mapping[str, Any] | None,
) -> None:
    stored, extras = open_result(result, storage_options), (STD,) * std + (FLAG,) * flags
    destination = Destination.of(output, [stored.path], extras, overwrite, storage_options)
    fills = Fills(stored.labels, _open_store(result, storage_options), extras)
    name = fills.stored[0].name
    if name not in fills.result:
        raise InputError(f"{stored.place} holds a model and no filled array. Use `kpdask fill INPUT OUTPUT --model`.")
    if std and name + STD not in fills.result:
        raise OptionError(f"{stored.place} was made without --std. Make it again with --std, or leave that out.")
    new_files.check_fits(stored.labels, destination.format)
    with destination.draft() as path:
        new_files.write_new(fills, destination.format, path)


def _open_store(path: PathLike, storage_options: Mapping[str, Any] | None) -> xr.Dataset:
    """Without dask, so that a box costs no graph and no trip to the workers."""
    place = Place.of(path, storage_options)
    how: dict[str, Any] = {"chunks": None, "zarr_format": 3, "decode_timedelta": False}
    return reading(lambda: xr.open_zarr(place.store(read_only=True), **how), str(place))


@dataclass(frozen=True)
class _Grid:
    """Variables that are filled together."""

    keys: tuple[str, ...]
    source: Source
    needs_fit: bool


@dataclass(frozen=True)
class _Job:
    original: Original
    grids: list[_Grid]
    options: FillOptions

    @classmethod
    def of(cls, source: Any, options: FillOptions) -> "_Job":
        how = options.part(ReadOptions)
        opened = open_input(source, how, filling=True)
        content, grids = opened.content, []
        # These give something other than the input even where it has no gaps.
        always = options.denoise or options.result is not None or options.regular
        if isinstance(content, Container):
            groups = variable_groups(content, how, opened.origin)
            for keys in groups:
                if options.var is None and len(keys) > 1:
                    keys = tuple(key for key in keys if _has_data(as_source(opened, replace(how, var=key)))) or keys
                each = as_source(opened, replace(how, var=keys))
                has_gaps, has_data = has_gaps_and_data(each)
                if has_data or len(groups) == 1 or _has_data(each):
                    grids.append(_Grid(keys, each, has_gaps or always))
            for mask in unused_masks(content, how):
                log.info("%s is not used. If it is non-zero where cells may be filled, pass --mask %s.", mask, mask)
        else:
            has_gaps = not isinstance(content, Table) or any(np.isnan(given).any() for *_, given in content.parts())
            grids.append(_Grid((), as_source(opened, how), has_gaps or always))
        if not grids:
            raise InputError(f"{opened.origin} has no observed cells, so there is nothing to fit. Check --missing.")
        fitted = [grid for grid in grids if grid.needs_fit]
        if len(fitted) > 1 and (options.result is not None or options.model is not None):
            choices = " or ".join(" ".join(f"--var {key}" for key in grid.keys) for grid in fitted)
            raise OptionError(f"A result store holds one grid, and {opened.origin} has several. Pass {choices}.")
        if not fitted:
            _report_no_gaps(grids[0].source, isinstance(content, Table) and content.roles.is_long)
        return cls(Original(source, opened, how), grids, options)

    @property
    def extras(self) -> tuple[str, ...]:
        return (STD,) * self.options.std + (FLAG,) * self.options.flags

    def fills(self, grid: _Grid, store: PathLike | None, is_own: bool = False) -> Fills:
        """`is_own` says that the store is scratch data, which a job that is not resumed replaces."""
        options, source = self.options, grid.source
        if not grid.needs_fit:
            return Fills(source.labels, _as_given(source), self.extras)
        job = options.part(CompleteOptions)
        if is_own:
            job = replace(job, overwrite=not options.resume or options.model is not None)
        if options.model is not None:
            result = complete_with(options.model, source, store, job)
        else:
            result = complete(source, store, **{each.name: getattr(job, each.name) for each, _ in declared(job)})
        if store is not None and (is_own or not self.original.opened.is_object):
            result = _open_store(store, options.storage_options)
        return Fills(source.labels, result, self.extras, options.denoise)


def _has_data(source: Source) -> bool:
    if not (found := has_gaps_and_data(source, enough=lambda _, has_data: has_data)[1]):
        warn(f"{source.labels.name} has no observed cell, so it is left as it is.")
    return found


def _report_no_gaps(source: Source, is_long: bool) -> None:
    for note in source.notes:
        log.info("%s", note)
    rows = " --regular puts in rows that are absent." if is_long or source.labels.coords.indexes else ""
    warn(f"{source.origin} has no gaps that can be filled. If a value marks them, name it with --missing.{rows}")


def _as_given(source: Source) -> xr.Dataset:
    """The result of an input that needs no fit."""
    labels, values = storable(source.labels), lazy_values(source)
    arrays = []
    for number, field in enumerate(labels.fields):
        each = (values[..., number] if labels.variables else values).astype(field.dtype)
        arrays += [each, da.where(da.isnan(each), MASKED, OBSERVED).astype(np.uint8), da.full_like(each, np.nan)]
    described = field_arrays(labels, std=True).items()
    fields = {
        name: (labels.fields[0].dims, each, attrs) for (name, (_, attrs)), each in zip(described, arrays, strict=True)
    }
    return labels.coords.assign(fields)
