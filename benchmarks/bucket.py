"""A cloudy cube from bucket to bucket on two workers, with the scratch data there too: requests, bytes and time.

python benchmarks/bucket.py FOLDER

Each worker has a cache of its own, as it would on a machine of its own. It needs moto.
"""

import sys
from collections import Counter, defaultdict
from pathlib import Path

from cube import FLAGS, warm_up
from inputs import Sea
from measuring import complete, header, kpdask, row
from stand_in import BUCKET, Request, StandIn, stand_in

CUBE = Sea((192, 512, 1024))
DELAY_SECONDS = 0.03
WORKERS = ("--workers", "2")
PLACES = {"/in.zarr": "the input", "/out.zarr": "the output", "/checkpoints": "checkpoints", "/written": "checkpoints"}
PLACES |= {"/tiles": "tiles", "/folds": "folds", "/windows": "solved windows", "/work": "other scratch data"}


def timed(door: StandIn, delay: float) -> float:
    door.delay, door.requests = delay, []
    words = f"{BUCKET}/in.zarr", f"{BUCKET}/out.zarr", "--work-dir", f"{BUCKET}/work"
    seconds = kpdask("complete", *words, *FLAGS, *WORKERS, *door.flags).seconds
    door.delay, requests = 0, door.requests[:]
    door.files.rm(f"{BUCKET}/out.zarr", recursive=True)
    door.requests = requests
    return seconds


def account(requests: list[Request]) -> None:
    places = defaultdict(list)
    for request in requests:
        places[next((name for mark, name in PLACES.items() if mark in request.path), "listing, deleting")].append(
            request
        )
    header("objects of", "requests", "written, MB", "read, MB")
    for name, own in [*places.items(), ("all", requests)]:
        sizes = (sum(each.size for each in own if each.method == method) / 1e6 for method in ("PUT", "GET"))
        row(name, len(own), *(f"{size:.0f}" for size in sizes))
    tiles = [each for each in places["tiles"] if each.size > 1000]
    written = len({each.path for each in tiles if each.method == "PUT"})
    fetches = Counter((each.path, each.span) for each in tiles if each.method == "GET")
    print(f"\n{written} objects of tiles. {fetches.total()} fetches, and at most {max(fetches.values())} of one tile.")


def main(folder: Path) -> None:
    warm_up(folder)
    source = CUBE.write(folder)
    seconds = {"a local disk": complete(source, *FLAGS, *WORKERS).seconds}
    with stand_in() as door:
        for name in ("zarr.json", "data", "mask"):
            door.files.put(str(source / name), f"{BUCKET}/in.zarr/{name}", recursive=name != "zarr.json")
        seconds["the stand-in"] = timed(door, 0)
        seconds[f"the stand-in, {1e3 * DELAY_SECONDS:.0f} ms a request"] = timed(door, DELAY_SECONDS)
        account(door.requests)
    header("on", "seconds", "beside a local disk")
    for name, own in seconds.items():
        row(name, own, own / seconds["a local disk"])


if __name__ == "__main__":
    main(Path(sys.argv[1]))
