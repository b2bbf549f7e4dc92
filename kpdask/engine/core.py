"""What the method needs of the machine: a place for scratch data, checkpoints, and a way to run passes."""

import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any, TypeVar

from dask.delayed import Delayed

from kpdask.engine.cluster import current_client, current_slots
from kpdask.engine.journal import Journal
from kpdask.engine.progress import progress
from kpdask.engine.scheduler import compute
from kpdask.engine.scratch import Scratch, Shared
from kpdask.geometry.plan import Budget
from kpdask.graphs import task

T = TypeVar("T")
U = TypeVar("U")

# A wave is one graph, and the most work that a killed job loses.
_TASKS_PER_SLOT = 16
# A task costs the scheduler milliseconds, so in a long pass each takes several items.
_ITEMS_PER_TASK, _FEWEST_TASKS, _MOST_TASKS = 6, 48, 4096


@dataclass(frozen=True)
class Engine:
    scratch: Scratch
    journal: Journal
    budget: Budget

    @property
    def slots(self) -> int:
        """How many tasks can run at once. Asked afresh, since workers come and go."""
        return current_slots()

    @contextmanager
    def sharing(self) -> Iterator[Callable[[Any], Shared[Any]]]:
        """Yield a function that makes a value available to tasks until the block ends."""
        name = f"shared.{uuid.uuid4().hex}"
        remote = current_client() is not None

        def share(value: Any) -> Shared[Any]:
            shared = Shared(self.scratch.root / name / uuid.uuid4().hex, value)
            if remote:
                # Now, so that a full disk is reported as such and not as a graph that cannot be pickled.
                shared.write()
            return shared

        try:
            yield share
        finally:
            self.scratch.remove(name)

    def in_waves(self, title: str, count: int, make: Callable[[int], Delayed]) -> list[Any]:
        """Run `count` independent tasks, a bounded graph at a time, and go on from the last wave on resume."""

        def run() -> list[Any]:
            results: list[Any] = []
            while saved := self.journal.recall(name := self.journal.fresh_name("waves")):
                results += saved
            noted = len(results)
            with progress(title, count, noted) as advance:
                while len(results) < count:
                    numbers = range(len(results), min(count, len(results) + _TASKS_PER_SLOT * self.slots))
                    results += compute([make(number) for number in numbers], advance)
                    if self.journal.note(name, results[noted:]):
                        name, noted = self.journal.fresh_name("waves"), len(results)
            return results

        return self.journal.step(run)

    def in_batches(self, work: Callable[[list[U]], list[T]], items: Sequence[U], sizes: Sequence[int]) -> list[T]:
        """Apply `work` to runs of items whose sizes, in bytes of factors, fit the budget together."""
        results: list[T] = []
        first, held = 0, 0
        for number, size in enumerate([*sizes, None]):
            if number > first and (size is None or held + size > self.budget.factor_bytes):
                results += self.journal.step(partial(work, list(items[first:number])))
                first, held = number, 0
            held += size or 0
        return results

    def each(self, title: str, function: Callable[..., T], shared: Any, items: Sequence[Any], *fixed: Any) -> list[T]:
        """function(*fixed, shared, item) for every item. `shared` may be large; it goes by reference."""
        size = max(1, min(_ITEMS_PER_TASK, len(items) // _FEWEST_TASKS), -(-len(items) // _MOST_TASKS))
        with self.sharing() as share:
            reference: list[Shared[Any]] = []

            def make(number: int) -> Delayed:
                if not reference:
                    reference.append(share([shared]))
                return task(_apply, function, fixed, reference[0], items[number * size : (number + 1) * size])

            return list(chain.from_iterable(self.in_waves(title, -(-len(items) // size), make)))


def _apply(function: Callable[..., T], fixed: tuple[Any, ...], shared: Shared[Any], items: Sequence[Any]) -> list[T]:
    value = shared.get()[0]
    return [function(*fixed, value, item) for item in items]
