"""Have the workers try the input, the work directory and the output, before any work is done."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from kpdask.engine.admission import Admission
from kpdask.engine.buckets import Bucket
from kpdask.engine.cluster import current_client
from kpdask.engine.folders import Folder
from kpdask.engine.requirements import FolderTrial, MemoryNeed, Requirements, Trial
from kpdask.engine.scratch import Disk
from kpdask.errors import InputError, OutputError, ResourceError
from kpdask.io.location import ZARR_METADATA, Location, reading
from kpdask.io.store.claim import Claim
from kpdask.job.options import Storage

_WORK_ADVICE = "Give --work-dir a folder or a URL that this machine and all workers share and may write in."
_OUTPUT_ADVICE = (
    "Put the output on a file system that all workers share, or give a URL for which they all have credentials."
)
_INPUT_ADVICE = "Put it on a file system that all workers share, or give a URL for which they all have credentials."
# A pattern may match thousands of files, and the trials travel with every task.
_MOST_INPUT_TRIALS = 8


def admit_workers(
    inputs: Sequence[str], storage: Storage, work: Folder | None, claim: Claim | None, memory: MemoryNeed | None
) -> Admission:
    """Refuses if a worker that is there now cannot take part."""
    if current_client() is None:
        return Admission()
    trials: list[Trial] = list(_input_trials(inputs, storage))
    if claim is not None:
        trials.append(_output_trial(claim))
    if work is not None:
        work_trial = FolderTrial(work, f"the work directory {str(work)!r}", _WORK_ADVICE)
        work_trial.prepare()
        trials.append(work_trial)
    admission = Admission(Requirements(tuple(trials), memory))
    admission.check()
    return admission


def _output_trial(claim: Claim) -> FolderTrial:
    place = claim.folder
    folder = Disk(Path(place.url)) if place.is_local else Bucket(place.url, place.storage_options)
    trial = FolderTrial(folder, f"the draft of {claim.output}", _OUTPUT_ADVICE)
    try:
        trial.prepare()
    except ResourceError as error:
        raise OutputError(f"Cannot write {claim.output}: {error.__cause__}. Choose another output.") from error
    return trial


@dataclass(frozen=True)
class _InputTrial:
    input: Location
    file: Location
    """The input itself, or a file in it."""

    def __call__(self) -> str | None:
        if self.input.is_local:
            if os.access(self.input.url, os.R_OK):
                return None
            return f"cannot see the input {self.input.name!r}. {_INPUT_ADVICE}"
        try:
            reading(self._read_a_byte, self.input.name)
        except InputError as error:
            return f"cannot read the input {self.input.name!r} ({error.__cause__ or error}). {_INPUT_ADVICE}"
        return None

    def _read_a_byte(self) -> None:
        filesystem, path = self.file.filesystem()
        with filesystem.open(path, "rb", cache_type="none") as file:
            file.read(1)


def _input_trials(inputs: Sequence[str], storage: Storage) -> list[_InputTrial]:
    """One for each folder that holds inputs."""
    by_folder = {os.path.dirname(path): path for path in inputs}
    trials = []
    for path in list(by_folder.values())[:_MOST_INPUT_TRIALS]:
        location = Location.of(path, dict(storage or {}))
        if location.is_local:
            trials.append(_InputTrial(location, location))
            continue
        trial = _url_trial(location)
        if trial is not None:
            trials.append(trial)
    return trials


def _url_trial(location: Location) -> _InputTrial | None:
    """None where the driver fails it too: the input was opened with more than its address, such as a signature."""
    try:
        trial = _InputTrial(location, reading(lambda: _file_in(location), location.name))
    except InputError:
        return None
    if trial() is not None:
        return None
    return trial


def _file_in(location: Location) -> Location:
    for name in ZARR_METADATA:
        if location.has(name):
            return location.child(name)
    files = [name for name in location.files() if name]
    if files and not location.is_web:
        return location.child(min(files))
    return location
