"""Solves a plan and copies the result to its sink, or resumes that.

The caller then adds the record and publishes the output.
"""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from heapq import merge
from itertools import chain
from operator import attrgetter
from pathlib import Path
from shutil import disk_usage
from tempfile import TemporaryDirectory, gettempdir
from typing import Any

from bigenhance._engine import frames
from bigenhance._engine.checkpoints import Journal, Pinned
from bigenhance._engine.digests import Listing, combine
from bigenhance._engine.finishing import file_digests, finish
from bigenhance._engine.graph import Graph
from bigenhance._engine.planning.plan import RunPlan
from bigenhance._engine.runner import Runner, WorkersLost, run_each
from bigenhance._engine.solving import solve, surveyed
from bigenhance._engine.sweeps import Pool, Work, output_runs
from bigenhance._engine.workspace import Files
from bigenhance._errors import BigenhanceError
from bigenhance._formats.base import Source
from bigenhance._storage import storage
from bigenhance._storage.digests import digest_of_lines
from bigenhance._storage.faults import retried
from bigenhance._storage.receipts import Receipt

_BATCHES_A_GRAPH = 16
_MOST_FUTILE_LOSSES = 4  # in a row, of all workers, with no task finished between them
_MOST_IN_TMPDIR = 2**30  # bytes of a video's copy, which a kill would leave there
_ABSENT_ADVICE = "they read as the fill value. To refuse that, set input.absent_chunks: error"
_log = logging.getLogger("bigenhance")


@dataclass(frozen=True)
class Outcome:
    plan: RunPlan  # as carried out: surveys of the pixels may have changed it
    input_digest: str
    frames: list[frames.Frame]
    cuts: Sequence[int] | None  # frame indices; None if nothing depends on them
    pools: list[tuple[str, Pool, Any]]  # the pooled values that frames took; None if large
    files: dict[str, Receipt]  # all of the output, by path below the workspace's ``new``
    file_digests: dict[str, dict[str, str]]  # by algorithm and name; empty for a zarr store


def execute(
    plan: RunPlan,
    listing: Listing,
    run: Runner,
    algorithms: Sequence[str],
    notify: Callable[[str], None],
    copy: Path | None = None,
) -> Outcome:
    """Run the tasks that have no checkpoint, starting again whenever all workers are lost.

    When the last worker dies dask loses every result, and would recompute the whole graph.
    ``copy`` is from ``video_copy``.
    """
    journal, futile = Journal(plan.workspace), 0
    while True:
        before = journal.checked
        try:
            if checkpoints := journal.unchecked():
                _log.info("checking the work of %s finished tasks", f"{len(checkpoints):,}")
            if damaged := journal.check(checkpoints, partial(run_each, run)):
                notify(
                    f"{damaged:,} of the unfinished work's files were damaged or lost, "
                    "and are made again"
                )
            stamps = frame_stamps(plan.source, listing)
            pinned = Pinned.of(replace(listing.versions(plan.source), copy=copy), plan.workspace)
            is_one_task = run.in_process and run.threads == 1  # as a batch's small images are
            brief = plan.frames == 1 and (plan.loads_frames if is_one_task else plan.tiles == 1)
            work = Work(run, pinned, journal, stamps, brief)
            return _carry_out(plan, listing, work, algorithms, notify)
        except WorkersLost:
            futile = 1 if journal.checked > before else futile + 1
        if futile > _MOST_FUTILE_LOSSES:
            raise BigenhanceError(
                f"all workers were lost {futile} times before any task had ended. Raise "
                "cluster.memory_per_worker or, for a queue, cluster.walltime; or lower output.tile"
            )


@contextmanager
def video_copy(plan: RunPlan, listing: Listing, on_one_machine: bool) -> Iterator[Path | None]:
    """A copy of a video from an object store, if there is a disk that all workers share.

    Otherwise each process fetches its part in each pass, and one fetches all of it for the digest.
    """
    source, workspace = plan.source, plan.workspace
    if storage.is_local(source.path) or not source.run_starts or source.folder:
        yield None
        return
    has_disk = workspace.elsewhere and storage.is_local(workspace.elsewhere)
    if parent := workspace.scratch / "input" if has_disk else None:
        storage.remove(parent)  # what a killed run left
        storage.make_folder(parent)
    is_short = on_one_machine and listing.size <= _MOST_IN_TMPDIR
    needed = 2 * listing.size + plan.sink.scratch
    if not (parent or is_short) or disk_usage(parent or gettempdir()).free < needed:
        yield None
        return
    with TemporaryDirectory(prefix="bigenhance-", dir=parent, ignore_cleanup_errors=True) as folder:
        with listing.versions().enforced():
            storage.download(listing.root, listing.size, copy := Path(folder, "input"))
        yield copy


def absent_notice(absent: int, total: int) -> str | None:
    return f"{absent:,} of the input's {total:,} chunks are not stored" if absent else None


def frame_stamps(source: Source, listing: Listing) -> list[str]:
    """A stamp for each frame of a sequence, whose files can be replaced one by one; or none."""
    return [str(listing.files.get(name)) for name in source.parts] if source.pattern else []


def _carry_out(
    plan: RunPlan,
    listing: Listing,
    work: Work,
    algorithms: Sequence[str],
    notify: Callable[[str], None],
) -> Outcome:
    plan = surveyed(plan, work)
    files: Files = retried(partial(plan.workspace.writing, plan.sink.create)).files
    solved, runs = solve(plan, work), output_runs(plan)

    writing = work.graphs(
        plan, "frame", "enhance", frames.output, runs, solved.inputs, by_tile=True
    )
    hashed: dict[str, str] = {}
    learnt, last = {}, None
    # A reel's files are hashed about when their frames are read, and so come from the cache.
    # One long file is hashed by one task, so it starts first and runs beside the rest.
    hashing = () if plan.hashes_frames else _hashing(listing, work, plan.frames)
    early, late = ((), hashing) if plan.hashes_input_last else (hashing, ())
    graphs = merge(early, writing, key=attrgetter("frame"))
    counting = Graph(work.token)
    counting.group("input-chunks")(retried, plan.source.absent_chunks)
    for graph, result in work.results(plan, chain([counting], graphs)):
        if graph is counting:
            if absent := absent_notice(*result):
                notify(f"{absent}; {_ABSENT_ADVICE}")
            continue
        if graph.scope.startswith("digest-"):
            hashed.update(result)
            continue
        files |= result.files
        for frame, own in result.value:
            last = learnt[frame] = own.sharing(last)
            if own.input_digest:
                hashed[plan.source.parts[frame]] = own.input_digest
            retried(partial(plan.sink.free_frame, frame))
    if work.outdated:
        notify(
            "some frames have changed since an earlier run, so the work that depended on them was "
            "done again; the rest was kept"
        )
    done = [learnt[n] for n in range(plan.frames)]
    pixels = digest_of_lines(digest for frame in done for digest in frame.tile_digests)
    output, late_digests = finish(plan, work, files, pixels, late)
    hashed.update(late_digests)
    digests = (
        file_digests(plan.workspace.new, output, work, algorithms) if plan.output_files else {}
    )
    groups = plan.frame_groups
    cuts = groups.all_cuts(solved.found_cuts or ()) if groups.has_shots else None
    pools = [pool for values in solved.shared for pool in values.taken_pools()]
    digest = combine([{name: hashed[name] for name in listing.files}])
    return Outcome(plan, digest, done, cuts, pools, output, digests)


def _hashing(listing: Listing, work: Work, count: int) -> Iterator[Graph]:
    batches = listing.batches()
    for start in range(0, len(batches), _BATCHES_A_GRAPH):
        some = batches[start : start + _BATCHES_A_GRAPH]
        stamps = (f"{name} {listing.files[name]}" for name in chain(*some))
        graph = work.graph(f"digest-{start}", stamps, count * start // len(batches))
        yield listing.add_hashes(graph, "input-digest", some)
