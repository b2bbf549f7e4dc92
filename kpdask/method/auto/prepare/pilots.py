"""Quick fits to one window of the data, which compare scalings and transforms, and put suspected spikes on trial."""

import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from kpdask.basics import whole
from kpdask.engine.cells import FOLDS, Cells
from kpdask.engine.core import Engine
from kpdask.engine.folding import Folding
from kpdask.engine.progress import log
from kpdask.geometry.axes import Axes
from kpdask.geometry.configuration import Configuration
from kpdask.geometry.panels import Picks
from kpdask.kernels.folds import FoldRule
from kpdask.method.auto.blend.weights import learn_weights
from kpdask.method.auto.holdout.edges import blind_to_edges
from kpdask.method.auto.holdout.survey import begin_training
from kpdask.method.auto.prepare.profile import Profile, gaps_to_mimic
from kpdask.method.members.kronecker.fitter import Fitter
from kpdask.method.members.kronecker.folded import FoldedSum
from kpdask.method.members.kronecker.folded_search import folded, screen_folded
from kpdask.method.members.kronecker.screening import quick_request, screen
from kpdask.method.members.kronecker.shortlist import draw_up_shortlist
from kpdask.method.model.blend import Blend
from kpdask.method.model.ensemble import Ensemble, calibrated
from kpdask.method.model.member import Estimate, Query
from kpdask.method.model.preparation import LOGARITHM, PLAIN, Preparation
from kpdask.method.model.prepared import Prepared, prepare
from kpdask.method.model.selection import choose_members
from kpdask.method.model.spikes import SpikeRule
from kpdask.method.model.training import Candidate
from kpdask.method.model.validation import HeldOut, joined
from kpdask.method.settings import Settings

# Suspects are real if a fit goes this share of the way to those that it has not seen.
_FORESEEN = 0.3
# Fewer held-out cells cannot tell preparations apart.
_FEWEST_JUDGES = 50
# A group with fewer cells has no deviation to go by, and takes the largest.
_FEWEST_CELLS = 5
# What a further block must take off the error to join a pilot's blend.
_LEAST_BLOCK_GAIN = 0.01
# What a transform, or a scale for each column, must take off the error.
_MARGIN = 0.02
# Over the root of the holes, about half of what chance moves a score by. Own scales must also beat that.
_CHANCE = 0.2


class _Block(NamedTuple):
    configuration: Configuration
    shifted: bool
    folding: Folding | None


@dataclass(frozen=True)
class _Tried:
    misses: np.ndarray
    """At the held-out cells, in the data's units."""
    groups: np.ndarray
    probed: np.ndarray
    """The estimate at the cells that were asked for."""
    blocks: list[_Block]
    rule: FoldRule


@dataclass(frozen=True)
class Pilot:
    engine: Engine
    window: Cells
    settings: Settings
    profile: Profile

    def choose(self, candidates: list[Preparation], mixture: Callable[[np.ndarray], Preparation] | None) -> Preparation:
        """With `mixture`, each group may also take the form that suits it best."""
        if len(candidates) == 1:
            return candidates[0]
        step = self.engine.journal.step
        first = step(partial(self._try, candidates[0], None))
        if len(first.misses) < _FEWEST_JUDGES:
            # With nothing to go by, a scale for each column does the least harm.
            return next((each for each in candidates if each.separate), candidates[0])
        tried = [first, *(step(partial(self._try, each, first)) for each in candidates[1:])]
        if mixture:
            losses = np.array([self._losses(each).sum(axis=0) / 2 for each in tried])
            losses[0] -= 2 * _MARGIN
            forms = np.choose(losses.argmin(axis=0), [each.form for each in candidates])
            if not any(np.array_equal(forms, each.form) for each in candidates):
                candidates = [*candidates, mixture(forms)]
                tried.append(step(partial(self._try, candidates[-1], first)))
        # Each group's level has seen its held-out cells, which flatters it by about this much.
        cells_per_hole = first.rule.cells_per_hole(candidates[0].axes.column)
        leak = (1 + cells_per_hole) / self.profile.observed.mean()
        doubt = _CHANCE * (cells_per_hole / len(first.misses)) ** 0.5
        may_log = mixture is None and any((each.form == LOGARITHM).any() for each in candidates)
        scores = []
        for attempt, candidate in zip(tried, candidates, strict=True):
            score = self._score(attempt, is_one_unit=mixture is None, spans_decades=may_log)
            if candidate.separate:
                score += _MARGIN + leak + doubt
            if candidate.form.any():
                score += _MARGIN
            scores.append(score)
        log.debug("Preparations scored %s", np.round(np.subtract(scores, scores[0]), 3))
        best = int(np.argmin(np.round(scores, 6)))
        return candidates[best]

    def _losses(self, tried: _Tried) -> np.ndarray:
        """For each group, the logarithms of its mean squared error and of its squared mean absolute error."""
        counts = np.maximum(np.bincount(tried.groups, minlength=len(self.profile.observed)), 1)
        relative = np.abs(tried.misses) / self._deviations[tried.groups]
        mean_square = np.bincount(tried.groups, relative**2, len(counts)) / counts
        mean_size = np.bincount(tried.groups, relative, len(counts)) / counts
        return np.log([mean_square + 1e-12, mean_size**2 + 1e-12])

    def _score(self, tried: _Tried, is_one_unit: bool, spans_decades: bool) -> float:
        """Squared and absolute errors count alike, in each group's deviations and, if they share one, in their unit.

        Where values may span decades those two see only the largest, so the geometric mean counts too.
        """
        deviations = self._deviations[tried.groups]
        units = [deviations]
        if is_one_unit:
            units.append(deviations.max())
        means = []
        for unit in units:
            size = np.abs(tried.misses) / unit
            means += [np.mean(size**2), np.mean(size) ** 2]
            if spans_decades:
                means.append(np.exp(2 * np.log(size + 1e-6).mean()))
        return float(np.log(np.array(means) + 1e-12).mean())

    @property
    def _deviations(self) -> np.ndarray:
        scale = self.profile.scale[:, PLAIN]
        return np.where((scale > 0) & (self.profile.observed >= _FEWEST_CELLS), scale, np.nanmax(scale) or 1.0)

    def foresees(self, preparation: Preparation, rule: SpikeRule) -> bool:
        """Whether a fit without the cells that `rule` finds predicts them, as it would a ridge or a daily peak."""
        axes = replace(preparation.axes, steps=None)
        ((at, values, expected),) = self.engine.each("Looking for spikes", _find, (rule, axes), [0], self.window)
        probed = self.engine.journal.step(partial(self._try, replace(preparation, spikes=rule), None, at)).probed
        tested = ~np.isnan(expected) & (values != expected)
        if not len(probed) or not tested.any():
            return False
        return bool(np.median((probed - expected)[tested] / (values - expected)[tested]) >= _FORESEEN)

    def _try(self, preparation: Preparation, first: _Tried | None, at: Picks | None = None) -> _Tried:
        """The first candidate finds the folds and the blocks, and the others use them."""
        preparation = replace(preparation, axes=replace(preparation.axes, steps=None))
        fitter = self._fitter(preparation, first.rule if first else None)
        blinded = blind_to_edges(fitter, preparation)
        if blinded is not None:
            preparation = blinded
            fitter = self._fitter(preparation, fitter.held.rule)
        blocks = first.blocks if first else _leading_blocks(fitter)
        rule = fitter.held.rule
        if not blocks:
            return _Tried(np.empty(0), np.empty(0, int), np.empty(0), [], rule)
        ensemble, held, estimates = _fitted(fitter, blocks, 1 if at else fitter.folds_for_holes)
        axes = preparation.axes
        shape = self.window.staged.shape
        real = np.ones(len(held), bool)
        if axes.angles and axes.column is not None:
            real = (held.indices[axes.column] < shape[axes.column]) & ~np.isin(held.indices[axes.column], axes.angles)
        groups = np.broadcast_to(axes.group_of(held.indices, shape), real.shape)[real]
        mean, variance, _ = ensemble.combine(estimates)
        filled, _ = preparation.back(groups, mean[real], variance[real])
        truth, _ = preparation.back(groups, held.values[real], None)
        misses = preparation.bounded(filled, groups) - truth
        at = at or tuple(index[:0] for index in held.indices)
        (estimate,) = self.engine.each("Validating", _estimate_at, (ensemble, at), [0], fitter.cells)
        probed, _ = preparation.back(axes.group_of(at, shape), estimate, None)
        return _Tried(misses, groups, probed, blocks, rule)

    def _fitter(self, preparation: Preparation, rule: FoldRule | None) -> Fitter:
        engine = self.engine
        shape = self.window.staged.shape
        axes = preparation.axes
        blocks = tuple(block for block in self.settings.blocks if all(map(operator.le, block, shape)))
        settings = Settings(seed=self.settings.seed, blocks=blocks, work=self.settings.work.for_pilots)
        cells = Prepared.of(self.window, preparation, prepare(engine, self.window, preparation)).cells
        cells = replace(cells, folds=engine.journal.fresh_name(FOLDS))
        gaps = gaps_to_mimic(self.profile, axes.columns_in(shape))
        training, _ = begin_training(engine, cells, settings, axes, gaps, rule)
        return Fitter(**vars(training))


def _leading_blocks(fitter: Fitter) -> list[_Block]:
    if len(fitter.held) < _FEWEST_JUDGES:
        return []
    screened = screen(fitter, draw_up_shortlist(fitter).selection)
    if not screened:
        return []
    best_folded = None if fitter.settings.blocks else screen_folded(fitter)
    folding, others = best_folded or (None, [])
    entries = screened + others
    best = choose_members(
        fitter.held.values, [e.estimate for e in entries], fitter.effort.pilot_blocks, _LEAST_BLOCK_GAIN
    )
    blocks = []
    for at in best:
        is_folded = at >= len(screened)
        blocks.append(_Block(entries[at].configuration, entries[at].shifted, folding if is_folded else None))
    return blocks


def _quick_fits(fitter: Fitter, blocks: list[_Block]) -> list[Candidate[Any]]:
    """Those of the array as it is come first."""
    found: list[Candidate[Any]] = []
    for folding in sorted({block.folding for block in blocks}, key=bool):
        own = folded(fitter, folding) if folding else fitter
        terms = own.fit([quick_request(own, b.configuration, b.shifted) for b in blocks if b.folding == folding])
        judged = own.judge([[term] for term in terms])
        if folding:
            found += [Candidate(FoldedSum(folding, each.member), each.estimate, each.error) for each in judged]
        else:
            found += judged
    return found


def _fitted(fitter: Fitter, blocks: list[_Block], folds: int) -> tuple[Blend, HeldOut, list[Estimate]]:
    """A blend of quick fits without the first fold, and what such fits predict for each of the first `folds`."""
    held = fitter.on_folds(folds).held
    by_fold = [_quick_fits(replace(fitter, held=held.only(fold), fold=fold), blocks) for fold in range(1, folds + 1)]
    estimates = joined([[entry.estimate for entry in judged] for judged in by_fold])
    weights = learn_weights(held.values, estimates, held.holes)
    ensemble = Blend(members=tuple(entry.member for entry in by_fold[0]), weights=weights[:, None])
    return calibrated(ensemble, held.values, ensemble.combine(estimates)), held, estimates


def _estimate_at(cells: Cells, shared: tuple[Ensemble, Picks], _: int) -> np.ndarray:
    ensemble, indices = shared
    return ensemble.estimate(cells, Query(indices)).mean


def _find(window: Cells, shared: tuple[SpikeRule, Axes], _: int) -> tuple[Picks, np.ndarray, np.ndarray]:
    rule, axes = shared
    return rule.find(window, axes, whole(window.staged.shape))
