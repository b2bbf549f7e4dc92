"""Turn a fitted model into a result: a store, or a Dataset."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import ceil, prod
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed

from kpdask._version import __version__
from kpdask.basics import IRRECOVERABLE, UNFILLED, Box, Shape, box_shape, cached, format_shape, whole
from kpdask.diagnostics.summary import to_attrs
from kpdask.engine.cells import Cells
from kpdask.engine.cluster import own_scheduler
from kpdask.engine.core import Engine
from kpdask.engine.outside import OUTSIDE_PIECES, mark_outside
from kpdask.engine.progress import log
from kpdask.engine.shelves import Overlay
from kpdask.errors import ResourceError, warn
from kpdask.geometry.numbering import ABSENT, Numbering
from kpdask.geometry.tiling import Tiling, compact_tile
from kpdask.graphs import assemble, in_graph_once, task
from kpdask.io.provenance import HISTORY, history_after, history_line
from kpdask.io.source import Labels
from kpdask.io.store import Draft, FieldWriter, inherited_attrs, storable
from kpdask.io.store.labels import field_arrays, field_names
from kpdask.job.stored_model import write_model
from kpdask.job.timeline import timeline_of
from kpdask.job.unused_ids import staged_labels
from kpdask.method.model.ensemble import Ensemble
from kpdask.method.model.fill import OutputRules, fill_box, needs_variance
from kpdask.method.model.preparation import Preparation
from kpdask.method.model.prepared import Prepared
from kpdask.method.model.renumbered import fill_renumbered_box

# Results up to this many cells are computed at once, so that they do not depend on scratch data.
_EAGER_CELLS = 10_000_000
# The graph of a lazy result with more chunks would fill the driver.
_MOST_LAZY_CHUNKS = 1_000_000
# Staged cells are read by lines, which a cube of three or more equal sides would cut very short.
_LINE_CELLS = 512
# A result of up to this many cells is not cut merely to share its work, since each task has a fixed cost.
_UNCUT_CELLS = 100_000
# Along time a chunk has a multiple of so many steps: enough to make a file worth its overhead, up to so many days.
_CHUNK_STEPS = 24
_SMALLEST_CHUNK_CELLS = 2**16
_MOST_CHUNK_DAYS = 120

FillModel = tuple[Preparation, Numbering, Ensemble, OutputRules]
"""What all chunks share. It may be large, so tasks get it by reference."""


@dataclass(frozen=True)
class Fitted:
    """A model with the data that it completes, and its account of itself."""

    prepared: Prepared
    ensemble: Ensemble
    labels: Labels
    summary: dict[str, Any]
    tables: Mapping[str, xr.Dataset]
    odd_cells: np.ndarray | None = None
    """Of the table that it was fitted to, as in `Source`. A saved model does not keep them."""

    @cached
    def staged_labels(self) -> Labels:
        return staged_labels(self.labels, self.prepared.numbering)

    @cached
    def model_labels(self) -> Labels:
        """Those of the array that the model describes."""
        return staged_labels(self.labels, self.prepared.numbering.cropped(self.prepared.given.staged.shape))

    def ready_for(self, engine: Engine, rules: OutputRules) -> "Fitted":
        """With what would otherwise be worked out again for every chunk."""
        gaps_only = not rules.denoise
        with_variance = needs_variance(self.prepared, self.ensemble, rules)
        members = []
        scratch_names = set()
        for member in self.ensemble.members:
            solved = member.solved_ahead(engine, self.prepared.cells, gaps_only, with_variance)
            members.append(solved)
            if solved is not member:
                scratch_names.add(getattr(solved, "solved", ""))
        if rules.enclosure:
            mark_outside(engine, self.prepared.observed, rules.enclosure)
            scratch_names.add(OUTSIDE_PIECES)
        if not scratch_names:
            return self
        prepared = _with_scratch(self.prepared, engine, frozenset(scratch_names))
        return replace(self, prepared=prepared, ensemble=replace(self.ensemble, members=tuple(members)))

    def for_tasks(self, rules: OutputRules) -> FillModel:
        return self.prepared.preparation, self.prepared.numbering, self.ensemble, rules

    def with_options(self, **options: Any) -> "Fitted":
        """With these in place of the options that its summary records."""
        recorded = {**self.summary["options"], **options}
        return replace(self, summary={**self.summary, "options": recorded})


def with_history_line(labels: Labels, action: str) -> Labels:
    history = history_after(labels.coords.attrs, history_line(action))
    return labels.with_coords(labels.coords.assign_attrs({HISTORY: history}))


def with_shown_columns(fitted: Fitted) -> Fitted:
    """With the `index` of each of its summary's columns counted in the result."""
    axis = fitted.prepared.preparation.axes.column
    shown = None if axis is None else fitted.prepared.numbering.along(axis)
    if shown is None or not fitted.summary.get("columns"):
        return fitted
    columns = [{**column, "index": int(shown[column["index"]])} for column in fitted.summary["columns"]]
    return replace(fitted, summary={**fitted.summary, "columns": [each for each in columns if each["index"] != ABSENT]})


def _with_scratch(prepared: Prepared, engine: Engine, names: frozenset[str]) -> Prepared:
    """With a shelf that finds the pieces of these names in the engine's work directory."""
    shelf = Overlay(prepared.cells.shelf, engine.scratch, names)
    given = prepared.given
    if not prepared.is_restaged:
        given = replace(given, shelf=shelf)
    return replace(prepared, cells=replace(prepared.cells, shelf=shelf), given=given)


class _Chunks(NamedTuple):
    """The result's chunks, and the cells that they are filled from. It is small, so each task has a copy."""

    tiling: Tiling
    given: Cells
    prepared: Cells
    with_unknown: Cells | None
    stored: Shape
    """The store's chunks. A task may write several along time."""


def write_result(
    engine: Engine, draft: Draft, fitted: Fitted, rules: OutputRules | None, with_cells: bool = False
) -> None:
    """Write the store and put it in place. With no `rules` it holds the model alone, and any cells that it needs."""
    log.info("Writing the result")
    draft = replace(draft, flushes=engine.scratch.folder.is_flushing)
    growing = None if rules is None else _growing_axis(fitted.labels)
    draft.write_labels(fitted.labels, rules is not None, growing)
    summary = fitted.summary
    chunk_with_observed = None
    if rules is not None:
        chunks = _chunks_of(fitted, engine.budget.tile_cells, growing)
        counts = _write_fields(engine, draft, fitted, rules, chunks)
        summary = _with_flag_counts(fitted, counts)
        if not rules.denoise and not fitted.prepared.numbering:
            chunk_with_observed = chunks.tiling.tile
    write_model(engine, draft, fitted.prepared, fitted.ensemble, chunk_with_observed, with_cells)
    for name, table in fitted.tables.items():
        draft.write_table(name, table)
    draft.commit(to_attrs(summary))


def _write_fields(engine: Engine, draft: Draft, fitted: Fitted, rules: OutputRules, chunks: _Chunks) -> np.ndarray:
    """Returns what `_count_flags` would for the whole result."""
    writer = draft.create_fields(fitted.labels, chunks.stored, std=rules.std)
    counts = engine.each("Writing", _write_chunk, fitted.for_tasks(rules), range(len(chunks.tiling)), chunks, writer)
    return np.sum(counts, axis=0)


def as_dataset(engine: Engine, fitted: Fitted, rules: OutputRules) -> xr.Dataset:
    """The result with no store behind it. A large one is lazy, and reads the scratch data."""
    labels = storable(fitted.labels)
    described = field_arrays(labels, rules.std)
    dtypes = [dtype for dtype, _ in described.values()]
    chunks = _chunks_of(fitted, engine.budget.tile_cells)
    if len(chunks.tiling) > _MOST_LAZY_CHUNKS:
        raise ResourceError(
            f"A {format_shape(labels.shape, spaced=True)} array is too large to fill without an output. "
            "Give one, or call fit() and ask its predict() for the cells that you need."
        )
    make_tasks = partial(_filling_tasks, fitted, rules, chunks)
    arrays: Sequence[Any]
    summary = fitted.summary
    if prod(labels.shape) <= _EAGER_CELLS or own_scheduler():
        arrays = _joined(chunks.tiling, engine.compute(make_tasks, lambda _: None), dtypes)
        summary = _with_flag_counts(fitted, _count_flags(arrays, rules))
    else:
        arrays = _lazy_arrays(chunks.tiling, make_tasks(), dtypes)

    dims = labels.fields[0].dims
    fields = {}
    for (name, (_, attrs)), array in zip(described.items(), arrays, strict=True):
        fields[name] = (dims, array, attrs)
    dataset = labels.coords.assign(fields)
    dataset.attrs = {**inherited_attrs(labels.coords.attrs), **to_attrs({**summary, "version": __version__})}
    return dataset


def _filling_tasks(fitted: Fitted, rules: OutputRules, chunks: _Chunks) -> list[Delayed]:
    model = in_graph_once(fitted.for_tasks(rules))
    return [task(_fill, chunks, number, after=[model]) for number in range(len(chunks.tiling))]


def _joined(tiling: Tiling, filled: list[list[np.ndarray]], dtypes: list[np.dtype[Any]]) -> list[np.ndarray]:
    arrays = [np.empty(tiling.shape, dtype) for dtype in dtypes]
    for number, pieces in enumerate(filled):
        for array, piece in zip(arrays, pieces, strict=True):
            array[tiling.box(number)] = piece
    return arrays


def _lazy_arrays(tiling: Tiling, filled: list[Delayed], dtypes: list[np.dtype[Any]]) -> list[da.Array]:
    arrays = []
    for position, dtype in enumerate(dtypes):
        pieces = [task(_pick, position, dtype, after=[chunk]) for chunk in filled]
        arrays.append(assemble(tiling.shape, tiling.tile, pieces, dtype))
    return arrays


def _growing_axis(labels: Labels) -> tuple[int, int] | None:
    """That of time, and the steps in a chunk. An update writes the last chunk again, so they ignore the length."""
    axes = timeline_of(labels).axes
    if axes.time is None:
        return None
    shape = labels.fields[0].shape
    steps = _SMALLEST_CHUNK_CELLS * shape[axes.time] / prod(shape)
    if axes.day:
        steps = min(steps, _MOST_CHUNK_DAYS * axes.day)
    return axes.time, ceil(steps / _CHUNK_STEPS) * _CHUNK_STEPS


def _chunks_of(fitted: Fitted, most_cells: int, growing: tuple[int, int] | None = None) -> _Chunks:
    """The tiling is that of one variable. A task fills the same chunk of all."""
    variables = fitted.labels.fields
    shape = variables[0].shape
    # A small result is cut too, so that more than one core fills it.
    shared_cells = max(_UNCUT_CELLS, prod(fitted.labels.shape) * 2 // 3)
    cells = max(1, min(most_cells, shared_cells) // len(variables))
    unit = [1] * len(shape)
    if len(shape) > 2:
        (unit[-1],) = compact_tile(shape[-1:], min(_LINE_CELLS, cells**0.5))
    tile = stored = compact_tile(shape, cells, tuple(unit))
    if growing is not None and tile[growing[0]] > growing[1]:
        axis, steps = growing
        unit[axis] = steps
        tile = compact_tile(shape, cells, tuple(unit))
        stored = (*tile[:axis], steps, *tile[axis + 1 :])
    prepared = fitted.prepared
    return _Chunks(Tiling(shape, tile), prepared.given, prepared.cells, prepared.with_unknown, stored)


def _count_flags(arrays: Sequence[Any], rules: OutputRules) -> np.ndarray:
    """The irrecoverable cells and the unfilled ones, among arrays in the order of `_fill`."""
    arrays_per_variable = 3 if rules.std else 2
    flag_arrays = arrays[1::arrays_per_variable]
    irrecoverable = sum(np.count_nonzero(flags == IRRECOVERABLE) for flags in flag_arrays)
    unfilled = sum(np.count_nonzero(flags == UNFILLED) for flags in flag_arrays)
    return np.array([irrecoverable, unfilled])


def _with_flag_counts(fitted: Fitted, counts: np.ndarray) -> dict[str, Any]:
    summary = fitted.summary
    size = prod(fitted.labels.shape)
    irrecoverable, unfilled = counts.tolist()
    if irrecoverable and fitted.prepared.numbering:
        warn(
            f"{irrecoverable:,} cells are irrecoverable, as are those of unused ids. "
            "They have flag 2 and hold an average."
        )
    elif irrecoverable:
        warn(f"{irrecoverable:,} cells are irrecoverable. They have flag 2 and hold the observed mean.")
    cells = dict(summary["cells"])
    cells.pop("unfilled", None)
    # The gaps that are counted are those that get a value.
    cells["gaps"] = size - cells["observed"] - cells["masked"] - unfilled
    cells["irrecoverable"] = irrecoverable
    if unfilled:
        cells["unfilled"] = unfilled
    return {**summary, "cells": cells}


@dataclass(frozen=True)
class BoxFiller:
    """Gives any box of every array that a result has for each cell. It is small, and the model comes by reference."""

    chunks: _Chunks
    names: tuple[str, ...]
    flag_names: tuple[str, ...]

    @classmethod
    def of(cls, fitted: Fitted, rules: OutputRules) -> "BoxFiller":
        described = field_arrays(fitted.labels, rules.std)
        flag_names = tuple(field_names(field.name)[1] for field in storable(fitted.labels).fields)
        return cls(_chunks_of(fitted, prod(fitted.labels.shape)), tuple(described), flag_names)

    def fill(self, box: Box, model: FillModel) -> dict[str, np.ndarray]:
        return dict(zip(self.names, _fill_box(self.chunks, box, model), strict=True))


def _fill(chunks: _Chunks, number: int, model: FillModel) -> list[np.ndarray]:
    return _fill_box(chunks, chunks.tiling.box(number), model)


def _fill_box(chunks: _Chunks, box: Box, model: FillModel) -> list[np.ndarray]:
    """A box of each array in the result: for each variable its values, its flags and any standard deviation."""
    preparation, numbering, ensemble, rules = model
    all_variables = whole(chunks.given.staged.shape[len(box) :])
    prepared = Prepared(chunks.given, preparation, chunks.prepared, numbering, chunks.with_unknown)
    if numbering:
        shape = chunks.tiling.shape + box_shape(all_variables)
        filled = fill_renumbered_box(prepared, ensemble, rules, box + all_variables, shape)
    else:
        filled = fill_box(prepared, ensemble, rules, box + all_variables)
    parts = [part.reshape(*box_shape(box), -1) for part in filled if part is not None]
    variable_count = parts[0].shape[-1]
    return [part[..., variable] for variable in range(variable_count) for part in parts]


def _pick(position: int, dtype: np.dtype[Any], arrays: list[np.ndarray]) -> np.ndarray:
    return arrays[position].astype(dtype, copy=False)


def _write_chunk(chunks: _Chunks, writer: FieldWriter, model: FillModel, number: int) -> np.ndarray:
    *_, rules = model
    arrays = _fill(chunks, number, model)
    writer.write(chunks.tiling.box(number), *arrays)
    return _count_flags(arrays, rules)
