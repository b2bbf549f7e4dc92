"""From a result store to its HTML report."""

import xarray as xr

from kpdask.basics import PathLike
from kpdask.io.extras import require
from kpdask.io.store import StoredResult, open_result
from kpdask.job.options import Storage
from kpdask.job.reuse import model_in, with_own_cells
from kpdask.method.members.kronecker.standard_form import standard_form
from kpdask.method.members.kronecker.sums import terms_of


def write_report(result: PathLike, page: PathLike, *, overwrite: bool = False, storage_options: Storage = None) -> None:
    """Write one self-contained page of pictures and diagnostics, as a local file."""
    require("matplotlib", "report")
    from kpdask.diagnostics.report.page_file import checked_page, write_page

    stored = open_result(result, storage_options)
    target = checked_page(page, stored, overwrite)
    write_page(target, stored, _leading_term(stored))


def _leading_term(stored: StoredResult) -> xr.Dataset | None:
    """`Model.factors` would also make a pass over the data for each of the other terms."""
    fitted = with_own_cells(model_in(stored))
    terms = terms_of(fitted.ensemble.members)
    if not terms:
        return None
    strength, grid, block = standard_form(fitted.prepared.cells, terms[0])
    grid_dims = ["component", *(f"{dim}, in blocks" for dim in stored.labels.dims)]
    block_dims = ["component", *(f"{dim}, within a block" for dim in stored.labels.dims)]
    return xr.Dataset({"lambda": ("component", strength), "A": (grid_dims, grid), "B": (block_dims, block)})
