"""The options of `fill` and `export`."""

from kpdask.basics import PathLike
from kpdask.job.options import OUTPUT, FitOptions, OutputOptions, ResumeOptions
from kpdask.options import Options, option


class FlagOptions(Options):
    flags: bool = option(
        OUTPUT, "Also write flags that show which cells were filled.", default=False, text=bool, shapes_result=False
    )


class ModelOptions(Options):
    model: PathLike | None = option(
        "Method", "Fit nothing, and use the model in this result store.", "RESULT", default=None, shapes_result=False
    )


class FillOptions(ResumeOptions, ModelOptions, FlagOptions, FitOptions, OutputOptions):
    result: PathLike | None = option(
        OUTPUT, "Keep the result store too, for `report` and `predict`.", "PATH", default=None, shapes_result=False
    )
