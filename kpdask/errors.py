"""The errors that a user can cause and mend. Each message names the cause and the way out."""

import inspect
import re
import warnings

_SECRETS = (
    # On the web a token may stand as the user's name. Elsewhere that may name a container.
    (re.compile(r"(https?://)[^/\s]*@"), r"\1***@"),
    # A password.
    (re.compile(r"(://[^/\s:@]*:)[^/\s]*@"), r"\1***@"),
    # A query, up to the punctuation of the sentence around it. Off the web, a ? with no = after it is a wildcard.
    (re.compile(r"(https?://[^\s?]*\?|://[^\s?]*\?(?=[^\s/]*=))(?:\S*[^\s'\".,:;)])"), r"\1***"),
)


def without_secrets(text: str) -> str:
    """With the password and the query of every URL hidden."""
    for pattern, replacement in _SECRETS:
        text = pattern.sub(replacement, text)
    return text


class KpdaskError(Exception):
    """Base of every error that kpdask raises on purpose."""

    def __init__(self, *arguments: object) -> None:
        # Messages quote those of libraries, which quote whole URLs.
        hidden = [without_secrets(each) if isinstance(each, str) else each for each in arguments]
        super().__init__(*hidden)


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
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "kpdask":
        frame = frame.f_back
        level += 1
    warnings.warn(without_secrets(message), KpdaskWarning, stacklevel=level)
