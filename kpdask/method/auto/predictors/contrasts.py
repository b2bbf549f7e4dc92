"""A sample of differences between observed cells that lie near each other.

What is smooth all but cancels in them, and so does not pass for an effect. The members explain it anyway.
"""

from dataclasses import dataclass
from math import ceil, prod
from typing import NamedTuple

import numpy as np

from kpdask.basics import Shape, whole
from kpdask.engine.cells import Cells
from kpdask.engine.core import Engine
from kpdask.geometry.axes import Axes
from kpdask.geometry.panels import Picks
from kpdask.geometry.tiling import box_indices, tile_spanning
from kpdask.kernels import streams
from kpdask.method.model.layers import Layers, PredictorValues
from kpdask.method.settings import Settings

# A larger array is sampled in many small boxes, so that they meet the whole range of a predictor.
_SAMPLE_CELLS = 250_000
_BOXES = 64
# Some take only every few indices, since the effect of a very smooth predictor shows only between distant cells.
_SPACINGS = (1, 1, 4, 16)
# They bound the time of a fit, in all and for a column that has curves of its own.
_PAIRS = 120_000
_FEWEST_PAIRS_PER_COLUMN = 5_000
# A cell is paired with those that come so many observed cells later on each line through it.
_STRIDES = (1, 2, 4, 8, 32, 128)
# Distances are told apart by their powers of two.
_DISTANCES = 64


@dataclass(frozen=True)
class CellSample:
    indices: Picks
    values: np.ndarray
    """Prepared, with no trend taken off."""
    predictors: list[PredictorValues]
    pairs: np.ndarray
    """Two rows of places among the cells."""
    along: np.ndarray
    """The axis on which each pair differs."""

    @property
    def lags(self) -> np.ndarray:
        """A number for each pair, shared by those that lie along one axis and about as far apart."""
        first, second = self.pairs
        apart = np.sum([index[second] - index[first] for index in self.indices], axis=0)
        return self.along * _DISTANCES + np.log2(apart).astype(np.int64)


class PairRule(NamedTuple):
    axes: Axes
    layers: tuple[Layers, ...]
    along: tuple[int, ...]
    """The axes on which cells are paired."""
    entire: tuple[int, ...]
    """Those that each box holds whole."""
    held_out: np.ndarray
    """The flat positions of cells to leave out."""


def sample_contrasts(engine: Engine, cells: Cells, settings: Settings, rule: PairRule) -> CellSample:
    boxes = 1 if cells.staged.observed <= _SAMPLE_CELLS else _BOXES
    parts = engine.each("Sampling the predictors", _sample_box, rule, list(range(boxes)), cells, settings, boxes)
    firsts = np.cumsum([0, *(len(part.values) for part in parts[:-1])])
    predictors = []
    for values in zip(*(part.predictors for part in parts), strict=True):
        forms, doubts = zip(*values, strict=True)
        predictors.append(PredictorValues(np.hstack(forms), np.hstack(doubts)))
    return CellSample(
        tuple(np.hstack([part.indices for part in parts])),
        np.hstack([part.values for part in parts]),
        predictors,
        np.hstack([part.pairs + first for part, first in zip(parts, firsts, strict=True)]),
        np.hstack([part.along for part in parts]),
    )


def _sample_box(cells: Cells, settings: Settings, boxes: int, rule: PairRule, number: int) -> CellSample:
    staged = cells.staged
    rng = settings.random(streams.predictor_box(number))
    picks = box_indices(whole(staged.shape))
    if boxes > 1:
        span = prod(staged.shape) * _SAMPLE_CELLS / boxes / staged.observed
        picks = _spaced_box(staged.shape, span, _SPACINGS[number % len(_SPACINGS)], rule.entire, rng)
    indices, rows = cells.within(picks)
    positions = np.ravel_multi_index(indices, staged.shape)
    # In a fixed order, so that the draws do not depend on the tiling.
    kept = np.argsort(positions)
    kept = kept[~np.isin(positions[kept], rule.held_out)]
    indices = tuple(index[kept] for index in indices)

    by_axis = [_pairs_along(indices, axis) for axis in rule.along]
    pairs = np.hstack([np.empty((2, 0), np.int64), *by_axis])
    along = np.repeat(np.array(rule.along, np.int64), [each.shape[1] for each in by_axis])
    columns = prod(staged.shape[axis] for axis in rule.entire)
    wanted = ceil(max(_PAIRS, _FEWEST_PAIRS_PER_COLUMN * columns) / boxes)
    drawn = np.sort(rng.choice(len(along), min(len(along), wanted), replace=False))
    predictors = []
    for layers in rule.layers:
        forms, doubt = layers.at(cells.shelf, rule.axes.off_grid(indices))
        predictors.append(PredictorValues(forms, np.broadcast_to(doubt, len(kept))))
    return CellSample(indices, rows.values[kept].astype(float), predictors, pairs[:, drawn], along[drawn])


def _spaced_box(shape: Shape, cells: float, spacing: int, entire: Shape, rng: np.random.Generator) -> Picks:
    picks = []
    for length, count in zip(shape, tile_spanning(shape, cells, entire), strict=True):
        step = min(spacing, length // count)
        picks.append(rng.integers(length - step * (count - 1)) + step * np.arange(count))
    return tuple(picks)


def _pairs_along(indices: Picks, axis: int) -> np.ndarray:
    others = [index for other, index in enumerate(indices) if other != axis]
    order = np.lexsort([indices[axis], *others])
    pairs = np.hstack([[order[:-stride], order[stride:]] for stride in _STRIDES])
    on_one_line = np.ones(pairs.shape[1], bool)
    for index in others:
        on_one_line &= index[pairs[0]] == index[pairs[1]]
    return pairs[:, on_one_line]
