"""Save kpdask's own dataclasses as JSON and arrays. Unlike pickle, loading one runs no code from the file."""

import dataclasses
import importlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

_PACKAGES = ("kpdask.method.", "kpdask.engine.", "kpdask.kernels.", "kpdask.geometry.")


def save(value: Any, file: IO[bytes]) -> None:
    arrays: dict[str, Any] = {}
    tree = json.dumps(_encode(value, arrays))
    np.savez(file, tree=np.frombuffer(tree.encode(), np.uint8), **arrays)


def load(path: Path) -> Any:
    with np.load(path, allow_pickle=False) as arrays:
        return _decode(json.loads(arrays["tree"].tobytes()), arrays)


def strings(value: Any) -> Iterator[str]:
    """Every string that would be saved."""
    if isinstance(value, str):
        yield value
    elif dataclasses.is_dataclass(value):
        yield from strings([getattr(value, field.name) for field in dataclasses.fields(value)])
    elif isinstance(value, list | tuple):
        for item in value:
            yield from strings(item)


def _encode(value: Any, arrays: dict[str, Any]) -> Any:
    if isinstance(value, np.ndarray):
        name = f"a{len(arrays)}"
        arrays[name] = value
        return {"array": name}
    if dataclasses.is_dataclass(value):
        fields = {f.name: _encode(getattr(value, f.name), arrays) for f in dataclasses.fields(value)}
        return {"class": [type(value).__module__, type(value).__name__], "fields": fields}
    if isinstance(value, tuple):
        return {"tuple": [_encode(item, arrays) for item in value]}
    if isinstance(value, list):
        return [_encode(item, arrays) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _decode(tree: Any, arrays: Any) -> Any:
    if isinstance(tree, list):
        return [_decode(item, arrays) for item in tree]
    if not isinstance(tree, dict):
        return tree
    if "array" in tree:
        return arrays[tree["array"]]
    if "tuple" in tree:
        return tuple(_decode(item, arrays) for item in tree["tuple"])
    module, name = tree["class"]
    # A worker may not have needed the module yet.
    kind = getattr(importlib.import_module(module), name, None) if module.startswith(_PACKAGES) else None
    if not (isinstance(kind, type) and dataclasses.is_dataclass(kind) and kind.__module__.startswith("kpdask.")):
        raise ValueError(f"{module}.{name} is not a kpdask record")
    return kind(**{key: _decode(item, arrays) for key, item in tree["fields"].items()})
