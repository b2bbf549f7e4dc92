"""What kpdask's speed is held against, as commands of their own.

python benchmarks/baselines.py copy INPUT OUTPUT
python benchmarks/baselines.py select INPUT BLOCK...
python benchmarks/baselines.py dineof INPUT OUTPUT
python benchmarks/baselines.py cmfrec INPUT OUTPUT RANK cg|cholesky
"""

import os
import sys
import time

import dask.array as da


def copy(source: str, output: str) -> None:
    """Read the store, replace its gaps with random numbers, and write it."""
    array = da.from_zarr(source)
    noise = da.random.default_rng(0).random(array.shape, dtype="float32", chunks=array.chunks)
    da.where(da.isnan(array), noise, array).to_zarr(output, overwrite=True)


def select(source: str, *blocks: str) -> None:
    """The paper's criterion in stock dask. Prints the seconds spent on each configuration."""
    array = da.nan_to_num(da.from_zarr(source))
    for block in blocks:
        start = time.perf_counter()
        height, width = map(int, block.split("x"))
        rows, columns = array.shape[0] // height, array.shape[1] // width
        matrix = array.reshape(rows, height, columns, width).transpose(0, 2, 1, 3).reshape(rows * columns, -1)
        da.linalg.svd_compressed(matrix, 1, n_power_iter=2, seed=0)[1].compute()
        print(time.perf_counter() - start)


def dineof(source: str, output: str) -> None:
    """With up to five modes, which is its default."""
    import numpy as np
    import xarray as xr
    from pydineof import run_2D

    cube = xr.open_zarr(source, consolidated=False).rename(y="lat", x="lon")
    cube = cube.assign_coords({dim: np.arange(size) for dim, size in cube.sizes.items()})
    cube["time"] = np.datetime64("2000-01-01", "ns") + cube["time"].values * np.timedelta64(1, "D")
    filled = run_2D(cube["data"].load(), cube["mask"].load() > 0, nev=5, ncv=11, seed=0).reindex_like(cube)
    filled.transpose(*cube["data"].dims).to_dataset(name="data").drop_encoding().to_zarr(
        output, mode="w", consolidated=False
    )


def cmfrec(source: str, output: str, rank: str, solver: str) -> None:
    """Ten sweeps in float32 on all cores, with a ridge that suits unit factors. Prints the seconds of the fit alone."""
    import numpy as np
    import scipy.sparse
    from cmfrec import CMF

    array = da.from_zarr(source)
    values = array.compute()
    seen = np.nonzero(~np.isnan(values))
    listed = scipy.sparse.coo_matrix((values[seen], seen), values.shape)
    plain = {"user_bias": False, "item_bias": False, "center": False, "precompute_for_predictions": False}
    quick = {"use_cg": solver == "cg", "finalize_chol": False, "use_float": True}
    model = CMF(k=int(rank), niter=10, lambda_=1.0, nthreads=len(os.sched_getaffinity(0)), **plain, **quick)
    start = time.perf_counter()
    model.fit(listed)
    print(time.perf_counter() - start)
    fitted = model.A_ @ model.B_.T
    fitted[seen] = listed.data
    da.from_array(fitted, array.chunks, name=False).to_zarr(output, overwrite=True)


if __name__ == "__main__":
    {"copy": copy, "select": select, "dineof": dineof, "cmfrec": cmfrec}[sys.argv[1]](*sys.argv[2:])
