"""The finished values of a box or of listed cells, in the data's units."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from kpdask.basics import FILLED, IRRECOVERABLE, MASKED, OBSERVED, UNFILLED, Box, Shape, box_shape
from kpdask.engine.outside import Enclosure, are_outside
from kpdask.geometry.axes import Axes
from kpdask.geometry.panels import Picks, picked
from kpdask.geometry.tiling import box_indices
from kpdask.method.model.ensemble import Ensemble
from kpdask.method.model.keeping import keep_rules, widened
from kpdask.method.model.lines import in_long_runs
from kpdask.method.model.member import Query
from kpdask.method.model.preparation import ANGLE
from kpdask.method.model.prepared import Prepared
from kpdask.method.model.snapping import Pair, snapped, snapped_within_sums
from kpdask.method.model.symmetry import MIRROR_ROUNDING, Estimates, averaged, mirror_values

# Up to this share of a box, a list of its gaps is cheaper to estimate than all of it.
_LISTED_SHARE = 0.15


@dataclass(frozen=True)
class OutputRules:
    dtype: str
    denoise: bool = False
    std: bool = False
    snaps: bool = False
    """Whether all classes get codes. Those that the user has named always do."""
    clip: np.ndarray | None = None
    """A pair of low and high, for all cells or for each index along `clip_axis`."""
    clip_axis: int | None = None
    max_gap: int | None = None
    time: Axes = field(default_factory=partial(Axes, 0))
    """Along which runs of gaps are measured."""
    enclosure: Enclosure = field(default_factory=Enclosure)
    """Gaps that it does not enclose are left. An empty one leaves none."""
    left: np.ndarray | None = None
    """The cells that are not to be filled, as rising flat positions."""
    draws: int = 0


class Filled(NamedTuple):
    values: np.ndarray
    flags: np.ndarray
    std: np.ndarray | None


def reads_cells(prepared: Prepared, ensemble: Ensemble) -> bool:
    """Whether a fill needs the observed cells, which must then be saved with the model."""
    return ensemble.needs_cells or bool(prepared.preparation.axes.mirror)


def needs_variance(prepared: Prepared, ensemble: Ensemble, rules: OutputRules) -> bool:
    """Whether a fill will ask the members for theirs."""
    preparation = prepared.preparation
    shapes_values = preparation.needs_variance or preparation.axes.mirror or ensemble.rules or ensemble.classes
    return bool(rules.std or rules.draws or shapes_values or not ensemble.has_one_voice)


def fill_box(prepared: Prepared, ensemble: Ensemble, rules: OutputRules, box: Box) -> Filled:
    given = prepared.given
    shape = box_shape(box)
    query = Query(box_indices(box), crossed=True, with_variance=rules.std, gaps_only=not rules.denoise)
    allowed = given.allowed(query.indices).ravel() if given.staged.masked else None
    flags = np.full(query.size, FILLED, np.uint8)
    values = np.full(query.size, np.nan, rules.dtype)
    given.paste(box, flags, values)
    is_wanted = np.ones(query.size, bool) if rules.denoise else flags != OBSERVED
    if allowed is not None:
        is_wanted &= allowed
    filled = Filled(values, flags, np.zeros(query.size, rules.dtype) if rules.std else None)
    if np.count_nonzero(is_wanted) <= _LISTED_SHARE * query.size and not rules.denoise:
        places = np.flatnonzero(is_wanted)
        if len(places):
            listed = query._replace(indices=picked(query.indices, places), crossed=False)
            for out, found in zip(filled, estimate_cells(prepared, ensemble, rules, listed), strict=True):
                if out is not None:
                    out[places] = found
    else:
        estimated = estimate_cells(prepared, ensemble, rules, query)
        # OBSERVED is 0 and FILLED is 1, so this gives the gaps their flags and keeps the others, with no branch.
        flags *= estimated.flags
        np.copyto(values, estimated.values, where=is_wanted)
        if filled.std is not None and estimated.std is not None:
            np.copyto(filled.std, estimated.std, where=is_wanted)
    if rules.max_gap is not None:
        leave_empty(filled, (flags != OBSERVED) & in_long_runs(given, rules.time, query, rules.max_gap), UNFILLED)
    if rules.enclosure:
        leave_empty(filled, are_outside(prepared.cells.shelf, given, query.indices).ravel(), UNFILLED)
    if rules.left is not None:
        leave_empty(filled, (flags != OBSERVED) & among(rules.left, given.staged.shape, box), UNFILLED)
    if allowed is not None:
        leave_empty(filled, ~allowed, MASKED)
    std = None if filled.std is None else filled.std.reshape(shape)
    return Filled(values.reshape(shape), flags.reshape(shape), std)


def among(positions: np.ndarray, shape: Shape, box: Box) -> np.ndarray:
    """For each cell of the box in C order, whether it is among the rising flat `positions`."""
    cells = np.ravel_multi_index(np.ix_(*box_indices(box)), shape).ravel()
    near = positions[np.searchsorted(positions, cells[0]) : np.searchsorted(positions, cells[-1], side="right")]
    return np.isin(cells, near)


def fill_points(prepared: Prepared, ensemble: Ensemble, rules: OutputRules, indices: Picks) -> Filled:
    """The estimate, whether or not the cell was observed."""
    filled = estimate_cells(prepared, ensemble, rules, Query(indices, with_variance=rules.std))
    leave_empty(filled, ~prepared.given.allowed_at(indices), MASKED)
    return filled


def estimate_cells(prepared: Prepared, ensemble: Ensemble, rules: OutputRules, query: Query) -> Filled:
    axes = prepared.preparation.axes
    query = query._replace(indices=axes.on_grid(query.indices))
    classes = [each for each in ensemble.classes if rules.snaps or each.is_declared]
    if classes:
        query = query._replace(with_variance=True)
    std: np.ndarray | None
    if axes.mirror:
        values, std, flags = _estimate_both_ways(prepared, ensemble, rules, query)
    elif ensemble.rules and query.size and axes.time is not None:
        wide, places = widened(query, ensemble.rules, axes, prepared.cells.staged.shape[axes.time])
        values, std, flags = estimate_on_grid(prepared, ensemble, rules, wide)
        assert std is not None
        keep = keeper_of(prepared, ensemble, rules, wide)
        values, std = keep((values, std))
        values = snapped_within_sums(classes, ensemble.rules, wide, (values, std), keep)
        values, std, flags = (each[places] for each in (values, std, flags))
    else:
        values, std, flags = estimate_on_grid(prepared, ensemble, rules, query)
    if classes and std is not None:
        values, std = snapped(classes, prepared, query, (values, std))
    std = std.astype(rules.dtype).ravel() if rules.std and std is not None else None
    return Filled(values.astype(rules.dtype, copy=False).ravel(), flags.ravel(), std)


def keeper_of(prepared: Prepared, ensemble: Ensemble, rules: OutputRules, wide: Query) -> Callable[[Pair], Pair]:
    """What makes the estimates of a widened query keep the model's rules."""
    bounded = partial(bounded_at, prepared, rules, wide)
    tame = prepared.cells if prepared.preparation.spikes else None
    axes = prepared.preparation.axes
    return partial(keep_rules, ensemble.rules, prepared.given, axes, wide, bounded=bounded, without_spikes=tame)


def _estimate_both_ways(prepared: Prepared, ensemble: Ensemble, rules: OutputRules, query: Query) -> Estimates:
    axes = prepared.preparation.axes

    def one_way(indices: Picks) -> Estimates:
        asked = query._replace(indices=indices, with_variance=True)
        values, std, flags = estimate_on_grid(prepared, ensemble, rules, asked)
        assert std is not None
        return Estimates(values, np.broadcast_to(std, values.shape), flags)

    image = one_way(axes.mirrored(query.indices))
    if query.crossed:
        image = Estimates(*(each.swapaxes(*axes.mirror) for each in image))
    both = averaged(one_way(query.indices), image)
    copied = np.full(query.shape, np.nan) if rules.denoise else mirror_values(prepared.given, axes, query)
    if prepared.preparation.diagonal is not None:
        copied = np.where(axes.on_diagonal(query.spread), prepared.preparation.diagonal, copied)
    is_copied = ~np.isnan(copied)
    flags = np.where(is_copied, np.uint8(FILLED), both.flags)
    std = np.where(is_copied, MIRROR_ROUNDING * np.hypot(copied, both.std), both.std)
    return Estimates(np.where(is_copied, copied, both.values), std, flags)


def estimate_on_grid(
    prepared: Prepared, ensemble: Ensemble, rules: OutputRules, query: Query
) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
    """The values, any deviations, and the flags, each in the query's shape."""
    preparation = prepared.preparation
    axes = preparation.axes
    with_variance = query.with_variance or preparation.needs_variance
    asked = query._replace(with_variance=with_variance)
    estimate = ensemble.estimate(prepared.cells, asked)
    mean = estimate.mean.reshape(query.shape)
    variance = estimate.variance.reshape(query.shape) if with_variance else None
    seen = estimate.seen.reshape(query.shape)
    groups = axes.group_of(query.spread, prepared.given.staged.shape)
    cosine = _cosines(prepared, ensemble, asked) if axes.angles else None
    mean, variance = preparation.with_trend(prepared.cells, query.spread, mean, variance)
    if preparation.trend is not None:
        # Where the members know nothing, the predictors still do.
        seen = np.ones_like(seen)
    values, std = preparation.back(groups, mean, variance, cosine)
    flags = np.full(query.shape, FILLED, np.uint8)
    lost = (~seen & (preparation.scale[groups] > 0)) | ~preparation.known[groups]
    if lost.any():
        values = np.where(lost, preparation.mean[groups], values)
        flags[lost] = IRRECOVERABLE
    if ensemble.baseline is not None:
        values, std = ensemble.baseline.overrule(preparation, prepared.cells, asked, groups, values, std)
    if std is not None and preparation.least_std is not None:
        std = np.maximum(std, preparation.least_std[groups])
    return bounded_at(prepared, rules, query, values), std, flags


def bounded_at(prepared: Prepared, rules: OutputRules, query: Query, values: np.ndarray) -> np.ndarray:
    preparation = prepared.preparation
    groups = preparation.axes.group_of(query.spread, prepared.given.staged.shape)
    bounded = preparation.bounded(values, groups)
    if rules.clip is not None:
        # A bound that the user gives takes the place of the one that was inferred on that side.
        given = rules.clip[0 if rules.clip_axis is None else query.spread[rules.clip_axis]]
        low = given[..., 0]
        high = given[..., 1]
        is_overruled = np.where(bounded > values, np.isfinite(low), np.isfinite(high))
        is_overruled &= preparation.form[groups] != ANGLE
        bounded = np.clip(np.where(is_overruled, values, bounded), low, high)
    return bounded


def _cosines(prepared: Prepared, ensemble: Ensemble, query: Query) -> np.ndarray:
    """Those of the cells that are angles, and zeros elsewhere."""
    axes = prepared.preparation.axes
    cosines = np.zeros(query.shape)
    assert axes.column is not None
    columns = query.indices[axes.column]
    here = np.isin(columns, axes.angles)
    if here.any():
        indices = [index if query.crossed else index[here] for index in query.indices]
        indices[axes.column] = prepared.given.staged.shape[axes.column] + np.searchsorted(axes.angles, columns[here])
        asked = query._replace(indices=tuple(indices))
        where: tuple[Any, ...] = (here,)
        if query.crossed:
            where = (*[slice(None)] * axes.column, here)
        cosines[where] = ensemble.estimate(prepared.cells, asked).mean.reshape(asked.shape)
    return cosines


def leave_empty(filled: Filled, where: np.ndarray, flag: int) -> None:
    filled.values[where] = np.nan
    filled.flags[where] = flag
    if filled.std is not None:
        filled.std[where] = np.nan
