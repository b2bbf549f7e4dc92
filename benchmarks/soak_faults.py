"""The soak's faults. Each runs one attempt or two, and says whether it struck: a job may end before its moment."""

import signal
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from soak_rig import Child, SoakError, wait_until
from soak_rounds import Case, Round

# As long as a lease lasts in the soak.
_LONGEST_NAP_SECONDS = 0.8
_LOST_THE_LEASE = ("taken over", "took it over")


def kill_the_driver(round_: Round) -> bool:
    job = round_.start(is_elsewhere=round_.rig.draws.choice([True, False]))
    return _stop_at_a_moment(round_, job)


def start_another_job(round_: Round) -> bool:
    has_stopped = _stop_at_a_moment(round_, round_.start())
    round_.change_job()
    round_.judge(round_.start())
    return has_stopped


def suspend_the_driver(round_: Round) -> bool:
    job = round_.start()
    return _nap_at_a_moment(round_, job, job)


def wake_a_driver_after_a_takeover(round_: Round) -> bool:
    sleeper = round_.start(is_elsewhere=True)
    if not round_.reaches_a_moment(sleeper):
        round_.judge(sleeper)
        return False
    sleeper.send(signal.SIGSTOP)
    if round_.rig.draws.choice([True, False]):
        round_.change_job()
    successor = round_.start()
    if round_.rig.draws.choice([True, False]):
        round_.reaches_a_moment(successor)
    else:
        successor.wait()
    sleeper.send(signal.SIGCONT)
    has_failed = sleeper.wait() != 0
    # If the successor was refused, or the sleeper's work was done, nothing stands in the sleeper's way.
    if has_failed and not any(words in sleeper.log for words in (*_LOST_THE_LEASE, *round_.excuses)):
        raise SoakError(f"a job that woke failed for no true reason:\n{sleeper.log}")
    round_.judge(successor)
    return True


def kill_a_worker(round_: Round) -> bool:
    job = round_.start()
    has_struck = round_.reaches_a_moment(job)
    if has_struck:
        round_.rig.workers.pop(0).kill()
        round_.rig.add_worker()
    round_.judge(job)
    return has_struck


def suspend_a_worker(round_: Round) -> bool:
    return _nap_at_a_moment(round_, round_.start(), round_.rig.workers[0])


def wake_a_worker_in_the_next_job(round_: Round) -> bool:
    job = round_.start()
    if not round_.reaches_a_moment(job):
        round_.judge(job)
        return False
    worker = round_.rig.workers[0]
    worker.send(signal.SIGSTOP)
    job.kill()
    round_.change_job()
    # The next job waits for the worker's answer, with the output claimed and its own folders made.
    successor = round_.launch()
    _wake_later(worker, round_.rig.draws.uniform(0, _LONGEST_NAP_SECONDS))
    round_.judge(successor)
    return True


def refuse_deletes(round_: Round) -> bool:
    """Through a stop, and through the whole of the next attempt, which may be at another job."""
    round_.rig.services.refuse_deletes(True)
    round_.excuses.add("does not delete")
    _stop_at_a_moment(round_, round_.start())
    if round_.rig.draws.choice([True, False]):
        round_.change_job()
    round_.judge(round_.start())
    round_.rig.services.refuse_deletes(False)
    round_.excuses.remove("does not delete")
    return True


def lose_answers(round_: Round) -> bool:
    round_.rig.services.lose_answers(True)
    job = round_.start()
    job.wait()
    lost = round_.rig.services.lose_answers(False)
    round_.judge(job)
    return lost > 0


def tear_a_chunk(round_: Round) -> bool:
    """Of a draft that is not yet sealed, and so not yet flushed."""
    return _tear(round_, "*.kpdask-draft/" + "[0-9a-f]" * 16 + "/new/*/data*/c/**/[0-9]")


def tear_a_tile(round_: Round) -> bool:
    has_torn = _tear(round_, "*.kpdask-work/*/tiles/[0-9]*")
    if has_torn:
        round_.excuses.add("is missing or damaged")
    return has_torn


def _tear(round_: Round, pattern: str) -> bool:
    def files() -> list[Path]:
        try:
            return sorted(path for path in round_.folder.glob(pattern) if path.is_file())
        except FileNotFoundError:
            return []

    job = round_.start()
    wanted = round_.rig.draws.randint(1, 8)
    wait_until(lambda: not job.is_running or len(files()) >= wanted, "files to tear")
    job.kill()
    round_.check_output()
    found = files()
    if not found:
        return False
    file = round_.rig.draws.choice(found)
    content = file.read_bytes()
    file.write_bytes(content[: round_.rig.draws.choice([0, len(content) // 2])])
    return True


def _stop_at_a_moment(round_: Round, job: Child) -> bool:
    if not round_.reaches_a_moment(job):
        round_.judge(job)
        return False
    job.send(round_.rig.draws.choice([signal.SIGKILL, signal.SIGKILL, signal.SIGTERM]))
    job.wait()
    round_.check_output()
    return True


def _nap_at_a_moment(round_: Round, job: Child, victim: Child) -> bool:
    has_struck = round_.reaches_a_moment(job)
    if has_struck:
        victim.send(signal.SIGSTOP)
        _wake_later(victim, round_.rig.draws.uniform(0, _LONGEST_NAP_SECONDS))
    round_.judge(job)
    return has_struck


def _wake_later(victim: Child, seconds: float) -> None:
    time.sleep(seconds)
    victim.send(signal.SIGCONT)


class Fault(NamedTuple):
    strike: Callable[[Round], bool]
    suits: Callable[[Case], bool] = lambda _: True


FAULTS = [
    Fault(kill_the_driver),
    Fault(start_another_job),
    Fault(suspend_the_driver),
    Fault(wake_a_driver_after_a_takeover),
    Fault(kill_a_worker, lambda case: case.on_cluster),
    Fault(suspend_a_worker, lambda case: case.on_cluster),
    Fault(wake_a_worker_in_the_next_job, lambda case: case.on_cluster),
    Fault(refuse_deletes, lambda case: case.storage != "nothing"),
    Fault(lose_answers, lambda case: case.storage != "nothing"),
    Fault(tear_a_chunk, lambda case: case.storage != "output"),
    Fault(tear_a_tile, lambda case: case.storage == "nothing"),
]
