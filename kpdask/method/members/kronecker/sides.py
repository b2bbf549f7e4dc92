"""The blocks that the search scores: every combination of the sides that each axis suggests."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import product
from math import prod

import numpy as np
from scipy.ndimage import uniform_filter1d

from kpdask.basics import Shape
from kpdask.engine.cells import Cells
from kpdask.geometry.candidates import block_sides
from kpdask.geometry.configuration import Configuration
from kpdask.geometry.panels import RowSet, in_runs
from kpdask.geometry.tiling import compact_tile
from kpdask.kernels import streams
from kpdask.kernels.lags import agreement_by_lag
from kpdask.kernels.tiles import outer_sum
from kpdask.method.criterion import candidates_for
from kpdask.method.model.training import Training
from kpdask.method.model.validation import choose_windows
from kpdask.method.settings import Settings

# With a shorter side, or fewer cells in a row, a matrix has next to no pairs of cells that could show a product.
_SHORTEST_SIDE = 4
_FEWEST_ROW_CELLS = 4
# A side that overhangs the axis by more is only a dearer look-alike of the whole axis, or of its half.
_MOST_OVERHANG = 0.125
# A block that is nearly right shows a product if its side is to the true one as two numbers up to this.
_LARGEST_RATIO = 7
# A series has one axis, so it can afford every short side.
_EVERY_SIDE_OF_A_SERIES = 128

# Lags are measured along lines of at most this length, in boxes of about this many cells.
_LONGEST_LINE = 8192
_SHORTEST_LINE = 16
_BOX_CELLS = 1024
# A sparse array can only show large blocks, so its boxes grow until they hold this many observed cells.
_OBSERVED_IN_A_BOX = 16
# Pairs of cells times the square of the observed share: what shows a side of 200 in a sum of fifty equal products.
_ENOUGH_PAIRS = 200_000
_MOST_PAIRS = 50_000_000
_MOST_LINES = 16_384
_FEWEST_LINES = 8
# In standard errors. Among thousands of sides, chance seldom gives one so many.
_SIGNIFICANT = 4.5
# When nothing else has shown, a side with so many is worth scoring.
_HINTING = 2.0
_MOST_FOUND = 4
# Smooth data agree at all lags, so each is set beside this many around it.
_NEARBY_LAGS = 9
# The sizes of values are summed over about so many cells, along this much of an axis.
_SIZED_CELLS = 1_000_000
_LONGEST_SIZED_LINE = 65_536
# In mean sizes, so that a spike cannot stand for a position.
_LARGEST_SIZE = 4
# A side whose lags have no pairs of cells then scores 0.
_LEAST_VARIANCE = 1e-30

Sides = tuple[tuple[int, ...], ...]


def entrants_for(training: Training, found: Sides) -> Sequence[Configuration]:
    """The blocks given, or else all that have enough cells to be fitted. `found` adds sides on each axis."""
    settings = training.settings
    staged = training.cells.staged
    entrants: Sequence[Configuration] = ()
    if not settings.blocks:
        hinted = tuple(own + more for own, more in zip(training.periods, found, strict=True))
        entrants = _combinations(staged.shape, hinted, settings.min_side, staged.rate)
        entrants = [each for each in entrants if training.axes.admits(each.block, each.shape)]
    entrants = entrants or candidates_for(staged.shape, settings)
    return [each for each in entrants if each.short_side >= settings.rank] if settings.rank else entrants


@lru_cache(2)
def _combinations(shape: Shape, hinted: Sides, min_side: float | None, rate: float) -> tuple[Configuration, ...]:
    is_series = sum(length > 1 for length in shape) == 1
    sides = []
    for length, own in zip(shape, hinted, strict=True):
        short = range(1, min(length, _EVERY_SIDE_OF_A_SERIES)) if is_series else ()
        usual = [side for side in block_sides(length, always_pad=True) if -length % side <= _MOST_OVERHANG * length]
        sides.append(sorted({*usual, *own, *short}))
    every = (Configuration.of(shape, block) for block in product(*sides))
    return tuple(each for each in every if _is_eligible(each, min_side, rate))


def look_alikes(training: Training, configuration: Configuration) -> list[Configuration]:
    """The blocks whose products would show in this one: all but one of their sides are the same."""
    settings = training.settings
    shape = configuration.shape
    blocks = set()
    for axis, side in enumerate(configuration.block):
        for times, parts in product(range(1, _LARGEST_RATIO + 1), repeat=2):
            if side * times % parts == 0 and side * times <= parts * shape[axis]:
                blocks.add((*configuration.block[:axis], side * times // parts, *configuration.block[axis + 1 :]))
    alike = (Configuration.of(shape, block) for block in sorted(blocks) if training.axes.admits(block, shape))
    return [
        each
        for each in alike
        if _is_eligible(each, settings.min_side, training.cells.staged.rate) and each.short_side >= (settings.rank or 1)
    ]


def _is_eligible(configuration: Configuration, min_side: float | None, rate: float) -> bool:
    short_side = configuration.short_side
    if configuration.is_flattening:
        return short_side >= (min_side or 2) and not _is_transpose(configuration)
    return short_side >= (min_side or _SHORTEST_SIDE) and rate * short_side >= _FEWEST_ROW_CELLS


def _is_transpose(configuration: Configuration) -> bool:
    """Flattening either way round gives one model. The first axis stays in the grid, so that it may grow."""
    sides = [side for side, length in zip(configuration.block, configuration.shape, strict=True) if length > 1]
    return sides[0] > 1


def repeating_sides(training: Training, cells: Cells, with_hints: bool = False) -> Sides:
    """On each axis, the sides at which the values repeat as a product's do. They need not divide the axis."""
    shape = cells.staged.shape
    axes = [axis for axis, n in enumerate(shape) if n >= _SHORTEST_LINE and not training.settings.blocks]
    least_score = _HINTING if with_hints else _SIGNIFICANT
    found = training.engine.each(
        "Looking for block sides", _sides_along, least_score, axes, cells, training.settings, training.fold
    )
    if with_hints or cells.staged.is_sparse:
        more = training.engine.each("Looking for block sides", _sides_by_size, None, axes, cells, training.settings)
        found = [tuple(dict.fromkeys(own + others)) for own, others in zip(found, more, strict=True)]
    by_axis = dict(zip(axes, found, strict=True))
    return tuple(by_axis.get(axis, ()) for axis in range(len(shape)))


def _sides_along(cells: Cells, settings: Settings, fold: int, least_score: float, axis: int) -> tuple[int, ...]:
    staged = cells.staged
    shape = staged.shape
    box_cells = max(_BOX_CELLS, _OBSERVED_IN_A_BOX / staged.rate)
    box_side = round(box_cells ** (1 / max(2, sum(n > 1 for n in shape))))
    pairs = min(_MOST_PAIRS, _ENOUGH_PAIRS / staged.rate**2)
    length = min(shape[axis], _LONGEST_LINE)
    lines = np.clip(2 * pairs / (length * staged.density) ** 2, _FEWEST_LINES, _MOST_LINES)
    across = (*shape[:axis], 1, *shape[axis + 1 :])
    rng = settings.random(streams.lag_lines(axis))
    counts = compact_tile(across, lines)
    picks = tuple(in_runs(n, count, min(4, count // box_side), rng) for n, count in zip(across, counts, strict=True))
    along = [np.zeros(1, np.int64)] * len(shape)
    along[axis] = in_runs(shape[axis], length, 1, rng)
    line = tuple(n if at == axis else 1 for at, n in enumerate(shape))
    wanted = RowSet(Configuration(shape, line, (0,) * len(shape), True), picks, tuple(along))
    rows = cells.rows(wanted, with_folds=fold > 0).without(fold)
    if not len(rows.values):
        return ()
    bound = 2.5 * np.abs(rows.values).mean() or 1.0
    values = np.clip(rows.values / bound, -1, 1).astype(np.float32)
    bands = outer_sum([np.arange(count) // box_side * prod(counts[at + 1 :]) for at, count in enumerate(counts)])
    order = np.argsort(bands, kind="stable")
    sums = np.zeros((2, length))
    for band in np.split(order, np.flatnonzero(np.diff(bands[order])) + 1):
        agreement_by_lag(rows.starts[band], rows.starts[band + 1], rows.columns, values, box_side, length, sums)
    return _repeats(sums[0], sums[1], least_score)


def _sides_by_size(cells: Cells, settings: Settings, _: None, axis: int) -> tuple[int, ...]:
    """Each position in a block has a typical size of its own, which shows even where pairs of cells are rare."""
    picks = list(choose_windows(cells, settings, _SIZED_CELLS, entire=(axis,)))
    length = min(len(picks[axis]), _LONGEST_SIZED_LINE)
    picks[axis] = np.arange(length)
    indices, rows = cells.within(tuple(picks))
    if not len(rows.values):
        return ()
    sizes = np.abs(rows.values)
    sizes = np.minimum(sizes, _LARGEST_SIZE * sizes.mean())
    excess = np.bincount(indices[axis], sizes - sizes.mean(), length)
    spectra = np.abs(np.fft.rfft([excess, excess**2], 2 * length)) ** 2
    agreement, squares = np.fft.irfft(spectra)[:, :length]
    return _repeats(agreement, np.maximum(squares, 0), _SIGNIFICANT)


def _repeats(agreement: np.ndarray, squares: np.ndarray, least_score: float) -> Shape:
    """The side whose multiples agree most and then the next among the lags that are left."""
    length = len(agreement)
    sides = np.arange(2, length // 2 + 1)
    multiples = (length - 1) // sides
    side_of = np.repeat(np.arange(len(sides)), multiples)
    lags = sides[side_of] * (np.arange(len(side_of)) - np.repeat(np.cumsum(multiples) - multiples, multiples) + 1)
    is_open = np.arange(length) > 0

    def nearby(values: np.ndarray) -> np.ndarray:
        weights = uniform_filter1d(is_open.astype(float), _NEARBY_LAGS)
        return uniform_filter1d(values * is_open, _NEARBY_LAGS) / np.maximum(weights, 1e-9)

    found: list[int] = []
    while len(found) < _MOST_FOUND:
        excess = (agreement - nearby(agreement)) * is_open
        variance = np.maximum(squares, nearby(squares)) * is_open
        scores = np.bincount(side_of, excess[lags]) / np.sqrt(np.bincount(side_of, variance[lags]) + _LEAST_VARIANCE)
        best = int(np.argmax(scores.round(3)))
        if scores[best] < least_score:
            break
        found.append(int(sides[best]))
        is_open[:: found[-1]] = False
    return tuple(found)
