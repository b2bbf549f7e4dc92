"""The options of the output, and the sets of options that each public function takes."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

from kpdask.basics import PathLike
from kpdask.errors import OptionError
from kpdask.io.options import ReadOptions
from kpdask.method.settings import MethodOptions
from kpdask.options import Options, option, whole_number

OUTPUT, RUNNING = "Output", "Running"

Bounds = tuple[float | None, float | None]
Storage = Mapping[str, Any] | None
Scratch = tuple[PathLike | None, Storage]
"""The work directory, and the storage options that reach it."""


def _clip(flag: str, clip: Any) -> Any:
    """None stands for no bound on that side."""
    if isinstance(clip, Mapping):
        return {str(name): _clip(flag, bounds) for name, bounds in clip.items()} or None
    try:
        low, high = (float(open_end if v is None else v) for v, open_end in zip(clip, ("-inf", "inf"), strict=True))
    except (TypeError, ValueError):
        low = high = math.nan
    if not (low <= high and low < math.inf and high > -math.inf):
        raise OptionError(f"{flag} needs a low bound and then a high one, as in --clip 0 1, not {clip!r}.")
    return low, high


class WorkOptions(Options):
    work_dir: PathLike | None = option(
        RUNNING, "A scratch folder or URL that all workers can reach.", "PATH", default=None, shapes_result=False
    )

    @property
    def scratch(self) -> Scratch:
        return self.work_dir, getattr(self, "storage_options", None)


class OutputOptions(Options):
    denoise: bool = option(OUTPUT, "Write the estimate at observed cells too.", default=False, text=bool)
    std: bool = option(OUTPUT, "Also write each prediction's standard deviation.", default=False, text=bool)
    clip: Bounds | Mapping[Any, Bounds] | None = option(
        OUTPUT,
        "Keep estimates within these bounds. In Python, also a mapping from columns or variables to bounds.",
        "LOW HIGH",
        default=None,
        text=float,
        words=2,
        check=_clip,
    )
    max_gap: int | None = option(
        OUTPUT,
        "Leave runs of more than this many gaps along time, or the first axis, unfilled.",
        "N",
        default=None,
        text=int,
        check=partial(whole_number, least=0),
    )
    regular: bool = option(OUTPUT, "Put absent time steps into the output.", default=False, text=bool)
    overwrite: bool = option(
        OUTPUT, "Replace an earlier result, once the new one is whole.", default=False, text=bool, shapes_result=False
    )


class FitOptions(WorkOptions, ReadOptions, MethodOptions):
    pass


class SelectOptions(FitOptions):
    top: int = option(OUTPUT, "How many to list.", "K", default=10, text=int, check=partial(whole_number, least=1))


class ApplyOptions(WorkOptions, ReadOptions, OutputOptions):
    """For a model that is fitted already."""


class ResumeOptions(Options):
    resume: bool = option(
        OUTPUT, "Go on from the last checkpoint, if there is one.", default=False, text=bool, shapes_result=False
    )


class CompleteOptions(ResumeOptions, FitOptions, OutputOptions):
    model_only: bool = option(
        OUTPUT, "Save the model and no filled array; see `kpdask predict`.", default=False, text=bool
    )
