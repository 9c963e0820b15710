"""Runs on the scheduler, and keeps tasks from each new worker until a run has checked it.

dask has no public means for this. Restricting tasks to workers or resources turns its queuing off,
a worker plugin can only refuse by closing a worker that may be someone else's, and a scheduler
plugin is not told when a worker starts to take tasks. So the scheduler treats such a worker as
paused, until it is admitted or the run ends. That wraps one private handler, so a run first checks
that the handler is as expected, and then that the scheduler really uses it.
"""

import inspect
from typing import Any

import distributed
from distributed import Scheduler, SchedulerPlugin, Status

from bigenhance._storage.faults import StopsBatch

_NAME, _MESSAGE = "bigenhance-gate", "worker-status-change"
_ARGUMENTS = ["status", "worker", "stimulus_id"]
_TESTED = "2026.8 to 2026.11"

Run = tuple[str, str]  # its client's id, and a token of its own
WorkerVerdicts = dict[
    str, tuple[str, str, bool | None]
]  # each worker's address, name and verdict, by id


class _Gate(SchedulerPlugin):
    """The plugin that pauses unchecked workers. All runs on a scheduler share one."""

    def __init__(self, scheduler: Scheduler) -> None:
        self.scheduler = scheduler
        self.verdicts: dict[Run, dict[str, bool]] = {}  # by address
        self.held: set[str] = set()
        self.unheard: set[str] = set()  # new workers whose status has not passed through here
        self.set_status = _status_handler(scheduler)
        scheduler.stream_handlers[_MESSAGE] = self._status_changed
        scheduler.add_plugin(self, name=_NAME)

    def add_worker(self, scheduler: Scheduler, worker: str) -> None:
        self.unheard.add(worker)

    def remove_worker(self, scheduler: Scheduler, worker: str, **_: Any) -> None:
        self.unheard.discard(worker)
        self.held.discard(worker)
        for verdicts in self.verdicts.values():
            verdicts.pop(worker, None)

    def remove_client(self, scheduler: Scheduler, client: str) -> None:
        for run in [run for run in self.verdicts if run[0] == client]:
            self.end(run)

    def end(self, run: Run) -> None:
        self.verdicts.pop(run, None)
        for worker in list(self.held):
            self.reconsider(worker)
        if not self.verdicts:
            self.scheduler.stream_handlers[_MESSAGE] = self.set_status
            self.scheduler.remove_plugin(_NAME)

    def reconsider(self, worker: str) -> None:
        status = self.scheduler.workers[worker].status
        if status == Status.running or (status == Status.paused and worker in self.held):
            self._status_changed("running", worker, _NAME)

    def _status_changed(self, status: str, worker: str, stimulus_id: str) -> None:
        self.unheard.discard(worker)
        self.held.discard(worker)
        if status == "running" and not all(each.get(worker) for each in self.verdicts.values()):
            self.held.add(worker)
            status = "paused"
        self.set_status(status, worker, stimulus_id)


def _status_handler(scheduler: Scheduler) -> Any:
    handler = getattr(scheduler, "stream_handlers", {}).get(_MESSAGE)
    if not callable(handler) or [*inspect.signature(handler).parameters] != _ARGUMENTS:
        raise _unsupported()
    return handler


def _unsupported() -> StopsBatch:
    return StopsBatch(
        f"the scheduler's distributed {distributed.__version__} gives bigenhance no way to check "
        f"new workers before they get tasks. Upgrade bigenhance, or use distributed {_TESTED}"
    )


def hold_new_workers(run: Run, dask_scheduler: Scheduler) -> None:
    """Make new workers wait for this run's verdict, and forget the run's earlier verdicts."""
    gate: Any = dask_scheduler.plugins.get(_NAME) or _Gate(dask_scheduler)
    gate.verdicts[run] = {}


def exchange(
    run: Run, verdicts: dict[str, bool], dask_scheduler: Scheduler
) -> WorkerVerdicts | None:
    """Take verdicts by worker id. Returns None if the scheduler has forgotten the run."""
    gate: Any = dask_scheduler.plugins.get(_NAME)
    if gate is None or run not in gate.verdicts:
        return None
    if any(dask_scheduler.workers[worker].status == Status.running for worker in gate.unheard):
        raise _unsupported()
    workers = {worker.server_id: worker for worker in dask_scheduler.workers.values()}
    for key in verdicts.keys() & workers.keys():
        gate.verdicts[run][workers[key].address] = verdicts[key]
        gate.reconsider(workers[key].address)
    return {
        key: (worker.address, str(worker.name), gate.verdicts[run].get(worker.address))
        for key, worker in workers.items()
    }


def end(run: Run, dask_scheduler: Scheduler) -> None:
    if gate := dask_scheduler.plugins.get(_NAME):
        assert isinstance(gate, _Gate)
        gate.end(run)
