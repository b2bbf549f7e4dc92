"""Decide whether an output may be written, and hold it for one job."""

import os
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from kpdask.basics import PathLike, remove_if_empty
from kpdask.errors import OutputError, warn
from kpdask.io.store.draft import Draft
from kpdask.io.store.layout import DRAFT, LOCK, OLD, PENDING_ROOT, ROOT, VERSION_ATTRS, WORK, StoreKind
from kpdask.io.store.locks import lock, refuse_if_locked
from kpdask.io.store.place import Place, writing
from kpdask.io.store.result import open_result
from kpdask.io.store.swap import recover, stranded
from kpdask.io.suffixes import format_by_suffix


class Room(NamedTuple):
    """The path or URL for scratch data beside the output, and the free space there where that is known."""

    work_dir: str
    free_bytes: int | None

    @property
    def is_local(self) -> bool:
        return self.free_bytes is not None


def check_output(
    output: PathLike,
    *,
    inputs: Sequence[str],
    overwrite: bool,
    resume: bool,
    storage_options: Mapping[str, Any] | None = None,
) -> Room:
    """Make the refusals that `claim_output` would, and change nothing."""
    place = usable_place(output, inputs, storage_options)
    writing(place, lambda: refuse_if_locked(place))
    _check_occupant(place, "result", overwrite or resume)
    return _room(place)


@contextmanager
def claim_output(
    output: PathLike,
    *,
    inputs: Sequence[str],
    overwrite: bool,
    resume: bool,
    storage_options: Mapping[str, Any] | None = None,
    kind: StoreKind = "result",
) -> Iterator[Draft]:
    """Lock the output and yield its draft. A draft that is not committed is kept, to be resumed."""
    place = usable_place(output, inputs, storage_options)
    if kind == "result" and (wanted := format_by_suffix(place.name)) not in (None, "zarr"):
        warn(
            f"{place} will be a zarr store, which is a folder, and not a {wanted} file. For the input's own kind of "
            "file, use `kpdask fill`; `kpdask export` converts a store."
        )
    with ExitStack() as stack:
        if place.is_local:
            for folder in reversed(Path(place.url).parents):
                if not folder.exists():
                    writing(place, lambda folder=folder: folder.mkdir(exist_ok=True))  # type: ignore[misc]
                    stack.callback(remove_if_empty, folder)
        held = writing(place, lambda: lock(place))
        stack.callback(held.release)
        occupied = _check_occupant(place, kind, overwrite or resume)
        writing(place, lambda: recover(place))
        finished = open_result(place.url, storage_options) if occupied and not overwrite else None
        is_fresh = finished is not None or writing(place, lambda: _prepare_draft(place, resume))
        yield Draft(held.permit, kind, _room(place).free_bytes, is_fresh=is_fresh, finished=finished)


def _prepare_draft(output: Place, resume: bool) -> bool:
    """Reopen or clear an earlier draft, and say whether this one starts empty."""
    draft = output.beside(DRAFT)
    if resume and (draft / PENDING_ROOT).exists():
        (draft / ROOT).remove_file()
        return False
    if draft.exists():
        # Without this file, a draft that a kill leaves half cleared is not resumed.
        (draft / PENDING_ROOT).remove_file()
        draft.remove_store()
    return True


def usable_place(output: PathLike, inputs: Sequence[str], storage_options: Mapping[str, Any] | None) -> Place:
    if not os.fspath(output):
        raise OutputError("The output's name is empty. Give a path such as 'filled.zarr'.")
    place = Place.of(output, storage_options)
    for path in inputs:
        _refuse_overlap(place, path)
    if place.is_local:
        folder = _nearest_folder(place)
        if not folder.is_dir():
            raise OutputError(f"Cannot write {place}: {str(folder)!r} is not a folder. Choose another output.")
        if not os.access(folder, os.W_OK | os.X_OK):
            raise OutputError(
                f"Cannot write {place}: no permission to write in {str(folder)!r}. "
                "Change its permissions, or choose another output."
            )
    elif place.is_web or "::" in place.url:
        raise OutputError(f"Cannot write {place}: it is a read-only or chained URL. Choose another output.")
    elif any(character in place.url for character in "*?["):
        raise OutputError(f"Cannot write {place}: *, ? and [ are wildcards in a URL. Choose another name.")
    elif "/" not in place.url.partition("://")[2] and place.url.startswith(("s3", "gs", "gcs", "az")):
        raise OutputError(f"{place} is a whole bucket. Name a store in it, such as {place / 'filled.zarr'}.")
    return place


def _refuse_overlap(output: Place, path: str) -> None:
    stored = path.rpartition("::")[2] if "://" in path else path
    source = Place.of(stored)
    if source.is_local != output.is_local:
        return
    # A link inside the output would go with it, wherever it points.
    spellings = {source.url, os.path.abspath(stored)} if source.is_local else {source.url}
    for spelling in spellings:
        for suffix in ("", DRAFT, OLD, LOCK, WORK):
            ours, theirs = (Path(name.split("://")[-1]) for name in (output.url + suffix, spelling))
            if ours.is_relative_to(theirs) or theirs.is_relative_to(ours):
                raise OutputError(
                    f"The output {output} overlaps the input {path!r}. Choose an output outside the input."
                )


def _check_occupant(output: Place, kind: StoreKind, may_exist: bool) -> bool:
    """Say whether a finished store is there, and refuse one that must be left alone."""
    occupant = writing(output, lambda: stranded(output)) or output
    if not writing(output, occupant.exists):
        return False
    if VERSION_ATTRS[kind] not in writing(output, occupant.root_attrs):
        raise OutputError(
            f"{output} exists and is not a kpdask {kind}, so it is not replaced, even with --overwrite. "
            "Choose another output, or remove it yourself."
        )
    if not may_exist:
        raise OutputError(f"{output} already exists. Pass --overwrite to replace it, or choose another output.")
    if occupant.is_local and not os.access(occupant.url, os.W_OK):
        raise OutputError(f"{output} is write-protected. Change its permissions, or choose another output.")
    return True


def _nearest_folder(place: Place) -> Path:
    return next((folder for folder in Path(place.url).parents if os.path.exists(folder)), Path("/"))


def _room(output: Place) -> Room:
    return Room(output.beside(WORK).url, shutil.disk_usage(_nearest_folder(output)).free if output.is_local else None)
