"""Put codes in place of the estimates of classes."""

from collections.abc import Callable, Sequence

import numpy as np

from kpdask.method.model.classes import Classes
from kpdask.method.model.member import Query
from kpdask.method.model.prepared import Prepared
from kpdask.method.model.rules import Rule, summed_columns

Pair = tuple[np.ndarray, np.ndarray]
"""Values and their deviations, in the shape of a query."""


def snapped(wanted: Sequence[Classes], prepared: Prepared, query: Query, estimates: Pair) -> Pair:
    """A deviation grows by how far the code lies from the mean."""
    mean, std = (np.broadcast_to(each, query.shape).ravel() for each in estimates)
    values = mean.astype(float)
    indices = [query.along(axis) for axis in range(len(query.indices))]
    for classes in wanted:
        own = np.flatnonzero(classes.covers(query))
        listed = query._replace(indices=tuple(index[own] for index in indices), crossed=False)
        values[own] = classes.chosen(prepared, listed, mean[own], std[own])
    return values.reshape(query.shape), np.hypot(std, values - mean).reshape(query.shape)


def snapped_within_sums(
    wanted: Sequence[Classes], rules: Sequence[Rule], query: Query, estimates: Pair, keep: Callable[[Pair], Pair]
) -> np.ndarray:
    """One column at a time, while the others make up for it. Else three indicators at a third each would all be 0."""
    values, std = estimates
    summed = summed_columns(rules)
    is_settled = np.zeros(query.shape, bool)
    for classes in wanted:
        if classes.column in summed:
            is_own = classes.covers(query).reshape(query.shape)
            values = np.where(is_own, np.array(classes.codes)[classes.nearest(values)], values)
            is_settled |= is_own
            moved, _ = keep((values, np.where(is_settled, 0, std)))
            values = np.where(is_settled, values, moved)
    return values
