"""What the method needs of the machine: a place for scratch data, checkpoints, and a way to run passes."""

from collections.abc import Callable, Container, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cache, partial
from itertools import chain, islice, pairwise
from math import ceil, sqrt
from typing import Any, TypeVar

from dask.delayed import Delayed

from kpdask.engine.admission import Admission
from kpdask.engine.cluster import current_client
from kpdask.engine.journal import Journal
from kpdask.engine.progress import Tally, progress
from kpdask.engine.requirements import UnfitWorkerError
from kpdask.engine.scheduler import StrandedError, at_home, compute
from kpdask.engine.scratch import Parts, Scratch
from kpdask.engine.sharing import Shared
from kpdask.geometry.plan import Budget
from kpdask.graphs import task

T = TypeVar("T")
U = TypeVar("U")
_Group = tuple[Scratch, str]
Tasks = Callable[[], Sequence[Delayed]]
"""Makes the same tasks under new keys each time."""

# A wave is one graph, and the most work that a killed job loses.
_TASKS_PER_SLOT = 16
# A task costs the scheduler milliseconds, so in a long pass each takes several items.
_ITEMS_PER_TASK = 6
# Enough to share a pass out evenly, and few enough for the driver and for the files that they write.
_FEWEST_TASKS = 48
_MOST_TASKS = 4096
# The scheduler's time for one task. Longer work is evened out by a few tasks for each slot, if each then takes the
# usual time. One that is running cannot be stopped, so none should take more than the longest.
_SCHEDULING_SECONDS = 0.001
_USUAL_TASK_SECONDS = 0.1
_LONGEST_TASK_SECONDS = 1.0
_RUNS_PER_SLOT = 4


@dataclass(frozen=True)
class Engine:
    scratch: Scratch
    journal: Journal
    budget: Budget
    admission: Admission

    @property
    def slots(self) -> int:
        """How many tasks can run at once. Asked afresh, since workers come and go."""
        return self.admission.slots()

    @property
    def homes(self) -> Sequence[str | None]:
        """Workers that each look after an equal stretch of the array, and so fetch its tiles alone. Or just None."""
        if not self.scratch.folder.is_remote:
            return [None]
        return sorted(self.admission.workers()) or [None]

    def compute(self, tasks: Tasks, advance: Callable[[int], object]) -> list[Any]:
        """The tasks are made and sent again if they are stranded, or if an unfit worker has joined meanwhile."""
        tally = Tally(advance)
        while True:
            self.admission.check()
            turned_away = self.admission.count_turned_away
            try:
                with self.admission.guarding_tasks():
                    return compute(tasks(), tally.advance)
            except (StrandedError, UnfitWorkerError):
                pass
            except Exception:
                # A worker that lacks our code fails before it can check itself.
                self.admission.check()
                if self.admission.count_turned_away == turned_away:
                    raise
            tally.start_again()

    @contextmanager
    def sharing(self) -> Iterator[Callable[[Any], Shared[Any]]]:
        """Yield a function that makes a value available to tasks until the block ends."""
        remote = current_client() is not None
        with ExitStack() as cleanup:

            def share(value: Any) -> Shared[Any]:
                shared = Shared(self.scratch.folder, value)
                cleanup.callback(shared.remove)
                if remote:
                    # Now, so that a full disk is reported as such and not as a graph that cannot be pickled.
                    shared.write()
                return shared

            yield share

    def in_waves(self, title: str, count: int, make: Callable[[int], Delayed], in_order: bool = False) -> list[Any]:
        """Run `count` independent tasks, a bounded graph at a time, and go on from the last wave on resume.

        `in_order` says that the tasks go through the array from its start to its end.
        """

        def run() -> list[Any]:
            results: dict[int, Any] = {}
            name = self.journal.fresh_note("waves")
            while saved := self.journal.recall(name):
                results.update(saved)
                name = self.journal.fresh_note("waves")
            unnoted: list[tuple[int, Any]] = []
            with progress(title, count, len(results)) as advance:
                while len(results) < count:
                    wave = self._next_wave(count, results, self.homes if in_order else [None])
                    tasks = partial(_tasks_of, wave, make)
                    unnoted += zip(wave, self.compute(tasks, advance), strict=True)
                    results.update(unnoted)
                    if len(results) < count and self.journal.note(name, unnoted):
                        name = self.journal.fresh_note("waves")
                        unnoted = []
            return [results[number] for number in range(count)]

        return self.journal.step(run)

    def _next_wave(self, count: int, done: Container[int], homes: Sequence[str | None]) -> dict[int, str | None]:
        each = ceil(_TASKS_PER_SLOT * self.slots / len(homes))
        wave: dict[int, str | None] = {}
        for place, home in enumerate(homes):
            own = range(count * place // len(homes), count * (place + 1) // len(homes))
            wave |= dict.fromkeys(islice((number for number in own if number not in done), each), home)
        return wave

    def in_batches(self, work: Callable[[list[U]], list[T]], items: Sequence[U], sizes: Sequence[int]) -> list[T]:
        """Apply `work` to runs of items whose sizes, in bytes of factors, fit the budget together."""
        results: list[T] = []
        batch: list[U] = []
        held = 0
        for item, size in zip(items, sizes, strict=True):
            if batch and held + size > self.budget.factor_bytes:
                results += self.journal.step(partial(work, batch))
                batch = []
                held = 0
            batch.append(item)
            held += size
        if batch:
            results += self.journal.step(partial(work, batch))
        return results

    def each(
        self,
        title: str,
        function: Callable[..., T],
        shared: Any,
        items: Sequence[Any],
        *fixed: Any,
        into: _Group | None = None,
    ) -> list[T]:
        """function(*fixed, shared, item) for every item. `shared` may be large; it goes by reference."""
        size = _items_per_task(len(items))
        with self.sharing() as share:
            reference = cache(lambda: share([shared]))

            def make(number: int) -> Delayed:
                return task(_apply, function, fixed, reference(), items[number * size : (number + 1) * size], into)

            # Ranges number tiles, windows and chunks.
            results = self.in_waves(title, ceil(len(items) / size), make, in_order=isinstance(items, range))
            return list(chain.from_iterable(results))

    def in_runs(
        self, title: str, function: Callable[..., Sequence[T]], items: Sequence[U], seconds: float, *fixed: Any
    ) -> list[T]:
        """function(*fixed, run) for runs of the items, which take about so many `seconds` in all. Joins the results.

        The cuts follow the workers at hand, so no result may depend on them, and the whole is a single step.
        """

        def run() -> list[T]:
            count = min(len(items), _tasks_for(seconds, self.slots))
            edges = [len(items) * number // count for number in range(count + 1)]

            def tasks() -> list[Delayed]:
                return [task(function, *fixed, items[start:stop]) for start, stop in pairwise(edges)]

            with progress(title, count) as advance:
                return list(chain.from_iterable(self.compute(tasks, advance)))

        return self.journal.step(run)

    def store(
        self, title: str, group: str, function: Callable[..., tuple[Parts, T]], shared: Any, count: int, *fixed: Any
    ) -> list[T]:
        """As `each` over `count` numbers, where `function` also gives a record to keep. A task writes one file."""
        self.scratch.bundle(group, _items_per_task(count))
        results: list[Any] = self.each(title, function, shared, range(count), *fixed, into=(self.scratch, group))
        return results


def _tasks_of(wave: dict[int, str | None], make: Callable[[int], Delayed]) -> list[Delayed]:
    return [at_home(home, partial(make, number)) for number, home in wave.items()]


def _tasks_for(seconds: float, slots: int) -> int:
    # Handing out any more would take longer than each one's share of the work.
    at_once = max(1, min(slots, round(sqrt(seconds / _SCHEDULING_SECONDS))))
    share = seconds / at_once
    in_turn = min(_RUNS_PER_SLOT, ceil(share / _USUAL_TASK_SECONDS))
    return at_once * max(in_turn, ceil(share / _LONGEST_TASK_SECONDS))


def _items_per_task(count: int) -> int:
    usual = min(_ITEMS_PER_TASK, count // _FEWEST_TASKS)
    return max(1, usual, ceil(count / _MOST_TASKS))


def _apply(
    function: Callable[..., Any], fixed: tuple[Any, ...], shared: Shared[Any], items: Sequence[Any], into: _Group | None
) -> list[Any]:
    work = partial(function, *fixed, shared.get()[0])
    if into is None:
        return list(map(work, items))
    scratch, group = into
    return scratch.put_each(group, items, work)
