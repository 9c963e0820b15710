"""``plan``: what a run would do and cost, as text."""

from collections.abc import Iterator
from math import prod

from dask.utils import format_bytes

from bigenhance._cluster.capacity import Workers, driver_memory, memory_needed
from bigenhance._cluster.connect import job_script
from bigenhance._cluster.hosts import Cluster
from bigenhance._config.hashing import pixel_keys
from bigenhance._config.pipeline import Pipeline
from bigenhance._engine.planning.scratch import scratch_bytes
from bigenhance._errors import BigenhanceError, InputError, printable
from bigenhance._formats.record import read_record
from bigenhance._jobs.batch import batch_requirements
from bigenhance._jobs.job import FixedStatistics, Job
from bigenhance._jobs.members import Members
from bigenhance._jobs.pooling import pools_over_batch
from bigenhance._outputs import pools, publishing, record
from bigenhance._storage.faults import NoPermission, message_of
from bigenhance._views.describe import aligned, counted, shape_text, step_text


def plan_sections(
    pipeline: Pipeline, members: Members, cluster: Cluster, overwrite: bool
) -> Iterator[str]:
    """Yield the plan's text in sections, then raise any error with which ``run`` would refuse."""
    if members.batch:
        totals, job = _batch_text(pipeline, members, cluster, overwrite)
        yield totals
        if job is None:
            return
        workers = cluster.workers(batch_requirements(pipeline, members, cluster.scratch))
    else:
        job = Job.prepare(pipeline, *members.pairs[0], cluster.scratch)
        workers = cluster.workers(job.requirements)
    alone = not members.batch and cluster.runs_without_cluster(job.requirements)
    yield _job_text(job, None if alone else cluster.config.cluster.kind, None if alone else workers)
    try:
        if script := workers and job_script(cluster.config, workers):
            yield f"\nThe script of each job:\n\n{printable(script)}"
    except BigenhanceError as error:
        yield f"\nThe script of each job cannot be shown: {printable(str(error))}"
    if not members.batch and _is_up_to_date(job, overwrite):
        yield f"\n{printable(str(job.output))} is up to date: run would do nothing"
    else:
        cluster.check_fit(job.requirements)


def _is_up_to_date(job: Job, overwrite: bool) -> bool:
    publishing.check_ours(job.plan.workspace)
    # Only a run may repair a half-published output, and until then its state is unknown.
    return not publishing.is_interrupted(job.plan.workspace) and bool(
        job.existing(overwrite).record
    )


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
    width = max(len(stage.name) for stage in job.stages)
    table = [f"{'stage':{width}}  {'tasks':>9}  {'memory per worker':>17}"]
    for stage in job.stages:
        memory = format_bytes(memory_needed([stage], threads))
        table.append(f"{stage.name:{width}}  {stage.tasks:9,}  {memory:>17}")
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
    return "\n\n".join([aligned(facts), "\n".join(table), aligned(totals)])


def _batch_text(
    pipeline: Pipeline, members: Members, cluster: Cluster, overwrite: bool
) -> tuple[str, Job | None]:
    """A batch's totals, and its most demanding job."""
    largest, pixels, size, files, done, faults = None, 0, 0, 0, 0, []
    for pair in members.pairs:
        try:
            job = Job.prepare(pipeline, *pair, cluster.scratch)
            if pools_over_batch(pipeline):  # only a run can tell whether the pool has changed
                pooled = pools.taken_by(read_record(job.output) or {})
                job = Job.prepare(pipeline, *pair, cluster.scratch, fixed=FixedStatistics(pooled))
            done += _is_up_to_date(job, overwrite)
        except (InputError, NoPermission) as error:
            faults.append(("will fail", message_of(error)))
            continue
        pixels += job.plan.frames * prod(job.plan.program.shape)
        size, files = size + job.plan.sink.size, files + job.files
        if largest is None or memory_needed(job.stages, 1) > memory_needed(largest.stages, 1):
            largest = job
    batch = f"{counted(len(members.pairs), 'image')}, {pixels / 1e6:,.1f} Mpx"
    rows = [
        ("batch", batch + (f"; {done:,} up to date" if done else "")),
        ("writes", _writes(files, size)),
        *(("notice", notice) for notice in members.notices),
        *faults,
    ]
    after = "\n\nThe image that needs the most memory:\n" if largest else ""
    return aligned(rows) + after, largest


def _writes(files: int, size: int) -> str:
    return f"{counted(files, 'file')}, up to {size:,} bytes ({format_bytes(size)})"
