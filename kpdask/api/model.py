"""The public model."""

import html
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from kpdask.api.options import ApplyOptions, checked_clip
from kpdask.api.plan import budget_for, plan_job
from kpdask.api.results import Fitted, as_dataset, write_result
from kpdask.api.stored_model import read_model
from kpdask.api.summary import count_cells, describe_terms, format_summary, summarise, to_attrs
from kpdask.api.workspace import stage, temporary_engine
from kpdask.basics import PathLike, format_shape
from kpdask.engine.cells import Cells
from kpdask.engine.core import Engine
from kpdask.engine.scheduler import compute
from kpdask.errors import InputError, OptionError
from kpdask.geometry.panels import Picks
from kpdask.geometry.tiling import Tiling, compact_tile
from kpdask.graphs import in_graph_once, task
from kpdask.io.opening import open_source
from kpdask.io.options import ReadOptions
from kpdask.io.source import Source
from kpdask.io.store import check_output, claim_output, open_result
from kpdask.io.store.labels import field_names, storable
from kpdask.io.tables.points import locate
from kpdask.method.model.ensemble import Ensemble
from kpdask.method.model.fill import Filled, Finish, fill_points
from kpdask.method.model.kronecker.standard_form import standard_form
from kpdask.method.model.kronecker.sums import terms_of
from kpdask.method.settings import Settings
from kpdask.options import method_takes

_CELLS_PER_REGION = 1_000_000
_EAGER_FACTOR_CELLS = 10_000_000


class Model:
    """A fitted model. Get one from `fit` or `load_model`."""

    def __init__(self, fitted: Fitted, paths: tuple[str, ...] = (), work_dir: PathLike | None = None) -> None:
        self._fitted, self._paths, self._work_dir = fitted, paths, work_dir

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
        block and weight, and the `centre` that was taken off the data first.
        """
        fitted, found = self._fitted, []
        for term, attrs in zip(terms_of(fitted.ensemble.members), self.summary["terms"], strict=True):
            strength, grid, block = standard_form(fitted.cells, term)
            a_dims, b_dims = (
                ["component", *(f"{dim}_{side}" for dim in fitted.labels.dims)] for side in ("grid", "block")
            )
            variables = {"lambda": ("component", strength), "A": (a_dims, grid), "B": (b_dims, block)}
            dataset = xr.Dataset(variables, attrs={**attrs, "centre": fitted.ensemble.centre})
            found.append(dataset.load() if grid.size + block.size <= _EAGER_FACTOR_CELLS else dataset)
        return found

    def predict(self, points: Any, *, std: bool = False) -> xr.Dataset:
        """The estimate at listed cells, observed or not, along `point`.

        `points` is an (n, ndim) array of positions from 0, or a mapping from each dimension to its labels.
        """
        fitted, labels = self._fitted, self._fitted.labels
        indices = self._indices(points)
        finish = Finish(labels.dtype.name, std=std, clip=checked_clip(fitted.summary["options"].get("clip")))
        # Nearby points share the rows that must be read or solved.
        regions = Tiling(labels.shape, compact_tile(labels.shape, _CELLS_PER_REGION / fitted.cells.staged.density**0.5))
        numbers = regions.number_of(list(indices))
        order = np.argsort(numbers, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1) if len(order) else []
        model = in_graph_once((fitted.cells, fitted.ensemble))
        tasks = [task(_predict, finish, tuple(indices[:, group]), after=[model]) for group in groups]
        out = np.empty((1 + std, len(order)), labels.dtype)
        for group, filled in zip(groups, compute(tasks, lambda _: None), strict=True):
            out[:, group] = [filled.values, filled.std][: 1 + std]
        name, _, std_name = field_names(storable(labels).name)
        return xr.Dataset({key: ("point", row) for key, row in zip((name, std_name), out, strict=False)})

    @method_takes(ApplyOptions)
    def complete(self, source: Any = None, output: PathLike | None = None, **keywords: Any) -> xr.Dataset:
        """Fill the data that were fitted, or else `source`, as `kpdask.complete` does but with no refit.

        For a `source`, every B and weight is kept and every A is solved again. Its size may differ.
        """
        options, fitted = ApplyOptions(**keywords), self._fitted
        reading = options.part(ReadOptions)
        bounds = checked_clip(options.clip or fitted.summary["options"].get("clip"))
        opened = self._open(source, reading)
        labels, paths = (opened.labels, opened.paths) if opened else (fitted.labels, ())
        finish = Finish(labels.dtype.name, options.denoise, options.std, bounds)
        budget = plan_job(opened, Settings(), 1 + options.std).budget if opened else budget_for(labels)
        guards: dict[str, Any] = {
            "inputs": paths,
            "overwrite": options.overwrite,
            "resume": False,
            "storage_options": reading.storage_options,
        }
        if output is not None:
            self._check_output(output, guards)
        with temporary_engine((*paths, *self._paths), budget, options.work_dir or self._work_dir) as engine:
            fitted = _applied(engine, fitted, opened) if opened else fitted
            fitted = fitted.with_options(denoise=finish.denoise, std=finish.std, clip=bounds, model_only=False)
            if output is None:
                return as_dataset(fitted, finish, budget.tile_cells)
            with claim_output(output, **guards) as draft:
                write_result(engine, draft, fitted, finish)
        return open_result(output, reading.storage_options).dataset()

    def save(
        self, output: PathLike, *, overwrite: bool = False, storage_options: Mapping[str, Any] | None = None
    ) -> None:
        """Write a result store that holds the model alone, as --model-only does."""
        guards: dict[str, Any] = {
            "inputs": (),
            "overwrite": overwrite,
            "resume": False,
            "storage_options": storage_options,
        }
        self._check_output(output, guards)
        budget = budget_for(self._fitted.labels)
        with (
            temporary_engine(self._paths, budget, self._work_dir) as engine,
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
        rows = [
            columns,
            *([formats.get(key, str)(term[key]) for key in columns] for term in summary["terms"]),
        ]  # type: ignore[operator]
        table = "".join("<tr>" + "".join(f"<td>{html.escape(cell)}</td>" for cell in row) + "</tr>" for row in rows)
        title = f"kpdask.Model of {labels.name} ({format_shape(labels.shape)}), method {summary['method']}"
        closing = "<br>".join(map(html.escape, format_summary({**summary, "terms": []}).splitlines()[2:]))
        return f"<div><b>{html.escape(title)}</b><table>{table}</table><p>{closing}</p></div>"

    def _check_output(self, output: PathLike, guards: dict[str, Any]) -> None:
        # A loaded model goes on reading its store, so that must not be replaced.
        check_output(output, **{**guards, "inputs": (*guards["inputs"], *self._paths)})

    def _open(self, source: Any, reading: ReadOptions) -> Source | None:
        if source is None:
            if self._paths and not self._fitted.ensemble.needs_cells:
                raise OptionError("This saved model does not hold its data. Pass them: model.complete(source).")
            return None
        opened, fitted = open_source(source, reading), self._fitted.labels
        dims, shape = opened.labels.dims, opened.labels.shape
        if len(shape) != len(fitted.shape) or (dims != fitted.dims and set(dims) == set(fitted.dims)):
            raise InputError(
                f"The model was fitted to dimensions {fitted.dims}, and {opened.origin} has {dims}. "
                "Give data with the same dimensions in the same order."
            )
        return opened

    def _indices(self, points: Any) -> np.ndarray:
        labels = self._fitted.labels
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


def _applied(engine: Engine, fitted: Fitted, source: Source) -> Fitted:
    cells, concerns = stage(engine, source)
    cells = replace(cells, centre=fitted.ensemble.centre, scale=fitted.ensemble.scale)
    ensemble = fitted.ensemble.transferred(engine, fitted.cells, cells)
    summary: dict[str, Any] = {"cells": count_cells(cells.staged), "terms": describe_terms(ensemble), "input": None}
    summary |= {"notes": source.notes, "warnings": concerns}
    return Fitted(cells, ensemble, source.labels, fitted.summary | summary, fitted.tables)


def _predict(finish: Finish, indices: Picks, model: tuple[Cells, Ensemble]) -> Filled:
    return fill_points(*model, finish, indices)


def load_model(result: PathLike, *, storage_options: Mapping[str, Any] | None = None) -> Model:
    """The model in a result store. Its large parts stay there, and are read as they are needed."""
    stored = open_result(result, storage_options)
    cells, ensemble = read_model(stored)
    tables = {name: stored.table(name) for name in ("selection", "validation")}
    return Model(Fitted(cells, ensemble, stored.labels, summarise(stored.attrs), tables), (stored.path,))
