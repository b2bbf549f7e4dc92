"""The options that say how an input is read."""

import codecs
import json
import numbers
import operator
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from typing import Any

from kpdask.basics import format_shape
from kpdask.errors import OptionError
from kpdask.options import Options, flag_of, option, parse_sizes, whole_number

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_DELIMITER = re.compile(r'[ \t]|[^a-zA-Z0-9" \t\r\n]{1,4}')
_INPUT = "Input"
_TABLES = "Text and tables"
TEXT_OPTIONS = ("delimiter", "decimal", "encoding", "header", "skip_rows", "sheet")
COLUMN_OPTIONS = ("layout", "index_base", "shape", "row_labels", "index", "date_format")


def _is_several(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str)


def _missing(flag: str, value: Any) -> tuple[Any, ...] | None:
    if hasattr(value, "tolist"):
        value = value.tolist()
    values = tuple(value) if _is_several(value) else (value,)
    if not all(isinstance(each, str | numbers.Real) for each in values):
        raise OptionError(f"{flag} takes numbers, words or 'none', not {value!r}.")
    return values or None


def _names(flag: str, value: Any) -> Any:
    """One name stays as it is, and several become a tuple."""
    if not _is_several(value):
        return value
    names = tuple(map(str, value))
    if not names or len(set(names)) < len(names):
        raise OptionError(f"{flag} needs one or more names, each of them once, not {list(names)!r}.")
    if len(names) == 1:
        return names[0]
    return names


def _predictor_names(flag: str, value: Any) -> Any:
    """An array would be taken for a list of names."""
    names = list(value) if _is_several(value) and getattr(value, "ndim", 1) == 1 else [value]
    if not all(isinstance(name, str | numbers.Integral) for name in names):
        raise OptionError(
            f"{flag} takes the names of variables or columns, not a {type(value).__name__}. "
            "Put the predictor into the Dataset or the table, and give its name."
        )
    return _names(flag, names) if names else None


def _shape(flag: str, value: Any) -> tuple[int, ...]:
    try:
        if isinstance(value, str):
            shape = tuple(int(length) for length in value.split("x"))
        else:
            shape = tuple(operator.index(length) for length in value)
    except (TypeError, ValueError):
        shape = ()
    if not shape or min(shape) < 1:
        raise OptionError(f"{flag} needs a positive length for each axis, as in 100x200, not {value!r}.")
    return shape


def _delimiter(flag: str, value: Any) -> str:
    delimiter = _DELIMITER_NAMES.get(str(value), str(value))
    if not _DELIMITER.fullmatch(delimiter) or not delimiter.isascii():
        raise OptionError(f"{flag} must be punctuation such as ';' or '::', 'tab' or 'space', not {value!r}.")
    return delimiter


def _encoding(flag: str, value: Any) -> str:
    try:
        "\n".encode(value)
    except (LookupError, TypeError):
        raise OptionError(f"{flag} {value!r} is unknown. Try utf-8, utf-16 or cp1252.") from None
    return codecs.lookup(value).name


def _date_format(flag: str, value: Any) -> str:
    if not _reads_what_it_writes(value):
        raise OptionError(f"{flag} takes the codes of strftime, as in '%d/%m/%Y', not {value!r}.")
    return value


def _reads_what_it_writes(date_format: Any) -> bool:
    any_date = datetime(2001, 2, 3, tzinfo=UTC)
    try:
        datetime.strptime(any_date.strftime(date_format), date_format)
    except (TypeError, ValueError, re.error):
        return False
    return "%" in date_format


def _parse_storage(pairs: Sequence[str]) -> dict[str, Any]:
    options = {}
    for pair in pairs:
        key, equals, text = pair.partition("=")
        if not key or not equals:
            # The text is not shown, since it may be a secret.
            raise ValueError("write each one as KEY=VALUE, as in anon=true.")
        try:
            options[key] = json.loads(text)
        except ValueError:
            if text.startswith(("{", "[")):
                raise ValueError(f"the value of {key!r} starts like JSON, but is not valid.") from None
            options[key] = text
    return options


class StorageOptions(Options):
    storage_options: dict[str, Any] | None = option(
        _INPUT,
        "An fsspec option for URLs, such as anon=true. The value may be JSON.",
        "KEY=VALUE",
        default=None,
        flag="--storage-option",
        repeatable=True,
        gather=_parse_storage,
        shapes_result=False,
    )


class TextOptions(StorageOptions):
    """None always means: take it from the input."""

    index_base: int | str | None = option(
        _TABLES, "Whether listed cells count from 0 or 1, or are named by labels.", default=None, text=(0, 1, "labels")
    )
    delimiter: str | None = option(
        _TABLES, "What separates fields: marks such as ; or ::, tab or space.", "CHAR", default=None, check=_delimiter
    )
    decimal: str | None = option(
        _TABLES, "The decimal mark: a point or a comma.", "CHAR", default=None, text=(".", ",")
    )
    encoding: str | None = option(
        _TABLES, "The text's encoding, such as utf-16 or cp1252.", "NAME", default=None, check=_encoding
    )
    header: bool | None = option(_TABLES, "Whether the first line names the columns.", default=None, text=bool)
    skip_rows: int | None = option(
        _TABLES,
        "Lines to skip at the top of the text.",
        "N",
        default=None,
        text=int,
        check=partial(whole_number, least=0),
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.delimiter is not None and self.delimiter == self.decimal:
            raise OptionError(f"--delimiter and --decimal must differ, but both are {self.decimal!r}.")


class ReadOptions(TextOptions):
    var: Any = option(
        _INPUT,
        "The variable or column to read. Several are filled together.",
        "NAME",
        default=None,
        repeatable=True,
        check=_names,
    )
    missing: Any = option(
        _INPUT,
        "A value that marks gaps, or none to ignore the input's own marks.",
        "VALUE|none",
        default=None,
        repeatable=True,
        check=_missing,
    )
    mask: Any = option(_INPUT, "An array that is 0 at cells never to fit or fill.", "NAME|PATH", default=None)
    using: Any = option(
        _INPUT,
        "A variable or column that informs the fill, and is not filled.",
        "NAME",
        default=None,
        repeatable=True,
        check=_predictor_names,
    )
    layout: str | None = option(
        _TABLES,
        "Whether text lists cells (row, column, value) or is a table of values.",
        default=None,
        text=("triplets", "table"),
    )
    shape: tuple[int, ...] | None = option(
        _TABLES, "The shape of an array given as a list of cells.", "AxB", default=None, text=parse_sizes, check=_shape
    )
    index: Any = option(
        _TABLES,
        "A column that names the cells, such as a time or a site.",
        "COLUMN",
        default=None,
        repeatable=True,
        check=_names,
    )
    date_format: str | None = option(
        _TABLES, "How dates are written, such as %d/%m/%Y.", "FORMAT", default=None, check=_date_format
    )
    sheet: str | None = option(_TABLES, "The sheet of a workbook to read.", "NAME", default=None)
    row_labels: bool | None = option(_TABLES, "Whether the first column names the rows.", default=None, text=bool)

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in self.predictors:
            if name in _as_tuple(self.var):
                raise OptionError(f"--var and --using both name {name!r}. A predictor is never filled, so drop one.")

    @property
    def predictors(self) -> tuple[str, ...]:
        return _as_tuple(self.using)


def _as_tuple(names: Any) -> tuple[str, ...]:
    if names is None:
        return ()
    return names if isinstance(names, tuple) else (str(names),)


def for_each_variable(options: ReadOptions) -> list[ReadOptions]:
    """The same options once for each variable that is named, or once if none is."""
    if isinstance(options.var, tuple):
        return [replace(options, var=name) for name in options.var]
    return [options]


def as_flags(options: ReadOptions) -> list[str]:
    """The words of a command that reads a table in the same way. Storage options may be secret, and are left out."""
    words = []
    for name in ("var", "using", "missing", *TEXT_OPTIONS, *COLUMN_OPTIONS):
        value = getattr(options, name)
        if value is None:
            continue
        if isinstance(value, bool):
            words.append(flag_of(name if value else f"no_{name}"))
        elif name == "shape":
            words.append(f"--shape={format_shape(value)}")
        else:
            words += [f"{flag_of(name)}={each}" for each in (value if _is_several(value) else [value])]
    return words


def refuse_unused(options: ReadOptions, origin: str, applicable: Sequence[str]) -> None:
    """An option for text or columns that would have no effect is more likely a mistake."""
    for name in TEXT_OPTIONS + COLUMN_OPTIONS:
        if name not in applicable and getattr(options, name) is not None:
            raise OptionError(f"{flag_of(name)} does not apply to {origin}. Leave it out.")
