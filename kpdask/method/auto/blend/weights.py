"""Learn the weights of the blend's members on held-out cells."""

from collections.abc import Sequence

import numpy as np

from kpdask.method.model.member import Estimate
from kpdask.method.model.selection import own_weight

# A fixed number, so that all columns can take their steps together.
_NEWTON_STEPS = 25
# A column's cells are thinned to this many times the average number, since all are padded to the longest.
_LONGEST_COLUMN = 4
# A column with no hole counts as this many, so that the pull on it is strong but finite.
_FEWEST_HOLES = 1e-3
# On a few cells the members' misses can cancel exactly. This share of them stays, so that the slopes are finite.
_LEAST_UNCANCELLED = 1e-6
# The pull of the weights towards those that each member earns alone, counted in held-out holes.
_PRIOR_HOLES = 0.5


def learn_weights(values: np.ndarray, estimates: Sequence[Estimate], holes: float) -> np.ndarray:
    """Positive weights that sum to one."""
    start = np.array([[own_weight(values, estimate) for estimate in estimates]])
    all_cells = np.arange(len(values))[None]
    pull = np.array([_PRIOR_HOLES / max(holes, 1.0)])
    (weights,) = _refined(start, values, estimates, all_cells, pull)
    return weights


def column_weights(
    values: np.ndarray,
    estimates: Sequence[Estimate],
    columns: np.ndarray,
    holes: np.ndarray,
    common: np.ndarray,
    pull: float,
) -> np.ndarray:
    """By member and column. They are drawn towards the `common` weights as if by `pull` holes."""
    counts = np.bincount(columns, minlength=len(holes))
    holes = np.maximum(holes, _FEWEST_HOLES)
    # First by how far each member's errors in the column stray from its variances, unless chance explains that.
    strays = np.zeros((len(counts), len(estimates)))
    for number, estimate in enumerate(estimates):
        variance = np.bincount(columns, estimate.variance, len(counts)) + 1e-14
        error = np.bincount(columns, (values - estimate.mean) ** 2, len(counts)) + 1e-14
        strays[:, number] = np.where(counts > 0, np.log(variance / error / own_weight(values, estimate)), 0)
    strays -= np.median(strays, axis=1, keepdims=True)
    start = common * np.exp(shrunk(strays, 2 * pull / holes[:, None]))
    return _refined(start, values, estimates, _cells_by_column(columns, counts), pull / holes).T


def _cells_by_column(columns: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """A row of each column's cells, evenly thinned to one length, or padded to it with -1."""
    length = 0
    if len(columns):
        usual = _LONGEST_COLUMN * len(columns) // int(np.count_nonzero(counts))
        length = min(int(counts.max()), usual + 1)
    ranks = np.arange(length) * np.maximum(counts, length)[:, None] // max(1, length)
    starts = np.cumsum(counts) - counts
    places = np.where(ranks < counts[:, None], starts[:, None] + ranks, -1)
    return np.append(np.argsort(columns, kind="stable"), -1)[places]


def shrunk(differences: np.ndarray, chance: np.ndarray) -> np.ndarray:
    """Towards zero where their squares are no larger than `chance`, and hardly at all where they are far larger."""
    return differences**3 / (differences**2 + chance)


def _refined(
    start: np.ndarray, values: np.ndarray, estimates: Sequence[Estimate], cells: np.ndarray, pull: np.ndarray
) -> np.ndarray:
    """Damped Gauss-Newton steps on the logarithms of the weights, for each row of `cells` on its own."""
    logs = np.zeros(start.shape)
    pull = pull[:, None]
    if len(estimates) > 1 and cells.size:
        variances = np.stack([estimate.variance[cells] for estimate in estimates], 1, dtype=float)
        precision = start[..., None] / variances
        by_member = [np.where(cells >= 0, (estimate.mean - values)[cells], 0) for estimate in estimates]
        misses = np.stack(by_member, 1, dtype=float)
        for _ in range(_NEWTON_STEPS):
            shares = np.exp(logs)[..., None] * precision
            shares /= shares.sum(axis=1, keepdims=True)
            miss = (shares * misses).sum(axis=1, keepdims=True)
            uncancelled = ((shares * misses) ** 2).sum(axis=(1, 2), keepdims=True)
            size = np.sqrt((miss**2).sum(axis=2, keepdims=True) + _LEAST_UNCANCELLED * uncancelled + 1e-300)
            slopes = shares * (misses - miss) / size
            gradient = (slopes @ (miss / size).mT)[..., 0] + pull * logs
            curvature = slopes @ slopes.mT + (pull + np.abs(gradient))[..., None] * np.eye(len(estimates))
            logs -= np.linalg.solve(curvature, gradient[..., None])[..., 0]
    weights = start * np.exp(logs)
    return weights / weights.sum(axis=1, keepdims=True)


def learn_gain(values: np.ndarray, blended: np.ndarray, holes: float) -> float:
    """How much of the blend to keep. It is below one only where the held-out cells clearly ask for that."""
    blended = blended.astype(np.float64)
    size = float(blended @ blended)
    if not size:
        return 1.0
    slope = float(blended @ values) / size
    # The slope's variance, where only the holes are independent of each other.
    doubt = float(np.sum((blended * (values - blended)) ** 2)) / size**2 * len(values) / max(holes, 1.0)
    shortfall = 1 - slope
    if shortfall > doubt**0.5:
        return max(0.0, slope + doubt / shortfall)
    return 1.0
