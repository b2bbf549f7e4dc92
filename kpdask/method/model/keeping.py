"""Make estimates keep the rules, given the observed cells in their rows and at the ends of their gaps."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from kpdask.engine.cells import Cells
from kpdask.engine.restaging import cells_on_grid
from kpdask.geometry.axes import Axes
from kpdask.geometry.panels import Picks
from kpdask.method.model.lines import as_lines, from_lines
from kpdask.method.model.member import Query
from kpdask.method.model.rules import NeverFalls, Rule, summed_columns

# Keeping one rule can break another, so all are kept in turn until nothing moves by this share of its deviation.
_SETTLED = 1e-8
_MOST_ROUNDS = 300
# A sure estimate gives way very slowly to a rule that reaches it through an unsure one, so later rounds weigh alike.
_WEIGHED_ROUNDS = 8
# A counter that is also in a sum or an order is kept this often in turn with those.
_ALTERNATIONS = 3
# Beyond any bound.
_FAR = 1e300


def observed_lines(given: Cells, axes: Axes, picks: Picks) -> np.ndarray:
    """As they were read, by column, site and step, with NaN at the gaps."""
    dense = np.full(tuple(map(len, picks)), np.nan)
    indices, values = cells_on_grid(given, axes, picks)
    dense[tuple(map(np.searchsorted, picks, indices))] = values
    return as_lines(dense, axes)


def widened(query: Query, rules: Sequence[Rule], axes: Axes, length: int) -> tuple[Query, tuple[Any, ...]]:
    """A query for all the cells that the rules join to those of `query`, and where its own lie in that.

    `length` is that of time, and both are on its regular grid.
    """
    assert axes.time is not None
    picks = [np.unique(index) for index in query.indices]
    if axes.column is not None:
        picks[axes.column] = np.union1d(picks[axes.column], [column for rule in rules for column in rule.columns])
    reach = max((rule.reach for rule in rules if isinstance(rule, NeverFalls)), default=0)
    if reach:
        first, last = picks[axes.time][[0, -1]]
        picks[axes.time] = np.arange(max(0, first - reach), min(length, last + reach + 1))
    places = tuple(map(np.searchsorted, picks, query.spread))
    return Query(tuple(picks), crossed=True, gaps_only=query.gaps_only), places


def keep_rules(
    rules: Sequence[Rule],
    given: Cells,
    axes: Axes,
    query: Query,
    estimates: tuple[np.ndarray, np.ndarray],
    bounded: Callable[[np.ndarray], np.ndarray],
    without_spikes: Cells | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The values and deviations of a widened query, in its shape. `bounded` clips such values.

    A spike binds no fill, unless an exact sum bears it out.
    """
    observed = observed_lines(given, axes, query.indices)
    columns = np.zeros(1, np.int64) if axes.column is None else query.indices[axes.column]
    is_gap = np.isnan(observed)
    if without_spikes is not None:
        is_unsummed = ~np.isin(columns, summed_columns(rules))[:, None, None]
        is_gap |= is_unsummed & np.isnan(as_lines(without_spikes.dense(query.indices), axes))
    values = as_lines(estimates[0], axes)
    # A gap is known by having a variance.
    variances = np.maximum(as_lines(estimates[1], axes) ** 2, np.finfo(float).tiny)
    gap_variances = np.where(is_gap, variances, 0)
    bounds = np.array([as_lines(bounded(np.full(query.shape, far)), axes) for far in (-_FAR, _FAR)])
    placed = [(rule, np.searchsorted(columns, rule.columns)) for rule in rules]
    counters = [pair for pair in placed if isinstance(pair[0], NeverFalls)]
    in_rows = [pair for pair in placed if not isinstance(pair[0], NeverFalls)]

    kept = np.where(is_gap, values, observed)
    for _ in range(_ALTERNATIONS if counters and in_rows else 1):
        kept = _keep_in_rows(in_rows, kept, gap_variances, bounds)
        for rule, own in counters:
            kept[own] = rule.kept(kept[own], gap_variances[own])
    for rule, own in placed:
        gap_variances[own] = rule.narrowed(gap_variances[own])
    if not query.gaps_only:
        # The estimates of observed cells are held to each other, and not to the noisy values that they stand for.
        kept = np.where(is_gap, kept, _keep_in_rows(in_rows, values, variances, bounds))
    std = np.sqrt(np.where(is_gap, gap_variances, variances))
    return from_lines(kept, axes, query.shape), from_lines(std, axes, query.shape)


def _keep_in_rows(
    placed: Sequence[tuple[Rule, np.ndarray]], lines: np.ndarray, variances: np.ndarray, bounds: np.ndarray
) -> np.ndarray:
    """Each rule comes with the places of its columns. A round visits only the rows that the last one moved."""
    values = lines.reshape(len(lines), -1).copy()
    variances = variances.reshape(values.shape)
    low, high = bounds.reshape(2, *values.shape)
    rows = np.flatnonzero(variances.any(axis=0))
    for number in range(_MOST_ROUNDS if placed else 0):
        before = values[:, rows]
        after = before.copy()
        doubts = variances[:, rows]
        weights = doubts if number < _WEIGHED_ROUNDS else np.sign(doubts)
        for rule, own in placed:
            moved = np.clip(rule.kept(after[own], weights[own]), low[np.ix_(own, rows)], high[np.ix_(own, rows)])
            after[own] = np.where(doubts[own] > 0, moved, after[own])
        values[:, rows] = after
        rows = rows[(np.abs(after - before) > _SETTLED * np.sqrt(doubts)).any(axis=0)]
        if not len(rows):
            break
    return values.reshape(lines.shape)
