"""Check the options of a job before anything is read or written."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

from kpdask.api.rearranging import checked_block
from kpdask.errors import OptionError
from kpdask.geometry.configuration import Configuration, Shape, format_shape
from kpdask.method.selection import candidates_for
from kpdask.method.settings import AUTO, DEBIASED, PAPER, SPECTRAL, Settings

Blocks = str | Sequence[int] | Sequence[Sequence[int]] | Sequence[str] | None

_MOST_FOLDS = 255


def checked_settings(
    shape: Shape,
    *,
    method: str = AUTO,
    block: Blocks = None,
    rank: int | None = None,
    terms: int | None = None,
    folds: int | None = None,
    min_side: float | None = None,
    criterion: str | None = None,
    weights: Sequence[float] | None = None,
    seed: int = 0,
) -> Settings:
    if method not in (AUTO, PAPER):
        raise OptionError(f"--method must be {AUTO!r} or {PAPER!r}, not {method!r}.")
    if criterion not in (None, DEBIASED, SPECTRAL):
        raise OptionError(f"--criterion must be {DEBIASED!r} or {SPECTRAL!r}, not {criterion!r}.")
    if min_side is not None and not (isinstance(min_side, numbers.Real) and min_side >= 1):
        raise OptionError(f"--min-side must be a number, 1 or more, not {min_side!r}.")
    settings = Settings(
        method,
        criterion or (SPECTRAL if method == PAPER else DEBIASED),
        _blocks(block, shape),
        None if rank is None else whole_number("--rank", rank, 1),
        None if terms is None else whole_number("--terms", terms, 1),
        None if folds is None else whole_number("--folds", folds, 2, _MOST_FOLDS),
        None if min_side is None else float(min_side),
        _weights(weights, method, terms),
        whole_number("--seed", seed, 0),
    )
    _check_room(shape, settings)
    return settings


def whole_number(flag: str, value: Any, least: int, most: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        limits = f"{least} or more" if most == math.inf else f"from {least} to {most}"
        raise OptionError(f"{flag} must be a whole number, {limits}, not {value!r}.")
    return int(value)


def checked_clip(clip: Any) -> tuple[float, float] | None:
    """None stands for no bound on that side."""
    if clip is None:
        return None
    try:
        low, high = (float(open_end if v is None else v) for v, open_end in zip(clip, ("-inf", "inf"), strict=True))
    except (TypeError, ValueError):
        low = high = math.nan
    if not (low <= high and low < math.inf and high > -math.inf):
        raise OptionError(f"--clip needs a low bound and then a high one, as in --clip 0 1, not {clip!r}.")
    return low, high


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


def _weights(weights: Any, method: str, terms: int | None) -> tuple[float, ...]:
    if weights is None:
        return ()
    if method != PAPER:
        raise OptionError("--weights goes with --method paper. The default method learns its weights.")
    given = list(weights) if hasattr(weights, "__iter__") else []
    if not given or not all(isinstance(w, numbers.Real) and 0 < float(w) < math.inf for w in given):
        raise OptionError(f"--weights needs a positive number for each term, as in 2,1,1, not {weights!r}.")
    if terms not in (None, len(given)):
        raise OptionError(f"--terms is {terms}, but --weights has {len(given)} entries. Give one for each term.")
    return tuple(float(weight / max(given)) for weight in given)


def _check_room(shape: Shape, settings: Settings) -> None:
    rank, terms = settings.rank or 1, settings.terms or len(settings.weights) or 1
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
