"""One run at a time on an output. A dead run's lock never blocks."""

import json
import logging
import os
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
from filelock import FileLock, Timeout

from bigenhance._errors import BigenhanceError
from bigenhance._formats import storage

NAME = "bigenhance.lock"
_BEAT = 5.0  # seconds between renewals of a lease
_SILENCE = 6  # missed renewals after which its holder counts as dead


class Busy(Exception):
    """A living run holds the lock."""


@contextmanager
def held(folder: Path) -> Iterator[Callable[[], None]]:
    """Lock a folder. The function that this gives raises if the lock has been lost since."""
    if not storage.is_local(folder):
        with _leased(folder / NAME) as confirm:
            yield confirm
        return
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / NAME, blocking=False, thread_local=False)
    try:
        lock.acquire()
    except Timeout:
        raise Busy from None
    try:
        yield lambda: None  # the system holds it for as long as the process lives
    finally:
        lock.release()


@contextmanager
def _leased(leases: Path) -> Iterator[Callable[[], None]]:
    """Object stores have no locks, so the holder keeps rewriting a numbered lease.

    To take over is to create the next number, which only one run can do.
    """
    latest = _latest(leases)
    if latest and _alive(leases / str(latest)):
        raise Busy
    ours = leases / str(latest + 1)
    first = _holder()
    # A request that is sent twice finds its own lease in the way.
    if not storage.create_exclusive(ours, first) and storage.read_bytes(ours) != first:
        raise Busy
    stop = threading.Event()

    def renew() -> None:
        while not stop.wait(_BEAT):
            with suppress(Exception):  # ``confirm`` tells if the lease lapsed meanwhile
                if _latest(leases) == latest + 1:
                    storage.write_bytes(ours, _holder())

    def confirm() -> None:
        if _latest(leases) != latest + 1:
            raise BigenhanceError(
                f"another run took {leases.parent} over while this one was silent"
            )

    thread = threading.Thread(target=renew, name="bigenhance-lease", daemon=True)
    thread.start()
    try:
        yield confirm
    finally:
        stop.set()
        thread.join()
        with suppress(Exception):
            confirm()
            storage.remove(leases)


def _latest(leases: Path) -> int:
    return max((int(name) for name in storage.listing(leases) if name.isdigit()), default=0)


def _machine() -> list[object]:
    """Where a process number means something. Containers may share a name, but not this."""
    namespace = Path("/proc/self/ns/pid")
    return [
        socket.gethostname(),
        round(psutil.boot_time()),
        namespace.exists() and namespace.stat().st_ino,
    ]


def _holder() -> bytes:
    return json.dumps(
        {"machine": _machine(), "pid": os.getpid(), "beat": uuid.uuid4().hex}
    ).encode()


def _alive(lease: Path) -> bool:
    """Clocks differ between machines, so a lease is judged by whether it changes."""
    try:
        first = storage.read_bytes(lease)
        holder = json.loads(first)
        if holder["machine"] == _machine():
            with suppress(psutil.NoSuchProcess):
                if psutil.Process(holder["pid"]).status() != psutil.STATUS_ZOMBIE:
                    return _changes(lease, first)
            return False
        return _changes(lease, first)
    except FileNotFoundError:
        return False


def _changes(lease: Path, first: bytes) -> bool:
    logging.getLogger("bigenhance").info(
        "waiting to see whether the run that holds %s is alive", lease
    )
    for _ in range(5 * _SILENCE):
        time.sleep(_BEAT / 5)
        if storage.read_bytes(lease) != first:
            return True
    return False
