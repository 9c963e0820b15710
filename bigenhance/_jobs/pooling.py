"""Pools statistics over the images of a batch, before any of them is enhanced."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from dask.task_spec import DataNode, List

from bigenhance._cluster.fingerprint import FileFingerprint
from bigenhance._config.pipeline import Pipeline
from bigenhance._engine import frames
from bigenhance._engine.builder import add_pools
from bigenhance._engine.checkpoints import Pinned
from bigenhance._engine.digests import open_listed
from bigenhance._engine.graph import Graph
from bigenhance._engine.planning.frame_groups import sample
from bigenhance._engine.planning.program import Program
from bigenhance._engine.runner import OnThreads, Runner, run_each
from bigenhance._engine.solving import surveyed
from bigenhance._engine.sweeps import Work
from bigenhance._errors import InputError
from bigenhance._jobs.request import FixedStatistics, plan_of
from bigenhance._storage import storage
from bigenhance._storage.faults import retried
from bigenhance._storage.versions import Versions
from bigenhance.steps._shared.base import restraint_of

# An image's program, and its part in the first values that the program lacks.
_Own = tuple[Program | None, list[Any]]


@dataclass(frozen=True)
class Pool:
    values: dict[str, Any] | None = None  # those that the members take, by name
    versions: dict[Path, Versions] = field(default_factory=dict)  # of the images behind them


def pools_over_batch(pipeline: Pipeline) -> bool:
    return any(restraint_of(step).scope == "all" for step in pipeline.steps)


def pool_batch(
    pipeline: Pipeline, inputs: Sequence[Path], run: Runner, scratch: Path | None
) -> Pool:
    """Pool the batch. Each round of values needs those of the rounds before."""
    images = [retried(partial(_Sampled.of, path)) for path in sample(inputs, "batch")]
    pooled: dict[str, Any] = {}
    while True:
        given = pipeline, scratch, pooled
        results = dict(run_each(run, "pool", (partial(one.on_worker, *given) for one in images)))
        alike, taken = defaultdict(list), set()
        for index, image in enumerate(images):
            if isinstance(result := results[index], Exception):
                raise result
            program, values = result or image.on_driver(*given)
            if program and program.exchanges:
                alike[program.exchanges[0][0].name].append((program, values))
            taken |= {op.name for op in program.operations} if program else set()
        if not alike:
            used = {name: value for name, value in pooled.items() if name in taken}
            return Pool(used, {image.seen.root: image.versions for image in images})
        for parts in alike.values():
            pooled = pooled | _merged(parts[0][0], [values for _, values in parts])


@dataclass(frozen=True)
class _Sampled:
    """An image that the pool is taken from. Only bad content leaves it out, never a fault."""

    seen: FileFingerprint
    versions: Versions

    @classmethod
    def of(cls, source: Path) -> "_Sampled":
        return cls(FileFingerprint.at(source), Versions.of(source, storage.listing(source), True))

    def on_worker(self, *given: Any) -> _Own | None:
        """None if the driver must try: this worker sees another file, or finds it bad."""
        with suppress(InputError):
            return self._own(*given) if self.seen.is_seen() else None
        return None

    def on_driver(self, *given: Any) -> _Own:
        try:
            return retried(partial(self._own, *given))
        except InputError:  # it is reported when its turn comes
            return None, []

    def _own(self, pipeline: Pipeline, scratch: Path | None, pooled: dict[str, Any]) -> _Own:
        parent = scratch if scratch and storage.is_local(scratch) else None
        source, read = retried(lambda: open_listed(self.seen.root, pipeline.input.selection))
        read.check_against(self.versions)
        with TemporaryDirectory(dir=parent) as folder:
            given = {"scratch": Path(folder), "stores": True, "unmarked_gaps": False}
            plan = plan_of(source, pipeline, FixedStatistics(pooled), **given)
            if plan.frames > 1 or not plan.program.exchanges:
                return plan.program if plan.frames == 1 else None, []
            work = Work(OnThreads(1), Pinned(read.versions(source)))
            plan = surveyed(plan, work)
            build = partial(frames.own_values, [op.name for op in plan.program.exchanges[0]], False)
            [values] = work.sweep(plan, "pool", build, [0])
            return plan.program, values


def _merged(program: Program, own: list[list[Any]]) -> dict[str, Any]:
    graph, exchange = Graph("", retry=False), program.exchanges[0]
    values = add_pools(program, graph, exchange, [DataNode(None, item) for item in own], {})
    graph.group("pooled")(list, List(*values))
    return {op.name: value for op, value in zip(exchange, graph.compute(), strict=True)}
