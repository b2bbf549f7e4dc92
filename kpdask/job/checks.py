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
    criterion = options.criterion or (SPECTRAL if options.method == PAPER else DEBIASED)
    settings = options.part(
        Settings, criterion=criterion, blocks=_blocks(options.block, shape), work=effort_for(shape, options.effort)
    )
    _check_room(shape, settings)
    return settings


def _blocks(block: Any, shape: Shape) -> tuple[Shape, ...]:
    if block is None:
        return ()
    is_one = isinstance(block, str) or not hasattr(block, "__len__")
    given = [block] if is_one or any(isinstance(side, numbers.Number) for side in block) else block
    return tuple(dict.fromkeys(checked_block(_sides(each), shape) for each in given))


def _sides(block: Any) -> Any:
    if isinstance(block, str) and all(side.isdecimal() for side in block.split("x")):
        return [int(side) for side in block.split("x")]
    return [block] if isinstance(block, numbers.Integral) else block


def _check_room(shape: Shape, settings: Settings) -> None:
    rank, terms = settings.rank or 1, settings.terms or len(settings.weights or ()) or 1
    for block in settings.blocks:
        if (side := Configuration.of(shape, block).short_side) < rank:
            raise OptionError(
                f"--rank {rank} is impossible with block {format_shape(block)}, whose rearranged matrix has a "
                f"short side of {side}. Give --rank {side} or less, or another block."
            )
    sides = [configuration.short_side for configuration in candidates_for(shape, settings)]
    if max(sides) < rank:
        raise OptionError(
            f"--rank {rank} is impossible for a {format_shape(shape)} array. Give --rank {max(sides)} or less."
        )
    if (usable := sum(side >= rank for side in sides)) < terms:
        way_out = "give more blocks" if settings.blocks else "lower --min-side"
        raise OptionError(
            f"{terms} terms need as many configurations, and there are {usable}. Use fewer, or {way_out}."
        )
