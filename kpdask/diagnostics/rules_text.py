"""The rules that the fills keep, in words."""

import shlex

import numpy as np

from kpdask.diagnostics.column_names import first_names, names_along
from kpdask.io.source import Labels
from kpdask.method.model.classes import Classes
from kpdask.method.model.ensemble import Ensemble
from kpdask.method.model.preparation import ANGLE, Preparation

# So that the summary of a wide table stays short.
_MOST_RANGES = 20


def list_rules(preparation: Preparation, ensemble: Ensemble, labels: Labels) -> list[str]:
    axis = preparation.axes.column
    names = [labels.name] if axis is None else names_along(labels, axis)
    listed = [*_bounds(preparation, names, labels.name), *(rule.words(names) for rule in ensemble.rules)]
    listed += [classes.words(_name_of(classes, labels)) for classes in ensemble.classes[:_MOST_RANGES]]
    if preparation.axes.mirror:
        first, second = (labels.dims[each] for each in preparation.axes.mirror)
        diagonal = "" if preparation.diagonal is None else f", with {preparation.diagonal:g} on the diagonal"
        listed.append(f"{labels.name} is symmetric in {first} and {second}{diagonal}")
    return listed


def averaged_classes(ensemble: Ensemble, labels: Labels) -> list[str]:
    """A warning, for a job that gives the mean of codes whose order means nothing."""
    names = [_name_of(each, labels) for each in ensemble.classes if each.is_nominal]
    if not names:
        return []
    flag = shlex.quote(f"{names[0]}=class")
    return [
        f"These seem to hold classes, and their gaps get a mean of codes, which is no class: {first_names(names)}. "
        f"For codes, use fill, or pass --kind {flag}."
    ]


def _name_of(classes: Classes, labels: Labels) -> str:
    return labels.name if classes.axis is None else names_along(labels, classes.axis)[classes.column]


def _bounds(preparation: Preparation, names: list[str], name_of_all: str) -> list[str]:
    """Columns with the same bounds are named together. A column with several groups has their widest."""
    low = preparation.low.reshape(len(names), -1).min(axis=1)
    high = preparation.high.reshape(len(names), -1).max(axis=1)
    is_angle = (preparation.form == ANGLE).reshape(len(names), -1).any(axis=1)
    by_words: dict[str, list[str]] = {}
    for column, name in enumerate(names):
        words = "on a circle" if is_angle[column] else _range_words(low[column], high[column])
        if words:
            by_words.setdefault(words, []).append(name)
    listed = []
    for words, own in by_words.items():
        who = name_of_all if len(own) == len(names) else first_names(own)
        listed.append(f"{who} {words}")
    return listed[:_MOST_RANGES]


def _range_words(low: float, high: float) -> str:
    if np.isfinite(low) and np.isfinite(high):
        return f"from {low:g} to {high:g}"
    if np.isfinite(low):
        return f">= {low:g}"
    return f"<= {high:g}" if np.isfinite(high) else ""
