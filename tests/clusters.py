"""Real dask processes on loopback, and connections to a job queue.

Import a fixture into a test module to use it.
"""

import io
import json
import logging
import os
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import psutil
import pytest
from distributed import Security
from forked import start_forked

from bigenhance._cluster.connect import connect, planned_workers
from bigenhance._config.load import load_config
from bigenhance._engine.planning.stages import Stage

_QUIET = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


def until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.05)
    return result


def members(groups):
    """The live processes of some process groups."""
    found = []
    for process in psutil.process_iter():
        with suppress(psutil.Error, ProcessLookupError):
            if os.getpgid(process.pid) in groups and process.status() != psutil.STATUS_ZOMBIE:
                found.append(process)
    return found


def listening(processes):
    """The hosts on which some processes accept connections."""
    sockets = [socket for process in processes for socket in process.net_connections()]
    return {socket.laddr.ip for socket in sockets if socket.status == psutil.CONN_LISTEN}


def certificate(folder):
    """A new self-signed certificate, as the keys of ``cluster.tls``."""
    made = Security.temporary()
    folder.mkdir(exist_ok=True)
    cert, key = folder / "cert.pem", folder / "key.pem"
    cert.write_text(made.tls_client_cert)
    key.write_text(made.tls_client_key)
    return {"ca_file": str(cert), "cert": str(cert), "key": str(key)}


@contextmanager
def dask_process(folder, *arguments, tls=None, **environment):
    """``dask scheduler`` or ``dask worker``, working in `folder`."""
    flags = [f"--tls-{name.replace('_', '-')}={path}" for name, path in (tls or {}).items()]
    with open(folder / f"{arguments[0]}.log", "a") as log:
        process = subprocess.Popen(
            [sys.executable, "-m", "dask", *arguments, *_QUIET, *flags],
            cwd=folder,
            env={**os.environ, "DASK_TEMPORARY_DIRECTORY": str(folder), **environment},
            stdout=log,
            stderr=log,
        )
    try:
        yield process
    finally:
        process.kill()
        process.wait()


@contextmanager
def forked_worker(folder, address, *flags):
    """``dask worker``, working in `folder`, with the software that the tests have."""
    arguments = "worker", address, "--nthreads=1", "--no-nanny", f"--local-directory={folder}"
    logs = folder / "worker.out", folder / "worker.log"
    process = start_forked([*arguments, *_QUIET, *flags], logs, folder, program="dask")
    try:
        yield
    finally:
        process.kill()
        process.join()


@dataclass(frozen=True)
class Running:
    folder: Path
    address: str
    tls: dict | None

    def config(self, **keys):
        return {"cluster": {"kind": "scheduler", "address": self.address, "tls": self.tls, **keys}}

    def worker(self, **environment):
        """One more worker, for the length of a ``with`` block, which gives its process."""
        arguments = "worker", self.address, "--nthreads=1", "--no-nanny"
        return dask_process(self.folder, *arguments, tls=self.tls, **environment)


@contextmanager
def running_scheduler(folder, workers=1, tls=None, **environment):
    """A scheduler process that is up, and worker processes that are on their way."""
    card = folder / "scheduler.json"

    def address():
        with suppress(OSError, ValueError):
            return json.loads(card.read_text())["address"]

    with ExitStack() as stack:
        arguments = "scheduler", "--port=0", f"--scheduler-file={card}"
        stack.enter_context(dask_process(folder, *arguments, tls=tls, **environment))
        running = Running(folder, until(address), tls)
        for _ in range(workers):
            stack.enter_context(running.worker())
        yield running


@pytest.fixture(scope="module")
def scheduler(tmp_path_factory):
    """A scheduler with two workers."""
    with running_scheduler(tmp_path_factory.mktemp("scheduler"), workers=2) as running:
        yield running


def queue_config(kind="slurm", scratch=None, **keys):
    """A config for a job queue, and the workers that it gives a tiny plan."""
    keys = {"kind": kind, "threads_per_worker": 1, "wait": 90, **keys}
    config = load_config({"cluster": keys, "scratch": scratch})
    return config, planned_workers(config, [Stage("", 1, 0)])


def submitted(kind="slurm", **keys):
    return connect(*queue_config(kind, **keys))


@pytest.fixture
def news():
    """Gives what has been logged so far. Not `caplog`, which dask silences with its own logs."""
    text, log = io.StringIO(), logging.getLogger("bigenhance")
    handler, level = logging.StreamHandler(text), log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    yield text.getvalue
    log.removeHandler(handler)
    log.setLevel(level)
    print(text.getvalue())
