"""A cluster's workers as one run sees them: each is checked before it gets a task."""

import asyncio
import logging
import time
import uuid
from collections.abc import Coroutine, Mapping
from concurrent import futures
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from bigenhance._cluster import gate
from bigenhance._cluster.fingerprint import FileFingerprint
from bigenhance._cluster.probe import Verdict, check_scheduler, check_worker
from bigenhance._errors import BigenhanceError
from bigenhance._storage.faults import StopsBatch

if TYPE_CHECKING:
    from distributed import Client

    from bigenhance._cluster.queues.queue import Queue

_POLL = 0.5  # seconds between polls of the scheduler's workers
_GRACE = 1  # seconds before a failed check counts, in case the worker has simply died
_log = logging.getLogger("bigenhance")


class CheckedWorkers:
    """Checks and admits a cluster's workers. It gives up after ``wait`` seconds with none fit."""

    def __init__(self, client: "Client", wait: float, queue: "Queue | None" = None) -> None:
        check_scheduler(client)
        self.client, self._wait, self._queue = client, wait, queue
        self.notices: list[str] = []
        self._run = client.id, uuid.uuid4().hex
        self._needs: tuple[Mapping[str, FileFingerprint], Mapping[str, str]] = {}, {}
        self._checks: dict[str, futures.Future[Verdict]] = {}  # these and the sets are by worker id
        self._doubted: dict[str, float] = {}
        self._fit: set[str] = set()
        self._fault = ""
        self._looked = self._last_fit = time.monotonic()

    def require(self, places: Mapping[str, FileFingerprint], packages: Mapping[str, str]) -> None:
        """Admit only workers that see these files and have these packages, and wait for one."""
        self._cancel_checks()
        self._needs, self._fault, self._last_fit = (places, packages), "", time.monotonic()
        self.client.run_on_scheduler(gate.close_to_newcomers, self._run)
        self._look()
        # Workers already present are not paused, so send no task until all are checked.
        present = set(self._checks)
        while not self._fit or present & self._checks.keys():
            if self._fault and not (self._fit or self._checks or self._queue):
                raise BigenhanceError(self._fault)
            if waiting := [check for check in self._checks.values() if not check.done()]:
                futures.wait(waiting, _POLL, futures.FIRST_COMPLETED)
            else:
                time.sleep(_POLL / 5)
            self._look()

    def tend(self) -> bool:
        """Poll and check the workers; call it often. Returns whether all fit ones were lost."""
        if time.monotonic() - self._looked < _POLL:
            return False
        before = self._fit
        self._look()
        return bool(before) and before.isdisjoint(self._fit)

    def check_connected(self) -> None:
        """Raise if the scheduler has gone, which explains any error of dask's own."""
        self._exchange({})

    def soon(self, work: Coroutine[Any, Any, Any]) -> futures.Future[Any]:
        """Start a coroutine on the client's loop, leaving this thread free to call ``tend``."""
        loop: Any = self.client.loop
        return asyncio.run_coroutine_threadsafe(work, loop.asyncio_loop)

    def close(self) -> None:
        self._cancel_checks()
        if self.client.status == "running":
            with suppress(OSError):
                self.client.run_on_scheduler(gate.end, self._run)

    def _cancel_checks(self) -> None:
        while self._checks:
            self._checks.popitem()[1].cancel()

    def _look(self) -> None:
        now = self._looked = time.monotonic()
        if self._queue:
            try:
                self._queue.check()
            except BigenhanceError as error:
                raise StopsBatch(str(error)) from None
        verdicts = {key: check.result() for key, check in self._checks.items() if check.done()}
        for key in [key for key, verdict in verdicts.items() if verdict.fault]:
            if now - self._doubted.setdefault(key, now) < _GRACE:
                del verdicts[key]
        workers = self._exchange({key: not verdict.fault for key, verdict in verdicts.items()})
        for key in [key for key in self._checks if key in verdicts or key not in workers]:
            self._checks.pop(key).cancel()
        self._fit = {key for key, (_, _, fit) in workers.items() if fit}
        for key, (address, name, fit) in workers.items():
            if key in verdicts:
                self._report(address, name, verdicts[key])
            elif fit is None and key not in self._checks:
                self._checks[key] = self.soon(check_worker(self.client, address, *self._needs))
        if self._fit or self._checks:
            self._last_fit = now
        elif now - self._last_fit > self._wait:
            cause = f". The last one was unfit: {self._fault}" if self._fault else ""
            raise StopsBatch(f"there was no worker for {self._wait:g} s (cluster.wait){cause}")

    def _exchange(self, verdicts: dict[str, bool]) -> gate.Roster:
        roster = None
        if self.client.status == "running":
            with suppress(OSError):
                roster = self.client.run_on_scheduler(gate.exchange, self._run, verdicts)
        if roster is None:
            raise StopsBatch("the scheduler went away, or was restarted") from None
        return roster

    def _report(self, address: str, name: str, verdict: Verdict) -> None:
        notices = list(verdict.notices)
        if verdict.fault:
            who = f"worker {address}" + ("" if name == address else f" ({name})")
            if job := self._queue and self._queue.dismiss(name, verdict.fault):
                who += f" of job {job}"
            self._fault = f"{who} {verdict.fault}"
            notices.append(f"{who} gets no task: it {verdict.fault}")
        for notice in notices:
            if notice not in self.notices:
                self.notices.append(notice)
                _log.warning(notice)
