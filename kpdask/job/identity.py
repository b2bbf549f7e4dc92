"""Tell whether checkpoints, or a finished result, come from this input, these options and this release."""

import json
from collections.abc import Mapping
from typing import Any

from kpdask.errors import OutputError
from kpdask.job.options import CompleteOptions
from kpdask.options import declared, flag_of

# A result from before an option existed was made with its default.
_DEFAULTS = {each.name: each.default for each, _ in declared(CompleteOptions)}


def refuse_if_changed(earlier: Mapping[str, Any], now: Mapping[str, Any], way_out: str) -> None:
    """Each has an `input` and `options`, and for checkpoints a `version`."""
    # First, since another release may also spell its options and fingerprints otherwise.
    if earlier.get("version") != now.get("version"):
        raise OutputError(f"Cannot resume a job that kpdask {earlier.get('version')} began. {way_out}")
    changes = []
    for name, value in json.loads(json.dumps(now["options"])).items():
        was = earlier["options"].get(name, _DEFAULTS.get(name))
        if was != value:
            changes.append(f"{flag_of(name)} was {was} and is now {value}")
    if changes:
        raise OutputError(f"Cannot resume, because the options have changed: {'; '.join(changes)}. {way_out}")
    if earlier["input"] != now["input"]:
        raise OutputError(f"Cannot resume, because the input has changed since the job began. {way_out}")
