"""Lines of CF's `history`, by which an output says where it came from."""

from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any

from kpdask._version import __version__
from kpdask.errors import without_secrets

HISTORY = "history"


def history_line(action: str) -> str:
    """As CF advises, it begins with the time. A file's name may hold a line break, which would forge a line."""
    text = "".join(character if character.isprintable() else " " for character in without_secrets(action))
    return f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ}: kpdask {__version__} {text}"


def history_after(attrs: Mapping[Any, Any], line: str) -> str | list[str]:
    """The history in `attrs`, with one more line. One that is a list of texts stays a list."""
    earlier = attrs.get(HISTORY, "")
    if isinstance(earlier, list) and all(isinstance(item, str) for item in earlier):
        return [*earlier, line]
    if isinstance(earlier, bytes):
        earlier = earlier.decode(errors="replace")
    text = str(earlier)
    if text and not text.endswith("\n"):
        text += "\n"
    return text + line
