"""Starting or joining a dask cluster."""

import asyncio
import logging
import os
import signal
import ssl
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from importlib.util import find_spec
from multiprocessing import resource_tracker
from types import ModuleType
from typing import Any

import dask.config
from distributed import Client, LocalCluster, Security, comm
from distributed.utils import LoopRunner

from bigenhance._cluster.capacity import Workers
from bigenhance._engine import allocator
from bigenhance._errors import BigenhanceError, InputError

LOOPBACK = "127.0.0.1"
_STARTING = threading.Lock()  # two clusters that start at once trip over distributed's imports
_STOP_SIGNALS = [
    number for number in signal.Signals if number.name in ("SIGINT", "SIGTERM", "SIGHUP")
]
_SETTINGS = {
    # Graphs hold windows and paths, never pixels, however many tiles there are.
    "distributed.admin.large-graph-warning-threshold": "1GB",
    # A task may take seconds, so none is to wait at a busy worker while another worker is idle.
    "distributed.scheduler.worker-saturation": 1.0,
    "distributed.worker.profile.enabled": False,
    "distributed.admin.low-level-log-length": 0,  # it would keep a thousand ended tasks, whole
    "distributed.admin.tick.interval": "500ms",  # fifty idle wake-ups a second add up on few cores
    **{
        f"distributed.nanny.pre-spawn-environ.{name}": size
        for name, size in allocator.ENVIRONMENT.items()
    },
}


def _shared_by_runs(change: Callable[[], AbstractContextManager[Any]]) -> Callable[[], Any]:
    """Share a process-wide change: the first of overlapping runs makes it, the last undoes it."""
    lock, stack, users = threading.Lock(), ExitStack(), list[None]()

    @contextmanager
    def held() -> Iterator[None]:
        with lock:
            if not users:
                stack.enter_context(change())
            users.append(None)
        try:
            yield
        finally:
            with lock:
                users.pop()
                if not users:
                    stack.close()

    return held


settings = _shared_by_runs(lambda: dask.config.set(_SETTINGS))


@_shared_by_runs
@contextmanager
def _without_tracebacks() -> Iterator[None]:
    """Drop the tracebacks that a client logs when it loses its scheduler: the run says so."""

    def is_shown(record: logging.LogRecord) -> bool:
        return not record.exc_info or bool(os.environ.get("BIGENHANCE_DEBUG"))

    logs = [logging.getLogger(f"distributed.{name}") for name in ("batched", "client", "core")]
    with ExitStack() as stack:
        for log in logs:
            log.addFilter(is_shown)
            stack.callback(log.removeFilter, is_shown)
        yield


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Put off one Ctrl-C, SIGTERM or SIGHUP: a half started or closed cluster leaves workers."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    handlers = {n: h for n in _STOP_SIGNALS if callable(h := signal.getsignal(n))}
    held: list[int] = []

    def restore() -> None:
        for number, handler in handlers.items():
            signal.signal(number, handler)

    def hold(number: int, _frame: object) -> None:
        held.append(number)
        restore()

    try:
        for number in handlers:
            signal.signal(number, hold)
        yield
    finally:
        restore()
        if held:
            signal.raise_signal(held[0])


def start_local(stack: ExitStack, workers: Workers, dashboard_port: int, wait: float) -> Client:
    """A cluster on this machine that listens on loopback only, until `stack` closes."""
    with uninterrupted(), _STARTING, ExitStack() as starting:
        stack.enter_context(settings())
        if workers.in_process:
            allocator.keep_freed_memory()
        else:
            stack.enter_context(_spawning())
            starting.enter_context(_terminal_signals_blocked())
        folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="bigenhance-"))
        preloads = dask.config.get("distributed.worker.preload")
        try:
            cluster = LocalCluster(
                n_workers=workers.count,
                threads_per_worker=workers.threads,
                processes=not workers.in_process,
                # In this process, the caller's own memory would count and pause the worker.
                memory_limit=0 if workers.in_process else workers.memory,
                host=LOOPBACK,
                protocol="tcp://",
                dashboard_address=f"{LOOPBACK}:{dashboard_port}",
                worker_dashboard_address=f"{LOOPBACK}:0",
                scheduler_kwargs={"dashboard": find_spec("bokeh") is not None},
                local_directory=folder,
                preload=None if workers.in_process else [*preloads, allocator.__name__],
                silence_logs=logging.CRITICAL,
                death_timeout=wait,
            )
        # A nanny that runs out of time while its worker starts fails an assertion of its own.
        except (AssertionError, RuntimeError, TimeoutError) as error:
            raise BigenhanceError(
                f"workers did not start ({error.__context__ or error!r}). "
                "Check this machine's free memory, or raise cluster.wait"
            ) from None
        stack.enter_context(cluster)
        return stack.enter_context(Client(cluster, set_as_default=False))


@contextmanager
def _terminal_signals_blocked() -> Iterator[None]:
    """Block SIGINT and SIGHUP in the threads started here, and so in the processes they spawn.

    A terminal sends both to every process, but the driver must close the workers in order.
    """
    if sys.platform == "win32":
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGHUP})
    # If the first worker started the tracker, that would unblock SIGINT again.
    resource_tracker.ensure_running()
    signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@_shared_by_runs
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
        nannys = dask.config.get("distributed.nanny.pre-spawn-environ")
        for name in (*nannys, "PYTHONHASHSEED", "__DASK_PARENT_PID", "DASK_PARENT"):
            if name in environment:
                os.environ[name] = environment[name]
            else:
                os.environ.pop(name, None)


def credentials(ca_file: str, cert: str, key: str | None) -> Security:
    """A client's certificates, loaded once here because ssl's errors name no file."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    files = f"ca_file, {ca_file}"
    try:
        context.load_verify_locations(ca_file)
        files = f"cert and key, {cert} and {key or cert}"
        context.load_cert_chain(cert, key, password="")
    except OSError as error:
        raise InputError(
            f"cannot use cluster.tls.{files}: {error.strerror}. Give PEM files, with a key that "
            "matches its certificate and has no passphrase"
        ) from None
    return Security(
        require_encryption=True, tls_ca_file=ca_file, tls_client_cert=cert, tls_client_key=key
    )


def join(stack: ExitStack, address: str, security: Security | None, timeout: float) -> Client:
    """A client of someone else's scheduler, until `stack` closes."""

    async def knock() -> None:
        arguments = (security or Security()).get_connection_args("client")
        try:
            line = await asyncio.wait_for(comm.connect(address, timeout, **arguments), timeout + 1)
        except TimeoutError:
            raise OSError(f"no answer in {timeout:g} s") from None
        await line.close()

    # A Client waits for ever on a port that accepts the connection and then says nothing.
    LoopRunner().run_sync(knock)
    stack.enter_context(settings())
    stack.enter_context(_without_tracebacks())
    client = Client(address, security=security, set_as_default=False)
    stack.callback(client.close)
    return client


def workers_of(client: Client) -> Workers | None:
    """The worker count, with the size of the one with least memory a thread. None if empty."""
    found = client.scheduler_info(n_workers=-1).get("workers", {}).values()
    if not found:
        return None
    worst = min(found, key=lambda w: (w["memory_limit"] or float("inf")) / w["nthreads"])
    return Workers(len(found), worst["nthreads"], worst["memory_limit"] or None)
