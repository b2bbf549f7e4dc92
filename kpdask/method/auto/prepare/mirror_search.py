"""Find two axes that can be swapped without changing any observed cell, as those of a table of distances can."""

from dataclasses import replace
from itertools import combinations
from math import log, prod

import numpy as np

from kpdask.engine.cells import Cells
from kpdask.engine.core import Engine
from kpdask.geometry.axes import Axes
from kpdask.geometry.panels import sample_windows
from kpdask.geometry.tiling import box_indices
from kpdask.kernels import streams
from kpdask.method.auto.prepare.columns import Metadata
from kpdask.method.model.symmetry import MIRROR_ROUNDING, pairs_in
from kpdask.method.settings import Settings

_SAMPLE_CELLS = 100_000
# Were the two sides unrelated, the chance that all pairs of the sample agree must be below this.
_CHANCE = 1e-9
# With fewer observed cells, a diagonal may be constant by chance.
_FEWEST_ON_DIAGONAL = 8


def find_mirror(engine: Engine, given: Cells, settings: Settings, metadata: Metadata) -> tuple[int, ...]:
    """Neither of the two is a time, or numbers the variables."""
    shape = given.staged.shape
    axes = metadata.axes
    if axes.steps is not None:
        return ()
    taken = {axes.time, axes.column} if metadata.are_variables else {axes.time}
    for pair in combinations([axis for axis, n in enumerate(shape) if n > 1 and axis not in taken], 2):
        if shape[pair[0]] != shape[pair[1]]:
            continue
        swapped = replace(axes, mirror=pair)
        (is_shown,) = engine.each("Looking for rules", _is_shown_in_sample, swapped, [0], given, settings)
        if is_shown and is_symmetric(engine, given, swapped):
            return pair
    return ()


def is_symmetric(engine: Engine, given: Cells, axes: Axes) -> bool:
    """Whether no observed cell breaks the symmetry of `axes`."""
    first, second = axes.mirror
    if given.staged.shape[first] != given.staged.shape[second] or axes.steps is not None:
        return False
    return all(engine.each("Checking rules", _holds_in_tile, axes, range(len(given.staged.tiling)), given))


def _holds_in_tile(given: Cells, axes: Axes, number: int) -> bool:
    return _agree(*pairs_in(given, axes, box_indices(given.staged.tiling.box(number))))


def _agree(values: np.ndarray, images: np.ndarray) -> bool:
    return bool((np.abs(values - images) <= MIRROR_ROUNDING * np.abs(values)).all())


def _is_shown_in_sample(given: Cells, settings: Settings, axes: Axes, _: int) -> bool:
    staged = given.staged
    first, second = axes.mirror
    cells = min(prod(staged.shape), _SAMPLE_CELLS / staged.rate)
    picks = list(sample_windows(staged.shape, cells, settings.random(streams.RULE_SAMPLE)))
    picks[second] = picks[first]
    values, images = pairs_in(given, axes, tuple(picks))
    if not len(values) or not _agree(values, images):
        return False
    # Values that differ by no more than the rounding count as one.
    rounded = np.round(values / (np.abs(values).max() or 1) / MIRROR_ROUNDING)
    shares = np.unique(rounded, return_counts=True)[1] / len(values)
    # Each pair was met from both of its sides.
    return len(values) / 2 * log(shares @ shares) < log(_CHANCE)


def constant_diagonal(engine: Engine, given: Cells, axes: Axes) -> float | None:
    """The one value of all observed cells on the diagonal, such as a distance's 0 or a correlation's 1."""
    # It is left out by a mask, which is dense.
    if given.staged.is_sparse:
        return None
    values = _diagonal(engine, given, axes)
    if len(values) < _FEWEST_ON_DIAGONAL or not _agree(values, values[:1]):
        return None
    return float(np.median(values))


def _diagonal(engine: Engine, given: Cells, axes: Axes) -> np.ndarray:
    tiles = range(len(given.staged.tiling))
    return np.concatenate(engine.each("Checking rules", _diagonal_in_tile, axes, tiles, given))


def _diagonal_in_tile(given: Cells, axes: Axes, number: int) -> np.ndarray:
    first, second = axes.mirror
    picks = list(box_indices(given.staged.tiling.box(number)))
    picks[first] = picks[second] = np.intersect1d(picks[first], picks[second])
    indices, values = given.as_read(tuple(picks))
    return values[axes.on_diagonal(indices)]


def diagonal_of_new_data(engine: Engine, new: Cells, axes: Axes, fitted: float | None) -> float | None:
    """The fitted one, unless a cell differs from it."""
    if fitted is None or not axes.mirror:
        return None
    return fitted if _agree(_diagonal(engine, new, axes), np.array(fitted)) else None
