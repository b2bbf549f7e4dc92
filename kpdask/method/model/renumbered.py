"""Fills where the result is numbered otherwise than the model, which may not know every index.

An unknown row is taken for one more of the known ones. So it gets their average, and their spread as further doubt.
"""

import numpy as np

from kpdask.basics import IRRECOVERABLE, MASKED, OBSERVED, UNFILLED, Box, Shape
from kpdask.engine.outside import are_outside
from kpdask.geometry.numbering import ABSENT
from kpdask.geometry.panels import Picks
from kpdask.geometry.tiling import box_indices
from kpdask.method.model.ensemble import Ensemble
from kpdask.method.model.fill import Filled, OutputRules, among, estimate_cells, fill_points, leave_empty
from kpdask.method.model.lines import in_long_runs
from kpdask.method.model.member import Query
from kpdask.method.model.prepared import Prepared

# The known indices that are averaged, for one unknown axis and for all together. The first adds 0.4% to the variance.
_MOST_STAND_INS = 256
_MOST_STAND_IN_CELLS = 65_536


def fill_renumbered_box(prepared: Prepared, ensemble: Ensemble, rules: OutputRules, box: Box, shape: Shape) -> Filled:
    """`shape` is the result's."""
    observed = prepared.observed
    staged = tuple(prepared.numbering.to_staged(axis, index) for axis, index in enumerate(box_indices(box)))
    filled = _estimate_crossed(prepared, ensemble, rules, staged)

    places = tuple(np.argsort(index)[np.count_nonzero(index == ABSENT) :] for index in staged)
    picks = tuple(index[at] for index, at in zip(staged, places, strict=True))
    indices, values = observed.as_read(picks)
    cells = tuple(at[np.searchsorted(pick, index)] for at, pick, index in zip(places, picks, indices, strict=True))
    filled.flags[cells] = OBSERVED
    if not rules.denoise:
        filled.values[cells] = values
        if filled.std is not None:
            filled.std[cells] = 0
    has_cells = all(map(len, picks))
    if rules.max_gap is not None:
        is_long = np.ones(filled.flags.shape, bool)
        if has_cells:
            query = Query(picks, crossed=True)
            is_long[np.ix_(*places)] = in_long_runs(observed, rules.time, query, rules.max_gap).reshape(query.shape)
        leave_empty(filled, is_long & (filled.flags != OBSERVED), UNFILLED)
    if rules.enclosure:
        is_outside = np.ones(filled.flags.shape, bool)
        if has_cells:
            is_outside[np.ix_(*places)] = are_outside(prepared.cells.shelf, observed, picks)
        leave_empty(filled, is_outside, UNFILLED)
    if rules.left is not None:
        is_left = among(rules.left, shape, box).reshape(filled.flags.shape)
        leave_empty(filled, is_left & (filled.flags != OBSERVED), UNFILLED)
    if observed.staged.masked and has_cells:
        is_masked = np.zeros(filled.flags.shape, bool)
        is_masked[np.ix_(*places)] = ~observed.allowed(picks)
        leave_empty(filled, is_masked, MASKED)
    return filled


def fill_renumbered_points(prepared: Prepared, ensemble: Ensemble, rules: OutputRules, staged: Picks) -> Filled:
    """The points are numbered as the staged array is."""
    is_unknown = np.array([_is_unknown(*on_axis) for on_axis in zip(staged, prepared.given.staged.shape, strict=True)])
    if not is_unknown.any():
        return fill_points(prepared, ensemble, rules, staged)
    count = len(staged[0])
    std = np.empty(count, rules.dtype) if rules.std else None
    filled = Filled(np.empty(count, rules.dtype), np.empty(count, np.uint8), std)
    patterns, which = np.unique(is_unknown, axis=1, return_inverse=True)
    for number, pattern in enumerate(patterns.T):
        here = which.ravel() == number
        points = tuple(index[here] for index in staged)
        if pattern.any():
            picks, at = zip(*(np.unique(index, return_inverse=True) for index in points), strict=True)
            found = _estimate_crossed(prepared, ensemble, rules, picks)
        else:
            at = (slice(None),)
            found = fill_points(prepared, ensemble, rules, points)
        for out, part in zip(filled, found, strict=True):
            if out is not None and part is not None:
                out[here] = part[at]
    return filled


def _is_unknown(index: np.ndarray, length: int) -> np.ndarray:
    return (index == ABSENT) | (index >= length)


def _estimate_crossed(prepared: Prepared, ensemble: Ensemble, rules: OutputRules, picks: Picks) -> Filled:
    """For the Cartesian product of `picks`, which may be in any order, in its shape."""
    shape = prepared.given.staged.shape
    is_unknown = [_is_unknown(index, length) for index, length in zip(picks, shape, strict=True)]
    open_axes = [axis for axis, unknown in enumerate(is_unknown) if unknown.any()]
    most = min(_MOST_STAND_INS, round(_MOST_STAND_IN_CELLS ** (1 / max(1, len(open_axes)))))
    stand_ins = {axis: _evenly_spread(shape[axis], most) for axis in open_axes}
    asked = tuple(
        np.union1d(index[~unknown], stand_ins.get(axis, index[:0]))
        for axis, (index, unknown) in enumerate(zip(picks, is_unknown, strict=True))
    )
    query = Query(asked, crossed=True, with_variance=rules.std)
    estimated = estimate_cells(prepared, ensemble, rules, query)
    values = estimated.values.reshape(query.shape)
    flags = estimated.flags.reshape(query.shape)
    variance = None if estimated.std is None else np.square(estimated.std.reshape(query.shape), dtype=float)
    for axis in open_axes:
        among = np.searchsorted(asked[axis], stand_ins[axis])
        alike = values.take(among, axis)
        values = _with_last(values, alike.mean(axis, dtype=float), axis)
        flags = _with_last(flags, np.full_like(flags.take(0, axis), IRRECOVERABLE), axis)
        if variance is not None:
            variance = _with_last(variance, variance.take(among, axis).mean(axis) + alike.var(axis, dtype=float), axis)

    for axis, (index, unknown) in enumerate(zip(picks, is_unknown, strict=True)):
        places = np.where(unknown, len(asked[axis]), np.searchsorted(asked[axis], index))
        values = values.take(places, axis)
        flags = flags.take(places, axis)
        if variance is not None:
            variance = variance.take(places, axis)
    return Filled(values, flags, None if variance is None else np.sqrt(variance).astype(rules.dtype))


def _evenly_spread(length: int, most: int) -> np.ndarray:
    count = min(length, most)
    return (2 * np.arange(count) + 1) * length // (2 * count)


def _with_last(array: np.ndarray, last: np.ndarray, axis: int) -> np.ndarray:
    return np.concatenate([array, np.expand_dims(last, axis).astype(array.dtype)], axis)
