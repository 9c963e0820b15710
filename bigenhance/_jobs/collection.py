"""A batch's members with their pipelines, and workers that only read them."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Self, TypeVar

from bigenhance._cluster.fingerprint import FileFingerprint
from bigenhance._cluster.hosts import TYPICAL_TASK, Cluster, Requirements, Session, ThisThread
from bigenhance._config.cluster import Config, JobQueue
from bigenhance._config.pipeline import Pipeline
from bigenhance._engine.digests import Listing
from bigenhance._engine.planning.stages import Stage
from bigenhance._engine.runner import run_each
from bigenhance._jobs.job import named_listings
from bigenhance._jobs.members import Members
from bigenhance._outputs.record import step_packages
from bigenhance._storage import storage
from bigenhance._storage.faults import retried

WORTH_A_CLUSTER = 2**27  # bytes to read. Other work is counted as the bytes that take as long.
_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Collection:
    pipeline: Pipeline
    members: Members
    pipelines: Sequence[Pipeline]  # of each member; rows with the same cells share one
    cluster: Cluster
    is_run: bool  # and not a plan, which writes nothing

    @classmethod
    def of(cls, pipeline: Pipeline, members: Members, cluster: Cluster, is_run: bool) -> Self:
        cluster.shared = members.batch
        return cls(pipeline, members, members.pipelines(pipeline), cluster, is_run)

    @cached_property
    def distinct(self) -> list[Pipeline]:
        return [*{id(pipeline): pipeline for pipeline in self.pipelines}.values()]

    @cached_property
    def _reads(self) -> dict[str, Listing]:
        inputs = (FileFingerprint.at(source) for source, _ in self.members.pairs)
        first = next((fingerprint for fingerprint in inputs if fingerprint.files), None)
        reads = {"the input": retried(partial(Listing.of, first.root))} if first else {}
        return reads | named_listings(self.pipelines[0])

    def on_disks(self, index: int) -> list[FileFingerprint]:
        """A member's files that a worker may not share. One object shows that it has the store."""
        paths = [self.members.pairs[index][0]]
        if (own := self.pipelines[index]) is not self.pipelines[0]:
            paths += [storage.locate(named.file) for named in own.named_files]
        return [FileFingerprint.at(path) for path in paths if storage.is_local(path)]

    def requirements(self, stage: str, count: int, writes: bool = True) -> Requirements:
        members, reads, folders = self.members, self._reads, dict[str, Path | None]()
        if writes:
            folders = {"the outputs' folder": members.folder}
            folders["the scratch folder"] = self.cluster.scratch
        elif (first := retried(partial(Listing.of_output, members.pairs[0][1]))).files:
            reads = reads | {"the first output": first}
        # The workers that the first stage starts serve the whole batch.
        whole = Stage(stage, len(members.pairs), TYPICAL_TASK, side_by_side=2**10)
        return _Counted(
            [whole],
            reads=reads,
            writes={what: folder for what, folder in folders.items() if folder},
            packages=step_packages(self.pipeline),
            name=members.name,
            processes=True,
            tolerant=True,
            count=count,
        )

    @cached_property
    def _readers(self) -> Cluster:
        """A plan submits no job, so this machine's workers stand in for a queue's."""
        if self.is_run or not isinstance(self.cluster.config.cluster, JobQueue):
            return self.cluster
        local = self.cluster.enter_context(Cluster(Config(), shown=self.cluster.shown))
        local.shared = True
        return local

    def reading(self, stage: str, count: int, size: int) -> AbstractContextManager[Session]:
        """A session that writes nothing: in this thread, unless ``size`` bytes justify workers."""
        if size > WORTH_A_CLUSTER:
            return self._readers.session(self.requirements(stage, count, writes=False))
        return ThisThread({}).session(Requirements([Stage(stage, count, 0)]))


@dataclass(frozen=True)
class _Counted(Requirements):
    """Requirements whose progress is of some of the members."""

    count: int = 0

    @property
    def tasks(self) -> dict[str, int]:
        return {stage.name: self.count for stage in self.stages if self.count}


def in_groups(
    session: Session,
    stage: str,
    items: Sequence[_Item],
    most: int,
    task: Callable[[Sequence[_Item]], Callable[[], Sequence[_Result]]],
) -> Iterator[tuple[_Item, _Result | Exception]]:
    """Run a ``task`` for each group of at most ``most`` items, which gives a result for each.

    Yields each item with its result, or with an error if the task's workers kept dying.
    """
    # Several tasks for each thread, unless that makes them too brief to be worth scheduling.
    size = min(most, max(len(items) // (4 * session.runner.threads), most // 16, 1))
    groups = [items[start : start + size] for start in range(0, len(items), size)]
    for index, results in run_each(session.runner, stage, map(task, groups)):
        session.progress.advance(stage, len(group := groups[index]))
        each = [results] * len(group) if isinstance(results, Exception) else results
        yield from zip(group, each, strict=True)
