"""The predictors over a stretch of old and new steps. They may be as large as the data, so all here is lazy."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from kpdask.errors import InputError
from kpdask.geometry.numbering import ABSENT
from kpdask.io.arrays.lazy import box_size
from kpdask.io.store.labels import storable
from kpdask.job.nights.arrival import Arrival
from kpdask.job.nights.lineup import Lineup
from kpdask.job.nights.past import Past

# A predictor may come in another type than it was stored in.
_ROUNDING = 1e-6


def predictors_over(past: Past, lineup: Lineup, arrival: Arrival | None) -> dict[str, xr.Variable]:
    """Those that lie along time. Each cell has the new data's value, or else the past's."""
    merged = {}
    for name, old in along_time(past).items():
        merged[name] = _picked(old, {past.dim: lineup.stored})
        if arrival is not None:
            new = _on_past_grid(past, arrival, name, lineup.given)
            merged[name] = new.fillna(merged[name]).astype(np.result_type(old.dtype, np.float32))
            merged[name].attrs = old.attrs
    return merged


def along_time(past: Past) -> dict[str, xr.Variable]:
    return {name: each for name, each in past.predictors.items() if past.dim in each.dims}


def steps_with_other_predictors(past: Past, lineup: Lineup, arrival: Arrival) -> np.ndarray:
    """For steps that both have: whether the new data say something else of a predictor."""
    is_changed = np.zeros(len(lineup), bool)
    for name, old in along_time(past).items():
        differs = _differs(_on_past_grid(past, arrival, name, lineup.given), _picked(old, {past.dim: lineup.stored}))
        is_changed |= differs.any([dim for dim in old.dims if dim != past.dim]).values
    return is_changed


def refuse_other_maps(past: Past, arrival: Arrival) -> None:
    """A predictor that does not lie along time is stored once, for all steps."""
    for name, old in past.predictors.items():
        if past.dim not in old.dims and _differs(_on_past_grid(past, arrival, name, None), old).any().values:
            raise InputError(
                f"The predictor {name} in {arrival.source.origin} has other values than the archive's, where it does "
                f"not change along {past.dim}. Give the archive's, or fit a new archive."
            )


def _differs(new: xr.Variable, old: xr.Variable) -> xr.Variable:
    return new.notnull() & ~(abs(new - old) <= _ROUNDING * abs(old))


def _on_past_grid(past: Past, arrival: Arrival, name: str, steps: np.ndarray | None) -> xr.Variable:
    """`steps` are places among the new steps, or ABSENT."""
    old = past.predictors[name]
    labels = storable(arrival.source.labels)
    new = labels.coords.variables[name].to_base_variable()
    own_axes = zip(arrival.order, past.labels.dims, strict=True)
    dims = {labels.dims[axis]: dim for axis, dim in own_axes if axis is not None}
    new = xr.Variable([dims[str(dim)] for dim in new.dims], new.data)
    places = dict(zip(past.labels.dims, arrival.places, strict=True))
    if steps is None and len(places[past.dim]) == 1:
        new = new.isel({past.dim: 0}, missing_dims="ignore")
    if not set(new.dims) <= set(old.dims):
        raise InputError(
            f"The predictor {name} lies on {new.dims} in {arrival.source.origin}, and on {old.dims} in the archive. "
            "Give it as the archive has it."
        )
    if steps is not None:
        places[past.dim] = np.where(steps == ABSENT, ABSENT, places[past.dim][steps])
    # It says the same of every new step if it comes without their axis.
    lacking = {dim: int(places[dim].max(initial=0)) + 1 for dim in map(str, old.dims) if dim not in new.dims}
    new = new.set_dims({**lacking, **new.sizes}).transpose(*old.dims)
    return _picked(new, {dim: places[dim] for dim in map(str, old.dims)})


def _picked(variable: xr.Variable, picks: Mapping[str, np.ndarray]) -> xr.Variable:
    """With NaN at an ABSENT index. Only the stretch that holds the others is read."""
    for dim, pick in picks.items():
        is_there = pick != ABSENT
        first = int(pick[is_there].min(initial=variable.sizes[dim] - 1))
        variable = variable.isel({dim: slice(first, int(pick.max(initial=first)) + 1)})
        if variable.chunks is None:
            variable = variable.chunk(dict(zip(variable.dims, box_size(variable.shape, None), strict=True)))
        variable = variable.isel({dim: np.where(is_there, pick - first, 0)}).where(xr.Variable(dim, is_there))
    return variable
