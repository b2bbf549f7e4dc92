"""select, fit, complete, fill and update."""

from typing import Any

import xarray as xr

from kpdask.api.model import Model
from kpdask.api.nesting import nestable
from kpdask.basics import PathLike
from kpdask.io.store import open_result
from kpdask.job.completion import complete_source
from kpdask.job.filling import fill_file, fill_object
from kpdask.job.fitting import fit_source, rank_configurations
from kpdask.job.nights.updating import update_result
from kpdask.job.options import CompleteOptions, FillOptions, FitOptions, SelectOptions, UpdateOptions
from kpdask.job.reuse import HeldModel
from kpdask.options import takes, takes_with_output, takes_with_result


@takes(SelectOptions)
@nestable
def select(source: Any, **keywords: Any) -> xr.Dataset:
    """Rank the configurations, which are the ways to cut an array into blocks.

    Keywords that shape only a fit are checked, and have no other effect.

    Parameters
    ----------
    source : path, URL or array-like
        Anything that `open_array` reads.

    Returns
    -------
    xarray.Dataset
        The `grid`, `block` and `score` of the best `top` along `candidate`, best first.

    Examples
    --------
    >>> import kpdask
    >>> data = kpdask.simulate(shape=(32, 32), block=(4, 8), rate=0.8, snr=10)["data"].values
    >>> kpdask.select(data, top=1)["block"].values.tolist()
    [[4, 8]]
    """
    return rank_configurations(source, SelectOptions(**keywords))


@takes(FitOptions)
@nestable
def fit(source: Any, **keywords: Any) -> Model:
    """Select, fit and validate a model, and fill nothing yet.

    Parameters
    ----------
    source : path, URL or array-like
        Anything that `open_array` reads.

    Returns
    -------
    Model
        Its scratch data last as long as it does.

    Examples
    --------
    >>> import kpdask
    >>> data = kpdask.simulate(shape=(32, 32), block=(4, 8), rate=0.8, snr=10)["data"].values
    >>> model = kpdask.fit(data, block=(4, 8))
    >>> model.summary["heldout_rmse"] < model.summary["heldout_mean_rmse"] / 5
    True
    """
    options = FitOptions(**keywords)
    fitted = fit_source(source, options)
    return Model(fitted, HeldModel(fitted, work_dir=options.work_dir, storage_options=options.storage_options))


@takes_with_output(CompleteOptions)
@nestable
def complete(source: Any, output: PathLike | None = None, **keywords: Any) -> xr.Dataset:
    """Fill the gaps in an array, and say how good the fill is.

    Parameters
    ----------
    source : path, URL or array-like
        Anything that `open_array` reads.
    output : path or URL, optional
        The zarr store to write, which also holds the model.

    Returns
    -------
    xarray.Dataset
        NAME, NAME_flag and, with `std`, NAME_std, lazy where large. The held-out error is among the attributes.

    Examples
    --------
    >>> import kpdask
    >>> data = kpdask.simulate(shape=(32, 32), block=(4, 8), rate=0.8, snr=10)["data"].values
    >>> result = kpdask.complete(data, block=(4, 8), std=True)
    >>> list(result)
    ['data', 'data_flag', 'data_std']
    >>> int(result["data"].isnull().sum())
    0
    """
    return complete_source(source, output, CompleteOptions(**keywords))


@takes_with_output(FillOptions)
@nestable
def fill(source: Any, output: PathLike | None = None, **keywords: Any) -> Any:
    """Give an object or a file back with its gaps filled, and all else as it was.

    Parameters
    ----------
    source : pandas, dask, Arrow or polars table, DataArray, Dataset, or NumPy or dask array
        With an `output`, anything that `open_array` reads.
    output : path or URL, optional
        The file to write. Its suffix picks the format.

    Returns
    -------
    object or None
        An object of the type of `source`, or None if there is an `output`.

    Examples
    --------
    >>> import kpdask
    >>> import numpy as np
    >>> import pandas as pd
    >>> table = pd.DataFrame({"inner": np.arange(40.0), "outer": 2 * np.arange(40.0)})
    >>> table.loc[10, "outer"] = np.nan
    >>> filled = kpdask.fill(table, effort="low")
    >>> round(filled.loc[10, "outer"])
    20
    """
    if isinstance(keywords.get("model"), Model):
        keywords["model"] = keywords["model"]._held
    options = FillOptions(**keywords)
    if output is None:
        return fill_object(source, options)
    fill_file(source, output, options)
    return None


@takes_with_result(UpdateOptions)
@nestable
def update(result: PathLike, source: Any, **keywords: Any) -> xr.Dataset:
    """Add new time steps to a result store, in place. Its model fills them from the steps before.

    A step that the store has already is replaced if it differs. The mask, the reading options and the rules of the
    output are the stored ones.

    Parameters
    ----------
    result : path or URL
        A store that `complete` wrote.
    source : path, URL or array-like
        The new steps, on the store's grid. Anything that `open_array` reads.

    Returns
    -------
    xarray.Dataset
        The whole store, lazily. The attribute `kpdask_updates` has the held-out error of the new steps.

    Examples
    --------
    >>> import kpdask
    >>> import numpy as np
    >>> import xarray as xr
    >>> days = np.arange(42)
    >>> values = np.outer(np.sin(days / 3), np.arange(1.0, 9))
    >>> values[::5, 2] = np.nan
    >>> data = xr.DataArray(values, {"time": days}, ("time", "site"), "level")
    >>> fitted = kpdask.complete(data[:40], "archive.zarr", method="paper", block=(1, 8), rank=2, folds=2)
    >>> archive = kpdask.update("archive.zarr", data[40:])
    >>> archive.sizes["time"], int(archive["level"].isnull().sum())
    (42, 0)
    """
    options = UpdateOptions(**keywords)
    update_result(result, source, options)
    return open_result(result, options.storage_options).dataset()
