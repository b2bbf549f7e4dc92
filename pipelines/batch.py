"""Complete many stores on one cluster. Finished ones are skipped, and a failure does not stop the rest."""

import argparse
import re
import sys
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import pandas as pd
from distributed import Client
from local_cluster import add_common_arguments, start_cluster

import kpdask


def complete_one(source: str, output: Path, options: dict[str, Any]) -> dict[str, Any]:
    # An output appears only when it is whole. Resuming it checks that its input and options are unchanged.
    status, error, problem = "skipped" if output.exists() else "done", None, ""
    start = time.monotonic()
    try:
        error = kpdask.complete(source, output, resume=True, **options).attrs.get("kpdask_heldout_rmse")
    except Exception as failure:  # Whatever one store does, the others must still run.
        status, problem = "failed", f"{type(failure).__name__}: {failure}"
    print(f"{shown(source)}: {status}. {problem}", file=sys.stderr)
    seconds = round(time.monotonic() - start, 1)
    return {"input": shown(source), "status": status, "heldout_rmse": error, "seconds": seconds, "problem": problem}


def shown(source: str) -> str:
    """A URL may hold a password or a token."""
    return re.sub(r"(?<=://)[^/]*(?=@)|(?<=\?).*=.*", "***", source) if "://" in source else source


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

    table.assign(input=table["input"].map(as_text)).to_csv(arguments.into / "summary.csv", index=False)
    print(table.drop(columns="problem").to_string(index=False, na_rep=""))
    if failed := (table["status"] == "failed").sum():
        sys.exit(f"{failed} of {len(table)} failed. The reasons are in {arguments.into / 'summary.csv'}.")


if __name__ == "__main__":
    main()
