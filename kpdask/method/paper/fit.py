"""The paper's method from end to end: rank the configurations, cross-validate, fit and aggregate."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from kpdask.engine.cells import Cells
from kpdask.engine.core import Engine
from kpdask.engine.progress import log
from kpdask.errors import OptionError
from kpdask.geometry.candidates import Scored
from kpdask.geometry.configuration import Configuration
from kpdask.method.criterion import candidates_for, criterion_cells, rank_candidates
from kpdask.method.members.kronecker.sums import KroneckerSum
from kpdask.method.outcome import Outcome
from kpdask.method.paper.aggregate import fall_through, given_weights
from kpdask.method.paper.algorithm1 import fit_terms
from kpdask.method.paper.cross_validation import cross_validate
from kpdask.method.settings import SPECTRAL, Settings


def fit_paper(engine: Engine, cells: Cells, settings: Settings) -> Outcome:
    cells = criterion_cells(cells, SPECTRAL)

    def step(work: Callable[..., Any], *arguments: Any) -> Any:
        return engine.journal.step(partial(work, engine, cells, settings, *arguments))

    candidates = [c for c in candidates_for(cells.staged.shape, settings) if c.short_side >= (settings.rank or 1)]
    terms = settings.terms or len(settings.weights or ()) or None
    if len(candidates) < (terms or 1):
        raise OptionError(
            f"Only {len(candidates)} configurations can take rank {settings.rank or 1}, and {terms or 1} are "
            "needed. Lower --terms, --rank or --min-side."
        )
    top = len(candidates) if settings.blocks else max(settings.work.paper.most_terms, terms or 0)
    selection = step(_select, candidates, top)
    ranked = [scored.configuration for scored in selection]
    outcome, rank = step(cross_validate, ranked, terms)
    leading = outcome.ensemble.leading
    chosen = ranked[:leading] + step(fall_through, ranked, candidates, leading, rank)
    fitted, warnings = step(fit_terms, chosen, rank)
    members = tuple(KroneckerSum((term,)) for term in fitted)
    ensemble = replace(outcome.ensemble, members=members, weights=given_weights(settings, len(members)))
    return replace(outcome, ensemble=ensemble, selection=selection, warnings=warnings)


def _select(
    engine: Engine, cells: Cells, settings: Settings, candidates: list[Configuration], top: int
) -> list[Scored]:
    log.info("Ranking %d configurations", len(candidates))
    ranked = rank_candidates(engine, cells, settings, candidates, top)
    if settings.blocks and settings.weights:
        # The weights were given in the order of the blocks.
        ranked.sort(key=lambda scored: candidates.index(scored.configuration))
    return ranked
