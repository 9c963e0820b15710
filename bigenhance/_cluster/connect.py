"""From a config to a client with workers."""

import logging
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from bigenhance._cluster import capacity
from bigenhance._cluster.capacity import Workers
from bigenhance._config.cluster import Config, JobQueue, Local, Scheduler
from bigenhance._engine.planning.stages import Stage
from bigenhance._errors import BigenhanceError, InputError, without_secrets

if TYPE_CHECKING:
    from distributed import Client

    from bigenhance._cluster.queues.queue import Queue
    from bigenhance._cluster.queues.script import JobRequest

_log = logging.getLogger("bigenhance")
_CONNECT_SECONDS = 30


@dataclass(frozen=True)
class Connection:
    client: "Client"
    workers: Workers  # of an adaptive cluster, the most there can be
    wait: float  # seconds without any worker after which to give up
    description: dict[str, Any]  # for the provenance record
    queue: "Queue | None" = None  # the jobs, if the workers come from a job queue


@dataclass(frozen=True)
class _Opened:
    client: "Client"
    description: dict[str, Any]
    advice: str = "Start workers for it"  # shown if no worker joins
    queue: "Queue | None" = None


def planned_workers(
    config: Config, stages: Sequence[Stage], *, processes: bool = False, remote: bool = False
) -> Workers | None:
    """The workers that a run would start.

    `processes` is for work that holds Python's lock, and `remote` for work on an object store.
    """
    keys = config.cluster
    if isinstance(keys, Scheduler):
        return None
    sizes = keys.threads_per_worker or (1 if processes else None), keys.memory_per_worker
    if isinstance(keys, Local):
        workers = capacity.size_local(stages, keys.workers, *sizes, processes=processes)
        waits = remote and not keys.threads_per_worker
        return capacity.overlapping(stages, workers) if waits else workers
    return capacity.size_jobs(stages, keys.max_workers or keys.workers, *sizes)


def warn_of_default_client() -> None:
    if loaded := sys.modules.get("distributed"):
        with suppress(ValueError):
            loaded.default_client()
            _log.warning("new workers are started; to run on your dask Client, give client=")


def job_script(config: Config, workers: Workers | None) -> str | None:
    """The script that a run would submit to its job queue, if it has one. Nothing is started."""
    if not isinstance(config.cluster, JobQueue):
        return None
    from bigenhance._cluster.queues import queue as jobqueue

    assert workers
    return jobqueue.script(_request(config.cluster, workers, config.scratch))


@contextmanager
def connect(
    config: Config, workers: Workers | None, client: "Client | None" = None
) -> Iterator[Connection]:
    """The caller's client or else the config's cluster, once it has a worker."""
    from bigenhance._cluster import start as cluster

    keys, stack = config.cluster, ExitStack()
    try:
        if client is not None:
            opened, workers = _borrow(client), None
        elif isinstance(keys, Scheduler):
            opened, workers = _join(stack, keys), None
        elif isinstance(keys, Local):
            assert workers
            started = cluster.start_local(stack, workers, keys.dashboard_port, keys.wait)
            opened = _Opened(started, {"kind": keys.kind}, "Check this machine's free memory")
        else:
            assert workers
            opened = _submit(stack, keys, workers, config.scratch)
        if find_spec("bokeh"):
            # dask's link names the scheduler's interface, on which our dashboard does not listen.
            link = opened.queue.dashboard if opened.queue else opened.client.dashboard_link
            _log.info("dashboard: %s", link)

        deadline = time.monotonic() + keys.wait
        while not (found := cluster.workers_of(opened.client)):
            if opened.queue:
                opened.queue.check()
            if time.monotonic() > deadline:
                raise BigenhanceError(
                    f"the cluster had no worker for {keys.wait:g} s. "
                    f"{opened.advice}, or raise cluster.wait"
                )
            time.sleep(0.1)
        workers = workers or found
        description = opened.description | {"workers": asdict(workers)}
        yield Connection(opened.client, workers, keys.wait, description, opened.queue)
    finally:
        with cluster.uninterrupted():
            stack.__exit__(*sys.exc_info())


def _place(client: "Client") -> dict[str, Any]:
    assert client.scheduler
    address = str(client.scheduler.address)
    return {"address": without_secrets(address), "tls": address.startswith(("tls:", "wss:"))}


def _borrow(client: "Client") -> _Opened:
    if client.asynchronous or client.status != "running":
        raise InputError("the client must be open, and not asynchronous")
    return _Opened(client, {"kind": "client", **_place(client)})


def _join(stack: ExitStack, keys: Scheduler) -> _Opened:
    from bigenhance._cluster import start as cluster

    security = cluster.credentials(**keys.tls.model_dump()) if keys.tls else None
    try:
        client = cluster.join(stack, keys.address, security, min(keys.wait, _CONNECT_SECONDS))
    except (OSError, RuntimeError, TypeError, ValueError) as error:
        if keys.tls:
            advice = "that one authority, cluster.tls.ca_file, signed its certificate and ours"
        else:
            advice = "whether it uses TLS, which needs a tls:// address and cluster.tls"
        raise BigenhanceError(
            f"cannot connect to the scheduler at {without_secrets(keys.address)} "
            f"({without_secrets(str(error.__cause__ or error))}). Check that it runs, and {advice}"
        ) from None
    return _Opened(client, {"kind": keys.kind, **_place(client)})


def _request(keys: JobQueue, workers: Workers, scratch: str | None) -> "JobRequest":
    from bigenhance._cluster.queues.script import JobRequest

    as_given = {"kind", "queue", "account", "directives", "prologue", "log_directory"}
    return JobRequest(
        **keys.model_dump(include=as_given),
        workers=workers,
        least=keys.workers,
        walltime=keys.wall_seconds,
        lifetime=keys.lifetime_seconds,
        interface=keys.interface,
        tls=bool(keys.interface) if keys.tls is None else keys.tls,
        dashboard_port=keys.dashboard_port,
        scratch=scratch,
    )


def _submit(stack: ExitStack, keys: JobQueue, workers: Workers, scratch: str | None) -> _Opened:
    from bigenhance._cluster.queues import queue as jobqueue

    request = _request(keys, workers, scratch)
    client, queue = jobqueue.start(stack, request)
    _log.info("waiting up to %g s for %s to start a worker", keys.wait, keys.kind)
    if not keys.interface:
        _log.warning("with no cluster.interface, only jobs on this machine can join the run")
    advice = "Look at the queue and the jobs' logs, check cluster.interface"
    asked = keys.model_dump(include={"kind", "queue", "walltime", "interface"})
    scaling = {"min_workers": request.least, "lifetime": request.lifetime}
    return _Opened(client, asked | scaling | _place(client), advice, queue)
