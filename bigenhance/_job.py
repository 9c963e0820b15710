"""One input to one output: check, plan, execute, record."""

import logging
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bigenhance._engine import guards
from bigenhance._engine.digests import Listing, digest_of_lines
from bigenhance._engine.execute import Outcome, execute
from bigenhance._engine.failures import worded
from bigenhance._engine.journal import retried
from bigenhance._engine.manifests import algorithms, write_manifests
from bigenhance._engine.plan import Plan, Request, Stage, frame_numbers, make_plan
from bigenhance._engine.runner import InThread, Runner
from bigenhance._engine.surveys import border_notice
from bigenhance._errors import BigenhanceError, InputError
from bigenhance._formats import open_source, storage
from bigenhance._formats.base import Options, Source
from bigenhance._pipeline import record
from bigenhance._pipeline.existing import finished_before
from bigenhance._pipeline.model import Pipeline
from bigenhance._progress import Progress, tracking

_KEPT = "The finished work is kept: run the same command to go on"
_log = logging.getLogger("bigenhance")


@dataclass(frozen=True)
class Site:
    """Where a job runs, once that is ready."""

    runner: Runner
    progress: Progress
    description: dict[str, Any]
    notices: Sequence[str] = ()


SiteFor = Callable[["Job"], AbstractContextManager[Site]]


@dataclass(frozen=True)
class Job:
    """A run that passed every check on its arguments, and has touched nothing."""

    pipeline: Pipeline
    plan: Plan
    read: Listing
    stages: list[Stage]

    @classmethod
    def prepare(cls, pipeline: Pipeline, source: Path, target: Path, scratch: Path | None) -> "Job":
        opened = retried(lambda: open_source(source, pipeline.input.selection))
        read, target = retried(lambda: Listing.of_source(opened)), _frames_named(opened, target)
        keys = pipeline.input.model_copy(update={"path": str(source)})
        written = pipeline.output.model_copy(update={"path": str(target)})
        pipeline = pipeline.model_copy(update={"input": keys, "output": written})
        # Work is resumed only by a run that would give the same bits.
        deciding = (
            record.pipeline_hash(pipeline),
            str(source),
            read.fingerprint,
            str(record.software()),
        )
        identity = digest_of_lines(deciding)[:20]
        request = Request(
            steps=pipeline.steps,
            output=target,
            identity=identity,
            tile=written.tile,
            dtype=written.dtype,
            limits=keys.range,
            nodata=keys.nodata,
            scratch=scratch,
            region=keys.region,
            window=pipeline.temporal.window,
            cuts=pipeline.temporal.cuts,
            options=Options(written.bits, written.pyramid, written.quality),
        )
        plan = make_plan(opened, request)
        guards.check_apart(opened, plan.workspace)
        guards.check_writable(target)
        return cls(
            pipeline,
            plan,
            read,
            [Stage("input-digest", len(read.batches()), 2**24), *plan.stages()],
        )

    @property
    def output(self) -> Path:
        return self.plan.workspace.output

    @property
    def notices(self) -> list[str]:
        plan = self.plan
        notices = [*plan.source.notices, *plan.sink.notices]
        if plan.request.window > 1 and plan.frames == 1:
            notices.append(
                "temporal does nothing to one image; for a reel, set input.sequence: true"
            )
        return notices

    @property
    def many_small_frames(self) -> bool:
        """Whether the work is bound by Python's lock, and long enough to repay more processes."""
        return self.plan.small_frames and self.plan.frames > 100

    @property
    def files(self) -> int:
        return self.plan.sink.files + len(self._algorithms) * bool(self.plan.output_files)

    @property
    def tasks(self) -> dict[str, int]:
        """How many each stage has."""
        return {stage.name: stage.tasks for stage in self.stages}

    @property
    def _algorithms(self) -> tuple[str, ...]:
        return algorithms(self.pipeline.output.md5)

    def run(
        self,
        site: SiteFor,
        overwrite: bool,
        notify: Callable[[str], None] = _log.warning,
    ) -> tuple[record.Record, bool]:
        """The output's record, and whether this run wrote it. ``site`` is asked only if needed."""
        workspace = self.plan.workspace

        def earlier() -> record.Record | None:
            return retried(
                lambda: finished_before(self.output, self.pipeline, self.read, overwrite)
            )

        # An interrupted run may have left its output half moved; claiming completes that.
        if not storage.exists(workspace.folder) and (found := earlier()):
            return found, False
        opening = site(self)
        with workspace.claimed() as publish:
            if found := earlier():
                return found, False
            notices = [*self.notices, *self._absent_chunks()]
            for notice in notices:
                notify(notice)
            workspace.begin()
            with _resumable(), opening as ready:
                result = self._carry_out(ready, notices, notify)
            try:
                earlier()  # a run may last all night: the name must still be free, or ours
            except InputError as error:
                raise BigenhanceError(f"{error}. {_KEPT}") from None
            retried(publish)
        return result, True

    def _absent_chunks(self) -> list[str]:
        source = self.plan.source
        absent, total = retried(source.absent_chunks)
        count = f"{absent:,} of the input's {total:,} chunks are not stored"
        if absent and self.pipeline.input.absent_chunks == "error":
            raise InputError(f"{source.path}: {count}, and input.absent_chunks is 'error'")
        advice = "they read as the fill value. To refuse that, set input.absent_chunks: error"
        return [f"{count}; {advice}"] if absent else []

    def _carry_out(
        self, site: Site, notices: list[str], notify: Callable[[str], None]
    ) -> record.Record:
        run_id, started = str(uuid.uuid4()), record.now()
        outcome = execute(self.plan, self.read, run_id, site.runner, self._algorithms)
        plan = outcome.plan
        if retried(lambda: Listing.of_source(plan.source)) != self.read:
            raise InputError(f"{plan.source.path} changed during the run; no output was kept")
        peaks = [frame.peak for frame in outcome.frames if frame.peak is not None]
        spans = [frame.span for frame in outcome.frames]
        later = [*site.notices, *plan.program.decoder.notices(spans, max(peaks, default=None))]
        later += _warnings(outcome)
        if plan.request.region == "auto":
            later.append(border_notice(plan.region, plan.whole))
        for notice in later:
            notify(notice)

        def seal() -> record.Record:
            plan.workspace.tidy()
            run = {
                "cluster": site.description,
                "stages": site.progress.stages(),
                "notices": notices + later,
            }
            result = record.build(
                self.pipeline, outcome, self.read, run_id=run_id, started=started, **run
            )
            plan.sink.seal(result)
            write_manifests(plan.workspace.staged, outcome.file_digests)
            return result

        return retried(seal)


@contextmanager
def in_thread(job: Job, description: dict[str, Any], shown: bool = False) -> Iterator[Site]:
    """The calling thread as a job's site. ``description`` is for the record."""
    with tracking(job.tasks, shown) as progress:
        yield Site(InThread(progress), progress, description)


def _warnings(outcome: Outcome) -> Iterator[str]:
    """One for each step that has any. The record has each frame's own."""
    numbers = frame_numbers(outcome.plan.source)
    for notes in zip(*(frame.notes for frame in outcome.frames), strict=True):
        found = [
            (n, own["warning"]) for n, own in zip(numbers, notes, strict=True) if own.get("warning")
        ]
        if found and len(numbers) == 1:
            yield found[0][1]
        elif found:
            yield "{:,} of {:,} frames have a warning; in frame {}, {}".format(
                len(found), len(numbers), *found[0]
            )


def _frames_named(source: Source, target: Path) -> Path:
    """For a reel, ``{stem}`` or a bare folder in the output keeps the frames' own names."""
    if source.pattern is None:
        return target
    if source.pattern.count("%") > 1 and "%" not in target.name:
        raise InputError(
            f"{source.path}: the frames' names have a '%'; give -o a pattern of its own"
        )
    suffix = Path(source.parts[0]).suffix.lower().replace(".cin", ".dpx")  # Cineon is not written
    if not target.suffix and "{" not in target.name:
        target /= "{name}"
    return target.with_name(
        target.name.replace("{name}", "{stem}" + suffix).replace("{stem}", source.pattern)
    )


@contextmanager
def _resumable() -> Iterator[None]:
    """Tell the user that a failed run's work is kept."""
    try:
        with worded():
            yield
    except InputError:
        raise
    except BigenhanceError as error:
        error.args = (f"{error}. {_KEPT}",)
        raise
