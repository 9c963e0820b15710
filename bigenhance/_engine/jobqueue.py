"""Workers as jobs of Slurm, PBS and their like, through dask-jobqueue."""

import asyncio
import logging
import os
import shlex
import shutil
import sys
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from unittest.mock import patch

import dask.config
from distributed import Client, Security
from distributed.core import Status
from distributed.utils import get_ip_interface

from bigenhance._engine.allocator import ENVIRONMENT
from bigenhance._engine.capacity import Workers
from bigenhance._engine.cluster import LOOPBACK, SETTINGS, uninterrupted
from bigenhance._errors import BigenhanceError, InputError, printable

_log = logging.getLogger("bigenhance")
_CLUSTERS = {
    name.lower(): f"{name}Cluster"
    for name in ("SLURM", "PBS", "SGE", "LSF", "OAR", "Moab", "HTCondor")
}
_STAGGER = 0.05  # of the lifetime, either way
_IDLE_CHECKS = 60  # a second apart, before a job is given up: a new one would have to queue
_RESUBMIT_SECONDS = 60


@dataclass(frozen=True)
class Jobs:
    """What to ask of a queue. Its text must already be safe in a job script."""

    kind: str
    workers: Workers  # at most
    least: int
    queue: str | None
    account: str | None
    walltime: int  # seconds
    lifetime: float  # seconds
    directives: tuple[str, ...]
    log_directory: str | None
    interface: str | None
    tls: bool
    dashboard_port: int
    shared: str | None  # a folder that the jobs can read


def start(stack: ExitStack, jobs: Jobs) -> tuple[Client, Callable[[], None]]:
    """A client, and a function that raises if the queue has refused a job."""
    cluster_class = _cluster_class(jobs)
    for command in (cluster_class.job_cls.submit_command, cluster_class.job_cls.cancel_command):
        if not shutil.which(command):
            raise BigenhanceError(
                f"{command} was not found. Run this on a machine that submits {jobs.kind} jobs"
            )
    if jobs.interface:
        try:
            get_ip_interface(jobs.interface)
        except ValueError as error:
            raise InputError(f"cluster.interface: {error}") from None
    refusals: list[str] = []

    def check() -> None:
        if refusals:
            raise BigenhanceError(refusals[0])

    listening = {"interface": jobs.interface} if jobs.interface else {"host": LOOPBACK}
    with uninterrupted():
        stack.enter_context(dask.config.set(SETTINGS))
        pem = _temporary_key(stack, jobs) if jobs.tls else None
        cluster = cluster_class(
            job_cls=_job_class(cluster_class.job_cls, refusals),
            protocol="tls://" if pem else "tcp://",
            security=_security(pem) if pem else None,
            # Not None, which would let dask's own configuration open a port.
            interface=jobs.interface or "",
            scheduler_options={
                **listening,
                "port": 0,
                "dashboard": find_spec("bokeh") is not None,
                "dashboard_address": f"{LOOPBACK}:{jobs.dashboard_port}",
            },
            silence_logs=logging.CRITICAL,
            **_worker_options(jobs, pem),
            **_queue_options(jobs),
        )
        stack.callback(cluster.close)
        client = Client(cluster, set_as_default=False)
        stack.callback(client.close)
        cluster.scale(jobs.least)
        # Also for a fixed count: only an adaptive cluster replaces the jobs that end.
        cluster.adapt(
            minimum=jobs.least, maximum=jobs.workers.count, interval="1s", wait_count=_IDLE_CHECKS
        )
    return client, check


def _cluster_class(jobs: Jobs) -> Any:
    if not find_spec("dask_jobqueue") or (jobs.tls and not find_spec("cryptography")):
        raise BigenhanceError(
            f"{jobs.kind} needs the jobqueue extra. In a clone of bigenhance, run: "
            'pip install ".[jobqueue]"'
        )
    # Left alone, the import copies a file into the user's dask folder and makes Ctrl-C exit with
    # status 0. Outside the main thread, its setting that handler would fail.
    with patch("dask.config.ensure_file"), patch("signal.signal"):
        module = import_module("dask_jobqueue")
        # Defaults that were first loaded inside a dask.config.set block went with it.
        module.config.reconfigure()
    return getattr(module, _CLUSTERS[jobs.kind])


def _site(jobs: Jobs, key: str) -> Any:
    """A setting from dask's own configuration."""
    return dask.config.get(f"jobqueue.{jobs.kind}.{key}", None)


def _temporary_key(stack: ExitStack, jobs: Jobs) -> str:
    """A file with a new key and its certificate, in a folder that only this user can open."""
    shared = jobs.shared or os.path.expandvars(_site(jobs, "shared-temp-directory") or ".")
    parent = Path(shared).expanduser().absolute()
    # HTCondor expands $(...) even between quotes.
    if not str(parent).isprintable() or "$" in str(parent):
        raise InputError(f"a job script cannot name {str(parent)!r}; set scratch to a plainer path")
    parent.mkdir(parents=True, exist_ok=True)
    folder = stack.enter_context(tempfile.TemporaryDirectory(prefix=".bigenhance-", dir=parent))
    made, pem = Security.temporary(), Path(folder, "run.pem")
    pem.touch(0o600)
    pem.write_text(f"{made.tls_worker_key}{made.tls_worker_cert}")
    return str(pem)


def _security(pem: str) -> Security:
    roles = ("client", "scheduler", "worker")
    files = {f"tls_{role}_{part}": pem for role in roles for part in ("cert", "key")}
    return Security(require_encryption=True, tls_ca_file=pem, **files)


def _worker_options(jobs: Jobs, pem: str | None) -> dict[str, Any]:
    arguments = [
        *("--lifetime", f"{jobs.lifetime * (1 - _STAGGER):.3f}s"),
        *("--lifetime-stagger", f"{jobs.lifetime * _STAGGER:.3f}s"),
        *("--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"),
        *(() if jobs.interface else ("--host", LOOPBACK)),
        *(("--tls-ca-file", pem, "--tls-cert", pem, "--tls-key", pem) if pem else ()),
    ]
    python = _site(jobs, "python") or shlex.quote(sys.executable)
    return {
        "processes": 1,
        "cores": jobs.workers.threads,
        "memory": jobs.workers.memory,
        "python": " ".join(
            ["env", *(f"{name}={size}" for name, size in ENVIRONMENT.items()), python]
        ),
        "worker_extra_args": [shlex.quote(argument) for argument in arguments],
    }


def _queue_options(jobs: Jobs) -> dict[str, Any]:
    """The same request in each queue's own terms."""
    options: dict[str, Any] = {"job_name": "bigenhance", "log_directory": jobs.log_directory}
    site = _site(jobs, "job-extra-directives") or ()
    if jobs.kind == "htcondor":
        lines = dict(site) | ({"accounting_group": jobs.account} if jobs.account else {})
        for name, _, value in (line.partition("=") for line in jobs.directives):
            lines[name.strip()] = value.strip()
        return options | {"disk": _site(jobs, "disk") or "1GiB", "job_extra_directives": lines}

    directives = [*site, *jobs.directives]
    if jobs.kind == "oar" and jobs.log_directory:
        directives += [
            f"--std{name}={jobs.log_directory}/%jobid%.{name}" for name in ("out", "err")
        ]
    if jobs.kind == "lsf":
        walltime = "{:02}:{:02}".format(*divmod(-(-jobs.walltime // 60), 60))
    else:
        minutes, seconds = divmod(jobs.walltime, 60)
        walltime = f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return options | {
        "queue": jobs.queue,
        "project" if jobs.kind in ("sge", "lsf", "oar") else "account": jobs.account,
        "walltime": walltime,
        "job_extra_directives": directives,
    }


def _job_class(base: Any, refusals: list[str]) -> Any:
    class Job(base):  # type: ignore[misc]
        def __init__(self, *arguments: Any, security: Any = None, **options: Any) -> None:
            # The base would put the key's path in the script a second time, unquoted.
            super().__init__(*arguments, **options)

        async def start(self) -> None:
            try:
                await super().start()
            except (OSError, RuntimeError, ValueError) as error:
                # Raised from here, it would reach no caller and would break the cluster's closing.
                said = str(error).rpartition("stdout:\n")[2].replace("stderr:\n", "").strip()
                message = printable(f"{base.submit_command} refused the job: {said}")
                if message not in refusals:
                    refusals.append(message)
                self.status = Status.running
                asyncio.get_running_loop().call_later(_RESUBMIT_SECONDS, self._resubmit, message)

        def _resubmit(self, message: str) -> None:
            cluster = self._cluster()
            if cluster and cluster.workers.pop(self.name, None) and refusals[-1:] == [message]:
                _log.warning("%s; trying again", refusals.pop())

        async def close(self) -> None:
            await super().close()
            self.status = Status.closed

        async def _submit_job(self, script: str) -> str:
            if not getattr(self, "use_stdin", False):
                return await super()._submit_job(script)
            # LSF's own way goes through a shell, and drops the reason for a refusal.
            with open(script) as lines:
                return await self._call([base.submit_command], stdin=lines)

        @staticmethod
        async def _call(command: list[str], **options: Any) -> str:
            # Ctrl-C must not end a submission before it has told us which job to cancel.
            return await base._call(command, start_new_session=True, **options)

    return Job
