"""Save kpdask's own records as JSON and arrays. Unlike pickle, loading one runs no code from the file."""

import dataclasses
import importlib
import io
import json
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

_PACKAGES = ("kpdask.method.", "kpdask.engine.", "kpdask.kernels.", "kpdask.geometry.")


def save(value: Any) -> bytes:
    arrays: dict[str, Any] = {}
    tree = json.dumps(_encode(value, arrays))
    file = io.BytesIO()
    np.savez(file, tree=np.frombuffer(tree.encode(), np.uint8), **arrays)
    return file.getvalue()


def load(content: bytes | memoryview) -> Any:
    with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
        return _decode(json.loads(arrays["tree"].tobytes()), arrays)


def strings(value: Any) -> Iterator[str]:
    """Every string that would be saved."""
    names = _field_names(type(value))
    if isinstance(value, str):
        yield value
    elif names:
        yield from strings([getattr(value, name) for name in names])
    elif isinstance(value, list | tuple):
        for item in value:
            yield from strings(item)


def _field_names(kind: type) -> Sequence[str] | None:
    """Of a dataclass or a named tuple."""
    if dataclasses.is_dataclass(kind):
        return [field.name for field in dataclasses.fields(kind)]
    if issubclass(kind, tuple):
        return getattr(kind, "_fields", None)
    return None


def _encode(value: Any, arrays: dict[str, Any]) -> Any:
    if isinstance(value, np.ndarray):
        name = f"a{len(arrays)}"
        arrays[name] = value
        return {"array": name}
    names = _field_names(type(value))
    if names is not None:
        fields = {name: _encode(getattr(value, name), arrays) for name in names}
        return {"class": [type(value).__module__, type(value).__name__], "fields": fields}
    if isinstance(value, tuple):
        return {"tuple": [_encode(item, arrays) for item in value]}
    if isinstance(value, list):
        return [_encode(item, arrays) for item in value]
    if isinstance(value, np.generic):
        return value.item()
    return value


def _decode(tree: Any, arrays: Any) -> Any:
    if isinstance(tree, list):
        return [_decode(item, arrays) for item in tree]
    if not isinstance(tree, dict):
        return tree
    if "array" in tree:
        return arrays[tree["array"]]
    if "tuple" in tree:
        return tuple(_decode(item, arrays) for item in tree["tuple"])
    kind = _record_class(*tree["class"])
    return kind(**{key: _decode(item, arrays) for key, item in tree["fields"].items()})


def _record_class(module: str, name: str) -> type:
    if module.startswith(_PACKAGES):
        # A worker may not have needed the module yet.
        kind = getattr(importlib.import_module(module), name, None)
        if isinstance(kind, type) and _field_names(kind) and kind.__module__.startswith("kpdask."):
            return kind
    raise ValueError(f"{module}.{name} is not a kpdask record")
