"""How an option is declared: once, as a field of a dataclass, from which its keyword and its flag both follow.

Modules that declare options import nothing heavy, so that --help answers at once.
"""

import inspect
import math
import numbers
import textwrap
from collections.abc import Callable
from dataclasses import Field, dataclass, field, fields
from functools import wraps
from typing import Any, ParamSpec, Protocol, TypeVar, dataclass_transform

from kpdask.basics import PathLike
from kpdask.errors import OptionError

P = ParamSpec("P")
R_co = TypeVar("R_co", covariant=True)
R = TypeVar("R")

_RETURNS_HEADING = "\n\nReturns\n-------\n"
_DOCSTRING_WIDTH = 100


@dataclass(frozen=True)
class Option:
    group: str
    """The heading under which --help lists it."""
    help: str
    metavar: str | None = None
    text: Any = str
    """What the flag takes: a type, a tuple of choices, or a function that parses one word or raises ValueError."""
    words: int = 1
    repeatable: bool = False
    gather: Callable[[Any], Any] | None = None
    """Turns what all uses of the flag gave into the keyword's value."""
    flag: str | None = None
    """Where it is not the keyword with dashes."""
    check: Callable[[str, Any], Any] | None = None
    """Takes the flag's name and a value, and returns it in one form. Not called for a default of None."""
    shapes_result: bool = True
    """Whether it is recorded in the result, and must be the same on --resume."""


def option(group: str, help: str, metavar: str | None = None, *, default: Any, **details: Any) -> Any:
    """A field of a subclass of `Options`. The details are the fields of `Option`."""
    return field(default=default, metadata={"option": Option(group, help, metavar, **details)})


def declared(options: Any) -> list[tuple[Field[Any], Option]]:
    return [(each, each.metadata["option"]) for each in fields(options) if "option" in each.metadata]


def flag_of(keyword: str) -> str:
    return "--" + keyword.replace("_", "-")


@dataclass_transform(kw_only_default=True, field_specifiers=(option, field))
class Options:
    """Each subclass is a frozen dataclass. Values are checked, and put in one form, on creation."""

    def __init_subclass__(cls) -> None:
        dataclass(frozen=True, kw_only=True, eq=False)(cls)

    def __post_init__(self) -> None:
        for each, details in declared(self):
            value = getattr(self, each.name)
            is_unset = value is None and each.default is None
            if not is_unset:
                object.__setattr__(self, each.name, _checked(each, details, value))

    def part(self, kind: type[R], **more: Any) -> R:
        """An object of another class of options, with those that both have."""
        names = [each.name for each in fields(kind)]  # type: ignore[arg-type]
        shared = {name: getattr(self, name) for name in names if hasattr(self, name)}
        return kind(**(shared | more))


def _checked(declaration: Field[Any], details: Option, value: Any) -> Any:
    flag = flag_of(declaration.name)
    if details.check:
        return details.check(flag, value)
    if isinstance(details.text, tuple):
        return _choice(flag, value, details.text)
    if details.text is bool and declaration.default is False:
        return bool(value)
    if details.text is bool:
        return _choice(declaration.name, value, (True, False))
    return value


def _choice(flag: str, value: Any, allowed: tuple[Any, ...]) -> Any:
    for candidate in allowed:
        if str(value) == str(candidate):
            return candidate
    raise OptionError(f"{flag} must be {' or '.join(map(repr, allowed))}, not {value!r}.")


def whole_number(flag: str, value: Any, least: int, most: float = math.inf) -> int:
    is_whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not is_whole or not least <= int(value) <= most:
        limits = f"{least} or more" if most == math.inf else f"from {least} to {most}"
        raise OptionError(f"{flag} must be a whole number, {limits}, not {value!r}.")
    return int(value)


def parse_sizes(text: str) -> tuple[int, ...]:
    """One length for each axis: 16x32."""
    parts = [part.strip() for part in text.lower().replace(",", "x").split("x")]
    if not all(part.isdecimal() and int(part) > 0 for part in parts):
        raise ValueError(f"{text!r} needs a positive whole number for each axis, as in 16x32.")
    return tuple(map(int, parts))


class OfSource(Protocol[P, R_co]):
    def __call__(self, source: Any, *args: P.args, **kwargs: P.kwargs) -> R_co: ...


class OfSourceAndOutput(Protocol[P, R_co]):
    def __call__(self, source: Any, output: PathLike | None = None, *args: P.args, **kwargs: P.kwargs) -> R_co: ...


class OfResultAndSource(Protocol[P, R_co]):
    def __call__(self, result: PathLike, source: Any, *args: P.args, **kwargs: P.kwargs) -> R_co: ...


class _BoundMethod(Protocol[P, R_co]):
    def __call__(
        self, source: Any = None, output: PathLike | None = None, *args: P.args, **kwargs: P.kwargs
    ) -> R_co: ...


class MethodOfSource(Protocol[P, R_co]):
    def __get__(self, instance: Any, owner: Any = None) -> _BoundMethod[P, R_co]: ...


def takes(options: Callable[P, Options]) -> Callable[[Callable[..., R]], OfSource[P, R]]:
    """Give `function(source, **options)` the keywords of an options class, for help() and for editors."""
    return lambda function: _with_keywords(options, function)


def takes_with_output(options: Callable[P, Options]) -> Callable[[Callable[..., R]], OfSourceAndOutput[P, R]]:
    """Likewise for `function(source, output=None, **options)`."""
    return lambda function: _with_keywords(options, function)


def takes_with_result(options: Callable[P, Options]) -> Callable[[Callable[..., R]], OfResultAndSource[P, R]]:
    """Likewise for `function(result, source, **options)`."""
    return lambda function: _with_keywords(options, function)


def method_takes(options: Callable[P, Options]) -> Callable[[Callable[..., R]], MethodOfSource[P, R]]:
    """Likewise for `method(self, source=None, output=None, **options)`."""
    return lambda function: _with_keywords(options, function)


def _with_keywords(options: Any, function: Callable[..., Any]) -> Any:
    signature = inspect.signature(function)
    own = [each for each in signature.parameters.values() if each.kind != each.VAR_KEYWORD]
    keywords_added = [_as_parameter(each) for each, _ in declared(options)]
    known = [each.name for each in keywords_added]
    accepted = {*known, *(each.name for each in own)}

    @wraps(function)
    def checked(*arguments: Any, **keywords: Any) -> Any:
        unknown = sorted(keywords.keys() - accepted)
        if unknown:
            raise OptionError(f"Unknown option {', '.join(unknown)}. The options are: {', '.join(known)}.")
        return function(*arguments, **keywords)

    checked.__signature__ = signature.replace(parameters=[*own, *keywords_added])  # type: ignore[attr-defined]
    checked.__doc__ = _with_parameters(inspect.cleandoc(function.__doc__ or ""), options)
    return checked


def _as_parameter(declaration: Field[Any]) -> inspect.Parameter:
    return inspect.Parameter(
        declaration.name, inspect.Parameter.KEYWORD_ONLY, default=declaration.default, annotation=declaration.type
    )


def _with_parameters(docstring: str, options: Any) -> str:
    """A NumPy-style docstring with the options at the end of its Parameters, which is just before its Returns."""
    before, heading, after = docstring.partition(_RETURNS_HEADING)
    lines = [before]
    for each, details in declared(options):
        kind = inspect.formatannotation(each.type).replace("collections.abc.", "").replace("typing.", "")
        lines.append(f"{each.name} : {kind}, default {each.default!r}")
        lines += textwrap.wrap(details.help, _DOCSTRING_WIDTH, initial_indent="    ", subsequent_indent="    ")
    return "\n".join(lines) + heading + after
