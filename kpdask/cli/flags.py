"""Flags made from the declared options, those that only the command line has, and their groups in --help."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import click

from kpdask.job.options import OUTPUT, RUNNING
from kpdask.options import Option, Options, declared, flag_of, option

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]

_GROUPS = ("Options", OUTPUT, "Method", "Input", "Text and tables", RUNNING)


class MessageOptions(Options):
    quiet: bool = option("Options", "Show only warnings and errors on stderr.", default=False, text=bool)


class PrintOptions(MessageOptions):
    as_json: bool = option("Options", "Print JSON.", default=False, text=bool, flag="--json")


class ClusterOptions(Options):
    workers: int | None = option(RUNNING, "Start a local cluster of N processes.", "N", default=None, text=int)
    memory_limit: str | None = option(RUNNING, "Memory for each worker or thread, such as 2GB.", "SIZE", default=None)
    scheduler: str | None = option(RUNNING, "Join a running dask scheduler.", "ADDRESS", default=None)


class _Flag(click.Option):
    def __init__(self, *arguments: Any, group: str, **details: Any) -> None:
        super().__init__(*arguments, **details)
        self.group = group


class GroupedCommand(click.Command):
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        groups = defaultdict(list)
        for parameter in self.get_params(ctx):
            if not isinstance(parameter, click.Option):
                continue
            record = parameter.get_help_record(ctx)
            if record:
                groups[getattr(parameter, "group", _GROUPS[0])].append(record)
        for group in sorted(groups, key=_GROUPS.index):
            with formatter.section(group):
                formatter.write_dl(groups[group])


def flags(*kinds: type[Options], only: Sequence[str] = ()) -> Decorator:
    """A flag for each option that these classes declare, or for those named."""

    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        options = [pair for kind in kinds for pair in declared(kind)]
        # The decorator that is applied last comes first in --help.
        for field, details in reversed(options):
            if not only or field.name in only:
                command = _flag(field.name, field.default, details)(command)
        return command

    return decorate


def _flag(keyword: str, default: Any, details: Option) -> Decorator:
    name = details.flag or flag_of(keyword)
    text = details.text
    shared: dict[str, Any] = {"cls": _Flag, "group": details.group, "help": details.help}
    if details.repeatable:
        shared["help"] += " Repeatable."
    if text is bool:
        if default is None:
            name += f"/--no-{name.removeprefix('--')}"
        return click.option(name, keyword, is_flag=True, default=default, **shared)
    if isinstance(text, tuple):
        # With a metavar of its own, a choice is left to the option's check, whose message says more.
        text = str if details.metavar else click.Choice(list(map(str, text)))
    if details.repeatable:
        shared |= {"multiple": True, "callback": partial(_gathered, details)}
    else:
        shared |= {"default": default, "show_default": True}
    return click.option(name, keyword, type=text, nargs=details.words, metavar=details.metavar, **shared)


def _gathered(details: Option, _context: click.Context, _flag: click.Parameter, values: tuple[Any, ...]) -> Any:
    if not values:
        return None
    gather = details.gather or tuple
    try:
        return gather(values)
    except ValueError as error:
        raise click.BadParameter(str(error)) from None
