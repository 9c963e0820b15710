"""A cluster's workers as one run sees them: each is checked before it gets a task."""

import asyncio
import logging
import pickle
import time
import uuid
from collections.abc import Callable, Coroutine, Mapping
from concurrent import futures
from contextlib import suppress
from dataclasses import dataclass
from importlib import metadata
from typing import TYPE_CHECKING, Any

from bigenhance._cluster import gate
from bigenhance._cluster.fingerprint import FileFingerprint
from bigenhance._errors import BigenhanceError, printable
from bigenhance._storage import versions
from bigenhance._storage.faults import StopsBatch
from bigenhance._version import __version__

if TYPE_CHECKING:
    from distributed import Client

    from bigenhance._cluster.queues.queue import Queue

# --- Checking that a scheduler or a worker has our software, and sees our files ---

_LIBRARIES = ("numpy", "scipy", "numba")
_PROBE_SECONDS = 120  # for imports and look-ups on a busy shared file system
_CAUSES = {"absent": "it is not there", "other": "another file is there"}


@dataclass(frozen=True)
class Verdict:
    fault: str = ""  # why the worker is unfit, if it is
    notices: tuple[str, ...] = ()


def _check_scheduler(client: "Client") -> None:
    report = client.run_on_scheduler(_make_probe(), __version__, {}, (), _PROBE_SECONDS)
    if fault := _fault(report, {}):
        raise BigenhanceError(printable(f"the scheduler {fault}"))


async def _check_worker(
    client: "Client",
    address: str,
    places: Mapping[str, FileFingerprint],
    packages: Mapping[str, str],
) -> Verdict:
    """Check a worker, on the client's loop. ``places`` is keyed by phrases like "the input"."""

    async def ask(*call: Any) -> Any:
        return (await client.run(*call, workers=[address], on_error="return"))[address]

    # Pickled here, so that a worker that lacks our package or a path's library can say so.
    packed = {name: pickle.dumps(place) for name, place in places.items()}
    report = await ask(_make_probe(), __version__, packed, (*_LIBRARIES, *packages), _PROBE_SECONDS)
    if isinstance(report, dict):
        for name in [name for name, seen in report.get("places", {}).items() if seen == "copy"]:
            ours = asyncio.to_thread(getattr, places[name], "digests")
            same = await ask(_digests, places[name]) == await ours
            report["places"][name] = "same" if same else "other"
    if fault := _fault(report, places):
        return Verdict(printable(fault))
    for name, wanted in packages.items():
        if (found := report["libraries"].pop(name)) != wanted:
            return Verdict(printable(f"needs {name} {wanted} for a step, and has {found}"))
    notices = (
        f"some workers have {name} {theirs} and this machine has {metadata.version(name)}, "
        "so the last bits of the output may depend on which worker made a tile"
        for name, theirs in report["libraries"].items()
        if theirs != metadata.version(name)
    )
    return Verdict(notices=tuple(notices))


async def _digests(place: FileFingerprint) -> list[str]:
    """Runs on a worker whose files have other stamps. It gets tasks only if the digests agree."""
    versions.copied_inputs.add(str(place.root))
    return await asyncio.to_thread(getattr, place, "digests")


def _fault(report: Any, places: Mapping[str, FileFingerprint]) -> str:
    install = f"Install bigenhance {__version__} there, with this machine's Python, and restart it"
    if isinstance(report, OSError):
        return f"cannot be reached ({report}). Check the network between the machines"
    if isinstance(report, BaseException):
        return f"could not be checked ({report!r}). {install}"
    if "stuck" in report:
        return f"did not load bigenhance and find the files in {_PROBE_SECONDS} s. Check its mounts"
    if "broken" in report:
        return f"cannot import bigenhance ({report['broken']}). {install}"
    if report["version"] != __version__:
        return f"has bigenhance {report['version']}, not {__version__}. {install}"
    for name, seen in report["places"].items():
        if seen != "same":
            return (
                f"cannot see {name}, {places[name].root} ({_CAUSES.get(seen, seen)}). Use storage "
                "that every worker reaches by the same path; for an object store, give workers "
                "its library and credentials"
            )
    return ""


def _make_probe() -> Callable[..., Any]:
    """A nested function that uses no globals is sent by value, so it runs without bigenhance."""

    async def probe(
        wanted: str, places: dict[str, bytes], libraries: tuple[str, ...], seconds: float
    ) -> Any:
        import asyncio
        import pickle
        from importlib import import_module, metadata

        def look() -> Any:
            try:
                version = import_module("bigenhance").__version__
            except Exception as error:
                return {"broken": str(error)}
            found = {
                name: next((each.version for each in metadata.distributions(name=name)), "none")
                for name in libraries
            }
            seen = {}
            for name, place in places.items() if version == wanted else ():
                try:
                    seen[name] = pickle.loads(place).compare()
                except Exception as error:
                    seen[name] = f"{type(error).__name__}: {error}"
            return {"version": version, "libraries": found, "places": seen}

        try:
            # On the event loop, a slow mount would stop the worker's heartbeat.
            return await asyncio.wait_for(asyncio.to_thread(look), seconds)
        except TimeoutError:
            return {"stuck": True}

    return probe


# --- Admitting workers ---

_POLL = 0.5  # seconds between polls of the scheduler's workers
_GRACE = 1  # seconds before a failed check counts, in case the worker has simply died
_log = logging.getLogger("bigenhance")


class CheckedWorkers:
    """Checks and admits a cluster's workers. It gives up after ``wait`` seconds with none fit."""

    def __init__(self, client: "Client", wait: float, queue: "Queue | None" = None) -> None:
        _check_scheduler(client)
        self.client, self._wait, self._queue = client, wait, queue
        self.notices: list[str] = []
        self._run = client.id, uuid.uuid4().hex
        self._needs: tuple[Mapping[str, FileFingerprint], Mapping[str, str]] = {}, {}
        self._checks: dict[str, futures.Future[Verdict]] = {}  # these and the sets are by worker id
        self._failed_at: dict[str, float] = {}
        self._fit: set[str] = set()
        self._fault = ""
        self._polled = self._last_fit = time.monotonic()

    def require(self, places: Mapping[str, FileFingerprint], packages: Mapping[str, str]) -> None:
        """Admit only workers that see these files and have these packages, and wait for one."""
        self._cancel_checks()
        self._needs, self._fault, self._last_fit = (places, packages), "", time.monotonic()
        self.client.run_on_scheduler(gate.hold_new_workers, self._run)
        self._poll()
        # Workers already present are not paused, so send no task until all are checked.
        present = set(self._checks)
        while not self._fit or present & self._checks.keys():
            if self._fault and not (self._fit or self._checks or self._queue):
                raise BigenhanceError(self._fault)
            if waiting := [check for check in self._checks.values() if not check.done()]:
                futures.wait(waiting, _POLL, futures.FIRST_COMPLETED)
            else:
                time.sleep(_POLL / 5)
            self._poll()

    def tend(self) -> bool:
        """Poll and check the workers; call it often. Returns whether all fit ones were lost."""
        if time.monotonic() - self._polled < _POLL:
            return False
        before = self._fit
        self._poll()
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
        self._failed_at.clear()  # so that the next check of each worker gets its grace
        while self._checks:
            self._checks.popitem()[1].cancel()

    def _poll(self) -> None:
        now = self._polled = time.monotonic()
        if self._queue:
            try:
                self._queue.check()
            except BigenhanceError as error:
                raise StopsBatch(str(error)) from None
        verdicts = {key: check.result() for key, check in self._checks.items() if check.done()}
        for key in [key for key, verdict in verdicts.items() if verdict.fault]:
            if now - self._failed_at.setdefault(key, now) < _GRACE:
                del verdicts[key]
        workers = self._exchange({key: not verdict.fault for key, verdict in verdicts.items()})
        for key in [key for key in self._checks if key in verdicts or key not in workers]:
            self._checks.pop(key).cancel()
        self._fit = {key for key, (_, _, fit) in workers.items() if fit}
        for key, (address, name, fit) in workers.items():
            if key in verdicts:
                self._report(address, name, verdicts[key])
            elif fit is None and key not in self._checks:
                self._checks[key] = self.soon(_check_worker(self.client, address, *self._needs))
        if self._fit or self._checks:
            self._last_fit = now
        elif now - self._last_fit > self._wait:
            cause = f". The last one was unfit: {self._fault}" if self._fault else ""
            raise StopsBatch(f"there was no worker for {self._wait:g} s (cluster.wait){cause}")

    def _exchange(self, verdicts: dict[str, bool]) -> gate.WorkerVerdicts:
        workers = None
        if self.client.status == "running":
            with suppress(OSError):
                workers = self.client.run_on_scheduler(gate.exchange, self._run, verdicts)
        if workers is None:
            raise StopsBatch("the scheduler went away, or was restarted") from None
        return workers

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
