"""Run pipelines/jobqueue.py on a real SLURM of one node, with workers that reach their time limit.

sudo apt-get install slurmctld slurmd slurm-client munge iproute2
sudo python benchmarks/slurm.py FOLDER

The daemons run in namespaces of their own, whose only network is loopback, and end with this script.
"""

import os
import re
import secrets
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from cube import FLAGS, error, warm_up
from inputs import CLOUDY
from measuring import complete, header, result_of, row, run

_INSIDE = "--inside"
CONFIGURATION = """
ClusterName=kpdask
SlurmctldHost={host}(127.0.0.1)
SlurmUser=root
AuthInfo=socket={root}/munge.socket
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
StateSaveLocation={root}
SlurmdSpoolDir={root}/spool
SlurmctldPidFile={root}/slurmctld.pid
SlurmdPidFile={root}/slurmd.pid
SlurmctldLogFile={root}/slurmctld.log
SlurmdLogFile={root}/slurmd.log
JobCompType=jobcomp/filetxt
JobCompLoc={root}/jobs.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
KillWait=5
NodeName={host} NodeAddr=127.0.0.1 CPUs=1 RealMemory=4000
PartitionName=main Nodes={host} Default=YES State=UP
"""


def start_slurm(root: Path) -> None:
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    # SLURM's resolver finds no address at all while 127.0.0.1 is the only one.
    subprocess.run(["ip", "address", "add", "127.0.0.2/8", "dev", "lo"], check=True)
    socket.sethostname(host := "localhost")
    root.chmod(0o755)
    (key := root / "munge.key").write_bytes(secrets.token_bytes(128))
    key.chmod(0o600)
    (root / "slurm.conf").write_text(CONFIGURATION.format(host=host, root=root))
    os.environ["SLURM_CONF"] = str(root / "slurm.conf")
    files = (
        f"--{name}={root}/munge.{name.split('-')[0]}"
        for name in ("socket", "key-file", "pid-file", "log-file", "seed-file")
    )
    for daemon in (["munged", "--force", *files], ["slurmctld"], ["slurmd"]):
        subprocess.run(daemon, check=True)
    deadline = time.monotonic() + 30
    while time.monotonic() < deadline:
        if subprocess.run(["sinfo", "-h", "-o", "%t"], capture_output=True, text=True).stdout.strip() == "idle":
            return
        time.sleep(1)
    sys.exit("SLURM did not start:\n" + "".join(path.read_text() for path in root.glob("slurm*.log")))


def main(folder: Path) -> None:
    warm_up(folder)
    source, script = CLOUDY.write(folder), Path(__file__).absolute().parents[1] / "pipelines" / "jobqueue.py"
    with tempfile.TemporaryDirectory() as root:
        start_slurm(Path(root))
        os.chdir(root)
        site = ("--interface", "lo", "--jobs", 1, "--cores", 1, "--memory", "3GB", "--minutes", 1)
        done = run(
            [sys.executable, script, "slurm", source, "out.zarr", *site, "--options", '{"var": "data", "mask": "mask"}']
        )
        logs = [path.read_text() for path in Path().glob("slurm-*.out")]
        expired, found = (
            sum(bool(re.search("lifetime|TIME LIMIT", log)) for log in logs),
            error(source, Path("out.zarr")),
        )
        os.chdir(folder)
    threads, expected = complete(source, *FLAGS), error(source, result_of(source))
    header("on", "seconds", "workers", "that reached their limit", "RMSE")
    row("two threads", threads.seconds, "", "", f"{expected:.5f}")
    row("SLURM, one core for a minute at a time", done.seconds, len(logs), expired, f"{found:.5f}")
    if not expired or abs(found - expected) > 1e-4:
        sys.exit("No worker reached its limit, or the result differs.")


if __name__ == "__main__":
    if sys.argv[-1] != _INSIDE:
        spaces = ["--net", "--uts", "--pid", "--fork", "--mount-proc", "--kill-child"]
        os.execvp("unshare", ["unshare", *spaces, sys.executable, *sys.argv, _INSIDE])
    main(Path(sys.argv[1]).absolute())
