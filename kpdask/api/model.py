"""The public model."""

import html
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from kpdask.api.nesting import nestable
from kpdask.basics import PathLike, format_shape
from kpdask.diagnostics.summary import format_summary, summarise, to_attrs
from kpdask.engine.scheduler import compute
from kpdask.errors import InputError, OptionError
from kpdask.geometry.panels import Picks
from kpdask.geometry.tiling import Tiling, compact_tile
from kpdask.graphs import in_graph_once, task
from kpdask.io.store import check_output, claim_output, open_result
from kpdask.io.store.labels import field_names, storable
from kpdask.io.tables.points import locate
from kpdask.job.intake import TimedSource
from kpdask.job.new_data import applied, open_new_data
from kpdask.job.options import ApplyOptions, OutputOptions, Storage
from kpdask.job.plan import budget_for, plan_job
from kpdask.job.results import Fitted, as_dataset, write_result
from kpdask.job.stored_model import read_model
from kpdask.job.timeline import Timeline, output_rules_for, timeline_of
from kpdask.job.workspace import temporary_engine
from kpdask.method.members.kronecker.standard_form import standard_form
from kpdask.method.members.kronecker.sums import terms_of
from kpdask.method.model.ensemble import Ensemble
from kpdask.method.model.fill import Filled, OutputRules, fill_points
from kpdask.method.model.prepared import Prepared
from kpdask.method.settings import Settings
from kpdask.options import method_takes

_CELLS_PER_REGION = 1_000_000
_TABLES = ("selection", "validation", "columns", "outliers")
_FINISHING = ("denoise", "std", "clip", "max_gap")
_EAGER_FACTOR_CELLS = 10_000_000


class Model:
    """A fitted model. Get one from `fit` or `load_model`."""

    def __init__(
        self,
        fitted: Fitted,
        paths: tuple[str, ...] = (),
        work_dir: PathLike | None = None,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        self._fitted, self._paths, self._work_dir, self._storage = fitted, paths, work_dir, storage_options

    @property
    def summary(self) -> dict[str, Any]:
        """The terms, the held-out error and the options: what `kpdask complete --json` prints."""
        return summarise(to_attrs(self._fitted.summary))

    @property
    def selection(self) -> xr.Dataset:
        """The leading configurations by the criterion, as from `select`."""
        return self._fitted.tables["selection"].copy(deep=True)

    @property
    def validation(self) -> xr.Dataset:
        """The held-out `rmse` of everything that was tried, and each term's `change` by sweep."""
        return self._fitted.tables["validation"].copy(deep=True)

    def factors(self) -> list[xr.Dataset]:
        """`lambda`, `A` and `B` for each term, in the order of `summary["terms"]`, lazy where large.

        A term is the sum over `component` of lambda * kron(A, B), cropped to the array. The attributes give its
        block and weight, and the `centre` that was taken off the data first. Where the columns have scales of their
        own, or the data were transformed, the term describes (transformed data - `level`) / `scale`.
        """
        fitted, found = self._fitted, []
        preparation, labels = fitted.prepared.preparation, fitted.labels
        unit, centre, scaling = preparation.scale[0], float(preparation.level[0]), {}
        if not preparation.is_uniform:
            groups = preparation.axes.groups
            dims, shape = [labels.dims[axis] for axis in groups], [labels.shape[axis] for axis in groups]
            unit, centre = 1.0, 0.0
            scaling = {key: (dims, getattr(preparation, key).reshape(shape)) for key in ("level", "scale")}
        for term, attrs in zip(terms_of(fitted.ensemble.members), self.summary["terms"], strict=True):
            strength, grid, block = standard_form(fitted.prepared.cells, term)
            a_dims, b_dims = (["component", *(f"{dim}_{side}" for dim in labels.dims)] for side in ("grid", "block"))
            variables = {"lambda": ("component", strength * unit), "A": (a_dims, grid), "B": (b_dims, block)}
            dataset = xr.Dataset({**variables, **scaling}, attrs={**attrs, "centre": centre})
            found.append(dataset.load() if grid.size + block.size <= _EAGER_FACTOR_CELLS else dataset)
        return found

    def predict(self, points: Any, *, std: bool = False) -> xr.Dataset:
        """The estimate at listed cells, observed or not, along `point`.

        `points` is an (n, ndim) array of positions from 0, or a mapping from each dimension to its labels.
        """
        fitted, labels = self._fitted, self._fitted.labels
        indices, count = self._indices(points), len(labels.fields)
        if labels.variables:
            indices = np.vstack([np.tile(indices, count), np.repeat(np.arange(count), indices.shape[1])])
        finish = output_rules_for(
            labels, Timeline(), OutputOptions(std=std, clip=fitted.summary["options"].get("clip"))
        )
        # Nearby points share the rows that must be read or solved.
        cells = _CELLS_PER_REGION / fitted.prepared.given.staged.density**0.5
        numbers = Tiling(labels.shape, compact_tile(labels.shape, cells)).number_of(list(indices))
        order = np.argsort(numbers, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1) if len(order) else []
        model = in_graph_once((fitted.prepared, fitted.ensemble))
        tasks = [task(_predict, finish, tuple(indices[:, group]), after=[model]) for group in groups]
        out = np.empty((1 + std, len(order)), labels.dtype)
        for group, filled in zip(groups, compute(tasks, lambda _: None), strict=True):
            out[:, group] = [filled.values, filled.std][: 1 + std]
        predicted: dict[str, Any] = {}
        for field, rows in zip(storable(labels).fields, np.split(out, count, axis=1), strict=True):
            names = field_names(field.name)[::2]
            predicted |= {name: ("point", row.astype(field.dtype)) for name, row in zip(names, rows, strict=False)}
        return xr.Dataset(predicted)

    @method_takes(ApplyOptions)
    @nestable
    def complete(self, source: Any = None, output: PathLike | None = None, **keywords: Any) -> xr.Dataset:
        """Fill the data that were fitted, or else `source`, as `kpdask.complete` does but with no refit.

        For a `source`, every B and weight is kept and every A is solved again. Its size may differ.
        """
        options, fitted = ApplyOptions(**keywords), self._fitted
        options = replace(options, clip=options.clip or fitted.summary["options"].get("clip"))
        intake = self._open(source, options)
        labels, paths = (intake.labels, intake.source.paths) if intake else (fitted.labels, ())
        finish = output_rules_for(labels, intake.timeline if intake else timeline_of(labels), options)
        budget = plan_job(intake.source, Settings(), 1 + options.std).budget if intake else budget_for(labels)
        guards = self._guards(paths, options.overwrite, options.storage_options)
        room = None if output is None else check_output(output, **guards)
        scratch = options.work_dir or self._work_dir, options.storage_options or self._storage
        with temporary_engine((*paths, *self._paths), budget, *scratch, room) as engine:
            fitted = (applied(engine, fitted, intake) if intake else fitted).ready_for(engine, finish)
            fitted = fitted.with_options(model_only=False, **{name: getattr(options, name) for name in _FINISHING})
            if output is None:
                return as_dataset(fitted, finish, budget.tile_cells)
            with claim_output(output, **guards) as draft:
                write_result(engine, draft, fitted, finish)
        return open_result(output, options.storage_options).dataset()

    def save(
        self, output: PathLike, *, overwrite: bool = False, storage_options: Mapping[str, Any] | None = None
    ) -> None:
        """Write a result store that holds the model alone, as --model-only does."""
        guards = self._guards((), overwrite, storage_options)
        room, budget = check_output(output, **guards), budget_for(self._fitted.labels)
        with (
            temporary_engine(self._paths, budget, self._work_dir, storage_options or self._storage, room) as engine,
            claim_output(output, **guards) as draft,
        ):
            write_result(engine, draft, self._fitted.with_options(model_only=True), None)

    def __repr__(self) -> str:
        labels = self._fitted.labels
        dims = ", ".join(f"{dim}: {n}" for dim, n in zip(labels.dims, labels.shape, strict=True))
        return f"<kpdask.Model of {labels.name!r} ({dims})>\n{format_summary(self.summary)}"

    def _repr_html_(self) -> str:
        summary, labels = self.summary, self._fitted.labels
        columns = ("member", "block", "grid", "rank", "shifts", "weight", "stopped")
        formats = {"block": format_shape, "grid": format_shape, "weight": "{:.2f}".format}
        rows = [columns, *([formats.get(key, str)(term[key]) for key in columns] for term in summary["terms"])]
        table = "".join("<tr>" + "".join(f"<td>{html.escape(cell)}</td>" for cell in row) + "</tr>" for row in rows)
        title = f"kpdask.Model of {labels.name} ({format_shape(labels.shape)}), method {summary['method']}"
        closing = "<br>".join(
            map(html.escape, format_summary({**summary, "terms": [], "members": []}).splitlines()[2:])
        )
        return f"<div><b>{html.escape(title)}</b><table>{table}</table><p>{closing}</p></div>"

    def _guards(self, paths: tuple[str, ...], overwrite: bool, storage: Storage) -> dict[str, Any]:
        """A loaded model goes on reading its store, so that counts as an input and must not be replaced."""
        return {"inputs": (*paths, *self._paths), "overwrite": overwrite, "resume": False, "storage_options": storage}

    def _open(self, source: Any, options: ApplyOptions) -> TimedSource | None:
        if source is not None:
            return open_new_data(self._fitted, source, options)
        if self._paths and not self._fitted.ensemble.needs_cells:
            raise OptionError("This saved model does not hold its data. Pass them: model.complete(source).")
        if options.regular and not self._fitted.summary["options"].get("regular"):
            raise OptionError("With regular=True, pass the data again: model.complete(source, regular=True).")
        return None

    def _indices(self, points: Any) -> np.ndarray:
        labels = self._fitted.labels.fields[0]
        if hasattr(points, "keys"):
            return locate(labels, {key: points[key] for key in points.keys()})  # noqa: SIM118
        ndim, positions = len(labels.shape), np.asarray(points)
        if positions.ndim == 1 and (ndim == 1 or len(positions) in (0, ndim)):
            positions = positions.reshape(-1, ndim)
        if positions.ndim != 2 or positions.shape[1] != ndim or (positions.size and positions.dtype.kind not in "iu"):
            raise InputError(
                f"points must be whole numbers of shape (n, {ndim}), or labels by dimension, not "
                f"{positions.dtype} of shape {positions.shape}."
            )
        if (outside := ((positions < 0) | (positions >= labels.shape)).any(axis=1)).any():
            first = tuple(positions[np.argmax(outside)].tolist())
            raise InputError(f"The point {first} is outside the {format_shape(labels.shape)} array. Count from 0.")
        return positions.T.astype(np.int64)


def _predict(finish: OutputRules, indices: Picks, model: tuple[Prepared, Ensemble]) -> Filled:
    return fill_points(*model, finish, indices)


def load_model(result: PathLike, *, storage_options: Mapping[str, Any] | None = None) -> Model:
    """The model in a result store. Its large parts stay there, and are read as they are needed."""
    stored = open_result(result, storage_options)
    prepared, ensemble = read_model(stored)
    tables = {name: stored.table(name) for name in _TABLES if name in _TABLES[:2] or stored.has(name)}
    return Model(Fitted(prepared, ensemble, stored.labels, summarise(stored.attrs), tables), (stored.path,))
