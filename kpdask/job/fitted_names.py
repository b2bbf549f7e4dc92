"""The names by which a model knows its columns, variables and axes."""

from dataclasses import replace

from kpdask.diagnostics.column_names import names_along
from kpdask.errors import OptionError
from kpdask.io.arrays.gridded import UNNAMED
from kpdask.io.fitted_names import FittedNames
from kpdask.io.options import ReadOptions
from kpdask.job.results import Fitted


def fitted_names(fitted: Fitted) -> FittedNames:
    using = ReadOptions(using=fitted.summary["options"].get("using"))
    return replace(_names_of_values(fitted), predictors=using.predictors)


def with_fitted_predictors(reading: ReadOptions, fitted: FittedNames) -> ReadOptions:
    """A model asks for its own again, and knows no others."""
    if reading.predictors and set(reading.predictors) != set(fitted.predictors):
        own = f"--using {', '.join(fitted.predictors)}" if fitted.predictors else "no predictor"
        raise OptionError(
            f"The model was fitted with {own}, and can use no other. Leave --using out, or fit a new one."
        )
    return replace(reading, using=fitted.predictors or None)


def _names_of_values(fitted: Fitted) -> FittedNames:
    labels = fitted.model_labels
    field = labels.fields[0]
    is_matrix = not labels.variables and len(labels.shape) == 2 and labels.name == UNNAMED
    if not is_matrix or fitted.prepared.given.staged.is_sparse:
        return FittedNames(tuple(each.name for each in labels.fields), field.dims, len(field.dims) == 1)
    columns = fitted.tables.get("columns")
    never_observed = set()
    if columns is not None:
        never_observed = set(columns["name"].values[columns["observed"].values == 0])
    names = tuple(name for name in names_along(labels, 1) if name not in never_observed)
    return FittedNames(names, field.dims, is_wide=True)
