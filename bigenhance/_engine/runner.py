"""Running graphs: on a cluster, or in this thread when a whole image is one task."""

import logging
import queue
import uuid
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from concurrent import futures
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

import dask.local
import dask.utils
from dask.highlevelgraph import HighLevelGraph

from bigenhance._engine.graph import Graph, Key
from bigenhance._errors import BigenhanceError

if TYPE_CHECKING:
    from bigenhance._cluster.crew import Crew

_POLL = 0.25  # seconds
_log = logging.getLogger("bigenhance")


class WorkersLost(Exception):
    """All workers are gone, and with them every result that is not marked."""


class Tally(Protocol):
    def advance(self, stage: str) -> None:
        """A task ran."""

    def skip(self, stage: str, count: int) -> None:
        """These were done before."""

    def start_again(self) -> None:
        """All that is done is about to be skipped."""


class Runner(Protocol):
    @property
    def solves(self) -> int | None:
        """The most tasks that it is worth cutting a solve into, if there is a limit."""

    def __call__(self, graphs: Iterable[Graph]) -> Iterator[tuple[Graph, Any]]:
        """Yield each graph with its last task's result, as it ends."""


def run_each(
    run: Runner, name: str, jobs: Iterable[Callable[[], Any]], counted: bool = False
) -> Iterator[tuple[int, Any]]:
    """Run picklable jobs as a task each, and yield each one's index and result as it ends."""
    token = uuid.uuid4().hex

    def graphs() -> Iterator[Graph]:
        for index, job in enumerate(jobs):
            graph = Graph(token, index)
            graph.stage(name, name if counted else None)(job)
            yield graph

    return ((graph.frame, result) for graph, result in run(graphs()))


def _needed(graph: Graph, tally: Tally) -> dict[Key, Any]:
    """The tasks that the last one still needs."""
    tasks, waiting = {}, [graph.last]
    while waiting:
        if (key := waiting.pop()) not in tasks:
            tasks[key] = graph.tasks[key]
            waiting.extend(tasks[key].dependencies)
    unneeded = Counter(label for key, label in graph.counted.items() if key not in tasks)
    for label, count in (unneeded + graph.recalled).items():
        tally.skip(label, count)
    return tasks


@dataclass(frozen=True)
class InThread:
    tally: Tally
    solves = 1

    def __call__(self, graphs: Iterable[Graph]) -> Iterator[tuple[Graph, Any]]:
        for graph in graphs:

            def ran(key: Key, *_: Any, counted: dict[Key, str] = graph.counted) -> None:
                if key in counted:
                    self.tally.advance(counted[key])

            tasks, callbacks = _needed(graph, self.tally), [(None, None, None, ran, None)]
            yield graph, dask.local.get_sync(tasks, graph.last, callbacks=callbacks)


@dataclass(frozen=True)
class OnCluster:
    crew: "Crew"
    tally: Tally
    threads: int  # that the cluster has, or may grow to
    tolerant: bool = False  # whether a graph's failure is its result, and the others go on
    resumes: bool = False  # whether the caller starts again from marks, on ``WorkersLost``
    solves = None

    def __call__(self, graphs: Iterable[Graph]) -> Iterator[tuple[Graph, Any]]:
        """Take the next graph only when workers would otherwise idle, which bounds memory."""
        waiting = iter(graphs)
        ended: queue.SimpleQueue[Any] = queue.SimpleQueue()
        watched: dict[Key, tuple[Any, Graph]] = {}
        left: dict[Key, int] = {}  # watched tasks, by each graph's last key
        results: dict[Key, Any] = {}
        self.crew.tend()  # workers that left since the last call took nothing with them
        try:
            while True:
                while self._has_room(len(left), len(watched)) and (graph := next(waiting, None)):
                    tasks = _needed(graph, self.tally)
                    keys = [key for key in {**graph.counted, graph.last: ""} if key in tasks]
                    left[graph.last] = len(keys)
                    # Given a plain dict, dask would hash every task's arguments, slowly.
                    layered = HighLevelGraph({graph.token: tasks}, {graph.token: set()})
                    for future in self.crew.client.get(layered, keys, sync=False):
                        watched[future.key] = future, graph
                        future.add_done_callback(ended.put)
                if not watched:
                    return
                future, graph = watched.pop(self._next(ended).key)
                if future.key == graph.last or future.status in ("error", "cancelled"):
                    results[graph.last] = self._result(future)
                if future.key in graph.counted:
                    self.tally.advance(graph.counted[future.key])
                future.release()
                left[graph.last] -= 1
                if not left[graph.last]:
                    del left[graph.last]
                    yield graph, results.pop(graph.last)
        finally:
            # Releasing stops them too, and unlike cancelling it trips no assertion in dask.
            for future, _ in watched.values():
                future.release()

    def _has_room(self, graphs: int, tasks: int) -> bool:
        return graphs < 2 or (graphs <= 2 * self.threads and tasks < 8 * self.threads)

    def _tend(self) -> None:
        if self.crew.tend() and self.resumes:
            _log.info("all workers were lost; the run goes on from its finished tasks")
            self.tally.start_again()
            raise WorkersLost

    def _next(self, ended: queue.SimpleQueue[Any]) -> Any:
        while True:
            self._tend()
            with suppress(queue.Empty):
                return ended.get(timeout=_POLL)

    def _result(self, future: Any) -> Any:
        from distributed import KilledWorker

        async def fetch() -> Any:
            return await future

        if future.status == "cancelled":
            raise BigenhanceError("the scheduler went away, or cancelled the run")
        # The result may go with its worker, and the next one waits to be checked.
        fetching = self.crew.soon(fetch())
        try:
            while futures.wait([fetching], _POLL).not_done:
                self._tend()
            return fetching.result()
        except KilledWorker as error:
            failure = BigenhanceError(
                f"workers kept dying in {dask.utils.key_split(error.task)}, most likely for "
                "lack of memory; raise cluster.memory_per_worker or lower output.tile"
            )
            if self.tolerant:
                return failure
            raise failure from None
        finally:
            fetching.cancel()
