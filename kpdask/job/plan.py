"""Hold a job's plan against the memory and disk at hand."""

import shutil
from math import prod
from typing import Any

from kpdask.basics import format_shape
from kpdask.engine.cluster import Resources, current_client, current_resources
from kpdask.engine.folders import Folder
from kpdask.engine.scratch import Disk
from kpdask.errors import ResourceError, warn
from kpdask.geometry.configuration import Configuration
from kpdask.geometry.plan import Budget, Demand, Plan, make_plan
from kpdask.io.source import Labels, Listed, Source
from kpdask.method.settings import Settings


def plan_job(source: Source, settings: Settings, fields: int) -> Plan:
    """Refuses a job that cannot fit in memory, however small its pieces."""
    labels, data, resources = source.labels, source.data, current_resources()
    sides = [Configuration.of(labels.shape, block).columns for block in settings.blocks]
    listed = data.count if isinstance(data, Listed) else None
    chunk = 0 if isinstance(data, Listed) or data.chunks is None else prod(map(min, data.chunks, labels.shape))
    demand = Demand(labels.shape, labels.dtype.itemsize, listed, chunk, max(sides, default=None), settings.rank, fields)
    plan = _plan(demand, resources)
    if plan.least_worker_bytes > resources.worker_bytes:
        remedies = ["Raise --memory-limit", *["lower --rank"] * bool(settings.rank)]
        remedies += ["store the input in smaller chunks"] * (chunk > plan.budget.tile_cells)
        raise ResourceError(
            f"A {format_shape(labels.shape)} array needs at least {size(plan.least_worker_bytes)} for each worker of "
            f"{resources.threads_per_worker} threads, and may have {size(resources.worker_bytes)}. "
            f"{', or '.join(remedies)}."
        )
    if plan.driver_bytes > resources.driver_bytes:
        raise ResourceError(
            f"This job needs {size(plan.driver_bytes)} in the process that drives it, which may have "
            f"{size(resources.driver_bytes)}. Run it on a larger machine, or lower --rank."
        )
    return plan


def budget_for(labels: Labels) -> Budget:
    """For work on data that are staged already."""
    return _plan(Demand(labels.shape, labels.dtype.itemsize, None, 0, None, None, 1), current_resources()).budget


def _plan(demand: Demand, resources: Resources) -> Plan:
    embedded = current_client() is None
    return make_plan(demand, resources.worker_bytes, resources.threads_per_worker, resources.driver_bytes, embedded)


def check_space(plan: Plan, source: Source, work_dir: Folder, output_free: int | None) -> None:
    """Only what is certain not to fit is refused: the observed share and the compression are not known yet."""
    if output_free is not None and plan.output_bytes / 2 > output_free:
        raise ResourceError(
            f"The result takes {size(plan.output_bytes)} before compression, and {size(output_free)} is free "
            "there. Free some space, choose another output, or use --model-only."
        )
    if (free := free_bytes(work_dir)) is None:
        return
    if isinstance(source.data, Listed) and plan.staged_bytes > free:
        raise ResourceError(
            f"The listed cells need {size(plan.staged_bytes)} of scratch space, and {str(work_dir)!r} has "
            f"{size(free)} free. Name another place with --work-dir."
        )
    if plan.staged_bytes > free:
        warn(
            f"If most cells are observed, scratch data will outgrow the {size(free)} free in {str(work_dir)!r}. "
            "--work-dir names another place."
        )


def free_bytes(folder: Folder) -> int | None:
    if not isinstance(folder, Disk):
        return None
    return shutil.disk_usage(next(each for each in (folder.root, *folder.root.parents) if each.exists())).free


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
    counts = plan["output_free_bytes"], plan["scratch_free_bytes"]
    output_free, scratch_free = ("" if count is None else f" ({size(count)} free)" for count in counts)
    return "\n".join(
        [
            f"Array:        {format_shape(plan['shape'])}, {plan['slots']} tasks at a time",
            f"Each worker:  up to {size(plan['worker_bytes'])} of memory (limit {size(plan['worker_limit_bytes'])})",
            f"Driver:       up to {size(plan['driver_bytes'])} of memory (limit {size(plan['driver_limit_bytes'])})",
            f"Scratch:      up to {size(plan['scratch_bytes'])}, less with many gaps, in {plan['work_dir']!r}"
            f"{scratch_free}",
            f"Output:       {size(plan['output_bytes'])} before compression, and the model{output_free}",
            f"Pieces:       tiles of {plan['tile_cells']:,} cells, panels of {plan['panel_cells']:,} observed cells",
        ]
    )


def size(count: float) -> str:
    """In the decimal units that --memory-limit takes."""
    power = min(5, max(0, (len(f"{count:.0f}") - 1) // 3))
    return f"{count / 1000**power:.4g} {('bytes', 'kB', 'MB', 'GB', 'TB', 'PB')[power]}"
