"""Solves a pipeline on an input, on a cluster if need be, and writes no output."""

import tempfile
import uuid
import weakref
from collections.abc import Sequence
from dataclasses import replace
from math import prod
from pathlib import Path

from bigenhance._cluster.hosts import Cluster, Requirements
from bigenhance._config.pipeline import Pipeline
from bigenhance._engine.checkpoints import Pinned
from bigenhance._engine.digests import Listing
from bigenhance._engine.solving import Solved, solve
from bigenhance._engine.sweeps import Work
from bigenhance._formats.base import Source
from bigenhance._jobs.job import SMALL, named_listings
from bigenhance._jobs.request import NOTHING_FIXED, FixedStatistics, plan_of, region_notices
from bigenhance._outputs.record import step_packages
from bigenhance._storage import storage


def solve_source(
    source: Source,
    read: Listing | None,
    pipeline: Pipeline,
    cluster: Cluster,
    only: Sequence[int] | None = None,
    fixed: FixedStatistics = NOTHING_FIXED,
) -> tuple[Solved, list[str]]:
    """The result, for all frames or those in ``only``, and notices. ``read`` lists its files.

    An input that cannot be read by window is unpacked to scratch, which lasts as the result does.
    """
    scratch = (cluster.scratch or Path(tempfile.gettempdir())) / f"bigenhance-{uuid.uuid4().hex}"
    plan = plan_of(source, pipeline, fixed, scratch=scratch)
    if plan.unpacking is None:
        plan = replace(plan, request=replace(plan.request, scratch=None))
    needs = Requirements(
        plan.stages(),
        reads=({"the input": read} if read else {}) | named_listings(pipeline),
        writes={"the scratch folder": scratch} if plan.unpacking else {},
        packages=step_packages(pipeline),
        small=plan.tiles == plan.frames == 1 and prod(plan.whole.shape) <= SMALL,
    )
    try:
        with cluster.session(needs) as session:
            work = Work(session.runner, Pinned(read.versions(source)) if read else None)
            solved = solve(plan, work, only)
            found = solved.solve_frames(work, solved.holdable if only is None else only)
    except BaseException:
        if plan.unpacking:
            storage.remove(scratch)
        raise
    if plan.unpacking:
        weakref.finalize(solved, storage.remove, scratch)
    return solved, [*plan.source.notices, *region_notices(pipeline, solved.plan), *found]
