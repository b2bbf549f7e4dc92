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

# Headings in --help.
OUTPUT = "Output"
RUNNING = "Running"

Bounds = tuple[float | None, float | None]
Storage = Mapping[str, Any] | None


def _clip(flag: str, clip: Any) -> Any:
    """None stands for no bound on that side."""
    if isinstance(clip, Mapping):
        return {str(name): _clip(flag, bounds) for name, bounds in clip.items()} or None
    try:
        low, high = clip
        low = -math.inf if low is None else float(low)
        high = math.inf if high is None else float(high)
        is_range = low <= high and low < math.inf and high > -math.inf
    except (TypeError, ValueError):
        is_range = False
    if not is_range:
        raise OptionError(f"{flag} needs a low bound and then a high one, as in --clip 0 1, not {clip!r}.")
    return low, high


class WorkOptions(Options):
    work_dir: PathLike | None = option(
        RUNNING, "A scratch folder or URL that all workers can reach.", "PATH", default=None, shapes_result=False
    )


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
    inside: bool = option(
        OUTPUT,
        "Leave the gaps before a series' first value and after its last, or joined to a raster's edge, unfilled.",
        default=False,
        text=bool,
    )
    regular: bool = option(OUTPUT, "Put absent time steps into the output.", default=False, text=bool)
    overwrite: bool = option(
        OUTPUT, "Replace an earlier result, once the new one is whole.", default=False, text=bool, shapes_result=False
    )

    snaps: bool = False
    """No option, but what sets `fill` apart: a class gets one of its codes, and not their mean."""

    @property
    def field_count(self) -> int:
        """The arrays of floats that the result has for each variable."""
        return 2 if self.std else 1


class DrawOptions(OutputOptions):
    draws: int | None = option(
        OUTPUT,
        "Also write N plausible completions, from which means, sums and extremes get their error bars.",
        "N",
        default=None,
        text=int,
        check=partial(whole_number, least=1),
    )

    @property
    def field_count(self) -> int:
        return super().field_count + (self.draws or 0)


class FitOptions(WorkOptions, ReadOptions, MethodOptions):
    """For a job that fits a model and fills nothing."""


class SelectOptions(FitOptions):
    top: int = option(OUTPUT, "How many to list.", "K", default=10, text=int, check=partial(whole_number, least=1))


class ApplyOptions(WorkOptions, ReadOptions, DrawOptions):
    """For a model that is fitted already."""


class ResumeOptions(Options):
    resume: bool = option(
        OUTPUT, "Go on from the last checkpoint, if there is one.", default=False, text=bool, shapes_result=False
    )


class CompleteOptions(ResumeOptions, FitOptions, DrawOptions):
    model_only: bool = option(
        OUTPUT, "Save the model and no filled array; see `kpdask predict`.", default=False, text=bool
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.model_only and self.draws:
            raise OptionError("--model-only writes no filled array, and so no --draws. Leave one of them out.")

    @property
    def field_count(self) -> int:
        return 0 if self.model_only else super().field_count


class FlagOptions(Options):
    flags: bool = option(
        OUTPUT, "Also write flags that show which cells were filled.", default=False, text=bool, shapes_result=False
    )


class ModelOptions(Options):
    model: PathLike | Any = option(
        "Method",
        "Fit nothing, and use the model in this result store. In Python, also a Model.",
        "RESULT",
        default=None,
        shapes_result=False,
    )


class UpdateOptions(WorkOptions, ReadOptions):
    revise: int = option(
        OUTPUT,
        "Also fill again the N steps before the new ones, which these tell more about.",
        "N",
        default=0,
        text=int,
        check=partial(whole_number, least=0),
    )


class FillOptions(ResumeOptions, ModelOptions, FlagOptions, FitOptions, OutputOptions):
    result: PathLike | None = option(
        OUTPUT, "Keep the result store too, for `report` and `predict`.", "PATH", default=None, shapes_result=False
    )
    snaps: bool = True
