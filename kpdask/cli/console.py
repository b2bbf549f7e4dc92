"""What a command shows: results on stdout; messages, warnings and errors as plain lines on stderr."""

import json
import logging
import math
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import click

from kpdask.cli.signals import stoppable
from kpdask.errors import KpdaskError, without_secrets

log = logging.getLogger("kpdask")


def show(result: dict[str, Any], as_json: bool, as_text: Callable[[dict[str, Any]], str]) -> None:
    if as_json:
        click.echo(json.dumps(_strict(result), indent=2, default=str))
    else:
        click.echo(as_text(result))


def _strict(value: Any) -> Any:
    """JSON has no NaN or infinity, and strict parsers refuse them."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


class _StderrHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        from tqdm import tqdm

        prefix = "Warning: " if record.levelno >= logging.WARNING else ""
        tqdm.write(prefix + without_secrets(record.getMessage()), file=sys.stderr)  # Keeps clear of a progress bar.


@contextmanager
def _messages(quiet: bool) -> Iterator[None]:
    handler = _StderrHandler()
    earlier_level = log.level
    # With no handler at the root, other libraries' tracebacks would reach stderr.
    silencer = logging.NullHandler()
    log.addHandler(handler)
    log.setLevel(logging.WARNING if quiet else logging.INFO)
    logging.root.addHandler(silencer)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_where, **_how: log.warning("%s", message)
            yield
    finally:
        logging.root.removeHandler(silencer)
        log.setLevel(earlier_level)
        log.removeHandler(handler)


@contextmanager
def running(quiet: bool, if_stopped: str = "") -> Iterator[None]:
    """The frame of every command. `if_stopped` is advice for a user who interrupts it."""
    try:
        with stoppable(if_stopped), _messages(quiet):
            yield
    except BrokenPipeError:
        raise  # A pager or `head` has seen enough; click ends quietly.
    except (KpdaskError, OSError) as error:
        raise click.ClickException(without_secrets(str(error)) or type(error).__name__) from error
    except MemoryError as error:
        cause = f" ({error})" if str(error) else ""
        raise click.ClickException(
            f"Out of memory{cause}. Give a --memory-limit that this machine can spare, or use fewer workers."
        ) from error
