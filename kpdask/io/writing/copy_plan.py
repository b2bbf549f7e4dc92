"""The plan of a filled copy of a file of arrays, which its writer carries out and its check holds it to."""

import posixpath
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from kpdask.errors import OutputError, warn
from kpdask.io.provenance import HISTORY, history_after
from kpdask.io.writing.cell_checks import Readable, plain
from kpdask.io.writing.filled_input import FilledInput
from kpdask.io.writing.fills import FLAG, ArrayFills, ReaderArray
from kpdask.io.writing.inventory import Entry, Inventory, attribute_aspect, entry_differences
from kpdask.io.writing.lengthening import Lengthened, lengthened
from kpdask.io.writing.names import note_changed_names
from kpdask.io.writing.planned import Patch, PlannedArray, unfilled_box_size
from kpdask.io.writing.read_back import Difference

ACTUAL_RANGE = "actual_range"
ANCILLARY = "ancillary_variables"
FOLLOWS_THE_VALUES = (attribute_aspect(ACTUAL_RANGE),)
"""What the formats with CF's attributes allow to differ."""

Run = Callable[[Iterable[Callable[[], Any]]], Iterator[Any]]
"""Runs jobs, and gives their results in order."""


def run_here(jobs: Iterable[Callable[[], Any]]) -> Iterator[Any]:
    return (job() for job in jobs)


@dataclass(frozen=True)
class AddedArray:
    """One that an option asks for, such as NAME_std."""

    planned: PlannedArray
    beside: str
    """The path of the array that it describes, whose axes it has."""
    suffix: str
    attrs: dict[str, Any]

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.planned.dtype

    @property
    def fill_value(self) -> float | None:
        return None if self.suffix == FLAG else np.nan


@dataclass(frozen=True)
class CopyPlan:
    filled: FilledInput
    given: Inventory
    arrays: dict[str, PlannedArray]
    """Each of the input's arrays."""
    lengthened: dict[str, Readable]
    """Those that gain steps, before they are filled."""
    added: dict[str, AddedArray]
    root_attrs: dict[str, Any]
    """Those that the writer sets on the root."""

    @classmethod
    def of(cls, filled: FilledInput, given: Inventory, has_history: bool = False) -> "CopyPlan":
        """`has_history` says that the format follows CF, whose `history` gains a line."""
        stored = {key: entry.array for key, entry in given.items() if entry.array is not None}
        unwritten = {key: entry.unwritten for key, entry in given.items()}
        longer = lengthened(filled, stored, unwritten)
        arrays = {}
        for key, array in (stored | longer).items():
            arrays[key] = PlannedArray(key, array, unfilled_box_size(array.shape, given[key].chunks))

        as_read: dict[str, Readable] = {each.key: ReaderArray(each.stored.bare()) for each in filled.arrays}
        added = {}
        for each in filled.arrays:
            if each.key not in arrays:
                raise OutputError(f"{each.key} is no plain array of {filled.origin}. Write another format.")
            size = each.cells().box_size(given[each.key].chunks)
            patch = Patch(
                each.decoding,
                each.cells(),
                each.cells(FLAG),
                each.fills.denoise,
                _like(longer.get(each.key), as_read[each.key]),
            )
            arrays[each.key] = replace(arrays[each.key], size=size, patch=patch)
            for suffix, key in filled.extra_keys(each, taken=given).items():
                planned = PlannedArray(key, each.cells(suffix), size)
                added[key] = AddedArray(planned, each.key, suffix, _attrs_of_extra(each, suffix))
        root_attrs = {}
        if has_history:
            root = given.get("") or given[filled.arrays[0].key]
            root_attrs[HISTORY] = history_after(root.attrs, filled.history_line)
        return cls(filled, given, arrays, longer, added, root_attrs)

    @property
    def is_bare(self) -> bool:
        """Whether the file is one array and no group, so that the added ones go in files beside it."""
        return "" not in self.given

    @property
    def rewritten(self) -> list[str]:
        """The arrays whose cells are not all the input's."""
        return [key for key, array in self.arrays.items() if array.patch is not None or key in self.lengthened]

    def links(self, key: str) -> dict[str, str]:
        """The attribute by which CF leads from an array to those that are added beside it."""
        names = [posixpath.basename(path) for path, each in self.added.items() if each.beside == key]
        if not names or self.is_bare:
            return {}
        earlier = str(self.filled.container.variables[key].attrs.get(ANCILLARY, "")).split()
        return {ANCILLARY: " ".join([*earlier, *names])}

    def write(
        self, targets: Mapping[str, Any], run: Run = run_here, copied: Collection[str] = ()
    ) -> dict[str, np.ndarray]:
        """Write these arrays, of which the `copied` hold the input's cells already.

        Gives the new `actual_range` of each filled one that has that attribute.
        """
        self.give_notes()
        planned = self.arrays | {key: each.planned for key, each in self.added.items()}
        ranged = {key for key in targets if key in self.given and _has_range(self.given[key])}
        boxes = [(key, box) for key in targets for box in planned[key].boxes()]
        jobs = (partial(planned[key].write, targets[key], box, key in copied, key in ranged) for key, box in boxes)
        extremes: dict[str, list[float]] = {}
        for (key, _), (low, high) in zip(boxes, run(jobs), strict=True):
            if low <= high:
                extremes.setdefault(key, []).extend([low, high])
        return {key: self._as_range(key, min(found), max(found)) for key, found in extremes.items()}

    def give_notes(self) -> None:
        wanted = [each.beside + each.suffix for each in self.added.values()]
        note_changed_names(wanted, list(self.added), "the format")
        unmarked = [key for key, each in self.lengthened.items() if isinstance(each, Lengthened) and each.invents_zeros]
        if unmarked:
            warn(f"No value marks a gap in {', '.join(unmarked)}, so the steps that --regular puts in hold 0 there.")

    def _as_range(self, key: str, low: float, high: float) -> np.ndarray:
        """In the type of the earlier one. Whole numbers on a packed array are in its stored units."""
        patch = self.arrays[key].patch
        assert patch is not None
        earlier = np.asarray(self.given[key].attrs[ACTUAL_RANGE])
        ends = np.array([low, high])
        if earlier.dtype.kind == "f":
            return ends.astype(earlier.dtype)
        stored = self.arrays[key].dtype
        if stored.kind == "f":
            return ends.astype(stored.name)
        unpacked = (ends - patch.decoding.offset) / (patch.decoding.scale or 1)
        return np.sort(np.rint(unpacked)).astype(np.int64).astype(earlier.dtype)

    def differences(self, written: Inventory, run: Run = run_here) -> Iterator[Difference]:
        for key in {**self.given, **self.added, **written}:
            if key not in written:
                yield Difference("contents", f"{key} is missing")
            elif key in self.added:
                yield from self._added_differences(key, written)
            elif key in self.given:
                yield from entry_differences(key, written[key], self._due(key))
            else:
                yield Difference("contents", f"{key} is not in the input")
        for differences in run(self._comparisons(written)):
            yield from differences

    def _due(self, key: str) -> Entry:
        entry = self.given[key]
        if key in self.arrays:
            entry = replace(entry, array=self.arrays[key].given)
        attrs = {**entry.attrs, **self.links(key)}
        if not key or self.is_bare:
            attrs |= self.root_attrs
        return replace(entry, attrs=attrs)

    def _added_differences(self, key: str, written: Inventory) -> Iterator[Difference]:
        """Each format has its own types and its own marks, so only the attributes that were asked for count."""
        added = self.added[key]
        entry = written[key]
        names = [] if self.is_bare else list(added.attrs)
        found = Entry(
            {"dimensions": entry.facts.get("dimensions")},
            {name: plain(np.ravel(entry.attrs[name])) for name in names if name in entry.attrs},
            entry.array,
        )
        due = Entry(
            {"dimensions": self.given[added.beside].facts.get("dimensions")},
            {name: plain(np.ravel(added.attrs[name])) for name in names},
            added.planned.given,
        )
        return entry_differences(key, found, due)

    def _comparisons(self, written: Inventory) -> Iterator[Callable[[], list[Difference]]]:
        planned = self.arrays | {key: each.planned for key, each in self.added.items()}
        for key, array in planned.items():
            entry = written.get(key)
            if entry is not None and entry.array is not None and tuple(entry.array.shape) == array.shape:
                for box in array.boxes():
                    yield partial(array.differences, entry.array, entry.rounding, box)


def _like(longer: Readable | None, array: Readable) -> Readable:
    if isinstance(longer, Lengthened):
        return replace(longer, given=array)
    return array


def _has_range(entry: Entry) -> bool:
    earlier = np.asarray(entry.attrs.get(ACTUAL_RANGE))
    return earlier.shape == (2,) and earlier.dtype.kind in "iuf"


def _attrs_of_extra(array: ArrayFills, suffix: str) -> dict[str, Any]:
    places = {name: array.stored.attrs[name] for name in ("coordinates", "grid_mapping") if name in array.stored.attrs}
    return array.extra_attrs(suffix) | places
