"""Many inputs: small ones side by side as a task each, then large ones over the whole cluster."""

import logging
import uuid
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from math import prod
from pathlib import Path
from typing import Any

from bigenhance._cluster.capacity import Workers, memory_needed
from bigenhance._cluster.fingerprint import FileFingerprint
from bigenhance._cluster.hosts import Cluster, ThisThread
from bigenhance._config.pipeline import Pipeline
from bigenhance._engine.digests import Listing
from bigenhance._engine.planning.stages import Stage
from bigenhance._engine.runner import run_each
from bigenhance._errors import BatchError, InputError
from bigenhance._formats.record import read_record
from bigenhance._jobs import failure_lists
from bigenhance._jobs.batch_pools import BatchPools, reuse_of
from bigenhance._jobs.collection import Collection
from bigenhance._jobs.job import FixedStatistics, Job, for_reels
from bigenhance._jobs.judging import is_settled, judge_all
from bigenhance._outputs.existing import Overwrite, is_made, notice_of
from bigenhance._outputs.guards import counted_files
from bigenhance._outputs.staleness import MISSING
from bigenhance._storage import storage
from bigenhance._storage.faults import StopsBatch, as_user_errors, message_of, retried
from bigenhance._storage.locks import Busy
from bigenhance._storage.versions import Versions
from bigenhance.steps._shared.base import restraint_of

# The most pixels that one task takes whole: when there are few images, and when there are enough
# to keep every thread busy.
_SMALL, _SMALL_AMONG_MANY = 2**24, 2**29
_MOST_SHOWN = 20
_log = logging.getLogger("bigenhance")


@dataclass(frozen=True)
class _Result:
    state: str  # written, up_to_date, failed, or later: left for the driver and the whole cluster
    message: str = ""
    notices: tuple[str, ...] = ()
    claim: tuple[Path, str, int] | None = None  # the output, its run's id and its bytes


@dataclass(frozen=True)
class _Order:
    """One member's job, yet to be planned."""

    pipeline: Pipeline
    source: Path
    target: Path
    scratch: Path | None
    fixed: FixedStatistics
    pooled_as: Versions | None
    overwrite: Overwrite
    is_due: bool  # whether its output has just been found missing or stale
    run_id: str

    def enhance(
        self, host: Cluster | ThisThread, fits: Callable[[Job], bool] = lambda job: True
    ) -> _Result:
        """Run the job, and return its failure as a result."""
        notices: list[str] = []
        try:
            with as_user_errors():
                given = self.pipeline, self.source, self.target, self.scratch
                job = Job.prepare(*given, fixed=self.fixed)
                if self.pooled_as:
                    job.read.check_against(self.pooled_as)
                if fits(job):
                    made, _ = job.run(
                        host, self.overwrite, notices.append, self.run_id, self.is_due
                    )
                else:
                    seen = None if self.is_due else job.existing_unlocked(self.overwrite)
                    if not (seen and seen.record):
                        return _Result("later")
                    made, notices = seen.record, [seen.notice] if seen.notice else []
        except StopsBatch:
            raise
        except Exception as error:  # one file's error must not stop the rest
            # A worker that the scheduler has dropped may hold its lock for a little longer.
            waits = isinstance(error, Busy) and isinstance(host, ThisThread)
            return _Result("later" if waits else "failed", message_of(error))
        # A worker may have been lost after it published, and before it said so.
        state = "written" if made["run_id"] == self.run_id else "up_to_date"
        claim = job.output, made["run_id"], made["output"]["data_bytes"]
        said = tuple(notice.removeprefix(f"{job.output.name}: ") for notice in notices)
        return _Result(state, notices=said, claim=claim)

    def on_worker(self, seen: list[FileFingerprint], *rest: Any) -> _Result:
        """``enhance``, if this worker sees the files that the driver does."""
        return self.enhance(*rest) if all(own.is_seen() for own in seen) else _Result("later")


def _fits(workers: Workers, most_pixels: int, job: Job) -> bool:
    """Whether an image suits one task, and is not better shared between workers."""
    whole = Stage("", workers.threads, max(stage.memory(1) for stage in job.stages))
    cramped = workers.memory and memory_needed([whole], workers.threads) > workers.memory
    return not cramped and job.plan.frames * prod(job.plan.program.shape) <= most_pixels


def _is_confirmed(result: _Result) -> bool:
    """Whether the driver sees the output that a worker reported. A failure needs no check."""
    if result.claim is None:
        return result.state == "failed"
    output, run_id, size = result.claim
    if not storage.is_local(output):  # every worker has shown that it writes to this store
        return True
    found = retried(lambda: read_record(output)) or {}
    files = retried(lambda: counted_files(Listing.of_output(output)))
    return found.get("run_id") == run_id and sum(files.values()) == size


def run_batch(collection: Collection, overwrite: Overwrite, keep_pool: bool) -> dict[str, Any]:
    pipeline, members = collection.pipeline, collection.members
    for notice in members.notices:
        _log.warning(notice)
    by_shot = any(restraint_of(step).scope == "shot" for step in pipeline.steps)
    idle = for_reels(pipeline) or ("'scope: shot'" if by_shot else None)
    if idle and not pipeline.input.sequence:  # with that key, the members are videos
        _log.warning(
            f"this is a batch, so {idle} does nothing between its files. "
            "If they are the frames of one reel, stop and set input.sequence: true"
        )
    counts: Counter[str] = Counter()
    notices: Counter[str] = Counter()
    failures = []
    for index, result in _results(collection, overwrite, keep_pool):
        counts[result.state] += 1
        notices.update(n for n in result.notices if n in notices or len(notices) < _MOST_SHOWN)
        if result.state == "failed":
            source, target = members.pairs[index]
            failures.append({"input": str(source), "output": str(target), "error": result.message})
    for notice, count in notices.items():
        _log.warning("for %s of the images, %s", f"{count:,}", notice)

    failures.sort(key=lambda failure: failure["input"])
    summary = {
        "written": counts["written"],
        "up_to_date": counts["up_to_date"],
        "failures": failures,
    }
    states = "written", "up_to_date", "failed"
    line = ", ".join(f"{counts[state]:,} {state.replace('_', ' ')}" for state in states)
    report = retried(lambda: failure_lists.update(members, summary))
    if not failures:
        _log.info(line)
        return summary
    shown = (
        f["error"] if f["input"] in f["error"] else f"{f['input']}: {f['error']}"
        for f in failures[:_MOST_SHOWN]
    )
    raise BatchError("\n  ".join([f"{line}; they are listed in {report}", *shown]), summary)


def _results(
    collection: Collection, overwrite: Overwrite, keep_pool: bool
) -> Iterator[tuple[int, _Result]]:
    """Judge every output, and give a job to those members that need one."""
    pairs, token = collection.members.pairs, uuid.uuid4()
    pools = BatchPools(collection, reuse_of(overwrite, keep_pool))
    judged = [None] * len(pairs) if overwrite is True else judge_all(collection, pools.identity)
    due = []
    for index, found in enumerate(judged):
        try:
            if not is_settled(found) or is_made(pairs[index][1], found, overwrite):
                due.append(index)
            else:
                notice = notice_of(found)
                yield index, _Result("up_to_date", notices=(notice,) if notice else ())
        except InputError as error:
            yield index, _Result("failed", str(error))

    def order(index: int) -> _Order:
        (source, target), pipeline = pairs[index], collection.pipelines[index]
        is_due = is_settled(found := judged[index])
        is_stale = is_due and found != MISSING  # so it need not be compared again
        return _Order(
            pipeline,
            source,
            target,
            collection.cluster.scratch,
            pools.fixed(pipeline),
            pools.versions.get(source),
            True if is_stale else overwrite,
            is_due,
            str(uuid.uuid5(token, ascii(str(target)))),
        )

    for index in due:  # pooling has a session of its own
        pools.fixed(collection.pipelines[index])
    if due:
        yield from _made(collection, due, order)


def _made(
    collection: Collection, due: list[int], order: Callable[[int], _Order]
) -> Iterator[tuple[int, _Result]]:
    cluster, needs, later = collection.cluster, collection.requirements("images", len(due)), {}
    with cluster.session(needs) as session:
        workers = cluster.workers(needs)
        assert workers
        many = len(due) >= 4 * workers.count * workers.threads
        fits = partial(_fits, workers, _SMALL_AMONG_MANY if many else _SMALL)

        def job(index: int) -> Callable[[], _Result]:
            own, host = order(index), ThisThread(session.describe())
            return partial(own.on_worker, collection.on_disks(index), host, fits)

        for n, result in run_each(session.runner, "images", map(job, due), counted=True):
            if isinstance(result, Exception):
                yield due[n], _Result("failed", str(result))
            elif _is_confirmed(result):
                yield due[n], result
            else:
                later[due[n]] = result
    for index, result in sorted(later.items()):
        if not _is_confirmed(result):  # a shared disk may be slow to show a new file
            _log.info("%s", collection.members.pairs[index][0])
            result = order(index).enhance(cluster)
        yield index, result
