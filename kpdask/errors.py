"""The errors that a user can cause and mend. Each message names the cause and the way out."""

import inspect
import warnings


class KpdaskError(Exception):
    """Base of every error that kpdask raises on purpose."""


class InputError(KpdaskError, ValueError):
    """The input cannot be read, is ambiguous, or holds nothing to fit."""


class OptionError(KpdaskError, ValueError):
    """An option is malformed, or impossible for this input."""


class OutputError(KpdaskError):
    """The output cannot be written or resumed safely."""


class ResourceError(KpdaskError):
    """Memory, disk or the cluster cannot carry the job."""


class KpdaskWarning(UserWarning):
    """The job goes on, but its result may not be what was meant."""


def warn(message: str) -> None:
    """Issue a KpdaskWarning that points at the caller's own line, however deep in the package it arises."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "kpdask":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, KpdaskWarning, stacklevel=level)
