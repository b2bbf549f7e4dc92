"""Grow a sum of terms for as long as the evidence asks for it.

Each step scores every block on the residual, adds the leader's strongest components, and is undone unless it helps on
held-out cells. The pursuit ends when the residual looks like noise, or when more work no longer pays.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

from kpdask.basics import format_shape
from kpdask.engine.cells import Cells
from kpdask.engine.progress import log
from kpdask.geometry.configuration import Configuration
from kpdask.method.members.kronecker.backfitting import beside, descend, matrix_for, parameters, settle
from kpdask.method.members.kronecker.descent import SEARCH_TOLERANCE
from kpdask.method.members.kronecker.growth import Finding, examine, find_directions, grow
from kpdask.method.members.kronecker.passes import write_residual
from kpdask.method.members.kronecker.progress import EXACT, Progress, gains
from kpdask.method.members.kronecker.race import Standing
from kpdask.method.members.kronecker.scouting import Scout, contenders, tied, twins
from kpdask.method.members.kronecker.sides import Sides
from kpdask.method.members.kronecker.term import Term
from kpdask.method.model.training import EFFORT, MEMORY, RANK, ResidualScore, Training

# Blocks in a row that may fail.
_PATIENCE = 3
# The terms of twins begin as mixtures, which take some rounds to come apart.
_TWIN_ROUNDS = 4
# A step pays if it removes this share of the error that the parameters cause, as far as they take a tenth of the cells.
_PAYING_SHARE = 0.02
_MOST_SPENT = 0.1
# Below this many times the score of noise, the held-out gain must also be this many standard errors.
_BEYOND_DOUBT = 2.0
_SIGNIFICANCE = 1.5
# The strongest components come first, so a sum that this many more such steps would leave behind cannot catch up.
_STEPS_TO_CATCH_UP = 8


@dataclass(frozen=True)
class Pursuit:
    scout: Scout
    to_beat: float
    """The least error of any other fit."""

    @property
    def training(self) -> Training:
        return self.scout.training

    def run(self, sides: Sides, standings: list[Standing]) -> Progress:
        """From the standings on the data themselves. Each term is then tested for being a look-alike."""
        journal = self.training.engine.journal
        progress = self._to_the_end(Progress(sides), standings)
        tested: set[Configuration] = set()
        while untested := [each for each in self._suspects(progress) if each not in tested]:
            tested.add(untested[-1])
            earlier = progress
            progress = journal.step(partial(self._exchanged, earlier, untested[-1]))
            journal.supersede(earlier, but=progress)
        return progress

    def _to_the_end(self, progress: Progress, standings: list[Standing], kept: Progress | None = None) -> Progress:
        """`kept` is another that is still needed."""
        journal = self.training.engine.journal
        known: list[Standing] | None = standings
        while progress.score is None:
            earlier = progress
            progress = journal.step(partial(self._step, earlier, known))
            journal.supersede(earlier, but=(progress, kept))
            known = None
        return progress

    def _step(self, progress: Progress, standings: list[Standing] | None) -> Progress:
        if progress.best is not None and progress.best.error < EXACT:
            return replace(progress, score=ResidualScore(0.0))
        progress, standings, findings = self._look(progress, standings)
        over_noise = _over_noise(findings, standings)
        promising = [finding for finding in findings if finding.wanted]
        if not promising and not tied(standings):
            return self._ended(progress, ResidualScore(over_noise))
        limits = [self._limit(progress, finding.matrix.configuration) for finding in promising]
        if promising and all(limits):
            return self._ended(progress, ResidualScore(over_noise, limits[0]))
        has_twins = bool(twins(standings))
        free = [finding for finding, limit in zip(promising, limits, strict=True) if not limit]
        tried = [self._grown(progress, finding, has_twins) for finding in free]
        paying = [each for each in tried if self._pays(progress, each, over_noise)]
        if not paying:
            return self._after_failure(progress, findings, over_noise)
        best = max(paying, key=lambda each: gains(self.training, progress, each).mean())
        return self._after_success(progress, best, over_noise)

    def _look(
        self, progress: Progress, standings: list[Standing] | None
    ) -> tuple[Progress, list[Standing], list[Finding]]:
        """What is left in the blocks that lead, by the `standings` if they are known."""
        if standings is None and self.scout.is_ordinary_first and len(progress.terms) == 1:
            standings = []
            own = [] if progress.is_settled else self._findings(progress, standings)
            if any(finding.wanted for finding in own):
                return progress, standings, own
        if standings is None:
            standings = self.scout.first_look(progress, self._left_by(progress.terms))
        if tied(standings):
            return progress, standings, self._findings(progress, standings)
        return self._closer_look(self._settled(progress), standings)

    def _findings(self, progress: Progress, standings: list[Standing]) -> list[Finding]:
        return [self._examine(progress, each) for each in contenders(progress, standings)]

    def _closer_look(
        self, progress: Progress, standings: list[Standing]
    ) -> tuple[Progress, list[Standing], list[Finding]]:
        """When small samples show nothing. A lone term's own block comes first: all its cells are at hand."""
        own = self._findings(progress, standings) if len(progress.terms) == 1 else []
        if any(finding.wanted for finding in own) or (own and not self.scout.has_last_look):
            return progress, standings, own
        progress, standings = self.scout.last_look(progress, self._left_by(progress.terms))
        if own and not tied(standings):
            return progress, standings, own
        return progress, standings, self._findings(progress, standings)

    def _left_by(self, terms: Sequence[Term]) -> Cells:
        training = self.training
        return training.cells.using(write_residual(training.engine, training.cells, terms))

    def _examine(self, progress: Progress, configuration: Configuration) -> Finding:
        matrix = progress.matrix
        if matrix is None or matrix.configuration != configuration:
            matrix = matrix_for(self.training, progress.terms, configuration)
        room = self._room(progress, configuration)
        return examine(
            self.training, progress.terms, matrix, progress.streak_of(configuration), room, progress.is_settled
        )

    def _room(self, progress: Progress, configuration: Configuration) -> int:
        """For more components. The terms share the memory."""
        taken = sum(term.factors.mean.size for term in beside(progress.terms, configuration))
        most = self.training.engine.budget.highest_linear_rank(configuration.columns, taken)
        return (self.training.settings.rank or most) - progress.rank_of(configuration)

    def _limit(self, progress: Progress, configuration: Configuration) -> str:
        """What keeps the configuration from growing, if anything."""
        if self._room(progress, configuration) <= 0:
            return RANK if self.training.settings.rank else MEMORY
        return EFFORT if progress.is_effort_spent else ""

    def _grown(self, progress: Progress, finding: Finding, has_twins: bool) -> Progress:
        configuration = finding.matrix.configuration
        room = self._room(progress, configuration)
        count = min(finding.wanted, room)
        if has_twins and not finding.is_bold:
            # The next component may be the twin's.
            count = 1
        is_all = count == room or (count == finding.wanted and finding.is_all)
        terms = grow(self.training, progress.terms, finding, count, is_all, _TWIN_ROUNDS if has_twins else 1)
        is_alone = not beside(progress.terms, configuration)
        return replace(
            progress.with_terms(self.training, terms),
            matrix=finding.matrix if is_alone else None,
            grown=(*progress.grown, configuration),
            is_settled=is_all and is_alone,
        )

    def _settled(self, progress: Progress) -> Progress:
        if progress.is_settled:
            return progress
        if progress.matrix is None:
            terms = settle(self.training, progress.terms, SEARCH_TOLERANCE)
        else:
            term = descend(self.training, progress.matrix, progress.terms[0], [], SEARCH_TOLERANCE)
            terms = [term] if term.factors.rank else []
        return replace(progress.with_terms(self.training, terms), is_settled=True)

    def _pays(self, before: Progress, after: Progress, over_noise: float) -> bool:
        configuration = after.grown[-1]
        if after.rank_of(configuration) <= before.rank_of(configuration):
            return False
        gained = gains(self.training, before, after)
        spent = parameters(after.terms) / self.training.cells.staged.observed
        bar = _PAYING_SHARE * min(spent, _MOST_SPENT)
        if over_noise < _BEYOND_DOUBT:
            bar = max(bar, _SIGNIFICANCE * gained.std() / len(gained) ** 0.5)
        return bool(gained.mean() > bar)

    def _after_success(self, before: Progress, after: Progress, over_noise: float) -> Progress:
        assert after.best is not None
        terms = (f"{format_shape(term.configuration.block)} at rank {term.factors.rank}" for term in after.terms)
        log.info("Found %s", " + ".join(terms))
        gain = gains(self.training, before, after).mean()
        if after.best.error * (1 - _STEPS_TO_CATCH_UP * gain) > self.to_beat:
            return replace(after, score=ResidualScore(over_noise))
        return replace(after, failed=(), is_effort_spent=bool(gain < self.training.effort.least_step_gain))

    def _after_failure(self, progress: Progress, findings: list[Finding], over_noise: float) -> Progress:
        if not progress.is_settled:
            # What looked like structure may be an unfinished fit.
            return self._settled(progress)
        failed = (*progress.failed, *(finding.matrix.configuration for finding in findings))
        if len(failed) >= _PATIENCE:
            return self._ended(progress, ResidualScore(over_noise))
        return replace(progress, failed=failed)

    def _ended(self, progress: Progress, score: ResidualScore) -> Progress:
        return replace(self._settled(progress), score=score)

    def _suspects(self, progress: Progress) -> list[Configuration]:
        """A lone term has led on the data themselves, and a sum that is behind or cut short is not worth the test."""
        if progress.best is None or progress.score is None or len(progress.terms) < 2:
            return []
        if progress.score.limit or progress.best.error > self.to_beat:
            return []
        return progress.configurations

    def _exchanged(self, progress: Progress, configuration: Configuration) -> Progress:
        """If another block does as well on what the other terms leave, see what becomes of the sum without this one."""
        others = beside(progress.terms, configuration)
        afresh = replace(progress, failed=(), grown=(), is_settled=False, score=None)
        standings = self.scout.first_look(afresh, self._left_by(others))
        rivals = [standing for standing in tied(standings) if standing.configuration != configuration]
        if not rivals:
            return progress
        without = replace(afresh.with_terms(self.training, others), dropped=(*progress.dropped, configuration))
        regrown = self._to_the_end(without, rivals, kept=progress)
        return regrown if gains(self.training, progress, regrown).mean() > 0 else progress

    def at_given_rank(self, progress: Progress, leader: Configuration) -> Progress:
        """With just the rank that was asked for, whether or not the data bear it out."""
        training = self.training
        (configuration,) = progress.configurations or [leader]
        missing = (training.settings.rank or 0) - progress.rank_of(configuration)
        if missing <= 0:
            return progress
        finding = self._examine(progress, configuration)
        added = find_directions(training, finding.matrix, finding.term, missing).directions
        if added.shape[1] < missing:
            # The cells do not span so many directions.
            return replace(progress, best=None, score=None)
        term = descend(training, finding.matrix, finding.term, [], SEARCH_TOLERANCE, added=added, prunes=False)
        return progress.with_terms(training, [term])


def _over_noise(findings: list[Finding], standings: list[Standing]) -> float:
    """The most of those that were looked at on all cells, and of the best that was not."""
    on_all_cells = {finding.matrix.configuration: finding.standing for finding in findings}
    on_samples = [standing for standing in standings if standing.configuration not in on_all_cells]
    return max((standing.over_noise for standing in [*on_all_cells.values(), *on_samples[:1]]), default=0.0)
