"""What a run would find and make, for ``plan``. Only the headers of what it would make are read."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from math import prod
from pathlib import Path
from typing import NamedTuple

from bigenhance._cluster.capacity import memory_needed
from bigenhance._cluster.fingerprint import FileFingerprint
from bigenhance._config.pipeline import Pipeline
from bigenhance._errors import InputError
from bigenhance._jobs.batch_pools import BatchPools, kept_pool
from bigenhance._jobs.collection import Collection, in_groups
from bigenhance._jobs.job import Job
from bigenhance._jobs.judging import is_settled, judge_all
from bigenhance._jobs.request import NOTHING_FIXED, FixedStatistics
from bigenhance._outputs import publishing
from bigenhance._outputs.existing import Overwrite, is_made
from bigenhance._outputs.ownership import occupants
from bigenhance._outputs.staleness import Judgement, in_the_way, judge
from bigenhance._storage.faults import NoPermission, message_of, retried

_GROUP = 100  # members in a task
_HEADER_COST = 2**19  # the bytes that could be read in the time that planning a job takes
_INTERRUPTED = Judgement("missing", "it is half published", "a run stopped while publishing it")


@dataclass
class Forecast:
    judgements: list[Judgement]
    outputs: list[Path]
    made: int = 0  # this and the rest are of what would be made
    pixels: int = 0
    size: int = 0
    files: int = 0
    largest: int | None = None  # the member that needs the most memory

    def add(self, index: int, own: "_Planned") -> None:
        self.judgements[index], self.outputs[index] = own.judgement, own.output
        self.made += bool(own.pixels)
        self.pixels += own.pixels
        self.size += own.size
        self.files += own.files


class _Planned(NamedTuple):
    judgement: Judgement
    output: Path
    pixels: int = 0  # none, unless it would be made
    size: int = 0
    files: int = 0
    memory: int = 0


@dataclass(frozen=True)
class _Member:
    pipeline: Pipeline
    source: Path
    target: Path
    scratch: Path | None
    fixed: FixedStatistics
    overwrite: Overwrite
    judgement: Judgement | None  # if it is settled

    def planned(self) -> _Planned:
        try:
            given = self.pipeline, self.source, self.target, self.scratch
            job = Job.prepare(*given, fixed=self.fixed)
        except (InputError, NoPermission) as error:
            found = Judgement("blocked", "the input cannot be used", message_of(error))
            return _Planned(found, self.target)
        found = judged(job, self.overwrite, self.judgement)
        if not _is_made(job.output, found, self.overwrite):
            return _Planned(found, job.output)
        pixels, memory = (
            job.plan.frames * prod(job.plan.program.shape),
            memory_needed(job.stages, 1),
        )
        return _Planned(found, job.output, pixels, job.plan.sink.size, job.files, memory)


def judged(job: Job, overwrite: Overwrite, known: Judgement | None = None) -> Judgement:
    """The judgement that a job would come to when it ran."""
    output, workspace = job.output, job.plan.workspace

    def look() -> Judgement:
        if known is None:
            try:
                publishing.check_ours(workspace)
            except InputError as error:
                return in_the_way(error)
            if publishing.is_interrupted(workspace):  # only a run may repair it
                return _INTERRUPTED
        found = known or judge(output, occupants(output), job.wanted)[0]
        if overwrite is True and found.state in ("up to date", "stale"):
            thorough = judge(output, occupants(output), None)[0]
            return thorough if thorough.state == "blocked" else found
        return found

    return retried(look)


def _is_made(output: Path, found: Judgement, overwrite: Overwrite) -> bool:
    try:
        return is_made(output, found, overwrite)
    except InputError:
        return False


def forecast(collection: Collection, overwrite: Overwrite, keep_pool: bool) -> Forecast:
    pairs, pipelines = collection.members.pairs, collection.pipelines
    settled, fixed = _settled(collection, keep_pool)
    due = [n for n, own in enumerate(settled) if not own or _is_made(pairs[n][1], own, overwrite)]

    def member(n: int) -> _Member:
        (source, target), scratch = pairs[n], collection.cluster.scratch
        own = fixed.get(n, NOTHING_FIXED)
        return _Member(pipelines[n], source, target, scratch, own, overwrite, settled[n])

    def task(group: Sequence[int]) -> Callable[[], list[_Planned | None]]:
        return partial(_plan_group, [(member(n), collection.on_disks(n)) for n in group])

    result = Forecast([found or _INTERRUPTED for found in settled], [target for _, target in pairs])
    most = 0, 0
    with collection.reading("headers", len(due), _HEADER_COST * len(due)) as session:
        for n, planned in in_groups(session, "headers", due, _GROUP, task):
            if isinstance(planned, Exception):
                raise planned
            own = planned or member(n).planned()
            result.add(n, own)
            if own.pixels and (own.memory, -n) > most:
                result.largest, most = n, (own.memory, -n)
    return result


def _settled(
    collection: Collection, keep_pool: bool
) -> tuple[list[Judgement | None], dict[int, FixedStatistics]]:
    """The judgements that need no job, and the pool of each other member."""
    if not collection.members.batch:
        return [None], {0: kept_pool(collection, keep_pool)}
    pools = BatchPools(collection, "always" if keep_pool else "same")
    settled = [own if is_settled(own) else None for own in judge_all(collection, pools.identity)]
    others = (n for n, own in enumerate(settled) if not own)
    return settled, {n: pools.fixed(collection.pipelines[n]) for n in others}


def _plan_group(members: list[tuple[_Member, list[FileFingerprint]]]) -> list[_Planned | None]:
    """None for a member whose files this worker does not see as the driver does."""
    return [one.planned() if all(own.is_seen() for own in seen) else None for one, seen in members]
