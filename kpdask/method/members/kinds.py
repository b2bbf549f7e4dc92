"""The kinds of member that the default method tries, and that a saved model may hold."""

from kpdask.method.members.kronecker.folded_search import FOLDED
from kpdask.method.members.kronecker.search import KRONECKER
from kpdask.method.members.neighbours.fit import NEIGHBOUR_PRIOR
from kpdask.method.members.series.cokriging import COKRIGING
from kpdask.method.members.series.interpolation import INTERPOLATION
from kpdask.method.members.series.regression_fit import REGRESSION
from kpdask.method.model.training import MemberKind

# The cheap kinds come first, so that the dear ones know what they have to beat.
MEMBER_KINDS: tuple[MemberKind, ...] = (INTERPOLATION, REGRESSION, COKRIGING, NEIGHBOUR_PRIOR, KRONECKER, FOLDED)
