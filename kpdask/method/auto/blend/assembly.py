"""The blending step of the default method: from all the candidates to one blend, and the record of how it grew."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from kpdask.engine.progress import log
from kpdask.method.auto.blend.blender import Blender
from kpdask.method.auto.proposals import refit_members
from kpdask.method.members.kronecker.sums import is_ordinary, terms_of
from kpdask.method.members.series.walks import Walks
from kpdask.method.model.blend import Blend
from kpdask.method.model.ensemble import calibrated
from kpdask.method.model.member import Estimate, Member
from kpdask.method.model.training import Candidate, Proposal, Training, Trial
from kpdask.method.model.validation import VALIDATION_FOLD, HeldOut, joined, predict_held_out

# A gain is real from this many standard errors. Data are taken for noise if so many holes show none.
_FEWEST_HOLES = 100
_SIGNIFICANCE = 3
# Another block may beat ordinary low rank by this factor through chance alone.
_NEARLY_AS_GOOD = 1.2
# A member with so many times the blend's error is far behind.
_FAR_BEHIND = 1.5


@dataclass(frozen=True)
class Blended:
    training: Training
    """It holds out more folds than at first, if the weights needed them."""
    ensemble: Blend
    estimate: Estimate
    """Of the held-out cells."""
    trials: list[Trial]


def blend_candidates(training: Training, proposal: Proposal, separate: bool) -> Blended:
    """`separate` says whether each column has a level and a scale of its own."""
    pool = proposal.members
    count = len(training.held)
    the_mean = Estimate(np.zeros(count), np.ones(count), np.ones(count, bool))
    if not pool:
        return Blended(training, Blend(), the_mean, [])
    trials = [_trial("finalists", candidate.member, 1, candidate.error) for candidate in pool]
    kronecker_sums = [candidate for candidate in pool if terms_of([candidate.member])]
    if kronecker_sums and _is_noise(training, proposal):
        reserve = min(kronecker_sums, key=lambda candidate: candidate.error)
        ensemble = Blend(members=(reserve.member,), weights=np.zeros((1, 1)), gain=np.zeros(1))
        ensemble = calibrated(ensemble, training.held.values, ensemble.combine([reserve.estimate]))
        return Blended(training, ensemble, ensemble.combine([reserve.estimate]), trials)

    blender = Blender(training, separate)
    folds = blender.folds_needed
    if folds > 1:
        leading = blender.choose(pool, generous=True)
        leading += [walks for walks in _walks_among(pool) if not _walks_among(leading)]
        training, pool = _on_more_folds(training, leading, folds)
        blender = Blender(training, separate)
    chosen = blender.choose(pool)
    ensemble, estimate = blender.fit(chosen)
    for walks in _walks_among(pool):
        if not _is_clearly_better(training.held, estimate, walks.estimate):
            chosen = [walks]
            ensemble, estimate = replace(blender, may_shrink=False).fit(chosen)
    trials += _growth(blender, chosen, estimate)

    spare = _spare_term(training, ensemble, kronecker_sums, min(candidate.error for candidate in pool))
    if spare is not None:
        ensemble = ensemble.with_reserve(spare.member)
    return Blended(training, ensemble, estimate, trials)


def _walks_among(pool: list[Candidate[Member]]) -> list[Candidate[Member]]:
    return [each for each in pool if isinstance(each.member, Walks) and each.member.wanders]


def _is_clearly_better(held: HeldOut, estimate: Estimate, rival: Estimate) -> bool:
    """Series that wander seem alike by chance, and some blend of other members always seems to gain by that."""
    numbers = held.hole_numbers
    _, holes = np.unique(numbers, return_inverse=True)
    own, of_rival = (np.bincount(holes, (held.values - each.mean) ** 2) for each in (estimate, rival))
    if _is_significant(of_rival - own):
        return True
    # A few wild holes can hide a large gain, or be all of it. So each also counts alike.
    shares = (of_rival - own) / np.maximum(of_rival + own, np.finfo(float).tiny)
    return bool(of_rival.sum() > _FAR_BEHIND * own.sum()) and _is_significant(shares)


def _is_significant(gains: np.ndarray) -> bool:
    return bool(gains.sum() > _SIGNIFICANCE * np.linalg.norm(gains - gains.mean()))


def _spare_term(
    training: Training, ensemble: Blend, sums: list[Candidate[Member]], least_error: float
) -> Candidate[Member] | None:
    """One to keep in reserve. Programs count on a first term, and a matrix's new rows on ordinary low rank."""
    by_error = sorted(sums, key=lambda candidate: candidate.error)
    is_matrix = len(training.cells.staged.shape) == 2
    if is_matrix and not training.settings.names_terms and not any(map(is_ordinary, ensemble.members)):
        for candidate in by_error:
            if is_ordinary(candidate.member) and candidate.error < _NEARLY_AS_GOOD * least_error:
                return candidate
    return None if terms_of(ensemble.members) else next(iter(by_error), None)


def _is_noise(training: Training, proposal: Proposal) -> bool:
    """Whether no block stood out from the noise, and no candidate beats the mean on enough cells to have shown it."""
    held = training.held
    if proposal.residual is None or not proposal.residual.is_of_data or held.holes < _FEWEST_HOLES:
        return False
    if training.settings.names_terms:
        return False
    gains = (held.values**2 - (held.values - candidate.estimate.mean) ** 2 for candidate in proposal.members)
    return not any(gain.mean() > _SIGNIFICANCE * gain.std() / held.holes**0.5 for gain in gains)


def _on_more_folds(
    training: Training, pool: list[Candidate[Member]], folds: int
) -> tuple[Training, list[Candidate[Member]]]:
    """Each candidate is fitted again without each further fold, starting from where it stands."""
    wider = training.on_folds(folds)
    members = [candidate.member for candidate in pool]

    def predict(fold: int) -> list[Estimate]:
        refitted = refit_members(replace(training, fold=fold), members)
        return predict_held_out(training.engine, training.cells, wider.held, refitted, [fold] * len(members))

    log.info("Validating %d members on %d more folds", len(members), folds - 1)
    by_fold = [[candidate.estimate for candidate in pool]]
    for fold in range(VALIDATION_FOLD + 1, folds + 1):
        by_fold.append(training.engine.journal.step(partial(predict, fold)))
    pairs = zip(members, joined(by_fold), strict=True)
    return wider, [Candidate(member, estimate, wider.held.error(estimate.mean)) for member, estimate in pairs]


def _growth(blender: Blender, chosen: list[Candidate[Member]], estimate: Estimate) -> list[Trial]:
    """The blend's error after each member joins it. `estimate` is that of all together."""
    trials = []
    for count, newest in enumerate(chosen, 1):
        if count < len(chosen):
            mean = blender.cross_fitted([candidate.estimate for candidate in chosen[:count]])
        else:
            mean = estimate.mean
        trials.append(_trial("blend", newest.member, count, blender.training.held.error(mean)))
    return trials


def _trial(stage: str, member: Member, count: int, error: float) -> Trial:
    rank = sum(term.factors.rank for term in terms_of([member]))
    return Trial(stage, member.label, rank, count, error)
