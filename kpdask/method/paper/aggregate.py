"""Section 5.1: the aggregated estimate, and the configurations that stand in where a cell is irrecoverable."""

from collections.abc import Iterable
from typing import Any, ClassVar

import numpy as np

from kpdask.engine.cells import Cells
from kpdask.engine.core import Engine
from kpdask.geometry.configuration import Configuration
from kpdask.kernels.evaluation import COLUMN_SEEN, ROW_SEEN
from kpdask.method.criterion import criterion_cells, sample_scores
from kpdask.method.members.kronecker.passes import empty_lines
from kpdask.method.model.ensemble import Ensemble
from kpdask.method.model.member import Estimate
from kpdask.method.settings import PAPER, Settings

_BOTH_SEEN = ROW_SEEN | COLUMN_SEEN


class Aggregate(Ensemble):
    method: ClassVar[str] = PAPER

    def _averaged(self, estimates: Iterable[Estimate], weights: Iterable[Any]) -> Estimate:
        """The weighted mean of the leading feasible estimates, or else the next feasible one."""
        total = summed = variance = np.zeros(0, np.float32)
        for number, (estimate, weight) in enumerate(zip(estimates, weights, strict=False)):
            feasible = estimate.seen == _BOTH_SEEN
            if number == 0:
                summed = np.where(feasible, np.float32(weight), np.float32(0))
                total = summed * estimate.mean
                variance = estimate.variance
            else:
                if number < self.leading:
                    share = np.where(feasible, np.float32(weight), np.float32(0))
                else:
                    share = np.where(feasible & (summed == 0), np.float32(1), np.float32(0))
                total += share * estimate.mean
                summed += share
            if number + 1 >= self.leading and summed.all():
                break
        seen = summed > 0
        return Estimate(np.divide(total, summed, out=total, where=seen), variance, seen)


def given_weights(settings: Settings, count: int) -> np.ndarray:
    """A row for each of `count` terms. Those beyond the user's weights get one."""
    given = list(settings.weights or ())[:count]
    return np.array(given + [1.0] * (count - len(given)))[:, None]


def fall_through(
    engine: Engine,
    cells: Cells,
    settings: Settings,
    ranked: list[Configuration],
    candidates: list[Configuration],
    leading: int,
    rank: int,
) -> list[Configuration]:
    """The next configurations, as far as the first under which every cell is recoverable."""
    effort = settings.work.paper
    extra = []
    if leading == len(candidates):
        return []
    order = list(ranked)
    for number in range(min(len(candidates), leading + 2 * effort.most_terms)):
        if number == len(order):
            rest = [c for c in candidates if c not in order]
            scored = criterion_cells(cells, settings.criterion)
            scores = sample_scores(engine, scored, settings, rest, effort.sample_cells)
            order += [rest[at] for at in np.argsort(-scores, kind="stable")]
        if number >= leading:
            extra.append(order[number])
        if not empty_lines(engine, cells, order[number]):
            break
    return extra
