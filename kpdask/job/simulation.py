"""Test arrays of any size, with their truth."""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import islice
from math import ceil, isinf, prod, sqrt
from numbers import Integral, Real
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from kpdask.basics import Box, PathLike, Shape, format_shape, split, whole
from kpdask.engine.admission import Admission
from kpdask.engine.cluster import current_resources
from kpdask.engine.progress import progress
from kpdask.errors import OptionError, ResourceError
from kpdask.io.arrays.gridded import default_dims
from kpdask.io.limits import check_shape
from kpdask.io.source import Labels
from kpdask.io.store import FieldWriter, claim_output
from kpdask.io.store.place import Place
from kpdask.io.store.result import open_group
from kpdask.job.shape_checks import checked_block, checked_sizes
from kpdask.kernels import scenarios
from kpdask.kernels.generators import Simulation

_CHUNK_CELLS = 2**22
_CHUNKS_PER_SLOT = 32
_DTYPE = np.dtype(np.float32)
_FIELD_ATTRS: dict[str, dict[str, Any]] = {
    # As an ancillary variable, the truth is passed over when the store is read with no --var.
    "data": {"long_name": "signal and noise, with gaps", "ancillary_variables": "truth"},
    "truth": {"long_name": "signal"},
}


def simulate(
    output: PathLike | None = None,
    *,
    shape: Sequence[int] = (512, 512),
    scenario: str = "kronecker",
    block: Sequence[int] | None = None,
    rank: int = 1,
    rate: float = 0.2,
    snr: float | None = None,
    gap: float | None = None,
    seed: int = 0,
    chunks: Sequence[int] | None = None,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Make a lazy Dataset of `data`, with noise and NaN gaps, and its `truth`; write it if `output` is given.

    Scenario "kronecker" is a sum of `rank` products of Gaussian factors, with unit variance, in any number
    of dimensions. "selection" (the paper's section 6.1) and "L1", "S1", "L2", "S2" (section 6.2) are
    matrices whose terms have norm 1, with the representation gap `gap`, the paper's phi^2.

    `rate` is the share of cells observed. `snr` is the ratio of the signal's scale (one term's, in L2 and
    S2) to the noise's: by default 1, or 0.5 in section 6.2, and `inf` for no noise. The values depend on
    neither `chunks` nor the workers. `overwrite` replaces an earlier simulation, and nothing else.
    """
    shape = checked_sizes(shape, "shape")
    check_shape(shape, "The simulation")
    chunks = _chunks(chunks, shape)
    simulation, attrs = _design(shape, scenario, block, rank, rate, snr, gap, seed)
    labels = Labels("data", default_dims(len(shape)), shape, _DTYPE)
    if output is None:
        return _lazy_dataset(simulation, labels, chunks).assign_attrs(attrs)
    Admission().check()
    options: dict[str, Any] = {"overwrite": overwrite, "resume": False, "storage_options": storage_options}
    with claim_output(output, inputs=[], kind="simulation", **options) as draft:
        # The truth hardly compresses, and of the data only the gaps do.
        needed = prod(shape) * _DTYPE.itemsize * (1 + rate)
        if draft.free_bytes is not None and needed > draft.free_bytes:
            raise ResourceError(
                f"The simulation needs about {needed / 1e9:,.1f} GB, and {draft.free_bytes / 1e9:,.1f} GB "
                "are free at the output. Choose a smaller --shape, or another output."
            )
        fields = {name: (_DTYPE, field_attrs) for name, field_attrs in _FIELD_ATTRS.items()}
        _write_chunks(simulation, draft.create_arrays(labels, chunks, fields), chunks)
        draft.commit(attrs)
    return open_group(Place.of(output, storage_options))


def _design(
    shape: Shape,
    scenario: str,
    block: Sequence[int] | None,
    rank: int,
    rate: float,
    snr: float | None,
    gap: float | None,
    seed: int,
) -> tuple[Simulation, dict[str, Any]]:
    """The simulation that the options describe, and the attributes that record them."""
    if scenario not in scenarios.DEFAULT_SNRS:
        raise OptionError(f"--scenario must be one of {', '.join(scenarios.DEFAULT_SNRS)}, not {scenario!r}.")
    is_plain = scenario == "kronecker"
    snr = scenarios.DEFAULT_SNRS[scenario] if snr is None else snr
    gap = scenarios.DEFAULT_GAPS.get(scenario) if gap is None else gap
    rules = [
        ("--rate", rate, isinstance(rate, Real) and 0 < rate <= 1, "above 0 and at most 1"),
        ("--snr", snr, isinstance(snr, Real) and snr > 0, "above 0 (inf for no noise)"),
        ("--seed", seed, isinstance(seed, Integral) and seed >= 0, "a whole number, 0 or more"),
        ("--rank", rank, isinstance(rank, Integral) and rank >= 1, "a whole number, 1 or more"),
        ("--gap", gap, gap is None or (isinstance(gap, Real) and 0 <= gap <= 1), "between 0 and 1"),
        ("--gap", gap, gap is None or not is_plain, "left out in scenario kronecker"),
        ("--rank", rank, rank == 1 or is_plain, f"1 in scenario {scenario}"),
        ("--shape", format_shape(shape), len(shape) == 2 or is_plain, f"a matrix's in scenario {scenario}"),
    ]
    for flag, value, holds, requirement in rules:
        if not holds:
            raise OptionError(f"{flag} must be {requirement}, not {value!r}.")
    block = checked_block(scenarios.default_block(scenario, shape) if block is None else block, shape)
    if gap is None:
        products, scale = scenarios.gaussian_products(shape, block, rank, seed), 1.0
    else:
        products, scale = scenarios.paper_products(scenario, shape, block, gap, seed), 1 / sqrt(prod(shape))
    noise = 0.0 if isinf(snr) else scale / snr
    attrs = {
        "kpdask_scenario": scenario,
        "kpdask_blocks": [list(each) for each in dict.fromkeys(product.block for product in products)],
        "kpdask_rank": rank,
        "kpdask_rate": rate,
        "kpdask_noise_std": noise,
        "kpdask_seed": seed,
        **({} if gap is None else {"kpdask_gap": gap}),
    }
    return Simulation(shape, products, noise, rate, seed), attrs


def _chunks(chunks: Sequence[int] | None, shape: Shape) -> Shape:
    """Those given, or else a few million cells, as near to a cube as the shape allows."""
    if chunks is None:
        sides, room = list(shape), float(_CHUNK_CELLS)
        for done, axis in enumerate(np.argsort(shape)):
            sides[axis] = min(shape[axis], round(room ** (1 / (len(shape) - done))))
            room /= sides[axis]
        return tuple(sides)
    checked = checked_sizes(chunks, "chunk shape")
    if len(checked) != len(shape):
        raise OptionError(f"--chunks {format_shape(checked)} needs one side for each of the {len(shape)} axes.")
    return tuple(map(min, checked, shape))


def _box_of(block_info: dict[Any, Any]) -> Box:
    return tuple(slice(*side) for side in block_info[None]["array-location"])


def _truth_chunk(simulation: Simulation, block_info: dict[Any, Any]) -> np.ndarray:
    return simulation.truth(_box_of(block_info))


def _data_chunk(simulation: Simulation, truth: np.ndarray, block_info: dict[Any, Any]) -> np.ndarray:
    return simulation.observe(_box_of(block_info), truth)


def _lazy_dataset(simulation: Simulation, labels: Labels, chunks: Shape) -> xr.Dataset:
    meta = np.empty((0,) * len(chunks), _DTYPE)
    sizes = da.core.normalize_chunks(chunks, labels.shape)
    truth = da.map_blocks(partial(_truth_chunk, simulation), chunks=sizes, dtype=_DTYPE, meta=meta)
    arrays = {
        "data": truth.map_blocks(partial(_data_chunk, simulation), dtype=_DTYPE, meta=meta),
        "truth": truth,
    }
    return xr.Dataset({name: (labels.dims, arrays[name], attrs) for name, attrs in _FIELD_ATTRS.items()})


def _write_chunk(simulation: Simulation, writer: FieldWriter, box: Box) -> None:
    truth = simulation.truth(box)
    writer.write(box, simulation.observe(box, truth), truth)


def _write_chunks(simulation: Simulation, writer: FieldWriter, chunks: Shape) -> None:
    """In rounds, so that the graph stays small at any size."""
    write = dask.delayed(partial(_write_chunk, simulation, writer), pure=False)
    boxes = split(whole(simulation.shape), chunks)
    count = prod(ceil(size / side) for size, side in zip(simulation.shape, chunks, strict=True))
    at_once = _CHUNKS_PER_SLOT * current_resources().slots
    with progress("Simulating", count) as advance:
        while tasks := [write(box) for box in islice(boxes, at_once)]:
            dask.compute(*tasks)
            advance(len(tasks))
