"""The variables and columns that --using names. They become coordinates of the data, which a result carries along."""

import math
import shlex
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import dask.array as da
import xarray as xr

from kpdask.errors import InputError, OptionError
from kpdask.io.fitted_names import FittedNames
from kpdask.io.source import Labels, Source

# A larger predictor stays lazy, since it may be as large as the data.
_EAGER_CELLS = 2**22


def absent_predictor(name: str, origin: str, holds: str, fitted: FittedNames) -> InputError:
    if name in fitted.predictors:
        return InputError(
            f"The model was fitted with --using {shlex.quote(name)}, and {origin} lacks it. Add {name} to the input, "
            "with gaps where it is not known, or fit a model without it."
        )
    return InputError(f"--using names {name!r}, which {origin} does not have. It holds: {holds}.")


def no_numbers(name: str, origin: str) -> InputError:
    return InputError(
        f"--using needs numbers, and {name} in {origin} holds text or times. Give classes as whole-number codes."
    )


def nothing_left(names: Sequence[str], origin: str) -> OptionError:
    return OptionError(
        f"A predictor is never filled, and {origin} has nothing to fill beside {', '.join(names)}. "
        "Name another variable or column with --using, or leave it out."
    )


def as_predictor(dims: Sequence[str], values: da.Array, attrs: dict[str, Any] | None = None) -> xr.Variable:
    """`values` are decoded, with NaN at the gaps."""
    if math.prod(values.shape) <= _EAGER_CELLS:
        return xr.Variable(dims, values.compute(), attrs)
    return xr.Variable(dims, values, attrs)


def with_predictors(labels: Labels, predictors: dict[str, xr.Variable]) -> Labels:
    coords = labels.coords
    for name, variable in predictors.items():
        if name in labels.dims and variable.dims != (name,):
            raise InputError(f"The predictor {name} has the name of one of the array's dimensions. Rename it.")
        # A dimension's own coordinate keeps its type, and its index.
        if name not in labels.dims or name not in coords.variables:
            coords = coords.drop_vars(name, errors="ignore").assign_coords({name: variable})
    return _with_coords(labels, coords)


def renamed(source: Source, rename: Callable[[str], str]) -> Source:
    """With other names for its predictors' coordinates."""
    coords = source.labels.coords
    predictors = {}
    for old in source.predictors:
        new = old if old in source.labels.dims else rename(old)
        while new != old and new in {*coords.variables, *source.labels.dims}:
            new += "_"
        coords = coords.rename_vars({old: new})
        predictors[new] = old
    return replace(source, labels=_with_coords(source.labels, coords), predictors=predictors)


def _with_coords(labels: Labels, coords: xr.Dataset) -> Labels:
    return replace(labels, coords=coords, variables=tuple(replace(each, coords=coords) for each in labels.variables))
