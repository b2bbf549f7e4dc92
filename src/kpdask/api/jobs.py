"""select, fit and complete."""

import shutil
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import xarray as xr

from kpdask.api.checking import Blocks, checked_clip, checked_settings, whole_number
from kpdask.api.model import Model
from kpdask.api.planning import check_space, describe_plan, plan_job
from kpdask.api.results import Fitted, as_dataset, write_result
from kpdask.api.summary import found_nothing, selection_table, summarise, summarise_fit, validation_table
from kpdask.api.workspace import (
    PathLike,
    has_checkpoints,
    job_folder,
    refuse_if_changed,
    resumable_engine,
    stage,
    temporary_engine,
)
from kpdask.engine.core import Engine
from kpdask.engine.journal import Journal
from kpdask.engine.progress import log
from kpdask.errors import KpdaskWarning, OptionError
from kpdask.io.opening import open_source
from kpdask.io.options import ReadOptions
from kpdask.io.source import Source
from kpdask.io.store import check_output, claim_output, is_result, open_result
from kpdask.method.auto import fit_auto
from kpdask.method.filling import Finish
from kpdask.method.paper import fit_paper
from kpdask.method.selection import candidates_for, rank_candidates
from kpdask.method.settings import PAPER, Settings

_METHOD_OPTIONS = ("method", "block", "rank", "terms", "folds", "min_side", "criterion", "weights", "seed")


def select(
    source: Any,
    *,
    method: str = "auto",
    block: Blocks = None,
    min_side: float | None = None,
    criterion: str | None = None,
    top: int = 10,
    seed: int = 0,
    work_dir: PathLike | None = None,
    **read_options: Any,
) -> xr.Dataset:
    """Rank the configurations: the `grid`, `block` and `score` of the best `top`, along `candidate`.

    `source` and the remaining keywords are as for `open_array`.
    """
    top = whole_number("--top", top, 1)
    job = _Job.of(source, method=method, block=block, min_side=min_side, criterion=criterion, seed=seed, **read_options)
    shape, settings = job.source.labels.shape, job.settings
    with temporary_engine(job.source.paths, plan_job(job.source, settings, 0).budget, work_dir) as engine:
        cells, _ = stage(engine, job.source)
        candidates = candidates_for(shape, settings)
        log.info("Ranking %d configurations", len(candidates))
        ranked = rank_candidates(engine, cells, settings, candidates, top)
    return selection_table(ranked, len(shape), settings.criterion)


def fit(
    source: Any,
    *,
    method: str = "auto",
    block: Blocks = None,
    rank: int | None = None,
    terms: int | None = None,
    folds: int | None = None,
    min_side: float | None = None,
    criterion: str | None = None,
    weights: Sequence[float] | None = None,
    seed: int = 0,
    work_dir: PathLike | None = None,
    **read_options: Any,
) -> Model:
    """Select, fit and validate, and return the model. Its scratch data lasts as long as it does.

    `block` is one shape or a list of them. `source` and the remaining keywords are as for `open_array`.
    """
    given = (method, block, rank, terms, folds, min_side, criterion, weights, seed)
    job = _Job.of(source, **dict(zip(_METHOD_OPTIONS, given, strict=True)), **read_options)
    with temporary_engine(job.source.paths, plan_job(job.source, job.settings, 0).budget, work_dir) as engine:
        return Model(job.fit(engine), work_dir=work_dir)


def complete(
    source: Any,
    output: PathLike | None = None,
    *,
    denoise: bool = False,
    std: bool = False,
    clip: tuple[float | None, float | None] | None = None,
    model_only: bool = False,
    overwrite: bool = False,
    resume: bool = False,
    work_dir: PathLike | None = None,
    **options: Any,
) -> xr.Dataset:
    """Fill the gaps in `source`, and write the zarr store `output` if one is named.

    Returns NAME, NAME_flag and, with `std`, NAME_std, lazy where large, with the held-out error among the
    attributes. The remaining keywords are those of `fit`.
    """
    job = _Job.of(source, **options).finished_with(denoise, std, clip, model_only)
    plan = plan_job(job.source, job.settings, job.field_count)
    paths, storage = job.source.paths, job.reading.storage_options
    if output is None:
        if model_only or resume:
            raise OptionError("model_only and resume need an output. For a model in memory, call fit().")
        with temporary_engine(paths, plan.budget, work_dir) as engine:
            return as_dataset(job.fit(engine), job.finish, plan.budget.tile_cells)

    room = check_output(output, inputs=paths, overwrite=overwrite, resume=resume, storage_options=storage)
    folder = job_folder(room.work_dir, work_dir)
    going_on = resume and (has_checkpoints(folder) or (not overwrite and is_result(output, storage)))
    if not going_on:
        check_space(plan, job.source, folder, room.free_bytes)
    fingerprint = job.source.fingerprint()
    identity = {"input": fingerprint, "options": job.options}
    with claim_output(output, inputs=paths, overwrite=overwrite, resume=going_on, storage_options=storage) as draft:
        if draft.finished is not None:
            earlier = summarise(draft.finished.attrs)
            way_out = "The output is a finished result: add --overwrite to replace it."
            refuse_if_changed({"input": earlier.get("input"), "options": earlier["options"]}, identity, way_out)
            log.info("The result is already finished")
            for concern in earlier["warnings"]:
                warnings.warn(concern, KpdaskWarning, stacklevel=2)
            shutil.rmtree(folder, ignore_errors=True)
            return draft.finished.dataset()
        with resumable_engine(folder, paths, plan.budget, identity, going_on) as engine:
            fitted = job.fit(engine, fingerprint)
            fitted = replace(fitted, summary={**fitted.summary, "input": fingerprint})
            # These checkpoints speak of chunks in the draft, so they last no longer than it does.
            if draft.is_fresh:
                engine.scratch.remove("written")
            writing = replace(engine, journal=Journal(folder / "written"))
            write_result(writing, draft, fitted, None if model_only else job.finish)
    return open_result(output, storage).dataset()


def plan_completion(
    source: Any, output: PathLike, *, overwrite: bool, resume: bool, work_dir: PathLike | None, **options: Any
) -> dict[str, Any]:
    """What `complete` would need, after making its refusals. Nothing is written."""
    finish = [options.pop(name) for name in ("denoise", "std", "clip", "model_only")]
    job = _Job.of(source, **options).finished_with(*finish)
    plan, storage = plan_job(job.source, job.settings, job.field_count), job.reading.storage_options
    room = check_output(output, inputs=job.source.paths, overwrite=overwrite, resume=resume, storage_options=storage)
    folder = job_folder(room.work_dir, work_dir)
    check_space(plan, job.source, folder, room.free_bytes)
    return describe_plan(plan, job.source, folder, room.free_bytes)


@dataclass(frozen=True)
class _Job:
    source: Source
    reading: ReadOptions
    settings: Settings
    finish: Finish
    model_only: bool = False

    @classmethod
    def of(cls, source: Any, **options: Any) -> "_Job":
        method = {name: options.pop(name) for name in _METHOD_OPTIONS if name in options}
        reading = ReadOptions.from_keywords(**options)
        opened = open_source(source, reading)
        return cls(opened, reading, checked_settings(opened.labels.shape, **method), Finish(opened.labels.dtype.name))

    def finished_with(self, denoise: bool, std: bool, clip: Any, model_only: bool) -> "_Job":
        finish = Finish(self.finish.dtype, bool(denoise), bool(std), checked_clip(clip))
        return replace(self, finish=finish, model_only=bool(model_only))

    @property
    def field_count(self) -> int:
        return 0 if self.model_only else 1 + self.finish.std

    @property
    def options(self) -> Mapping[str, Any]:
        """Those that affect the result. Storage options do not, and may hold secrets."""
        method = {name: getattr(self.settings, "blocks" if name == "block" else name) for name in _METHOD_OPTIONS}
        reading = {f.name: getattr(self.reading, f.name) for f in fields(self.reading) if f.name != "storage_options"}
        reading["missing"] = reading["missing"] and [str(value) for value in reading["missing"]]
        if (mask := reading["mask"]) is not None:
            reading["mask"] = str(mask) if isinstance(mask, str) or hasattr(mask, "__fspath__") else "an array"
        finish = {"denoise": self.finish.denoise, "std": self.finish.std, "clip": self.finish.clip}
        return {
            **{k: None if v == () else v for k, v in method.items()},
            **finish,
            "model_only": self.model_only,
            **reading,
        }

    def fit(self, engine: Engine, fingerprint: str | None = None) -> Fitted:
        cells, concerns = stage(engine, self.source, fingerprint)
        method = fit_paper if self.settings.method == PAPER else fit_auto
        outcome = engine.journal.step(partial(method, engine, cells, self.settings))
        ensemble, staged = outcome.ensemble, cells.staged
        summary = summarise_fit(outcome, staged)
        for concern in outcome.warnings + [summary["verdict"]] * found_nothing(outcome, staged):
            warnings.warn(concern, KpdaskWarning, stacklevel=3)
        summary |= {"seed": self.settings.seed, "options": self.options, "notes": self.source.notes}
        summary["warnings"] = concerns + outcome.warnings
        tables = {
            "selection": selection_table(outcome.selection, len(staged.shape), self.settings.criterion),
            "validation": validation_table(outcome.trials, ensemble),
        }
        cells = replace(cells, centre=ensemble.centre, scale=ensemble.scale)
        return Fitted(cells, ensemble, self.source.labels, summary, tables)
