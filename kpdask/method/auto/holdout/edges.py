"""Series that start late or end early. Such a gap is seen from one side only, so cells are held out likewise."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import prod

import numpy as np

from kpdask.engine.cells import Cells
from kpdask.geometry.axes import Axes
from kpdask.geometry.panels import Picks
from kpdask.kernels import streams
from kpdask.kernels.folds import EdgeHoles, FoldRule
from kpdask.method.auto.prepare.profile import are_all_but_empty
from kpdask.method.model.lines import ends_by_chance, read_lines
from kpdask.method.model.preparation import Preparation
from kpdask.method.model.training import Training
from kpdask.method.settings import Settings

# In a table of fewer columns or more steps, the few edges could not make up their share of a fold.
_FEWEST_COLUMNS = 12
_MOST_STEPS_PER_COLUMN = 10
# They bound the time and the memory of reading the table.
_MOST_CELLS = 20_000_000
_CELLS_AT_ONCE = 1_000_000
# Edges are mimicked if they hold this share of the gaps, in so many series.
_LEAST_SHARE = 0.1
_FEWEST_EDGES = 3
# That share must lie beyond so many times what the gaps within the series would leave at their ends.
_BEYOND_CHANCE = 2
# The columns are dealt among so many folds, which are all that most fits use.
_FOLDS = 3
# An edge takes no more than this share of a series, so that something is left to fit.
_MOST_OF_A_SERIES = 0.4
# The holes within series keep at least this share of their cells, since they also choose the members.
_LEAST_INNER_SIZE = 0.3
# With fewer cells beside its held-out end, a column keeps the level and the scale of all its cells.
_FEWEST_CELLS = 3


@dataclass(frozen=True)
class Edges:
    """For each column: the steps of its first and last observed cells, and the gaps after that."""

    first: np.ndarray
    last: np.ndarray
    trailing: np.ndarray
    share: float
    """Of all the gaps, in the columns that have an observed cell."""

    def drop_from(self, is_gap: np.ndarray, picks: Picks, axes: Axes) -> None:
        """`is_gap` covers the Cartesian product of `picks`."""
        spread = np.ix_(*picks)
        steps = spread[axes.time or 0]
        columns = spread[axes.column or 0]
        is_gap &= (steps >= self.first[columns]) & (steps <= self.last[columns])


def may_have_edges(cells: Cells, axes: Axes) -> bool:
    shape = cells.staged.shape
    count = axes.columns_in(shape)
    if (
        axes.time is None
        or len(shape) != 2
        or axes.mirror
        or axes.angles
        or axes.predictors
        or cells.staged.is_sparse
        or prod(shape) > _MOST_CELLS
    ):
        return False
    return count >= _FEWEST_COLUMNS and shape[axes.time] <= _MOST_STEPS_PER_COLUMN * count


def _in_batches(cells: Cells, axes: Axes) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Some columns, and their whole series."""
    shape = cells.staged.shape
    picks = [np.arange(length) for length in shape]
    for columns in np.array_split(np.arange(axes.columns_in(shape)), 1 + prod(shape) // _CELLS_AT_ONCE):
        picks[axes.column or 0] = columns
        yield columns, read_lines(cells, axes, tuple(picks))[:, 0]


def measure_edges(cells: Cells, _: None, axes: Axes) -> Edges | None:
    """None unless they are many, and longer than the other gaps would make them."""
    is_observed = np.concatenate([~np.isnan(series) for _, series in _in_batches(cells, axes)])
    length = is_observed.shape[1]
    counts = np.count_nonzero(is_observed, axis=1)
    is_series = ~are_all_but_empty(counts)
    leading, trailing = (np.where(is_series, side.argmax(axis=1), 0) for side in (is_observed, is_observed[:, ::-1]))
    gaps = np.count_nonzero(~is_observed[is_series])
    at_edges = leading.sum() + trailing.sum()
    is_rare = np.count_nonzero(leading) + np.count_nonzero(trailing) < _FEWEST_EDGES
    by_chance = ends_by_chance(~is_observed[is_series], is_observed[is_series])
    if is_rare or at_edges - _BEYOND_CHANCE * by_chance < _LEAST_SHARE * gaps:
        return None
    last = np.where(is_series, length - 1 - trailing, -1)
    return Edges(leading, last, trailing, float(at_edges / gaps))


def with_edge_holes(rule: FoldRule, edges: Edges, cells: Cells, settings: Settings, axes: Axes) -> FoldRule:
    """Each column loses one end to one fold. The holes within shrink, so that the edges have their real share."""
    rng = settings.random(streams.EDGE_HOLES)
    count = len(edges.first)
    real = np.concatenate([edges.first, -edges.trailing])
    # Positive at the start of a series, and negative at its end.
    drawn = rng.choice(real[real != 0], count)
    spans = edges.last + 1 - edges.first
    lengths = np.minimum(np.abs(drawn), (_MOST_OF_A_SERIES * spans).astype(int)).clip(0)
    folds = min(_FOLDS, rule.folds)
    inner_cells = cells.staged.observed / rule.folds * np.mean(rule.sizes or 1)
    wanted = edges.share * inner_cells * folds
    order = rng.permutation(count)
    lengths[order[np.cumsum(lengths[order]) - lengths[order] >= wanted]] = 0
    starts = np.where(drawn > 0, edges.first, edges.last + 1 - lengths)
    dealt = np.empty(count, np.uint8)
    dealt[order] = 1 + np.arange(count) % folds
    inner_size = max(_LEAST_INNER_SIZE, lengths.sum() / wanted * (1 - edges.share))
    sizes = np.broadcast_to(rule.sizes or 1.0, count) * inner_size
    holes = EdgeHoles(axes.time or 0, starts, starts + lengths, dealt)
    return replace(rule, edges=holes, sizes=tuple(sizes.tolist()))


def blind_to_edges(training: Training, preparation: Preparation) -> Preparation | None:
    """With levels and scales that have not seen the held-out ends, or None if they have not anyway.

    A series that is known to have a mean of zero gives its missing end away.
    """
    holes = training.held.rule.edges
    if holes is None or not preparation.separate or preparation.trend is not None:
        return None
    ((level, scale),) = training.engine.each("Sampling", _moments_within, holes, [training.axes], training.cells)
    return replace(preparation, level=preparation.level + level * preparation.scale, scale=scale * preparation.scale)


def _moments_within(cells: Cells, holes: EdgeHoles, axes: Axes) -> tuple[np.ndarray, np.ndarray]:
    level = np.zeros(len(holes.starts))
    scale = np.ones(len(holes.starts))
    for columns, series in _in_batches(cells, axes):
        for column, line in zip(columns, series, strict=True):
            within = np.delete(line, slice(holes.starts[column], holes.stops[column]))
            within = within[~np.isnan(within)].astype(float)
            if len(within) >= _FEWEST_CELLS and np.ptp(within) > 0:
                level[column] = within.mean()
                scale[column] = within.std()
    return level, scale
