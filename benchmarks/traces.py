"""Record what a job computes, in processor seconds, and replay that on any number of simulated workers.

python benchmarks/traces.py INPUT [OPTIONS AS JSON]

As a command it prints, as JSON, one job's seconds on one worker and on many, from before its libraries are imported.
"""

import heapq
import json
import sys
import tempfile
import time
import traceback
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import dask
from dask.utils import key_split

import kpdask

MANY = 32
# What a cluster adds: a round trip for each graph, and the scheduler's time for each task that it hands out.
GRAPH_SECONDS = 0.01
DISPATCH_SECONDS = 0.001
_PACKAGE = Path(kpdask.__file__).parent
_PLUMBING = {"engine", "graphs.py"}


@dataclass
class Graph:
    caller: str
    driver_seconds: float
    """Spent by the driver since the graph before."""
    seconds: dict[Any, float] = field(default_factory=dict)
    """Of each task, in the order in which dask ran them."""
    needs: dict[Any, set[Any]] = field(default_factory=dict)

    @property
    def work(self) -> float:
        return sum(self.seconds.values())

    def span(self, workers: int) -> float:
        """The scheduler hands out one task at a time, in dask's order, to the worker that has been free longest."""
        ends: dict[Any, float] = {}
        free_at = [0.0] * workers
        dispatched = 0.0
        for key, seconds in self.seconds.items():
            dispatched += DISPATCH_SECONDS
            inputs_at = [ends.get(need, 0.0) for need in self.needs[key]]
            ends[key] = max(dispatched, free_at[0], *inputs_at) + seconds
            heapq.heapreplace(free_at, ends[key])
        return GRAPH_SECONDS + max(ends.values(), default=0.0)


@dataclass(frozen=True)
class Trace:
    graphs: list[Graph]
    closing_seconds: float
    """The driver's, after the last graph."""

    @property
    def driver_seconds(self) -> float:
        return self.closing_seconds + sum(graph.driver_seconds for graph in self.graphs)

    @property
    def work(self) -> float:
        """Of all tasks."""
        return sum(graph.work for graph in self.graphs)

    @property
    def tasks(self) -> int:
        return sum(len(graph.seconds) for graph in self.graphs)

    def seconds_on(self, workers: int) -> float:
        """Workers wait while the driver computes, and the driver waits for each graph."""
        return self.driver_seconds + sum(graph.span(workers) for graph in self.graphs)

    def by_caller(self) -> dict[str, "Trace"]:
        grouped = defaultdict(list)
        for graph in self.graphs:
            grouped[graph.caller].append(graph)
        return {caller: Trace(graphs, 0.0) for caller, graphs in grouped.items()}


class _Recorder:
    """A dask scheduler that runs one task at a time."""

    def __init__(self) -> None:
        self.graphs: list[Graph] = []
        self._is_in_task = False
        self._last_lap = time.process_time()

    def lap(self) -> float:
        earlier = self._last_lap
        self._last_lap = time.process_time()
        return self._last_lap - earlier

    def __call__(self, tasks: Any, keys: Any, **_: Any) -> Any:
        if self._is_in_task:
            return dask.get(tasks, keys)
        graph = Graph(_caller(), self.lap())

        def before(key: Any, _tasks: Any, state: dict[str, Any]) -> None:
            graph.needs[key] = set(state["dependencies"][key])
            graph.driver_seconds += self.lap()
            self._is_in_task = True

        def after(key: Any, *_: Any) -> None:
            graph.seconds[key] = self.lap()
            self._is_in_task = False

        results = dask.get(tasks, keys, callbacks=[(None, None, before, after, None)])
        ((commonest, _count),) = Counter(map(key_split, graph.seconds)).most_common(1) or [("", 0)]
        graph.caller += f" ({commonest})"
        self.graphs.append(graph)
        return results


def _caller() -> str:
    """The last function of kpdask on the way here that says what the graph is for."""
    for frame, _line in traceback.walk_stack(None):
        path = Path(frame.f_code.co_filename)
        if path.is_relative_to(_PACKAGE) and path.relative_to(_PACKAGE).parts[0] not in _PLUMBING:
            return f"{path.stem}.{frame.f_code.co_name}"
    return "dask"


def record(source: Path, workers: int, **options: Any) -> Trace:
    """A job that believes that it has so many workers, and sizes its graphs for them. The result is thrown away."""
    with tempfile.TemporaryDirectory(dir=source.parent) as folder:
        recorder = _Recorder()
        with dask.config.set(scheduler=recorder, num_workers=workers):
            kpdask.complete(source, Path(folder, "filled.zarr"), **options)
        return Trace(recorder.graphs, recorder.lap())


if __name__ == "__main__":
    given, *keywords = sys.argv[1:]
    trace = record(Path(given), MANY, **json.loads(keywords[0] if keywords else "{}"))
    print(json.dumps({"one": trace.seconds_on(1), "many": trace.seconds_on(MANY)}))
