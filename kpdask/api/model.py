"""Model and load_model."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from kpdask.api.nesting import nestable
from kpdask.basics import PathLike
from kpdask.diagnostics.summary import summarise, to_attrs
from kpdask.diagnostics.summary_text import model_as_html, model_as_text
from kpdask.errors import ResourceError
from kpdask.job.factor_datasets import factor_datasets
from kpdask.job.options import ApplyOptions
from kpdask.job.pickling import MOST_PICKLED_BYTES, PackedModel, bytes_to_pack, pack, unpack, why_too_large
from kpdask.job.prediction import predict_points
from kpdask.job.results import Fitted
from kpdask.job.reuse import HeldModel, complete_with_model, load_stored_model, save_model, with_own_cells
from kpdask.options import method_takes


class Model:
    """A fitted model. Get one from `fit` or `load_model`."""

    def __init__(self, fitted: Fitted, held: HeldModel | None = None) -> None:
        self._fitted = fitted
        self._held = held or HeldModel(fitted)

    @property
    def summary(self) -> dict[str, Any]:
        """The terms, the held-out error and the options: what `kpdask complete --json` prints."""
        return summarise(to_attrs(self._fitted.summary))

    @property
    def selection(self) -> xr.Dataset:
        """The leading configurations by the criterion, as from `select`."""
        return self._fitted.tables["selection"].copy(deep=True)

    @property
    def validation(self) -> xr.Dataset:
        """The held-out `rmse` of everything that was tried, and each term's `change` by sweep."""
        return self._fitted.tables["validation"].copy(deep=True)

    def factors(self) -> list[xr.Dataset]:
        """Give the factors of each Kronecker term.

        A term is the sum over `component` of lambda * kron(A, B), cropped to the array. The attributes give its
        block and weight, and the `centre` that was taken off the data first. Where the columns have scales of their
        own, or the data were transformed, the term describes (transformed data - `level`) / `scale`.

        Returns
        -------
        list of xarray.Dataset
            `lambda`, `A` and `B` for each term, in the order of `summary["terms"]`, lazy where large.

        Examples
        --------
        >>> import kpdask
        >>> data = kpdask.simulate(shape=(32, 32), block=(4, 8), rate=0.8, snr=10)["data"].values
        >>> term = kpdask.fit(data, method="paper", block=(4, 8), rank=1, folds=2).factors()[0]
        >>> term["A"].shape, term["B"].shape
        ((1, 8, 4), (1, 4, 8))
        """
        fitted = with_own_cells(self._held)
        return factor_datasets(fitted, summarise(to_attrs(fitted.summary))["terms"])

    def predict(self, points: Any, *, std: bool = False, flags: bool = False) -> xr.Dataset:
        """Estimate listed cells, whether or not they were observed.

        Parameters
        ----------
        points : array-like or mapping
            An (n, ndim) array of positions from 0, or a mapping from each dimension to its labels, such as a
            DataFrame. An id that the model does not know gets the average over those that it does, with a warning.
        std : bool, default False
            Also give each prediction's standard deviation.
        flags : bool, default False
            Also give each point's flag: 1 for an estimate, 2 for a mere average, and 3 where the mask leaves it out.

        Returns
        -------
        xarray.Dataset
            NAME, and if they are asked for NAME_std and NAME_flag, along `point`.

        Examples
        --------
        >>> import kpdask
        >>> import numpy as np
        >>> data = np.outer(np.arange(1.0, 17), np.arange(1.0, 17))
        >>> data[2, 3] = np.nan
        >>> model = kpdask.fit(data, block=(1, 16), rank=2)
        >>> model.predict([[2, 3], [9, 9]])["data"].values.round().tolist()
        [12.0, 100.0]
        """
        return predict_points(self._held, points, std, flags)

    @method_takes(ApplyOptions)
    @nestable
    def complete(self, source: Any = None, output: PathLike | None = None, **keywords: Any) -> xr.Dataset:
        """Fill the data that were fitted, or new data, with no refit.

        Parameters
        ----------
        source : path, URL or array-like, optional
            New data, whose size may differ. They are lined up with the model by their labels. What it learned of the
            axes that they share is kept, and the rest is solved from the new cells. If their times continue those of
            its own data, it also draws on those.
        output : path or URL, optional
            The zarr store to write.

        Returns
        -------
        xarray.Dataset
            As from `kpdask.complete`.

        Examples
        --------
        >>> import kpdask
        >>> data = kpdask.simulate(shape=(48, 32), block=(4, 8), rate=0.8, snr=10)["data"].values
        >>> model = kpdask.fit(data[:32], method="paper", block=(4, 8), rank=1, folds=2)
        >>> filled = model.complete(data[32:])["data"]
        >>> filled.shape, int(filled.isnull().sum())
        ((16, 32), 0)
        """
        return complete_with_model(self._held, source, output, ApplyOptions(**keywords))

    def save(
        self, output: PathLike, *, overwrite: bool = False, storage_options: Mapping[str, Any] | None = None
    ) -> None:
        """Write a result store that holds the model alone, as --model-only does.

        Parameters
        ----------
        output : path or URL
            The zarr store to write.
        overwrite : bool, default False
            Replace an earlier result, once the new one is whole.
        storage_options : mapping, optional
            fsspec's options for a URL.

        Returns
        -------
        None

        Examples
        --------
        >>> import kpdask
        >>> data = kpdask.simulate(shape=(32, 32), block=(4, 8), rate=0.8, snr=10)["data"].values
        >>> kpdask.fit(data, method="paper", block=(4, 8), rank=1, folds=2).save("model.zarr")
        >>> kpdask.load_model("model.zarr").summary["options"]["model_only"]
        True
        """
        save_model(self._held, output, overwrite, storage_options)

    def __reduce__(self) -> tuple[Any, ...]:
        if bytes_to_pack(self._held) <= MOST_PICKLED_BYTES:
            return _unpickled, (pack(self._held),)
        if not self._held.paths:
            raise ResourceError(why_too_large(self._held))
        # It goes on reading its store.
        return Model, (self._fitted, self._held)

    def __repr__(self) -> str:
        return model_as_text(self._held.labels, self.summary)

    def _repr_html_(self) -> str:
        return model_as_html(self._held.labels, self.summary)


def _unpickled(packed: PackedModel) -> Model:
    held = unpack(packed)
    return Model(held.fitted, held)


def load_model(result: PathLike, *, storage_options: Mapping[str, Any] | None = None) -> Model:
    """Open the model in a result store.

    Parameters
    ----------
    result : path or URL
        A store that `complete` or `Model.save` wrote.
    storage_options : mapping, optional
        fsspec's options for a URL.

    Returns
    -------
    Model
        Its large parts stay in the store, and are read as they are needed.

    Examples
    --------
    >>> import kpdask
    >>> data = kpdask.simulate(shape=(32, 32), block=(4, 8), rate=0.8, snr=10)["data"].values
    >>> result = kpdask.complete(data, "filled.zarr", method="paper", block=(4, 8), rank=1, folds=2)
    >>> kpdask.load_model("filled.zarr").summary["terms"][0]["block"]
    [4, 8]
    """
    held = load_stored_model(result, storage_options)
    return Model(held.fitted, held)
