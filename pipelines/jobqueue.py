"""Complete one store with workers from SLURM or PBS.

Workers that reach their wall-clock limit are replaced. If this script reaches its own, run the same command
again: it goes on from the last checkpoint.
"""

import argparse
import json
import logging
import re
import signal
import sys

from again import complete_or_exit
from dask_jobqueue import JobQueueCluster, PBSCluster, SLURMCluster
from distributed import Client

CLUSTERS = {"slurm": SLURMCluster, "pbs": PBSCluster}
# The share of a job's time after which its worker hands over its results and leaves.
LIFETIME_SHARE = 0.9


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("system", choices=CLUSTERS)
    parser.add_argument("input", help="on a file system that all nodes share")
    parser.add_argument("output", help="likewise; the checkpoints go beside it")
    parser.add_argument("--interface", required=True, help="the nodes' private network, such as ib0")
    parser.add_argument("--jobs", type=int, default=4, help="how many run at once (default: 4)")
    parser.add_argument("--cores", type=int, default=8, help="for each job (default: 8)")
    parser.add_argument("--memory", default="16GB", help="for each job (default: 16GB)")
    parser.add_argument("--minutes", type=int, default=60, help="each job's wall-clock limit (default: 60)")
    parser.add_argument("--queue")
    parser.add_argument("--account")
    parser.add_argument("--options", type=json.loads, default={}, help="keywords of kpdask.complete, as JSON")
    parser.add_argument("--show-script", action="store_true", help="print a job's script, and submit nothing")
    arguments = parser.parse_args()
    if min(arguments.jobs, arguments.cores, arguments.minutes) < 1:
        parser.error("--jobs, --cores and --minutes must be at least 1.")
    for name in ("interface", "queue", "account"):
        # They go into a shell script unquoted.
        if not re.fullmatch(r"[\w.,:@/+-]*", getattr(arguments, name) or ""):
            parser.error(f"--{name} must be a plain name, not {getattr(arguments, name)!r}.")
    return arguments


def make_cluster(arguments: argparse.Namespace) -> JobQueueCluster:
    """Add what your site needs here: job_script_prologue, job_extra_directives, log_directory."""
    seconds = 60 * arguments.minutes
    # Staggered, so that the workers do not all leave at once.
    lifetime = ["--lifetime", f"{seconds * LIFETIME_SHARE:.0f}s", "--lifetime-stagger", f"{seconds // 20}s"]
    return CLUSTERS[arguments.system](
        job_name="kpdask",
        queue=arguments.queue,
        account=arguments.account,
        cores=arguments.cores,
        processes=1,  # The kernels release the GIL, so one process can use every core.
        memory=arguments.memory,
        walltime="{:02}:{:02}:00".format(*divmod(arguments.minutes, 60)),
        interface=arguments.interface,
        worker_extra_args=[*lifetime, "--no-dashboard"],
        scheduler_options={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )


def main() -> None:
    arguments = parse_arguments()
    logging.basicConfig(format="%(message)s")
    logging.getLogger("kpdask").setLevel(logging.INFO)
    # A batch system warns with SIGTERM. Leaving by an exception cancels the workers' jobs.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit("Stopped. Run the same command again to go on."))

    with make_cluster(arguments) as cluster:
        if arguments.show_script:
            print(cluster.job_script())
            return
        cluster.adapt(minimum_jobs=arguments.jobs, maximum_jobs=arguments.jobs)
        with Client(cluster) as client:
            client.wait_for_workers(1)  # A queue can take longer than kpdask would wait.
            result = complete_or_exit(arguments.input, arguments.output, **arguments.options)
    print(result.attrs["kpdask_verdict"])


if __name__ == "__main__":
    main()
