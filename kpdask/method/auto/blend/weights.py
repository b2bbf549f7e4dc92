"""Learn the weights of the blend's members on held-out cells."""

from collections.abc import Sequence

import numpy as np

from kpdask.method.model.member import Estimate
from kpdask.method.model.selection import own_weight

_NEWTON_STEPS = 25
# The pull of the weights towards those that each member earns alone, counted in held-out holes.
_PRIOR_HOLES = 0.5


def learn_weights(values: np.ndarray, estimates: Sequence[Estimate], holes: float) -> np.ndarray:
    """Positive weights that sum to one."""
    start = np.array([[own_weight(values, estimate) for estimate in estimates]])
    return _refined(start, values, estimates, np.arange(len(values))[None], np.array([_PRIOR_HOLES / max(holes, 1.0)]))[
        0
    ]


def column_weights(
    values: np.ndarray,
    estimates: Sequence[Estimate],
    columns: np.ndarray,
    holes: np.ndarray,
    common: np.ndarray,
    pull: float,
) -> np.ndarray:
    """By member and column. They are drawn towards the `common` weights as if by `pull` holes."""
    counts, holes = np.bincount(columns, minlength=len(holes)), np.maximum(holes, 1e-3)
    most = min(counts.max(), 4 * len(values) // np.count_nonzero(counts) + 1) if len(values) else 0
    # Each column's cells, evenly thinned to one length, or padded to it with -1.
    ranks = np.arange(most) * np.maximum(counts, most)[:, None] // max(1, most)
    cells = np.where(ranks < counts[:, None], (np.cumsum(counts) - counts)[:, None] + ranks, -1)
    cells = np.append(np.argsort(columns, kind="stable"), -1)[cells]
    # First by how far each member's errors in the column stray from its variances, unless chance explains that.
    strays = np.zeros((len(counts), len(estimates)))
    for number, estimate in enumerate(estimates):
        variance, error = (
            np.bincount(columns, x, len(counts)) + 1e-14 for x in (estimate.variance, (values - estimate.mean) ** 2)
        )
        strays[:, number] = np.log(variance / error / own_weight(values, estimate)) * (counts > 0)
    strays -= np.median(strays, axis=1, keepdims=True)
    return _refined(
        common * np.exp(shrunk(strays, 2 * pull / holes[:, None])), values, estimates, cells, pull / holes
    ).T


def shrunk(differences: np.ndarray, chance: np.ndarray) -> np.ndarray:
    """Towards zero where their squares are no larger than `chance`, and hardly at all where they are far larger."""
    return differences**3 / (differences**2 + chance)


def _refined(
    start: np.ndarray, values: np.ndarray, estimates: Sequence[Estimate], cells: np.ndarray, pull: np.ndarray
) -> np.ndarray:
    """Damped Gauss-Newton steps on the logarithms of the weights, for each row of `cells` on its own."""
    logs, pull = np.zeros(start.shape), pull[:, None]
    if len(estimates) > 1 and cells.size:
        precision = start[..., None] / np.stack([estimate.variance[cells] for estimate in estimates], 1, dtype=float)
        misses = np.stack([(estimate.mean - values)[cells] * (cells >= 0) for estimate in estimates], 1, dtype=float)
        for _ in range(_NEWTON_STEPS):
            shares = np.exp(logs)[..., None] * precision
            shares /= shares.sum(axis=1, keepdims=True)
            miss = (shares * misses).sum(axis=1, keepdims=True)
            # On a few cells the members' misses can cancel exactly, which must not make the slopes infinite.
            uncancelled = ((shares * misses) ** 2).sum(axis=(1, 2), keepdims=True)
            size = np.sqrt((miss**2).sum(axis=2, keepdims=True) + 1e-6 * uncancelled + 1e-300)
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
    doubt = float(np.sum((blended * (values - blended)) ** 2)) / size**2 * len(values) / max(holes, 1.0)
    shortfall = 1 - slope
    return max(0.0, slope + doubt / shortfall) if shortfall > doubt**0.5 else 1.0
