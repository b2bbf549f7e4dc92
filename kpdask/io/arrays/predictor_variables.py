"""Find a predictor among the arrays of an input, and line it up with the data."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import xarray as xr

from kpdask.basics import format_shape
from kpdask.errors import InputError
from kpdask.io.arrays import kinds
from kpdask.io.arrays.gridded import find_variable, gridded_source, list_variables
from kpdask.io.arrays.lazy import as_dask
from kpdask.io.arrays.variable import Container, Variable, held, own_name
from kpdask.io.arrays.xarray_objects import open_xarray
from kpdask.io.fitted_names import FittedNames
from kpdask.io.location import digest_text
from kpdask.io.options import ReadOptions
from kpdask.io.predictors import absent_predictor, as_predictor, no_numbers, nothing_left, with_predictors
from kpdask.io.source import Dense, Labels, Source


class ForeignPredictorError(InputError):
    """A predictor does not lie on the data's grid. It may lie on another of the same input."""


def find_predictor(container: Container, name: str, origin: str, fitted: FittedNames) -> tuple[str, Variable]:
    """With its key. The coordinates of a DataArray count too."""
    holders = [container]
    if container.coords is not None:
        holders.append(open_xarray(container.coords))
    for holder in holders:
        key = find_variable(holder, name)
        if key is None:
            continue
        if kinds.kind_of_variable(key, holder.variables[key]) in (kinds.TEXT, kinds.TIME):
            raise no_numbers(name, origin)
        return key, holder.variables[key]
    every = {key: each for holder in holders for key, each in holder.variables.items()}
    raise absent_predictor(name, origin, list_variables(every), fitted)


def axes_of(name: str, variable: Variable, labels: Labels) -> dict[int, int]:
    """The data's axis for each of its own. One of length 1 need have none. Axes without names are the data's last."""
    dims = dict(enumerate(variable.dims or ()))
    if variable.dims is None:
        dims = dict(zip(reversed(range(len(variable.shape))), reversed(labels.dims), strict=False))
    sizes = dict(zip(labels.dims, labels.shape, strict=True))
    matching = {axis: dim for axis, dim in sorted(dims.items()) if sizes.get(dim) == variable.shape[axis]}
    is_foreign = any(length != 1 and axis not in matching for axis, length in enumerate(variable.shape))
    if is_foreign or len(set(matching.values())) < len(matching):
        own = ", ".join(variable.dims or ()) or format_shape(variable.shape, spaced=True)
        raise ForeignPredictorError(
            f"The predictor {name} lies on ({own}), and {labels.name} on ({', '.join(labels.dims)}), of shape "
            f"{format_shape(labels.shape, spaced=True)}. A predictor needs all or some of those dimensions, and no "
            "other. Put it on the data's grid, or select or average what the data lack."
        )
    return {axis: labels.dims.index(dim) for axis, dim in matching.items()}


def with_predictor_variables(
    source: Source, container: Container, options: ReadOptions, origin: str, fingerprint: Callable[[], str]
) -> Source:
    """`origin` and `fingerprint` are those of the whole input."""
    predictors = {}
    fingerprints = [source.fingerprint]
    field = source.labels.fields[0]
    for name in options.predictors:
        key, variable = find_predictor(container, name, origin, FittedNames())
        own = own_name(key, variable)
        if own.replace("/", "_") in [each.name for each in source.labels.fields]:
            raise nothing_left([name], origin)
        axes = axes_of(name, variable, field)
        if not variable.shape:
            # As in one step that was picked from a series.
            variable = held(variable.read().reshape(1), attrs=variable.attrs, format_marks=variable.format_marks)
        alone = Container({key: replace(variable, coordinates=())})
        read = gridded_source(
            alone, ReadOptions(missing=options.missing), f"{origin} (variable {key})", (), fingerprint
        )
        predictors[own] = _lined_up(read, axes, field)
        fingerprints.append(read.fingerprint)
    labels = with_predictors(source.labels, predictors)
    return replace(
        source,
        labels=labels,
        predictors={name: name for name in predictors},
        fingerprint=lambda: digest_text(*(each() for each in fingerprints)),
    )


def _lined_up(read: Source, axes: dict[int, int], field: Labels) -> xr.Variable:
    assert isinstance(read.data, Dense)
    values = as_dask(read.data, read.labels.shape, read.labels.dtype)
    values = values[tuple(np.s_[:] if axis in axes else 0 for axis in range(values.ndim))]
    return as_predictor([field.dims[axis] for axis in axes.values()], values, read.labels.attrs)
