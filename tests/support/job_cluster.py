"""A real `dask scheduler` with `dask worker` processes, all on loopback."""

import json
import os
import subprocess
import sys

from distributed import Client
from job_harness import PATIENCE_SECONDS, wait_until

# Workers that read a test's bucket must not look for credentials anywhere else.
_ENVIRONMENT = {
    "AWS_EC2_METADATA_DISABLED": "true",
    "AWS_DEFAULT_REGION": "us-east-1",
    "no_proxy": "127.0.0.1",
}
UNSHARE = ("unshare", "--map-root-user", "--mount")
_LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


class Cluster:
    def __init__(self, folder, private=None):
        """Each process has a disk of its own at the path `private`, for all its files, and sees no other's there."""
        self._folder, self._private, self._processes = folder, private, []

    def start(self):
        file = self._folder / "scheduler.json"
        self._run("scheduler", "--port", "0", "--scheduler-file", str(file))
        wait_until(lambda: file.exists() and file.read_text().endswith("}"))
        self.address = json.loads(file.read_text())["address"]
        self._add_worker()
        self._add_worker()
        self._wait_for_workers()

    def replace_a_worker(self, number):
        """Send the oldest a signal, and wait until a new one has joined."""
        oldest = self._processes.pop(1)
        oldest.send_signal(number)
        oldest.wait(PATIENCE_SECONDS)
        self._add_worker()
        self._wait_for_workers()

    def private_files(self):
        with Client(self.address, set_as_default=False) as client:
            listings = client.run(subprocess.check_output, ["find", str(self._private), "-type", "f"])
        return b"".join(listings.values()).decode().split()

    def close(self):
        for process in self._processes:
            process.kill()
            process.wait()

    def _add_worker(self):
        self._run(
            "worker", self.address, "--nthreads", "1", "--no-nanny", "--local-directory", str(self._private or ".")
        )

    def _wait_for_workers(self):
        with Client(self.address, set_as_default=False, timeout=PATIENCE_SECONDS) as client:
            wanted = {process.pid for process in self._processes[1:]}
            wait_until(lambda: wanted <= set(client.run(os.getpid, on_error="ignore").values()))

    def _run(self, *words):
        with (self._folder / "log").open("a") as log:
            command = [sys.executable, "-m", "dask", *words, *_LOOPBACK]
            if self._private:
                script = 'mount -t tmpfs tmpfs "$0" && TMPDIR="$0" exec "$@"'
                command = [*UNSHARE, "sh", "-c", script, str(self._private), *command]
            self._processes.append(
                subprocess.Popen(command, cwd=self._folder, env=os.environ | _ENVIRONMENT, stderr=log)
            )
