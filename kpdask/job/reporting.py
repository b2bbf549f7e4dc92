"""Write the HTML report of a result."""

import os
import uuid
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import xarray as xr

from kpdask.basics import PathLike
from kpdask.diagnostics.summary import summarise
from kpdask.errors import OutputError
from kpdask.io.extras import require
from kpdask.io.location import reading
from kpdask.io.store import StoredResult, open_result
from kpdask.io.store.labels import field_names
from kpdask.io.store.place import Place
from kpdask.job.stored_model import read_model
from kpdask.method.members.kronecker.standard_form import standard_form
from kpdask.method.members.kronecker.sums import terms_of

_FACTOR_DIMS = ("{}, in blocks", "{}, within a block")


def write_report(
    result: PathLike,
    page: PathLike,
    *,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> None:
    """Write one self-contained page of pictures and diagnostics, as a local file."""
    require("matplotlib", "report")
    from kpdask.diagnostics.report.page import Contents, render
    from kpdask.diagnostics.report.pictures import Fields

    stored = open_result(result, storage_options)
    target = _checked_page(page, stored, overwrite)
    labels = stored.labels
    contents = Contents(
        labels.name,
        dict(zip(labels.dims, labels.shape, strict=True)),
        labels.attrs,
        labels.coords.attrs,
        summarise(stored.attrs),
        {name: Fields(*arrays) for name, arrays in _open_fields(stored).items()},
        stored.table("columns").attrs["dimension"] if stored.has("columns") and not labels.variables else None,
        stored.table("selection"),
        stored.table("validation"),
        _leading_term(stored),
    )
    _write_whole(target, reading(lambda: render(contents), str(stored.place)))


def _checked_page(page: PathLike, stored: StoredResult, overwrite: bool) -> Path:
    place = Place.of(page)
    target = Path(place.url)
    if not place.is_local:
        raise OutputError(f"The page {place} must be a local file. Write it here, and then copy it.")
    if stored.place.is_local and target.is_relative_to(stored.path):
        raise OutputError(f"The page {place} would lie inside the result. Choose a place outside it.")
    if target.exists() and not target.is_file():
        raise OutputError(f"{place} is a folder or a device. Name a file, such as 'report.html'.")
    if target.exists() and not overwrite:
        raise OutputError(f"{place} already exists. Pass --overwrite to replace it, or choose another name.")
    if not target.parent.is_dir():
        raise OutputError(f"Cannot write {place}: its folder does not exist. Make it, or choose another.")
    return target


def _open_fields(stored: StoredResult) -> dict[str, list[Any]]:
    """Without dask, whose graph would list every chunk of an array of which few are read."""
    store = stored.place.store(read_only=True)
    dataset = reading(lambda: xr.open_zarr(store, chunks=None, zarr_format=3), str(stored.place))
    dataset = dataset.drop_vars([name for name in dataset.coords if name not in dataset.dims])
    names = (each.name for each in stored.labels.fields if each.name in dataset)
    return {name: [dataset.get(each) for each in field_names(name)] for name in names}


def _leading_term(stored: StoredResult) -> xr.Dataset | None:
    """`Model.factors` would also make a pass over the data for each of the other terms."""
    prepared, ensemble = read_model(stored)
    if not (terms := terms_of(ensemble.members)):
        return None
    strength, grid, block = standard_form(prepared.cells, terms[0])
    a, b = (["component", *(form.format(dim) for dim in stored.labels.dims)] for form in _FACTOR_DIMS)
    return xr.Dataset({"lambda": ("component", strength), "A": (a, grid), "B": (b, block)})


def _write_whole(target: Path, text: str) -> None:
    draft = target.with_name(f".kpdask-{uuid.uuid4().hex}")
    try:
        draft.write_text(text, encoding="utf-8", errors="replace")
        os.replace(draft, target)
    except OSError as error:
        raise OutputError(
            f"Cannot write {str(target)!r}: {error.strerror}. Check the permissions and the free space there."
        ) from error
    finally:
        with suppress(OSError):
            draft.unlink()
