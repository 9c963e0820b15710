"""The script and log of a queued job, which runs one worker. dask-jobqueue writes the script.

A job inherits no SLURM_* variable of the command's own job, and an SBATCH_* variable counts only
for an option that the script does not set. dask's ``job-script-prologue`` runs first, unchecked. No
text of a config can leave its line: names with spaces or shell syntax are refused. The queue's own
messages go to the log on Slurm, and elsewhere to a ``.queue`` file beside it, unless the folder's
path has unusual characters.
"""

import os
import re
import shlex
import shutil
import sys
import time
from dataclasses import dataclass
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from unittest.mock import patch

import dask.config

from bigenhance._cluster.capacity import Workers
from bigenhance._cluster.queues.commands import Status
from bigenhance._cluster.start import LOOPBACK
from bigenhance._engine.allocator import ENVIRONMENT
from bigenhance._errors import BigenhanceError, InputError

_LAST_LINE = "bigenhance: the job script has ended"
_CLUSTERS = {
    name.lower(): f"{name}Cluster"
    for name in ("SLURM", "PBS", "SGE", "LSF", "OAR", "Moab", "HTCondor")
}
# Where the queue puts its own messages about a job.
_OUTPUT = {
    "slurm": ("-o {}", "--open-mode=append"),
    "pbs": ("-o {}", "-j oe"),
    "moab": ("-o {}", "-j oe"),
    "sge": ("-o {}", "-S /bin/bash"),  # SGE may ignore the first line, and run csh
    "lsf": ("-o {}",),
    "oar": ("--stdout={}", "--stderr={}"),
    "htcondor": ("output = {}", "error = {}"),
}
# Slurm and LSF pass the environment on unasked, and OAR has no way to.
_INHERIT = dict.fromkeys(("pbs", "moab", "sge"), ("-V",))


@dataclass(frozen=True)
class JobRequest:
    """What to ask of a queue. Names and directives must already be safe in a job script."""

    kind: str
    workers: Workers  # at most
    least: int
    queue: str | None
    account: str | None
    walltime: int  # seconds
    lifetime: float  # seconds
    directives: tuple[str, ...]
    prologue: tuple[str, ...]
    log_directory: str | None
    interface: str | None
    tls: bool
    dashboard_port: int
    scratch: str | None

    def site(self, key: str) -> Any:
        """A setting from dask's own configuration."""
        return dask.config.get(f"jobqueue.{self.kind}.{key}", None)


def job_class(kind: str, tls: bool = False) -> Any:
    """dask-jobqueue's class for a job of this kind of queue."""
    if not find_spec("dask_jobqueue") or (tls and not find_spec("cryptography")):
        raise BigenhanceError(
            f"{kind} needs the jobqueue extra. In a clone of bigenhance, run: "
            'pip install ".[jobqueue]"'
        )
    # Left alone, the import copies a file into the user's dask folder and makes Ctrl-C exit with
    # status 0. Outside the main thread, its setting that handler would fail.
    with patch("dask.config.ensure_file"), patch("signal.signal"):
        module = import_module("dask_jobqueue")
        # Defaults first loaded inside a dask.config.set block are lost when that block ends.
        module.config.reconfigure()
    return getattr(module, _CLUSTERS[kind]).job_cls


def describe_job(request: JobRequest, address: str, name: str, pem: str | None, logs: Path) -> Any:
    """dask-jobqueue's object for the job of the worker `name`. Nothing is written or submitted."""
    arguments = [
        *("--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"),
        *(() if request.interface else ("--host", LOOPBACK)),
        *(("--tls-ca-file", pem, "--tls-cert", pem, "--tls-key", pem) if pem else ()),
    ]
    python = request.site("python") or shlex.quote(sys.executable)
    variables = [f"{variable}={size}" for variable, size in ENVIRONMENT.items()]
    make = job_class(request.kind)
    # Given a folder, dask-jobqueue would make it, and name it unquoted.
    with dask.config.set({f"jobqueue.{request.kind}.log-directory": None}):
        job = make(
            address,
            name=name,
            job_name="bigenhance",
            protocol="tls://" if pem else "tcp://",
            # Not None, which would let dask's own configuration open a port.
            interface=request.interface or "",
            processes=1,
            cores=request.workers.threads,
            memory=request.workers.memory,
            python=" ".join(["env", *variables, python]),
            worker_extra_args=[_quoted(request, argument) for argument in arguments],
            job_script_prologue=_prologue(request, name, logs),
            **_queue_options(request, name, logs),
        )
    if request.kind == "slurm":
        # SBATCH_* variables overrule a script's options, but not those of the command line.
        options = re.findall(r"(?m)^#SBATCH (.*)", job.job_header)
        words = (word for line in options for word in shlex.split(line, comments=True))
        job.submit_command = shlex.join([job.submit_command, *words])
    return job


def log_name(kind: str, worker: str, job_id: str) -> str:
    """The file name of a job's log. Only Slurm's jobs are relied on to know their ids."""
    return f"{job_id if kind == 'slurm' else worker}.log"


def _quoted(request: JobRequest, text: str) -> str:
    # HTCondor expands $(...) even between quotes.
    return shlex.quote(text.replace("$", "$(DOLLAR)") if request.kind == "htcondor" else text)


def _prologue(request: JobRequest, name: str, logs: Path) -> list[str]:
    log = log_name(request.kind, name, "$SLURM_JOB_ID")
    return [
        # The shell can name any path, and writes at once; PBS keeps output until a job ends.
        f"exec >>{_quoted(request, str(logs))}/{log} 2>&1",
        f"trap 'echo {_LAST_LINE}' EXIT",
        *(request.site("job-script-prologue") or request.site("env-extra") or ()),
        # Not set -e, which overlooks a failure in `a && b` and trips inside sourced scripts.
        *(
            f"eval {_quoted(request, line)} || {{ echo 'cluster.prologue[{n}] failed'; exit 1; }}"
            for n, line in enumerate(request.prologue)
        ),
    ]


def _queue_options(request: JobRequest, name: str, logs: Path) -> dict[str, Any]:
    """The request as dask-jobqueue's arguments for this kind of queue."""
    kind, site = request.kind, request.site("job-extra-directives") or ()
    # The queues have no common way of quoting a path, and each expands some characters in it.
    messages = "/dev/null"
    if re.fullmatch(r"[\w@.+/-]+", str(logs)):
        messages = f"{logs}/%j.log" if kind == "slurm" else f"{logs}/{name}.queue"
    output = [line.format(messages) for line in _OUTPUT[kind]]
    if kind == "htcondor":
        lines = {"getenv": "true"} | dict(site)
        lines |= {"accounting_group": request.account} if request.account else {}
        for key, _, value in (line.partition("=") for line in (*output, *request.directives)):
            lines[key.strip()] = value.strip()
        return {"disk": request.site("disk") or "1GiB", "job_extra_directives": lines}

    if kind == "lsf":
        walltime = "{:02}:{:02}".format(*divmod(-(-request.walltime // 60), 60))
    else:
        minutes, seconds = divmod(request.walltime, 60)
        walltime = f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return {
        "queue": request.queue,
        "project" if kind in ("sge", "lsf", "oar") else "account": request.account,
        "walltime": walltime,
        "job_extra_directives": [*output, *_INHERIT.get(kind, ()), *site, *request.directives],
    }


# --- The folder of the jobs' logs, and what a log tells about its job ---

_TAIL_LINES, _TAIL_BYTES = 15, 4000


def shared_folder(request: JobRequest) -> Path:
    """A folder that the jobs should see under the same path."""
    if request.scratch and "://" not in request.scratch:
        return _printable_path(request.scratch)
    return _printable_path(os.path.expandvars(request.site("shared-temp-directory") or "."))


def named_log_folder(request: JobRequest) -> Path | None:
    """The folder that the user chose for logs, if any."""
    named = request.log_directory or os.path.expandvars(request.site("log-directory") or "")
    return _printable_path(named) if named else None


def log_folder(request: JobRequest, run: str) -> Path:
    return named_log_folder(request) or shared_folder(request) / f"bigenhance-logs-{run}"


def _printable_path(folder: str) -> Path:
    path = Path(folder).expanduser().absolute()
    if not str(path).isprintable():
        raise InputError(f"a job script cannot name {str(path)!r}; set scratch to a plainer path")
    return path


def remove_logs(folder: Path) -> None:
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


def status_from_log(log: Path) -> Status | None:
    """A job's status from its log, if the queue gives none. A killed job seems to be running."""
    if (lines := _last_lines(log)) is None:
        return None
    return Status("ended", "its script ended") if _LAST_LINE in lines else Status("running")


def log_tail(log: Path) -> str:
    """The end of a job's log, for an error message."""
    lines = _last_lines(log)
    if lines is None:
        return (
            f"It left no log. If it started, check that the nodes can write to {log.parent}, "
            "or set cluster.log_directory"
        )
    lines += _last_lines(log.with_suffix(".queue")) or []
    shown = "".join(f"\n  {line.expandtabs()}" for line in lines if line != _LAST_LINE)
    return f"Its log, {log}, ends:{shown}" if shown else f"Its log, {log}, is empty"
