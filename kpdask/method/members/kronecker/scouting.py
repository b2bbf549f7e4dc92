"""Which blocks a pursuit should look at next, going by samples of its residual."""

from dataclasses import dataclass, replace
from math import gcd, lcm, prod

from kpdask.engine.cells import Cells
from kpdask.geometry.configuration import Configuration
from kpdask.method.members.kronecker.backfitting import parameters
from kpdask.method.members.kronecker.progress import Progress
from kpdask.method.members.kronecker.race import Race, Standing
from kpdask.method.members.kronecker.sides import entrants_for, repeating_sides
from kpdask.method.model.training import Training

# Before a pursuit ends, a race may score as many cells as this many passes read. With nothing found, it looks harder.
_LAST_LOOK_PASSES = 8
_EMPTY_HANDED_PASSES = 64
# A block with this share of the leader's score may be the true one, and the leader its look-alike.
_TIED = 0.8
# A twin's product is a sum of this many of the leader's, or fewer.
_TWIN_PIECES = 4


@dataclass(frozen=True)
class Scout:
    training: Training
    only: Configuration | None = None
    is_ordinary_first: bool = False
    """Whether other blocks wait until ordinary low rank has taken all that it can."""

    @property
    def has_last_look(self) -> bool:
        """In a list, one that is smaller than usual would have too few cells to show anything."""
        return not self.is_ordinary_first or self.training.effort.last_look >= 1

    def first_look(self, progress: Progress, residual: Cells) -> list[Standing]:
        race = self._race(progress, residual)
        return race.run(race.sizes(passes=0)[:1])

    def last_look(self, progress: Progress, residual: Cells) -> tuple[Progress, list[Standing]]:
        """On larger samples, and with any sides that show only now that the strongest products are gone."""
        usual_passes = _LAST_LOOK_PASSES if progress.terms else _EMPTY_HANDED_PASSES
        passes = usual_passes * self.training.effort.last_look
        found = repeating_sides(self.training, residual, with_hints=not progress.terms)
        sides = tuple(tuple(sorted({*old, *new})) for old, new in zip(progress.sides, found, strict=True))
        progress = replace(progress, sides=sides)
        race = self._race(progress, residual)
        size = race.size_for(passes) if self.is_ordinary_first else race.sizes(passes)[-1]
        return progress, race.run([size], follows_hints=not progress.terms)

    def _race(self, progress: Progress, residual: Cells) -> Race:
        settings = self.training.settings
        own = progress.configurations
        most_terms = 1 if settings.rank else settings.terms
        is_open = False
        if len(own) == most_terms:
            entrants = own
        elif self.only is not None:
            entrants = [self.only]
        else:
            entrants = list(dict.fromkeys([*entrants_for(self.training, progress.sides), *own]))
            is_open = not settings.blocks
        barred = {*progress.failed, *progress.dropped}
        entrants = [each for each in entrants if each not in barred]
        seeded = {*(each for each in entrants if each.is_flattening), *own}
        spent = parameters(progress.terms) / residual.staged.observed
        return Race(self.training, residual, entrants, seeded, spent=spent, is_open=is_open, barred=barred)


def tied(standings: list[Standing]) -> list[Standing]:
    """The leader and those near it, if they stand out from the noise."""
    clear = [standing for standing in standings if standing.is_clear]
    return [standing for standing in clear if standing.signal >= _TIED * clear[0].signal]


def twins(standings: list[Standing]) -> list[Configuration]:
    """The blocks that are tied with the leader and so like it that each may be describing the other's product."""
    leaders = [standing.configuration for standing in tied(standings)]
    return [rival for rival in leaders[1:] if _pieces(rival, leaders[0]) <= _TWIN_PIECES]


def _pieces(one: Configuration, other: Configuration) -> int:
    return prod(lcm(a, b) // gcd(a, b) for a, b in zip(one.block, other.block, strict=True))


def _divides(configuration: Configuration) -> bool:
    return all(length % side == 0 for length, side in zip(configuration.shape, configuration.block, strict=True))


def contenders(progress: Progress, standings: list[Standing]) -> list[Configuration]:
    """Those to look at on all cells: the leader and a few of its equals, or else what a sample may miss."""
    leaders = [standing.configuration for standing in tied(standings)]
    if leaders:
        cheapest = min(leaders, key=lambda configuration: configuration.rows + configuration.columns)
        # A side that is a little short of its axis explains nearly as much as the whole, and a sample may favour it.
        dividing = [each for each in leaders if _divides(each)]
        chosen = [leaders[0], cheapest, *dividing[:1], *twins(standings)[:1]]
    elif progress.terms:
        chosen = [each for each in progress.configurations if each not in progress.failed]
    else:
        scored = [standing.configuration for standing in standings]
        chosen = [*scored[:1], *(each for each in scored if each.is_flattening)]
    return list(dict.fromkeys(chosen))
