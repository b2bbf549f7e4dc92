"""The default method: prepare the data, hold cells out, let each kind of member propose fits, and blend the best."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from kpdask.basics import format_shape
from kpdask.engine.cells import Cells
from kpdask.engine.core import Engine
from kpdask.engine.progress import log
from kpdask.method.auto.blend.blender import Blender
from kpdask.method.auto.blend.gap_depth import depth_factors
from kpdask.method.auto.blend.held_out_errors import judge
from kpdask.method.auto.holdout.survey import begin_training
from kpdask.method.auto.prepare.choice import choose_preparation
from kpdask.method.auto.prepare.columns import Metadata
from kpdask.method.auto.prepare.outliers import list_outliers
from kpdask.method.auto.prepare.profile import gaps_to_mimic
from kpdask.method.members.kinds import MEMBER_KINDS
from kpdask.method.members.kronecker.search import KRONECKER
from kpdask.method.members.kronecker.sums import terms_of
from kpdask.method.model.blend import Blend
from kpdask.method.model.member import Estimate, Member
from kpdask.method.model.preparation import Preparation
from kpdask.method.model.prepared import Prepared, prepare
from kpdask.method.model.training import Candidate, Proposal, Training, Trial
from kpdask.method.model.validation import joined, predict_held_out
from kpdask.method.outcome import Outcome
from kpdask.method.settings import Settings


def fit_auto(engine: Engine, given: Cells, settings: Settings, metadata: Metadata | None = None) -> Outcome:
    step, staged = engine.journal.step, given.staged
    if not staged.deviation:
        return Outcome(Blend(fallback_variance=0.0), Preparation.plain(staged.mean, 1.0, staged.mean))
    preparation, found = step(partial(choose_preparation, engine, given, settings, metadata or Metadata()))
    if not preparation.scale[found.observed > 0].any():
        return Outcome(Blend(fallback_variance=0.0), replace(preparation, spikes=None))
    restaged = step(partial(prepare, engine, given, preparation))
    prepared = Prepared.of(given, preparation, restaged)
    outliers, first_outliers = list_outliers(engine, prepared)
    gaps = gaps_to_mimic(found, len(outliers))
    training, surveyed = begin_training(engine, prepared.cells, settings, preparation.axes, gaps)
    held = training.held
    log.info("Holding out 1 in %d cells, in holes of %s", held.rule.folds, ", ".join(map(format_shape, surveyed.holes)))

    # Whoever names the blocks, the rank or the terms asks for Kronecker products alone.
    kinds = [KRONECKER] if settings.blocks or settings.rank or settings.terms else MEMBER_KINDS
    proposals: list[Proposal] = []
    pool: list[Candidate[Member]] = []
    for kind in kinds:
        proposals.append(step(partial(kind.fit, replace(training, rivals=tuple(pool)))))
        pool += proposals[-1].members
    trials = [trial for proposal in proposals for trial in proposal.trials]
    trials += [_trial("finalists", entry.member, 1, entry.error) for entry in pool]
    ensemble, estimate = Blend(), Estimate(np.zeros(len(held)), np.ones(len(held)), np.ones(len(held), bool))
    if pool:
        blender = Blender(training, preparation.separate)
        sums = sorted((entry for entry in pool if terms_of([entry.member])), key=lambda entry: entry.error)
        if (folds := blender.folds_needed) > 1:
            training, pool = _on_more_folds(training, blender.choose(pool, generous=True), folds)
            blender, held = Blender(training, preparation.separate), training.held
        chosen = blender.choose(pool)
        ensemble, estimate = blender.fit(chosen)
        fewer = [blender.cross_fitted([entry.estimate for entry in chosen[:count]]) for count in range(1, len(chosen))]
        for count, (member, mean) in enumerate(zip(ensemble.members, [*fewer, estimate.mean], strict=True), 1):
            trials.append(_trial("blend", member, count, held.error(mean)))
        if sums and not terms_of(ensemble.members):
            # Programs count on a first term and its factors.
            ensemble = ensemble.with_reserve(sums[0].member)
    verdict, widening = judge(training, prepared, found, estimate, outliers)
    log.info("Fitting to all observed cells: %s", "; ".join(member.label for member in ensemble.members))
    ensemble = replace(ensemble, members=step(partial(_refit, replace(training, fold=0), ensemble.members)))
    if ensemble.members:
        verdict = verdict.deepened(*depth_factors(training, ensemble, estimate.variance))
    return Outcome(
        ensemble,
        replace(preparation, widening=widening),
        replace(verdict, oversized_gaps=surveyed.oversized),
        restaged,
        [scored for proposal in proposals for scored in proposal.selection],
        trials,
        outliers=int(outliers.sum()),
        first_outliers=first_outliers,
    )


def _on_more_folds(
    training: Training, pool: list[Candidate[Member]], folds: int
) -> tuple[Training, list[Candidate[Member]]]:
    """Each candidate is fitted again without each further fold, starting from where it stands."""
    wider, members = training.on_folds(folds), [entry.member for entry in pool]
    engine, held = training.engine, wider.held

    def predict(fold: int) -> list[Estimate]:
        refitted = _refit(replace(training, fold=fold), members)
        return predict_held_out(engine, training.cells, held, refitted, [fold] * len(members))

    log.info("Validating %d members on %d more folds", len(members), folds - 1)
    further = [engine.journal.step(partial(predict, fold)) for fold in range(2, folds + 1)]
    estimates = joined([[entry.estimate for entry in pool], *further])
    return wider, [
        Candidate(member, each, held.error(each.mean)) for member, each in zip(members, estimates, strict=True)
    ]


def _refit(training: Training, members: Sequence[Member]) -> tuple[Member, ...]:
    refitted = {}
    for kind in MEMBER_KINDS:
        if of_kind := [member for member in members if type(member) is kind.member]:
            refitted[kind.member] = iter(kind.refit(training, of_kind))
    return tuple(next(refitted[type(member)]) for member in members)


def _trial(stage: str, member: Member, count: int, error: float) -> Trial:
    return Trial(stage, member.label, sum(term.factors.rank for term in terms_of([member])), count, error)
