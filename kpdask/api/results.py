"""Turn a fitted model into a result: a store, or a Dataset."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from operator import getitem
from typing import Any

import dask
import numpy as np
import xarray as xr

from kpdask._version import __version__
from kpdask.api.stored_model import write_model
from kpdask.api.summary import to_attrs
from kpdask.engine.cells import Cells
from kpdask.engine.core import Engine
from kpdask.engine.progress import log
from kpdask.errors import warn
from kpdask.geometry.tiling import Tiling, compact_tile
from kpdask.graphs import assemble, in_graph_once, task
from kpdask.io.source import Labels
from kpdask.io.store import Draft, FieldWriter, field_attrs, inherited_attrs, storable
from kpdask.method.model.ensemble import Ensemble
from kpdask.method.model.fill import IRRECOVERABLE, Filled, Finish, fill_box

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
        summary = _with_irrecoverable(summary, sum(counts))
    write_model(engine, draft, fitted.cells, fitted.ensemble)
    for name, table in fitted.tables.items():
        draft.write_table(name, table)
    draft.commit(to_attrs(summary))


def as_dataset(fitted: Fitted, finish: Finish, chunk_cells: int) -> xr.Dataset:
    labels, tiling = storable(fitted.labels), _chunks(fitted, chunk_cells)
    model = in_graph_once(fitted.ensemble)
    filled = [task(_fill, fitted.cells, finish, tiling, number, after=[model]) for number in range(len(tiling))]
    dtypes = [labels.dtype, np.dtype(np.uint8), *[labels.dtype] * finish.std]
    arrays = [
        assemble(tiling.shape, tiling.tile, [dask.delayed(getitem)(f, at) for f in filled], kind)
        for at, kind in enumerate(dtypes)
    ]
    summary = fitted.summary
    if arrays[0].size <= _EAGER_CELLS:
        arrays = list(dask.compute(*arrays))
        summary = _with_irrecoverable(summary, int(np.count_nonzero(arrays[1] == IRRECOVERABLE)))
    fields = {
        name: (labels.dims, a, attrs) for (name, attrs), a in zip(field_attrs(labels).items(), arrays, strict=False)
    }
    dataset = labels.coords.assign(fields)
    dataset.attrs = {**inherited_attrs(labels.coords.attrs), **to_attrs({**summary, "version": __version__})}
    return dataset


def _chunks(fitted: Fitted, cells: int) -> Tiling:
    return Tiling(fitted.labels.shape, compact_tile(fitted.labels.shape, cells))


def _with_irrecoverable(summary: dict[str, Any], count: int) -> dict[str, Any]:
    if count:
        message = f"{count:,} cells are irrecoverable. They have flag 2 and hold the observed mean."
        warn(message)
    return {**summary, "cells": {**summary["cells"], "irrecoverable": count}}


def _fill(cells: Cells, finish: Finish, tiling: Tiling, number: int, ensemble: Ensemble) -> Filled:
    return fill_box(cells, ensemble, finish, tiling.box(number))


def _write_chunk(
    cells: Cells, finish: Finish, tiling: Tiling, writer: FieldWriter, ensemble: Ensemble, number: int
) -> int:
    filled = _fill(cells, finish, tiling, number, ensemble)
    writer.write(tiling.box(number), *filled)
    return int(np.count_nonzero(filled.flags == IRRECOVERABLE))
