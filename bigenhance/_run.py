"""A run from file to file: check, plan, execute, record."""

import logging
import os
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from bigenhance._engine import capacity, guards
from bigenhance._engine.capacity import Workers
from bigenhance._engine.digests import Listing
from bigenhance._engine.execute import execute
from bigenhance._engine.plan import Plan, Request, Stage, make_plan
from bigenhance._engine.samples import range_notice
from bigenhance._errors import BigenhanceError, InputError, worded
from bigenhance._formats import open_source
from bigenhance._formats.base import Selection
from bigenhance._numerics.tiles import Span
from bigenhance._pipeline import record
from bigenhance._pipeline.existing import finished_before
from bigenhance._pipeline.load import load_config, load_pipeline, split_overrides
from bigenhance._pipeline.model import Config, Local, Pipeline
from bigenhance._progress import tracking

_log = logging.getLogger("bigenhance")
_Path = str | os.PathLike[str]


def run(
    pipeline: _Path | Mapping[str, Any],
    input: _Path | None = None,
    output: _Path | None = None,
    *,
    config: _Path | Mapping[str, Any] | None = None,
    set: Sequence[str] = (),
    overwrite: bool = False,
    progress: bool = False,
) -> dict[str, Any]:
    """Run a pipeline on a dask cluster, as ``bigenhance run`` does.

    Parameters
    ----------
    pipeline, config
        A YAML file, the name of a shipped one, or a mapping with the same keys. With no config,
        a cluster is started on this machine.
    input, output
        In place of the pipeline's ``input.path`` and ``output.path``.
    set
        Changes to either, each as ``KEY=VALUE``.
    overwrite
        Replace an earlier output of bigenhance. Nothing else is ever replaced.
    progress
        Show progress on stderr.

    Returns
    -------
    dict
        The output's provenance record.

    Raises
    ------
    InputError
        For a bad argument, pipeline, config or input.
    BigenhanceError
        When the run fails for another reason.
    """
    with worded():
        job = prepare(pipeline, input, output, config, set)
        if earlier := job.finished_before(overwrite):
            _log.info("%s is up to date: nothing to do", job.plan.workspace.output)
            return earlier
        if job.workers:
            capacity.check_fit(job.stages, job.workers)
        with job.plan.workspace.claimed():
            # Another run may have finished while this one was planning.
            return job.finished_before(overwrite) or _carry_out(job, progress)


@dataclass(frozen=True)
class Job:
    """A run that passed every check on its arguments, and has touched nothing."""

    pipeline: Pipeline
    config: Config
    plan: Plan
    read: Listing
    stages: list[Stage]
    workers: Workers | None  # to be started; None when the cluster is someone else's

    @property
    def notices(self) -> list[str]:
        return [*self.plan.source.notices, *self.plan.sink.notices]

    def finished_before(self, overwrite: bool) -> record.Record | None:
        return finished_before(self.plan.workspace.output, self.pipeline, self.read, overwrite)


def prepare(
    pipeline: _Path | Mapping[str, Any],
    input: _Path | None,
    output: _Path | None,
    config: _Path | Mapping[str, Any] | None,
    overrides: Sequence[str],
) -> Job:
    changes = split_overrides([overrides] if isinstance(overrides, str) else overrides)
    asked, where = load_pipeline(pipeline, changes[0]), load_config(config, changes[1])
    source = _location(input, asked.input.path, "input", "-i")
    target = _location(output, asked.output.path, "output", "-o")
    keys = asked.input.model_copy(update={"path": str(source)})
    written = asked.output.model_copy(update={"path": str(target)})
    asked = asked.model_copy(update={"input": keys, "output": written})

    opened = open_source(source, Selection(keys.variable, keys.dims, keys.alpha_channel))
    scratch = Path(where.scratch) if where.scratch else None
    request = Request(
        asked.steps, target, written.tile, written.dtype, keys.range, keys.nodata, scratch
    )
    plan = make_plan(opened, request)
    guards.check_apart(source, plan.workspace)
    guards.check_writable(target)

    read = Listing.of(source, opened.parts)
    stages = [Stage("input-digest", len(read.batches()), 2**20), *plan.stages()]
    workers = None
    if isinstance(cluster := where.cluster, Local):
        sizes = cluster.workers, cluster.threads_per_worker, cluster.memory_per_worker
        workers = capacity.size_local(stages, *sizes)
    return Job(asked, where, plan, read, stages, workers)


def _location(given: _Path | None, written: str | None, key: str, flag: str) -> Path:
    text = written if given is None else os.fspath(given)
    if not text:
        raise InputError(f"there is no {key}: give {flag}, or {key}.path in the pipeline")
    if "://" in text:
        raise InputError(f"{record.without_secrets(text)}: the {key} must be a path, not a URL")
    path = Path(text).expanduser().absolute()
    # Not abspath: "link/.." is the parent of what the link points to.
    return path.resolve() if ".." in path.parts else path


def _carry_out(job: Job, shown: bool) -> record.Record:
    from bigenhance._engine import cluster
    from bigenhance._engine.runner import run_graphs

    run_id, started, keys = str(uuid.uuid4()), record.now(), job.config.cluster
    notices = job.notices
    for notice in notices:
        _log.warning(notice)
    if isinstance(keys, Local):
        assert job.workers
        opening, place = cluster.local_client(job.workers, keys.dashboard_port), {}
    else:
        opening = cluster.scheduler_client(keys.address)
        place = {"address": record.without_secrets(keys.address)}

    with opening as client:
        workers = job.workers or cluster.workers_of(client)
        capacity.check_fit(job.stages, workers)
        if find_spec("bokeh"):
            _log.info("dashboard: %s", client.dashboard_link)
        with tracking({stage.name: stage.tasks for stage in job.stages}, shown) as progress:
            runner = partial(run_graphs, client, progress.advance)
            outcome = execute(job.plan, job.read, run_id, runner)

    plan = outcome.plan
    if Listing.of(plan.source.path, plan.source.parts).fingerprint != job.read.fingerprint:
        raise BigenhanceError(f"{plan.source.path} changed during the run; no output was kept")
    spans = [frame.span for frame in outcome.frames if frame.span != Span()]
    if plan.program.decoder.needs_survey and spans:
        notices.append(range_notice(spans))
        _log.warning(notices[-1])
    result = record.build(
        job.pipeline,
        outcome,
        job.read,
        run_id=run_id,
        started=started,
        cluster={"kind": keys.kind, **place, "workers": asdict(workers)},
        stages=[
            {"name": name, "tasks": progress.done[name], "seconds": round(seconds, 3)}
            for name, seconds in progress.seconds.items()
        ],
        notices=notices,
    )
    plan.sink.seal(result)
    plan.workspace.publish()
    _log.info("wrote %s", plan.workspace.output)
    return result
