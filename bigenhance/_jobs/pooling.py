"""Pools statistics over the images of a batch, before any of them is enhanced."""

import hashlib
import uuid
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, TypeVar

from dask.task_spec import DataNode, List

from bigenhance._cluster.fingerprint import FileFingerprint
from bigenhance._config.load import changed
from bigenhance._config.pipeline import Pipeline
from bigenhance._engine import frames
from bigenhance._engine.builder import add_pools
from bigenhance._engine.checkpoints import Pinned
from bigenhance._engine.digests import Listing, open_listed
from bigenhance._engine.graph import Graph
from bigenhance._engine.planning.frame_groups import sample
from bigenhance._engine.planning.program import Program
from bigenhance._engine.runner import OnThreads, Runner, results_of
from bigenhance._engine.solving import surveyed
from bigenhance._engine.sweeps import Work
from bigenhance._errors import InputError
from bigenhance._formats.base import Source
from bigenhance._jobs.judging import Folders
from bigenhance._jobs.members import BatchInput
from bigenhance._jobs.request import FixedStatistics, plan_of
from bigenhance._storage import storage
from bigenhance._storage.faults import retried
from bigenhance._storage.versions import Versions
from bigenhance.steps._shared.base import Step, restraint_keys, restraint_of

_MOST_HELD = 2**28  # bytes of objects that are fetched once, and then go with the tasks
_UNREADABLE: tuple[str, bytes | None] = "", None
# An image's program, and its part in the first values that the program lacks.
_Own = tuple[Program | None, list[Any]]
_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Pool:
    values: dict[str, Any]  # those that the members take, by name


def pools_over_batch(pipeline: Pipeline) -> bool:
    return any(map(_pools, pipeline.steps))


def _pools(step: Step) -> bool:
    return restraint_of(step).scope == "all"


def pooling_steps(pipeline: Pipeline) -> dict[int, Step]:
    """The steps that pool, by their positions. A strength that no pooled value follows is 1."""
    steps = {n: step for n, step in enumerate(pipeline.steps) if _pools(step)}
    keys = restraint_of(last := steps[max(steps)])
    if "strength" in restraint_keys(type(last)) and not (keys.max_gain or keys.keep_mean):
        steps[max(steps)] = last.model_copy(update={"strength": 1.0})
    return steps


def as_pooled(own: Pipeline, pooling: dict[int, Step]) -> Pipeline:
    """A member's pipeline, as it takes part in the pool of some steps. Its other keys count."""

    def alone(step: Step) -> Step:
        return step.model_copy(update={"scope": "image"}) if _pools(step) else step

    steps = tuple(pooling.get(n) or alone(step) for n, step in enumerate(own.steps))
    return own.model_copy(update={"steps": steps})


@dataclass(frozen=True)
class Sampled:
    """An image that the pool is taken from. Only bad content leaves it out, never a fault."""

    source: Path
    pipeline: Pipeline
    seen: FileFingerprint | None  # of a file on a disk, which a worker may not share
    versions: Versions
    size: int
    is_plain: bool  # whether it is one file, with no sidecar
    is_held: bool
    digest: str | None = None  # as in a record; empty if it cannot be read
    data: bytes | None = None

    @classmethod
    def of(cls, source: Path, pipeline: Pipeline, folders: Folders, count: int) -> "Sampled":
        listing, is_local = folders.listing(source), storage.is_local(source)
        is_plain = "" in listing.files and folders.read(source, ()) is not None
        is_held = is_plain and not is_local and listing.size * count <= _MOST_HELD
        seen = FileFingerprint.at(source) if is_local else None
        versions = Versions.of(source, listing.files, True)
        return cls(source, pipeline, seen, versions, listing.size, is_plain, is_held)

    def fetched(self) -> tuple[str, bytes | None]:
        """Its digest, and its bytes if they are to be held."""
        if not self.is_held:
            read = Listing.of(self.source) if self.is_plain else self._opened(None)[1]
            with self.versions.enforced():
                return read.digest(), None
        with self.versions.enforced():
            data = storage.read_bytes(self.source)
        return hashlib.sha256(data).hexdigest(), data

    def own(self, pooling: dict[int, Step], scratch: Path | None, pooled: dict[str, Any]) -> _Own:
        parent = scratch if scratch and storage.is_local(scratch) else None
        with TemporaryDirectory(dir=parent) as folder, TemporaryDirectory(dir=parent) as copies:
            source, read = self._opened(Path(copies))
            given = {"scratch": Path(folder), "stores": True, "unmarked_gaps": False}
            pipeline = as_pooled(self.pipeline, pooling)
            plan = plan_of(source, pipeline, FixedStatistics(pooled), **given)
            if plan.frames > 1 or not plan.program.exchanges:
                return plan.program if plan.frames == 1 else None, []
            work = Work(OnThreads(1), Pinned(read.versions(source)))
            plan = surveyed(plan, work)
            build = partial(frames.own_values, [op.name for op in plan.program.exchanges[0]], False)
            [values] = work.sweep(plan, "pool", build, [0])
            return plan.program, values

    def _opened(self, copies: Path | None) -> tuple[Source, Listing]:
        selection = self.pipeline.input.selection
        if copies and self.data is not None:
            (copy := copies / self.source.name).write_bytes(self.data)
            return open_listed(copy, selection)
        source, read = retried(lambda: open_listed(self.source, selection))
        read.check_against(self.versions)
        return source, read


def _each(
    run: Runner, images: Sequence[Sampled], work: Callable[[Sampled], _Result], bad: _Result
) -> list[_Result]:
    """Work on each image: on a worker, or here if that sees another file or finds it bad."""
    found = []
    results = results_of(run, "pool", (partial(_on_worker, work, image) for image in images))
    for image, result in zip(images, results, strict=True):
        if isinstance(result, Exception):
            raise result
        try:
            found.append(result or retried(partial(work, image)))
        except InputError:  # it is reported when its turn comes
            found.append(bad)
    return found


def _on_worker(work: Callable[[Sampled], _Result], image: Sampled) -> _Result | None:
    with suppress(InputError):
        return work(image) if image.seen is None or image.seen.is_seen() else None
    return None


def _fetched(image: Sampled) -> tuple[str, bytes | None]:
    try:
        return image.fetched()
    except PermissionError:
        if not storage.is_local(image.source):  # a token may have just expired
            raise
        return _UNREADABLE


def with_contents(
    images: Sequence[Sampled], wanted: Callable[[Sampled], bool], run: Runner
) -> list[Sampled]:
    """The images, of which those that are ``wanted`` have been fetched."""
    chosen = [n for n, image in enumerate(images) if wanted(image)]
    found = list(images)
    results = _each(run, [images[n] for n in chosen], _fetched, _UNREADABLE)
    for n, (digest, data) in zip(chosen, results, strict=True):
        found[n] = replace(images[n], digest=digest, data=data)
    return found


def is_unfetched(image: Sampled) -> bool:
    return image.is_held and image.data is None


def pool_batch(
    pipeline: Pipeline, inputs: Sequence[Path | BatchInput], run: Runner, scratch: Path | None
) -> Pool:
    """The pool that a member with this pipeline takes, without a look at any output."""
    chosen = [
        (one.source, changed(pipeline, one.overrides))
        if isinstance(one, BatchInput)
        else (one, pipeline)
        for one in sample(inputs, "batch")
    ]
    folders = Folders([(source, source) for source, _ in chosen], uuid.uuid4())
    images = [retried(partial(Sampled.of, path, own, folders, len(chosen))) for path, own in chosen]
    images = with_contents(images, is_unfetched, run)
    return pool_images(pooling_steps(pipeline), images, run, scratch)


def pool_images(
    pooling: dict[int, Step], images: Sequence[Sampled], run: Runner, scratch: Path | None
) -> Pool:
    """Each round of values needs those of the rounds before."""
    pooled: dict[str, Any] = {}
    bad: _Own = None, []
    while True:
        own = partial(Sampled.own, pooling=pooling, scratch=scratch, pooled=pooled)
        alike, taken = defaultdict(list), set()
        for program, values in _each(run, images, own, bad):
            if program and program.exchanges:
                alike[program.exchanges[0][0].name].append((program, values))
            taken |= {op.name for op in program.operations} if program else set()
        if not alike:
            return Pool({name: value for name, value in pooled.items() if name in taken})
        for parts in alike.values():
            pooled = pooled | _merged(parts[0][0], [values for _, values in parts])


def _merged(program: Program, own: list[list[Any]]) -> dict[str, Any]:
    graph, exchange = Graph("", retry=False), program.exchanges[0]
    values = add_pools(program, graph, exchange, [DataNode(None, item) for item in own], {})
    graph.group("pooled")(list, List(*values))
    return {op.name: value for op, value in zip(exchange, graph.compute(), strict=True)}
