"""Turn a fitted model into a result: a store, or a Dataset."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import dask
import numpy as np
import xarray as xr

from kpdask._version import __version__
from kpdask.api.stored_model import write_model
from kpdask.api.summary import to_attrs
from kpdask.basics import box_shape, whole
from kpdask.engine.cells import Cells
from kpdask.engine.core import Engine
from kpdask.engine.progress import log
from kpdask.errors import warn
from kpdask.geometry.tiling import Tiling, compact_tile
from kpdask.graphs import assemble, in_graph_once, task
from kpdask.io.source import Labels
from kpdask.io.store import Draft, FieldWriter, inherited_attrs, storable
from kpdask.io.store.labels import field_arrays
from kpdask.method.model.ensemble import Ensemble
from kpdask.method.model.fill import IRRECOVERABLE, Finish, fill_box

# Results up to this many cells are computed at once, so that they do not depend on scratch data.
_EAGER_CELLS = 10_000_000


@dataclass(frozen=True)
class Fitted:
    """A model with the data that it completes, and its account of itself."""

    cells: Cells
    ensemble: Ensemble
    labels: Labels
    summary: dict[str, Any]
    tables: Mapping[str, xr.Dataset]

    def with_options(self, **options: Any) -> "Fitted":
        return replace(self, summary={**self.summary, "options": {**self.summary["options"], **options}})


def write_result(engine: Engine, draft: Draft, fitted: Fitted, finish: Finish | None) -> None:
    """Write the store and put it in place. With no `finish` it holds the model alone."""
    log.info("Writing the result")
    draft.write_labels(fitted.labels)
    summary = fitted.summary
    if finish is not None:
        tiling = _chunks(fitted, engine.budget.tile_cells)
        writer = draft.create_fields(fitted.labels, tiling.tile, std=finish.std)
        counts = engine.each(
            "Writing", _write_chunk, fitted.ensemble, range(len(tiling)), fitted.cells, finish, tiling, writer
        )
        summary = _with_flag_counts(summary, sum(counts))
    write_model(engine, draft, fitted.cells, fitted.ensemble)
    for name, table in fitted.tables.items():
        draft.write_table(name, table)
    draft.commit(to_attrs(summary))


def as_dataset(fitted: Fitted, finish: Finish, chunk_cells: int) -> xr.Dataset:
    labels, tiling = storable(fitted.labels), _chunks(fitted, chunk_cells)
    model, described = in_graph_once(fitted.ensemble), field_arrays(labels, finish.std)
    filled = [task(_fill, fitted.cells, finish, tiling, number, after=[model]) for number in range(len(tiling))]
    arrays = [
        assemble(tiling.shape, tiling.tile, [task(_pick, at, dtype, after=[chunk]) for chunk in filled], dtype)
        for at, (dtype, _) in enumerate(described.values())
    ]
    summary = fitted.summary
    if prod(labels.shape) <= _EAGER_CELLS:
        arrays = list(dask.compute(*arrays))
        summary = _with_flag_counts(summary, _count_flags(arrays, finish))
    dims = labels.fields[0].dims
    fields = {name: (dims, array, attrs) for (name, (_, attrs)), array in zip(described.items(), arrays, strict=True)}
    dataset = labels.coords.assign(fields)
    dataset.attrs = {**inherited_attrs(labels.coords.attrs), **to_attrs({**summary, "version": __version__})}
    return dataset


def _chunks(fitted: Fitted, cells: int) -> Tiling:
    """Of one variable. A task fills the same chunk of all."""
    fields = fitted.labels.fields
    return Tiling(fields[0].shape, compact_tile(fields[0].shape, max(1, cells / len(fields))))


def _count_flags(arrays: Sequence[Any], finish: Finish) -> int:
    return sum(int(np.count_nonzero(flags == IRRECOVERABLE)) for flags in arrays[1 :: 2 + finish.std])


def _with_flag_counts(summary: dict[str, Any], count: int) -> dict[str, Any]:
    if count:
        warn(f"{count:,} cells are irrecoverable. They have flag 2 and hold the observed mean.")
    return {**summary, "cells": {**summary["cells"], "irrecoverable": count}}


def _fill(cells: Cells, finish: Finish, tiling: Tiling, number: int, ensemble: Ensemble) -> list[np.ndarray]:
    """One chunk of each array in the result."""
    box, shape = tiling.box(number), cells.staged.shape
    filled = fill_box(cells, ensemble, finish, box + whole(shape[len(box) :]))
    parts = [part.reshape(*box_shape(box), -1) for part in filled if part is not None]
    return [part[..., variable] for variable in range(parts[0].shape[-1]) for part in parts]


def _pick(at: int, dtype: np.dtype[Any], arrays: list[np.ndarray]) -> np.ndarray:
    return arrays[at].astype(dtype, copy=False)


def _write_chunk(
    cells: Cells, finish: Finish, tiling: Tiling, writer: FieldWriter, ensemble: Ensemble, number: int
) -> int:
    arrays = _fill(cells, finish, tiling, number, ensemble)
    writer.write(tiling.box(number), *arrays)
    return _count_flags(arrays, finish)
