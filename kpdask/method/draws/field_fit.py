"""Choose the components whose sums over boxes of every shape vary as those of the held-out errors do."""

from dataclasses import dataclass
from itertools import combinations_with_replacement, product
from math import log
from typing import NamedTuple

import numpy as np
import scipy.optimize

from kpdask.basics import Shape, cached
from kpdask.method.draws import pairs
from kpdask.method.draws.field import WHOLE_AXIS

# A few components cannot follow every correlation, so no sum is trusted beyond this share of itself.
_MISFIT = 0.05
# A component must take this much off the sum of squared misfits, in standard errors.
_LEAST_GAIN = 3.0
# Streaks mend small misfits in many ways, and would show in every draw. They must cut the misfit to this share.
_MISFIT_WITH_STREAKS = 0.5
# The standard errors depend on the fit, which is therefore repeated.
_ROUNDS = 3
_MOST_SOLVER_STEPS = 10_000


class Scores(NamedTuple):
    """Held-out errors as normal scores. Each array has the cells along its last axis."""

    trials: np.ndarray
    """Errors are compared only within a trial, since in another their cells were observed."""
    indices: np.ndarray
    values: np.ndarray
    loadings: np.ndarray
    """By layer: how much of its noise shows in the score."""
    explained: np.ndarray
    """Draws of the part of the scores that a member accounts for itself. There may be none."""

    def at(self, where: np.ndarray) -> "Scores":
        return Scores(*(each[..., where] for each in self))


@dataclass(frozen=True)
class Choices:
    """The components that a fit may choose from: one for each choice of a rung on every axis."""

    lengths: list[int]
    time: int | None
    gaps_per_cell: float
    """The real gaps for each held-out cell."""

    @cached
    def ladders(self) -> list[pairs.Ladder]:
        return pairs.ladders_for(self.lengths)

    @property
    def scales(self) -> np.ndarray:
        """By choice, in C order, and by axis."""
        return np.array(list(product(*self.ladders)))

    @property
    def least_gain(self) -> float:
        """A component that chance had made does the more harm, the larger the sums that it is carried to."""
        return _LEAST_GAIN + 2 * log(max(1.0, self.gaps_per_cell))

    @property
    def stretched(self) -> np.ndarray:
        """For each, the number of that which is one rung higher wherever it is smooth, short of the whole axis."""
        shape = tuple(map(len, self.ladders))
        rungs = np.indices(shape).reshape(len(shape), -1)
        can_rise = (rungs > 0) & (rungs + 2 < np.array(shape)[:, None])
        return np.ravel_multi_index(tuple(np.where(can_rise, rungs + 1, rungs)), shape)

    def within(self, scales: np.ndarray, shape: Shape) -> np.ndarray:
        """The `scales` of chosen components, for an array of which the trials may have seen only a window.

        A patch that spans the window need not span the array. An offset of whole rows or images is taken to do so.
        """
        is_patch = (scales > 1).any(axis=1)
        scales = scales.copy()
        for axis, (seen, length) in enumerate(zip(self.lengths, shape, strict=True)):
            if 2 * seen < length and (scales[:, axis] > 1).any():
                scales[is_patch & (scales[:, axis] == WHOLE_AXIS), axis] = seen
        return scales

    @property
    def are_streaks(self) -> np.ndarray:
        """Whether each is smooth along two axes of space, and far more so along one."""
        rungs = np.indices(tuple(map(len, self.ladders))).reshape(len(self.ladders), -1)
        if self.time is not None:
            rungs[self.time] = 0
        return np.where(rungs > 0, rungs.max(axis=0) - rungs, 0).max(axis=0) > 1


def fit_shares(scores: Scores, choices: Choices) -> np.ndarray:
    """By layer and choice. Each layer's add up to one."""
    ladders = choices.ladders
    lengths = choices.lengths
    scales = choices.scales
    shares = np.zeros((len(scores.loadings), len(scales)))
    present = np.flatnonzero(scores.loadings.any(axis=1))
    if len(present):
        sums = _PairSums.of(scores._replace(loadings=scores.loadings[present]), ladders)
        correlations = pairs.mean_correlations(ladders, lengths, sums.weights.reshape(len(scales), -1))
        design = sums.weights[..., None] * correlations.reshape(*sums.weights.shape, -1)
        shares[present] = _fitted(sums, design, choices)
    reaches = np.where(scales == WHOLE_AXIS, lengths, scales).prod(axis=1, dtype=float)
    return np.array([_adding_to_one(own, reaches) for own in shares])


class _PairSums(NamedTuple):
    """Sums over the pairs of each choice of rungs, with every cell weighted by its loading in one layer."""

    shape: tuple[int, ...]
    products: np.ndarray
    """By rungs and that layer."""
    weights: np.ndarray
    """By rungs, that layer and another: what the sum would be if the other's noise were the same everywhere."""

    @classmethod
    def of(cls, scores: Scores, ladders: list[pairs.Ladder]) -> "_PairSums":
        loadings = scores.loadings.astype(float, copy=False)
        count = len(loadings)
        first, second = np.triu_indices(count)
        weighted = [scores.values, *scores.explained]
        factors = [*combinations_with_replacement(loadings, 2), *product(weighted, loadings)]
        columns = np.empty((len(scores.values), len(factors)))
        for column, (one, other) in enumerate(factors):
            columns[:, column] = one * other
        sums = pairs.by_rungs(pairs.squared_box_sums(scores.trials, scores.indices, columns, ladders))
        weights = np.empty((len(sums), count, count))
        weights[:, first, second] = sums[:, : len(first)]
        weights[:, second, first] = sums[:, : len(first)]
        products, *explained = np.split(sums[:, len(first) :], len(weighted), axis=1)
        if explained:
            products = products - np.mean(explained, axis=0)
        return cls(tuple(map(len, ladders)), products, weights.clip(min=0))

    def in_boxes(self, by_rungs: np.ndarray) -> np.ndarray:
        """The inverse of `pairs.by_rungs`."""
        sums = by_rungs.reshape(*self.shape, -1)
        for axis in range(len(self.shape)):
            sums = sums.cumsum(axis=axis)
        return sums.reshape(by_rungs.shape)


def _fitted(sums: _PairSums, design: np.ndarray, choices: Choices) -> np.ndarray:
    """`design` is by rungs, the layer that weighs, and a component's layer and scales."""
    rungs, layers = sums.products.shape
    design = design.reshape(rungs * layers, -1)
    pair_weights = np.einsum("rjj->rj", sums.weights)
    # Less than one pair is only the rounding of the differences.
    has_pairs = (pair_weights >= 1).ravel()
    if not has_pairs.any():
        return np.zeros((layers, rungs))
    below = pairs.rungs_below(choices.ladders)
    expected = sums.products.clip(min=0)
    for _ in range(_ROUNDS):
        # Cells that go together count as fewer.
        alone = np.maximum(sums.weights[0].sum(axis=1), np.finfo(float).tiny)
        inflation = np.maximum(sums.in_boxes(expected)[below] / alone, 1)
        errors = np.sqrt(2 * pair_weights * inflation**2 + (_MISFIT * expected) ** 2).ravel()[has_pairs]
        scaled = design[has_pairs] / errors[:, None]
        target = sums.products.ravel()[has_pairs] / errors
        shares = _with_streaks_if_clear(scaled, target, np.tile(choices.are_streaks, layers))
        expected = (design @ shares).reshape(rungs, layers)
    return _pruned(scaled, target, np.flatnonzero(shares), choices.least_gain).reshape(layers, -1)


def _with_streaks_if_clear(design: np.ndarray, target: np.ndarray, are_streaks: np.ndarray) -> np.ndarray:
    shares, misfit = _least_squares(design, target, np.flatnonzero(~are_streaks))
    if not are_streaks.any():
        return shares
    with_streaks, their_misfit = _least_squares(design, target, np.arange(len(are_streaks)))
    return with_streaks if their_misfit < _MISFIT_WITH_STREAKS * misfit else shares


def _least_squares(design: np.ndarray, target: np.ndarray, used: np.ndarray) -> tuple[np.ndarray, float]:
    """With no negative share, and none but those `used`. Also the sum of the squared misfits."""
    shares = np.zeros(design.shape[1])
    if not len(used):
        return shares, float(target @ target)
    sizes = np.linalg.norm(design[:, used], axis=0)
    sizes[sizes == 0] = 1
    found, misfit = scipy.optimize.nnls(design[:, used] / sizes, target, maxiter=_MOST_SOLVER_STEPS)
    shares[used] = found / sizes
    return shares, float(misfit) ** 2


def _pruned(design: np.ndarray, target: np.ndarray, used: np.ndarray, least_gain: float) -> np.ndarray:
    """Without the components that the others can stand in for, the most needless first."""
    shares, misfit = _least_squares(design, target, used)
    while shares.any():
        used = np.flatnonzero(shares)
        without_one = (_least_squares(design, target, np.delete(used, place)) for place in range(len(used)))
        fewer, their_misfit = min(without_one, key=lambda fit: fit[1])
        if their_misfit - misfit >= least_gain:
            break
        shares = fewer
        misfit = their_misfit
    return shares


def _adding_to_one(shares: np.ndarray, reaches: np.ndarray) -> np.ndarray:
    """An excess is taken from the finest components, which large sums depend on least."""
    if not shares.any():
        return np.where(np.arange(len(shares)) == 0, 1.0, 0.0)
    widest_first = np.argsort(-reaches, kind="stable")
    kept = np.empty_like(shares)
    kept[widest_first] = np.diff(np.minimum(np.cumsum(shares[widest_first]), 1), prepend=0)
    return kept / kept.sum()
