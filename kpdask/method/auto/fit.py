"""The default method: hold cells out, let each kind of member propose fits, and blend the best."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from math import prod

import numpy as np

from kpdask.basics import format_shape
from kpdask.engine.cells import Cells
from kpdask.engine.core import Engine
from kpdask.engine.progress import log
from kpdask.kernels.folds import FoldRule
from kpdask.method.auto.kinds import KINDS
from kpdask.method.auto.survey import survey
from kpdask.method.auto.weights import choose_members, learn_gain, learn_weights, least_gain
from kpdask.method.model.blend import Blend, blend
from kpdask.method.model.ensemble import Ensemble, calibrated
from kpdask.method.model.kronecker.sums import terms_of
from kpdask.method.model.member import Estimate, Member
from kpdask.method.model.training import Judged, Training, Trial
from kpdask.method.model.validation import VALIDATION_FOLD, HeldOut, hold_out
from kpdask.method.outcome import Outcome
from kpdask.method.paper.criterion import criterion_cells
from kpdask.method.settings import DEBIASED, Settings


def fit_auto(engine: Engine, cells: Cells, settings: Settings) -> Outcome:
    cells, step = criterion_cells(cells, DEBIASED), engine.journal.step
    staged = cells.staged
    ensemble: Ensemble = Blend(
        (), (), cells.centre, cells.scale, staged.mean, fallback_variance=float(staged.deviation > 0)
    )
    if not staged.deviation:
        return Outcome(ensemble, [], [], 0, 0.0, 0.0, [])
    found = step(partial(survey, engine, cells, settings))
    folds = settings.folds or settings.effort.folds(staged.observed, scattered=prod(found.holes[0]) == 1)
    rule = FoldRule(staged.shape, folds, found.holes, found.shares, settings.seed)
    held = step(partial(hold_out, engine, cells, settings, rule, VALIDATION_FOLD))
    log.info("Holding out 1 in %d cells, in holes of %s", folds, ", ".join(map(format_shape, found.holes)))
    training = Training(engine, cells, settings, held, VALIDATION_FOLD, found.periods, found.seasons)

    proposals = [step(partial(kind.fit, training)) for kind in KINDS]
    selection = [scored for proposal in proposals for scored in proposal.selection]
    trials = [trial for proposal in proposals for trial in proposal.trials]
    pool = [entry for proposal in proposals for entry in proposal.members]
    if not pool:
        return Outcome(ensemble, selection, trials, len(held), held.error(0.0), held.error(0.0), [])
    trials += [_trial("finalists", entry.member, 1, entry.error) for entry in pool]

    chosen = _choose(training, pool)
    estimates, members = [entry.estimate for entry in chosen], [entry.member for entry in chosen]
    for count, member in enumerate(members, 1):
        error = _cross_fitted_error(held, estimates[:count])
        trials.append(_trial("blend", member, count, error))
    weights, gain = _weigh(held, estimates, np.ones(len(held), bool))
    ensemble = replace(ensemble, members=tuple(members), weights=tuple(weights), gain=gain)
    ensemble = calibrated(ensemble, held.values, ensemble.combine(estimates))
    log.info("Fitting to all observed cells: %s", "; ".join(member.label for member in members))
    ensemble = replace(ensemble, members=step(partial(_refit, replace(training, fold=0), members)))
    return Outcome(ensemble, selection, trials, len(held), error, held.error(0.0), [], found.oversized)


def _refit(training: Training, members: list[Member]) -> tuple[Member, ...]:
    refitted = {k.member: iter(k.refit(training, [m for m in members if type(m) is k.member])) for k in KINDS}
    return tuple(next(refitted[type(member)]) for member in members)


def _trial(stage: str, member: Member, count: int, error: float) -> Trial:
    return Trial(stage, member.label, sum(term.factors.rank for term in terms_of([member])), count, error)


def _choose(training: Training, pool: list[Judged[Member]]) -> list[Judged[Member]]:
    terms, estimates = training.settings.terms, [entry.estimate for entry in pool]
    if terms is None:
        most, gain = training.effort.members, least_gain(training)
        return [pool[at] for at in choose_members(training.held.values, estimates, most, gain)]
    chosen: list[Judged[Member]] = []
    for at in choose_members(training.held.values, estimates, terms, -np.inf):
        if len(terms_of(entry.member for entry in [*chosen, pool[at]])) <= terms:
            chosen.append(pool[at])
    return chosen


def _weigh(held: HeldOut, estimates: Sequence[Estimate], where: np.ndarray) -> tuple[list[float], float]:
    values, parts = (
        held.values[where],
        [Estimate(*(array[where] for array in estimate)) for estimate in estimates],
    )
    holes = held.holes * np.count_nonzero(where) / max(1, len(held))
    weights = learn_weights(values, parts, holes)
    return weights, learn_gain(values, blend(parts, weights).mean, holes)


def _cross_fitted_error(held: HeldOut, estimates: Sequence[Estimate]) -> float:
    """Each half of the held-out cells is predicted with weights that were learned on the other half."""
    first, predicted = held.rule.halves(held.indices), np.zeros(len(held))
    for half in (first, ~first):
        weights, gain = _weigh(held, estimates, ~half)
        predicted[half] = gain * blend(estimates, weights).mean[half]
    return held.error(predicted)
