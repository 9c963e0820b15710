"""One input to one output: check, plan, execute, record."""

import logging
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from math import prod
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from dask.base import tokenize

from bigenhance._cluster.hosts import Cluster, Requirements, Session, ThisThread
from bigenhance._config.hashing import pipeline_hash
from bigenhance._config.named_files import check_contents
from bigenhance._config.pipeline import Pipeline
from bigenhance._engine import solving
from bigenhance._engine.checkpoints import holding, holds_work
from bigenhance._engine.digests import Listing, open_listed
from bigenhance._engine.execute import Outcome, absent_notice, execute, video_copy
from bigenhance._engine.finishing import reading_stages
from bigenhance._engine.planning.plan import RunPlan, frame_numbers, plan_run
from bigenhance._engine.planning.stages import Stage
from bigenhance._engine.workspace import Workspace, of_output
from bigenhance._errors import BigenhanceError, InputError
from bigenhance._formats.base import Options, Source
from bigenhance._formats.record import companions
from bigenhance._formats.sequence.names import is_pattern
from bigenhance._jobs.request import (
    NOTHING_FIXED,
    FixedStatistics,
    region_notices,
    request_of,
    with_cuts,
)
from bigenhance._outputs import guards, pools, publishing, record
from bigenhance._outputs.existing import Existing, Overwrite, check_existing
from bigenhance._outputs.manifests import algorithms, write_manifests
from bigenhance._outputs.staleness import Wanted
from bigenhance._storage import storage
from bigenhance._storage.digests import digest_of_lines
from bigenhance._storage.faults import as_user_errors, retried
from bigenhance._storage.receipts import Receipt
from bigenhance._storage.versions import InputChanged

SMALL = 2**22  # pixels: a single tile of this many is done before a cluster would have started
_MOST_BUILT_APART = 2**28  # bytes of an output: for a larger one, resuming is worth its requests
_MOST_STRETCHES = 6  # in a notice
_BRIEF = 2**20  # pixels: a frame of fewer spends much of its time in Python
_log = logging.getLogger("bigenhance")


@dataclass(frozen=True)
class _Built:
    """A new output that is whole, but not yet published."""

    record: dict[str, Any]
    files: dict[str, Receipt]
    workspace: Workspace


@dataclass(frozen=True)
class Job:
    """A run that passed every check on its arguments, and has touched nothing."""

    pipeline: Pipeline
    plan: RunPlan
    read: Listing
    stages: list[Stage]
    origin: dict[str, str]  # the input, pipeline and software, which must match to resume work
    fixed: FixedStatistics

    @classmethod
    @storage.snapshot(fresh=True)
    def prepare(
        cls,
        pipeline: Pipeline,
        source: Path,
        target: Path,
        scratch: Path | None,
        is_array: bool = False,
        fixed: FixedStatistics = NOTHING_FIXED,
    ) -> "Job":
        """Plan and check a job. ``is_array`` means that the source is an array's temporary copy."""
        opened, read = retried(lambda: open_listed(source, pipeline.input.selection))
        opened = replace(opened, format="array") if is_array else opened
        target = _frames_named(opened, target)
        opened, pipeline = with_cuts(opened, pipeline)
        keys = pipeline.input.model_copy(update={"path": str(source)})
        written = pipeline.output.model_copy(update={"path": str(target)})
        pipeline = pipeline.model_copy(update={"input": keys, "output": written})
        origin = {
            "input": digest_of_lines([str(source), _input_identity(opened, read)]),
            "pipeline": pipeline_hash(pipeline),
            "software": str(record.software(pipeline)),
        }
        if fixed.pooled or fixed.region:
            origin["statistics"] = tokenize(fixed)
        check_contents(pipeline.named_files)
        workspace = Workspace(target, digest_of_lines(origin.values())[:20], scratch)
        options = Options(
            written.bits, written.pyramid, written.quality, written.frame_rate, written.compression
        )
        plan = plan_run(opened, request_of(pipeline, fixed), workspace, options)
        guards.check_apart(opened, plan.workspace)
        guards.check_unlinked(read, plan.workspace)
        guards.check_named(named_listings(pipeline).values(), plan.workspace)
        guards.check_writable(target)
        stages = plan.stages() + reading_stages(plan, algorithms(pipeline.output.md5))
        if not plan.hashes_frames:
            hashing = Stage("input-digest", len(read.batches()), 2**24)
            stages.insert(len(stages) if plan.hashes_input_last else 0, hashing)
        return cls(pipeline, plan, read, stages, origin, fixed)

    @property
    def output(self) -> Path:
        return self.plan.workspace.output

    @property
    def notices(self) -> list[str]:
        plan = self.plan
        notices = [*plan.source.notices, *plan.sink.notices]
        if plan.frames == 1 and (idle := for_reels(self.pipeline)):
            notices.append(
                f"{idle} does nothing to one image; for a reel, set input.sequence: true"
            )
        if plan.frames == 1 and plan.program.exchanges:
            notices.append("no image that was pooled has as many channels, so it is measured alone")
        return notices

    @property
    def requirements(self) -> Requirements:
        plan, workspace = self.plan, self.plan.workspace
        scratch = {"the scratch folder": workspace.all_scratch} if workspace.elsewhere else {}
        return Requirements(
            self.stages,
            reads={"the input": self.read, **named_listings(self.pipeline)},
            writes={"the output's folder": workspace.folder} | scratch,
            small=plan.tiles == plan.frames == 1 and prod(plan.whole.shape) <= SMALL,
            # Many small frames are bound by Python's lock for long enough to repay more processes.
            processes=plan.whole_frames and plan.frames > 100 and prod(plan.whole.shape) < _BRIEF,
            resumes=True,
            packages=record.step_packages(self.pipeline),
        )

    @property
    def files(self) -> int:
        return self.plan.sink.files + len(self._algorithms) * bool(self.plan.output_files)

    @property
    def _algorithms(self) -> tuple[str, ...]:
        return algorithms(self.pipeline.output.md5)

    @property
    def wanted(self) -> Wanted:
        return Wanted.of(self.pipeline, self.read, pools.of_batch(self.plan))

    def existing(self, overwrite: Overwrite, known: Existing | None = None) -> Existing:
        """Check the files already at the output's names, and refuse any that are in the way."""
        return retried(lambda: check_existing(self.output, self.wanted, overwrite, known))

    def existing_unlocked(self, overwrite: Overwrite) -> Existing | None:
        """``existing``, if that may show, without the lock, that there is nothing to do."""
        if overwrite is True or retried(lambda: storage.exists(self.plan.workspace.folder)):
            return None  # it may be half published, which ``publishing.claimed`` repairs
        return self.existing(overwrite)

    def run(
        self,
        host: Cluster | ThisThread,
        overwrite: Overwrite,
        notify: Callable[[str], None] = _log.warning,
        run_id: str | None = None,
        is_due: bool = False,
    ) -> tuple[record.Record, bool]:
        """The output's record, and whether this run wrote it.

        ``is_due`` means that the caller has just judged the output, and found work to do.
        """
        workspace = self.plan.workspace
        seen = None if is_due else self.existing_unlocked(overwrite)
        if seen and seen.record:
            if seen.notice:
                notify(f"{self.output.name}: {seen.notice}")
            return seen.record, False
        host.check_fit(self.requirements)
        run_id = run_id or str(uuid.uuid4())
        if self._is_built_apart(host) and (old := self._if_no_workspace(overwrite, seen)):
            if old.record:
                return old.record, False
            with self._apart() as local:
                built = local._build(host, run_id, notify)
                with publishing.claimed(workspace, unused=True) as check_held:
                    return self._publish(built, overwrite, old, check_held)
        with publishing.claimed(workspace) as check_held:
            if (old := self.existing(overwrite, seen)).record:
                return old.record, False
            with _resumable(workspace):
                built = self._build(host, run_id, notify)
                return self._publish(built, overwrite, old, check_held)

    def _is_built_apart(self, host: Cluster | ThisThread) -> bool:
        """Whether a small output for an object store is built on this machine's disk."""
        if storage.is_local(self.output) or is_pattern(self.output):
            return False
        is_here = isinstance(host, ThisThread) or host.runs_without_cluster(self.requirements)
        return is_here and self.plan.sink.size <= _MOST_BUILT_APART

    def _if_no_workspace(self, overwrite: Overwrite, known: Existing | None) -> Existing | None:
        """``existing``, unless another run is at work or has left something to repair."""
        names = self.output, *companions(self.output)
        with storage.snapshot(fresh=True):
            is_free = retried(lambda: not any(map(storage.exists, names)))
            if retried(lambda: storage.exists(self.plan.workspace.folder)):
                return None
        return Existing({}) if is_free else self.existing(overwrite, known)

    @contextmanager
    def _apart(self) -> Iterator["Job"]:
        """This job, with a temporary folder as its workspace."""
        plan, scratch = self.plan, self.plan.workspace.elsewhere
        parent = scratch if scratch and storage.is_local(scratch) and scratch.is_dir() else None
        with TemporaryDirectory(prefix="bigenhance-", dir=parent) as folder:
            workspace = replace(plan.workspace, elsewhere=None, temporary=Path(folder))
            yield replace(self, plan=plan_run(plan.source, plan.request, workspace, plan.options))

    def _publish(
        self, built: _Built, overwrite: Overwrite, old: Existing, check_held: Callable[[], None]
    ) -> tuple[record.Record, bool]:
        try:  # a run may last all night: the name must still be free, or ours
            old = self.existing(overwrite, old)
        except InputError as error:
            raise BigenhanceError(str(error)) from None
        if old.record:
            built.workspace.discard()
            return old.record, False
        retried(check_held)
        local = built.workspace.new if built.workspace.temporary else None
        publishing.publish(self.plan.workspace, built.files, list(old.files), local)
        return built.record, True

    def _check_chunks(self) -> None:
        source, refused = self.plan.source, self.pipeline.input.absent_chunks == "error"
        if refused and (absent := absent_notice(*retried(source.absent_chunks))):
            raise InputError(f"{source.path}: {absent}, and input.absent_chunks is 'error'")

    def _check_unchanged(self) -> None:
        source = self.plan.source
        if retried(lambda: Listing.of_source(source)) != self.read:
            if source.pattern:
                raise BigenhanceError(f"frames of {source.path} changed during the run") from None
            self.plan.workspace.discard()
            message = f"{source.path} changed during the run, so its work is discarded"
            raise InputError(message) from None
        try:
            check_contents(self.pipeline.named_files)
        except InputError as error:
            self.plan.workspace.discard()
            raise InputError(
                f"{error}. That was during the run, so its work is discarded"
            ) from None

    def _build(
        self, host: Cluster | ThisThread, run_id: str, notify: Callable[[str], None]
    ) -> _Built:
        self._check_chunks()
        notices = self.notices
        for notice in notices:
            notify(notice)

        def tell(notice: str) -> None:
            if notice not in notices:  # a run starts again if it loses its workers
                notices.append(notice)
                notify(notice)

        with holding(self.pipeline.script_classes), host.session(self.requirements) as session:
            for notice in retried(lambda: [*self.plan.workspace.begin(self.origin)]):
                tell(notice)
            return self._build_on(session, run_id, notices, tell)

    def _build_on(
        self, session: Session, run_id: str, notices: list[str], tell: Callable[[str], None]
    ) -> _Built:
        started = record.now()
        try:
            with video_copy(self.plan, self.read, session.has_local_processes) as copy:
                given = self.plan, self.read, session.runner, self._algorithms
                outcome = execute(*given, tell, copy)
        except (InputError, InputChanged):  # a file that is being overwritten looks damaged
            self._check_unchanged()
            raise
        plan, workspace = outcome.plan, self.plan.workspace
        with storage.snapshot(fresh=True):  # the record takes in any record beside the input
            self._check_unchanged()
            found = dict(enumerate(frame.findings for frame in outcome.frames))
            said = solving.notices(plan, found) + region_notices(self.pipeline, plan)
            for notice in said + _stock_notices(outcome):
                tell(notice)
            run = {
                "run_id": run_id,
                "started": started,
                "cluster": session.describe(),
                "stages": session.progress.stages(),
                "notices": [*notices, *session.notices],
                "pool": self.fixed.pool,
            }
            result = retried(lambda: record.build(self.pipeline, outcome, self.read, **run))

        def seal() -> None:
            plan.sink.seal(result)
            write_manifests(workspace.staged, outcome.file_digests)

        sealed = retried(lambda: workspace.writing(seal))
        return _Built(result, outcome.files | of_output(sealed.files), workspace)


def named_listings(pipeline: Pipeline) -> dict[str, Listing]:
    """The files that a pipeline names, keyed as ``Requirements.reads`` is."""
    paths = [storage.locate(named.file) for named in pipeline.named_files]
    return retried(
        lambda: {f"the pipeline's file {n}": Listing.of(path) for n, path in enumerate(paths, 1)}
    )


def for_reels(pipeline: Pipeline) -> str | None:
    """The name of a part of the pipeline that acts only between neighbouring frames."""
    if pipeline.temporal.window > 1:
        return "temporal"
    return next((step.name for step in pipeline.steps if step.compares_frames), None)


def _input_identity(source: Source, read: Listing) -> str:
    """What must stay for any work to be kept. Each frame of a sequence guards its own work."""
    if source.pattern is None:
        return read.fingerprint
    return digest_of_lines([storage.real(read.root), repr(source.header), *read.files])


def _stock_notices(outcome: Outcome) -> list[str]:
    each = [frame.statistics for frame in outcome.frames]
    stretches = record.stock_stretches(frame_numbers(outcome.plan.source), each)
    if {own.stock for own in stretches} <= {1}:
        return []
    if len(each) == 1:
        return ["unfade leaves this image as it is: it seems blank, black-and-white or tinted"]
    listed = [
        f"frames {first} to {last} are {f'of stock {stock}' if stock else 'left as they are'}"
        for (first, last), stock in stretches[:_MOST_STRETCHES]
    ]
    if more := len(stretches) - len(listed):
        listed.append(f"and the record has {more:,} more")
    return [
        "unfade grades each stock alone, and not leader, black-and-white or tinted film: "
        f"{', '.join(listed)}. To change that, list the frames in shots"
    ]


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
def _resumable(workspace: Workspace) -> Iterator[None]:
    """Tell the user that a failed run's work is kept."""
    try:
        with as_user_errors():
            yield
    except BigenhanceError as error:
        with suppress(OSError):
            if not isinstance(error, InputError) and holds_work(workspace):
                kept = "The finished work is kept: run the same command to go on"
                error.args = (f"{error}\n{kept}" if "\n" in str(error) else f"{error}. {kept}",)
        raise
