"""The interface for running graphs, and the runner that uses this process's threads."""

import threading
import time
import uuid
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future
from dataclasses import dataclass
from functools import partial
from queue import SimpleQueue
from typing import Any, Protocol

import dask.system

from bigenhance._engine.graph import Graph, Key

_PATIENCE = 5  # seconds to wait for running tasks after a failure or Ctrl-C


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


def results_of(run: Runner, name: str, jobs: Iterable[Callable[[], Any]]) -> list[Any]:
    """The jobs' results, in the order of the jobs."""
    results = dict(run_each(run, name, jobs))
    return [results[index] for index in range(len(results))]


def has_room(threads: int, graphs: int, tasks: int) -> bool:
    """Whether to start one more graph. Doing so only when workers would idle bounds memory."""
    return graphs < 2 or (graphs <= 2 * threads and tasks < 8 * threads)


def needed_tasks(graph: Graph, counter: TaskCounter | None) -> dict[Key, Any]:
    """The tasks that the graph's last task depends on. The rest are counted as skipped."""
    tasks, waiting = {}, [graph.last]
    while waiting:
        if (key := waiting.pop()) not in tasks:
            tasks[key] = graph.tasks[key]
            waiting.extend(tasks[key].dependencies)
    unneeded: Counter[str] = Counter()
    for key in graph.counted.keys() - tasks.keys():
        unneeded[graph.counted[key]] += graph.parts.get(key, 1)
    if counter:
        for label, count in (unneeded + graph.recalled).items():
            counter.skip(label, count)
    return tasks


@dataclass(frozen=True)
class OnThreads:
    """Runs graphs with dask's local scheduler. With one thread, that is the calling thread."""

    threads: int
    counter: TaskCounter | None = None
    in_process = True

    @classmethod
    def of_all_cores(cls) -> "OnThreads":
        return cls(dask.system.CPU_COUNT)

    @property
    def solves(self) -> int:
        return self.threads

    def __call__(self, graphs: Iterable[Graph]) -> Iterator[tuple[Graph, Any]]:
        if self.threads > 1:
            yield from self._side_by_side(iter(graphs))
            return
        for graph in graphs:
            graph.tasks = needed_tasks(graph, self.counter)
            yield graph, graph.compute(partial(self._count, graph))

    def _count(self, graph: Graph, key: Key) -> None:
        if self.counter and key in graph.counted:
            self.counter.advance(graph.counted[key], graph.parts.get(key, 1))

    def _side_by_side(self, waiting: Iterator[Graph]) -> Iterator[tuple[Graph, Any]]:
        events: SimpleQueue[tuple[Graph, Key | Future[Any]]] = SimpleQueue()
        sizes: dict[Key, int] = {}  # of the graphs under way
        # dask's local scheduler takes a thread for each graph. All of them share the workers.
        schedulers, workers = (
            DaemonThreads(2 * self.threads + 1, 0),
            DaemonThreads(self.threads, _PATIENCE),
        )
        with schedulers, workers:

            def start(graph: Graph) -> None:
                graph.tasks = needed_tasks(graph, self.counter)
                sizes[graph.last] = len(graph.counted)
                given = lambda key: events.put((graph, key)), workers, self.threads
                done = schedulers.submit(graph.compute, *given)
                done.add_done_callback(lambda future: events.put((graph, future)))

            while True:
                while has_room(self.threads, len(sizes), sum(sizes.values())) and (
                    following := next(waiting, None)
                ):
                    start(following)
                if not sizes:
                    return
                graph, event = events.get()
                if isinstance(event, Future):
                    del sizes[graph.last]
                    yield graph, event.result()
                else:
                    self._count(graph, event)


class DaemonThreads(Executor):
    """Unlike Python's own pool, this lets a process end while a task still reads a huge file."""

    def __init__(self, count: int, patience: float) -> None:
        self._patience = patience
        self._jobs: SimpleQueue[tuple[Future[Any], Callable[[], Any]] | None] = SimpleQueue()
        self._threads = [threading.Thread(target=self._work, daemon=True) for _ in range(count)]
        self._closed, self._lock = False, threading.Lock()
        for thread in self._threads:
            thread.start()

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **keys: Any) -> Future[Any]:
        future: Future[Any] = Future()
        with self._lock:
            if self._closed:
                raise RuntimeError("the run has stopped")
            self._jobs.put((future, lambda: function(*arguments, **keys)))
        return future

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        with self._lock:
            self._closed = True
        for _ in self._threads:
            self._jobs.put(None)
        deadline = time.monotonic() + self._patience
        for thread in self._threads:
            thread.join(max(deadline - time.monotonic(), 0))

    def _work(self) -> None:
        while job := self._jobs.get():
            self._run(*job)
            del job  # or its result would be held while this thread is idle

    def _run(self, future: Future[Any], work: Callable[[], Any]) -> None:
        if self._closed:
            future.cancel()
            return
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)
