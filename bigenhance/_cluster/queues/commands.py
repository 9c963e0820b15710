"""Running a queue's commands, and reading what they say about jobs."""

import asyncio
import os
import re
import shlex
import signal
import tempfile
from contextlib import suppress
from dataclasses import dataclass
from subprocess import DEVNULL, PIPE
from typing import Any, Literal

from bigenhance._errors import printable

_SECONDS = 60  # for any one command
_SLURM_SETTINGS = ("SLURM_CONF", "SLURM_CONF_SERVER", "SLURM_CLUSTERS", "SLURM_JWT")
# Slurm's pending reasons that waiting does not clear, by the config key that must change.
_PERMANENT_REASONS = {
    "walltime": r"PartitionTimeLimit|\w+MaxWallDurationPerJobLimit|\w+MinutesPerJob\w*",
    "threads_per_worker": r"\w+MaxCpuPer(JobLimit|Node)|QOSMinCpu\w*",
    "memory_per_worker": r"MaxMemPerLimit|\w+MaxMem(ory)?Per(Job|Node)|QOSMinMemory",
    "account": r"InvalidAccount|AccountNotAllowed",
    "queue, cluster.threads_per_worker or cluster.memory_per_worker": r"PartitionConfig",
    "directives": r"InvalidQOS|QOSNotAllowed|BadConstraints|DependencyNeverSatisfied"
    r"|\w+Max\w+Per(Job|JobLimit|Node)|QOSMin\w+",
}
# Seconds for which such a reason must last. These two also show while nodes start or change, until
# Slurm next looks at the job, which by default it does each minute.
_USUAL_PATIENCE, _PATIENCE = 5, {"BadConstraints": 90, "PartitionConfig": 90}


class CommandError(Exception):
    """A queue's command failed, with this message."""


@dataclass(frozen=True)
class Status:
    """What a queue says about one job."""

    phase: Literal["pending", "running", "ending", "ended", "failed", "stuck"]
    words: str = ""  # the reason for which it is pending, or else its state
    node: str | None = None
    key: str | None = None  # the config key to change, if the job can never start
    patience: float = _USUAL_PATIENCE  # seconds for which that must last to be believed


@dataclass(frozen=True)
class _Listing:
    """A command that lists the user's jobs, and patterns for its lines and states."""

    command: str
    line: str
    running: str
    ended: str
    failed: str | None = None
    stuck: str | None = None  # after an error, the job stays in the queue until it is cancelled
    ending: str | None = None


# A state that is not named here counts as pending, so that it is shown and nothing is cancelled.
LISTINGS = {
    "slurm": _Listing(
        # Not --jobs, which fails once Slurm has forgotten the job.
        "squeue --noheader --all --states=all --user={uid} --format=%i|%T|%N|%P|%r",
        r"(?P<id>\d+)\|(?P<state>\w+)\|(?P<node>.*?)\|(?P<queue>.*?)\|(?P<reason>.*)",
        running="RUNNING|SUSPENDED|STOPPED|SIGNALING|RESIZING",
        ending="COMPLETING|STAGE_OUT",
        ended="CANCELLED|COMPLETED|DEADLINE|PREEMPTED|TIMEOUT",
        failed="FAILED|BOOT_FAIL|NODE_FAIL|OUT_OF_MEMORY",
        stuck="SPECIAL_EXIT|.*requeued.held",
    ),
    "pbs": _Listing("qstat", r"(?P<id>\d+)\S* .* (?P<state>[A-Z]) +\S+", "R|S", "C|F", ending="E"),
    "sge": _Listing(
        "qstat", r"(?P<id>\d+)( +\S+){3} +(?P<state>\w+) .*", "h?R?[rtsST]+", "d.*", stuck="E.*"
    ),
    "lsf": _Listing(
        "bjobs -a -noheader -o 'jobid stat'",
        r"(?P<id>\d+) +(?P<state>\w+)",
        running="RUN|USUSP|SSUSP",
        ended="DONE|EXIT",
    ),
    "htcondor": _Listing(
        "condor_q -af:j JobStatus HoldReason",
        r"(?P<id>\d+\.\d+) (?P<state>\d) (undefined|(?P<reason>.*))",
        running="running|transferring|suspended",
        ended="removed|completed",
        stuck="held",
    ),
}
_CONDOR_STATES = ("new", "idle", "running", "removed", "completed", "held", "transferring")


async def statuses(kind: str) -> dict[str, Status]:
    """The user's jobs by id, from one command."""
    listing = LISTINGS[kind]
    output = await _run(shlex.split(listing.command.format(uid=os.getuid())))
    rows = (re.fullmatch(listing.line, line.strip()) for line in output.splitlines())
    return {row["id"]: _status(kind, row.groupdict("")) for row in rows if row}


def _status(kind: str, row: dict[str, str]) -> Status:
    listing, state, node = LISTINGS[kind], row["state"], row.get("node") or None
    if kind == "htcondor":
        state = (*_CONDOR_STATES, "suspended", state, state)[int(state)]
    reason = row.get("reason", "")
    if kind == "htcondor" and reason.startswith("Spooling input"):  # the one hold that ends itself
        state = "idle"
    for phase in ("running", "ending", "ended", "failed", "stuck"):
        if (pattern := getattr(listing, phase)) and re.fullmatch(pattern, state):
            explained = phase == "stuck" and reason not in ("", "None")
            return Status(phase, f"{state}: {printable(reason)}" if explained else state, node)
    if listing.stuck and re.fullmatch(listing.stuck, reason):
        return Status("stuck", reason, node)
    key = next(
        (key for key, pattern in _PERMANENT_REASONS.items() if re.fullmatch(pattern, reason)), None
    )
    # With several partitions, the reason concerns only one, and another may take the job.
    if "," in row.get("queue", ""):
        key = None
    words = "" if reason == "None" else reason or state
    return Status("pending", words, key=key, patience=_PATIENCE.get(reason, _USUAL_PATIENCE))


async def submit(job: Any, script: str) -> str:
    """Submit a script as dask-jobqueue's `job` would be, and give its id."""
    with tempfile.NamedTemporaryFile("w+", suffix=".sh", errors="surrogateescape") as file:
        file.write(script)
        file.seek(0)
        if getattr(job, "use_stdin", False):
            # LSF's own way goes through a shell, and drops the reason for a refusal.
            output = await _run([job.submit_command], stdin=file)
        else:
            job._call = _run
            output = await job._submit_job(file.name)
    try:
        return str(job._job_id_from_submit_output(output))
    except ValueError:
        raise CommandError(f"it gave no job id in {output!r}") from None


async def cancel(job: Any, ids: list[str]) -> None:
    await _run([*shlex.split(job.cancel_command), *ids])


def _environment() -> dict[str, str]:
    """This process's environment, less Slurm's filters and the settings of an enclosing job."""
    dropped = ("SQUEUE_", "SCANCEL_", *(("SLURM_",) if "SLURM_JOB_ID" in os.environ else ()))
    return {
        name: value
        for name, value in os.environ.items()
        if name in _SLURM_SETTINGS or not name.startswith(dropped)
    }


async def _run(command: list[str], stdin: Any = DEVNULL) -> str:
    try:
        # Ctrl-C must not end a submission before it has told us which job to cancel.
        process = await asyncio.create_subprocess_exec(
            *command,
            stdin=stdin,
            stdout=PIPE,
            stderr=PIPE,
            env=_environment(),
            start_new_session=True,
        )
    except OSError as error:
        raise CommandError(str(error)) from None
    try:
        out, err = await asyncio.wait_for(process.communicate(), _SECONDS)
    except BaseException as error:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        await process.wait()
        if isinstance(error, TimeoutError):
            raise CommandError(f"no answer in {_SECONDS} s") from None
        raise
    if process.returncode:
        said = (err or out).decode(errors="replace").strip()
        raise CommandError(printable(said) or f"exit status {process.returncode}")
    return out.decode(errors="replace")
