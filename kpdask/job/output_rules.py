"""Turn the options of the output into the rules that each filled chunk follows."""

from collections.abc import Mapping

import numpy as np

from kpdask.engine.outside import Enclosure
from kpdask.errors import warn
from kpdask.io.source import Labels
from kpdask.io.store.labels import check_room_for_draws
from kpdask.job.enclosure import enclosure_of
from kpdask.job.named_columns import find_columns_named
from kpdask.job.options import DrawOptions, OutputOptions
from kpdask.job.timeline import Timeline
from kpdask.method.model.fill import OutputRules


def output_rules_for(
    labels: Labels, timeline: Timeline, options: OutputOptions, odd_cells: np.ndarray | None = None
) -> OutputRules:
    draws = options.part(DrawOptions).draws
    if draws:
        check_room_for_draws(labels)
    bounds = None
    axis = None
    if isinstance(options.clip, Mapping):
        axis, columns = find_columns_named("--clip", list(options.clip), labels)
        column_count = 1 if axis is None else labels.shape[axis]
        bounds = np.repeat([[-np.inf, np.inf]], column_count, axis=0)
        bounds[columns] = list(options.clip.values())
    elif options.clip is not None:
        bounds = np.array([options.clip])
    return OutputRules(
        dtype=labels.dtype.name,
        denoise=options.denoise,
        std=options.std,
        snaps=options.snaps,
        clip=bounds,
        clip_axis=axis,
        max_gap=options.max_gap,
        time=timeline.for_runs,
        enclosure=_enclosure_for(labels, timeline, options),
        left=odd_cells,
        draws=draws or 0,
    )


def _enclosure_for(labels: Labels, timeline: Timeline, options: OutputOptions) -> Enclosure:
    if not options.inside:
        return Enclosure()
    enclosure = enclosure_of(labels, timeline)
    if not enclosure:
        warn(
            f"--inside leaves no gap, since nothing along {' or '.join(labels.fields[0].dims)} comes before anything "
            "else. It needs times, a raster, or rows that have no names."
        )
    return enclosure
