"""Fit each predictor's curve to the contrasts. It bends only as far as parts that were left out bear out."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import NamedTuple

import numpy as np
import scipy

from kpdask.geometry.tiling import Tiling, compact_tile
from kpdask.kernels import streams
from kpdask.kernels.folds import mix
from kpdask.method.auto.predictors.contrasts import CellSample
from kpdask.method.model.layers import Layers, PredictorValues
from kpdask.method.model.trend import between

# A broken line with so many knots follows a few bends to well under a hundredth of their height.
_KNOTS = 32
# Each knot wants so many distinct values.
_VALUES_PER_KNOT = 3
# A curve goes straight on for this share of the seen range, at the slope of its last part of that range.
_REACH_BEYOND = 0.5
_LAST_PART = 0.15
# The penalties on bends that are tried, beside the weight of the data. The first gives a straight line.
_STIFFNESSES = (1e6, 1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-7)
_FIRST_STIFFNESS = 1e-3
# Contrasts leave a curve's level open, which this share of their weight settles.
_RIDGE = 1e-7
# Cross-validation leaves out boxes of the predictor's own axes, since a map says the same at every time.
_FOLDS = 16
_BOXES = 64
# The standard errors by which a curve must beat none, and a more supple one a stiffer.
_SIGNIFICANCE = 2.5
_SUPPLE_SIGNIFICANCE = 1.0
# A contrast that misses by more than so many deviations counts for less, as in Huber's loss.
_HUBER = 2.5
_ROUNDS = 2
# A lag with fewer pairs takes on the variance of all.
_PULL_PAIRS = 10
# Keeps the weights finite where a predictor explains all.
_LEAST_VARIANCE = 1e-10
_FEWEST_PAIRS = 30


def knots_for(layers: Layers, values: PredictorValues) -> np.ndarray:
    """Halfway between even steps and even shares of the values."""
    distinct, counts = np.unique(values.forms[0][values.doubt == 0].astype(float), return_counts=True)
    if len(distinct) < 2:
        # No contrast can tell anything of it, so any knots will do.
        return np.array([0.0, 1.0])
    if layers.traits.is_class:
        return distinct
    ranks = np.cumsum(counts) - counts[0]
    places = ranks / ranks[-1] + (distinct - distinct[0]) / np.ptp(distinct)
    count = int(np.clip(len(distinct) // _VALUES_PER_KNOT, 2, _KNOTS))
    return np.unique(np.interp(np.linspace(0, places[-1], count), places, distinct))


def extended(knots: np.ndarray, heights: np.ndarray, is_class: bool) -> tuple[np.ndarray, np.ndarray]:
    """With a further knot at each end. The last axis of `heights` is that of the knots."""
    span = np.ptp(knots)
    left, share = between(knots, np.array([knots[0] + _LAST_PART * span, knots[-1] - _LAST_PART * span]))
    inner = heights[..., left] * (1 - share) + heights[..., left + 1] * share
    ends = heights[..., [0, -1]]
    if not is_class:
        ends = ends + (ends - inner) * _REACH_BEYOND / _LAST_PART
    all_knots = np.hstack([knots[0] - _REACH_BEYOND * span, knots, knots[-1] + _REACH_BEYOND * span])
    return all_knots, np.concatenate([ends[..., :1], heights, ends[..., 1:]], axis=-1)


@dataclass(frozen=True)
class CurveSystem:
    """The normal equations of one column's curves, from which any choice of predictors is solved at once."""

    gram: np.ndarray
    moments: np.ndarray
    penalties: list[np.ndarray]
    """For each predictor. Its heights are consecutive unknowns."""
    shares: np.ndarray
    """Of the contrasts' variance, what each predictor explains beside the others, or 0 if that may be chance."""
    scores: np.ndarray
    """How many standard errors each one's gain is, by the folds."""

    def heights(self, kept: Sequence[int]) -> list[np.ndarray]:
        """Flat, for every predictor."""
        penalties = {number: self.penalties[number] for number in kept if self.shares[number]}
        edges = np.cumsum([0, *map(len, self.penalties)])
        return np.split(_solved(self.gram, self.moments, edges, penalties), edges[1:-1])


def _solved(gram: np.ndarray, moments: np.ndarray, edges: np.ndarray, penalties: dict[int, np.ndarray]) -> np.ndarray:
    """The predictors that have no penalty are left out. The equations may be stacked along a first axis."""
    heights = np.zeros(moments.shape)
    if penalties:
        own = np.hstack([np.arange(edges[number], edges[number + 1]) for number in penalties])
        matrix = gram[..., own[:, None], own] + scipy.linalg.block_diag(*penalties.values())
        heights[..., own] = np.linalg.solve(matrix, moments[..., own, None])[..., 0]
    return heights


class _Folded(NamedTuple):
    """Weighted sums over the pairs of each fold."""

    grams: np.ndarray
    moments: np.ndarray
    squares: np.ndarray

    def errors(self, edges: np.ndarray, penalties: dict[int, np.ndarray]) -> np.ndarray:
        """Of each fold, by the curves from all the others."""
        others = (self.grams.sum(axis=0) - self.grams, self.moments.sum(axis=0) - self.moments)
        heights = _solved(*others, edges, penalties)
        explained = 2 * self.moments - np.einsum("fij,fj->fi", self.grams, heights)
        return self.squares - np.sum(heights * explained, axis=1)


def fit_curves(
    sample: CellSample, layers: Sequence[Layers], knots: Sequence[np.ndarray], pairs: np.ndarray, seed: int
) -> CurveSystem:
    """`pairs` are places among the sample's. Those of a lag count by the inverse of the variance that is left there."""
    first, second = sample.pairs[:, pairs]
    blocks = [
        _basis(own, values.forms[:, second]) - _basis(own, values.forms[:, first])
        for own, values in zip(knots, sample.predictors, strict=True)
    ]
    design = scipy.sparse.hstack(blocks, format="csr")
    edges = np.cumsum([0, *(block.shape[1] for block in blocks)])
    bends = [_bends(own, each) for own, each in zip(knots, layers, strict=True)]
    shares = np.zeros(len(layers))
    scores = np.zeros(len(layers))
    if len(pairs) < _FEWEST_PAIRS:
        return CurveSystem(np.zeros((edges[-1], edges[-1])), np.zeros(edges[-1]), bends, shares, scores)

    contrasts = sample.values[second] - sample.values[first]
    _, lags = np.unique(sample.lags[pairs], return_inverse=True)
    misses = contrasts
    for _ in range(1 + _ROUNDS):
        roots = np.sqrt(_weights(misses, lags))
        weighted = scipy.sparse.diags_array(roots) @ design
        gram = (weighted.T @ weighted).toarray()
        moments = weighted.T @ (roots * contrasts)
        sizes = np.add.reduceat(np.diagonal(gram), edges[:-1])
        penalties = {number: _penalty(own, sizes[number], _FIRST_STIFFNESS) for number, own in enumerate(bends)}
        misses = contrasts - design @ _solved(gram, moments, edges, penalties)

    # From the last, so that of two that say the same the first stays.
    for number in reversed(range(len(layers))):
        folds = _folds_of(layers[number], tuple(index[first] for index in sample.indices), seed)
        folded = _sums_by_fold(weighted, roots * contrasts, folds)
        del penalties[number]
        options = [_penalty(bends[number], sizes[number], stiffness) for stiffness in _STIFFNESSES]
        errors = [folded.errors(edges, penalties | {number: option}) for option in options]
        least = min(errors, key=np.sum)
        chosen = next(at for at, own in enumerate(errors) if _score(own - least) <= _SUPPLE_SIGNIFICANCE)
        without = folded.errors(edges, penalties)
        # As shares, or the fold with the most pairs would hide a gain in all the others.
        scores[number] = _score((without - errors[chosen]) / np.maximum(without + errors[chosen], _LEAST_VARIANCE))
        if scores[number] > _SIGNIFICANCE:
            shares[number] = max(0.0, 1 - errors[chosen].sum() / without.sum())
        if shares[number]:
            penalties[number] = options[chosen]
    return CurveSystem(gram, moments, [penalties.get(number, own) for number, own in enumerate(bends)], shares, scores)


def _basis(knots: np.ndarray, forms: np.ndarray) -> "scipy.sparse.csr_array":
    """A row for each cell, which takes the heights at all knots of all forms to the sum of the curves."""
    left, share = between(knots, forms)
    left += len(knots) * np.arange(len(forms))[:, None]
    entries = np.vstack([1 - share, share])
    places = (np.broadcast_to(np.arange(forms.shape[1]), entries.shape).ravel(), np.vstack([left, left + 1]).ravel())
    return scipy.sparse.csr_array((entries.ravel(), places), shape=(forms.shape[1], len(forms) * len(knots)))


def _bends(knots: np.ndarray, layers: Layers) -> np.ndarray:
    """The quadratic form of a curve's roughness. That of classes is their distance from a straight line."""
    if layers.traits.is_class:
        line = np.column_stack([np.ones(len(knots)), knots])
        return np.eye(len(knots)) - line @ np.linalg.pinv(line)
    steps = np.diff(knots) / np.mean(np.diff(knots))
    changes = np.diff(np.diff(np.eye(len(knots)), axis=0) / steps[:, None], axis=0)
    return np.kron(np.eye(layers.traits.forms), len(knots) * changes.T @ changes)


def _penalty(bends: np.ndarray, size: float, stiffness: float) -> np.ndarray:
    """`size` is the weight that the data have in this curve."""
    per_knot = max(size, 1.0) / len(bends)
    return per_knot * (stiffness * bends + _RIDGE * max(1.0, stiffness**0.5) * np.eye(len(bends)))


def _weights(misses: np.ndarray, lags: np.ndarray) -> np.ndarray:
    squares = misses**2
    variances = (np.bincount(lags, squares) + _PULL_PAIRS * squares.mean()) / (np.bincount(lags) + _PULL_PAIRS)
    variance = np.maximum(variances, _LEAST_VARIANCE)[lags]
    return 1 / variance / np.maximum(1, np.sqrt(squares / variance) / _HUBER)


def _folds_of(layers: Layers, indices: tuple[np.ndarray, ...], seed: int) -> np.ndarray:
    own = [indices[axis] for axis in layers.axes]
    shape = tuple(int(index.max()) + 1 for index in own)
    _, boxes = np.unique(Tiling(shape, compact_tile(shape, prod(shape) / _BOXES)).number_of(own), return_inverse=True)
    order = np.argsort(mix(np.arange(boxes.max() + 1), streams.predictor_key(seed)))
    return (order % _FOLDS)[boxes]


def _sums_by_fold(design: "scipy.sparse.csr_array", contrasts: np.ndarray, folds: np.ndarray) -> _Folded:
    sums = []
    for fold in np.unique(folds):
        rows = design[folds == fold]
        own = contrasts[folds == fold]
        sums.append(((rows.T @ rows).toarray(), rows.T @ own, own @ own))
    return _Folded(*map(np.array, zip(*sums, strict=True)))


def _score(gains: np.ndarray) -> float:
    """Their sum over its standard error."""
    return float(gains.sum() / max(float(np.linalg.norm(gains - gains.mean())), _LEAST_VARIANCE))
