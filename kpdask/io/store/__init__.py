"""The result store: a zarr v3 group that is written as a draft and swapped in when it is whole."""

from kpdask.io.store.draft import Draft
from kpdask.io.store.fields import FieldWriter
from kpdask.io.store.labels import field_arrays, inherited_attrs, storable
from kpdask.io.store.output import check_output, claim_output
from kpdask.io.store.result import StoredResult, is_result, is_unfinished, open_result

__all__ = [
    "Draft",
    "FieldWriter",
    "StoredResult",
    "check_output",
    "claim_output",
    "field_arrays",
    "inherited_attrs",
    "is_result",
    "is_unfinished",
    "open_result",
    "storable",
]
