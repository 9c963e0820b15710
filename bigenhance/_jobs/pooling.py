"""Pools statistics over the images of a batch, before any of them is enhanced."""

import uuid
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from dask.task_spec import DataNode, List

from bigenhance._cluster.glance import Glance
from bigenhance._cluster.progress import Progress
from bigenhance._config.pipeline import Pipeline
from bigenhance._engine import frames
from bigenhance._engine.builder import add_pools
from bigenhance._engine.execute import replan_from_pixels
from bigenhance._engine.graph import Graph
from bigenhance._engine.planning.program import Program
from bigenhance._engine.runner import InThread, Runner, run_each
from bigenhance._engine.sharing import sample
from bigenhance._engine.sweeps import Work
from bigenhance._errors import InputError
from bigenhance._jobs.job import Job, Settled
from bigenhance._jobs.members import Members
from bigenhance._storage import storage
from bigenhance._storage.messages import as_user_errors
from bigenhance.steps._shared.base import restraint_of

# An image's program, and its part in the first values that the program lacks.
_Own = tuple[Program | None, list[Any]]


def pools_over_batch(pipeline: Pipeline) -> bool:
    return any(restraint_of(step).scope == "all" for step in pipeline.steps)


def pool_batch(
    pipeline: Pipeline, members: Members, run: Runner, scratch: Path | None
) -> dict[str, Any]:
    """The values that the members take, by name. Each round needs those of the rounds before."""
    pooled: dict[str, Any] = {}
    pairs = [(Glance.at(source), target) for source, target in sample(members.pairs, "batch")]
    while True:
        jobs = [partial(_own, pipeline, seen.root, out, scratch, pooled) for seen, out in pairs]
        checked = (partial(_if_seen, seen, job) for (seen, _), job in zip(pairs, jobs, strict=True))
        results = dict(run_each(run, "pool", checked))
        alike, taken = defaultdict(list), set()
        for index, job in enumerate(jobs):
            if isinstance(result := results[index], Exception):
                raise result
            program, values = result or job()
            if program and program.exchanges:
                alike[program.exchanges[0][0].name].append((program, values))
            taken |= {op.name for op in program.operations} if program else set()
        if not alike:
            return {name: value for name, value in pooled.items() if name in taken}
        for parts in alike.values():
            pooled = pooled | _merged(parts[0][0], [values for _, values in parts])


def _if_seen(source: Glance, job: Callable[[], _Own]) -> _Own | None:
    return job() if source.is_seen() else None


def _own(
    pipeline: Pipeline, source: Path, target: Path, scratch: Path | None, pooled: dict[str, Any]
) -> _Own:
    parent = scratch if scratch and storage.is_local(scratch) else None
    try:
        with as_user_errors(), TemporaryDirectory(dir=parent) as folder:
            plan = Job.prepare(pipeline, source, target, Path(folder), False, Settled(pooled)).plan
            if plan.frames > 1 or not plan.program.exchanges:
                return plan.program if plan.frames == 1 else None, []
            work = Work(uuid.uuid4().hex, InThread(Progress({})))
            plan = replan_from_pixels(plan, work)
            build = partial(frames.own_values, [op.name for op in plan.program.exchanges[0]], False)
            [values] = work.look(plan, "pool", build, [0])
            return plan.program, values
    except InputError:  # it is left out, and is reported when its turn comes
        return None, []


def _merged(program: Program, own: list[list[Any]]) -> dict[str, Any]:
    graph, exchange = Graph("", retry=False), program.exchanges[0]
    values = add_pools(program, graph, exchange, [DataNode(None, item) for item in own], {})
    graph.group("pooled")(list, List(*values))
    return {op.name: value for op, value in zip(exchange, graph.compute(), strict=True)}
