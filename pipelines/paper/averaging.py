"""Every aggregate of the paper's ten leading configurations, from a single fit."""

from collections.abc import Iterator

import numpy as np

import kpdask

TERMS = 10


def fit_leading(data: np.ndarray, rank: int, folds: int) -> kpdask.Model:
    """The candidates are the paper's C_7."""
    return kpdask.fit(data, method="paper", min_side=2**7, rank=rank, terms=TERMS, folds=folds)


def aggregates(model: kpdask.Model, data: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each term, its own estimate and the average of those up to it.

    A term counts only where it can recover a cell. Where none can, the observed mean stands in.
    """
    observed, mean = np.isfinite(data), np.nanmean(data)
    total, count = np.zeros(data.shape), np.zeros(data.shape)
    for term in model.factors()[:TERMS]:
        strength, a, b = (term[name].values for name in ("lambda", "A", "B"))
        estimate = np.einsum("r,rij,rkl->ikjl", strength, a, b, optimize=True)
        seen = observed.reshape(estimate.shape)
        recoverable = seen.any((1, 3), keepdims=True) & seen.any((0, 2), keepdims=True)
        estimate, recoverable = estimate.reshape(data.shape), recoverable.reshape(data.shape)
        total += estimate * recoverable
        count += recoverable
        yield np.where(recoverable, estimate, mean), np.where(count, total / np.maximum(count, 1), mean)


def relative_error(estimate: np.ndarray, truth: np.ndarray) -> float:
    return float(np.sum((estimate - truth) ** 2) / np.sum(truth**2))
