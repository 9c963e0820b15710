"""Independent calls as tasks."""

import uuid
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from bigenhance._audit import Running
from bigenhance._engine.graph import Graph
from bigenhance._engine.plan import Stage


def run_each(
    running: Running, name: str, memory: int, jobs: Sequence[Callable[[], Any]]
) -> list[Any]:
    """Each picklable job's result, in order. ``memory`` is what one takes, in bytes."""
    token = uuid.uuid4().hex

    def graphs() -> Iterator[Graph]:
        for number, job in enumerate(jobs):
            graph = Graph(token, number)
            graph.stage(name, name)(job)
            yield graph

    if not jobs:
        return []
    with running(Stage(name, len(jobs), memory)) as runner:
        results = {graph.frame: result for graph, result in runner(graphs())}
    return [results[number] for number in range(len(jobs))]
