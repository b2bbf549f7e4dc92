"""The kinds of member that the default method tries, and that a saved model may hold."""

from pkgutil import resolve_name

from kpdask.method.model.training import MemberKind

# One line for each kind: its module under this folder, and the name of its MemberKind there.
# The cheap kinds come first, so that the dear ones know what they have to beat.
_REGISTRY = (
    "series.interpolation:INTERPOLATION",
    "series.walks:WALKS",
    "series.regression_fit:REGRESSION",
    "series.cokriging:COKRIGING",
    "clusters.splitting:MIXTURE",
    "neighbours.fit:NEIGHBOUR_PRIOR",
    "kronecker.search:KRONECKER",
    "kronecker.folded_search:FOLDED",
    "series.remainder:REMAINDER",
)
# Those that can fill a row of a table from its own cells alone.
_BY_ROWS = ("clusters.splitting:MIXTURE", "kronecker.search:KRONECKER")


def _kinds(entries: tuple[str, ...]) -> tuple[MemberKind, ...]:
    return tuple(resolve_name(f"kpdask.method.members.{entry}") for entry in entries)


MEMBER_KINDS = _kinds(_REGISTRY)
ROW_KINDS = _kinds(_BY_ROWS)
