"""The kinds of member that the default method tries, and that a saved model may hold."""

from kpdask.method.auto.search import KRONECKER
from kpdask.method.model.field.fit import FIELD
from kpdask.method.model.series.cokriging import COKRIGING
from kpdask.method.model.series.interpolation import INTERPOLATION
from kpdask.method.model.series.regression_fit import REGRESSION
from kpdask.method.model.training import Kind

KINDS: tuple[Kind, ...] = (KRONECKER, INTERPOLATION, REGRESSION, COKRIGING, FIELD)
