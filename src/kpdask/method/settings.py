"""The options that shape a fit."""

from dataclasses import dataclass

import numpy as np

from kpdask.geometry.configuration import Shape

AUTO, PAPER = "auto", "paper"
DEBIASED, SPECTRAL = "debiased", "spectral"


@dataclass(frozen=True)
class Settings:
    """None, or an empty tuple, leaves the choice to the method."""

    method: str = AUTO
    criterion: str = DEBIASED
    blocks: tuple[Shape, ...] = ()
    rank: int | None = None
    terms: int | None = None
    folds: int | None = None
    min_side: float | None = None
    weights: tuple[float, ...] = ()
    seed: int = 0

    def random(self, *purpose: int) -> np.random.Generator:
        """A stream that depends on the seed and the purpose alone, not on what was drawn before."""
        return np.random.default_rng([self.seed, *purpose])
