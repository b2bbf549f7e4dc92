"""The commands that look into an input or a result: info, predict and report."""

import sys
from typing import Any

import click

from kpdask.cli.console import log, running, show
from kpdask.cli.flags import GroupedCommand, MessageOptions, PrintOptions, flags
from kpdask.io.options import ReadOptions, StorageOptions, TextOptions


@click.command(cls=GroupedCommand)
@click.argument("path")
@flags(PrintOptions, ReadOptions)
def info(path: str, as_json: bool, quiet: bool, **read: Any) -> None:
    """Describe an input and its gaps, or a result."""
    with running(quiet):
        from kpdask.io.description import describe_source, format_description
        from kpdask.io.opening import open_source
        from kpdask.io.store import is_result, is_unfinished

        storage = read["storage_options"]
        # With --var, one array of a result is described as an input.
        if (read["var"] is None and is_result(path, storage)) or is_unfinished(path, storage):
            from kpdask.diagnostics.summary import describe_result

            show(describe_result(path, storage), as_json, _format_result)
        else:
            source = open_source(path, ReadOptions(**read))
            show(describe_source(source), as_json, format_description)


def _format_result(summary: dict[str, Any]) -> str:
    from kpdask.diagnostics.summary_text import format_summary

    contents = summary["contents"]
    listed = {
        "Dimensions": [f"{dim} ({size})" for dim, size in contents["dims"].items()],
        "Variables": contents["variables"] or ["none: only the model was saved; use `kpdask predict`"],
        "Coordinates": contents["coordinates"],
        "Subgroups": contents["subgroups"],
    }
    lines = [f"{title}: {', '.join(items)}" for title, items in listed.items() if items]
    return "\n".join([format_summary(summary), *lines])


@click.command(cls=GroupedCommand)
@click.argument("result")
@click.argument("points")
@click.option("--std", is_flag=True, help="Also print each prediction's standard deviation.")
@click.option("--flags", "with_flags", is_flag=True, help="Also print each point's flag: 2 if a label is unknown.")
@flags(MessageOptions, TextOptions)
def predict(result: str, points: str, std: bool, with_flags: bool, quiet: bool, **read: Any) -> None:
    """Print RESULT's estimates at listed cells, as CSV.

    POINTS is a table with one column of indices or labels for each axis.
    """
    with running(quiet):
        from kpdask.io.tables.points import read_points, write_predictions
        from kpdask.job.prediction import open_dims, predict_indices
        from kpdask.job.reuse import load_stored_model

        model = load_stored_model(result, read["storage_options"])
        frame, indices = read_points(points, model.labels.fields[0], ReadOptions(**read), open_dims(model.fitted))
        predicted = predict_indices(model, indices, std, with_flags)
        columns = {str(name): variable.values for name, variable in predicted.data_vars.items()}
        write_predictions(frame, columns, sys.stdout)


@click.command(cls=GroupedCommand)
@click.argument("result")
@click.argument("page", metavar="PAGE.html")
@click.option("--overwrite", is_flag=True, help="Replace an earlier page.")
@flags(MessageOptions, StorageOptions)
def report(result: str, page: str, quiet: bool, **keywords: Any) -> None:
    """Write one page of pictures and diagnostics for RESULT."""
    with running(quiet):
        from kpdask.job.reporting import write_report

        write_report(result, page, **keywords)
        log.info("Wrote %r.", page)
