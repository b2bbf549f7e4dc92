"""simulate."""

from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from kpdask.basics import PathLike
from kpdask.io.limits import check_shape
from kpdask.job.shape_checks import checked_sizes
from kpdask.job.simulation import lazy_simulation, write_simulation
from kpdask.job.simulation_design import checked_chunks, design_simulation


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
    """Make a test array of any size, with its truth.

    Parameters
    ----------
    output : path or URL, optional
        The zarr store to write.
    shape : sequence of int, default (512, 512)
        The array's shape.
    scenario : str, default "kronecker"
        "kronecker" is a sum of `rank` products of Gaussian factors, with unit variance, in any number of dimensions.
        "selection" (the paper's section 6.1) and "L1", "S1", "L2", "S2" (section 6.2) are matrices whose terms have
        norm 1.
    block : sequence of int, optional
        The true block. By default it is near the shape's square root.
    rank : int, default 1
        The number of products in scenario "kronecker".
    rate : float, default 0.2
        The share of cells observed.
    snr : float, optional
        The ratio of the signal's scale (one term's, in L2 and S2) to the noise's: by default 1, or 0.5 in
        section 6.2, and `inf` for no noise.
    gap : float, optional
        The representation gap in the paper's scenarios, which it calls phi^2.
    seed : int, default 0
        Seed of every random draw.
    chunks : sequence of int, optional
        The chunk shape, by default of four million cells. The values depend on neither this nor the workers.
    overwrite : bool, default False
        Replace an earlier simulation, and nothing else.
    storage_options : mapping, optional
        fsspec's options for a URL.

    Returns
    -------
    xarray.Dataset
        Lazy arrays of `data`, with noise and NaN gaps, and of its `truth`.

    Examples
    --------
    >>> import kpdask
    >>> test = kpdask.simulate(shape=(40, 60), block=(4, 6), rate=0.5)
    >>> test["truth"].shape
    (40, 60)
    >>> round(float(test["data"].notnull().mean()), 1)
    0.5
    """
    shape = checked_sizes(shape, "shape")
    check_shape(shape, "The simulation")
    chunks = checked_chunks(chunks, shape)
    simulation, attrs = design_simulation(shape, scenario, block, rank, rate, snr, gap, seed)
    if output is None:
        return lazy_simulation(simulation, chunks, attrs)
    return write_simulation(simulation, chunks, attrs, output, overwrite, storage_options)
