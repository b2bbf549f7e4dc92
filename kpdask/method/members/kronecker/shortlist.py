"""The blocks that lead on the data themselves, which both the pursuit and the screening start from."""

from dataclasses import dataclass

from kpdask.geometry.candidates import Scored, default_min_side
from kpdask.method.criterion import criterion_cells, sample_scores
from kpdask.method.members.kronecker.busy_lines import has_busy_lines
from kpdask.method.members.kronecker.race import Race, Standing
from kpdask.method.members.kronecker.sides import Sides, entrants_for, repeating_sides
from kpdask.method.model.training import Training

# Tiny short sides explain much of any smooth array, and must not crowd the balanced ones out.
_BALANCED = 12
_LOPSIDED = 4


@dataclass(frozen=True)
class Shortlist:
    sides: Sides
    standings: list[Standing]
    selection: list[Scored]
    """The same blocks, with their scores by the criterion."""
    is_ordinary_first: bool = False
    """Whether it holds ordinary low rank alone, since busy lines would pass for a product of any other block."""


def draw_up_shortlist(training: Training) -> Shortlist:
    cells = training.cells
    ordinary = _ordinary_shortlist(training)
    if ordinary is not None:
        return ordinary
    sides = repeating_sides(training, cells)
    entrants = entrants_for(training, sides)
    least_side = default_min_side(cells.staged.shape)
    balanced = [each for each in entrants if each.short_side >= least_side]
    lopsided = [each for each in entrants if each.short_side < least_side]
    groups = [(balanced, max(_BALANCED, training.settings.terms or 0)), (lopsided, _LOPSIDED)]
    if training.settings.blocks:
        groups = [(list(entrants), len(entrants))]
    standings: list[Standing] = []
    for group, listed in groups:
        race = Race(
            training,
            cells,
            group,
            {each for each in group if each.is_flattening},
            listed,
            is_open=not training.settings.blocks,
            barred=[each.configuration for each in standings],
            to_match=max((each.signal for each in standings if each.is_clear), default=0.0),
        )
        sizes = race.sizes(passes=0)
        # The second group need only be looked at as closely as it takes to match the first.
        standings += race.run(sizes[:1] if any(each.is_clear for each in standings) else sizes)[:listed]
    standings.sort(key=lambda standing: standing.order)
    return Shortlist(sides, standings, _selection(training, standings))


def _ordinary_shortlist(training: Training) -> Shortlist | None:
    """Where the lines are very unevenly observed, and ordinary low rank stands out from the noise."""
    if training.settings.names_terms or not has_busy_lines(training):
        return None
    no_sides = ((),) * len(training.cells.staged.shape)
    flattenings = [each for each in entrants_for(training, no_sides) if each.is_flattening]
    race = Race(training, training.cells, flattenings, flattenings)
    standings = race.run(race.sizes(passes=0)[-1:])
    if not any(standing.is_clear for standing in standings):
        return None
    return Shortlist(no_sides, standings, _selection(training, standings), is_ordinary_first=True)


def _selection(training: Training, standings: list[Standing]) -> list[Scored]:
    """In the data's units, as `select` gives them."""
    settings = training.settings
    cells = criterion_cells(training.cells, settings.criterion)
    configurations = [standing.configuration for standing in standings]
    size = training.effort.criterion_cells
    scores = sample_scores(training.engine, cells, settings, configurations, size, training.fold)
    total = cells.scale * cells.staged.observed**0.5
    selection = [Scored(each, float(total * score)) for each, score in zip(configurations, scores, strict=True)]
    return sorted(selection, key=lambda scored: -round(scored.score / total, 5))
