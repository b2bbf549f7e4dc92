"""Turn a fitted model into a result: a store, or a Dataset."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed

from kpdask._version import __version__
from kpdask.basics import IRRECOVERABLE, UNFILLED, Box, cached, format_shape
from kpdask.diagnostics.summary import to_attrs
from kpdask.engine.cluster import own_scheduler
from kpdask.engine.core import Engine
from kpdask.engine.outside import OUTSIDE_PIECES, mark_outside
from kpdask.engine.progress import log
from kpdask.engine.shelves import Overlay
from kpdask.errors import ResourceError, warn
from kpdask.geometry.numbering import ABSENT
from kpdask.geometry.tiling import Tiling
from kpdask.graphs import assemble, in_graph_once, task
from kpdask.io.provenance import HISTORY, history_after, history_line
from kpdask.io.source import Labels
from kpdask.io.store import Draft, FieldWriter, inherited_attrs, storable
from kpdask.io.store.labels import draw_arrays, field_arrays
from kpdask.io.store.layout import DRAW_DIM, ERRORS
from kpdask.job.chunks import FilledBox, ResultChunks, chunks_of, growing_axis
from kpdask.job.draws import errors_table, new_draws, warnings_of_draws, with_factor_noise
from kpdask.job.stored_model import write_model
from kpdask.job.unused_ids import staged_labels
from kpdask.method.draws.drawing import Draws
from kpdask.method.fill_model import FillModel
from kpdask.method.model.ensemble import Ensemble
from kpdask.method.model.fill import OutputRules, needs_variance
from kpdask.method.model.prepared import Prepared

# Results up to this many cells are computed at once, so that they do not depend on scratch data.
_EAGER_CELLS = 10_000_000
# Draws are read again for every statistic, and lazy ones would be made again each time, so they may have more.
_EAGER_DRAWN_CELLS = 50_000_000
# Drawing keeps a dozen numbers for each gap, and so takes this many times the memory of a fill.
_ROOM_TO_DRAW = 3
# A task fills its chunk again before it draws, so it makes as many draws as take the room of so many tiles.
_DRAWN_TILES = 10
# The graph of a lazy result with more chunks would fill the driver.
_MOST_LAZY_CHUNKS = 1_000_000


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
    draws: Draws | None = None

    @cached
    def staged_labels(self) -> Labels:
        return staged_labels(self.labels, self.prepared.numbering)

    @cached
    def model_labels(self) -> Labels:
        """Those of the array that the model describes."""
        return staged_labels(self.labels, self.prepared.numbering.cropped(self.prepared.given.staged.shape))

    def ready_for(self, engine: Engine, rules: OutputRules) -> "Fitted":
        """With what would otherwise be worked out again for every chunk."""
        solved = self._solved_ahead(engine, rules)
        if not rules.draws:
            return solved
        if self.draws is not None:
            return replace(solved, draws=with_factor_noise(engine, self.prepared, self.ensemble, self.draws))
        draws = new_draws(engine, self.prepared, self.ensemble, self.summary.get("seed", 0))
        warnings = [*self.summary["warnings"], *warnings_of_draws(draws, self.ensemble)]
        return replace(solved, draws=draws, summary={**self.summary, "warnings": warnings})

    def _solved_ahead(self, engine: Engine, rules: OutputRules) -> "Fitted":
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
        return FillModel(self.prepared.preparation, self.prepared.numbering, self.ensemble, rules, self.draws)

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


def write_result(
    engine: Engine, draft: Draft, fitted: Fitted, rules: OutputRules | None, with_cells: bool = False
) -> None:
    """Write the store and put it in place. With no `rules` it holds the model alone, and any cells that it needs."""
    log.info("Writing the result")
    draft = replace(draft, flushes=engine.scratch.folder.is_flushing)
    growing = None if rules is None else growing_axis(fitted.labels)
    draft.write_labels(fitted.labels, rules is not None, growing)
    summary = fitted.summary
    chunk_with_observed = None
    if rules is not None:
        chunks = chunks_of(fitted.labels, fitted.prepared, _chunk_cells(engine, rules), growing)
        counts = _write_fields(engine, draft, fitted, rules, chunks)
        summary = _with_flag_counts(fitted, counts)
        if not rules.denoise and not fitted.prepared.numbering:
            chunk_with_observed = chunks.tiling.tile
    write_model(engine, draft, fitted.prepared, fitted.ensemble, chunk_with_observed, with_cells)
    for name, table in fitted.tables.items():
        draft.write_table(name, table)
    if fitted.draws is not None:
        draft.write_table(ERRORS, errors_table(fitted.draws))
    draft.commit(to_attrs(summary))


def _chunk_cells(engine: Engine, rules: OutputRules) -> int:
    return engine.budget.tile_cells // (_ROOM_TO_DRAW if rules.draws else 1)


def _write_fields(engine: Engine, draft: Draft, fitted: Fitted, rules: OutputRules, chunks: ResultChunks) -> np.ndarray:
    """Returns what `_count_flags` would for the whole result."""
    writer = draft.create_fields(fitted.labels, chunks.stored, std=rules.std)
    draw_writer = draft.create_draws(fitted.labels, chunks.stored, rules.draws) if rules.draws else None
    numbers = range(len(chunks.tiling))
    counts = engine.each("Writing", _write_chunk, fitted.for_tasks(rules), numbers, chunks, writer, draw_writer)
    return np.sum(counts, axis=0)


def as_dataset(engine: Engine, fitted: Fitted, rules: OutputRules) -> xr.Dataset:
    """The result with no store behind it. A large one is lazy, and reads the scratch data."""
    labels = storable(fitted.labels)
    chunks = chunks_of(fitted.labels, fitted.prepared, _chunk_cells(engine, rules))
    model = fitted.for_tasks(rules)
    dims = labels.fields[0].dims
    size = prod(labels.shape)
    is_eager = size <= _EAGER_CELLS or bool(own_scheduler())
    described = field_arrays(labels, rules.std)
    arrays = _arrays_in(engine, chunks.tiling, _fields_of, chunks, model, described, is_eager)
    summary = fitted.summary
    if is_eager:
        summary = _with_flag_counts(fitted, _count_flags(list(arrays.values()), rules))
    fields = {name: (dims, arrays[name], attrs) for name, (_, attrs) in described.items()}

    if rules.draws:
        tile = chunks.tiling.tile
        at_once = max(1, _DRAWN_TILES * engine.budget.tile_cells // (prod(tile) * len(labels.fields)))
        tiling = Tiling((rules.draws, *chunks.tiling.shape), (min(at_once, rules.draws), *tile))
        is_eager = size * rules.draws <= _EAGER_DRAWN_CELLS or bool(own_scheduler())
        described = draw_arrays(labels)
        arrays = _arrays_in(engine, tiling, _draws_of, chunks, model, described, is_eager)
        fields |= {name: ((DRAW_DIM, *dims), arrays[name], attrs) for name, (_, attrs) in described.items()}
    dataset = labels.coords.assign(fields)
    dataset.attrs = {**inherited_attrs(labels.coords.attrs), **to_attrs({**summary, "version": __version__})}
    return dataset


def _arrays_in(
    engine: Engine,
    tiling: Tiling,
    make: Callable[[ResultChunks, Box, FillModel], list[np.ndarray]],
    chunks: ResultChunks,
    model: FillModel,
    described: Mapping[str, tuple[np.dtype[Any], Any]],
    is_eager: bool,
) -> dict[str, Any]:
    """`make` gives one tile of each of the arrays that are `described`."""
    if len(tiling) > _MOST_LAZY_CHUNKS:
        raise ResourceError(
            f"A {format_shape(tiling.shape, spaced=True)} array is too large to fill without an output. "
            "Give one, or call fit() and ask its predict() for the cells that you need."
        )

    def make_tasks() -> list[Delayed]:
        shared = in_graph_once(model)
        return [task(make, chunks, tiling.box(number), after=[shared]) for number in range(len(tiling))]

    dtypes = [dtype for dtype, _ in described.values()]
    if is_eager:
        return dict(zip(described, _joined(tiling, engine.compute(make_tasks, lambda _: None), dtypes), strict=True))
    return dict(zip(described, _lazy_arrays(tiling, make_tasks(), dtypes), strict=True))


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


def _count_flags(arrays: Sequence[Any], rules: OutputRules) -> np.ndarray:
    """The irrecoverable cells and the unfilled ones, among arrays in the order of `FilledBox.fields`."""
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


def _fields_of(chunks: ResultChunks, box: Box, model: FillModel) -> list[np.ndarray]:
    return FilledBox(chunks, model._replace(rules=replace(model.rules, draws=0)), box).fields()


def _draws_of(chunks: ResultChunks, box: Box, model: FillModel) -> list[np.ndarray]:
    """For each variable. `box` has the axis of the draws first."""
    draws = box[0]
    filled = FilledBox(chunks, model, box[1:])
    return [np.array(own) for own in zip(*map(filled.draw, range(draws.start, draws.stop)), strict=True)]


def _pick(position: int, dtype: np.dtype[Any], arrays: list[np.ndarray]) -> np.ndarray:
    return arrays[position].astype(dtype, copy=False)


def _write_chunk(
    chunks: ResultChunks, writer: FieldWriter, draw_writer: FieldWriter | None, model: FillModel, number: int
) -> np.ndarray:
    filled = FilledBox(chunks, model, chunks.tiling.box(number))
    arrays = filled.fields()
    writer.write(filled.box, *arrays)
    if draw_writer is not None:
        for draw in range(model.rules.draws):
            draw_writer.write((slice(draw, draw + 1), *filled.box), *(own[None] for own in filled.draw(draw)))
    return _count_flags(arrays, model.rules)
