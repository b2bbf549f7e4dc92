"""Turn a fitted model into a result: a store, or a Dataset."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import dask
import numpy as np
import xarray as xr

from kpdask._version import __version__
from kpdask.basics import IRRECOVERABLE, UNFILLED, box_shape, whole
from kpdask.diagnostics.summary import to_attrs
from kpdask.engine.cells import Cells
from kpdask.engine.cluster import own_scheduler
from kpdask.engine.core import Engine
from kpdask.engine.progress import log
from kpdask.engine.shelves import Overlay
from kpdask.errors import warn
from kpdask.geometry.tiling import Tiling, compact_tile
from kpdask.graphs import assemble, in_graph_once, task
from kpdask.io.source import Labels
from kpdask.io.store import Draft, FieldWriter, inherited_attrs, storable
from kpdask.io.store.labels import field_arrays
from kpdask.job.stored_model import write_model
from kpdask.method.model.ensemble import Ensemble
from kpdask.method.model.fill import OutputRules, fill_box
from kpdask.method.model.preparation import Preparation
from kpdask.method.model.prepared import Prepared

# Results up to this many cells are computed at once, so that they do not depend on scratch data.
_EAGER_CELLS = 10_000_000
# Staged cells are read by lines, which a cube of three or more equal sides would cut very short.
_LINE_CELLS = 512
_FEWEST_CELLS = 100_000

_Model = tuple[Preparation, Ensemble, OutputRules]


@dataclass(frozen=True)
class Fitted:
    """A model with the data that it completes, and its account of itself."""

    prepared: Prepared
    ensemble: Ensemble
    labels: Labels
    summary: dict[str, Any]
    tables: Mapping[str, xr.Dataset]

    def ready_for(self, engine: Engine, finish: OutputRules) -> "Fitted":
        """With what the members would otherwise solve again for every chunk."""
        old, solving = self.prepared, self.ensemble.members
        members = tuple(member.solved_ahead(engine, old.cells, not finish.denoise) for member in solving)
        names = {getattr(new, "solved", "") for new, was in zip(members, solving, strict=True) if new is not was}
        if not names:
            return self
        cells = replace(old.cells, shelf=Overlay(old.cells.shelf, engine.scratch, frozenset(names)))
        given = old.given if old.is_restaged else replace(old.given, shelf=cells.shelf)
        return replace(
            self, prepared=replace(old, cells=cells, given=given), ensemble=replace(self.ensemble, members=members)
        )

    def with_options(self, **options: Any) -> "Fitted":
        return replace(self, summary={**self.summary, "options": {**self.summary["options"], **options}})


def write_result(engine: Engine, draft: Draft, fitted: Fitted, finish: OutputRules | None) -> None:
    """Write the store and put it in place. With no `finish` it holds the model alone."""
    log.info("Writing the result")
    draft.write_labels(fitted.labels)
    summary, tiling = fitted.summary, _chunks(fitted, engine.budget.tile_cells)
    if finish is not None:
        writer = draft.create_fields(fitted.labels, tiling.tile, std=finish.std)
        writer = replace(writer, flushes=engine.scratch.folder.is_flushing)
        cells, model = _parts(fitted, finish)
        counts = engine.each("Writing", _write_chunk, model, range(len(tiling)), cells, tiling, writer)
        summary = _with_flag_counts(summary, np.sum(counts, axis=0))
    write_model(engine, draft, fitted.prepared, fitted.ensemble, tiling.tile if finish and not finish.denoise else None)
    for name, table in fitted.tables.items():
        draft.write_table(name, table)
    draft.commit(to_attrs(summary))


def as_dataset(fitted: Fitted, finish: OutputRules, chunk_cells: int) -> xr.Dataset:
    labels, tiling = storable(fitted.labels), _chunks(fitted, chunk_cells)
    cells, model = _parts(fitted, finish)
    shared, described = in_graph_once(model), field_arrays(labels, finish.std)
    filled = [task(_fill, cells, tiling, number, after=[shared]) for number in range(len(tiling))]
    arrays = [
        assemble(tiling.shape, tiling.tile, [task(_pick, at, dtype, after=[chunk]) for chunk in filled], dtype)
        for at, (dtype, _) in enumerate(described.values())
    ]
    summary = fitted.summary
    if prod(labels.shape) <= _EAGER_CELLS or own_scheduler():
        arrays = list(dask.compute(*arrays, scheduler=own_scheduler()))
        summary = _with_flag_counts(summary, _count_flags(arrays, finish))
    dims = labels.fields[0].dims
    fields = {name: (dims, array, attrs) for (name, (_, attrs)), array in zip(described.items(), arrays, strict=True)}
    dataset = labels.coords.assign(fields)
    dataset.attrs = {**inherited_attrs(labels.coords.attrs), **to_attrs({**summary, "version": __version__})}
    return dataset


def _chunks(fitted: Fitted, cells: int) -> Tiling:
    """Of one variable. A task fills the same chunk of all."""
    fields = fitted.labels.fields
    shape = fields[0].shape
    # A small result is cut too, so that more than one core fills it.
    room = max(1, min(cells, max(_FEWEST_CELLS, prod(fitted.labels.shape) * 2 // 3)) // len(fields))
    line = compact_tile(shape[-1:], min(_LINE_CELLS, room**0.5))[0] if len(shape) > 2 else 1
    return Tiling(shape, compact_tile(shape, room, (*[1] * (len(shape) - 1), line)))


def _pick(at: int, dtype: np.dtype[Any], arrays: list[np.ndarray]) -> np.ndarray:
    return arrays[at].astype(dtype, copy=False)


def _parts(fitted: Fitted, finish: OutputRules) -> tuple[tuple[Cells, Cells], _Model]:
    """What each task is given itself, and what may be large and goes by reference."""
    prepared = fitted.prepared
    return (prepared.given, prepared.cells), (prepared.preparation, fitted.ensemble, finish)


def _count_flags(arrays: Sequence[Any], finish: OutputRules) -> np.ndarray:
    flags = arrays[1 :: 2 + finish.std]
    return np.array([sum(np.count_nonzero(each == flag) for each in flags) for flag in (IRRECOVERABLE, UNFILLED)])


def _with_flag_counts(summary: dict[str, Any], counts: np.ndarray) -> dict[str, Any]:
    irrecoverable, unfilled = counts.tolist()
    if irrecoverable:
        warn(f"{irrecoverable:,} cells are irrecoverable. They have flag 2 and hold the observed mean.")
    cells = {key: count for key, count in summary["cells"].items() if key != "unfilled"}
    cells["irrecoverable"] = irrecoverable
    return {**summary, "cells": cells | ({"unfilled": unfilled} if unfilled else {})}


def _fill(cells: tuple[Cells, Cells], tiling: Tiling, number: int, model: _Model) -> list[np.ndarray]:
    """One chunk of each array in the result."""
    box, (given, prepared), (preparation, ensemble, finish) = tiling.box(number), cells, model
    filled = fill_box(
        Prepared(given, preparation, prepared), ensemble, finish, box + whole(given.staged.shape[len(box) :])
    )
    parts = [part.reshape(*box_shape(box), -1) for part in filled if part is not None]
    return [part[..., variable] for variable in range(parts[0].shape[-1]) for part in parts]


def _write_chunk(
    cells: tuple[Cells, Cells], tiling: Tiling, writer: FieldWriter, model: _Model, number: int
) -> np.ndarray:
    arrays = _fill(cells, tiling, number, model)
    writer.write(tiling.box(number), *arrays)
    return _count_flags(arrays, model[2])
