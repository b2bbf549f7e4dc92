"""A model as bytes, which need neither its process nor its scratch data."""

import shutil
import tempfile
import weakref
from dataclasses import dataclass, replace
from math import prod
from pathlib import Path
from typing import Any

from kpdask.engine.cluster import on_this_thread
from kpdask.job.plan import format_bytes
from kpdask.job.reuse import HeldModel, load_stored_model, save_model, up_to_date
from kpdask.method.members.kronecker.sums import terms_of

# A pickle is held in memory twice over, and has neither checks nor a promise that later releases will read it.
MOST_PICKLED_BYTES = 500_000_000
# A position and a value; and a float32 for each component of a stored row, which has a few more numbers beside them.
_BYTES_PER_CELL = 12
_BYTES_PER_ENTRY = 4
_SPARE_ENTRIES = 3


@dataclass(frozen=True)
class PackedModel:
    files: dict[str, bytes]
    """Those of a result store."""
    summary: dict[str, Any]
    has_cells: bool


def bytes_to_pack(model: HeldModel) -> int:
    fitted = model.fitted
    rows = (
        term.configuration.rows * (term.factors.rank + _SPARE_ENTRIES) for term in terms_of(fitted.ensemble.members)
    )
    cells = fitted.prepared.given.staged.observed if model.has_cells else 0
    trend = fitted.prepared.preparation.trend
    if trend is not None:
        cells += sum(prod(effect.layers.tiling.shape) for effect in trend.effects)
    return _BYTES_PER_CELL * cells + _BYTES_PER_ENTRY * sum(rows)


def why_too_large(model: HeldModel) -> str:
    return (
        f"This model takes about {format_bytes(bytes_to_pack(model))}, which is too much to pickle. "
        "Write it with model.save(path), and open it with kpdask.load_model(path)."
    )


def pack(model: HeldModel) -> PackedModel:
    """In this thread: workers may not see the temporary folder, and a client may be the one that is pickling."""
    with tempfile.TemporaryDirectory(prefix="kpdask-") as folder, on_this_thread():
        store = Path(folder, "model.zarr")
        model = up_to_date(replace(model, work_dir=None))
        save_model(
            replace(model, work_dir=None), store, overwrite=False, storage_options=None, with_cells=model.has_cells
        )
        files = {file.relative_to(store).as_posix(): file.read_bytes() for file in store.rglob("*") if file.is_file()}
    return PackedModel(files, model.fitted.summary, model.has_cells and model.fitted.prepared.with_unknown is None)


def unpack(packed: PackedModel) -> HeldModel:
    """Into a temporary store, which lasts as long as something reads it."""
    store = Path(tempfile.mkdtemp(prefix="kpdask-"))
    try:
        for name, content in packed.files.items():
            (store / name).parent.mkdir(parents=True, exist_ok=True)
            (store / name).write_bytes(content)
        model = load_stored_model(store, None)
    except BaseException:
        shutil.rmtree(store, ignore_errors=True)
        raise
    weakref.finalize(model.fitted.prepared.given.shelf, shutil.rmtree, store, ignore_errors=True)
    return replace(model, fitted=replace(model.fitted, summary=packed.summary), has_cells=packed.has_cells)
