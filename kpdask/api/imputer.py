"""Imputer."""

import numbers
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from kpdask.errors import InputError
from kpdask.io.extras import require
from kpdask.job.row_model import RowModel
from kpdask.method.effort import NORMAL

if TYPE_CHECKING:
    from sklearn import base
    from sklearn.utils import validation
else:
    base = require("sklearn.base", "sklearn")
    validation = require("sklearn.utils.validation", "sklearn")

_FLOATS = (np.float64, np.float32)


class Imputer(base.OneToOneFeatureMixin, base.TransformerMixin, base.BaseEstimator):
    """A scikit-learn transformer that fills the NaNs in each row from the row's other values.

    Rows are taken to be in no order, so a row gets the same fill in any batch. For series, use `kpdask.fill`.
    Every column is kept: one that has no value in `fit` gets 0 at its gaps.

    Parameters
    ----------
    effort : {"low", "normal", "high"}, default "normal"
        How hard to search.
    random_state : int, RandomState or None, default 0
        The seed of every random draw.

    Examples
    --------
    >>> import kpdask
    >>> import numpy as np
    >>> train = np.outer(np.arange(60.0), [1, 2, 3])
    >>> kpdask.Imputer().fit(train).transform([[10, np.nan, 30]]).round().tolist()
    [[10.0, 20.0, 30.0]]
    """

    def __init__(self, *, effort: str = NORMAL, random_state: Any = 0) -> None:
        self.effort = effort
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn from rows that may have gaps themselves. `y` is ignored."""
        table = validation.validate_data(self, X, dtype=_FLOATS, ensure_all_finite="allow-nan")
        has_values = ~np.isnan(table).all(axis=0)
        if not has_values.any():
            raise InputError("X holds nothing but NaN, so there is nothing to fit.")
        self._model = RowModel.fitted_to(table[:, has_values], self.effort, self._seed())
        self._has_values = has_values
        return self

    def transform(self, X: Any) -> np.ndarray:
        """Give a copy of `X` with its gaps filled."""
        validation.check_is_fitted(self)
        table = validation.validate_data(self, X, dtype=_FLOATS, ensure_all_finite="allow-nan", reset=False)
        filled = np.nan_to_num(table)
        filled[:, self._has_values] = self._model.filled(table[:, self._has_values])
        return filled

    def _seed(self) -> int:
        if isinstance(self.random_state, numbers.Integral):
            return int(self.random_state)
        return int(validation.check_random_state(self.random_state).randint(np.iinfo(np.int32).max))

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_model")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = [np.dtype(each).name for each in _FLOATS]
        return tags
