"""The finished values of a box or of listed cells, in the data's units."""

from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from kpdask.basics import FILLED, IRRECOVERABLE, MASKED, OBSERVED, UNFILLED, Box, box_shape
from kpdask.geometry.axes import Axes
from kpdask.geometry.panels import Picks, picked
from kpdask.geometry.tiling import box_indices
from kpdask.method.model.ensemble import Ensemble
from kpdask.method.model.lines import in_long_runs
from kpdask.method.model.member import Query
from kpdask.method.model.preparation import ANGLE
from kpdask.method.model.prepared import Prepared

# Up to this share of a box, a list of its gaps is cheaper to estimate than all of it.
_LISTED_SHARE = 0.15


@dataclass(frozen=True)
class OutputRules:
    dtype: str
    denoise: bool = False
    std: bool = False
    clip: np.ndarray | None = None
    """A pair of low and high, for all cells or for each index along `clip_axis`."""
    clip_axis: int | None = None
    max_gap: int | None = None
    time: Axes = field(default_factory=partial(Axes, 0))
    """Along which runs of gaps are measured."""


class Filled(NamedTuple):
    values: np.ndarray
    flags: np.ndarray
    std: np.ndarray | None


def fill_box(prepared: Prepared, ensemble: Ensemble, finish: OutputRules, box: Box) -> Filled:
    given, shape = prepared.given, box_shape(box)
    query = Query(box_indices(box), crossed=True, with_variance=finish.std, gaps_only=not finish.denoise)
    allowed = given.allowed(query.indices).ravel() if given.staged.masked else None
    flags, values = np.ones(query.size, np.uint8), np.full(query.size, np.nan, finish.dtype)
    given.paste(box, flags, values)
    is_wanted = np.ones(query.size, bool) if finish.denoise else flags.view(bool).copy()
    is_wanted &= True if allowed is None else allowed
    filled = Filled(values, flags, np.zeros(query.size, finish.dtype) if finish.std else None)
    if np.count_nonzero(is_wanted) <= _LISTED_SHARE * query.size and not finish.denoise:
        places = np.flatnonzero(is_wanted)
        listed = query._replace(indices=picked(query.indices, places), crossed=False)
        estimates = _estimate(prepared, ensemble, finish, listed) if len(places) else ()
        for out, found in zip(filled, estimates, strict=False):
            if out is not None:
                out[places] = found
    else:
        estimated = _estimate(prepared, ensemble, finish, query)
        flags *= estimated.flags
        for out, found in zip(filled[::2], estimated[::2], strict=True):
            if out is not None and found is not None:
                np.copyto(out, found, where=is_wanted)
    if finish.max_gap is not None:
        _leave_empty(filled, (flags != OBSERVED) & in_long_runs(given, finish.time, query, finish.max_gap), UNFILLED)
    if allowed is not None:
        _leave_empty(filled, ~allowed, MASKED)
    return Filled(
        values.reshape(shape), flags.reshape(shape), None if filled.std is None else filled.std.reshape(shape)
    )


def fill_points(prepared: Prepared, ensemble: Ensemble, finish: OutputRules, indices: Picks) -> Filled:
    """The estimate, whether or not the cell was observed."""
    filled = _estimate(prepared, ensemble, finish, Query(indices, with_variance=finish.std))
    _leave_empty(filled, ~prepared.given.allowed_at(indices), MASKED)
    return filled


def _estimate(prepared: Prepared, ensemble: Ensemble, finish: OutputRules, query: Query) -> Filled:
    preparation, axes = prepared.preparation, prepared.preparation.axes
    # The way back from a transform needs the variance.
    with_variance = query.with_variance or bool(preparation.form.any())
    asked = query._replace(indices=axes.on_grid(query.indices), with_variance=with_variance)
    mean, variance, seen = (
        part.reshape(query.shape) if len(part) else part for part in ensemble.estimate(prepared.cells, asked)
    )
    groups = axes.group_of(query.spread, prepared.given.staged.shape)
    cosine = _cosines(prepared, ensemble, asked) if axes.angles else None
    values, std = preparation.back(groups, mean, variance if with_variance else None, cosine)
    flags = np.full(query.shape, FILLED, np.uint8)
    if (lost := (~seen & (preparation.scale[groups] > 0)) | ~preparation.known[groups]).any():
        values, flags[lost] = np.where(lost, preparation.mean[groups], values), IRRECOVERABLE
    if finish.clip is None:
        values = preparation.bounded(values, groups)
    else:
        # A bound that the user gives takes the place of the one that was inferred on that side.
        given = finish.clip[0 if finish.clip_axis is None else query.spread[finish.clip_axis]]
        low, high, bounded = given[..., 0], given[..., 1], preparation.bounded(values, groups)
        is_overruled = np.where(bounded > values, np.isfinite(low), np.isfinite(high)) & (
            preparation.form[groups] != ANGLE
        )
        values = np.clip(np.where(is_overruled, values, bounded), low, high)
    std = None if std is None or not finish.std else std.astype(finish.dtype).ravel()
    return Filled(values.astype(finish.dtype, copy=False).ravel(), flags.ravel(), std)


def _cosines(prepared: Prepared, ensemble: Ensemble, query: Query) -> np.ndarray:
    """Those of the cells that are angles, and zeros elsewhere."""
    axes, cosines = prepared.preparation.axes, np.zeros(query.shape)
    assert axes.column is not None
    columns = query.indices[axes.column]
    here = np.isin(columns, axes.angles)
    if here.any():
        indices = [index if query.crossed else index[here] for index in query.indices]
        indices[axes.column] = prepared.given.staged.shape[axes.column] + np.searchsorted(axes.angles, columns[here])
        asked = query._replace(indices=tuple(indices))
        where = (slice(None),) * axes.column * query.crossed + (here,)
        cosines[where] = ensemble.estimate(prepared.cells, asked).mean.reshape(asked.shape)
    return cosines


def _leave_empty(filled: Filled, where: np.ndarray, flag: int) -> None:
    filled.values[where], filled.flags[where] = np.nan, flag
    if filled.std is not None:
        filled.std[where] = np.nan
