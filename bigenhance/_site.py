"""A config's cluster, started when the first job needs it and shared by the rest."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import asdict
from math import prod
from pathlib import Path
from typing import Any

from bigenhance._connect import Connection, check_workers, connect, planned_workers
from bigenhance._engine.capacity import Workers, check_fit
from bigenhance._engine.plan import Stage
from bigenhance._engine.runner import OnCluster
from bigenhance._formats import storage
from bigenhance._job import Job, Site, in_thread
from bigenhance._pipeline.config import Config, Local
from bigenhance._progress import Progress, tracking

_SMALL = 2**22  # pixels


class Cluster(ExitStack):
    def __init__(self, config: Config, client: Any = None, shown: bool = False) -> None:
        super().__init__()
        self.config, self.shown, self._client = config, shown, client
        self.shared = False  # by the jobs of a batch
        self._connection: Connection | None = None

    @property
    def scratch(self) -> Path | None:
        return storage.locate(self.config.scratch) if self.config.scratch else None

    def connected(self, stages: Sequence[Stage], *, processes: bool = False) -> Connection:
        if self._connection is None:
            workers = (
                None if self._client else planned_workers(self.config, stages, processes=processes)
            )
            self._connection = self.enter_context(connect(self.config, workers, self._client))
        return self._connection

    def runner(self, progress: Progress, *, tolerant: bool = False) -> OnCluster:
        assert self._connection
        client, workers = self._connection.client, self._connection.workers
        return OnCluster(
            client, progress, workers.count * workers.threads, self._connection.wait, tolerant
        )

    def check(self, places: Mapping[str, Path]) -> list[str]:
        assert self._connection
        return check_workers(self._connection.client, places)

    def needless(self, job: Job) -> bool:
        """Whether a job would be done before a cluster had started, and nobody asked for one."""
        plan = job.plan
        small = plan.tiles == plan.frames == 1 and prod(plan.whole.shape) <= _SMALL
        return small and self.config.cluster == Local() and not (self._client or self._connection)

    def site(self, job: Job) -> AbstractContextManager[Site]:
        """Refuse at once a job that cannot fit. Nothing starts until the result is entered."""
        if self.needless(job):
            alone = asdict(Workers(1, 1, None, in_process=True))
            return in_thread(job, {"kind": "local", "workers": alone}, self.shown)
        if self._connection:
            check_fit(job.stages, self._connection.workers)
        elif not self._client and (
            workers := planned_workers(self.config, job.stages, processes=job.many_small_frames)
        ):
            check_fit(job.stages, workers)
        return self._site(job)

    @contextmanager
    def _site(self, job: Job) -> Iterator[Site]:
        connection, workspace = (
            self.connected(job.stages, processes=job.many_small_frames),
            job.plan.workspace,
        )
        check_fit(job.stages, connection.workers)
        # Files that only this run has made: a worker's own disk may have folders of the same name.
        storage.write_bytes(workspace.scratch / "shared", b"")
        places = {"the input": job.read.root, "the output's folder": workspace.mark}
        notices = self.check(places | {"the scratch folder": workspace.scratch / "shared"})
        with tracking(job.tasks, self.shown) as progress:
            try:
                yield Site(self.runner(progress), progress, connection.description, notices)
            except BaseException:
                if not self.shared:
                    self.close()  # so that no task still writes while the work is cleared
                raise
