"""Kronecker sums as a kind of member: the pursuit of aligned products, and the screening of local blocks."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from math import inf

from kpdask.engine.progress import log
from kpdask.geometry.candidates import may_shift
from kpdask.geometry.configuration import Configuration
from kpdask.geometry.plan import solves_exactly
from kpdask.kernels.hollow import ABOVE_NOISE
from kpdask.method.members.kronecker.finalists import finalists, local_hybrids, with_covariances
from kpdask.method.members.kronecker.fitter import Fitter
from kpdask.method.members.kronecker.passes import write_residual
from kpdask.method.members.kronecker.pattern_fit import with_pattern
from kpdask.method.members.kronecker.progress import Progress
from kpdask.method.members.kronecker.pursuit import Pursuit
from kpdask.method.members.kronecker.race import Race
from kpdask.method.members.kronecker.refitting import refit_sums
from kpdask.method.members.kronecker.scouting import Scout
from kpdask.method.members.kronecker.screening import Screened, screen, screen_blocks, without_outshifted
from kpdask.method.members.kronecker.shortlist import Shortlist, draw_up_shortlist
from kpdask.method.members.kronecker.sums import KroneckerSum
from kpdask.method.members.kronecker.term import Term
from kpdask.method.model.selection import choose_members
from kpdask.method.model.training import RANK, Candidate, MemberKind, Proposal, ResidualScore, Training, Trial

# An aligned block is pursued if its quick fit has less than this many times the least error, or adds this to a blend.
_WITHIN_REACH = 1.5
_ADDS = 0.01
# With this many cells in a row for each component, a covariance has nothing to add to the variances.
_LONG_ROW = 20
# The pursuit's residual stands for the fill's if its error is within this factor of the least.
_LEADS = 1.02


def _fit(training: Training) -> Proposal:
    fitter = Fitter(**vars(training))
    step = training.engine.journal.step
    shortlist = step(partial(draw_up_shortlist, training))
    if _is_settled_by_samples(fitter):
        return _fit_as_given(fitter, shortlist)
    continued: list[Candidate[KroneckerSum]] = []
    if _is_pursuit_first(fitter):
        pursued = step(partial(_pursue, fitter, shortlist, inf))
        beside_pursuit = _with_rivals(fitter, pursued)
        leaders = shortlist.selection if _needs_covariances(fitter, pursued) else None
        terms = _terms_of(pursued)
        if leaders is not None and len(terms) == 1 and fitter.dwarfs_thorough_fits and not fitter.settings.terms:
            # Fits to samples would not catch up with this one.
            continued = step(partial(with_covariances, fitter, terms[0]))
            leaders = None
        is_finished = leaders is None and _leaves_nothing_local(pursued)
        screened = [] if is_finished else step(partial(screen, beside_pursuit, leaders))
    else:
        screened = step(partial(screen, fitter, shortlist.selection))
        to_beat = min([entry.error for entry in screened] + [rival.error for rival in fitter.rivals], default=inf)
        pursued = step(partial(_pursue, fitter, shortlist, to_beat)) if _may_pay(fitter, screened) else []
        beside_pursuit = _with_rivals(fitter, pursued)
    log.info("Screened %d configurations", len(screened))

    sums = [progress.best for progress in pursued if progress.best is not None]
    pool = _distinct([*step(partial(finalists, beside_pursuit, screened, bool(sums))), *sums, *continued])
    pool += step(partial(local_hybrids, fitter, pool, screened))
    pool += step(partial(with_pattern, fitter, pool))
    trials = [Trial("screening", entry.label, entry.rank, 1, entry.error) for entry in screened]
    trials += [trial for progress in pursued for trial in progress.trials]
    return Proposal(pool, trials, shortlist.selection, _residual_score(fitter, pursued, pool))


def _is_settled_by_samples(fitter: Fitter) -> bool:
    """With the blocks and a low rank given there is nothing to pursue, and on many cells that costs many passes."""
    settings = fitter.settings
    if not (settings.blocks and settings.rank and fitter.dwarfs_thorough_fits):
        return False
    is_usual_rank = settings.rank <= fitter.effort.growth[-1].rank
    shape = fitter.cells.staged.shape
    widest = max(Configuration.of(shape, block).columns for block in settings.blocks)
    return is_usual_rank and solves_exactly(widest, settings.rank)


def _fit_as_given(fitter: Fitter, shortlist: Shortlist) -> Proposal:
    step = fitter.engine.journal.step
    screened = step(partial(screen, fitter, shortlist.selection))
    pool = step(partial(finalists, fitter, screened, False))
    trials = [Trial("screening", entry.label, entry.rank, 1, entry.error) for entry in screened]
    best = min(pool, key=lambda candidate: candidate.error)
    (term,) = best.member.terms
    residual = step(partial(_score_left_by, fitter, term, best.error)) if term.shifts == 1 else None
    return Proposal(pool, trials, shortlist.selection, residual)


def _score_left_by(fitter: Fitter, term: Term, error: float) -> ResidualScore | None:
    """In the term's own block, on a sample. It shows whether the given rank is too low."""
    cells = fitter.cells
    configuration = term.configuration
    residual = cells.using(write_residual(fitter.engine, cells, [term]))
    spent = term.factors.rank * (configuration.rows + configuration.columns) / cells.staged.observed
    race = Race(fitter, residual, [configuration], {configuration}, spent=spent)
    (standing,) = race.run(race.sizes(passes=1)[-1:])
    if not standing.is_clear:
        return ResidualScore(standing.over_noise)
    # Where rows are short, the residual of the fitted cells looks like structure, so held-out cells must confirm it.
    higher = replace(fitter, settings=replace(fitter.settings, rank=term.factors.rank + 1))
    if any(entry.error < (1 - _ADDS) * error for entry in screen_blocks(higher, [], leaders=[configuration])):
        return ResidualScore(standing.over_noise, RANK)
    return None


def _is_pursuit_first(fitter: Fitter) -> bool:
    """Where time counts and no other kind has found anything, quick fits would only put it off."""
    return fitter.effort.member_gain > 0 and not any(fitter.held.has_skill(rival.error) for rival in fitter.rivals)


def _may_pay(fitter: Fitter, screened: list[Screened]) -> bool:
    """Whether some aligned block is near enough to the other fits, or unlike enough."""
    if all(entry.shifted for entry in screened):
        return True
    if fitter.are_hopeless(screened):
        return False
    aligned = [entry for entry in without_outshifted(screened) if not entry.shifted]
    fits: list[Screened | Candidate] = [*aligned, *(entry for entry in screened if entry.shifted), *fitter.rivals]
    if any(entry.error < _WITHIN_REACH * min(fit.error for fit in fits) for entry in aligned):
        return True
    return min(choose_members(fitter.held.values, [fit.estimate for fit in fits], 2, _ADDS)) < len(aligned)


def _pursue(fitter: Fitter, shortlist: Shortlist, to_beat: float) -> list[Progress]:
    """One pursuit. With a given rank it has one term, so several terms take one each."""
    settings = fitter.settings
    if not (len(fitter.held) and shortlist.standings):
        return []
    if not settings.rank:
        scout = Scout(fitter, is_ordinary_first=shortlist.is_ordinary_first)
        return [Pursuit(scout, to_beat).run(shortlist.sides, shortlist.standings)]
    pursued = []
    for standing in shortlist.standings[: settings.terms or 1]:
        only = standing.configuration if settings.terms else None
        pursuit = Pursuit(Scout(fitter, only), inf)
        progress = pursuit.run(shortlist.sides, [standing] if only else shortlist.standings)
        pursued.append(pursuit.at_given_rank(progress, standing.configuration))
    return pursued


def _with_rivals(fitter: Fitter, pursued: Sequence[Progress]) -> Fitter:
    sums = [progress.best for progress in pursued if progress.best is not None]
    return replace(fitter, rivals=(*fitter.rivals, *sums))


def _terms_of(pursued: Sequence[Progress]) -> list[Term]:
    return [term for progress in pursued for term in progress.terms]


def _needs_covariances(fitter: Fitter, pursued: Sequence[Progress]) -> bool:
    """Whether aligned blocks should also be fitted by the exact solver, which does better on short rows."""
    terms = _terms_of(pursued)
    if not terms or fitter.settings.terms:
        return True
    observed = fitter.cells.staged.observed
    lone = terms[0]
    has_short_rows = observed < _LONG_ROW * lone.factors.rank * lone.configuration.rows
    return has_short_rows and solves_exactly(lone.configuration.columns, lone.factors.rank)


def _leaves_nothing_local(pursued: Sequence[Progress]) -> bool:
    """Whether the residual is noise, and no term has a block that might do better shifted."""
    first = pursued[0]
    is_noise = first.score is not None and first.score.over_noise <= ABOVE_NOISE
    return is_noise and not any(may_shift(each.shape, each.block) for each in first.configurations)


def _distinct(pool: list[Candidate[KroneckerSum]]) -> list[Candidate[KroneckerSum]]:
    """The better of two fits of the same blocks."""
    best: dict[str, Candidate[KroneckerSum]] = {}
    for candidate in pool:
        label = candidate.member.label
        if label not in best or candidate.error < best[label].error:
            best[label] = candidate
    return list(best.values())


def _residual_score(fitter: Fitter, pursued: Sequence[Progress], pool: Sequence[Candidate]) -> ResidualScore | None:
    if not pursued:
        return None
    first = pursued[0]
    error = fitter.held.error(0.0) if first.best is None else first.best.error
    if first.score is None or any(_LEADS * fit.error < error for fit in (*fitter.rivals, *pool)):
        return None
    return replace(first.score, is_of_data=first.best is None)


KRONECKER = MemberKind(KroneckerSum, _fit, refit_sums)
