"""The signals that `simulate` offers: plain Kronecker products, and those of the paper's section 6."""

from math import ceil, floor, log, log2, prod, sqrt

import numpy as np

from kpdask.basics import Shape, format_shape
from kpdask.errors import OptionError
from kpdask.geometry.configuration import Configuration
from kpdask.kernels.generators import GaussianFactor, PairedFactor, Product, stream
from kpdask.kernels.streams import FACTOR_A, FACTOR_B, SIMULATED_SIGNAL

DEFAULT_GAPS = {"selection": 0.3, "L1": 0.5, "S1": 0.05, "L2": 0.5, "S2": 0.05}
DEFAULT_SNRS = {"kronecker": 1.0, "selection": 1.0, "L1": 0.5, "S1": 0.5, "L2": 0.5, "S2": 0.5}

# A factor is halved along one axis and made of two orthonormal arrays, which takes this many indices and entries.
_FEWEST_INDICES = 2
_FEWEST_ENTRIES = 4


def default_block(scenario: str, shape: Shape) -> Shape:
    """The paper's block at the paper's sizes, and one of like proportions at others."""
    if scenario == "kronecker":
        targets = [sqrt(size) for size in shape]
    elif scenario == "selection":
        targets = [2 ** ceil(log2(shape[0]) / 2), 2 ** (floor(log2(shape[1]) / 2) + 1)]
    else:
        targets = [sqrt(shape[0] / 2), sqrt(shape[1] * 2)]
    return tuple(map(_side_near, shape, targets))


def _side_near(size: int, target: float) -> int:
    """A divisor within a factor of two of the target, if there is one. Ties go to the smaller."""
    divisors = [side for side in range(ceil(target / 2), floor(target * 2) + 1) if size % side == 0]
    return min(divisors, key=lambda side: round(abs(log(side / target)), 9), default=round(target))


def gaussian_products(shape: Shape, block: Shape, rank: int, seed: int) -> tuple[Product, ...]:
    """Products whose sum has unit variance."""
    grid = Configuration.of(shape, block).grid
    return tuple(
        Product(
            block,
            GaussianFactor(grid, stream(seed, SIMULATED_SIGNAL, term, FACTOR_A), 1 / sqrt(rank)),
            GaussianFactor(block, stream(seed, SIMULATED_SIGNAL, term, FACTOR_B)),
        )
        for term in range(rank)
    )


def paper_products(scenario: str, shape: Shape, block: Shape, gap: float, seed: int) -> tuple[Product, ...]:
    """Products of norm 1, where the blocks divide the shape and the halved sides are even."""
    small = sqrt(gap)
    large = sqrt(1 - gap)
    if scenario == "selection":
        mixture = np.diag([large, small])
        a_axis = 0
        a_interleaved = False
    else:
        mixture = np.array([[small, large], [small, -large]]) / sqrt(2)
        a_axis = 1
        a_interleaved = True
    blocks = [block, (block[0] * 2, block[1] // 2)] if scenario in ("L2", "S2") else [block]
    products = []
    for term, each in enumerate(blocks):
        grid = Configuration.of(shape, each).grid if min(each) > 0 else (0, 0)
        if min(grid[a_axis], each[0]) < _FEWEST_INDICES or min(prod(grid), prod(each)) < _FEWEST_ENTRIES:
            raise OptionError(
                f"Scenario {scenario} halves its grid and its block, and the block {format_shape(block)} on "
                f"the shape {format_shape(shape)} leaves too little to halve. Change --block or --shape."
            )
        a = PairedFactor.of(grid, stream(seed, SIMULATED_SIGNAL, term, FACTOR_A), a_axis, a_interleaved, mixture)
        b = PairedFactor.of(
            each, stream(seed, SIMULATED_SIGNAL, term, FACTOR_B), axis=0, interleaved=False, mixture=mixture
        )
        products.append(Product(each, a, b))
    return tuple(products)
