"""How the errors of a table's columns go together, from the cells that were held out in the same rows."""

import numpy as np
import scipy.sparse

from kpdask.method.draws.field import ROUGH, SMOOTH, ErrorField, correlation_at, texture_of
from kpdask.method.draws.field_fit import Scores

# Two columns whose components have less in common than this cannot be made to go together by those.
_LEAST_OVERLAP = 0.05


def fit_mixing(field: ErrorField, scores: Scores, column_axis: int, along: int | None) -> np.ndarray:
    """As `ErrorField.mixing`. Rows that are one step apart `along` an axis show what the smooth components share."""
    count = len(field.tops)
    rows = _Rows(scores, column_axis, count)
    at_lag_one = np.zeros(len(field.scales))
    if along is not None:
        at_lag_one = np.array([correlation_at(np.ones(()), scale) for scale in field.scales[:, along].tolist()])
    columns = scores.indices[column_axis]
    cells = np.maximum(np.bincount(columns, minlength=count), 1)
    by_layer = np.array([np.bincount(columns, own**2, count) for own in scores.loadings]) / cells
    sizes = np.sqrt(field.shares * by_layer[field.layers])
    is_smooth = texture_of(field.scales) == SMOOTH
    rough = sizes[~is_smooth].T @ sizes[~is_smooth]
    smooth = sizes[is_smooth].T @ sizes[is_smooth]
    lagged = (sizes.T * at_lag_one) @ sizes
    # As for a series that forgets at a steady rate: so many cells of two columns count as one pair.
    both_lagged = np.minimum(np.outer(lagged.diagonal(), lagged.diagonal()), 1 - 1 / cells.max())
    cells_per_pair = (1 + both_lagged) / (1 - both_lagged)

    in_same_row = _beyond_chance(*rows.products(rows.keys), cells_per_pair)
    of_smooth = _ratio(in_same_row, rough + smooth)
    if along is not None:
        in_next_row = _beyond_chance(*rows.products(rows.keys + rows.strides[along]), cells_per_pair)
        of_smooth = np.where(lagged > _LEAST_OVERLAP, _ratio(in_next_row, lagged), of_smooth)
    correlations = {SMOOTH: of_smooth, ROUGH: _ratio(in_same_row - of_smooth * smooth, rough)}
    return np.array([_root_of(correlations[texture]) for texture in (ROUGH, SMOOTH)])


class _Rows:
    """The scores as a sparse table."""

    def __init__(self, scores: Scores, column_axis: int, count: int) -> None:
        self._values = scores.values
        self._columns = scores.indices[column_axis]
        self._count = count
        places = np.array([*scores.indices, scores.trials])
        places[column_axis] = 0
        # With room for one step beyond the last.
        self.strides = np.cumprod([1, *(places.max(axis=1) + 2)[:-1]])
        self.keys = self.strides @ places

    def products(self, other_keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each two columns: the sum and the count of the products of a cell with one in its other key's row."""
        distinct, rows = np.unique([self.keys, other_keys], return_inverse=True)
        shape = (len(distinct), self._count)

        def summed(values: np.ndarray) -> np.ndarray:
            own, other = (scipy.sparse.csr_array((values, (at, self._columns)), shape) for at in rows.reshape(2, -1))
            products = (own.T @ other).toarray()
            return (products + products.T) / 2

        return summed(self._values), summed(np.ones(len(self._values)))


def _beyond_chance(sums: np.ndarray, counts: np.ndarray, cells_per_pair: np.ndarray) -> np.ndarray:
    """The mean products, each drawn towards that of all pairs of columns as far as chance could have moved it."""
    counts = np.where(np.eye(len(counts), dtype=bool), 0, counts)
    if not counts.any():
        return np.zeros(counts.shape)
    means = sums / np.maximum(counts, 1)
    pairs = counts / cells_per_pair
    common = np.average(means, weights=pairs)
    chance = 1 / np.maximum(pairs, 1)
    spread = max(0.0, np.average((means - common) ** 2 - chance, weights=pairs))
    return common + (means - common) * np.where(counts > 0, spread / (spread + chance), 0)


def _ratio(covariance: np.ndarray, overlap: np.ndarray) -> np.ndarray:
    return np.clip(covariance / np.maximum(overlap, _LEAST_OVERLAP), -1, 1)


def _root_of(correlations: np.ndarray) -> np.ndarray:
    """The symmetric root of the nearest possible matrix, with rows of length one."""
    np.fill_diagonal(correlations, 1)
    values, vectors = np.linalg.eigh(correlations)
    root = (vectors * np.sqrt(values.clip(min=0))) @ vectors.T
    return root / np.linalg.norm(root, axis=1, keepdims=True)
