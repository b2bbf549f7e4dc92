"""Make the arrays of a simulation: lazily, or into a store."""

from functools import partial
from itertools import islice
from math import ceil, prod
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from kpdask.basics import Box, PathLike, Shape, split, whole
from kpdask.engine.cluster import current_resources
from kpdask.engine.progress import progress
from kpdask.errors import ResourceError
from kpdask.io.arrays.gridded import default_dims
from kpdask.io.source import Labels
from kpdask.io.store import FieldWriter, claim_output
from kpdask.io.store.place import Place
from kpdask.io.store.result import open_group
from kpdask.job.options import Storage
from kpdask.job.trials import admit_workers
from kpdask.kernels.generators import Simulation

# Chunks are written in rounds of this many for each slot, so that the graph stays small at any size.
_CHUNKS_PER_SLOT = 32
_DTYPE = np.dtype(np.float32)
_FIELD_ATTRS: dict[str, dict[str, Any]] = {
    # As an ancillary variable, the truth is passed over when the store is read with no --var.
    "data": {"long_name": "signal and noise, with gaps", "ancillary_variables": "truth"},
    "truth": {"long_name": "signal"},
}


def lazy_simulation(simulation: Simulation, chunks: Shape, attrs: dict[str, Any]) -> xr.Dataset:
    meta = np.empty((0,) * len(chunks), _DTYPE)
    sizes = da.core.normalize_chunks(chunks, simulation.shape)
    truth = da.map_blocks(partial(_truth_chunk, simulation), chunks=sizes, dtype=_DTYPE, meta=meta)
    data = truth.map_blocks(partial(_data_chunk, simulation), dtype=_DTYPE, meta=meta)
    dims = default_dims(len(chunks))
    fields = {"data": (dims, data, _FIELD_ATTRS["data"]), "truth": (dims, truth, _FIELD_ATTRS["truth"])}
    return xr.Dataset(fields, attrs=attrs)


def write_simulation(
    simulation: Simulation, chunks: Shape, attrs: dict[str, Any], output: PathLike, overwrite: bool, storage: Storage
) -> xr.Dataset:
    labels = Labels("data", default_dims(len(chunks)), simulation.shape, _DTYPE)
    fields = {name: (_DTYPE, field_attrs) for name, field_attrs in _FIELD_ATTRS.items()}
    with claim_output(
        output, inputs=[], kind="simulation", overwrite=overwrite, resume=False, storage_options=storage
    ) as draft:
        _check_space(simulation, draft.free_bytes)
        admit_workers((), storage, None, draft.claim, None)
        _write_chunks(simulation, draft.create_arrays(labels, chunks, fields), chunks)
        draft.commit(attrs)
    return open_group(Place.of(output, storage))


def _check_space(simulation: Simulation, free_bytes: int | None) -> None:
    # The truth hardly compresses, and of the data only the gaps do.
    needed = prod(simulation.shape) * _DTYPE.itemsize * (1 + simulation.rate)
    if free_bytes is not None and needed > free_bytes:
        raise ResourceError(
            f"The simulation needs about {needed / 1e9:,.1f} GB, and {free_bytes / 1e9:,.1f} GB "
            "are free at the output. Choose a smaller --shape, or another output."
        )


def _box_of(block_info: dict[Any, Any]) -> Box:
    return tuple(slice(*side) for side in block_info[None]["array-location"])


def _truth_chunk(simulation: Simulation, block_info: dict[Any, Any]) -> np.ndarray:
    return simulation.truth(_box_of(block_info))


def _data_chunk(simulation: Simulation, truth: np.ndarray, block_info: dict[Any, Any]) -> np.ndarray:
    return simulation.observe(_box_of(block_info), truth)


def _write_chunk(simulation: Simulation, writer: FieldWriter, box: Box) -> None:
    truth = simulation.truth(box)
    writer.write(box, simulation.observe(box, truth), truth)


def _write_chunks(simulation: Simulation, writer: FieldWriter, chunks: Shape) -> None:
    write = dask.delayed(partial(_write_chunk, simulation, writer), pure=False)
    boxes = split(whole(simulation.shape), chunks)
    count = prod(ceil(size / side) for size, side in zip(simulation.shape, chunks, strict=True))
    at_once = _CHUNKS_PER_SLOT * current_resources().slots
    with progress("Simulating", count) as advance:
        for _ in range(ceil(count / at_once)):
            tasks = [write(box) for box in islice(boxes, at_once)]
            dask.compute(*tasks)
            advance(len(tasks))
