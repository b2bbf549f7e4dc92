"""Hold a job's plan against the memory and disk at hand."""

import shutil
from dataclasses import replace
from math import prod
from typing import Any

from kpdask.basics import Shape, format_shape
from kpdask.engine.cluster import Resources, current_client, current_resources
from kpdask.engine.folders import Folder
from kpdask.engine.requirements import MemoryNeed
from kpdask.engine.scratch import Disk
from kpdask.errors import ResourceError, warn
from kpdask.geometry.configuration import Configuration
from kpdask.geometry.plan import PROCESS_BYTES, Demand, Plan, make_plan
from kpdask.io.source import Labels, Listed, Source
from kpdask.method.settings import PAPER, Settings

# A result may still fit where there is room for this share of it, since it is compressed.
_COMPRESSED_SHARE = 0.5
# For each cell of a predictor: a position and a value as it is staged, and up to three layers of float32.
_PREDICTOR_SCRATCH_BYTES = 24
_BYTE_UNITS = ("bytes", "kB", "MB", "GB", "TB", "PB")


def plan_job(source: Source, settings: Settings, fields: int, result_shape: Shape | None = None) -> Plan:
    """Refuses a job that cannot fit in memory, however small its pieces."""
    resources = current_resources()
    demand = _demand_of(source, settings, fields)
    plan = _plan(demand, resources)
    if plan.least_worker_bytes > resources.worker_bytes:
        remedies = ["Raise --memory-limit"]
        if settings.rank:
            remedies.append("lower --rank")
        if demand.chunk_cells > plan.budget.tile_cells:
            remedies.append("store the input in smaller chunks")
        raise ResourceError(
            f"A {format_shape(demand.shape)} array needs at least {format_bytes(plan.least_worker_bytes)} for each "
            f"worker of {resources.threads_per_worker} threads, and may have {format_bytes(resources.worker_bytes)}. "
            f"{', or '.join(remedies)}."
        )
    if plan.driver_bytes > resources.driver_bytes:
        raise ResourceError(
            f"This job needs {format_bytes(plan.driver_bytes)} in the process that drives it, which may have "
            f"{format_bytes(resources.driver_bytes)}. Run it on a larger machine, or lower --rank."
        )
    if result_shape is not None:
        plan = replace(plan, output_bytes=plan.output_bytes // prod(demand.shape) * prod(result_shape))
    predictors = [source.labels.coords.variables[name] for name in source.predictors]
    scratch_bytes = sum(_PREDICTOR_SCRATCH_BYTES * each.size for each in predictors)
    output_bytes = sum(each.nbytes for each in predictors)
    return replace(
        plan, scratch_bytes=plan.scratch_bytes + scratch_bytes, output_bytes=plan.output_bytes + output_bytes
    )


def plan_for_staged(labels: Labels) -> Plan:
    """For work on data that are staged already."""
    itemsize = labels.dtype.itemsize
    demand = Demand(labels.shape, itemsize, listed=None, chunk_cells=0, short_side=None, rank=None, fields=1)
    return _plan(demand, current_resources())


def memory_need(plan: Plan) -> MemoryNeed | None:
    """What a worker that joins later must have. Ask as the plan is made: the workers of that moment all have it."""
    if current_client() is None:
        return None
    resources = current_resources()
    needed = min(plan.worker_bytes, resources.worker_bytes)
    shared = min(needed, PROCESS_BYTES + min(plan.budget.cache_bytes, plan.scratch_bytes))
    return MemoryNeed(shared, (needed - shared) / resources.threads_per_worker)


def _demand_of(source: Source, settings: Settings, fields: int) -> Demand:
    labels = source.labels
    listed = None
    chunk_cells = 0
    if isinstance(source.data, Listed):
        listed = source.data.count
    elif source.data.chunks is not None:
        chunk_cells = prod(map(min, source.data.chunks, labels.shape))
    short_sides = [Configuration.of(labels.shape, block).columns for block in settings.blocks]
    short_side = max(short_sides, default=None)
    is_paper = settings.method == PAPER
    return Demand(labels.shape, labels.dtype.itemsize, listed, chunk_cells, short_side, settings.rank, fields, is_paper)


def _plan(demand: Demand, resources: Resources) -> Plan:
    embedded = current_client() is None
    return make_plan(demand, resources.worker_bytes, resources.threads_per_worker, resources.driver_bytes, embedded)


def check_result_space(plan: Plan, output_free: int | None) -> None:
    if output_free is not None and plan.output_bytes * _COMPRESSED_SHARE > output_free:
        raise ResourceError(
            f"The result takes {format_bytes(plan.output_bytes)} before compression, and {format_bytes(output_free)} "
            "is free there. Free some space, choose another output, or keep the model alone with "
            "`kpdask complete --model-only`."
        )


def check_space(plan: Plan, source: Source, work_dir: Folder, output_free: int | None) -> None:
    """Only what is certain not to fit is refused: the observed share and the compression are not known yet."""
    check_result_space(plan, output_free)
    free = free_bytes(work_dir)
    if free is None or plan.staged_bytes <= free:
        return
    if isinstance(source.data, Listed):
        raise ResourceError(
            f"The listed cells need {format_bytes(plan.staged_bytes)} of scratch space, and {str(work_dir)!r} has "
            f"{format_bytes(free)} free. Name another place with --work-dir."
        )
    warn(
        f"If most cells are observed, scratch data will outgrow the {format_bytes(free)} free in {str(work_dir)!r}. "
        "--work-dir names another place."
    )


def free_bytes(folder: Folder) -> int | None:
    """None for a bucket. A folder that is yet to be made has the space of its nearest parent."""
    if not isinstance(folder, Disk):
        return None
    nearest = next(path for path in (folder.root, *folder.root.parents) if path.exists())
    return shutil.disk_usage(nearest).free


def describe_plan(plan: Plan, source: Source, work_dir: Folder, output_free: int | None) -> dict[str, Any]:
    resources = current_resources()
    return {
        "shape": list(source.labels.shape),
        "slots": resources.slots,
        "worker_bytes": plan.worker_bytes,
        "worker_limit_bytes": resources.worker_bytes,
        "driver_bytes": plan.driver_bytes,
        "driver_limit_bytes": resources.driver_bytes,
        "scratch_bytes": plan.scratch_bytes,
        "scratch_free_bytes": free_bytes(work_dir),
        "output_bytes": plan.output_bytes,
        "output_free_bytes": output_free,
        "tile_cells": plan.budget.tile_cells,
        "panel_cells": plan.budget.panel_cells,
        "work_dir": str(work_dir),
    }


def format_plan(plan: dict[str, Any]) -> str:
    """The text of what `describe_plan` gives."""
    worker = _format_memory(plan["worker_bytes"], plan["worker_limit_bytes"])
    driver = _format_memory(plan["driver_bytes"], plan["driver_limit_bytes"])
    scratch = f"up to {format_bytes(plan['scratch_bytes'])}, less with many gaps, in {plan['work_dir']!r}"
    output = f"{format_bytes(plan['output_bytes'])} before compression, and the model"
    lines = [
        f"Array:        {format_shape(plan['shape'])}, {plan['slots']} tasks at a time",
        f"Each worker:  {worker}",
        f"Driver:       {driver}",
        f"Scratch:      {scratch}{_format_free(plan['scratch_free_bytes'])}",
        f"Output:       {output}{_format_free(plan['output_free_bytes'])}",
        f"Pieces:       tiles of {plan['tile_cells']:,} cells, panels of {plan['panel_cells']:,} observed cells",
    ]
    return "\n".join(lines)


def _format_memory(needed: int, limit: int) -> str:
    return f"up to {format_bytes(needed)} of memory (limit {format_bytes(limit)})"


def _format_free(count: int | None) -> str:
    if count is None:
        return ""
    return f" ({format_bytes(count)} free)"


def format_bytes(count: float) -> str:
    """In the decimal units that --memory-limit takes."""
    digits = len(f"{count:.0f}")
    power = min((digits - 1) // 3, len(_BYTE_UNITS) - 1)
    return f"{count / 1000**power:.4g} {_BYTE_UNITS[power]}"
