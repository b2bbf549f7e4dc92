"""Stage an input into the work directory, and say how it was read."""

from dataclasses import dataclass, replace
from functools import partial
from math import prod

from kpdask.engine.cells import TILE_PIECES, Cells, Staged
from kpdask.engine.core import Engine
from kpdask.engine.progress import log
from kpdask.engine.restaging import regrid
from kpdask.engine.shelves import CachedShelf, Grouped
from kpdask.engine.staging import TILES, stage_dense, stage_listed, stage_stored
from kpdask.errors import InputError, warn
from kpdask.geometry.tiling import Tiling, dense_tile, listed_tile
from kpdask.io.gaps import sentinel_warnings
from kpdask.io.location import folder_times
from kpdask.io.source import Labels, Listed, Source
from kpdask.job.timeline import Timeline, on_regular_grid, timeline_of

# A mask is dense, so it limits the tiles of a list of cells too.
_MOST_MASKED_TILE_CELLS = 1 << 25


@dataclass(frozen=True)
class TimedSource:
    source: Source
    labels: Labels
    """Those of the result, which may have more steps of time than the source."""
    timeline: Timeline
    regridded: Timeline | None = None
    """The source's own, where the result is put on its regular grid."""

    @classmethod
    def of(cls, source: Source, regular: bool) -> "TimedSource":
        timeline = timeline_of(source.labels)
        if not regular:
            return cls(source, source.labels, timeline)
        labels = on_regular_grid(source.labels, timeline)
        if timeline.axes.steps is None:
            return cls(source, source.labels, timeline)
        return cls(source, labels, replace(timeline, axes=replace(timeline.axes, steps=None)), timeline)

    def stage(self, engine: Engine, fingerprint: str | None, follows_time: bool) -> tuple[Cells, list[str], list[str]]:
        """The cells, with notes and warnings. Those on time are for a method that `follows_time`."""
        cells, concerns = stage(engine, self.source, fingerprint)
        timeline = self.timeline if follows_time else Timeline()
        for note in timeline.notes:
            log.info("%s", note)
        for concern in timeline.warnings:
            warn(concern)
        if self.regridded:
            cells = engine.journal.step(partial(regrid, engine, cells, self.regridded.axes)).cells(cells)
        return cells, [*self.source.notes, *timeline.notes], [*concerns, *timeline.warnings]


def stage(engine: Engine, source: Source, fingerprint: str | None = None) -> tuple[Cells, list[str]]:
    """The staged cells, and what the user should know of how they were read.

    An input's files must have the same fingerprint once they are read. Give it if it is known already.
    """
    fingerprint = fingerprint or (source.fingerprint() if source.paths else None)

    def stage_unchanged() -> Staged:
        times, staged = folder_times(source.paths), _stage(engine, source)
        # zarr reads a chunk that has gone as the fill value, without a word.
        if fingerprint and source.paths and (source.fingerprint(), folder_times(source.paths)) != (fingerprint, times):
            raise InputError(
                f"{source.origin} changed or vanished while it was being read. "
                "Run the job again when the input is in place and nothing is writing to it."
            )
        return staged

    for note in source.notes:
        log.info("%s", note)
    staged = engine.journal.step(stage_unchanged)
    cells = prod(staged.shape) - staged.masked
    counts = f"{staged.observed:,} cells are observed ({staged.rate:.1%}) and {cells - staged.observed:,} are gaps"
    log.info("%s%s.", counts, f"; {staged.masked:,} are masked" * bool(staged.masked))
    concerns = sentinel_warnings(staged.low, staged.high)
    if staged.repeats:
        concerns.append(
            f"{staged.repeats:,} listed cells repeat an earlier one. Each cell takes the mean of its values."
        )
    for concern in concerns:
        warn(concern)
    return Cells(CachedShelf(Grouped(engine.scratch, TILES, TILE_PIECES), engine.budget.cache_bytes), staged), concerns


def _stage(engine: Engine, source: Source) -> Staged:
    log.info("Staging %s", source.origin)
    shape, data, mask = source.labels.shape, source.data, source.mask.piece if source.mask else None
    if isinstance(data, Listed):
        cells = engine.budget.tile_cells / 2 * max(1, prod(shape) / max(1, data.count))
        tile = listed_tile(shape, min(cells, _MOST_MASKED_TILE_CELLS) if mask else cells)
        return stage_listed(engine, Tiling(shape, tile), data.parts, mask, source.origin)
    tile = dense_tile(shape, data.chunks, engine.budget.tile_cells)
    is_stored = data.is_stored and (source.mask is None or source.mask.is_stored)
    return (stage_stored if is_stored else stage_dense)(engine, Tiling(shape, tile), data.piece, mask, source.origin)
