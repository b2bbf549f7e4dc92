"""What both solvers of the default method learn alike: priors, and the noise of each column."""

import numpy as np

from kpdask.kernels.records import Layout, inner
from kpdask.method.members.kronecker.factors import Mixture

# The data have unit variance and are held as float32, so nothing below this is signal.
NOISE_FLOOR = 1e-12
# A component is dropped when its posterior means hold less than this share of its second moment.
DEAD_SHARE = 0.2
# A column with fewer cells says too little about its own noise.
_FEWEST_NOISE_CELLS = 5
# A share of a variance that is above the rounding of its sums, and a floor for a component that has none.
_JITTER = 1e-10
_LEAST_VARIANCE = 1e-30


def gaussian_of(mean: np.ndarray, covariance: np.ndarray, count: float) -> Mixture:
    """A prior whose mean is shrunk by as much as chance could account for."""
    evidence = count * mean @ np.linalg.solve(covariance, mean)
    excess = mean * min(1.0, len(mean) / (evidence + 1e-300))
    return Mixture.single(mean - excess, covariance + np.outer(excess, excess))


def empty_row_gain(prior: Mixture, strength: np.ndarray, rows: float) -> float:
    """James-Stein shrinkage of the average row. In the canonical basis, each component's mean square is one."""
    pattern = float(strength @ (prior.share @ prior.mean) ** 2)
    chance = max(0.0, float(strength.sum()) - pattern) / rows
    return 1 - 2 * chance / pattern if pattern > 2 * chance else 0.0


def definite(covariance: np.ndarray, size: np.ndarray) -> np.ndarray:
    """With a little added to the diagonal, so that rounding cannot leave it singular."""
    return covariance + np.diag(_JITTER * size + _LEAST_VARIANCE)


def noise_left(equations: np.ndarray, mean: np.ndarray, second: np.ndarray, repeats: float = 1.0) -> np.ndarray:
    """Each column's noise variance, from its normal equations and their solution. They list each cell so often."""
    rank = mean.shape[1]
    layout = Layout(rank)
    fitted = 2 * np.einsum("ij,ij->i", equations[:, :rank], mean) - inner(equations[:, layout.triangle], second, rank)
    return column_noise((equations[:, rank] - fitted) / repeats, equations[:, layout.count] / repeats)


def column_noise(errors: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Each column's noise variance, drawn towards the common one unless the columns clearly differ."""
    errors = np.maximum(errors, NOISE_FLOOR * counts)
    pooled = errors.sum() / counts.sum()
    enough = counts >= _FEWEST_NOISE_CELLS
    if enough.sum() < 2:
        return np.full(len(counts), pooled)
    logs = np.log(errors[enough] / counts[enough])
    excess = logs.var() - np.mean(2 / (counts[enough] - 1))
    if excess <= 0:
        return np.full(len(counts), pooled)
    pseudo_count = 2 / excess + 2
    typical = np.exp(logs.mean() + np.mean(1 / counts[enough]))
    return (errors + pseudo_count * typical) / (counts + pseudo_count)
