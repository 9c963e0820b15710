"""Runs independent calls as a task each."""

from collections.abc import Callable, Sequence
from typing import Any

from bigenhance._engine.planning.stages import Stage
from bigenhance._engine.runner import run_each
from bigenhance._outputs.verify import Running


def results_of(
    running: Running, name: str, memory: int, jobs: Sequence[Callable[[], Any]]
) -> list[Any]:
    """Each picklable job's result, in order. ``memory`` is what one takes, in bytes."""
    if not jobs:
        return []
    with running(Stage(name, len(jobs), memory)) as runner:
        results = dict(run_each(runner, name, jobs, counted=True))
    return [results[number] for number in range(len(jobs))]
