"""Decode the input once, into tiles that hold its observed cells alone."""

from collections.abc import Callable, Sequence
from functools import partial
from math import prod

import dask.core
import numpy as np
from dask.delayed import Delayed

from kpdask.basics import Box, box_shape
from kpdask.engine.cells import TILE_PIECES, Cells, Staged
from kpdask.engine.core import Engine
from kpdask.engine.scratch import WHOLE, Parts, Scratch
from kpdask.errors import InputError
from kpdask.geometry.tiling import Tiling
from kpdask.graphs import task
from kpdask.kernels.folds import FoldRule
from kpdask.kernels.tiles import Tile, cell_indices, moments, pack_dense, pack_listed

Pieces = Callable[[Box], Delayed]
Record = tuple[dict[str, np.ndarray], list[float]]
"""A tile's pieces; and its cells, masked cells, repeats, density, mean, deviation, low and high."""

TILES = "tiles"
_PARTS = "parts"


def stage_dense(engine: Engine, tiling: Tiling, pieces: Pieces, mask: Pieces | None, origin: str) -> Staged:
    def make(number: int) -> Delayed:
        inputs = [read(tiling.box(number)) for read in (pieces, mask) if read]
        return task(_put_tile, engine.scratch, number, partial(_stage_tile, tiling, number, origin), after=inputs)

    return summarise_tiles(tiling, engine.in_waves("Staging", len(tiling), make, in_order=True), origin)


def stage_stored(engine: Engine, tiling: Tiling, pieces: Pieces, mask: Pieces | None, origin: str) -> Staged:
    """As `stage_dense`, but workers make the reading tasks, so the driver's work does not grow with the tiles."""
    readers = [read for read in (pieces, mask) if read]
    summaries = engine.store("Staging", TILES, _read_tile, None, len(tiling), tiling, origin, readers)
    return summarise_tiles(tiling, summaries, origin)


def stage_listed(engine: Engine, tiling: Tiling, parts: Sequence[Delayed], mask: Pieces | None, origin: str) -> Staged:
    """Sort each part of the list by tile, then let every tile collect its stretch of each part."""

    def sort(number: int) -> Delayed:
        return task(_sort_part, engine.scratch, tiling, number, after=[parts[number]])

    def collect(number: int) -> Delayed:
        inputs = [mask(tiling.box(number))] if mask else []
        make = partial(_collect_tile, engine.scratch, tiling, number, len(parts), origin)
        return task(_put_tile, engine.scratch, number, make, after=inputs)

    engine.in_waves("Reading", len(parts), sort)
    summaries = engine.in_waves("Staging", len(tiling), collect, in_order=True)
    engine.journal.discard(_PARTS)
    return summarise_tiles(tiling, summaries, origin)


def assign_folds(engine: Engine, cells: Cells, rule: FoldRule) -> None:
    engine.store("Choosing held-out cells", cells.folds, _assign_tile, rule, len(cells.staged.tiling), cells)


def _assign_tile(cells: Cells, rule: FoldRule, number: int) -> tuple[Parts, None]:
    return {WHOLE: rule.assign(cells.tile(number), cells.staged.tiling.box(number))}, None


def _put_tile(scratch: Scratch, number: int, make: Callable[..., Record], *inputs: np.ndarray) -> list[float]:
    parts, summary = make(*inputs)
    scratch.put(TILES, number, parts)
    return summary


def _read_tile(tiling: Tiling, origin: str, readers: list[Pieces], _: None, number: int) -> Record:
    readings = [read(tiling.box(number)) for read in readers]
    arrays = [dask.core.get(dict(reading.dask), reading.key) for reading in readings]
    return _stage_tile(tiling, number, origin, *arrays)


def _stage_tile(tiling: Tiling, number: int, origin: str, dense: np.ndarray, mask: np.ndarray | None = None) -> Record:
    return tile_record(tiling.box(number), origin, pack_dense(dense, mask), mask)


def _sort_part(scratch: Scratch, tiling: Tiling, number: int, part: tuple[np.ndarray, np.ndarray]) -> None:
    indices, values = part
    tiles = tiling.number_of(list(indices))
    # Small integers are sorted by their digits, which is several times as fast.
    order = np.argsort(tiles.astype(np.min_scalar_type(len(tiling))), kind="stable")
    edges = np.searchsorted(tiles[order], np.arange(len(tiling) + 1))
    within_tiles = [index % side for index, side in zip(indices, tiling.tile, strict=True)]
    positions = np.ravel_multi_index(within_tiles, tiling.tile)
    scratch.put(_PARTS, number, {"edges": edges, "positions": positions[order], "values": values[order]})


def _collect_tile(
    scratch: Scratch, tiling: Tiling, number: int, parts: int, origin: str, mask: np.ndarray | None = None
) -> Record:
    stretches = [slice(*scratch.get(f"{_PARTS}:edges", part)[number : number + 2]) for part in range(parts)]
    positions, values = (
        np.concatenate([scratch.get(name, part)[stretch].copy() for part, stretch in enumerate(stretches)])
        for name in (f"{_PARTS}:positions", f"{_PARTS}:values")
    )
    shape = box_shape(tiling.box(number))
    if shape[1:] != tiling.tile[1:]:
        positions = np.ravel_multi_index(np.unravel_index(positions, tiling.tile), shape)
    if mask is not None:
        allowed = mask[np.unravel_index(positions, shape)]
        positions = positions[allowed]
        values = values[allowed]
    tile = pack_listed(positions, values, shape)
    return tile_record(tiling.box(number), origin, tile, mask, len(values) - len(tile.values))


def tile_record(box: Box, origin: str, tile: Tile, mask: np.ndarray | None, repeats: int = 0) -> Record:
    values = tile.values
    low = high = 0.0
    if len(values):
        low = float(values.min())
        high = float(values.max())
    if not np.isfinite([low, high]).all():
        raise _infinite_value(box, origin, tile)
    pieces: list[np.ndarray] = list(tile)
    masked = 0
    if mask is not None:
        pieces.append(np.packbits(mask))
        masked = mask.size - int(np.count_nonzero(mask))
    unit = _unit(low, high)
    mean, deviation = moments(values, unit)
    density = len(values) / prod(box_shape(box))
    summary = [len(values), masked, repeats, density, mean * unit, deviation * unit, low, high]
    return dict(zip(TILE_PIECES, pieces, strict=False)), summary


def _infinite_value(box: Box, origin: str, tile: Tile) -> InputError:
    first = int(np.argmin(np.isfinite(tile.values)))
    local = cell_indices(tile, box_shape(box), slice(first, first + 1))
    cell = tuple(int(index[0]) + span.start for index, span in zip(local, box, strict=True))
    return InputError(
        f"{origin} holds an infinite value at cell {cell}, counting from 0. It cannot be fitted. "
        "Mend the data, or treat such cells as gaps with --missing inf --missing=-inf."
    )


def _unit(low: float, high: float) -> float:
    """Moments are taken in units of the largest value, so that squares neither overflow nor vanish."""
    return max(abs(low), abs(high)) or 1.0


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
    low = lows.min()
    high = highs.max()
    weights = counts / observed
    mean = np.clip(weights @ means, low, high)
    spread = 0.0
    if high > low:
        unit = _unit(low, high)
        spread = unit * np.sqrt(weights @ ((deviations / unit) ** 2 + ((means - mean) / unit) ** 2))
    return Staged(tiling, observed, masked, repeats, *map(float, (density.max(), mean, spread, low, high)))
