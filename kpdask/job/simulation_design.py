"""Check the options of a simulation, and draw its factors."""

from collections.abc import Sequence
from math import isinf, prod, sqrt
from numbers import Integral, Real
from typing import Any

import numpy as np

from kpdask.basics import Shape, format_shape
from kpdask.errors import OptionError
from kpdask.job.shape_checks import checked_block, checked_sizes
from kpdask.kernels import scenarios
from kpdask.kernels.generators import Simulation

# 16 MB of float32: enough work for a task, and little memory.
_CHUNK_CELLS = 2**22


def design_simulation(
    shape: Shape,
    scenario: str,
    block: Sequence[int] | None,
    rank: int,
    rate: float,
    snr: float | None,
    gap: float | None,
    seed: int,
) -> tuple[Simulation, dict[str, Any]]:
    """The simulation that the options describe, and the attributes that record them."""
    if scenario not in scenarios.DEFAULT_SNRS:
        raise OptionError(f"--scenario must be one of {', '.join(scenarios.DEFAULT_SNRS)}, not {scenario!r}.")
    if snr is None:
        snr = scenarios.DEFAULT_SNRS[scenario]
    if gap is None:
        gap = scenarios.DEFAULT_GAPS.get(scenario)
    _check_numbers(rank, rate, snr, gap, seed)
    _check_scenario(scenario, shape, rank, gap)
    if block is None:
        block = scenarios.default_block(scenario, shape)
    block = checked_block(block, shape)

    if gap is None:
        products = scenarios.gaussian_products(shape, block, rank, seed)
        signal_scale = 1.0
    else:
        products = scenarios.paper_products(scenario, shape, block, gap, seed)
        signal_scale = 1 / sqrt(prod(shape))
    noise = 0.0 if isinf(snr) else signal_scale / snr
    distinct_blocks = dict.fromkeys(product.block for product in products)
    attrs = {
        "kpdask_scenario": scenario,
        "kpdask_blocks": [list(each) for each in distinct_blocks],
        "kpdask_rank": rank,
        "kpdask_rate": rate,
        "kpdask_noise_std": noise,
        "kpdask_seed": seed,
    }
    if gap is not None:
        attrs["kpdask_gap"] = gap
    return Simulation(shape, products, noise, rate, seed), attrs


def _check_numbers(rank: int, rate: float, snr: float, gap: float | None, seed: int) -> None:
    _require(isinstance(rate, Real) and 0 < rate <= 1, "--rate", "above 0 and at most 1", rate)
    _require(isinstance(snr, Real) and snr > 0, "--snr", "above 0 (inf for no noise)", snr)
    _require(isinstance(seed, Integral) and seed >= 0, "--seed", "a whole number, 0 or more", seed)
    _require(isinstance(rank, Integral) and rank >= 1, "--rank", "a whole number, 1 or more", rank)
    if gap is not None:
        _require(isinstance(gap, Real) and 0 <= gap <= 1, "--gap", "between 0 and 1", gap)


def _check_scenario(scenario: str, shape: Shape, rank: int, gap: float | None) -> None:
    if scenario == "kronecker":
        _require(gap is None, "--gap", "left out in scenario kronecker", gap)
    else:
        _require(rank == 1, "--rank", f"1 in scenario {scenario}", rank)
        _require(len(shape) == 2, "--shape", f"a matrix's in scenario {scenario}", format_shape(shape))


def _require(holds: bool, flag: str, requirement: str, value: object) -> None:
    if not holds:
        raise OptionError(f"{flag} must be {requirement}, not {value!r}.")


def checked_chunks(chunks: Sequence[int] | None, shape: Shape) -> Shape:
    if chunks is None:
        return _default_chunks(shape)
    checked = checked_sizes(chunks, "chunk shape")
    if len(checked) != len(shape):
        raise OptionError(f"--chunks {format_shape(checked)} needs one side for each of the {len(shape)} axes.")
    return tuple(map(min, checked, shape))


def _default_chunks(shape: Shape) -> Shape:
    """As near to a cube as the shape allows. What a short axis cannot use goes to the longer ones."""
    sides = list(shape)
    cells_left = float(_CHUNK_CELLS)
    axes_left = len(shape)
    for axis in np.argsort(shape):
        sides[axis] = min(shape[axis], round(cells_left ** (1 / axes_left)))
        cells_left /= sides[axis]
        axes_left -= 1
    return tuple(sides)
