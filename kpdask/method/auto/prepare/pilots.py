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
from kpdask.method.auto.holdout.survey import begin_training
from kpdask.method.auto.prepare.profile import Profile, gaps_to_mimic
from kpdask.method.members.kronecker.fitter import Fitter
from kpdask.method.members.kronecker.folded import FoldedSum
from kpdask.method.members.kronecker.folded_search import folded, screen_folded
from kpdask.method.members.kronecker.screening import quick_request, screen, shortlist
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
_FEWEST_JUDGES = 50
# What a transform, or a scale for each column, must take off the error.
_MARGIN = 0.02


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
        leak = (1 + first.rule.cells_per_hole(candidates[0].axes.column)) / self.profile.observed.mean()
        may_log = mixture is None and any((each.form == LOGARITHM).any() for each in candidates)
        scores = [
            self._score(t, mixture is None, may_log) + (_MARGIN + leak) * c.separate + _MARGIN * c.form.any()
            for t, c in zip(tried, candidates, strict=True)
        ]
        log.debug("Preparations scored %s", np.round(np.subtract(scores, scores[0]), 3))
        best = int(np.argmin(np.round(scores, 6)))
        return candidates[best]

    def _losses(self, tried: _Tried) -> np.ndarray:
        """For each group, the logarithms of its mean squared error and of its squared mean absolute error."""
        counts = np.maximum(np.bincount(tried.groups, minlength=len(self.profile.observed)), 1)
        relative = np.abs(tried.misses) / self._deviations[tried.groups]
        means = (np.bincount(tried.groups, relative**power, len(counts)) / counts for power in (2, 1))
        return np.log([mean**power + 1e-12 for mean, power in zip(means, (1, 2), strict=True)])

    def _score(self, tried: _Tried, is_one_unit: bool, spans_decades: bool) -> float:
        """Squared and absolute errors count alike, in each group's deviations and, if they share one, in their unit.

        Where values may span decades those two see only the largest, so the geometric mean counts too.
        """
        deviations = self._deviations[tried.groups]
        sizes = [np.abs(tried.misses) / unit for unit in (deviations, deviations.max())[: 1 + is_one_unit]]
        means = [[np.mean(size**2), np.mean(size) ** 2, np.exp(2 * np.log(size + 1e-6).mean())] for size in sizes]
        return float(np.log(np.array(means)[:, : 2 + spans_decades] + 1e-12).mean())

    @property
    def _deviations(self) -> np.ndarray:
        scale = self.profile.scale[:, PLAIN]
        return np.where((scale > 0) & (self.profile.observed >= 5), scale, np.nanmax(scale) or 1.0)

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
        blocks, rule = first.blocks if first else _leading_blocks(fitter), fitter.held.rule
        if not blocks:
            return _Tried(np.empty(0), np.empty(0, int), np.empty(0), [], rule)
        ensemble, held, estimates = _fitted(fitter, blocks, 1 if at else fitter.folds_for_holes)
        axes, shape = preparation.axes, self.window.staged.shape
        real = np.ones(len(held), bool)
        if axes.angles and axes.column is not None:
            real = (held.indices[axes.column] < shape[axes.column]) & ~np.isin(held.indices[axes.column], axes.angles)
        groups = np.broadcast_to(axes.group_of(held.indices, shape), real.shape)[real]
        mean, variance, _ = ensemble.combine(estimates)
        filled = preparation.bounded(preparation.back(groups, mean[real], variance[real])[0], groups)
        misses = filled - preparation.back(groups, held.values[real], None)[0]
        at = at or tuple(index[:0] for index in held.indices)
        (estimate,) = self.engine.each("Validating", _estimate_at, (ensemble, at), [0], fitter.cells)
        return _Tried(misses, groups, preparation.back(axes.group_of(at, shape), estimate, None)[0], blocks, rule)

    def _fitter(self, preparation: Preparation, rule: FoldRule | None) -> Fitter:
        engine, shape, axes = self.engine, self.window.staged.shape, preparation.axes
        blocks = tuple(block for block in self.settings.blocks if all(map(operator.le, block, shape)))
        settings = Settings(seed=self.settings.seed, blocks=blocks, work=self.settings.work.for_pilots)
        cells = Prepared.of(self.window, preparation, prepare(engine, self.window, preparation)).cells
        cells = replace(cells, folds=engine.journal.fresh_name(FOLDS))
        gaps = gaps_to_mimic(self.profile, axes.columns_in(shape))
        return Fitter(**vars(begin_training(engine, cells, settings, axes, gaps, rule)[0]))


def _leading_blocks(fitter: Fitter) -> list[_Block]:
    if len(fitter.held) < _FEWEST_JUDGES or not (screened := screen(fitter, shortlist(fitter))):
        return []
    folding, others = (None if fitter.settings.blocks else screen_folded(fitter)) or (None, [])
    entries = screened + others
    best = choose_members(fitter.held.values, [e.estimate for e in entries], fitter.effort.pilot_blocks, 0.01)
    return [
        _Block(entries[at].configuration, entries[at].shifted, folding if at >= len(screened) else None) for at in best
    ]


def _quick_fits(fitter: Fitter, blocks: list[_Block]) -> list[Candidate[Any]]:
    """Those of the array as it is come first."""
    found: list[Candidate[Any]] = []
    for folding in sorted({block.folding for block in blocks}, key=bool):
        own = folded(fitter, folding) if folding else fitter
        terms = own.fit([quick_request(own, b.configuration, b.shifted) for b in blocks if b.folding == folding])
        judged = own.judge([[term] for term in terms])
        found += [Candidate(FoldedSum(folding, e.member), e.estimate, e.error) if folding else e for e in judged]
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
    return shared[0].estimate(cells, Query(shared[1])).mean


def _find(window: Cells, shared: tuple[SpikeRule, Axes], _: int) -> tuple[Picks, np.ndarray, np.ndarray]:
    return shared[0].find(window, shared[1], whole(window.staged.shape))
