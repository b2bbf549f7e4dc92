"""A result alone, as a Dataset or as tables, from which a new file is made."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from kpdask.basics import Box, split, whole
from kpdask.io.arrays.lazy import box_size
from kpdask.io.store.labels import freshly_encoded, inherited_attrs
from kpdask.io.writing.fills import FLAG, Fills

_FRAME_CELLS = 2**20


def result_dataset(fills: Fills) -> xr.Dataset:
    names = [field.name + suffix for field in fills.stored for suffix in ("", *fills.extras)]
    coords = fills.result.drop_vars([name for name in fills.result.variables if name not in fills.stored[0].coords])
    dataset = freshly_encoded(coords.set_coords(list(coords.data_vars)))
    dataset.attrs = inherited_attrs(fills.result.attrs)
    for name in names:
        variable = fills.result[name].variable
        attrs = {key: value for key, value in variable.attrs.items() if key != "ancillary_variables"}
        if name in (field.name for field in fills.stored) and fills.extras:
            attrs["ancillary_variables"] = " ".join(name + suffix for suffix in fills.extras)
        if "flag_values" in attrs and name.endswith(FLAG):
            attrs["flag_values"] = np.array(attrs["flag_values"], np.uint8)
        chunks = variable.encoding.get("chunks") or box_size(variable.shape, None)
        dataset[name] = variable.dims, variable.chunk(dict(zip(variable.dims, chunks, strict=True))).data, attrs
    return dataset


def result_frames(fills: Fills) -> Iterator[pd.DataFrame]:
    """A matrix as a wide table. Anything else as a long one, with a column for each axis and variable."""
    first = fills.variable(0)
    dims, shape = first.dims, first.shape
    indexes = [fills.result.indexes.get(dim) for dim in dims]
    is_wide = len(shape) == 2 and not fills.labels.variables
    size = (max(1, _FRAME_CELLS // shape[1]), shape[1]) if is_wide else box_size(shape, None, _FRAME_CELLS)

    def labels(axis: int, positions: np.ndarray) -> np.ndarray:
        index = indexes[axis]
        found = positions if index is None else np.asarray(index)[positions]
        return found.astype(str).astype(object) if isinstance(index, xr.CFTimeIndex) else found

    def columns_of(box: Box) -> Iterator[pd.DataFrame]:
        if is_wide:
            if indexes[0] is not None:
                yield pd.DataFrame({dims[0]: labels(0, np.arange(box[0].start, box[0].stop))})
            names = pd.Index(labels(1, np.arange(shape[1]))).astype(str)
            for suffix in ("", *fills.extras):
                yield pd.DataFrame(fills.variable(0, suffix)[box].values, columns=names + suffix)
            return
        cells = np.mgrid[box].reshape(len(box), -1)
        yield pd.DataFrame({dim: labels(axis, cells[axis]) for axis, dim in enumerate(dims)})
        for suffix in ("", *fills.extras):
            for number, field in enumerate(fills.stored):
                yield pd.DataFrame({field.name + suffix: fills.variable(number, suffix)[box].values.ravel()})

    for box in split(whole(shape), size):
        yield pd.concat(columns_of(box), axis=1)
