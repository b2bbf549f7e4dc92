"""Another try, after a pause, for storage errors that may pass."""

import errno
import gzip
import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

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
_LASTING_CODES = {errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EFBIG, errno.ENAMETOOLONG, errno.EINVAL}

logger = logging.getLogger(__name__)


def retrying(action: Callable[[], T], what: str) -> T:
    """Run `action`, again after each passing error. The last error is raised as it is."""
    for pause in PAUSES:
        try:
            return action()
        except OSError as error:
            if isinstance(error, _LASTING_ERRORS) or error.errno in _LASTING_CODES:
                raise
            logger.info("%s failed (%s); trying again in %g s", what, error, pause)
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
