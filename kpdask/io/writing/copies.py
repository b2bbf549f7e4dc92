"""What the writers of filled copies share: the copy itself, and the way of fills into a stored array."""

import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from kpdask.errors import OutputError
from kpdask.io.arrays.variable import Container
from kpdask.io.location import Location, reading
from kpdask.io.writing.fills import FLAG, ArrayFills
from kpdask.io.writing.packing import merge


def copy_input(location: Location, path: Path) -> None:
    """The content alone: a copy of a read-only file must be writable."""
    details = reading(location.info, location.name)
    names = reading(location.files, location.name) if details and details["type"] == "directory" else {"": {}}
    for name in names:
        target = path / name
        target.parent.mkdir(parents=True, exist_ok=True)
        with (location.child(name) if name else location).open() as source, target.open("wb") as copy:
            shutil.copyfileobj(source, copy, 2**24)


def patch_array(target: Any, field: ArrayFills, chunks: tuple[int, ...] | None) -> None:
    for box in field.boxes(chunks):
        if (changed := field.changed(box)).any():
            target[box] = merge(field.decoding, np.asarray(target[box]), field.read(box), changed)


def write_extra(target: Any, field: ArrayFills, suffix: str, chunks: tuple[int, ...] | None) -> None:
    for box in field.boxes(chunks):
        target[box] = field.read(box, suffix)


def check_extras_are_free(container: Container, keys: Sequence[str], extras: Sequence[str], origin: str) -> None:
    if taken := [key + suffix for key in keys for suffix in extras if key + suffix in container.variables]:
        raise OutputError(
            f"{origin} has a variable {taken[0]} already, which is not replaced. Rename it, or leave out "
            f"{'--flags' if taken[0].endswith(FLAG) else '--std'} and keep the result with --result."
        )


def sibling(path: Path, suffix: str) -> Path:
    """Where a format that holds one array puts NAME_std or NAME_flag."""
    return path.with_stem(path.stem + suffix)
