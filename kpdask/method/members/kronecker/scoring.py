"""Score many blocks on samples of one size. Blocks that share sides share the reading of their cells."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from itertools import chain, groupby
from math import ceil, prod

import numpy as np

from kpdask.basics import Shape
from kpdask.engine.cells import Cells, Staged
from kpdask.engine.core import Engine
from kpdask.engine.surroundings import distinct
from kpdask.geometry.panels import Picks, strides_of
from kpdask.geometry.samples import AxisSample, sample_axis, sample_counts
from kpdask.kernels import streams
from kpdask.kernels.crossings import Crossing, cut_sample, sort_by_place
from kpdask.kernels.hollow import LANCZOS_STEPS, ListedCells, is_in_doubt, score_sample
from kpdask.kernels.rows import Rows
from kpdask.kernels.tiles import outer_sum

LARGEST_SAMPLE = 1_000_000
"""In observed cells. It bounds a task's memory."""
# About what a block takes to score, and each cell of its sample. A killed job loses one step's work.
_BLOCK_SECONDS = 5e-4
_CELL_SECONDS = 5e-8
_STEP_SECONDS = 100
# Blocks that share their lines stay in one task, unless that would leave fewer than so many lots to share out.
_FEWEST_LOTS = 48
# A task reads this many cells at a time, or as many as take the memory of a tile, in which each needs far more.
_POOL_CELLS = 1_500_000
_POOL_CELLS_PER_TILE_CELL = 3
# A line of the pool costs as much memory as this many cells, even if it is empty.
_LINE_OVERHEAD = 3
# Finding a run in a line takes as long as copying this many cells, so with many runs the whole line is read.
_SEEK_CELLS = 6

_Sampler = Callable[[int, int], AxisSample]
"""From an axis and a side."""


def score_blocks(engine: Engine, cells: Cells, blocks: Sequence[Shape], size: int, seed: int, fold: int) -> np.ndarray:
    """For each block, on about `size` cells: the leading component's share of the variance, and that of noise."""
    room = max(_POOL_CELLS, _POOL_CELLS_PER_TILE_CELL * engine.budget.tile_cells)
    lots = _lots(sorted(set(blocks)))
    seconds_each = len(blocks) * (_BLOCK_SECONDS + size * _CELL_SECONDS) / len(lots)
    at_once = ceil(_STEP_SECONDS / seconds_each)
    scores: dict[Shape, tuple[float, float]] = {}
    for first in range(0, len(lots), at_once):
        own = lots[first : first + at_once]
        found = engine.in_runs("Scoring blocks", _score, own, len(own) * seconds_each, cells, size, seed, fold, room)
        scores.update(zip(chain.from_iterable(own), found, strict=True))
    return np.array([scores[block] for block in blocks])


def _lots(blocks: list[Shape]) -> list[list[Shape]]:
    """Runs of the sorted blocks that differ in their last side alone."""
    most = ceil(len(blocks) / _FEWEST_LOTS)
    lots = []
    for _, group in groupby(blocks, key=lambda block: block[:-1]):
        alike = list(group)
        count = ceil(len(alike) / most)
        lots += [alike[len(alike) * lot // count : len(alike) * (lot + 1) // count] for lot in range(count)]
    return lots


def _score(
    cells: Cells, size: int, seed: int, fold: int, room: int, lots: list[list[Shape]]
) -> list[tuple[float, float]]:
    blocks = list(chain.from_iterable(lots))
    staged = cells.staged
    # Where the cells are bunched, a sample may hold far more of them than their share.
    span = min(size * prod(staged.shape) / staged.observed, 2 * LARGEST_SAMPLE / staged.density)
    counts = sample_counts(staged.shape, span) if size < staged.observed else staged.shape

    @cache
    def sampler(axis: int, side: int) -> AxisSample:
        rng = np.random.default_rng([seed, *streams.race_sample(size, axis, side)])
        return sample_axis(staged.shape[axis], side, counts[axis], rng)

    scorer = _Scorer(np.random.default_rng([seed, *streams.probe_start(size, 0)]))
    scores = []
    for picks, pooled in _pools(blocks, sampler, staged, room):
        samples = _samples(cells.lines(picks, with_folds=fold > 0), picks, pooled, sampler, fold)
        scores += [scorer.score(*sample) for sample in samples]
    return scores


def _pools(blocks: list[Shape], sampler: _Sampler, staged: Staged, room: int) -> Iterator[tuple[Picks, list[Shape]]]:
    """Runs of the sorted blocks, each with indices that hold all its samples, and about `room` cells at most."""
    picks = []
    for along, sides in enumerate(map(set, zip(*blocks, strict=True))):
        indices, _ = distinct(np.concatenate([sampler(along, side).indices for side in sides]))
        picks.append(indices)
    length = staged.shape[-1]
    if np.count_nonzero(np.diff(picks[-1]) > 1) * _SEEK_CELLS > staged.density * (length - len(picks[-1])):
        picks[-1] = np.arange(length)
    lines = prod(map(len, picks[:-1]))
    if blocks[0] == blocks[-1] or lines * (_LINE_OVERHEAD + staged.density * len(picks[-1])) <= room:
        yield tuple(picks), blocks
        return
    for half in _halves(blocks):
        yield from _pools(half, sampler, staged, room)


def _halves(blocks: list[Shape]) -> tuple[list[Shape], list[Shape]]:
    """Cut between two sides of the first axis on which the sorted blocks differ."""
    sides = next(along for along in zip(*blocks, strict=True) if along[0] != along[-1])
    cuts = np.flatnonzero(np.diff(sides)) + 1
    cut = cuts[len(cuts) // 2]
    return blocks[:cut], blocks[cut:]


def _samples(
    pool: Rows, picks: Picks, blocks: list[Shape], sampler: _Sampler, fold: int
) -> Iterator[tuple[ListedCells, Shape]]:
    """With the short side as the columns."""

    @cache
    def crossing(axis: int, side: int) -> Crossing:
        own = sampler(axis, side)
        return Crossing(np.searchsorted(picks[axis], own.indices), own.block, own.position, own.blocks, own.positions)

    last = len(picks) - 1
    for leading, alike in groupby(blocks, key=lambda block: block[:-1]):
        lines = _crossed([crossing(axis, side) for axis, side in enumerate(leading)], tuple(map(len, picks[:-1])))
        by_place = sort_by_place(pool, len(picks[-1]), lines, fold)
        for places in map(partial(crossing, last), (block[-1] for block in alike)):
            sample = cut_sample(by_place, places)
            shape = (lines.blocks * places.blocks, lines.positions * places.positions)
            if shape[0] < shape[1]:
                yield ListedCells(sample.columns, sample.rows, sample.values), shape[::-1]
            else:
                yield sample, shape


def _crossed(axes: Sequence[Crossing], pool_shape: Shape) -> Crossing:
    """The lines in the Cartesian product of what is chosen on each leading axis."""

    def numbered(parts: list[np.ndarray], shape: Shape) -> np.ndarray:
        return outer_sum([part * stride for part, stride in zip(parts, strides_of(shape), strict=True)])

    blocks = tuple(axis.blocks for axis in axes)
    positions = tuple(axis.positions for axis in axes)
    return Crossing(
        numbered([axis.chosen for axis in axes], pool_shape),
        numbered([axis.block for axis in axes], blocks),
        numbered([axis.position for axis in axes], positions),
        prod(blocks),
        prod(positions),
    )


class _Scorer:
    def __init__(self, rng: np.random.Generator) -> None:
        self._key = rng.integers(1, 2**63, dtype=np.uint64)
        self._rng = rng
        self._start = np.empty(0, np.float32)

    def score(self, sample: ListedCells, shape: Shape) -> tuple[float, float]:
        """The share, and that of noise. The signs are flipped only where the pattern leaves doubt."""
        if shape[1] > len(self._start):
            self._start = np.append(self._start, self._rng.standard_normal(shape[1] - len(self._start), np.float32))
        share, edge = self._leading(sample._replace(values=sample.values.copy()), shape, np.uint64(0))
        if not is_in_doubt(share, edge):
            return share, edge
        flipped, _ = self._leading(sample, shape, self._key)
        return share, max(edge, flipped)

    def _leading(self, sample: ListedCells, shape: Shape, key: np.uint64) -> tuple[float, float]:
        tridiagonal = np.zeros((LANCZOS_STEPS, LANCZOS_STEPS))
        edge = score_sample(sample, shape, key, self._start, tridiagonal)
        return float(np.linalg.eigvalsh(tridiagonal)[-1]), edge
