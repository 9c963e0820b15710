"""Many inputs: small ones side by side as a task each, then large ones over the whole cluster."""

import json
import logging
import uuid
from collections import Counter
from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from math import prod
from pathlib import Path
from typing import Any

from bigenhance._engine.capacity import Workers, memory_needed
from bigenhance._engine.failures import DiskFull, message_of, worded
from bigenhance._engine.graph import Graph
from bigenhance._engine.plan import Stage
from bigenhance._errors import BatchError
from bigenhance._formats import storage
from bigenhance._job import Job, Site, SiteFor, in_thread
from bigenhance._pipeline.members import Members
from bigenhance._pipeline.model import Pipeline
from bigenhance._progress import tracking
from bigenhance._site import Cluster

FAILURES = "bigenhance-failures.json"
# The most pixels that one task takes whole: when there are few images, and when there are enough
# to keep every thread busy.
_SMALL, _SMALL_AMONG_MANY = 2**24, 2**29
_TYPICAL = Stage("images", 2**30, 2**28)  # sizes the workers before any header is read
_MOST_SHOWN = 20
_log = logging.getLogger("bigenhance")


@dataclass(frozen=True)
class _Result:
    state: str  # written, up_to_date, failed or large
    message: str = ""
    notices: tuple[str, ...] = ()


class _TooLarge(Exception):
    """The image is better shared between workers."""


@dataclass(frozen=True)
class _Member:
    """Takes one image from file to file."""

    pipeline: Pipeline
    scratch: Path | None
    overwrite: bool
    workers: Workers
    description: dict[str, Any]
    most_pixels: int

    def __call__(self, source: Path, target: Path, site: SiteFor | None = None) -> _Result:
        notices: list[str] = []
        try:
            with worded():
                job = Job.prepare(self.pipeline, source, target, self.scratch)
                _, written = job.run(site or self._here, self.overwrite, notices.append)
        except _TooLarge:
            return _Result("large")
        except DiskFull:
            raise
        except Exception as error:  # whatever one file sets off, the rest must go on
            return _Result("failed", message_of(error))
        return _Result("written" if written else "up_to_date", notices=tuple(notices))

    def _here(self, job: Job) -> AbstractContextManager[Site]:
        threads, limit = self.workers.threads, self.workers.memory
        whole = replace(_TYPICAL, task_memory=max(stage.memory(1) for stage in job.stages))
        cramped = limit is not None and memory_needed([whole], threads) > limit
        if cramped or job.plan.frames * prod(job.plan.program.shape) > self.most_pixels:
            raise _TooLarge
        return in_thread(job, self.description)


def run_batch(
    pipeline: Pipeline, members: Members, cluster: Cluster, overwrite: bool
) -> dict[str, Any]:
    for notice in members.notices:
        _log.warning(notice)
    if pipeline.temporal.window > 1:
        _log.warning(
            "this is a batch, so temporal steadies nothing between its files. "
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
    report = members.folder / FAILURES
    if not failures:
        storage.remove(report)
        _log.info(line)
        return summary
    storage.write_bytes(report, json.dumps(summary, indent=2).encode() + b"\n")
    shown = (
        f["error"] if f["input"] in f["error"] else f"{f['input']}: {f['error']}"
        for f in failures[:_MOST_SHOWN]
    )
    raise BatchError("\n  ".join([f"{line}; they are listed in {report}", *shown]), summary)


def _results(
    pipeline: Pipeline, members: Members, cluster: Cluster, overwrite: bool
) -> Iterator[tuple[int, _Result]]:
    cluster.shared = True
    connection, token = cluster.connected([_TYPICAL], processes=True), uuid.uuid4().hex
    _check_reach(members, cluster, token)
    workers = connection.workers
    many = len(members.pairs) >= 4 * workers.count * workers.threads
    most_pixels = _SMALL_AMONG_MANY if many else _SMALL
    member = _Member(
        pipeline, cluster.scratch, overwrite, workers, connection.description, most_pixels
    )

    def graphs() -> Iterator[Graph]:
        for index, pair in enumerate(members.pairs):
            graph = Graph(token, index)
            graph.stage("enhance", "images")(member, *pair)
            yield graph

    large = []
    with tracking({"images": len(members.pairs)}, cluster.shown) as progress:
        for graph, result in cluster.runner(progress, tolerant=True)(graphs()):
            if isinstance(result, Exception):
                yield graph.frame, _Result("failed", str(result))
            elif result.state == "large":
                large.append(graph.frame)
            else:
                yield graph.frame, result
    for index in sorted(large):
        _log.info("%s", members.pairs[index][0])
        yield index, member(*members.pairs[index], cluster.site)


def _check_reach(members: Members, cluster: Cluster, token: str) -> None:
    folders = {"the outputs' folder": members.folder, "the scratch folder": cluster.scratch}
    marks = {what: folder / f".bigenhance-{token}" for what, folder in folders.items() if folder}
    first = next((source for source, _ in members.pairs if storage.exists(source)), None)
    try:
        for mark in marks.values():
            storage.write_bytes(mark, b"")
        for notice in cluster.check(({"the input": first} if first else {}) | marks):
            _log.warning(notice)
    finally:
        for mark in marks.values():
            storage.remove(mark)
