"""Quick fits to one window of the data, which compare scalings and transforms, and put suspected spikes on trial."""

import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from kpdask.basics import whole
from kpdask.engine.cells import FOLDS, Cells
from kpdask.engine.core import Engine
from kpdask.engine.progress import log
from kpdask.geometry.axes import Axes
from kpdask.geometry.configuration import Configuration
from kpdask.geometry.panels import Picks
from kpdask.kernels.folds import FoldRule
from kpdask.method.auto.fitter import Fitter
from kpdask.method.auto.profile import Profile, gaps_to_mimic
from kpdask.method.auto.screening import quick_request, screen, shortlist
from kpdask.method.auto.survey import begin_training
from kpdask.method.auto.weights import choose_members, learn_weights
from kpdask.method.model.blend import Blend
from kpdask.method.model.ensemble import Ensemble, calibrated
from kpdask.method.model.member import Query
from kpdask.method.model.preparation import PLAIN, Preparation
from kpdask.method.model.prepared import Prepared, prepare
from kpdask.method.model.spikes import SpikeRule
from kpdask.method.settings import Settings

# Suspects are real if a fit goes this share of the way to those that it has not seen.
_FORESEEN = 0.3
_FEWEST_JUDGES = 50
# What a transform, or a scale for each column, must take off the error.
_MARGIN = 0.02


@dataclass(frozen=True)
class _Tried:
    misses: np.ndarray
    """At the held-out cells, in the data's units."""
    groups: np.ndarray
    probed: np.ndarray
    """The estimate at the cells that were asked for."""
    blocks: list[tuple[Configuration, bool]]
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
        leak = 2 * len(self.profile.observed) / self.profile.observed.sum()
        scores = [
            self._score(t, mixture is None) + (_MARGIN + leak) * c.separate + _MARGIN * c.form.any()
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

    def _score(self, tried: _Tried, is_one_unit: bool) -> float:
        """Squared and absolute errors count alike, in each group's deviations and, if they share one, in their unit."""
        deviations = self._deviations[tried.groups]
        sizes = [np.abs(tried.misses) / unit for unit in (deviations, deviations.max())[: 1 + is_one_unit]]
        return float(np.mean([np.log([np.mean(size**2) + 1e-12, np.mean(size) ** 2 + 1e-12]) for size in sizes]))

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
        engine, shape, axes = self.engine, self.window.staged.shape, replace(preparation.axes, steps=None)
        preparation, effort = replace(preparation, axes=axes), self.settings.effort.for_pilots
        blocks = tuple(block for block in self.settings.blocks if all(map(operator.le, block, shape)))
        settings = Settings(seed=self.settings.seed, blocks=blocks, effort=effort)
        cells = Prepared.of(self.window, preparation, prepare(engine, self.window, preparation)).cells
        cells = replace(cells, folds=engine.journal.fresh_name(FOLDS))
        gaps = gaps_to_mimic(self.profile, axes.columns_in(shape))
        fitter = Fitter(**vars(begin_training(engine, cells, settings, axes, gaps, first.rule if first else None)[0]))
        held, chosen = fitter.held, first.blocks if first else []
        if first is None and len(held) >= _FEWEST_JUDGES:
            screened = screen(fitter, shortlist(fitter))
            best = (
                choose_members(held.values, [entry.estimate for entry in screened], effort.pilot_blocks, 0.01)
                if screened
                else []
            )
            chosen = [(screened[at].configuration, screened[at].shifted) for at in best]
        if not chosen:
            return _Tried(np.empty(0), np.empty(0, int), np.empty(0), [], held.rule)
        judged = fitter.judge([[term] for term in fitter.fit([quick_request(fitter, *each) for each in chosen])])
        estimates = [entry.estimate for entry in judged]
        weights = learn_weights(held.values, estimates, held.holes)
        ensemble = Blend(members=tuple(entry.member for entry in judged), weights=weights[:, None])
        ensemble = calibrated(ensemble, held.values, ensemble.combine(estimates))
        mean, variance, _ = ensemble.combine(estimates)
        real = np.ones(len(held), bool)
        if axes.angles and axes.column is not None:
            real = (held.indices[axes.column] < shape[axes.column]) & ~np.isin(held.indices[axes.column], axes.angles)
        groups = np.broadcast_to(axes.group_of(held.indices, shape), real.shape)[real]
        filled = preparation.bounded(preparation.back(groups, mean[real], variance[real])[0], groups)
        misses = filled - preparation.back(groups, held.values[real], None)[0]
        at = at or tuple(index[:0] for index in held.indices)
        (estimate,) = engine.each("Validating", _estimate_at, (ensemble, at), [0], cells)
        return _Tried(misses, groups, preparation.back(axes.group_of(at, shape), estimate, None)[0], chosen, held.rule)


def _estimate_at(cells: Cells, shared: tuple[Ensemble, Picks], _: int) -> np.ndarray:
    return shared[0].estimate(cells, Query(shared[1])).mean


def _find(window: Cells, shared: tuple[SpikeRule, Axes], _: int) -> tuple[Picks, np.ndarray, np.ndarray]:
    return shared[0].find(window, shared[1], whole(window.staged.shape))
