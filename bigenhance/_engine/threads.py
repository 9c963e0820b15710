"""Runs graphs on threads of this process, with dask's local scheduler: no cluster need start."""

import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future
from dataclasses import dataclass
from queue import SimpleQueue
from typing import Any

from bigenhance._engine.graph import Graph, Key
from bigenhance._engine.runner import TaskCounter, has_room, needed_tasks

_PATIENCE = 5  # seconds to wait for running tasks after a failure or Ctrl-C


@dataclass(frozen=True)
class OnThreads:
    counter: TaskCounter
    threads: int
    in_process = True

    @property
    def solves(self) -> int:
        return self.threads

    def __call__(self, graphs: Iterable[Graph]) -> Iterator[tuple[Graph, Any]]:
        waiting = iter(graphs)
        events: SimpleQueue[tuple[Graph, Key | Future[Any]]] = SimpleQueue()
        sizes: dict[Key, int] = {}  # of the graphs under way
        # dask's local scheduler takes a thread for each graph. All of them share the workers.
        schedulers, workers = _Daemons(2 * self.threads + 1, 0), _Daemons(self.threads, _PATIENCE)
        with schedulers, workers:

            def start(graph: Graph) -> None:
                graph.tasks = needed_tasks(graph, self.counter)
                sizes[graph.last] = len(graph.counted)
                given = self.threads, lambda key, *_: events.put((graph, key)), workers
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
                elif event in graph.counted:
                    self.counter.advance(graph.counted[event], graph.parts.get(event, 1))


class _Daemons(Executor):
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
