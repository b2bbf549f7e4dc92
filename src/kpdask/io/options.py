"""The options that say how an input is read."""

import codecs
import numbers
import operator
from collections.abc import Iterable
from dataclasses import dataclass, fields
from typing import Any

from kpdask.errors import OptionError

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@dataclass(frozen=True, eq=False)
class ReadOptions:
    """None always means: take it from the input. Values are checked and put in one form on creation."""

    var: str | None = None
    missing: Any = None
    """A value, a sequence of values, or "none". Kept as a tuple of strings and numbers."""
    mask: Any = None
    """A variable's name, a path or an array: non-zero where cells may be fitted and filled."""
    storage_options: dict[str, Any] | None = None
    layout: str | None = None
    index_base: int | str | None = None
    shape: tuple[int, ...] | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    row_labels: bool | None = None
    skip_rows: int | None = None

    def __post_init__(self) -> None:
        for name, tidy in _TIDIERS.items():
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, tidy(value))
        if self.delimiter is not None and self.delimiter == self.decimal:
            raise OptionError(f"--delimiter and --decimal must differ, but both are {self.decimal!r}.")

    @classmethod
    def from_keywords(cls, **keywords: Any) -> "ReadOptions":
        known = [option.name for option in fields(cls)]
        if unknown := sorted(set(keywords) - set(known)):
            raise OptionError(f"Unknown option {', '.join(unknown)}. The options for reading are: {', '.join(known)}.")
        return cls(**keywords)


def _missing(value: Any) -> tuple[Any, ...] | None:
    value = value.tolist() if hasattr(value, "tolist") else value
    values = tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else (value,)
    if not all(isinstance(each, str | numbers.Real) for each in values):
        raise OptionError(f"--missing takes numbers, words or 'none', not {value!r}.")
    return values or None


def _choice(flag: str, value: Any, allowed: tuple[Any, ...]) -> Any:
    for candidate in allowed:
        if str(value) == str(candidate):
            return candidate
    raise OptionError(f"{flag} must be {' or '.join(map(repr, allowed))}, not {value!r}.")


def _shape(value: Any) -> tuple[int, ...]:
    try:
        shape = tuple(map(int, value.split("x")) if isinstance(value, str) else map(operator.index, value))
    except (TypeError, ValueError):
        shape = ()
    if not shape or min(shape) < 1:
        raise OptionError(f"--shape needs a positive length for each axis, as in 100x200, not {value!r}.")
    return shape


def _delimiter(value: Any) -> str:
    delimiter = _DELIMITER_NAMES.get(str(value), str(value))
    if len(delimiter) != 1 or delimiter in '"\r\n' or delimiter.isalnum() or not delimiter.isascii():
        raise OptionError(f"--delimiter must be one punctuation mark, 'tab' or 'space', not {value!r}.")
    return delimiter


def _encoding(value: Any) -> str:
    try:
        "\n".encode(value)
    except (LookupError, TypeError):
        raise OptionError(f"--encoding {value!r} is unknown. Try utf-8, utf-16 or cp1252.") from None
    return codecs.lookup(value).name


def _skip_rows(value: Any) -> int:
    if not isinstance(value, numbers.Integral) or value < 0:
        raise OptionError(f"--skip-rows must be a whole number, 0 or more, not {value!r}.")
    return int(value)


_TIDIERS: dict[str, Any] = {
    "missing": _missing,
    "layout": lambda value: _choice("--layout", value, ("triplets", "table")),
    "index_base": lambda value: _choice("--index-base", value, (0, 1, "labels")),
    "shape": _shape,
    "delimiter": _delimiter,
    "decimal": lambda value: _choice("--decimal", value, (".", ",")),
    "encoding": _encoding,
    "header": lambda value: _choice("header", value, (True, False)),
    "row_labels": lambda value: _choice("row_labels", value, (True, False)),
    "skip_rows": _skip_rows,
}
