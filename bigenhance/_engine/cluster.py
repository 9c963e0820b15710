"""Starting or joining a dask cluster."""

import logging
import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from types import ModuleType

import dask.config
from distributed import Client, LocalCluster

from bigenhance._engine.capacity import Workers
from bigenhance._errors import BigenhanceError

_LOOPBACK = "127.0.0.1"
_WAIT_FOR_WORKERS = 60  # seconds
_SETTINGS = {
    # Graphs hold windows and paths, never pixels, however many tiles there are.
    "distributed.admin.large-graph-warning-threshold": "1GB",
    "distributed.worker.profile.enabled": False,
    # dask's own setting makes malloc return every tile-sized buffer to the system, and fault it
    # in again for the next tile.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 2**27,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 2**25,
}


@contextmanager
def local_client(workers: Workers, dashboard_port: int) -> Iterator[Client]:
    """A cluster on this machine that listens on loopback only."""
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(_SETTINGS))
        if not workers.in_process:
            stack.enter_context(_spawning())
        cluster = LocalCluster(
            n_workers=workers.count,
            threads_per_worker=workers.threads,
            processes=not workers.in_process,
            # In this process, the caller's own memory would count and pause the worker for ever.
            memory_limit=0 if workers.in_process else workers.memory,
            host=_LOOPBACK,
            protocol="tcp://",
            dashboard_address=f"{_LOOPBACK}:{dashboard_port}",
            worker_dashboard_address=f"{_LOOPBACK}:0",
            scheduler_kwargs={"dashboard": find_spec("bokeh") is not None},
            local_directory=stack.enter_context(tempfile.TemporaryDirectory(prefix="bigenhance-")),
            silence_logs=logging.CRITICAL,
        )
        stack.enter_context(cluster)
        yield stack.enter_context(Client(cluster, set_as_default=False))


@contextmanager
def _spawning() -> Iterator[None]:
    """Keep worker processes from rerunning the caller's script, or changing its environment."""
    main, environment = sys.modules["__main__"], dict(os.environ)
    stand_in = ModuleType("__main__")
    vars(stand_in).update({k: v for k, v in vars(main).items() if not k.startswith("__")})
    sys.modules["__main__"] = stand_in
    try:
        yield
    finally:
        sys.modules["__main__"] = main
        for name in dask.config.get("distributed.nanny.pre-spawn-environ").keys() | {
            "PYTHONHASHSEED"
        }:
            if name in environment:
                os.environ[name] = environment[name]
            else:
                os.environ.pop(name, None)


@contextmanager
def scheduler_client(address: str) -> Iterator[Client]:
    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise BigenhanceError(f"no scheduler answers at cluster.address: {error}") from None
    with client:
        try:
            client.wait_for_workers(1, timeout=_WAIT_FOR_WORKERS)
        except TimeoutError:
            raise BigenhanceError(
                f"the scheduler had no worker for {_WAIT_FOR_WORKERS} s"
            ) from None
        yield client


def workers_of(client: Client) -> Workers:
    """The cluster as if all its workers were like the most cramped."""
    found = client.scheduler_info(n_workers=-1)["workers"].values()
    worst = min(found, key=lambda w: (w["memory_limit"] or float("inf")) / w["nthreads"])
    return Workers(len(found), worst["nthreads"], worst["memory_limit"] or None)
