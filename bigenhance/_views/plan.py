"""``plan``: what a run would do and cost, as text."""

import csv
import io
import json
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import get_args

from dask.utils import format_bytes

from bigenhance._cluster.capacity import Workers, driver_memory, memory_needed
from bigenhance._cluster.connect import job_script
from bigenhance._config.hashing import pixel_keys
from bigenhance._engine.planning.phases import phases
from bigenhance._engine.planning.scratch import scratch_bytes
from bigenhance._engine.planning.stages import Stage
from bigenhance._errors import BigenhanceError, printable
from bigenhance._jobs.batch_pools import kept_pool
from bigenhance._jobs.collection import Collection
from bigenhance._jobs.forecast import Forecast, forecast, judged
from bigenhance._jobs.job import Job
from bigenhance._jobs.members import Members
from bigenhance._outputs import record
from bigenhance._outputs.existing import Overwrite, is_made, notice_of
from bigenhance._outputs.staleness import State
from bigenhance._views.describe import aligned, counted, shape_text, step_text

_EXAMPLES = 3
_COLUMNS = "input", "output", "state", "reason"
_FORMULA = ("=", "+", "-", "@", "\t", "\r")  # what makes a spreadsheet compute a cell


def plan_sections(collection: Collection, overwrite: Overwrite, keep_pool: bool) -> Iterator[str]:
    """Yield the plan's text in sections, then raise any error with which ``run`` would refuse."""
    members, cluster = collection.members, collection.cluster
    if members.batch:
        found = forecast(collection, overwrite, keep_pool)
        yield _batch_text(members, found, overwrite)
        if found.largest is None:
            return
        index = found.largest
        job = Job.prepare(collection.pipelines[index], *members.pairs[index], cluster.scratch)
        workers = cluster.workers(collection.requirements("images", 0))
    else:
        fixed = kept_pool(collection, keep_pool)
        job = Job.prepare(collection.pipeline, *members.pairs[0], cluster.scratch, fixed=fixed)
        workers = cluster.workers(job.requirements)
    alone = not members.batch and cluster.runs_without_cluster(job.requirements)
    yield _job_text(job, None if alone else cluster.config.cluster.kind, None if alone else workers)
    try:
        if script := workers and job_script(cluster.config, workers):
            yield f"\nThe script of each job:\n\n{printable(script)}"
    except BigenhanceError as error:
        yield f"\nThe script of each job cannot be shown: {printable(str(error))}"
    if not members.batch:
        state = judged(job, overwrite)
        if not is_made(job.output, state, overwrite):
            left = notice_of(state)
            said = f"is stale: {left}" if left else "is up to date: run would do nothing"
            yield printable(f"\n{job.output} {said}")
            return
        if state.state == "stale":
            yield printable(f"\n{job.output} is stale: {state.reason}. Run would make it again")
    cluster.check_fit(job.requirements)


def plan_rows(
    collection: Collection, overwrite: Overwrite, keep_pool: bool, as_csv: bool
) -> Iterator[str]:
    """The lines of a table or a JSON array, with a row for each output."""
    found = forecast(collection, overwrite, keep_pool)
    every = zip(collection.members.pairs, found.outputs, found.judgements, strict=True)
    rows = ((str(pair[0]), str(output), own.state, own.reason) for pair, output, own in every)
    if as_csv:
        yield from map(_csv_line, chain([_COLUMNS], rows))
        return
    last = len(found.judgements) - 1
    yield "["
    for n, row in enumerate(rows):
        yield f"  {json.dumps(dict(zip(_COLUMNS, row, strict=True)))}{',' * (n < last)}"
    yield "]"


def _csv_line(cells: Sequence[str]) -> str:
    texts = ("'" * cell.startswith(_FORMULA) + cell for cell in cells)
    csv.writer(line := io.StringIO()).writerow(texts)
    return line.getvalue().removesuffix("\r\n")


def _job_text(job: Job, kind: str | None, workers: Workers | None) -> str:
    """One job's plan as text. ``kind`` is the cluster's, or None if the job needs none."""
    plan = job.plan
    threads = workers.threads if workers else 1
    source, sink, tiles = plan.source, plan.sink, plan.tiles * plan.frames
    cluster = "an existing scheduler; memory is shown for one thread a worker"
    if kind is None:
        cluster = "none: one small tile runs in the command itself"
    elif workers:
        cluster = f"{kind}, {counted(workers.count, 'worker')} of {counted(threads, 'thread')}"
        cluster += f" and {format_bytes(workers.memory or 0)}"
    read, written = (shape_text(record.describe(side.header)) for side in (source, sink))
    facts = [
        ("input", f"{source.path} ({source.format}, {read})"),
        *(("step", step_text(step)) for step in pixel_keys(job.pipeline)["steps"]),
        ("output", f"{job.output} ({sink.format}, {written})"),
        ("tiles", f"{tiles:,} of {plan.request.tile} pixels"),
        ("cluster", cluster),
    ]
    memory = f"{format_bytes(memory_needed(job.stages, threads))} per worker"
    if kind:
        memory += f", and {format_bytes(driver_memory(plan))} for the driver (this command)"
    scratch = scratch_bytes(plan, workers.count * threads if workers else 1)
    totals = [
        ("tasks", f"{sum(stage.tasks for stage in job.stages):,}, and their merges"),
        ("memory", memory),
        ("writes", _writes(job.files, sink.size)),
        ("scratch", f"up to about {format_bytes(scratch)} in {plan.workspace.scratch}"),
        *(("notice", notice) for notice in job.notices),
    ]
    return "\n\n".join([aligned(facts), _stage_table(job.stages, threads), aligned(totals)])


def _stage_table(stages: Sequence[Stage], threads: int) -> str:
    by_phase, phase_of = defaultdict(list), phases(stage.name for stage in stages)
    for stage in stages:
        by_phase[phase_of[stage.name]].append(stage)
    width = max(map(len, ["stage", *by_phase]))
    table = [f"{'stage':{width}}  {'tasks':>9}  {'memory per worker':>17}"]
    for phase, own in by_phase.items():
        tasks, memory = sum(stage.tasks for stage in own), format_bytes(memory_needed(own, threads))
        table.append(f"{phase:{width}}  {tasks:9,}  {memory:>17}")
    return "\n".join(table)


def _batch_text(members: Members, found: Forecast, overwrite: Overwrite) -> str:
    """A batch's totals, and its outputs by reason."""
    states = Counter(state.state for state in found.judgements)
    counts = ", ".join(f"{states[state]:,} {state}" for state in get_args(State) if states[state])
    rows = [("batch", f"{counted(len(members.pairs), 'image')}: {counts}")]
    rows += _reasons(found)
    stale = [state for state in found.judgements if state.state == "stale" and not overwrite]
    if left := sum(state.is_correction for state in stale):
        rows.append(("left", f"{left:,} that are stale only by a correction, without --update"))
    if refused := len(stale) - left:
        rows.append(("will fail", f"{refused:,} that are stale, without --update or --overwrite"))
    rows += [
        ("makes", f"{counted(found.made, 'image')}, {found.pixels / 1e6:,.1f} Mpx"),
        ("writes", _writes(found.files, found.size)),
        *(("notice", notice) for notice in members.notices),
    ]
    after = "" if found.largest is None else "\n\nThe image that needs the most memory:\n"
    return aligned(rows) + after


def _reasons(found: Forecast) -> Iterator[tuple[str, str]]:
    kinds = defaultdict(list)
    for index, state in enumerate(found.judgements):
        if state.state != "up to date":
            kinds[state.state, state.kind].append(index)
    ordered = sorted(kinds, key=lambda key: (get_args(State).index(key[0]), -len(kinds[key])))
    for name, kind in ordered:
        indices = kinds[name, kind]
        yield name, f"{len(indices):,}: {kind}" if kind else f"{len(indices):,}"
        for index in indices[:_EXAMPLES]:
            output, reason = found.outputs[index], found.judgements[index].reason
            if name == "blocked":
                yield "  will fail", reason
            else:
                yield "", f"  {output.name}: {reason}" if reason else f"  {output.name}"


def _writes(files: int, size: int) -> str:
    return f"{counted(files, 'file')}, up to {size:,} bytes ({format_bytes(size)})"
