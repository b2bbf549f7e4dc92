"""Find the blocks that lead on some values, by scoring all on a small sample and the better ones on ever larger."""

import operator
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from math import inf
from typing import Self

from kpdask.basics import Shape
from kpdask.engine.cells import Cells
from kpdask.geometry.configuration import Configuration
from kpdask.kernels.hollow import ABOVE_NOISE
from kpdask.method.members.kronecker.scoring import LARGEST_SAMPLE, score_blocks
from kpdask.method.members.kronecker.sides import look_alikes
from kpdask.method.model.training import Training

# On n cells at a rate p, a component shows if it has over 1 / sqrt(n p) of the variance. These are values of n p: that
# of the first sample, and the least with which all blocks are scored before the race gives up.
_GLANCE = 100
_STARE = 1600
# In a very sparse array that would cost far more than the fit, so it scores no more cells than this many passes read.
_STARE_PASSES = 150
_SMALLEST_SAMPLE = 4000
_GROWTH = 4
# A larger array has more blocks too. This sample shows a hint of what the largest confirms, so only a few need that.
_WIDEST_LOOK = 400_000
# Samples this large tell apart blocks whose shares differ by a few percent.
_TELLING_SAMPLE = 250_000
# A block goes on to a larger sample if it has this many times the foreseen score of noise, which noise seldom has.
_HINT = 1.0
# So many of the blocks go on at most, which halves the work from round to round.
_THINNING = 8
_FEWEST_GOING_ON = 3
# A block with this many times the noise's score sets the bar for the others. With the next, it needs no larger sample.
_SURE = 1.5
_DECISIVE = 2.5
# The bar is this share of its score: samples of a few blocks and positions differ so much.
_IN_REACH = 0.6
# A neighbour that overtakes the leader by less is its equal, as in smooth data, and has no better neighbours.
_AHEAD = 1.02


@dataclass(frozen=True)
class Standing:
    configuration: Configuration
    share: float
    """Of the variance, in its leading component."""
    noise: float
    """What the share would be if there were only noise."""

    @classmethod
    def after_fit(cls, configuration: Configuration, share: float, noise: float, spent: float) -> Self:
        """In the residual of a fit whose parameters took the share `spent` of the cells.

        What it took from the noise in some directions leaves all the others looking stronger.
        """
        return cls(configuration, share, float(noise + spent / configuration.columns))

    @property
    def over_noise(self) -> float:
        return self.share / self.noise if self.noise else 0.0

    @property
    def is_clear(self) -> bool:
        return self.over_noise > ABOVE_NOISE

    @property
    def signal(self) -> float:
        """The share without what noise adds to an eigenvalue. Within the noise it only keeps the order."""
        if self.share <= self.noise:
            return self.share * self.over_noise / 2
        return (self.share + (self.share**2 - self.noise**2) ** 0.5) / 2

    @property
    def order(self) -> tuple[float, int, Shape]:
        """Rounded, so that the order of sums does not decide between equals."""
        configuration = self.configuration
        return -float(f"{self.signal:.3e}"), configuration.rows + configuration.columns, configuration.block


@dataclass(frozen=True)
class Race:
    training: Training
    cells: Cells
    entrants: Sequence[Configuration]
    seeded: Collection[Configuration] = ()
    """These go on to larger samples for as long as no other is surely ahead."""
    listed: int = 0
    """So many go on to the largest, whatever their scores."""
    spent: float = 0.0
    """The share of the cells that went into the parameters of a fit, if the values are its residual."""
    is_open: bool = False
    """Whether blocks that are no entrants may join, if the leader could be their look-alike."""
    barred: Collection[Configuration] = ()
    to_match: float = 0.0
    """The signal of a block outside the race. The neighbours of a leader that is out of its reach are not tried."""

    def sizes(self, passes: float) -> list[float]:
        """Those at which all may be scored. The last costs what so many `passes` over the cells do, if that is more."""
        staged = self.cells.staged
        last = max(min(_STARE / staged.rate, self._size_for(_STARE_PASSES)), self.size_for(passes))
        sizes = [max(_SMALLEST_SAMPLE, _GLANCE / staged.rate)]
        while sizes[-1] * _GROWTH < last / 2:
            sizes.append(sizes[-1] * _GROWTH)
        return [*sizes, last] if sizes[0] < last / 2 else [last]

    def size_for(self, passes: float) -> float:
        """One for all entrants that costs so many passes at most."""
        return min(self._size_for(passes), _WIDEST_LOOK * max(1.0, self.training.effort.last_look))

    def _size_for(self, passes: float) -> float:
        """That at which scoring all entrants reads as many cells as so many passes do."""
        one_pass = self.cells.staged.observed / max(1, len(self.entrants))
        return min(max(passes * one_pass, _SMALLEST_SAMPLE), self._largest)

    def run(self, sizes: Sequence[float], follows_hints: bool = False) -> list[Standing]:
        """The best first. All are scored at each size in turn, until one stands out from the noise.

        With `follows_hints` the best block's neighbours are tried even if it does not.
        """
        standings: list[Standing] = []
        for size in sizes if self.entrants else ():
            standings, size = self._heats(size)
            if follows_hints or any(standing.is_clear for standing in standings):
                return self._with_neighbours(standings, size)
        return standings

    @property
    def _largest(self) -> int:
        return min(LARGEST_SAMPLE, self.cells.staged.observed)

    def _heats(self, size: float) -> tuple[list[Standing], float]:
        """Ever fewer blocks on ever larger samples. Gives the last round, and its size."""
        last = min(self._largest, max(_TELLING_SAMPLE, _GROWTH * size))
        standings = self._round(self.entrants, size)
        while size < last:
            going_on = self._going_on(standings)
            if not going_on or (len(going_on) == 1 and going_on[0].over_noise > _DECISIVE):
                break
            size = size * _GROWTH if size * _GROWTH < last / 2 else last
            standings = self._round([standing.configuration for standing in going_on], size)
        return standings, size

    def _going_on(self, standings: list[Standing]) -> list[Standing]:
        sure = [standing for standing in standings if standing.over_noise > _SURE]
        bar = _IN_REACH * sure[0].signal if sure else -inf
        in_reach = [standing for standing in standings if standing.share >= bar]
        hinting = [standing for standing in in_reach if standing.over_noise > _HINT]
        seeded = [standing for standing in in_reach if standing.configuration in self.seeded]
        kept = {*standings[: self.listed], *hinting[: max(_FEWEST_GOING_ON, len(standings) // _THINNING)], *seeded}
        return [standing for standing in standings if standing in kept]

    def _with_neighbours(self, standings: list[Standing], size: float) -> list[Standing]:
        """A block that shares the true one's sides but one can outlast it on a small sample, by chance."""
        bar = _IN_REACH * self.to_match
        while (leader := _leader(standings)).signal > bar:
            bar = _AHEAD * leader.signal
            if leader.configuration in self.seeded and not self.listed:
                break
            near = self._near(leader.configuration, {standing.configuration for standing in standings})
            # The least sample on which a block as strong as the leader would be sure.
            enough = max(size * (_DECISIVE / max(_DECISIVE, leader.over_noise)) ** 2, min(size, _SMALLEST_SAMPLE))
            rivals = [each for each in self._round(near, enough) if each.share >= _IN_REACH * leader.signal]
            again = self._round([each.configuration for each in rivals[:_FEWEST_GOING_ON]], size)
            standings = sorted([*standings, *again], key=lambda standing: standing.order)
        return standings

    def _near(self, leader: Configuration, known: Collection[Configuration]) -> list[Configuration]:
        near = [each for each in self.entrants if sum(map(operator.ne, each.block, leader.block)) == 1]
        if self.is_open:
            near += look_alikes(self.training, leader)
        return [each for each in dict.fromkeys(near) if each not in known and each not in self.barred]

    def _round(self, entrants: Sequence[Configuration], size: float) -> list[Standing]:
        training = self.training
        blocks = [configuration.block for configuration in entrants]
        if not blocks:
            return []
        scores = score_blocks(training.engine, self.cells, blocks, int(size), training.settings.seed, training.fold)
        standings = [
            Standing.after_fit(configuration, share, noise, self.spent)
            for configuration, (share, noise) in zip(entrants, scores.tolist(), strict=True)
        ]
        return sorted(standings, key=lambda standing: standing.order)


def _leader(standings: list[Standing]) -> Standing:
    return next((standing for standing in standings if standing.is_clear), standings[0])
