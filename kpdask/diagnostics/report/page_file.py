"""Read what the report shows from a result store, and write the page as one local file."""

import os
import uuid
from contextlib import suppress
from pathlib import Path

import xarray as xr

from kpdask.basics import PathLike
from kpdask.diagnostics.report.page import ReportContents, render
from kpdask.diagnostics.report.pictures import ResultArrays
from kpdask.diagnostics.summary import summarise
from kpdask.errors import OutputError
from kpdask.io.location import reading
from kpdask.io.store import StoredResult
from kpdask.io.store.labels import field_names
from kpdask.io.store.place import Place


def checked_page(page: PathLike, stored: StoredResult, overwrite: bool) -> Path:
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


def write_page(target: Path, stored: StoredResult, leading_term: xr.Dataset | None) -> None:
    labels = stored.labels
    column_dim = None
    if stored.has("columns") and not labels.variables:
        column_dim = stored.table("columns").attrs["dimension"]
    contents = ReportContents(
        name=labels.name,
        sizes=dict(zip(labels.dims, labels.shape, strict=True)),
        attrs=labels.attrs,
        global_attrs=labels.coords.attrs,
        summary=summarise(stored.attrs),
        variables=_open_variables(stored),
        column_dim=column_dim,
        selection=stored.table("selection"),
        validation=stored.table("validation"),
        leading_term=leading_term,
    )
    text = reading(lambda: render(contents), str(stored.place))
    _write_whole(target, text)


def _open_variables(stored: StoredResult) -> dict[str, ResultArrays]:
    """Without dask, whose graph would list every chunk of an array of which few are read."""
    store = stored.place.store(read_only=True)
    dataset = reading(lambda: xr.open_zarr(store, chunks=None, zarr_format=3), str(stored.place))
    dataset = dataset.drop_vars([name for name in dataset.coords if name not in dataset.dims])
    variables = {}
    for variable in stored.labels.fields:
        name, flag_name, std_name = field_names(variable.name)
        if name in dataset:
            variables[name] = ResultArrays(dataset[name], dataset[flag_name], dataset.get(std_name))
    return variables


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
