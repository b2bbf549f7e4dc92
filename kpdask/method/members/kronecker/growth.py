"""One step of the pursuit: look at what a configuration's residual holds on all cells, and add the best of it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from kpdask.engine.rearranged import Rearranged, run_passes
from kpdask.kernels import streams
from kpdask.kernels.hollow import ABOVE_NOISE, is_in_doubt
from kpdask.kernels.padded import single_width
from kpdask.kernels.simd import SINGLE_LANES
from kpdask.method.members.kronecker.backfitting import (
    beside,
    descend,
    diagonal_factors,
    empty_term,
    parameters,
    settle,
    with_term,
)
from kpdask.method.members.kronecker.descent import SEARCH_TOLERANCE
from kpdask.method.members.kronecker.probes import ResidualProbe
from kpdask.method.members.kronecker.race import Standing
from kpdask.method.members.kronecker.term import Term
from kpdask.method.model.training import Training

# Another block's product shows in this one at half its strength or less. So at first only components with more than
# that share of the leader's are taken. A block that has led for some steps in a row may take more at a time.
_CAUTIOUS_SHARE = 0.6
_BOLD_SHARE = 0.25
_CAUTIOUS_STEPS = 2
# A bold step looks at up to this many new components for each that the term has.
_BOLD_GROWTH = 3
# While more structure is in sight, the next step will go on with the fit.
_HASTY_SWEEPS = 3


@dataclass(frozen=True)
class Finding:
    """What a term, perhaps of rank zero, leaves in its own configuration."""

    matrix: Rearranged
    term: Term
    probe: ResidualProbe
    standing: Standing
    is_bold: bool

    @property
    def above_noise(self) -> int:
        return int(np.count_nonzero(self._shares > ABOVE_NOISE * self.standing.noise))

    @property
    def wanted(self) -> int:
        """How many components to add."""
        share = _BOLD_SHARE if self.is_bold else _CAUTIOUS_SHARE
        return min(self.above_noise, int(np.count_nonzero(self._shares >= share * self.standing.share)))

    @property
    def is_all(self) -> bool:
        """Whether those leave only noise in this configuration."""
        return self.wanted == self.above_noise < len(self._shares)

    @property
    def _shares(self) -> np.ndarray:
        assert self.probe.shares is not None
        return self.probe.shares


def examine(
    training: Training, terms: Sequence[Term], matrix: Rearranged, streak: int, room: int, is_settled: bool
) -> Finding:
    """`streak` counts the steps in a row that this term has grown, and `room` the components that it may still take.

    A sum that `is_settled` seldom has much left, so a narrow look comes first.
    """
    own = [term for term in terms if term.configuration == matrix.configuration]
    term = own[0] if own else empty_term(training, matrix)
    is_bold = streak >= _CAUTIOUS_STEPS
    wanted = term.factors.rank * (_BOLD_GROWTH if is_bold else 1) if streak else 0
    width = max(SINGLE_LANES, single_width(min(wanted, room)))
    if is_settled and width > SINGLE_LANES:
        narrow = _finding(training, terms, matrix, term, SINGLE_LANES, is_bold)
        if narrow.wanted < SINGLE_LANES // 2:
            return narrow
    return _finding(training, terms, matrix, term, width, is_bold)


def _finding(
    training: Training, terms: Sequence[Term], matrix: Rearranged, term: Term, width: int, is_bold: bool
) -> Finding:
    probe = find_directions(training, matrix, term, width)
    assert probe.shares is not None
    share = float(probe.shares.max(initial=0.0))
    noise = probe.edge
    if is_in_doubt(share, probe.edge):
        noise = max(noise, find_directions(training, matrix, term, SINGLE_LANES, flipped=True).reach)
    standing = Standing.after_fit(matrix.configuration, share, noise, parameters(terms) / max(1, matrix.cells))
    return Finding(matrix, term, probe, standing, is_bold)


def find_directions(
    training: Training, matrix: Rearranged, term: Term, width: int, flipped: bool = False
) -> ResidualProbe:
    assert term.stored is not None
    factors = diagonal_factors(term)
    rng = training.settings.random(streams.probe_start(len(matrix.counts), factors.rank))
    probe = ResidualProbe.of(matrix, factors, min(width, len(matrix.counts)), rng)
    if flipped:
        probe = replace(probe, key=int(rng.integers(1, 2**63)))
    return run_passes(training.engine, "Looking at the residual", matrix, probe, term.stored.name)[0]


def grow(
    training: Training, terms: Sequence[Term], finding: Finding, count: int, settles: bool, rounds: int
) -> list[Term]:
    """The sum with up to `count` more components. Unless a lone term `settles`, the fit is only begun."""
    others = beside(terms, finding.matrix.configuration)
    added = finding.probe.directions[:, :count]
    if settles and not others:
        return with_term([], descend(training, finding.matrix, finding.term, [], SEARCH_TOLERANCE, added=added))
    grown = descend(training, finding.matrix, finding.term, others, SEARCH_TOLERANCE, _HASTY_SWEEPS, added)
    terms = with_term(terms, grown)
    if others:
        return settle(training, terms, SEARCH_TOLERANCE, rounds)
    return terms
