"""Stage an input into the work directory, and say how it was read."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import partial
from math import prod

import numpy as np

from kpdask.engine.cells import TILE_PIECES, Cells, Staged
from kpdask.engine.core import Engine
from kpdask.engine.progress import log
from kpdask.engine.restaging import regrid
from kpdask.engine.shelves import CachedShelf, Grouped
from kpdask.engine.staging import TILES, stage_dense, stage_listed, stage_stored
from kpdask.errors import InputError, warn
from kpdask.geometry.numbering import Numbering
from kpdask.geometry.tiling import Tiling, dense_tile, listed_tile
from kpdask.io.limits import check_shape
from kpdask.io.location import folder_times
from kpdask.io.source import Labels, Listed, Source
from kpdask.job.staged_marks import mark_warnings
from kpdask.job.timeline import Timeline, on_regular_grid, timeline_of
from kpdask.job.unused_ids import without_unused_ids

# A mask is dense, so it limits the tiles of a list of cells too.
_MOST_MASKED_TILE_CELLS = 1 << 25
# The share of a tile's budget that its listed cells take on average. Some tiles have more than others.
_LISTED_SHARE = 0.5


@dataclass(frozen=True)
class TimedSource:
    """A source with its axis of time."""

    source: Source
    labels: Labels
    """Those of the staged array, which may have more steps of time than the source."""
    shown_labels: Labels
    """Those of the result, which also has the ids that no cell uses."""
    timeline: Timeline
    source_timeline: Timeline | None = None
    """The source's own, where the result is put on its regular grid."""
    numbering: Numbering = field(default_factory=Numbering)
    unused: tuple[np.ndarray, ...] = ()
    """For each axis, indices that are staged though they seem to be unused ids."""

    @classmethod
    def of(cls, source: Source, regular: bool, ids: Collection[int] | None = None) -> "TimedSource":
        """`ids` are the axes whose numbers are known to be ids. With None, every number is a position."""
        shown_labels = source.labels
        numbering = Numbering()
        unused: tuple[np.ndarray, ...] = ()
        if ids is not None and not regular and not source.predictors:
            source, numbering, unused = without_unused_ids(source, ids)
        check_shape(source.labels.shape, source.origin)
        timeline = timeline_of(source.labels)
        if not regular:
            return cls(source, source.labels, shown_labels, timeline, numbering=numbering, unused=unused)
        labels = on_regular_grid(source.labels, timeline)
        if timeline.axes.steps is None:
            return cls(source, source.labels, source.labels, timeline)
        regular_timeline = replace(timeline, axes=replace(timeline.axes, steps=None, times=None))
        return cls(source, labels, labels, regular_timeline, source_timeline=timeline)

    @property
    def odd_cells(self) -> np.ndarray | None:
        """The source's, as flat positions in the result."""
        odd_cells = self.source.odd_cells
        if odd_cells is None or self.source_timeline is None:
            return odd_cells
        indices = self.source_timeline.axes.on_grid(np.unravel_index(odd_cells, self.source.labels.shape))
        return np.sort(np.ravel_multi_index(indices, self.labels.shape))

    def stage(self, engine: Engine, fingerprint: str | None, follows_time: bool) -> tuple[Cells, list[str], list[str]]:
        """The cells, with notes and warnings. Those on time are for a method that `follows_time`."""
        cells, warnings = stage(engine, self.source, fingerprint)
        notes = list(self.source.notes)
        if follows_time:
            for note in self.timeline.notes:
                log.info("%s", note)
                notes.append(note)
            for warning in self.timeline.warnings:
                warn(warning)
                warnings.append(warning)
        if self.source_timeline:
            regridded = engine.journal.step(partial(regrid, engine, cells, self.source_timeline.axes))
            cells = regridded.cells(cells)
        return cells, notes, warnings


def stage(engine: Engine, source: Source, fingerprint: str | None = None) -> tuple[Cells, list[str]]:
    """The staged cells, and what the user should know of how they were read.

    An input's files must have the same fingerprint once they are read. Give it if it is known already.
    """
    if source.paths and not fingerprint:
        fingerprint = source.fingerprint()
    for note in source.notes:
        log.info("%s", note)
    staged = engine.journal.step(partial(_stage_unchanged, engine, source, fingerprint))
    log.info("%s", _format_counts(staged, source))

    shelf = CachedShelf(Grouped(engine.scratch, TILES, TILE_PIECES), engine.budget.cache_bytes)
    cells = Cells(shelf, staged)
    warnings = engine.journal.step(partial(mark_warnings, engine, cells, source.labels))
    if staged.repeats:
        warnings.append(
            f"{staged.repeats:,} listed cells repeat an earlier one. Each cell takes the mean of its values."
        )
    for warning in warnings:
        warn(warning)
    return cells, warnings


def _stage_unchanged(engine: Engine, source: Source, fingerprint: str | None) -> Staged:
    times = folder_times(source.paths)
    staged = _stage(engine, source)
    # zarr reads a chunk that has gone as the fill value, without a word.
    if source.paths and (source.fingerprint() != fingerprint or folder_times(source.paths) != times):
        raise InputError(
            f"{source.origin} changed or vanished while it was being read. "
            "Run the job again when the input is in place and nothing is writing to it."
        )
    return staged


def _stage(engine: Engine, source: Source) -> Staged:
    log.info("Staging %s", source.origin)
    shape = source.labels.shape
    data = source.data
    mask = source.mask.piece if source.mask else None
    if isinstance(data, Listed):
        cells_per_listed = max(1, prod(shape) / max(1, data.count))
        tile_cells = engine.budget.tile_cells * _LISTED_SHARE * cells_per_listed
        if mask:
            tile_cells = min(tile_cells, _MOST_MASKED_TILE_CELLS)
        return stage_listed(engine, Tiling(shape, listed_tile(shape, tile_cells)), data.parts, mask, source.origin)
    tiling = Tiling(shape, dense_tile(shape, data.chunks, engine.budget.tile_cells))
    if data.is_stored and (source.mask is None or source.mask.is_stored):
        return stage_stored(engine, tiling, data.piece, mask, source.origin)
    return stage_dense(engine, tiling, data.piece, mask, source.origin)


def _format_counts(staged: Staged, source: Source) -> str:
    empty = prod(staged.shape) - staged.masked - staged.observed
    text = f"{staged.observed:,} cells are observed ({staged.rate:.1%}) and {empty:,} are "
    # Of these, some have no row in a table that is filled, or are left as they are.
    text += "not" if isinstance(source.data, Listed) or source.odd_cells is not None else "gaps"
    if staged.masked:
        text += f"; {staged.masked:,} are masked"
    return text + "."
