"""Complete many stores on one cluster. Only new and changed ones are done, and a failure does not stop the rest."""

import argparse
import sys
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import pandas as pd
from again import complete_if_changed, in_script_words, noted_warnings, shown
from distributed import Client
from local_cluster import add_common_arguments, start_cluster


def complete_one(source: str, output: Path, options: dict[str, Any]) -> dict[str, Any]:
    row = {"input": shown(source), "status": "failed", "heldout_rmse": None, "seconds": 0.0, "problem": ""}
    start = time.monotonic()
    with noted_warnings() as warnings:
        try:
            result, row["status"] = complete_if_changed(source, output, **options)
            row["heldout_rmse"] = result.attrs.get("kpdask_heldout_rmse")
        except Exception as failure:  # Whatever one store does, the others must still run.
            row["problem"] = f"{type(failure).__name__}: {in_script_words(failure)}"
    row["seconds"] = round(time.monotonic() - start, 1)
    print(f"{row['input']}: {row['status']}. {row['problem']}", file=sys.stderr)
    return row | {"warnings": " ".join(warnings)}


def as_text(name: str) -> str:
    """A spreadsheet would run a name that starts like a formula."""
    return f"'{name}" if name.startswith(("=", "+", "-", "@", "\t", "\r")) else name


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("inputs", nargs="+", metavar="INPUT")
    parser.add_argument("--into", type=Path, required=True, help="the folder for NAME.zarr and summary.csv")
    parser.add_argument("--scheduler", help="join this dask scheduler, and start no cluster")
    add_common_arguments(parser)
    arguments = parser.parse_args()

    sources: dict[Path, str] = {}
    for source in arguments.inputs:
        output = arguments.into / f"{Path(shown(source).removesuffix('?***')).stem}.zarr"
        if sources.setdefault(output, source) != source:
            parser.error(f"{shown(sources[output])} and {shown(source)} would both go to {output}. Rename one of them.")
    arguments.into.mkdir(parents=True, exist_ok=True)

    with ExitStack() as stack:
        cluster = arguments.scheduler or stack.enter_context(start_cluster(arguments.workers, arguments.memory_limit))
        stack.enter_context(Client(cluster))
        table = pd.DataFrame([complete_one(sources[output], output, arguments.options) for output in sources])

    texts = {name: table[name].map(as_text) for name in ("input", "warnings")}
    table.assign(**texts).to_csv(arguments.into / "summary.csv", index=False)
    print(table.drop(columns=["problem", "warnings"]).to_string(index=False, na_rep=""))
    failed = (table["status"] == "failed").sum()
    if failed:
        sys.exit(f"{failed} of {len(table)} failed. The reasons are in {arguments.into / 'summary.csv'}.")


if __name__ == "__main__":
    main()
