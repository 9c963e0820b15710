"""Many inputs: small ones side by side as a task each, then large ones over the whole cluster."""

import logging
import uuid
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import starmap
from math import prod
from pathlib import Path
from typing import Any

from bigenhance._cluster.capacity import Workers, memory_needed
from bigenhance._cluster.fingerprint import FileFingerprint
from bigenhance._cluster.hosts import TYPICAL_TASK, Cluster, Requirements, ThisThread
from bigenhance._config.pipeline import Pipeline
from bigenhance._engine.digests import Listing
from bigenhance._engine.planning.stages import Stage
from bigenhance._engine.runner import run_each
from bigenhance._errors import BatchError
from bigenhance._formats.record import read_record
from bigenhance._jobs import failure_lists
from bigenhance._jobs.job import FixedStatistics, Job, for_reels, named_listings
from bigenhance._jobs.members import Members
from bigenhance._jobs.pooling import Pool, pool_batch, pools_over_batch
from bigenhance._outputs.guards import counted_files
from bigenhance._outputs.record import step_packages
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
class _Batch:
    pipeline: Pipeline
    scratch: Path | None
    overwrite: bool
    token: uuid.UUID
    fixed: FixedStatistics

    def enhance(
        self,
        source: Path,
        target: Path,
        pooled_as: Versions | None,
        host: Cluster | ThisThread,
        fits: Callable[[Job], bool] = lambda job: True,
    ) -> _Result:
        """Run one member's job, and return its failure as a result."""
        notices: list[str] = []
        run_id = str(uuid.uuid5(self.token, ascii(str(target))))
        try:
            with as_user_errors():
                job = Job.prepare(self.pipeline, source, target, self.scratch, fixed=self.fixed)
                if pooled_as:
                    job.read.check_against(pooled_as)
                # A worker may have been lost after it published, and before it said so.
                made = retried(lambda: read_record(job.output)) or {}
                overwrite = self.overwrite and made.get("run_id") != run_id
                if fits(job):
                    made, _ = job.run(host, overwrite, notices.append, run_id)
                elif (seen := job.existing_unlocked(overwrite)) and seen.record:
                    made = seen.record
                else:
                    return _Result("later")
        except StopsBatch:
            raise
        except Exception as error:  # one file's error must not stop the rest
            # A worker that the scheduler has dropped may hold its lock for a little longer.
            waits = isinstance(error, Busy) and isinstance(host, ThisThread)
            return _Result("later" if waits else "failed", message_of(error))
        state = "written" if made["run_id"] == run_id else "up_to_date"
        claim = job.output, made["run_id"], made["output"]["data_bytes"]
        return _Result(state, notices=tuple(notices), claim=claim)

    def on_worker(self, source: FileFingerprint, *rest: Any) -> _Result:
        """``enhance``, if this worker sees the file that the driver does."""
        return self.enhance(source.root, *rest) if source.is_seen() else _Result("later")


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
    found = retried(lambda: read_record(output)) or {}
    files = retried(lambda: counted_files(Listing.of_output(output)))
    return found.get("run_id") == run_id and sum(files.values()) == size


def batch_requirements(pipeline: Pipeline, members: Members, scratch: Path | None) -> Requirements:
    folders = {"the outputs' folder": members.folder, "the scratch folder": scratch}
    inputs = (FileFingerprint.at(source) for source, _ in members.pairs)
    first = next((fingerprint for fingerprint in inputs if fingerprint.files), None)
    reads = {"the input": Listing.of(first.root)} if first else {}
    return Requirements(
        [Stage("images", len(members.pairs), TYPICAL_TASK, side_by_side=2**10)],
        reads=reads | named_listings(pipeline),
        writes={what: folder for what, folder in folders.items() if folder},
        packages=step_packages(pipeline),
        name=members.name,
        processes=True,
        tolerant=True,
    )


def run_batch(
    pipeline: Pipeline, members: Members, cluster: Cluster, overwrite: bool
) -> dict[str, Any]:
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
    for index, result in _results(pipeline, members, cluster, overwrite):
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
    pipeline: Pipeline, members: Members, cluster: Cluster, overwrite: bool
) -> Iterator[tuple[int, _Result]]:
    cluster.shared = True
    needs, later = batch_requirements(pipeline, members, cluster.scratch), {}
    with cluster.session(needs) as session:
        pool = Pool()
        if pools_over_batch(pipeline):
            _log.info("pooling statistics over the batch")
            pool = pool_batch(
                pipeline, [source for source, _ in members.pairs], session.runner, cluster.scratch
            )
        batch = _Batch(
            pipeline, cluster.scratch, overwrite, uuid.uuid4(), FixedStatistics(pool.values)
        )
        workers = cluster.workers(needs)
        assert workers
        many = len(members.pairs) >= 4 * workers.count * workers.threads
        fits = partial(_fits, workers, _SMALL_AMONG_MANY if many else _SMALL)

        def job(source: Path, target: Path) -> Callable[[], _Result]:
            given = target, pool.versions.get(source), ThisThread(session.describe()), fits
            return partial(batch.on_worker, FileFingerprint.at(source), *given)

        jobs = starmap(job, members.pairs)
        for index, result in run_each(session.runner, "images", jobs, counted=True):
            if isinstance(result, Exception):
                yield index, _Result("failed", str(result))
            elif _is_confirmed(result):
                yield index, result
            else:
                later[index] = result
    for index, result in sorted(later.items()):
        if not _is_confirmed(result):  # a shared disk may be slow to show a new file
            source, target = members.pairs[index]
            _log.info("%s", source)
            result = batch.enhance(source, target, pool.versions.get(source), cluster)
        yield index, result
