"""Learn on the held-out cells how much each clue says of a gap's class."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy

from kpdask.engine.cells import Cells
from kpdask.method.auto.blend.held_out_errors import Misses
from kpdask.method.model.classes import CLOSEST, NEAREST, Classes, Evidence, clue_count, neighbours_of
from kpdask.method.model.member import Query
from kpdask.method.model.preparation import Preparation
from kpdask.method.model.prepared import Prepared
from kpdask.method.model.rules import Rule
from kpdask.method.model.training import Training

# A few weights need no more cells than this, for each column.
_MOST_CELLS = 3000
# With nothing held out, one clue decides, by these odds in the logarithm. All are drawn to that start.
_FIRST_WEIGHT = 3.0
_PULL = 1.0
# The nearest code has the least squared error, so the likeliest must be right more often by this share of the cells,
# and by so many standard errors.
_LEAST_GAIN = 0.05
_SIGNIFICANCE = 2.0
# Fewer cells cannot tell how often a choice is right.
_FEWEST_CELLS = 20


def weigh_clues(
    training: Training, prepared: Prepared, misses: Misses, found: Sequence[Classes], rules: Sequence[Rule]
) -> tuple[Classes, ...]:
    if not found:
        return ()
    held = training.held
    real = Query(tuple(index[misses.is_real] for index in held.indices))
    cells = (real, held.folds[misses.is_real], misses.truth, misses.fill, misses.std)
    # A rule may fix a cell, and only the nearest code then keeps it.
    bound = {column for rule in rules for column in rule.columns}
    is_free = [not (prepared.preparation.axes.mirror or each.column in bound) for each in found]
    shared = (prepared.preparation, cells)
    items = list(zip(found, is_free, strict=True))
    return tuple(training.engine.each("Validating", _weighed, shared, items, prepared.given, training.cells))


def _weighed(given: Cells, cells: Cells, shared: tuple[Preparation, tuple], item: tuple[Classes, bool]) -> Classes:
    preparation, (query, folds, truth, misses, std) = shared
    classes, is_free = item
    own = np.flatnonzero(classes.covers(query))
    own = own[:: 1 + len(own) // _MOST_CELLS]
    answers = classes.nearest(truth[own])
    mean = truth[own] + misses[own]
    is_right = classes.nearest(mean) == answers
    if is_free and len(classes.codes) > 1:
        needs_likeliest = classes.is_declared or classes.is_nominal
        weights = np.zeros(clue_count(len(query.indices), classes.axis))
        weights[CLOSEST if classes.is_nominal else NEAREST] = _FIRST_WEIGHT
        is_likeliest_right = is_right
        if len(own):
            prepared = Prepared(given, preparation, cells)
            parts = [
                neighbours_of(prepared, classes.axis, _only(query, own[folds[own] == fold]), fold)
                for fold in np.unique(folds[own]).tolist()
            ]
            around = (np.concatenate(each, axis=-1) for each in zip(*parts, strict=True))
            clues = classes.clues(Evidence(mean, std[own], *around))
            weights = _likeliest_weights(clues, answers, weights)
            is_likeliest_right = np.tensordot(weights, clues, 1).argmax(axis=1) == answers
        if needs_likeliest or _gains(is_likeliest_right, is_right):
            classes = replace(classes, weights=tuple(weights.round(4).tolist()))
            is_right = is_likeliest_right
    return replace(classes, share_right=float(is_right.mean()) if len(own) >= _FEWEST_CELLS else None)


def _only(query: Query, where: np.ndarray) -> Query:
    return Query(tuple(index[where] for index in query.indices))


def _gains(is_right: np.ndarray, was_right: np.ndarray) -> bool:
    gain = np.count_nonzero(is_right) - np.count_nonzero(was_right)
    return bool(gain > max(_LEAST_GAIN * len(is_right), _SIGNIFICANCE * np.count_nonzero(is_right != was_right) ** 0.5))


def _likeliest_weights(clues: np.ndarray, answers: np.ndarray, start: np.ndarray) -> np.ndarray:
    """A logistic regression over the codes."""
    of_answers = clues[:, np.arange(len(answers)), answers].sum(axis=1)

    def loss_and_slope(weights: np.ndarray) -> tuple[float, np.ndarray]:
        scores = np.tensordot(weights, clues, 1)
        totals = scipy.special.logsumexp(scores, axis=1, keepdims=True)
        moved = weights - start
        loss = totals.sum() - weights @ of_answers + _PULL * (moved @ moved) / 2
        return loss, np.tensordot(clues, np.exp(scores - totals), 2) - of_answers + _PULL * moved

    return scipy.optimize.minimize(loss_and_slope, start, jac=True, method="L-BFGS-B").x
