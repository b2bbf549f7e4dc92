"""Options that several commands share, and the syntax of their values."""

import json
from collections.abc import Callable
from typing import Any

import click

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


class Sizes(click.ParamType):
    """One length for each axis: 16x32."""

    name = "AxB"

    def get_metavar(self, param: click.Parameter, ctx: click.Context) -> str:
        return self.name

    def convert(self, value: str, param: click.Parameter | None, ctx: click.Context | None) -> tuple[int, ...]:
        parts = [part.strip() for part in value.lower().replace(",", "x").split("x")]
        if not all(part.isdecimal() and int(part) > 0 for part in parts):
            self.fail(f"{value!r} needs a positive whole number for each axis, as in 16x32.", param, ctx)
        return tuple(map(int, parts))


def parse_weights(_context: click.Context, _option: click.Parameter, text: str | None) -> list[float] | None:
    try:
        return None if text is None else [float(part) for part in text.split(",")]
    except ValueError:
        raise click.BadParameter(f"{text!r} needs numbers with commas between them, as in 1,2,1.") from None


def _parse_storage(_context: click.Context, _option: click.Parameter, pairs: tuple[str, ...]) -> Any:
    options = {}
    for pair in pairs:
        key, equals, text = pair.partition("=")
        if not key or not equals:
            # The text is not shown, since it may be a secret.
            raise click.BadParameter("write each one as KEY=VALUE, as in anon=true.")
        try:
            options[key] = json.loads(text)
        except ValueError:
            if text.startswith(("{", "[")):
                raise click.BadParameter(f"the value of {key!r} starts like JSON, but is not valid.") from None
            options[key] = text
    return options or None


def _group(*options: Decorator) -> Decorator:
    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


quiet = click.option("--quiet", is_flag=True, help="Show only warnings and errors on stderr.")
as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
seed = click.option("--seed", type=int, default=0, show_default=True, metavar="N", help="Seed of every random draw.")
storage = click.option(
    "--storage-option",
    "storage_options",
    multiple=True,
    metavar="KEY=VALUE",
    callback=_parse_storage,
    help="An fsspec option for URLs, such as anon=true. The value may be JSON. Repeatable.",
)

text_reading = _group(
    click.option(
        "--index-base",
        type=click.Choice(["0", "1", "labels"]),
        help="Whether listed cells count from 0 or 1, or are named by labels.",
    ),
    click.option("--delimiter", metavar="CHAR", help="What separates fields in text: a mark, tab or space."),
    click.option("--decimal", metavar="CHAR", help="The decimal mark in text: a point or a comma."),
    click.option("--encoding", metavar="NAME", help="The text's encoding, such as utf-16 or cp1252."),
    click.option("--header/--no-header", default=None, help="Whether the first line names the columns."),
    click.option("--skip-rows", type=int, metavar="N", help="Lines to skip at the top of the text."),
)

reading = _group(
    click.option("--var", metavar="NAME", help="The variable to read, if the input has several."),
    click.option(
        "--missing",
        multiple=True,
        metavar="VALUE|none",
        callback=lambda _context, _option, values: values or None,
        help="A value that marks gaps, or none to ignore the input's own marks. Repeatable.",
    ),
    click.option("--mask", metavar="NAME|PATH", help="An array that is 0 at cells never to fit or fill."),
    storage,
    click.option(
        "--layout",
        type=click.Choice(["triplets", "table"]),
        help="Whether text lists cells (row, column, value) or is a table of values.",
    ),
    click.option("--shape", type=Sizes(), help="The shape of an array given as a list of cells."),
    click.option("--row-labels/--no-row-labels", default=None, help="Whether the first column names the rows."),
    text_reading,
)

selection = _group(
    click.option(
        "--method",
        type=click.Choice(["auto", "paper"]),
        default="auto",
        show_default=True,
        help="auto tunes itself; paper is the published algorithm.",
    ),
    click.option(
        "--block",
        type=Sizes(),
        multiple=True,
        callback=lambda _context, _option, blocks: list(blocks) or None,
        help="A block shape to use, such as 16x32, in place of a search. Repeatable.",
    ),
    click.option("--min-side", type=int, metavar="S", help="Try only blocks whose short side is at least S."),
    click.option(
        "--criterion",
        type=click.Choice(["debiased", "spectral"]),
        help="How blocks are scored.  [default: debiased; spectral with --method paper]",
    ),
    seed,
)

cluster = _group(
    click.option("--workers", type=int, metavar="N", help="Start a local cluster of N processes."),
    click.option("--memory-limit", metavar="SIZE", help="Memory for each worker or thread, such as 2GB."),
    click.option("--scheduler", metavar="ADDRESS", help="Join a running dask scheduler."),
)
work_dir = click.option("--work-dir", metavar="PATH", help="A scratch folder that all workers can see.")
