"""Where work runs: in the calling thread, or on a cluster that starts when first needed."""

import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bigenhance._cluster.capacity import Workers, check_fit
from bigenhance._cluster.connect import Connection, connect, planned_workers, warn_of_default_client
from bigenhance._cluster.fingerprint import FileFingerprint
from bigenhance._cluster.progress import Progress, tracking
from bigenhance._config.cluster import Config, Local
from bigenhance._engine import allocator
from bigenhance._engine.digests import Listing
from bigenhance._engine.planning.memory import check_fit_here
from bigenhance._engine.planning.stages import Stage
from bigenhance._engine.runner import OnThreads, Runner
from bigenhance._errors import BigenhanceError
from bigenhance._storage import cache, storage
from bigenhance._storage.faults import retried

if TYPE_CHECKING:
    from bigenhance._cluster.checked_workers import CheckedWorkers

TYPICAL_TASK = 2**28  # bytes assumed, to size workers before any header is read
_WORTH_A_CLUSTER = 2**27  # bytes, for tasks that only read


@dataclass(frozen=True)
class Requirements:
    """What some work needs of its workers. Paths are keyed by phrases, such as "the input"."""

    stages: Sequence[Stage]
    reads: Mapping[str, Listing] = field(default_factory=dict)
    writes: Mapping[str, Path] = field(default_factory=dict)  # folders
    packages: Mapping[str, str] = field(default_factory=dict)  # versions of plugin steps' packages
    name: str = "run"  # keeps its token files apart from other work's in those folders
    small: bool = False  # whether it would be done before a cluster had started
    processes: bool = False  # whether its tasks hold Python's lock
    tolerant: bool = False  # as in ``OnCluster``
    resumes: bool = False

    @property
    def tasks(self) -> dict[str, int]:
        return {stage.name: stage.tasks for stage in self.stages}

    @property
    def remote(self) -> bool:
        """Whether tasks wait for an object store."""
        places = [*(files.root for files in self.reads.values()), *self.writes.values()]
        return not all(map(storage.is_local, places))


@dataclass(frozen=True)
class Session:
    """A host's workers, ready for one job."""

    runner: Runner
    progress: Progress
    describe: Callable[[], dict[str, Any]]  # for the record
    notices: Sequence[str] = ()  # those already shown to the user

    @property
    def has_local_processes(self) -> bool:
        """Whether the workers are other processes, all on this machine."""
        return not self.runner.in_process and self.describe()["kind"] == "local"


@dataclass(frozen=True)
class ThisThread:
    """A host that runs tasks in the calling thread."""

    description: dict[str, Any]
    shown: bool = False

    def check_fit(self, needs: Requirements) -> None:
        check_fit_here(needs.stages)

    @contextmanager
    def session(self, needs: Requirements) -> Iterator[Session]:
        with tracking(needs.tasks, self.shown) as progress:
            yield Session(OnThreads(1, progress), progress, self.description.copy)


class Cluster(ExitStack):
    def __init__(self, config: Config, client: Any = None, shown: bool = False) -> None:
        super().__init__()
        self.config, self.shown, self._client = config, shown, client
        self.shared = False  # whether the jobs of a batch share it
        self._started: tuple[Connection, CheckedWorkers] | None = None
        alone = asdict(Workers(1, 1, None, in_process=True))
        self._here = ThisThread({"kind": "local", "workers": alone}, shown)
        self.callback(cache.clear)

    @property
    def scratch(self) -> Path | None:
        return storage.locate(self.config.scratch) if self.config.scratch else None

    def runs_without_cluster(self, needs: Requirements) -> bool:
        """Whether the work is small, and nobody asked for a cluster."""
        return needs.small and self._unasked

    @property
    def _unasked(self) -> bool:
        return self.config.cluster == Local() and not (self._client or self._started)

    def workers(self, needs: Requirements) -> Workers | None:
        """The running or planned workers. None for someone else's cluster, until it is joined."""
        if self._started:
            return self._started[0].workers
        if self._client:
            return None
        return planned_workers(
            self.config, needs.stages, processes=needs.processes, remote=needs.remote
        )

    def check_fit(self, needs: Requirements) -> None:
        """Refuse work that cannot fit, without starting anything."""
        if self.runs_without_cluster(needs):
            self._here.check_fit(needs)
        elif workers := self.workers(needs):
            check_fit(needs.stages, workers)

    @contextmanager
    def session(self, needs: Requirements) -> Iterator[Session]:
        if self.runs_without_cluster(needs):
            with self._here.session(needs) as session:
                yield session
            return
        if self._unasked:
            warn_of_default_client()
        if self._unasked and (workers := self.workers(needs)) and workers.in_process:
            check_fit(needs.stages, workers)
            allocator.keep_freed_memory()
            with tracking(needs.tasks, self.shown) as progress:
                described = {"kind": "local", "workers": asdict(workers)}
                yield Session(OnThreads(workers.threads, progress), progress, described.copy)
            return
        with self._on_cluster(needs) as session:
            yield session

    @contextmanager
    def _on_cluster(self, needs: Requirements) -> Iterator[Session]:
        from bigenhance._cluster.runner import OnCluster  # which loads distributed

        connection, checked = self._start(needs)
        workers = connection.workers
        if not needs.tolerant:  # each task of a batch checks its own memory needs
            check_fit(needs.stages, workers)

        def describe() -> dict[str, Any]:
            queue = connection.queue
            return connection.description | ({"jobs": queue.jobs()} if queue else {})

        with _tokens(needs) as tokens:
            places = {**needs.reads, **tokens}
            seen = retried(
                lambda: {name: FileFingerprint.of(files) for name, files in places.items()}
            )
            checked.require(seen, needs.packages)
            with tracking(needs.tasks, self.shown) as progress:
                threads = workers.count * workers.threads
                runner = OnCluster(checked, progress, threads, needs.tolerant, needs.resumes)
                try:
                    yield Session(runner, progress, describe, checked.notices)
                except BaseException as error:
                    try:
                        if isinstance(error, Exception) and not isinstance(error, BigenhanceError):
                            checked.check_connected()
                    finally:
                        if needs.writes and not self.shared:
                            self.close()  # so that no task still writes when the lock is given up
                    raise

    @contextmanager
    def reading(
        self, size: int, places: Mapping[str, Listing], stage: Stage, *, batch: bool = False
    ) -> Iterator[Runner]:
        """A runner for read-only tasks: this thread, unless ``size`` bytes justify a cluster."""
        host = self if size > _WORTH_A_CLUSTER else self._here
        needs = Requirements([stage], places, processes=batch, tolerant=batch)
        if not batch:
            host.check_fit(needs)
        with host.session(needs) as session:
            yield session.runner

    def client(self) -> Any:
        """The client of the cluster, for work that is a dask collection."""
        return self._start(Requirements([Stage("solve", 1, TYPICAL_TASK)]))[0].client

    def _start(self, needs: Requirements) -> tuple[Connection, "CheckedWorkers"]:
        from bigenhance._cluster.checked_workers import CheckedWorkers

        if self._started is None:
            link = self.enter_context(connect(self.config, self.workers(needs), self._client))
            self._started = link, CheckedWorkers(link.client, link.wait, link.queue)
            self.callback(self._started[1].close)
        return self._started


@contextmanager
def _tokens(needs: Requirements) -> Iterator[dict[str, Listing]]:
    """Put a token file in each folder, to tell it from a worker's own folder of the same name."""
    start, own = f".bigenhance-{needs.name}-", uuid.uuid4().hex

    def put(folder: Path) -> Listing:
        storage.write_bytes(folder / f"{start}{own}", b"")
        return Listing(folder, {f"{start}{own}": (0, "")})

    try:
        yield {what: retried(partial(put, folder)) for what, folder in needs.writes.items()}
    finally:
        for folder in needs.writes.values():
            with suppress(OSError):
                for name in storage.entries(folder):  # those of killed runs too
                    if name.startswith(start):
                        storage.remove(folder / name)
