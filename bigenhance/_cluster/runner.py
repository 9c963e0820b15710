"""Runs graphs on a cluster."""

import logging
import queue
from collections import defaultdict
from collections.abc import Container, Iterable, Iterator
from concurrent import futures
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.utils
from dask.highlevelgraph import HighLevelGraph
from distributed import KilledWorker

from bigenhance._cluster.checked_workers import CheckedWorkers
from bigenhance._engine.graph import Graph, Key
from bigenhance._engine.runner import TaskCounter, WorkersLost, has_room, needed_tasks
from bigenhance._errors import BigenhanceError

_POLL = 0.25  # seconds
_WATCHED = 256  # tasks of a stage, at most: watching one costs a third as much as scheduling it
_log = logging.getLogger("bigenhance")


@dataclass(frozen=True)
class OnCluster:
    checked: CheckedWorkers
    counter: TaskCounter
    threads: int  # the total that the cluster has, or may grow to
    tolerant: bool = False  # whether a graph's failure is its result, and the others go on
    resumes: bool = False  # whether the caller starts again from checkpoints, on ``WorkersLost``
    solves, in_process = None, False

    def __call__(self, graphs: Iterable[Graph]) -> Iterator[tuple[Graph, Any]]:
        waiting, room = iter(graphs), partial(has_room, self.threads)
        ended: queue.SimpleQueue[Any] = queue.SimpleQueue()
        watched: dict[Key, tuple[Any, Graph, list[Key]]] = {}
        left: dict[Key, int] = {}  # watched tasks, by each graph's last key
        results: dict[Key, Any] = {}
        pending = 0  # the tasks that the watched ones stand for
        self.checked.tend()  # workers lost since the last call held no results of this one
        try:
            while True:
                while room(len(left), pending) and (graph := next(waiting, None)):
                    tasks = needed_tasks(graph, self.counter)
                    keys = {graph.last: list[Key]()} | _sample(graph, tasks)
                    left[graph.last] = len(keys)
                    pending += sum(len(own) or 1 for own in keys.values())
                    # Given a plain dict, dask would hash every task's arguments, slowly.
                    layered = HighLevelGraph({graph.token: tasks}, {graph.token: set()})
                    for future in self.checked.client.get(layered, [*keys], sync=False):
                        watched[future.key] = future, graph, keys[future.key]
                        future.add_done_callback(ended.put)
                if not watched:
                    return
                future, graph, counted = watched.pop(self._next(ended).key)
                pending -= len(counted) or 1
                if future.key == graph.last or future.status in ("error", "cancelled"):
                    results[graph.last] = self._result(future)
                if counted:
                    parts = sum(graph.parts.get(key, 1) for key in counted)
                    self.counter.advance(graph.counted[future.key], parts)
                future.release()
                left[graph.last] -= 1
                if not left[graph.last]:
                    del left[graph.last]
                    yield graph, results.pop(graph.last)
        finally:
            # Releasing stops the tasks too, and unlike cancelling it trips no assertion in dask.
            for future, *_ in watched.values():
                future.release()

    def _tend(self) -> None:
        if self.checked.tend() and self.resumes:
            _log.info("all workers were lost; the run goes on from its finished tasks")
            self.counter.start_again()
            raise WorkersLost

    def _next(self, ended: queue.SimpleQueue[Any]) -> Any:
        while True:
            self._tend()
            with suppress(queue.Empty):
                return ended.get(timeout=_POLL)

    def _result(self, future: Any) -> Any:
        async def fetch() -> Any:
            return await future

        if future.status == "cancelled":
            raise BigenhanceError("the scheduler went away, or cancelled the run")
        # If the result's worker dies, its replacement needs a check, so keep checking workers.
        fetching = self.checked.soon(fetch())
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


def _sample(graph: Graph, needed: Container[Key]) -> dict[Key, list[Key]]:
    """The tasks to watch for progress, each with those that it stands for."""
    stages = defaultdict(list)
    for key, stage in graph.counted.items():
        if key in needed:
            stages[stage].append(key)
    steps = ((keys, -(-len(keys) // _WATCHED)) for keys in stages.values())
    groups = (keys[n : n + step] for keys, step in steps for n in range(0, len(keys), step))
    return {group[-1]: group for group in groups}
