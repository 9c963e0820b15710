"""Runs or resumes a plan. The caller then adds the record and publishes the output."""

import logging
import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from heapq import merge
from itertools import chain
from operator import attrgetter
from typing import Any

from bigenhance._engine import frames, surveys
from bigenhance._engine.checkpoints import Journal, Pinned
from bigenhance._engine.digests import Listing, combine, digest_of_lines
from bigenhance._engine.finishing import file_digests, finish
from bigenhance._engine.graph import Graph
from bigenhance._engine.planning.plan import Plan, make_plan
from bigenhance._engine.planning.program import Program
from bigenhance._engine.runner import Runner, WorkersLost, run_each
from bigenhance._engine.sharing import Group, Values, share
from bigenhance._engine.sweeps import Inputs, OnFiles, Work, output_runs
from bigenhance._engine.workspace import Files
from bigenhance._errors import BigenhanceError
from bigenhance._formats.base import Source
from bigenhance._storage.faults import retried
from bigenhance._storage.receipts import Receipt

_BATCHES_A_GRAPH = 16
_MOST_FUTILE_LOSSES = 4  # in a row, of all workers, with no task finished between them
_ABSENT_ADVICE = "they read as the fill value. To refuse that, set input.absent_chunks: error"
_log = logging.getLogger("bigenhance")


@dataclass(frozen=True)
class Outcome:
    plan: Plan  # as carried out: surveys of the pixels may have changed it
    input_digest: str
    frames: list[frames.Frame]
    cuts: Sequence[int] | None  # frame indices; None if nothing depends on them
    pools: list[tuple[str, Group, Any]]  # the pooled values that frames took; None if large
    files: dict[str, Receipt]  # all of the output, by path below the workspace's ``new``
    file_digests: dict[str, dict[str, str]]  # by algorithm and name; empty for a zarr store


def execute(
    plan: Plan,
    listing: Listing,
    run: Runner,
    algorithms: Sequence[str],
    notify: Callable[[str], None],
) -> Outcome:
    """Run the tasks that have no checkpoint, starting again whenever all workers are lost.

    When the last worker dies dask loses every result, and would recompute the whole graph.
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
            pinned = Pinned.of(listing.versions(plan.source), plan.workspace)
            brief = plan.tiles * plan.frames == 1
            work = Work(uuid.uuid4().hex, run, pinned, journal, stamps, brief)
            return _carry_out(plan, listing, work, algorithms, notify)
        except WorkersLost:
            futile = 1 if journal.checked > before else futile + 1
        if futile > _MOST_FUTILE_LOSSES:
            raise BigenhanceError(
                f"all workers were lost {futile} times before any task had ended. Raise "
                "cluster.memory_per_worker or, for a queue, cluster.walltime; or lower output.tile"
            )


def absent_notice(absent: int, total: int) -> str | None:
    return f"{absent:,} of the input's {total:,} chunks are not stored" if absent else None


def frame_stamps(source: Source, listing: Listing) -> list[str]:
    """A stamp for each frame of a sequence, whose files can be replaced one by one; or none."""
    return [str(listing.files.get(name)) for name in source.parts] if source.pattern else []


def _carry_out(
    plan: Plan,
    listing: Listing,
    work: Work,
    algorithms: Sequence[str],
    notify: Callable[[str], None],
) -> Outcome:
    plan = replan_from_pixels(plan, work)
    workspace, backend = plan.workspace, OnFiles(plan, work)
    files: Files = retried(partial(workspace.writing, plan.sink.create)).files
    shared = share(plan.frame_groups, backend)

    # One long file is hashed by one task, so it starts first and runs beside the rest.
    writing = work.graphs(
        plan, "frame", None, frames.output, output_runs(plan), taken(plan, shared)
    )
    hashed, learnt, last = {}, {}, None
    # A reel's files are hashed about when their frames are read, and so come from the cache.
    graphs = merge(_hashing(listing, work, plan.frames), writing, key=attrgetter("frame"))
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
            retried(partial(plan.sink.free_frame, frame))
    if work.outdated:
        notify(
            "some frames have changed since an earlier run, so the work that depended on them was "
            "done again; the rest was kept"
        )
    done = [learnt[n] for n in range(plan.frames)]
    pixels = digest_of_lines(digest for frame in done for digest in frame.tile_digests)
    output = finish(plan, work, files, pixels)
    digests = file_digests(workspace.new, output, work, algorithms) if plan.output_files else {}
    cuts = backend.cuts() if plan.frame_groups.has_shots else None
    pools = [(name, group, kept.value) for own in shared for name, group, kept in own.taken_pools()]
    digest = combine([{name: hashed[name] for name in listing.files}])
    return Outcome(plan, digest, done, cuts, pools, output, digests)


def taken(plan: Plan, shared: Sequence[Values]) -> Inputs:
    """What each frame's output takes."""
    parts = [(values.program, values.known(values.program.ends)) for values in shared]

    def inputs(frame: int) -> tuple[Program, dict[str, Any]]:
        program, known = parts[plan.frame_groups.owner(frame)]
        return program, known(frame)

    return inputs


def replan_from_pixels(plan: Plan, work: Work) -> Plan:
    """Survey the input for borders and missing samples, and plan again if any are found."""
    found, gaps = None, False
    if plan.request.region == "auto":
        some = surveys.border_frames(plan.frames)
        found = surveys.common_picture(work.look(plan, "input-borders", frames.picture, some))
    if plan.gaps_need_a_code:
        gaps = sum(work.look(plan, "input-gaps", frames.gaps, range(plan.frames))) > 0
    return (
        make_plan(plan.source, plan.request, unmarked_gaps=gaps, found=found)
        if found or gaps
        else plan
    )


def _hashing(listing: Listing, work: Work, count: int) -> Iterator[Graph]:
    batches = listing.batches()
    for start in range(0, len(batches), _BATCHES_A_GRAPH):
        some = batches[start : start + _BATCHES_A_GRAPH]
        stamps = (f"{name} {listing.files[name]}" for name in chain(*some))
        graph = work.graph(f"digest-{start}", stamps, count * start // len(batches))
        yield listing.add_hashes(graph, "input-digest", some)
