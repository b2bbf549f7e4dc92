"""New data on the grid of the past. Data on another grid, or in other units, are refused."""

import warnings
from contextlib import suppress
from dataclasses import dataclass, replace

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from kpdask.diagnostics.column_names import first_names
from kpdask.errors import InputError
from kpdask.geometry.numbering import ABSENT
from kpdask.geometry.panels import Picks
from kpdask.io.arrays.gridded import UNNAMED
from kpdask.io.arrays.lazy import as_dask
from kpdask.io.arrays.stacks import with_variable_axis
from kpdask.io.source import Labels, Listed, Source
from kpdask.io.store.labels import freshly_encoded, storable
from kpdask.job.alignment import is_id_like
from kpdask.job.lazy_arrays import lazy_values
from kpdask.job.nights.past import Past

# As a share of the grid's usual step. It allows for coordinates that were rounded, and not for a shift.
_COORDINATE_TOLERANCE = 0.05
# What rounding to float32 can do to a coordinate that has no step.
_ROUNDING = 1e-6


@dataclass(frozen=True)
class Arrival:
    source: Source
    values: da.Array
    """With the axes of the past, in their order."""
    allowed: da.Array | None
    """Its own mask, likewise."""
    order: tuple[int | None, ...]
    """For each axis of the past, that of the source. None for a step that came without an axis."""
    places: tuple[np.ndarray, ...]
    """For each axis, the index in `values` of each of the past's, or ABSENT. Along time, of each new step."""
    coords: xr.Dataset
    """Those along time, as a store would give them back."""
    listed_gaps: np.ndarray | None = None
    """If the source says nothing of the cells that it does not list: the flat positions of the gaps that it does."""

    def placed(self, positions: np.ndarray) -> Picks:
        """Flat positions in the source, as indices on the past's grid and among the new steps."""
        own = np.unravel_index(positions, self.source.labels.shape)
        indices = []
        for axis, places in zip(self.order, self.places, strict=True):
            index = np.zeros(len(positions), np.int64) if axis is None else own[axis]
            rising = np.argsort(places)
            indices.append(rising[np.searchsorted(places, index, sorter=rising)])
        return tuple(indices)


def arrival_of(past: Past, source: Source, may_rename: bool = False) -> Arrival:
    """With `may_rename`, one variable stands for the past's whatever it is called."""
    if len(past.labels.variables) == 1 and not source.labels.variables:
        source = with_variable_axis(source)
    labels = storable(source.labels)
    order = _axes_of(past, labels, source.origin)
    _refuse_other_variables(past.labels, labels, source.origin, may_rename)
    # A scalar coordinate is the time of a step that came without an axis.
    time_axis = order[past.axis]
    without_predictors = labels.coords.drop_vars(past.predictors)
    if time_axis is None:
        coords = _with_time_axis(without_predictors, past)
    else:
        coords = _renamed(without_predictors, labels.dims[time_axis], past.dim)
    places = []
    for axis, own_axis in enumerate(order):
        if own_axis is None:
            places.append(np.zeros(1, np.int64))
        elif axis == past.axis:
            places.append(np.arange(labels.shape[own_axis]))
        else:
            places.append(_places_on(past.labels, axis, labels, own_axis, source))
    _refuse_other_map(past, coords, source.origin)

    allowed = None
    if source.mask is not None:
        allowed = _with_axes(as_dask(source.mask, labels.shape, np.dtype(bool)), order)
    values = _with_axes(lazy_values(source), order)
    return Arrival(source, values, allowed, order, tuple(places), as_stored(coords, past.dim))


def as_stored(coords: xr.Dataset, dim: str) -> xr.Dataset:
    """Those along `dim`, with times decoded, and in UTC where they had a zone."""
    along = {name: variable for name, variable in coords.variables.items() if dim in variable.dims}
    fresh = freshly_encoded(xr.Dataset(coords=along))
    with suppress(ValueError, OverflowError), warnings.catch_warnings():
        warnings.simplefilter("ignore", xr.SerializationWarning)
        fresh = xr.decode_cf(fresh, decode_coords=False, decode_timedelta=False).load()
    if dim in fresh.variables and pd.api.types.infer_dtype(fresh[dim].values) == "string":
        # Release 0.2.0 stored times that had a zone as text.
        with suppress(ValueError):
            times = pd.to_datetime(fresh[dim].values, format="ISO8601", utc=True).tz_convert(None)
            fresh = fresh.assign_coords({dim: xr.Variable(dim, times, fresh[dim].attrs)})
    return fresh


def _renamed(coords: xr.Dataset, old: str, new: str) -> xr.Dataset:
    if old == new or old not in coords.dims:
        return coords
    return coords.drop_vars(new, errors="ignore").rename({old: new})


def _with_time_axis(coords: xr.Dataset, past: Past) -> xr.Dataset:
    along = past.coords_along(slice(-1, None)).variables
    stepped = {name: each.set_dims((past.dim, *each.dims)) for name, each in coords.variables.items() if name in along}
    return coords.drop_vars(stepped).assign_coords(stepped)


def _with_axes(array: da.Array, order: tuple[int | None, ...]) -> da.Array:
    array = array.transpose([axis for axis in order if axis is not None])
    if None in order:
        return da.expand_dims(array, order.index(None))
    return array


def _other_grid(origin: str, how: str) -> InputError:
    return InputError(f"{origin} is not on the archive's grid: {how}. Put it on that grid, or begin another archive.")


def _axes_of(past: Past, labels: Labels, origin: str) -> tuple[int | None, ...]:
    """By name, and by position for those whose names differ."""
    dims = past.labels.dims
    lacks_time = past.dim not in labels.dims and len(labels.dims) == len(dims) - 1
    wanted = [dim for dim in dims if not (lacks_time and dim == past.dim)]
    if len(wanted) != len(labels.dims):
        raise _other_grid(origin, f"its dimensions are {labels.dims}, and not {dims}")
    unknown = (axis for axis, dim in enumerate(labels.dims) if dim not in wanted)
    axes = {dim: labels.dims.index(dim) if dim in labels.dims else next(unknown) for dim in wanted}
    return tuple(map(axes.get, dims))


def _refuse_other_variables(then: Labels, now: Labels, origin: str, may_rename: bool) -> None:
    pairs = [(old, new) for old in then.fields for new in now.fields if old.name == new.name]
    if not then.variables and not now.variables:
        if not (pairs or may_rename or UNNAMED in (then.name, now.name)):
            raise InputError(f"{origin} holds {now.name}, and the archive {then.name}. If they are one, pass --var.")
        pairs = [(then, now)]
    for old, new in pairs:
        old_unit = str(old.attrs.get("units", "")).strip()
        new_unit = str(new.attrs.get("units", "")).strip()
        if old_unit and new_unit and old_unit != new_unit:
            raise InputError(
                f"In {origin}, {new.name} is in {new_unit}, and in the archive it is in {old_unit}. "
                "Convert it, or if the two are one unit, spell it as the archive does."
            )


def _index_on(labels: Labels, axis: int) -> pd.Index | None:
    if labels.variables and axis == len(labels.shape) - 1:
        return pd.Index([variable.name for variable in labels.variables])
    dim = labels.dims[axis]
    if dim not in labels.coords.variables:
        return None
    return pd.Index(freshly_encoded(xr.Dataset(coords={dim: labels.coords.variables[dim]}))[dim].values)


def _places_on(old: Labels, axis: int, new: Labels, new_axis: int, source: Source) -> np.ndarray:
    """Names and ids may come in any order, and some may be absent. So may any label of a list."""
    dim = old.dims[axis]
    length = old.shape[axis]
    then = _index_on(old, axis)
    now = _index_on(new, new_axis)
    if then is None or now is None:
        if new.shape[new_axis] != length:
            raise _other_grid(source.origin, f"it has {new.shape[new_axis]:,} along {dim}, and not {length:,}")
        return np.arange(length)
    if _are_same(then.to_numpy(), now.to_numpy()):
        return np.arange(length)
    if not (then.is_unique and now.is_unique and (is_id_like(then) or isinstance(source.data, Listed))):
        how = f"its {dim} has {len(now):,} values from {now[0]} to {now[-1]}"
        raise _other_grid(source.origin, f"{how}, and the archive's {length:,} from {then[0]} to {then[-1]}")
    if then.dtype.kind not in "iuf" or now.dtype.kind not in "iuf":
        then = then.astype(str)
        now = now.astype(str)
    unknown = now.difference(then, sort=False)
    if len(unknown):
        raise InputError(
            f"{source.origin} has {first_names(list(map(str, unknown)))} along {dim}, which the archive lacks. "
            "Leave that out, or fit a new archive that has it."
        )
    return now.get_indexer(then)


def _are_same(then: np.ndarray, now: np.ndarray) -> bool:
    if then.shape != now.shape:
        return False
    if then.dtype.kind not in "iuf" or now.dtype.kind not in "iuf":
        return bool(np.array_equal(then, now))
    then = then.astype(float)
    steps = [np.abs(np.diff(then, axis=axis)) for axis in range(then.ndim) if then.shape[axis] > 1]
    step = max((float(np.nan_to_num(np.median(each))) for each in steps), default=0.0)
    if now.dtype.kind != "f":
        return bool(np.array_equal(then, now))
    rounding = 0 if step else _ROUNDING
    return bool(np.allclose(then, now, rtol=rounding, atol=_COORDINATE_TOLERANCE * step, equal_nan=True))


def _refuse_other_map(past: Past, coords: xr.Dataset, origin: str) -> None:
    """A curvilinear grid shows in coordinates of several dimensions, and a projection in its mapping."""
    for name, then in past.labels.coords.variables.items():
        now = coords.variables.get(name)
        if now is None or past.dim in now.dims:
            continue
        systems = {str(each.attrs["crs_wkt"]) for each in (then, now) if "crs_wkt" in each.attrs}
        if len(systems) > 1:
            raise _other_grid(origin, "it has another coordinate system")
        is_map = then.ndim > 1 and set(then.dims) == set(now.dims) and set(then.dims) <= set(past.labels.dims)
        if is_map and not _are_same(then.values, now.transpose(*then.dims).values):
            raise _other_grid(origin, f"its {name} has other values")


def lacking_labels(past: Past, arrival: Arrival) -> list[str]:
    """Those of the past that the new data do not have."""
    names: list[str] = []
    for axis, places in enumerate(arrival.places):
        index = None if axis == past.axis else _index_on(past.labels, axis)
        if index is not None:
            names += map(str, index[places == ABSENT])
    return names


def with_every_step(arrival: Arrival, past: Past, regular: Labels, steps: np.ndarray) -> Arrival:
    """On the regular grid of time that has these labels, where `steps` places each of its own."""
    places = np.full(regular.shape[past.axis], ABSENT)
    places[steps] = np.arange(len(steps))
    all_places = (*arrival.places[: past.axis], places, *arrival.places[past.axis + 1 :])
    regular = storable(regular)
    coords = _renamed(regular.coords.drop_vars(past.predictors), regular.dims[past.axis], past.dim)
    return replace(arrival, places=all_places, coords=as_stored(coords, past.dim))
