"""The interface for running graphs, and a runner that uses the calling thread."""

import uuid
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol

from bigenhance._engine.graph import Graph, Key


class WorkersLost(Exception):
    """All workers are gone, and with them every result that is not checkpointed."""


class TaskCounter(Protocol):
    def advance(self, stage: str, count: int = 1) -> None:
        """Count one finished task."""

    def skip(self, stage: str, count: int) -> None:
        """Count tasks that were finished earlier, and need not run."""

    def start_again(self) -> None:
        """Reset the counts for a restart, which reports the finished tasks again as skipped."""


class Runner(Protocol):
    @property
    def solves(self) -> int | None:
        """The most tasks to split a solve into, or None for no limit."""

    @property
    def threads(self) -> int:
        """How many tasks can run at once."""

    @property
    def in_process(self) -> bool:
        """Whether all tasks run in this process."""

    def __call__(self, graphs: Iterable[Graph]) -> Iterator[tuple[Graph, Any]]:
        """Yield each graph with its last task's result, as it ends."""


def run_each(
    run: Runner, name: str, jobs: Iterable[Callable[[], Any]], counted: bool = False
) -> Iterator[tuple[int, Any]]:
    """Run picklable jobs as a task each, and yield each one's index and result as it ends."""
    token = uuid.uuid4().hex

    def graphs() -> Iterator[Graph]:
        for index, job in enumerate(jobs):
            graph = Graph(token, scope=str(index))
            graph.group(name, name if counted else None, first=index)(job)
            yield graph

    return ((int(graph.scope), result) for graph, result in run(graphs()))


def has_room(threads: int, graphs: int, tasks: int) -> bool:
    """Whether to start one more graph. Doing so only when workers would idle bounds memory."""
    return graphs < 2 or (graphs <= 2 * threads and tasks < 8 * threads)


def needed_tasks(graph: Graph, counter: TaskCounter) -> dict[Key, Any]:
    """The tasks that the graph's last task depends on. The rest are tallied as skipped."""
    tasks, waiting = {}, [graph.last]
    while waiting:
        if (key := waiting.pop()) not in tasks:
            tasks[key] = graph.tasks[key]
            waiting.extend(tasks[key].dependencies)
    unneeded: Counter[str] = Counter()
    for key in graph.counted.keys() - tasks.keys():
        unneeded[graph.counted[key]] += graph.parts.get(key, 1)
    for label, count in (unneeded + graph.recalled).items():
        counter.skip(label, count)
    return tasks


@dataclass(frozen=True)
class InThread:
    counter: TaskCounter
    solves = threads = 1
    in_process = True

    def __call__(self, graphs: Iterable[Graph]) -> Iterator[tuple[Graph, Any]]:
        for graph in graphs:

            def ran(key: Key, *_: Any, graph: Graph = graph) -> None:
                if key in graph.counted:
                    self.counter.advance(graph.counted[key], graph.parts.get(key, 1))

            graph.tasks = needed_tasks(graph, self.counter)
            yield graph, graph.compute(ran=ran)
