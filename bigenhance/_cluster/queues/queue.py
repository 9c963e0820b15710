"""A scheduler whose workers are jobs of Slurm, PBS and their like, kept up until the run ends.

A worker retires at a random moment in the last tenth of its lifetime. If a worker goes and its job
stays for 15 s, the job is replaced. Later jobs that the queue refuses are tried again. No job is
taken for lost because the status command fails; the jobs' logs then stand in for it.
"""

import asyncio
import logging
import secrets
import shutil
import tempfile
import time
from collections import deque
from collections.abc import Awaitable, Callable
from contextlib import ExitStack, suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from distributed import Client, Scheduler, SchedulerPlugin, Security, SpecCluster
from distributed.utils import format_dashboard_link, get_ip_interface

from bigenhance._cluster.queues import commands as jobcommands
from bigenhance._cluster.queues.commands import CommandError, Status
from bigenhance._cluster.queues.script import (
    JobRequest,
    describe_job,
    job_class,
    log_folder,
    log_name,
    log_tail,
    named_log_folder,
    remove_logs,
    shared_folder,
    status_from_log,
)
from bigenhance._cluster.queues.watch import QueuedJob, Watch, jobs_text
from bigenhance._cluster.start import LOOPBACK, settings, uninterrupted
from bigenhance._errors import BigenhanceError, InputError, printable

_log = logging.getLogger("bigenhance")
_TICK = 0.25  # seconds
_REPORT_SECONDS = 2  # over which events of one kind are gathered into one log line
_HANDOVER_SECONDS = 15


def script(request: JobRequest) -> str:
    """A job's script for display, with placeholders in capitals for values set at run time."""
    job_class(request.kind, request.tls)
    address = f"{'tls' if request.tls else 'tcp'}://SCHEDULER_ADDRESS"
    pem, logs = "KEY_FILE" if request.tls else None, log_folder(request, "RUN")
    return str(describe_job(request, address, "WORKER_NAME", pem, logs).job_script())


def start(stack: ExitStack, request: JobRequest) -> tuple[Client, "Queue"]:
    """Start a scheduler and its client, and keep jobs submitted until `stack` closes."""
    commands = job_class(request.kind, request.tls)
    for command in (commands.submit_command, commands.cancel_command):
        if not shutil.which(command):
            raise BigenhanceError(
                f"{command} was not found. Run this on a machine that submits {request.kind} jobs"
            )
    if request.interface:
        try:
            get_ip_interface(request.interface)
        except ValueError as error:
            raise InputError(f"cluster.interface: {error}") from None
    run = f"{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(2)}"
    logs = log_folder(request, run)
    watch = Watch(request.least, request.workers.count, request.lifetime)

    def clear_logs(error: type[BaseException] | None, *_: object) -> None:
        failed = watch.losses or (error and issubclass(error, Exception))
        if failed and logs.is_dir() and any(logs.iterdir()):
            _log.info("the jobs' logs are kept in %s", logs)
        else:
            remove_logs(logs)

    with uninterrupted():
        stack.enter_context(settings())
        _make(logs, "the jobs' logs", "cluster.log_directory")
        if not named_log_folder(request):
            stack.push(clear_logs)
        _log.info("job logs: %s", logs)
        pem = _temporary_key(stack, shared_folder(request)) if request.tls else None
        cluster = _scheduler_alone(request, pem)
        stack.callback(cluster.close)
        client = Client(cluster, set_as_default=False)
        stack.callback(client.close)
        assert cluster.scheduler
        queue = Queue(request, cluster.scheduler, watch, f"worker-{run}", pem, logs)
        cluster.sync(queue.open)
        stack.callback(cluster.sync, queue.shut)
    return client, queue


def _make(folder: Path, purpose: str, key: str) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"cannot make {folder} for {purpose}: {error.strerror}. Set {key}"
        ) from None


def _temporary_key(stack: ExitStack, parent: Path) -> str:
    """A file with a new key and its certificate, in a folder that only this user can open."""
    _make(parent, "the run's key", "scratch")
    folder = stack.enter_context(tempfile.TemporaryDirectory(prefix=".bigenhance-", dir=parent))
    made, pem = Security.temporary(), Path(folder, "run.pem")
    pem.touch(0o600)
    pem.write_text(f"{made.tls_worker_key}{made.tls_worker_cert}")
    return str(pem)


def _scheduler_alone(request: JobRequest, pem: str | None) -> SpecCluster:
    security = None
    if pem:
        roles = ("client", "scheduler", "worker")
        files = {f"tls_{role}_{part}": pem for role in roles for part in ("cert", "key")}
        security = Security(require_encryption=True, tls_ca_file=pem, **files)
    options = {
        **({"interface": request.interface} if request.interface else {"host": LOOPBACK}),
        "port": 0,
        "protocol": "tls://" if pem else "tcp://",
        "security": security,
        "dashboard": find_spec("bokeh") is not None,
        "dashboard_address": f"{LOOPBACK}:{request.dashboard_port}",
    }
    scheduler = {"cls": Scheduler, "options": options}
    return SpecCluster(scheduler=scheduler, security=security, silence_logs=logging.CRITICAL)


class _WorkerEvents(SchedulerPlugin):
    """Tells a `Watch` when a worker joins, finishes a task or leaves."""

    def __init__(self, watch: Watch) -> None:
        self._watch = watch
        self._names: dict[str, str] = {}  # by address

    def add_worker(self, scheduler: Scheduler, worker: str) -> None:
        self._names[worker] = str(scheduler.workers[worker].name)
        self._watch.joined(self._names[worker])

    def remove_worker(self, scheduler: Scheduler, worker: str, **_: Any) -> None:
        self._watch.left(self._names.pop(worker, ""))

    def transition(self, key: Any, start: str, finish: str, *_: Any, **details: Any) -> None:
        if (start, finish) == ("processing", "memory"):
            self._watch.worked(self._names.get(details.get("worker", ""), ""))


class Queue:
    """A run's queued jobs. `check`, `dismiss` and `jobs` never block, and suit any thread.

    The other methods run in the scheduler's event loop, where submitting, polling and cancelling
    do not wait for each other.
    """

    def __init__(
        self,
        request: JobRequest,
        scheduler: Scheduler,
        watch: Watch,
        prefix: str,
        pem: str | None,
        logs: Path,
    ) -> None:
        self._logs = logs
        port = scheduler.identity()["services"]["dashboard"]
        self.dashboard: str = format_dashboard_link(LOOPBACK, port)
        self._kind, self._scheduler, self._watch = request.kind, scheduler, watch
        self._prefix, self._submissions = prefix, 0
        self._template = describe_job(request, scheduler.address, f"{prefix}-N", pem, logs)
        self._dismissals: deque[tuple[str, str]] = deque()
        self._error: str | None = None
        self._closing = False
        self._listed = False  # whether the status command has ever shown one of our jobs
        self._answers = True  # whether it worked the last time
        self._tasks: set[asyncio.Task[None]] = set()

    def check(self) -> None:
        """Raise if the jobs have failed in a way that the run cannot recover from."""
        if self._error:
            raise BigenhanceError(self._error)

    def dismiss(self, worker_name: str, reason: str) -> str:
        """Replace the job of an unfit worker. Gives its id, or '' if the worker is not ours."""
        if not (job := self._watch.jobs.get(worker_name)):
            return ""
        self._dismissals.append((worker_name, reason))
        return job.id

    def jobs(self) -> list[dict[str, Any]]:
        """Every job so far, for the provenance record. Times are when the run learnt of events."""
        return self._watch.record()

    async def open(self) -> None:
        self._scheduler.add_plugin(_WorkerEvents(self._watch), name="bigenhance-jobs")
        self._submitting = asyncio.create_task(self._repeat(self._submit))
        for step in (self._steer, self._ask, self._cancel_due):
            self._spawn(self._repeat(step))
        self._spawn(self._repeat(self._report, _REPORT_SECONDS))

    async def shut(self) -> None:
        self._closing = True
        for task in self._tasks:
            task.cancel()
        # A submission in progress must finish, so that its job can be cancelled.
        await asyncio.gather(self._submitting, *self._tasks, return_exceptions=True)
        live = [job.id for job in self._watch.live]
        self._watch.finish()
        error = await self._cancel([job for job in self._watch.jobs.values() if job.queued])
        self._watch.report()
        if error and live:
            _log.warning("%s may still be in the queue: %s", jobs_text(live), error)

    def _spawn(self, work: Any) -> None:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    async def _repeat(self, step: Callable[[], Awaitable[None]], seconds: float = _TICK) -> None:
        try:
            while not self._closing:
                await step()
                await asyncio.sleep(seconds)
        except Exception as error:  # raised from here, it would reach no caller
            self._error = f"cannot keep up the {self._kind} jobs: {error!r}"

    async def _report(self) -> None:
        self._watch.report()

    async def _submit(self) -> None:
        while self._watch.wants_job() and not self._closing:
            self._submissions += 1
            name = f"{self._prefix}-{self._submissions}"
            text = self._template.job_script().replace(self._template.name, name)
            try:
                self._watch.submitted(name, await jobcommands.submit(self._template, text))
            except (CommandError, OSError) as error:
                command = type(self._template).submit_command
                self._watch.refused(f"{command} refused the job: {error}")

    async def _steer(self) -> None:
        while self._dismissals:
            self._watch.dismissed(*self._dismissals.popleft())
        busy = {
            str(worker.name) for worker in self._scheduler.workers.values() if worker.processing
        }
        for name in self._watch.steer(self._scheduler.adaptive_target(), busy):
            self._spawn(self._retire(name))
        if (failure := self._watch.failure) and not self._error:
            message = failure.message
            if failure.job:
                message += f". {await asyncio.to_thread(log_tail, self._log_of(failure.job))}"
            self._error = printable(message)

    async def _retire(self, name: str) -> None:
        """Let a worker hand its results to others, and close it even if there are none."""
        address = self._scheduler.aliases.get(name)
        with suppress(TimeoutError):
            handover = self._scheduler.retire_workers(names=[name], close_workers=True)
            await asyncio.wait_for(handover, _HANDOVER_SECONDS)
        if address:
            await self._scheduler.remove_worker(address, expected=True, stimulus_id=f"end-{name}")

    async def _ask(self) -> None:
        if not self._watch.wants_statuses():
            return
        # Taken before the poll, which may not list a job that is submitted meanwhile.
        jobs = [job for job in self._watch.jobs.values() if job.queued]
        listing = await self._listing() if jobs else None
        self._listed |= any(job.id in (listing or ()) for job in jobs)
        found: dict[str, Status | None]
        if listing is not None and self._listed:
            found = {job.name: listing.get(job.id) for job in jobs}
        else:
            found = await asyncio.to_thread(self._read_logs, jobs)
        self._watch.heard(found)

    async def _listing(self) -> dict[str, Status] | None:
        if self._kind not in jobcommands.LISTINGS:
            return None
        answered, self._answers = self._answers, False
        try:
            listing = await jobcommands.statuses(self._kind)
        except CommandError as error:
            if answered:
                _log.warning("cannot ask %s about the jobs (%s); trying again", self._kind, error)
            return None
        self._answers = True
        return listing

    def _read_logs(self, jobs: list[QueuedJob]) -> dict[str, Status | None]:
        unseen = [job for job in jobs if not job.connected or job.ended is not None]
        found = {job.name: status_from_log(self._log_of(job)) for job in unseen}
        return {name: status for name, status in found.items() if status}

    def _log_of(self, job: QueuedJob) -> Path:
        return self._logs / log_name(self._kind, job.name, job.id)

    async def _cancel_due(self) -> None:
        await self._cancel(self._watch.to_cancel())

    async def _cancel(self, jobs: list[QueuedJob]) -> CommandError | None:
        """Cancel jobs, and return any error. After one they stay `queued`, for `shut` to retry."""
        try:
            if jobs:
                await jobcommands.cancel(self._template, [job.id for job in jobs])
        except CommandError as error:
            return error
        for job in jobs:
            job.queued = False
        return None
