"""Judges a batch's outputs from records and listings alone, hundreds to a task."""

import os
import uuid
from bisect import bisect_left
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import lru_cache, partial
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple, TypeGuard, TypeVar

from bigenhance._config.pipeline import Pipeline
from bigenhance._engine.digests import Listing
from bigenhance._formats import SUFFIXES
from bigenhance._formats.geo import sidecars
from bigenhance._formats.sequence.names import is_pattern
from bigenhance._jobs.collection import Collection, in_groups
from bigenhance._outputs import ownership, pools
from bigenhance._outputs.differences import Comparison
from bigenhance._outputs.record import Record
from bigenhance._outputs.staleness import OTHER_POOL, Judgement, Wanted, judge
from bigenhance._storage import parallel, storage
from bigenhance._storage.faults import retried

GROUP = 500  # members in a task
RECORD_COST = 2**16  # the bytes that could be read in the time that judging an output takes
_MOST_HASHED = 2**24  # bytes: a larger input that was touched gets a task of its own
_NO_SIDECARS = (*SUFFIXES, *sidecars.OUR_SUFFIXES, ".xmp")  # of those that are ever read
_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


class _NeedsJob(Exception):
    """Only a job of its own, which reads the input's header, can judge this output."""


class Folders:
    """What lies at some members' names. A folder in an object store is listed once for all."""

    def __init__(self, pairs: Sequence[tuple[Path, Path]], token: uuid.UUID) -> None:
        """A folder on a disk is listed once in each process, for as long as ``token`` stays."""
        self._token = token
        self._inputs = retried(lambda: ownership.listed(source for source, _ in pairs))
        self._outputs = retried(lambda: ownership.listed(target for _, target in pairs))
        self._others = {folder: _not_images(names) for folder, names in self._inputs.items()}

    def map(self, work: Callable[[_Item], _Result], items: Iterable[_Item]) -> list[_Result]:
        """Map on threads, if the work waits for an object store."""
        is_remote = self._inputs or self._outputs
        return parallel.thread_map(work, items) if is_remote else [*map(work, items)]

    def occupants(self, output: Path) -> ownership.Occupants:
        folder = None if storage.is_local(output) else self._outputs[output.parent]
        return ownership.occupants(output, folder)

    def is_unfinished(self, output: Path) -> bool:
        if storage.is_local(output):
            return os.path.lexists(f"{output}.partial")
        return f"{output.name}.partial" in self._outputs[output.parent]

    def listing(self, source: Path) -> Listing:
        """``Listing.of``."""
        if storage.is_local(source):
            return Listing.of(source)
        files = self._inputs[source.parent].get(source.name, {})
        return Listing(source, {name: files[name] for name in sorted(files, key=os.fsencode)})

    def read(self, source: Path, parts: Sequence[str]) -> Listing | None:
        """The files that an input is read from, if nothing but these ``parts`` may count."""
        if not (whole := self.listing(source)).files:
            return None
        if "" not in whole.files:
            tops = {name.partition("/")[0] for name in whole.files}
            if not parts or "." in parts:
                return whole
            is_known = tops <= {part.partition("/")[0] for part in parts}
            return Listing.of(source, parts) if is_known else None
        beside = self._sidecars(source)
        if not (beside or parts):
            return whole
        return Listing.of(source.parent, parts) if {source.name, *beside} == {*parts} else None

    def _sidecars(self, source: Path) -> list[str]:
        if storage.is_local(source):
            others = _not_images_in(os.path.dirname(source), self._token)
        else:
            others = self._others[source.parent]
        if not others:
            return []
        stem = source.stem.casefold()
        after = (others[n] for n in range(bisect_left(others, stem, key=str.casefold), len(others)))
        nearby = takewhile(lambda name: name.casefold().startswith(stem), after)
        return [*sidecars.sidecars_of([source.name], nearby, SUFFIXES)]


def _not_images(names: Iterable[str]) -> list[str]:
    return sorted((n for n in names if not n.lower().endswith(_NO_SIDECARS)), key=str.casefold)


@lru_cache(maxsize=256)
def _not_images_in(folder: str, token: uuid.UUID) -> list[str]:
    with suppress(PermissionError):  # then a reader finds no sidecar either
        return _not_images(os.listdir(folder))
    return []


class _Member(NamedTuple):
    source: Path
    target: Path
    pipeline: Pipeline
    pool: pools.Identity
    stamp: tuple[int, int] | None  # of the input, as the driver sees it


def judge_all(
    collection: Collection, pool_of: Callable[[Pipeline], pools.Identity]
) -> list[Judgement | None]:
    """A judgement of each member's output, or None where only the member's job can tell."""
    pairs, token = collection.members.pairs, uuid.uuid4()

    def member(index: int) -> _Member:
        (source, target), pipeline = pairs[index], collection.pipelines[index]
        return _Member(source, target, pipeline, pool_of(pipeline), _stamp(source))

    def task(group: Sequence[int]) -> Callable[[], list[Judgement | None]]:
        return partial(_judge_group, [*map(member, group)], token)

    found: list[Judgement | None] = [None] * len(pairs)
    distinct: dict[Judgement | None, Judgement | None] = {}
    with collection.reading("check", len(pairs), RECORD_COST * len(pairs)) as session:
        for index, result in in_groups(session, "check", range(len(pairs)), GROUP, task):
            if not isinstance(result, Exception):
                found[index] = distinct.setdefault(result, result)
    return found


def is_settled(found: Judgement | None) -> TypeGuard[Judgement]:
    """Whether a result of ``judge_all`` is final. Other images may pool to the same values."""
    return found is not None and found != OTHER_POOL


def _stamp(source: Path) -> tuple[int, int] | None:
    with suppress(OSError, ValueError):
        if storage.is_local(source):
            return (found := os.stat(source)).st_size, found.st_mtime_ns
    return None


def _judge_group(members: list[_Member], token: uuid.UUID) -> list[Judgement | None]:
    pipelines = {id(member.pipeline): member.pipeline for member in members}
    comparisons = {key: Comparison(pipeline) for key, pipeline in pipelines.items()}
    try:
        folders = Folders([(member.source, member.target) for member in members], token)
    except OSError:
        return [None] * len(members)

    def one(member: _Member) -> Judgement | None:
        # The member's job meets any fault again, and puts it into words.
        with suppress(_NeedsJob, OSError, ValueError):
            return _judge(member, comparisons[id(member.pipeline)], folders)
        return None

    return folders.map(one, members)


def _judge(member: _Member, comparison: Comparison, folders: Folders) -> Judgement:
    source, target, pipeline, pool, stamp = member
    if storage.is_local(source):
        is_seen = stamp is not None and _stamp(source) == stamp
    else:
        is_seen = bool(folders.listing(source).files)
    cuts = pipeline.temporal.cuts
    is_reel = is_pattern(target) or (pipeline.input.sequence and not storage.is_file(source))
    reads_timeline = isinstance(cuts, str) and cuts != "auto"
    if not is_seen or is_reel or reads_timeline or folders.is_unfinished(target):
        raise _NeedsJob

    def read(record: Record) -> Listing:
        found = folders.read(source, record["input"]["parts"])
        if not found or (
            found.size == record["input"]["bytes"] > _MOST_HASHED
            and found.fingerprint != record["input"]["fingerprint"]
        ):
            raise _NeedsJob
        return found

    return judge(target, folders.occupants(target), Wanted(comparison, read, pool))[0]
