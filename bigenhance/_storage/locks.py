"""Locks that let one run at a time write an output. A dead run's lock never blocks.

If a store refuses conditional writes, a run looks for the lock, writes it, waits a second and reads
it back. Two runs can then both get it, if a write takes longer or the store's reads lag. A store
that silently ignores the condition does not keep runs apart at all.
"""

import errno
import json
import logging
import os
import socket
import sys
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import BinaryIO

import psutil

from bigenhance._errors import BigenhanceError, InputError
from bigenhance._storage import storage
from bigenhance._storage.faults import retried

NAMES = _FILE, _LEASES = "bigenhance.lock", "bigenhance.leases"
# 524 is the Linux kernel's own ENOTSUPP, which Cray's mounts let through.
_NO_LOCKS = errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP, errno.EOPNOTSUPP, errno.EINVAL, 524
_RENEWAL_SECONDS = 5.0  # seconds between renewals of a lease
_MISSED_RENEWALS = 6  # missed renewals after which its holder counts as dead


class Busy(InputError):
    """A living run holds the lock."""


@contextmanager
def held(folder: Path, unused: bool = False) -> Iterator[Callable[[], None]]:
    """Lock a folder, and afterwards remove it if it is empty.

    Yields a function that raises if the lock has since been lost. ``unused`` says that an object
    store had no such folder a moment ago, so that any lease in it is a living run's.
    """
    file = _locked(folder / _FILE) if storage.is_local(folder) else None
    try:
        # The system holds a file's lock for as long as the process lives.
        with nullcontext(lambda: None) if file else _leased(folder / _LEASES, unused) as confirm:
            yield confirm
    finally:
        # Delete the file while it is locked, so that no other run locks it in between. Remove the
        # folder after closing the file, because until then NFS keeps it under another name.
        with file or nullcontext(), suppress(OSError):
            if storage.is_local(folder) and os.listdir(folder) == [_FILE]:
                (folder / _FILE).unlink()
        storage.remove_if_empty(folder)


def _locked(path: Path) -> BinaryIO | None:
    """Open and lock a file. Returns None if the system or file system has no file locks.

    filelock cannot be used: it does not say whether the file that it locked has been deleted.
    """
    if sys.platform == "win32":
        return None
    import fcntl

    while True:
        with suppress(FileNotFoundError), ExitStack() as opened:
            path.parent.mkdir(parents=True, exist_ok=True)
            file = opened.enter_context(path.open("ab"))
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise _busy(path) from None
            except OSError as error:
                if error.errno in _NO_LOCKS:
                    return None
                raise
            if os.path.samestat(os.fstat(file.fileno()), path.stat()):
                opened.pop_all()
                return file


def _busy(lock: Path) -> Busy:
    return Busy(f"another run is writing in {lock.parent}; wait for it to end")


@contextmanager
def _leased(leases: Path, unused: bool) -> Iterator[Callable[[], None]]:
    """Hold a lock without file locks, by rewriting a numbered lease file at intervals.

    A run takes over by creating the next number, which only one run can do.
    """
    latest, started = 0 if unused else _latest(leases), time.monotonic()
    if latest and _alive(leases / str(latest)):
        raise _busy(leases)
    ours = leases / str(latest + 1)
    first = _holder()
    # If the request was retried, the lease that already exists may be this run's own.
    if not storage.create_exclusive(ours, first) and storage.read_bytes(ours) != first:
        raise _busy(leases)
    stop = threading.Event()

    def renew() -> None:
        while not stop.wait(_RENEWAL_SECONDS):
            with suppress(Exception):  # ``confirm`` tells if the lease lapsed meanwhile
                if _latest(leases) == latest + 1:
                    storage.write_bytes(ours, _holder())

    def is_new() -> bool:
        """Whether this is the only lease, and too young to have been taken over."""
        return unused and time.monotonic() - started < _RENEWAL_SECONDS

    def confirm() -> None:
        if not is_new() and _latest(leases) != latest + 1:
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
        with suppress(Exception):  # a lease that is left behind only delays the next run
            if is_new():
                retried(lambda: storage.remove_objects(leases, [ours.name]))
            else:
                retried(confirm)
                retried(lambda: storage.remove(leases))


def _latest(leases: Path) -> int:
    return max((int(name) for name in storage.names_if_any(leases) if name.isdigit()), default=0)


def _machine() -> list[object]:
    """Identifies the scope of process IDs. A host name is not enough: containers may share one."""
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
    """Whether a lease's holder is alive. Clocks differ, so this watches for a renewal."""
    try:
        first = storage.read_bytes(lease)
        holder = json.loads(first)
        if holder["machine"] == _machine():
            with suppress(psutil.NoSuchProcess):
                if psutil.Process(holder["pid"]).status() != psutil.STATUS_ZOMBIE:
                    return _is_renewed(lease, first)
            return False
        return _is_renewed(lease, first)
    except FileNotFoundError:
        return False


def _is_renewed(lease: Path, first: bytes) -> bool:
    logging.getLogger("bigenhance").info(
        "waiting to see whether the run that holds %s is alive", lease
    )
    for _ in range(5 * _MISSED_RENEWALS):
        time.sleep(_RENEWAL_SECONDS / 5)
        if storage.read_bytes(lease) != first:
            return True
    return False
