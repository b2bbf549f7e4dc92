"""Keep compiled kernels between processes, and run one only if it was made from the code at hand.

numba knows a kernel by its own file alone, though constants and functions of other files go into it. And it finds the
machine code through an index, which a full disk or a second process can leave pointing at other code.
"""

import hashlib
import pickle
import re
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, cast

import llvmlite
import numba
import numpy as np
from numba.core import types
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

_ROOT = Path(__file__).parents[2]
_COMPILER = (numba.__version__, llvmlite.__version__, np.__version__)
_SEAL_BYTES = hashlib.sha256().digest_size
# Parsing every kernel's file would slow each start of the program. A test holds this to what the files do import.
_IMPORT = re.compile(rb"^ *(?:from|import) (kpdask[\w.]*)(?: import (\([^)]*\)|.*))?", re.MULTILINE)


class KernelCache(FunctionCache):
    """A cache that is stale, full or damaged costs a compilation, and no more."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # Read now, as it is imported: by the time that it is compiled, an upgrade may have replaced the files.
        code = [_digest(file) for file in sorted(source_files(Path(function.__code__.co_filename)))]
        self._cache_file = _Entries(Path(self.cache_path), self._impl.filename_base, repr((code, _COMPILER)))

    def load_overload(self, signature: Any, context: Any) -> Any:
        """numba would first import its whole compiler. Finished code needs only its allocator."""
        with suppress(Exception):  # Unpickling can raise anything.
            rtsys.initialize(context)
            return self._load_overload(signature, context)
        return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):
            super().save_overload(*arguments)


class _Entries:
    """One file for each signature. It begins with a seal: a digest of the source, the signature and the rest of it."""

    def __init__(self, folder: Path, kernel_name: str, source: str) -> None:
        self._folder = folder
        self._kernel_name = kernel_name
        self._source = source

    def load(self, key: tuple[Any, ...]) -> Any:
        content = self._path(key).read_bytes()
        compiled = content[_SEAL_BYTES:]
        if content[:_SEAL_BYTES] != self._seal(key, compiled):
            return None
        return pickle.loads(compiled)

    def save(self, key: tuple[Any, ...], data: Any) -> None:
        compiled = dumps(data)
        draft = self._folder / f"{self._kernel_name}.{uuid.uuid4().hex}"
        try:
            draft.write_bytes(self._seal(key, compiled) + compiled)
            draft.replace(self._path(key))
        finally:
            draft.unlink(missing_ok=True)

    def flush(self) -> None:
        for path in self._folder.glob(f"{self._kernel_name}.*.nbc"):
            path.unlink(missing_ok=True)

    def _path(self, key: tuple[Any, ...]) -> Path:
        return self._folder / f"{self._kernel_name}.{hashlib.sha256(_spelled(key)).hexdigest()[:16]}.nbc"

    def _seal(self, key: tuple[Any, ...], compiled: bytes) -> bytes:
        return hashlib.sha256(self._source.encode() + _spelled(key) + compiled).digest()


def _spelled(key: tuple[Any, ...]) -> bytes:
    """numba's key, which holds the arguments' types, the processor and the bytecode, as every process spells it."""
    signature, *rest = key
    return repr(([_type_name(argument) for argument in signature], rest)).encode()


def _type_name(kind: types.Type) -> str:
    """With the fields of named tuples, whose order is compiled in wherever they are defined."""
    if not isinstance(kind, types.BaseTuple):
        return str(kind)
    return f"{kind} {getattr(kind, 'fields', ())} {[_type_name(item) for item in cast(Any, kind).types]}"


def source_files(file: Path) -> set[Path]:
    """A module's file, and those of all that it imports from kpdask, directly or not."""
    found = set()
    waiting = {file}
    while waiting:
        found.add(current := waiting.pop())
        waiting |= _imported_files(current) - found
    return found


@cache
def _imported_files(file: Path) -> frozenset[Path]:
    files = set()
    for module, names in _IMPORT.findall(file.read_bytes()):
        stem = _ROOT.joinpath(*module.decode().split("."))
        if stem.is_dir():
            files.add(stem / "__init__.py")
            files.update(stem / f"{name}.py" for name in re.findall(r"\w+", names.decode()))
        else:
            files.add(stem.with_suffix(".py"))
    return frozenset(each for each in files if each.exists())


@cache
def _digest(file: Path) -> str:
    return hashlib.sha256(file.read_bytes()).hexdigest()
