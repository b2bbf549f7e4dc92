"""The warning that much is filled outside the data: beyond the ends of series, or around a raster's footprint."""

from typing import NamedTuple

import numpy as np

from kpdask.engine.cells import Cells
from kpdask.engine.core import Engine
from kpdask.engine.outside import Enclosure
from kpdask.geometry.axes import Axes
from kpdask.geometry.panels import sample_windows
from kpdask.io.source import Labels
from kpdask.method.model.lines import as_lines, ends_by_chance

# The sample shapes a warning and no fill, so it does not follow --seed.
_SAMPLE_SEED = 0
# One task reads the sample, and these bound its memory. A longer line is read at so many evenly spread steps.
_SAMPLE_CELLS = 1_000_000
_MOST_STEPS = 8192
# A run of gaps at the end of a line is long from so many steps on, if it also takes this share of the line.
_LONG_STEPS = 5
_LONG_SHARE = 0.02
# Long runs are worth a warning if they hold these shares of the gaps and of all cells.
_LEAST_SHARE_OF_GAPS = 0.1
_LEAST_SHARE_OF_CELLS = 0.01
# And so many times the cells that gaps like those between the values would leave at the ends.
_BEYOND_CHANCE = 4
# A raster with a footprint has values at most of the cells within that. A matrix of ratings has not.
_LEAST_RATE_WITHIN = 0.5


class _EndRuns(NamedTuple):
    """Counts of cells, in a sample of whole lines."""

    cells: int = 0
    gaps: int = 0
    at_ends: int = 0
    in_long_runs: int = 0
    by_chance: float = 0.0
    """What would lie at the ends if the gaps there were like those between the values."""

    @property
    def are_remarkable(self) -> bool:
        least = max(_LEAST_SHARE_OF_GAPS * self.gaps, _LEAST_SHARE_OF_CELLS * self.cells)
        return self.in_long_runs > max(least, _BEYOND_CHANCE * self.by_chance)

    @property
    def is_mostly_observed_within(self) -> bool:
        return self.cells - self.gaps > _LEAST_RATE_WITHIN * (self.cells - self.at_ends)


def extrapolated_gaps(engine: Engine, given: Cells, labels: Labels, enclosure: Enclosure) -> list[str]:
    """Series of rasters are judged along time, so a cloud at the edge counts only if it stays."""
    if given.staged.is_sparse or not enclosure:
        return []
    series = enclosure.series
    directions = [Axes(axis) for axis in enclosure.raster if axis not in enclosure.wraps]
    if series is not None:
        directions = [series]
    found = engine.each("Looking for empty places", _measure_ends, directions, list(range(len(directions))), given)
    runs = _EndRuns(*map(sum, zip(*found, strict=True)))
    if not runs.are_remarkable or (series is None and not runs.is_mostly_observed_within):
        return []
    where = "between the data and the edge"
    if series is not None:
        where = f"before a series' first value or after its last, along {labels.dims[series.time or 0]}"
    return [
        f"About {runs.at_ends / runs.gaps:.0%} of the gaps lie {where}. They are filled anyway, though no values "
        "enclose them. If they should stay empty, pass --inside."
    ]


def _measure_ends(given: Cells, directions: list[Axes], number: int) -> list[float]:
    """The fields of `_EndRuns`, as plain numbers, which a checkpoint can hold."""
    is_gap, is_observed = _sample_lines(given, directions[number])
    has_values = is_observed.any(axis=1)
    is_gap = is_gap[has_values]
    is_observed = is_observed[has_values]
    length = is_gap.shape[1]
    # A gap beyond a masked cell is not joined to the end.
    leading = np.argmin(is_gap, axis=1)
    trailing = np.argmin(is_gap[:, ::-1], axis=1)
    ends = np.concatenate([leading, trailing])
    gaps = int(is_gap.sum())
    cells = gaps + int(is_observed.sum())
    if not cells:
        return list(_EndRuns())

    like_scattered = len(ends) * gaps / (cells - gaps)
    is_long = ends >= max(_LONG_STEPS, _LONG_SHARE * length)
    by_chance = max(ends_by_chance(is_gap, is_observed), like_scattered)
    return [cells, gaps, int(ends.sum()), int(ends[is_long].sum()), by_chance]


def _sample_lines(given: Cells, direction: Axes) -> tuple[np.ndarray, np.ndarray]:
    """The gaps and the observed cells, with a row for each line, in the order of its steps."""
    axis = direction.time
    assert axis is not None
    shape = given.staged.shape
    count = min(shape[axis], _MOST_STEPS)
    one_step = (*shape[:axis], 1, *shape[axis + 1 :])
    picks = list(sample_windows(one_step, _SAMPLE_CELLS / count, np.random.default_rng(_SAMPLE_SEED)))
    picks[axis] = np.arange(count) * shape[axis] // count
    order = np.argsort(direction.on_grid(tuple(picks))[axis])
    is_observed = ~np.isnan(given.dense(tuple(picks)))
    is_gap = ~is_observed & given.allowed(tuple(picks))
    return as_lines(is_gap, Axes(axis))[0][:, order], as_lines(is_observed, Axes(axis))[0][:, order]
