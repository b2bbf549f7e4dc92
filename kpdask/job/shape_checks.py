"""Check the shapes that a user gives: of an array, a block or a chunk."""

import operator
from typing import Any

from kpdask.basics import Shape, format_shape
from kpdask.errors import OptionError


def checked_sizes(sizes: Any, what: str) -> Shape:
    try:
        checked = tuple(map(operator.index, sizes))
    except TypeError:
        checked = ()
    if not checked or min(checked) < 1:
        raise OptionError(f"The {what} needs a positive whole number for each axis, not {sizes!r}.")
    return checked


def checked_block(block: Any, shape: Shape) -> Shape:
    checked = checked_sizes(block, "block")
    if len(checked) != len(shape) or any(side > length for side, length in zip(checked, shape, strict=True)):
        raise OptionError(
            f"The block {format_shape(checked)} does not fit the shape {format_shape(shape)}. "
            "Give one side for each axis, none longer than its axis."
        )
    return checked
