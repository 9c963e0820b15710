"""The folder of the jobs' logs, and what a log tells about its job."""

import os
import shutil
import time
from pathlib import Path

from bigenhance._cluster.queues.commands import Status
from bigenhance._cluster.queues.script import LAST_LINE, JobRequest
from bigenhance._errors import InputError

_TAIL_LINES, _TAIL_BYTES = 15, 4000


def shared_folder(request: JobRequest) -> Path:
    """A folder that the jobs should see under the same path."""
    if request.scratch and "://" not in request.scratch:
        return _nameable(request.scratch)
    return _nameable(os.path.expandvars(request.site("shared-temp-directory") or "."))


def named_folder(request: JobRequest) -> Path | None:
    """The folder that the user chose for logs, if any."""
    named = request.log_directory or os.path.expandvars(request.site("log-directory") or "")
    return _nameable(named) if named else None


def log_folder(request: JobRequest, run: str) -> Path:
    return named_folder(request) or shared_folder(request) / f"bigenhance-logs-{run}"


def _nameable(folder: str) -> Path:
    path = Path(folder).expanduser().absolute()
    if not str(path).isprintable():
        raise InputError(f"a job script cannot name {str(path)!r}; set scratch to a plainer path")
    return path


def remove(folder: Path) -> None:
    """Delete logs. NFS keeps those that a cancelled job still has open, so try for a while."""
    for _ in range(50):
        shutil.rmtree(folder, ignore_errors=True)
        if not folder.exists():
            return
        time.sleep(0.1)


def _last_lines(log: Path) -> list[str] | None:
    try:
        with log.open("rb") as file:
            file.seek(max(0, file.seek(0, os.SEEK_END) - _TAIL_BYTES))
            return file.read().decode(errors="replace").splitlines()[-_TAIL_LINES:]
    except OSError:
        return None


def status_from(log: Path) -> Status | None:
    """A job's status from its log, if the queue gives none. A killed job seems to be running."""
    if (lines := _last_lines(log)) is None:
        return None
    return Status("ended", "its script ended") if LAST_LINE in lines else Status("running")


def tail(log: Path) -> str:
    """The end of a job's log, for an error message."""
    lines = _last_lines(log)
    if lines is None:
        return (
            f"It left no log. If it started, check that the nodes can write to {log.parent}, "
            "or set cluster.log_directory"
        )
    lines += _last_lines(log.with_suffix(".queue")) or []
    shown = "".join(f"\n  {line.expandtabs()}" for line in lines if line != LAST_LINE)
    return f"Its log, {log}, ends:{shown}" if shown else f"Its log, {log}, is empty"
