"""The options of `fill` and `export`."""

from kpdask.api.options import FitOptions, OutputOptions
from kpdask.basics import PathLike
from kpdask.options import Options, option

_OUTPUT = "Output"


class FlagOptions(Options):
    flags: bool = option(
        _OUTPUT, "Also write flags that show which cells were filled.", default=False, text=bool, shapes_result=False
    )


class ModelOptions(Options):
    model: PathLike | None = option(
        "Method", "Fit nothing, and use the model in this result store.", "RESULT", default=None, shapes_result=False
    )


class FillOptions(ModelOptions, FlagOptions, FitOptions, OutputOptions):
    result: PathLike | None = option(
        _OUTPUT, "Keep the result store too, for `report` and `predict`.", "PATH", default=None, shapes_result=False
    )
    resume: bool = option(
        _OUTPUT, "Go on from the last checkpoint, if there is one.", default=False, text=bool, shapes_result=False
    )
