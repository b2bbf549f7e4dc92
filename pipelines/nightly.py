"""Keep a filled archive up to date. Run it each night from cron or SLURM, with the files of the last few days.

Steps that the archive has are left alone, late and corrected ones are put in, and a night that was stopped is finished.

    30 2 * * *  cd /data && python nightly.py sst.zarr incoming/*.nc --begin-with history.nc --revise 4
"""

import argparse
import inspect
import json
import sys
from typing import Any

import fsspec
from again import in_script_words, noted_warnings, shown

import kpdask

# The exit status where all went in, but a warning advises a new fit.
FIT_AGAIN = 3
KINDS = ("added", "skipped", "replaced", "revised")


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("archive", help="the result store, on a disk or in a bucket")
    parser.add_argument("nights", nargs="*", metavar="NEW", help="in order of time, with one file for each step")
    parser.add_argument("--begin-with", metavar="INPUT", help="what to fit if the archive is not there yet")
    parser.add_argument("--revise", type=int, default=0, metavar="N", help="also fill again the N steps before")
    parser.add_argument("--options", type=json.loads, default={}, help="keywords of kpdask.complete, as JSON")
    return parser.parse_args()


def attributes_of(archive: str, storage_options: dict[str, Any] | None) -> dict[str, Any] | None:
    """None if nothing is there. A store that a stopped update has left closed has none."""
    files, path = fsspec.core.url_to_fs(archive, **(storage_options or {}))
    files.invalidate_cache()
    try:
        return json.loads(files.cat_file(f"{path}/zarr.json"))["attributes"]
    except FileNotFoundError:
        return None
    except ValueError:
        return {}


def begin(archive: str, source: str, options: dict[str, Any]) -> None:
    """It never replaces a result: a closed store may be an archive whose stopped update this is about to finish."""
    with noted_warnings():
        try:
            result = kpdask.complete(source, archive, **(options | {"resume": True, "overwrite": False}))
        except kpdask.KpdaskError as error:
            if attributes_of(archive, options.get("storage_options")):
                return
            sys.exit(f"Error: {in_script_words(error)}")
    if "kpdask_updates" not in result.attrs:
        print(f"{shown(source)}: fitted. {result.attrs['kpdask_verdict']}")


def add_night(archive: str, source: str, options: dict[str, Any]) -> str:
    """Gives what was done, in words."""
    before = (attributes_of(archive, options.get("storage_options")) or {}).get("kpdask_updates")
    after = kpdask.update(archive, source, **options).attrs.get("kpdask_updates")
    if after == before:
        return "unchanged"
    night = json.loads(after)["last"]
    status = ", ".join(f"{night[kind]} {kind}" for kind in KINDS if night[kind])
    if night.get("has_one_unit"):
        status += f"; held-out RMSE {night['heldout_rmse']:.3g}"
    return status


def main() -> None:
    arguments = parse_arguments()
    archive = arguments.archive
    options = arguments.options
    if arguments.begin_with and not attributes_of(archive, options.get("storage_options")):
        begin(archive, arguments.begin_with, options)

    # The archive remembers its mask and its rules.
    keywords = inspect.signature(kpdask.update).parameters.keys() - {"mask", "shape"}
    running = {key: value for key, value in options.items() if key in keywords}
    failures = 0
    is_outdated = False
    for source in arguments.nights:
        with noted_warnings() as warnings:
            try:
                status = add_night(archive, source, running | {"revise": arguments.revise})
            except kpdask.KpdaskError as error:
                status = f"failed. {in_script_words(error)}"
                failures += 1
        print(f"{shown(source)}: {status}")
        is_outdated |= any("fit a new model" in warning for warning in warnings)
    if failures:
        sys.exit(f"{failures} of {len(arguments.nights)} failed.")
    if is_outdated:
        sys.exit(FIT_AGAIN)


if __name__ == "__main__":
    main()
