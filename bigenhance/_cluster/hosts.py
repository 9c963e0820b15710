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
from bigenhance._cluster.glance import Glance
from bigenhance._cluster.progress import Progress, tracking
from bigenhance._config.cluster import Config, Local
from bigenhance._engine import allocator
from bigenhance._engine.digests import Listing
from bigenhance._engine.planning.memory import check_fit_here
from bigenhance._engine.planning.stages import Stage
from bigenhance._engine.runner import InThread, Runner
from bigenhance._engine.threads import OnThreads
from bigenhance._errors import BigenhanceError
from bigenhance._storage import storage
from bigenhance._storage.retries import retried

if TYPE_CHECKING:
    from bigenhance._cluster.crew import Crew

_WORTH_A_CLUSTER = 2**27  # bytes, for tasks that only read


@dataclass(frozen=True)
class Demand:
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


@dataclass(frozen=True)
class Site:
    """A host's workers, ready for one job."""

    runner: Runner
    progress: Progress
    describe: Callable[[], dict[str, Any]]  # for the record
    notices: Sequence[str] = ()  # those already shown to the user


@dataclass(frozen=True)
class ThisThread:
    """A host that runs tasks in the calling thread."""

    description: dict[str, Any]
    shown: bool = False

    def check_fit(self, demand: Demand) -> None:
        check_fit_here(demand.stages)

    @contextmanager
    def site(self, demand: Demand) -> Iterator[Site]:
        with tracking(demand.tasks, self.shown) as progress:
            yield Site(InThread(progress), progress, self.description.copy)


class Cluster(ExitStack):
    def __init__(self, config: Config, client: Any = None, shown: bool = False) -> None:
        super().__init__()
        self.config, self.shown, self._client = config, shown, client
        self.shared = False  # whether the jobs of a batch share it
        self._started: tuple[Connection, Crew] | None = None
        alone = asdict(Workers(1, 1, None, in_process=True))
        self._here = ThisThread({"kind": "local", "workers": alone}, shown)

    @property
    def scratch(self) -> Path | None:
        return storage.locate(self.config.scratch) if self.config.scratch else None

    def runs_without_cluster(self, demand: Demand) -> bool:
        """Whether the work is small, and nobody asked for a cluster."""
        return demand.small and self._unasked

    @property
    def _unasked(self) -> bool:
        return self.config.cluster == Local() and not (self._client or self._started)

    def workers(self, demand: Demand) -> Workers | None:
        """The running or planned workers. None for someone else's cluster, until it is joined."""
        if self._started:
            return self._started[0].workers
        if self._client:
            return None
        return planned_workers(self.config, demand.stages, processes=demand.processes)

    def check_fit(self, demand: Demand) -> None:
        """Refuse work that cannot fit, without starting anything."""
        if self.runs_without_cluster(demand):
            self._here.check_fit(demand)
        elif workers := self.workers(demand):
            check_fit(demand.stages, workers)

    @contextmanager
    def site(self, demand: Demand) -> Iterator[Site]:
        if self.runs_without_cluster(demand):
            with self._here.site(demand) as site:
                yield site
            return
        if self._unasked:
            warn_of_default_client()
        if self._unasked and (workers := self.workers(demand)) and workers.in_process:
            check_fit(demand.stages, workers)
            allocator.keep_freed_memory()
            with tracking(demand.tasks, self.shown) as progress:
                described = {"kind": "local", "workers": asdict(workers)}
                yield Site(OnThreads(progress, workers.threads), progress, described.copy)
            return
        with self._on_cluster(demand) as site:
            yield site

    @contextmanager
    def _on_cluster(self, demand: Demand) -> Iterator[Site]:
        from bigenhance._cluster.runner import OnCluster  # which loads distributed

        connection, crew = self._start(demand)
        workers = connection.workers
        if not demand.tolerant:  # each task of a batch checks its own memory needs
            check_fit(demand.stages, workers)

        def describe() -> dict[str, Any]:
            queue = connection.queue
            return connection.description | ({"jobs": queue.jobs()} if queue else {})

        with _tokens(demand) as tokens:
            places = {**demand.reads, **tokens}
            seen = retried(lambda: {name: Glance.of(files) for name, files in places.items()})
            crew.require(seen, demand.packages)
            with tracking(demand.tasks, self.shown) as progress:
                threads = workers.count * workers.threads
                runner = OnCluster(crew, progress, threads, demand.tolerant, demand.resumes)
                try:
                    yield Site(runner, progress, describe, crew.notices)
                except BaseException as error:
                    try:
                        if isinstance(error, Exception) and not isinstance(error, BigenhanceError):
                            crew.check_connected()
                    finally:
                        if demand.writes and not self.shared:
                            self.close()  # so that no task still writes when the lock is given up
                    raise

    @contextmanager
    def reading(
        self, size: int, places: Mapping[str, Listing], stage: Stage, *, batch: bool = False
    ) -> Iterator[Runner]:
        """A runner for read-only tasks: this thread, unless ``size`` bytes justify a cluster."""
        host = self if size > _WORTH_A_CLUSTER else self._here
        demand = Demand([stage], places, processes=batch, tolerant=batch)
        if not batch:
            host.check_fit(demand)
        with host.site(demand) as site:
            yield site.runner

    def _start(self, demand: Demand) -> tuple[Connection, "Crew"]:
        from bigenhance._cluster.crew import Crew

        if self._started is None:
            link = self.enter_context(connect(self.config, self.workers(demand), self._client))
            self._started = link, Crew(link.client, link.wait, link.queue)
            self.callback(self._started[1].close)
        return self._started


@contextmanager
def _tokens(demand: Demand) -> Iterator[dict[str, Listing]]:
    """Put a token file in each folder, to tell it from a worker's own folder of the same name."""
    start, own = f".bigenhance-{demand.name}-", uuid.uuid4().hex

    def put(folder: Path) -> Listing:
        storage.write_bytes(folder / f"{start}{own}", b"")
        return Listing(folder, {f"{start}{own}": (0, "")})

    try:
        yield {what: retried(partial(put, folder)) for what, folder in demand.writes.items()}
    finally:
        for folder in demand.writes.values():
            with suppress(OSError):
                for name in storage.entries(folder):  # those of killed runs too
                    if name.startswith(start):
                        storage.remove(folder / name)
