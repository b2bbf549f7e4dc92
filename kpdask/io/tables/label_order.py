"""The labels along one axis of a long table, put in order."""

import re
import unicodedata
from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from kpdask.errors import InputError, warn
from kpdask.io.tables.text.dates import calendar_order, readings
from kpdask.io.tables.text.numerals import Numerals, typed_labels


def natural_key(label: Any) -> tuple[list[Any], str]:
    """Sorts "s2" before "s10"."""
    runs = re.split(r"([0-9]{1,18})", str(label))
    return [int(run) if position % 2 else run for position, run in enumerate(runs)], str(label)


def in_order(spelled: np.ndarray, numerals: Numerals | None, dim: str, origin: str) -> tuple[np.ndarray, pd.Series]:
    """An axis's coordinate, and the position of each label as the table spells it.

    With `numerals`, text may spell numbers or times.
    """
    labels = pd.Index(spelled.tolist() if spelled.dtype == object else spelled)
    if labels.inferred_type == "string":
        texts = [unicodedata.normalize("NFC", text) for text in spelled]
        labels = pd.Index(texts if numerals is None else typed_labels(texts, numerals))
    distinct = labels.unique()
    if distinct.dtype.kind in "iufMm":
        distinct = distinct.sort_values()
        coordinate = distinct.to_numpy()
    else:
        ranks = calendar_order(distinct.tolist())
        ordered = distinct[np.argsort(ranks)] if ranks else sorted(distinct, key=natural_key)
        distinct = pd.Index(ordered, dtype=object)
        coordinate = np.array([str(label) for label in distinct], dtype=object)
        _check_texts(coordinate, dim, origin)
    return coordinate, pd.Series(distinct.get_indexer(labels), pd.Index(spelled, dtype=spelled.dtype))


def _check_texts(labels: np.ndarray, dim: str, origin: str) -> None:
    # Sorted as text, such dates would shuffle the axis.
    if len(forms := readings(labels)) > 1:
        flags = " or ".join(f"--date-format '{form}'" for form in forms)
        raise InputError(
            f"In {origin}, the {dim} labels, such as {labels[0]!r}, are dates that cannot be put in order for sure. "
            f"Does the day or the month come first? Pass {flags}."
        )
    alike = defaultdict(list)
    for label in labels:
        alike["".join(label.split()).casefold()].append(label)
    if twins := [group for group in alike.values() if len(group) > 1]:
        warn(
            f"In {origin}, the {dim} labels {twins[0][0]!r} and {twins[0][1]!r} differ only in case or spaces"
            f"{f', as do {len(twins) - 1} more' if len(twins) > 1 else ''}. They are kept apart. "
            "If they mean the same, spell them alike."
        )
