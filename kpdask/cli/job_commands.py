"""The commands that compute on dask: complete, update, select and simulate."""

import atexit
import gc
import shlex
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

import click

import kpdask
from kpdask.basics import format_shape
from kpdask.cli.console import running, show
from kpdask.cli.flags import ClusterOptions, GroupedCommand, MessageOptions, PrintOptions, flags
from kpdask.errors import without_secrets
from kpdask.importing import importing_libraries
from kpdask.io.options import ReadOptions, StorageOptions
from kpdask.job.options import CompleteOptions, ModelOptions, SelectOptions, UpdateOptions, WorkOptions
from kpdask.method.settings import RankingOptions, SeedOptions
from kpdask.options import parse_sizes


@contextmanager
def computing(keywords: dict[str, Any], if_stopped: str = "") -> Iterator[None]:
    """Take the options that say how to run out of `keywords`, leaving those of the Python function."""
    with running(keywords.pop("quiet"), if_stopped):
        _import_quickly()
        from kpdask.engine.cluster import cluster_for

        with cluster_for(keywords.pop("workers"), keywords.pop("memory_limit"), keywords.pop("scheduler")):
            yield


def _import_quickly() -> None:
    """The process is ours, so the collector may leave the libraries' objects alone for good, and at the exit."""
    if "kpdask.api.jobs" not in sys.modules:
        with importing_libraries():
            import_module("kpdask.api.jobs")
            gc.freeze()
        atexit.register(gc.freeze)


def resume_advice(keywords: dict[str, Any]) -> str:
    words = sys.argv[1:]
    # Secrets must not reach a log.
    if keywords["storage_options"] or words != list(map(without_secrets, words)):
        return "To go on from the last checkpoint, run the same command with --resume."
    if not keywords["resume"]:
        end_of_flags = words.index("--") if "--" in words else len(words)
        words.insert(end_of_flags, "--resume")
    return f"To go on from the last checkpoint, run: kpdask {shlex.join(words)}"


@click.command(cls=GroupedCommand)
@click.argument("source", metavar="INPUT")
@click.argument("output")
@click.option("--dry-run", is_flag=True, help="Print the memory and disk that the job needs, and stop.")
@flags(CompleteOptions, ModelOptions, PrintOptions, ClusterOptions)
def complete(source: str, output: str, dry_run: bool, as_json: bool, model: str | None, **keywords: Any) -> None:
    """Fill the gaps in INPUT and write the zarr store OUTPUT.

    Selects, fits, validates and combines Kronecker products. No option is needed.
    """
    with computing(keywords, "" if dry_run else resume_advice(keywords)):
        from kpdask.diagnostics.summary import summarise
        from kpdask.diagnostics.summary_text import format_summary
        from kpdask.job.completion import complete_source, plan_completion
        from kpdask.job.plan import format_plan
        from kpdask.job.reuse import complete_with_stored_model

        if dry_run and model is not None:
            raise click.UsageError("--dry-run plans a fit, and with --model nothing is fitted.")
        options = CompleteOptions(**keywords)
        if dry_run:
            show(plan_completion(source, output, options), as_json, format_plan)
            return
        if model is None:
            result = complete_source(source, output, options)
        else:
            result = complete_with_stored_model(model, source, output, options)
        show(summarise(result.attrs), as_json, format_summary)


@click.command(cls=GroupedCommand)
@click.argument("result")
@click.argument("source", metavar="NEW")
@flags(UpdateOptions, PrintOptions, ClusterOptions)
def update(result: str, source: str, as_json: bool, **keywords: Any) -> None:
    """Add NEW's time steps to the store RESULT, in place.

    RESULT's model fills them from the steps before. A step that RESULT has already is replaced if it differs.
    """
    with computing(keywords, "To finish the update, run the same command again."):
        from kpdask.diagnostics.summary_text import format_night
        from kpdask.job.nights.updating import update_result

        show(update_result(result, source, UpdateOptions(**keywords)), as_json, format_night)


@click.command(cls=GroupedCommand)
@click.argument("source", metavar="INPUT")
@flags(SelectOptions, only=["top"])
@flags(RankingOptions, ReadOptions, PrintOptions, ClusterOptions, WorkOptions)
def select(source: str, as_json: bool, **keywords: Any) -> None:
    """Rank the block shapes for INPUT, best first."""
    with computing(keywords):
        table = kpdask.select(source, **keywords)
        columns = {name: table[name].values.tolist() for name in ("grid", "block", "score")}
        candidates = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
        show({"candidates": candidates}, as_json, _format_candidates)


def _format_candidates(result: dict[str, Any]) -> str:
    rows = [("", "block", "grid", "score")]
    for place, each in enumerate(result["candidates"], start=1):
        rows.append((str(place), format_shape(each["block"]), format_shape(each["grid"]), f"{each['score']:#.4g}"))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.rjust, row, widths)) for row in rows)


@click.command(cls=GroupedCommand)
@click.argument("output")
@click.option(
    "--shape", type=parse_sizes, metavar="AxB", default="512x512", show_default=True, help="The array's shape."
)
@click.option(
    "--scenario",
    type=click.Choice(["kronecker", "selection", "L1", "S1", "L2", "S2"]),
    default="kronecker",
    show_default=True,
    help="Gaussian factors in any dimensions, or a matrix from the paper's section 6.1 or 6.2.",
)
@click.option(
    "--block", type=parse_sizes, metavar="AxB", help="The true block.  [default: near the shape's square root]"
)
@click.option("--rank", type=int, default=1, show_default=True, metavar="R", help="Products in scenario kronecker.")
@click.option("--rate", type=float, default=0.2, show_default=True, help="The share of cells observed.")
@click.option("--snr", type=float, help="Signal to noise; inf for no noise.  [default: 1; 0.5 in L1, S1, L2, S2]")
@click.option("--gap", type=float, help="The representation gap, phi^2, in the paper's scenarios.")
@click.option("--chunks", type=parse_sizes, metavar="AxB", help="The stored chunk shape.  [default: 4 million cells]")
@click.option("--overwrite", is_flag=True, help="Replace an earlier simulation.")
@flags(SeedOptions, MessageOptions, ClusterOptions, StorageOptions)
def simulate(output: str, **keywords: Any) -> None:
    """Write a test array of any size, with its truth.

    The zarr store OUTPUT holds `data`, with noise and gaps, and `truth`.
    """
    with computing(keywords):
        dataset = kpdask.simulate(output, **keywords)
        blocks = " and ".join(map(format_shape, dataset.attrs["kpdask_blocks"]))
        click.echo(
            f"Wrote {without_secrets(output)!r}: shape {format_shape(keywords['shape'])}, block {blocks}, "
            f"{keywords['rate'] * 100:g}% observed, noise {dataset.attrs['kpdask_noise_std']:.3g}."
        )
