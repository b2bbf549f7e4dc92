"""Complete one store on a cluster of processes on this machine. Run it again after a stop, or a change of input."""

import argparse
import json
import logging

from again import complete_or_exit
from distributed import Client, LocalCluster

import kpdask


def add_common_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--workers", type=int, default=2, help="how many processes (default: 2)")
    parser.add_argument("--memory-limit", default="2GB", help="for each worker (default: 2GB)")
    parser.add_argument("--options", type=json.loads, default={}, help="keywords of kpdask.complete, as JSON")


def start_cluster(workers: int, memory_limit: str) -> LocalCluster:
    """A dask cluster runs any code that it is sent, so this one listens on loopback alone."""
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        memory_limit=memory_limit,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        silence_logs=logging.ERROR,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("input")
    parser.add_argument("output")
    add_common_arguments(parser)
    arguments = parser.parse_args()
    logging.basicConfig(format="%(message)s")
    logging.getLogger("kpdask").setLevel(logging.INFO)

    # kpdask computes on whichever Client is current.
    with start_cluster(arguments.workers, arguments.memory_limit) as cluster, Client(cluster):
        complete_or_exit(arguments.input, arguments.output, **arguments.options)
    print(kpdask.load_model(arguments.output, storage_options=arguments.options.get("storage_options")))


if __name__ == "__main__":
    main()
