"""Check the method's options against the array's shape, before any cell is read."""

import numbers
from typing import Any

from kpdask.basics import Shape, format_shape
from kpdask.errors import OptionError
from kpdask.geometry.configuration import Configuration
from kpdask.job.shape_checks import checked_block
from kpdask.method.criterion import candidates_for
from kpdask.method.effort import effort_for
from kpdask.method.settings import DEBIASED, PAPER, SPECTRAL, MethodOptions, Settings


def checked_settings(shape: Shape, options: MethodOptions) -> Settings:
    default_criterion = SPECTRAL if options.method == PAPER else DEBIASED
    settings = options.part(
        Settings,
        criterion=options.criterion or default_criterion,
        blocks=_checked_blocks(options.block, shape),
        work=effort_for(shape, options.effort),
    )
    _check_rank_and_terms(shape, settings)
    return settings


def _checked_blocks(given: Any, shape: Shape) -> tuple[Shape, ...]:
    """Each of them once, in the order given."""
    if given is None:
        return ()
    if _is_one_block(given):
        given = [given]
    blocks = [checked_block(_sides_of(block), shape) for block in given]
    return tuple(dict.fromkeys(blocks))


def _is_one_block(given: Any) -> bool:
    if isinstance(given, str) or not hasattr(given, "__len__"):
        return True
    return any(isinstance(side, numbers.Number) for side in given)


def _sides_of(block: Any) -> Any:
    """A block may also be text, such as 16x32, or one number for an array of one axis."""
    if isinstance(block, str) and all(side.isdecimal() for side in block.split("x")):
        return [int(side) for side in block.split("x")]
    if isinstance(block, numbers.Integral):
        return [block]
    return block


def _check_rank_and_terms(shape: Shape, settings: Settings) -> None:
    rank = settings.rank or 1
    for block in settings.blocks:
        side = Configuration.of(shape, block).short_side
        if side < rank:
            raise OptionError(
                f"--rank {rank} is impossible with block {format_shape(block)}, whose rearranged matrix has a "
                f"short side of {side}. Give --rank {side} or less, or another block."
            )
    terms = settings.terms or len(settings.weights or ()) or 1
    if rank == terms == 1 and not settings.min_side:
        # Any array has one configuration, and listing them all takes long for a cube.
        return
    sides = [configuration.short_side for configuration in candidates_for(shape, settings)]
    if max(sides) < rank:
        raise OptionError(
            f"--rank {rank} is impossible for a {format_shape(shape)} array. Give --rank {max(sides)} or less."
        )
    usable = len([side for side in sides if side >= rank])
    if usable < terms:
        way_out = "give more blocks" if settings.blocks else "lower --min-side"
        raise OptionError(
            f"{terms} terms need as many configurations, and there are {usable}. Use fewer, or {way_out}."
        )
