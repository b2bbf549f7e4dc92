"""What the scripts share so that they can be run again, and say truly what happened. Copy it with them."""

import inspect
import json
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import xarray as xr

import kpdask

_FLAG = re.compile(r"(?<![\w/-])--([a-z][a-z-]*[a-z])")
_KEYWORDS = {*inspect.signature(kpdask.complete).parameters, *inspect.signature(kpdask.update).parameters}


@contextmanager
def noted_warnings() -> Iterator[list[str]]:
    """Gives a list that has the warnings once the block ends. Python would show a repeated one only once."""
    texts: list[str] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", kpdask.KpdaskWarning)
            yield texts
    finally:
        for each in caught:
            text = in_script_words(each.message)
            if text not in texts:
                texts.append(text)
                print(f"Warning: {text}", file=sys.stderr)


def complete_if_changed(source: Any, output: Any, **options: Any) -> tuple[xr.Dataset, str]:
    """The result, and whether it was "done", "skipped" or "redone". A job that was stopped goes on.

    A result is made again only if its input or its options have changed, so `overwrite` and `resume` are not needed.
    """
    options = {key: value for key, value in options.items() if key not in ("overwrite", "resume")}
    earlier = summary_of(output, options.get("storage_options"))
    result = _resumed(source, output, options)
    if result is None:
        if earlier is not None and earlier.get("updates"):
            raise kpdask.OutputError(
                f"The input or the options of {output} have changed, and a new fit would lose the steps that updates "
                "have added. Choose another output, or remove that one."
            )
        # A stopped run of this very job may have left checkpoints.
        result = _resumed(source, output, options | {"overwrite": True})
    if result is None:
        result = kpdask.complete(source, output, overwrite=True, **options)
    if earlier is None:
        return result, "done"
    is_same = result.attrs["kpdask_input"] == earlier.get("input")
    if is_same and json.loads(result.attrs["kpdask_options"]) == earlier["options"]:
        return result, "skipped"
    return result, "redone"


def complete_or_exit(source: Any, output: Any, **options: Any) -> xr.Dataset:
    """For a script with one job, whose status and warnings go to stderr."""
    with noted_warnings():
        try:
            result, status = complete_if_changed(source, output, **options)
        except kpdask.KpdaskError as error:
            sys.exit(f"Error: {in_script_words(error)}")
    print(f"{shown(str(output))}: {status}.", file=sys.stderr)
    return result


def _resumed(source: Any, output: Any, options: dict[str, Any]) -> xr.Dataset | None:
    """None if the result or the checkpoints that are there are of another job."""
    try:
        return kpdask.complete(source, output, resume=True, **options)
    except kpdask.OutputError as error:
        if str(error).startswith("Cannot resume"):
            return None
        raise


def summary_of(result: Any, storage_options: dict[str, Any] | None) -> dict[str, Any] | None:
    """None if no whole result is there."""
    try:
        return kpdask.load_model(result, storage_options=storage_options).summary
    except kpdask.InputError:
        return None


def shown(source: str) -> str:
    """A URL may hold a password or a token."""
    return re.sub(r"(?<=://)[^/]*(?=@)|(?<=\?).*=.*", "***", source) if "://" in source else source


def in_script_words(message: object) -> str:
    """kpdask's advice names the flags of its own commands. A script takes those as keywords in --options."""
    text = str(message).replace("add --resume", "run this again").replace(" with --resume", "")
    return _FLAG.sub(_as_option, text)


def _as_option(found: re.Match[str]) -> str:
    keyword = found[1].replace("-", "_").replace("storage_option", "storage_options")
    if keyword not in _KEYWORDS:
        return f"the setting of {found[1].replace('-', ' ')}"
    return f'"{keyword}" (in --options)'
