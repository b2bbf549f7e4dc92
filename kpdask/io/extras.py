"""Optional libraries, imported when a format needs them."""

import importlib
from types import ModuleType

from kpdask.errors import KpdaskError


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or say how to install the extra that holds it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise KpdaskError(
            f"This needs {module.partition('.')[0]}, which cannot be imported ({error}). Install kpdask's "
            f"'{extra}' extra: pip install '/path/to/kpdask[{extra}]' from a checkout, or "
            f"pip install 'kpdask[{extra}] @ git+URL' from the repository's URL."
        ) from error
