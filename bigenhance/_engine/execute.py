"""Runs or resumes a plan. The caller then adds the record and publishes the output."""

import logging
import os
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from dask.task_spec import List

from bigenhance._engine import frames, surveys
from bigenhance._engine.digests import Listing, digest_of_lines, hash_files
from bigenhance._engine.graph import Graph
from bigenhance._engine.journal import Journal
from bigenhance._engine.plan import DIGESTS_A_TASK, Plan, make_plan
from bigenhance._engine.runner import Runner, WorkersLost, run_each
from bigenhance._engine.workspace import Files, Workspace, all_written
from bigenhance._errors import BigenhanceError
from bigenhance._formats.base import Round
from bigenhance._numerics import shots
from bigenhance._storage import storage
from bigenhance._storage.receipts import Receipt
from bigenhance._storage.retries import retried

_JOBS_A_GRAPH = 256
_MOST_FUTILE_LOSSES = 4  # in a row, of all workers, with no task finished between them
_log = logging.getLogger("bigenhance")


@dataclass(frozen=True)
class Outcome:
    plan: Plan  # as carried out: surveys of the pixels may have changed it
    input_digest: str
    frames: list[frames.Frame]
    cuts: Sequence[int] | None  # frame indices; None if no statistic was smoothed over frames
    files: dict[str, Receipt]  # all of the output, by path below the workspace's ``new``
    file_digests: dict[str, dict[str, str]]  # by algorithm and name; empty for a zarr store


@dataclass(frozen=True)
class _Work:
    token: str
    journal: Journal
    run: Runner
    brief: bool

    def graph(self, scope: str, frame: int = 0) -> Graph:
        token, solves = f"{self.token} {scope}", self.run.solves
        return Graph(token, frame, self.journal, scope, solves=solves, brief=self.brief)

    def sweep(self, plan: Plan, graphs: Iterable[Graph]) -> Iterator[tuple[Graph, Any]]:
        """Run graphs and yield their results. A reel frees each graph's scratch as it ends."""
        for graph, result in self.run(graphs):
            if plan.frames > 1:
                retried(partial(storage.remove, plan.workspace.scratch / graph.scope))
            yield graph, result

    def look(
        self, plan: Plan, label: str, build: frames.Build, given: dict[int, tuple[Any, ...]]
    ) -> list[Any]:
        """``build``'s result for each frame that ``given`` has arguments for."""
        scopes = {n: f"{label.replace(' ', '-')}-{n}" for n in given}
        graphs = (
            frames.complete(plan, self.graph(scopes[n], n), label, build, *given[n]) for n in given
        )
        results = {graph.scope: result for graph, result in self.sweep(plan, graphs)}
        return [results[scope] for scope in scopes.values()]


def execute(
    plan: Plan,
    listing: Listing,
    run: Runner,
    algorithms: Sequence[str],
    notify: Callable[[str], None],
) -> Outcome:
    """Run the tasks of a plan that have no mark, starting again whenever all workers are lost.

    When the last worker dies dask loses every result, and would recompute the whole graph.
    """
    journal, futile = Journal(plan.workspace), 0
    while True:
        before = journal.checked
        try:
            if marks := journal.unchecked():
                _log.info("checking the work of %s finished tasks", f"{len(marks):,}")
            if damaged := journal.check(marks, partial(run_each, run)):
                notify(
                    f"{damaged:,} of the unfinished work's files were damaged or lost, "
                    "and are made again"
                )
            work = _Work(uuid.uuid4().hex, journal, run, brief=plan.tiles * plan.frames == 1)
            return _carry_out(plan, listing, work, algorithms)
        except WorkersLost:
            futile = 1 if journal.checked > before else futile + 1
        if futile > _MOST_FUTILE_LOSSES:
            raise BigenhanceError(
                f"all workers were lost {futile} times before any task had ended. Raise "
                "cluster.memory_per_worker or, for a queue, cluster.walltime; or lower output.tile"
            )


def _carry_out(plan: Plan, listing: Listing, work: _Work, algorithms: Sequence[str]) -> Outcome:
    plan = _replan_from_pixels(plan, work)
    workspace = plan.workspace
    files: Files = retried(partial(workspace.writing, plan.sink.create)).files
    steadied, cuts = _steady(plan, work)

    # One long file is hashed by one task, so it starts first and runs beside the rest.
    hashing = listing.add_digest(work.graph("digest"), "input-digest")
    graphs = (
        frames.complete(plan, work.graph(f"frame-{n}", n), None, frames.output, steadied[n])
        for n in range(plan.frames)
    )
    digest, learnt = "", {}
    for graph, result in work.sweep(plan, chain([hashing], graphs)):
        if graph is hashing:
            digest = result
        else:
            learnt[graph.frame] = result.value
            files |= result.files
            retried(partial(plan.sink.free_frame, graph.frame))
    for number, part in enumerate(plan.sink.rounds):
        for _, result in work.run(_round(workspace, part, number, work.graph)):
            files |= result.files
    output = retried(partial(workspace.confirm, files))
    digests = _file_digests(workspace.new, output, work, algorithms) if plan.output_files else {}
    return Outcome(plan, digest, [learnt[n] for n in range(plan.frames)], cuts, output, digests)


def _replan_from_pixels(plan: Plan, work: _Work) -> Plan:
    """Survey the input for borders and missing samples, and plan again if any are found."""
    found, gaps = None, False
    if plan.request.region == "auto":
        some = dict.fromkeys(surveys.border_frames(plan.frames), ())
        found = surveys.common_picture(work.look(plan, "input-borders", frames.picture, some))
    if plan.gaps_need_a_code:
        gaps = any(
            work.look(plan, "input-gaps", frames.gaps, dict.fromkeys(range(plan.frames), ()))
        )
    return (
        make_plan(plan.source, plan.request, unmarked_gaps=gaps, found=found)
        if found or gaps
        else plan
    )


def _steady(plan: Plan, work: _Work) -> tuple[list[list[Any]], Sequence[int] | None]:
    """Each frame's statistics, smoothed over neighbouring frames, and the shot cuts.

    A statistic depends on the smoothed ones before it, so each needs its own sweep of the reel.
    """
    steadied: list[list[Any]] = [[] for _ in range(plan.frames)]
    cuts: Sequence[int] | None = plan.cuts
    for number, solve in enumerate(plan.program.steadied, start=1):
        given = {n: (tuple(known), cuts is None) for n, known in enumerate(steadied)}
        values, thumbnails = zip(
            *work.look(plan, f"steady {number}", frames.statistic, given), strict=True
        )
        cuts = shots.find_cuts(thumbnails) if cuts is None else cuts
        smooth = shots.steady(np.stack(values), plan.request.window, cuts, solve.quantiles)
        for known, value in zip(steadied, smooth, strict=True):
            known.append(value)
    return steadied, cuts if plan.program.steadied else None


def _file_digests(
    folder: Path, files: Mapping[str, Receipt], work: _Work, algorithms: Sequence[str]
) -> dict[str, dict[str, str]]:
    names = sorted(files, key=os.fsencode)

    def graphs() -> Iterator[Graph]:
        for start in range(0, len(names), DIGESTS_A_TASK):
            some = names[start : start + DIGESTS_A_TASK]
            # A file that is made again may have other bytes, such as a new date in its header.
            content = digest_of_lines([*algorithms, *(f"{n} {files[n]}" for n in some)])
            graph = work.graph(f"output-{content[:32]}")
            graph.conclude("output-digest", "output-digest", _digests, folder, some, algorithms)
            yield graph

    parts = [result for _, result in work.run(graphs())]
    merged = {a: {name: d for part in parts for name, d in part[a].items()} for a in algorithms}
    return {a: {name: found[name] for name in names} for a, found in merged.items()}


def _digests(
    folder: Path, names: list[str], algorithms: Sequence[str]
) -> dict[str, dict[str, str]]:
    return {algorithm: hash_files(folder, names, algorithm) for algorithm in algorithms}


def _round(
    workspace: Workspace, part: Round, number: int, new: Callable[[str], Graph]
) -> Iterator[Graph]:
    jobs: Sequence[Callable[[], None]] = part.tasks()
    for start in range(0, len(jobs), _JOBS_A_GRAPH):
        graph = new(f"round-{number}-{start}")
        add = graph.group(part.name, part.name, marked=True, few_readers=True)
        done = [add(workspace.writing, job) for job in jobs[start : start + _JOBS_A_GRAPH]]
        graph.conclude("done", None, all_written, List(*done))
        yield graph
