"""What a result says of its updates: in its summary, its labels and its history."""

import json
import re
from collections.abc import Mapping
from math import prod
from typing import Any

import numpy as np

from kpdask.basics import IRRECOVERABLE, MASKED, OBSERVED, UNFILLED
from kpdask.diagnostics.summary import summarise, to_attrs
from kpdask.io.provenance import HISTORY, history_after, history_line
from kpdask.io.store import StoredResult, layout
from kpdask.io.store.patch_draft import HISTORY_GROUP, PatchDraft

# Every reader fetches the root's attributes, so of twice as many lines of updates, the older half is set aside.
_RECENT_LINES = 100
_UPDATE_LINE = re.compile(r"\S+: kpdask \S+ updated from ")
_COUNTED_FLAGS = {"observed": OBSERVED, "masked": MASKED, "irrecoverable": IRRECOVERABLE, "unfilled": UNFILLED}


def attrs_after(
    stored: StoredResult, axis: int, length: int, flag_changes: np.ndarray, updates: Mapping[str, Any]
) -> dict[str, Any]:
    """`flag_changes` has, for each flag, the cells that it gains."""
    record = dict(stored.record)
    record.setdefault("fitted_shape", record["shape"])
    record["shape"] = [*record["shape"][:axis], length, *record["shape"][axis + 1 :]]
    earlier = summarise(stored.attrs)["cells"]
    counts = {name: earlier.get(name, 0) + int(flag_changes[flag]) for name, flag in _COUNTED_FLAGS.items()}
    size = prod(record["shape"]) * len(stored.variable_names)
    counts["gaps"] = size - counts["observed"] - counts["masked"] - counts["unfilled"]
    cells = {name: counts[name] for name in {**earlier, **counts} if name in earlier or counts[name]}
    marks = {layout.LABELS_ATTR: json.dumps(record), layout.VERSION_ATTRS["result"]: layout.FORMAT_VERSION}
    return to_attrs({"cells": cells, "updates": updates}) | marks


def history_attrs(stored: StoredResult, draft: PatchDraft, origin: str, action: str) -> dict[str, Any]:
    """With the update's line. Older lines may go into the draft."""
    history = history_after(stored.attrs, history_line(f"updated from {origin}: {action}"))
    lines = history if isinstance(history, list) else history.split("\n")
    ours = [number for number, line in enumerate(lines) if _UPDATE_LINE.match(line)]
    if len(ours) < 2 * _RECENT_LINES:
        return {HISTORY: history}
    older = ours[:_RECENT_LINES]
    draft.set_aside_history([lines[number] for number in older])
    pointer = f"Earlier updates are listed in the subgroup {layout.subgroup_name(HISTORY_GROUP, stored.attrs)!r}."
    kept = [line for number, line in enumerate(lines) if number not in older]
    if pointer not in kept:
        kept.insert(older[0], pointer)
    return {HISTORY: "\n".join(kept)}
