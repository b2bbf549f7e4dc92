"""Another try, after a pause, for storage errors that may pass."""

import errno
import gzip
import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from kpdask.errors import without_secrets

T = TypeVar("T")

PAUSES = (0.1, 0.3, 1.0, 2.0, 4.0)
"""Seconds to wait before each further try."""

_LASTING_ERRORS = (
    FileNotFoundError,
    FileExistsError,
    PermissionError,
    IsADirectoryError,
    NotADirectoryError,
    gzip.BadGzipFile,
)
OUT_OF_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_LASTING_CODES = {*OUT_OF_SPACE, errno.EROFS, errno.ENAMETOOLONG, errno.EINVAL}
# botocore's and aiohttp's, which are not OSErrors. By name, since both libraries are optional.
_NETWORK_ERRORS = {"ConnectionError", "HTTPClientError", "ClientConnectionError", "ClientPayloadError"}
_BUSY_STATUSES = (408, 429, 500, 502, 503, 504)

logger = logging.getLogger(__name__)


def may_pass(error: Exception) -> bool:
    """Whether the fault lies with the storage or the way to it, and not with the data or the request."""
    if isinstance(error, OSError):
        return not isinstance(error, _LASTING_ERRORS) and error.errno not in _LASTING_CODES
    is_network = any(kind.__name__ in _NETWORK_ERRORS for kind in type(error).__mro__)
    return is_network or getattr(error, "status", None) in _BUSY_STATUSES


def retrying(action: Callable[[], T], what: str) -> T:
    """Run `action`, again after each passing error. The last error is raised as it is."""
    for pause in PAUSES:
        try:
            return action()
        except Exception as error:
            if not may_pass(error):
                raise
            logger.info("%s failed (%s); trying again in %g s", what, without_secrets(str(error)), pause)
            time.sleep(pause)
    return action()


@contextmanager
def damage_is_lasting() -> Iterator[None]:
    """For libraries that report damage as an OSError with no system error code: retries cannot help."""
    try:
        yield
    except OSError as error:
        if type(error) is OSError and (error.errno or 0) <= 0:
            raise ValueError(error.strerror or str(error)) from error
        raise
