"""Carries out a plan, or what an earlier run left of it, up to an output that lacks its record."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from bigenhance._engine import frames, surveys
from bigenhance._engine.digests import Listing, hash_files
from bigenhance._engine.graph import Graph
from bigenhance._engine.journal import Attempt, Journal
from bigenhance._engine.plan import DIGESTS_A_TASK, Plan, make_plan
from bigenhance._engine.runner import Runner
from bigenhance._formats import storage
from bigenhance._formats.base import Round
from bigenhance._numerics import shots

_JOBS_A_GRAPH = 256


@dataclass(frozen=True)
class Outcome:
    plan: Plan  # as carried out: looks at the pixels may have changed it
    input_digest: str
    frames: list[frames.Frame]
    cuts: Sequence[int] | None  # by index, where statistics were steadied
    file_digests: dict[str, dict[str, str]]  # of an output that is files, by algorithm and name


@dataclass(frozen=True)
class _Work:
    token: str
    journal: Journal | None
    run: Runner

    def graph(self, scope: str, frame: int = 0) -> Graph:
        return Graph(f"{self.token} {scope}", frame, self.journal, scope, solves=self.run.solves)

    def sweep(self, plan: Plan, graphs: Iterable[Graph]) -> dict[str, Any]:
        """Results by scope. What each graph left in scratch goes as soon as it ends."""
        results = {}
        for graph, result in self.run(graphs):
            results[graph.scope] = result
            if plan.frames > 1:
                storage.remove(plan.workspace.scratch / graph.scope)
        return results

    def look(
        self, plan: Plan, label: str, build: frames.Build, given: dict[int, tuple[Any, ...]]
    ) -> list[Any]:
        """``build``'s result for each frame that ``given`` has arguments for."""
        scopes = {n: f"{label.replace(' ', '-')}-{n}" for n in given}
        graphs = (
            frames.complete(plan, self.graph(scopes[n], n), label, build, *given[n]) for n in given
        )
        results = self.sweep(plan, graphs)
        return [results[scope] for scope in scopes.values()]


def execute(
    plan: Plan, listing: Listing, token: str, run: Runner, algorithms: Sequence[str]
) -> Outcome:
    # One tile is quicker to do again than to keep track of.
    journal = Journal(plan.workspace.scratch) if plan.tiles * plan.frames > 1 else None
    work = _Work(token, journal, run)
    plan = _informed(plan, work)
    if journal is None or "created" not in journal.done:
        Attempt(plan.sink.create, journal.path("created") if journal else None)()
    steadied, cuts = _steady(plan, work)

    # One long file is hashed by one task, so it starts first and runs beside the rest.
    hashing = listing.add_digest(work.graph("digest"), "input-digest")
    graphs = (
        frames.complete(plan, work.graph(f"frame-{n}", n), None, frames.output, steadied[n])
        for n in range(plan.frames)
    )
    results = work.sweep(plan, chain([hashing], graphs))
    for number, part in enumerate(plan.sink.rounds):
        for _ in run(_round(part, number, work.graph)):
            pass
    written = [results[f"frame-{n}"] for n in range(plan.frames)]
    return Outcome(plan, results["digest"], written, cuts, _file_digests(plan, work, algorithms))


def _informed(plan: Plan, work: _Work) -> Plan:
    """The plan again, with what only the pixels can tell."""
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
    """Each frame's steadied statistics, and the cuts.

    A statistic depends on the steadied ones before it, so each takes a sweep of the reel.
    """
    steadied: list[list[Any]] = [[] for _ in range(plan.frames)]
    cuts: Sequence[int] | None = plan.cuts
    for number, stage in enumerate(plan.program.steadied, start=1):
        given = {n: (tuple(known), cuts is None) for n, known in enumerate(steadied)}
        values, thumbnails = zip(
            *work.look(plan, f"steady {number}", frames.statistic, given), strict=True
        )
        cuts = shots.find_cuts(thumbnails) if cuts is None else cuts
        smooth = shots.steady(np.stack(values), plan.request.window, cuts, stage.shares)
        for known, value in zip(steadied, smooth, strict=True):
            known.append(value)
    return steadied, cuts if plan.program.steadied else None


def _file_digests(plan: Plan, work: _Work, algorithms: Sequence[str]) -> dict[str, dict[str, str]]:
    if not plan.output_files:
        return {}
    staged = plan.workspace.staged
    names = list(Listing.of_output(staged).names)

    def graphs() -> Iterator[Graph]:
        for start in range(0, len(names), DIGESTS_A_TASK):
            graph, some = (
                work.graph(f"output-{'-'.join(algorithms)}-{start}"),
                names[start : start + DIGESTS_A_TASK],
            )
            graph.conclude(
                "output-digest", "output-digest", _digests, staged.parent, some, algorithms
            )
            yield graph

    parts = [result for _, result in work.run(graphs())]
    merged = {a: {name: d for part in parts for name, d in part[a].items()} for a in algorithms}
    return {a: {name: found[name] for name in names} for a, found in merged.items()}


def _digests(
    folder: Path, names: list[str], algorithms: Sequence[str]
) -> dict[str, dict[str, str]]:
    return {algorithm: hash_files(folder, names, algorithm) for algorithm in algorithms}


def _round(part: Round, number: int, new: Callable[[str], Graph]) -> Iterator[Graph]:
    jobs: Sequence[Callable[[], None]] = part.jobs()
    for start in range(0, len(jobs), _JOBS_A_GRAPH):
        graph = new(f"round-{number}-{start}")
        add = graph.stage(part.name, part.name, marked=True, few_readers=True)
        graph.after("done", None, [add(job) for job in jobs[start : start + _JOBS_A_GRAPH]])
        yield graph
