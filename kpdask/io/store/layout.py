"""The names and marks that make up the store's format."""

import json
from collections.abc import Mapping
from typing import Any, Literal

FORMAT_VERSION = 3

ROOT = "zarr.json"
SUCCESS = "_SUCCESS"
"""By this empty file, Spark and Hadoop tell that a folder is whole."""
UNFINISHED = b"kpdask has not finished writing this store.\n"
"""Stands in for the root metadata while a store is copied into a bucket or patched, so that no zarr reader opens it."""

# Suffixes of what lies beside an output while it is being written.
DRAFT = ".kpdask-draft"
LOCK = ".kpdask-lock"
LEASES = ".kpdask-leases"
WORK = ".kpdask-work"
BACKUP = ".kpdask-old"
NEW = "new"
"""The part of an attempt's folder that will take the output's place."""

StoreKind = Literal["result", "simulation"]
VERSION_ATTRS: dict[StoreKind, str] = {
    "result": "kpdask_format_version",
    "simulation": "kpdask_simulation_version",
}
"""The root attribute that marks each kind of store, and holds the version of its format."""

VERSIONS: dict[StoreKind, int] = {"result": FORMAT_VERSION, "simulation": 1}

ATTR_PREFIX = "kpdask_"
LABELS_ATTR = "kpdask_labels"
MODEL = "model"
DRAWS = "_draws"
"""Ends the name of a variable's draws."""
DRAW_DIM = "draw"
ERRORS = "errors"
"""The subgroup with what the draws are made from."""
COORDINATE_STEPS = 4096
"""The fewest steps in a chunk of a coordinate along time. Readers fetch all its chunks, and an update the last."""


def labels_record(root_attrs: Mapping[str, Any]) -> dict[str, Any]:
    """Nested attributes are JSON text, since netCDF, to which users convert results, cannot hold them."""
    return json.loads(root_attrs.get(LABELS_ATTR, "{}"))


def subgroup_name(name: str, root_attrs: Mapping[str, Any]) -> str:
    """Where a subgroup lies. It gives way to the user's names: ensembles often have a `model` coordinate."""
    labels = labels_record(root_attrs)
    if name in (*(each.get("name") for each in labels.get("variables", [labels])), *labels.get("coords", ())):
        return f"kpdask_{name}"
    return name


def pieces_group(root_attrs: Mapping[str, Any]) -> str:
    return f"{subgroup_name(MODEL, root_attrs)}/pieces"
