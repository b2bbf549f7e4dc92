"""Strike jobs with seeded random faults, resume them, and look for a wrong or lost result, or an untrue excuse.

Usage: python benchmarks/soak.py [--faults 300] [--update-faults 60] [--seed 0] [--only NAME]
"""

import argparse
import itertools
import random
import sys
import tempfile
import time
from collections import Counter
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import dask
from inputs import Sea, Sensors
from soak_faults import FAULTS, Fault
from soak_rig import SoakError, scale_down, services
from soak_rounds import OUTPUTS, Case, Rig, Round, Variant, opened
from soak_updates import prepare_nights, soak_updates

import kpdask
from kpdask import cli

FAULTS_PER_ROUND = 8
WORKERS = 2
FLAGS = {
    "matrix": ["--block", "8x8", "--rank", "2", "--effort", "low"],
    "paper": ["--method", "paper", "--block", "8x8", "--rank", "1", "--folds", "2"],
    "cube": ["--var", "data", "--mask", "mask", "--block", "1x8x8", "--rank", "1", "--effort", "low", "--std"],
    "table": ["--effort", "low"],
}


def write_inputs(folder: Path, version: int) -> dict[str, Path]:
    """Those of another version differ in their values, and all but the matrix in their shape too."""
    folder.mkdir()
    matrix = folder / "matrix.zarr"
    kpdask.simulate(matrix, shape=(96, 128), block=(8, 8), rate=0.6, snr=4, chunks=(32, 32), seed=version)
    cube = Sea((6 + version, 32, 40)).write(folder)
    table = Sensors(300 + version, 4).write(folder)
    return {"matrix": matrix, "paper": matrix, "cube": cube, "table": table}


def variants_of_jobs(root: Path) -> dict[str, list[Variant]]:
    """Each job, the same on another input, and the same with another option. Running them here loads the kernels."""
    first, second = (write_inputs(root / f"inputs-{version}", version) for version in range(2))
    variants = {}
    for job, flags in FLAGS.items():
        lines = [[first[job], *flags], [second[job], *flags], [first[job], *flags, "--denoise"]]
        variants[job] = [_with_results(root, list(map(str, words))) for words in lines]
    return variants


def _with_results(root: Path, words: list[str]) -> Variant:
    expected = {}
    for command, name in OUTPUTS.items():
        with (root / "references.log").open("a") as log, redirect_stdout(log), redirect_stderr(log):
            cli.main([command, words[0], str(root / name), *words[1:], "--overwrite"], standalone_mode=False)
        expected[command] = opened(root / name)
    return Variant(words, expected)


def run_round(round_: Round, faults: list[Fault], struck: Counter[str], wanted: int) -> None:
    """Each fault is one of those that suit the case and have struck least often."""
    for _ in range(FAULTS_PER_ROUND):
        if struck.total() >= wanted:
            break
        round_.rig.draws.shuffle(faults)
        name, fault = min(((each.strike.__name__, each) for each in faults), key=lambda pair: struck[pair[0]])
        try:
            if fault.strike(round_):
                struck[name] += 1
        except SoakError as error:
            struck[name] += 1
            raise SoakError(f"{name}: {error}") from error
    round_.finish()


def soak(rig: Rig, variants: dict[str, list[Variant]], faults: list[Fault], wanted: int) -> int:
    """The number of rounds that failed."""
    on_disk = itertools.product(FLAGS, OUTPUTS, ["nothing"], [False, True])
    # The stand-in for a bucket is slow, so it gets the jobs that write the fewest files, and fewer rounds.
    in_bucket = itertools.product(["paper", "matrix"], OUTPUTS, ["scratch", "output"], [False, True])
    cases = [Case(*choice) for choice in [*on_disk] * 2 + [*in_bucket]]
    rig.draws.shuffle(cases)
    struck: Counter[str] = Counter()
    failures = 0
    for case in itertools.takewhile(lambda _: struck.total() < wanted, itertools.cycle(cases)):
        suitable = [fault for fault in faults if fault.suits(case)]
        if not suitable:
            continue
        start = time.monotonic()
        verdict = "ok"
        try:
            with Round(rig, case, variants[case.job]) as round_:
                run_round(round_, suitable, struck, wanted)
        except SoakError as error:
            verdict = f"FAILED: {error}"
            failures += 1
        print(f"{struck.total():3} faults, {case}, {time.monotonic() - start:.0f} s: {verdict}", flush=True)
    for name, count in sorted(struck.items()):
        print(f"{count:3} {name.replace('_', ' ')}")
    return failures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--faults", type=int, default=300, help="how many (default: 300)")
    parser.add_argument("--update-faults", type=int, default=60, help="how many more, in updates (default: 60)")
    parser.add_argument("--seed", type=int, default=0, help="seed of the cases, faults and moments (default: 0)")
    parser.add_argument("--only", choices=[fault.strike.__name__ for fault in FAULTS], help="one kind of fault")
    arguments = parser.parse_args()
    faults = [fault for fault in FAULTS if arguments.only in (None, fault.strike.__name__)]
    scale_down()
    with tempfile.TemporaryDirectory(prefix="kpdask-soak-") as name, services(arguments.seed) as served:
        tempfile.tempdir = name
        # A pool of threads would not come through a fork.
        with dask.config.set(scheduler="synchronous"):
            rig = Rig(Path(name), served, random.Random(arguments.seed))
            variants = variants_of_jobs(rig.root) if arguments.faults else {}
            nights = prepare_nights(rig.root)
            try:
                for _ in range(WORKERS):
                    rig.add_worker()
                failures = soak(rig, variants, faults, arguments.faults)
                if arguments.only is None:
                    failures += soak_updates(rig, nights, arguments.update_faults)
            finally:
                for worker in rig.workers:
                    worker.kill()
    print(f"{failures} rounds failed.")
    if failures:
        sys.exit(1)


if __name__ == "__main__":
    main()
