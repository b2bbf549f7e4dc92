"""Decode the input once, into tiles that hold its observed cells alone."""

from collections.abc import Callable, Sequence
from math import prod

import dask.core
import numpy as np
from dask.delayed import Delayed

from kpdask.basics import Box, box_shape
from kpdask.engine.cells import TILE_PIECES, Cells, Staged
from kpdask.engine.core import Engine
from kpdask.engine.scratch import Scratch
from kpdask.errors import InputError
from kpdask.geometry.tiling import Tiling
from kpdask.graphs import task
from kpdask.kernels.folds import FoldRule
from kpdask.kernels.tiles import Tile, cell_indices, moments, pack_dense, pack_listed

Pieces = Callable[[Box], Delayed]

_PARTS = ("part-edges", "part-positions", "part-values")


def stage_dense(engine: Engine, tiling: Tiling, pieces: Pieces, mask: Pieces | None, origin: str) -> Staged:
    def make(number: int) -> Delayed:
        inputs = [read(tiling.box(number)) for read in (pieces, mask) if read]
        return task(_stage_tile, engine.scratch, tiling, number, origin, after=inputs)

    return summarise_tiles(tiling, engine.in_waves("Staging", len(tiling), make), origin)


def stage_stored(engine: Engine, tiling: Tiling, pieces: Pieces, mask: Pieces | None, origin: str) -> Staged:
    """As `stage_dense`, but workers make the reading tasks, so the driver's work does not grow with the tiles."""
    fixed = engine.scratch, tiling, origin, [read for read in (pieces, mask) if read]
    return summarise_tiles(tiling, engine.each("Staging", _read_tile, None, range(len(tiling)), *fixed), origin)


def stage_listed(engine: Engine, tiling: Tiling, parts: Sequence[Delayed], mask: Pieces | None, origin: str) -> Staged:
    """Sort each part of the list by tile, then let every tile collect its stretch of each part."""

    def sort(number: int) -> Delayed:
        return task(_sort_part, engine.scratch, tiling, number, after=[parts[number]])

    def collect(number: int) -> Delayed:
        inputs = [mask(tiling.box(number))] if mask else []
        return task(_collect_tile, engine.scratch, tiling, number, len(parts), origin, after=inputs)

    engine.in_waves("Reading", len(parts), sort)
    summaries = engine.in_waves("Staging", len(tiling), collect)
    for name in _PARTS:
        engine.scratch.remove(name)
    return summarise_tiles(tiling, summaries, origin)


def assign_folds(engine: Engine, cells: Cells, rule: FoldRule) -> None:
    engine.each("Choosing held-out cells", _assign_tile, rule, range(len(cells.staged.tiling)), engine.scratch, cells)


def _assign_tile(scratch: Scratch, cells: Cells, rule: FoldRule, number: int) -> None:
    scratch.put(cells.folds, number, rule.assign(cells.tile(number), cells.staged.tiling.box(number)))


def _read_tile(
    scratch: Scratch, tiling: Tiling, origin: str, readers: list[Pieces], _: None, number: int
) -> list[float]:
    tasks = (read(tiling.box(number)) for read in readers)
    return _stage_tile(scratch, tiling, number, origin, *(dask.core.get(dict(t.dask), t.key) for t in tasks))


def _stage_tile(
    scratch: Scratch,
    tiling: Tiling,
    number: int,
    origin: str,
    dense: np.ndarray,
    mask: np.ndarray | None = None,
) -> list[float]:
    return keep_tile(scratch, tiling, number, origin, pack_dense(dense, mask), mask, 0)


def _sort_part(scratch: Scratch, tiling: Tiling, number: int, part: tuple[np.ndarray, np.ndarray]) -> None:
    indices, values = part
    tiles = tiling.number_of(list(indices))
    order = np.argsort(tiles, kind="stable")
    edges = np.searchsorted(tiles[order], np.arange(len(tiling) + 1))
    positions = np.ravel_multi_index([i % t for i, t in zip(indices, tiling.tile, strict=True)], tiling.tile)
    for name, array in zip(_PARTS, (edges, positions[order], values[order]), strict=True):
        scratch.put(name, number, array)


def _collect_tile(
    scratch: Scratch, tiling: Tiling, number: int, parts: int, origin: str, mask: np.ndarray | None = None
) -> list[float]:
    stretches = [slice(*scratch.get(_PARTS[0], part)[number : number + 2]) for part in range(parts)]
    positions, values = (
        np.concatenate([scratch.get(name, part)[stretch].copy() for part, stretch in enumerate(stretches)])
        for name in _PARTS[1:]
    )
    shape = box_shape(tiling.box(number))
    if shape[1:] != tiling.tile[1:]:
        positions = np.ravel_multi_index(np.unravel_index(positions, tiling.tile), shape)
    if mask is not None:
        allowed = mask[np.unravel_index(positions, shape)]
        positions, values = positions[allowed], values[allowed]
    tile = pack_listed(positions, values, shape)
    return keep_tile(scratch, tiling, number, origin, tile, mask, len(values) - len(tile.values))


def keep_tile(
    scratch: Scratch,
    tiling: Tiling,
    number: int,
    origin: str,
    tile: Tile,
    mask: np.ndarray | None,
    repeats: int,
    names: Sequence[str] = TILE_PIECES,
) -> list[float]:
    """Write the tile, and return its cells, masked cells, repeats, density, mean, deviation, low and high."""
    box, values = tiling.box(number), tile.values
    low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 0.0)
    if not np.isfinite([low, high]).all():
        first = int(np.argmin(np.isfinite(values)))
        local = cell_indices(tile, box_shape(box), slice(first, first + 1))
        cell = tuple(int(index[0]) + span.start for index, span in zip(local, box, strict=True))
        raise InputError(
            f"{origin} holds an infinite value at cell {cell}, counting from 0. It cannot be fitted. "
            "Mend the data, or treat such cells as gaps with --missing inf --missing=-inf."
        )
    for name, array in zip(names, tile, strict=False):
        scratch.put(name, number, array)
    if mask is not None:
        scratch.put(names[3], number, np.packbits(mask))
    # In units of the largest value, so that squares neither overflow nor vanish.
    unit = max(abs(low), abs(high)) or 1.0
    mean, deviation = moments(values, unit)
    masked = 0 if mask is None else mask.size - int(np.count_nonzero(mask))
    return [
        len(values),
        masked,
        repeats,
        len(values) / prod(box_shape(box)),
        mean * unit,
        deviation * unit,
        low,
        high,
    ]


def summarise_tiles(tiling: Tiling, summaries: list[list[float]], origin: str) -> Staged:
    table = np.array(summaries)
    observed, masked, repeats = (int(n) for n in table[:, :3].sum(axis=0))
    if observed == 0:
        where = " outside the mask" if masked else ""
        raise InputError(
            f"{origin} has no observed cells{where}, so there is nothing to fit. "
            "`kpdask info` shows which rule marks the gaps; --missing, --var and --mask change it."
        )
    counts, _, _, density, means, deviations, lows, highs = table[table[:, 0] > 0].T
    low, high, weights = lows.min(), highs.max(), counts / observed
    unit = max(abs(low), abs(high)) or 1.0
    mean = np.clip(weights @ means, low, high)
    spread = unit * np.sqrt(weights @ ((deviations / unit) ** 2 + ((means - mean) / unit) ** 2)) * (high > low)
    return Staged(tiling, observed, masked, repeats, *map(float, (density.max(), mean, spread, low, high)))
