"""The keys of a config: where a pipeline runs."""

import re
import shlex
from contextlib import suppress
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    ByteSize,
    Field,
    Strict,
    TypeAdapter,
    WithJsonSchema,
    model_validator,
)

from bigenhance._config.pipeline import Location, or_empty
from bigenhance.steps._shared.base import Keys


def _bytes(size: Any) -> int:
    # ByteSize alone ignores whatever follows the unit, so it takes '1,5 GB' for one byte.
    if re.fullmatch(r"[0-9.]+\s*[A-Za-z]*", str(size)):
        with suppress(ValueError, OverflowError):
            if count := int(TypeAdapter(ByteSize).validate_python(size)):
                return count
    raise ValueError("must be a size such as 2GiB or 500 MB, or a number of bytes")


def _matching(pattern: str, rule: str) -> AfterValidator:
    def check(text: str) -> str:
        if not re.fullmatch(pattern, text):
            raise ValueError(f"must be {rule}")
        return text

    return AfterValidator(check)


def _one_line(text: str) -> str:
    # An open quote or a last backslash would take in the script's next line.
    with suppress(ValueError):
        if text.isprintable() and shlex.split(text) and not text.rstrip().endswith("\\"):
            return text
    raise ValueError("must be one line, with its quotes closed and no backslash at its end")


def _shell_line(text: str) -> str:
    if not text.strip() or not text.isprintable():
        raise ValueError("must be one line of shell")
    return text


def _with_kind(cluster: Any) -> Any:
    cluster = or_empty(cluster)
    return {"kind": "local", **cluster} if isinstance(cluster, dict) else cluster


Bytes = Annotated[
    int,
    BeforeValidator(_bytes),
    WithJsonSchema({"type": ["integer", "string"], "title": "a size such as 2GiB, or bytes"}),
]
# These go into job scripts, for which the queues have no common way of quoting.
Name = Annotated[str, _matching(r"\w[\w@.,:+/-]*", "a name of letters, digits and _@.,:+/-")]
PlainPath = Annotated[str, _matching(r"[\w@.+/-]+", "a path of letters, digits and _@.+/- only")]
Directive = Annotated[str, AfterValidator(_one_line)]
ShellLine = Annotated[str, AfterValidator(_shell_line)]
Walltime = Annotated[
    str,
    _matching(r"(?!0+:00:)[0-9]{1,4}(:[0-5][0-9]){2}", "HH:MM:SS, from 00:01:00 up"),
    WithJsonSchema({"title": "a time as HH:MM:SS"}),
]


class Local(Keys):
    """Workers that the run starts on this machine."""

    kind: Literal["local"] = "local"
    """Start workers on this machine."""
    workers: int | None = Field(default=None, ge=1)
    """The number of worker processes. By default it is sized to the machine."""
    threads_per_worker: int | None = Field(default=None, ge=1)
    """The number of tasks that a worker runs at once. By default it is sized to the machine."""
    memory_per_worker: Bytes | None = None
    """Each worker's memory limit. By default it is sized to the machine."""
    dashboard_port: int = Field(default=0, ge=0, le=65535)
    """The dashboard's port, always on 127.0.0.1. 0 takes any free port, if a cluster starts."""
    wait: float = Field(default=120, gt=0)
    """The seconds without any worker after which the run gives up."""


class Tls(Keys):
    """PEM files for a scheduler that uses TLS, relative to the config."""

    ca_file: Location
    """The certificate of the authority that signed the scheduler's certificate."""
    cert: Location
    """The certificate that this run shows to the scheduler."""
    key: Location | None = None
    """The private key of `cert`, with no passphrase. It is not needed if `cert` holds it."""


class Scheduler(Keys):
    """A dask scheduler that is already running."""

    kind: Literal["scheduler"] = "scheduler"
    """Use a scheduler that is already running."""
    address: str = Field(min_length=1)
    """The scheduler's address, such as `tcp://127.0.0.1:8786`."""
    tls: Tls | None = None
    """The certificates for a `tls://` address. By default, those in dask's own configuration."""
    wait: float = Field(default=300, gt=0)
    """The seconds without any worker after which the run gives up."""

    @model_validator(mode="after")
    def _encrypted(self) -> Self:
        if self.tls and not self.address.startswith("tls://"):
            raise ValueError("has 'tls', so its address must start with tls://")
        return self


class JobQueue(Keys):
    """Workers that the run submits to a job queue, one to a job."""

    kind: Literal["slurm", "pbs", "sge", "lsf", "oar", "moab", "htcondor"]
    """The queueing system."""
    workers: int = Field(default=1, ge=1)
    """The number of jobs, or with `max_workers` the least number."""
    max_workers: int | None = Field(default=None, ge=1)
    """Scale with the amount of work, up to this many jobs."""
    threads_per_worker: int | None = Field(default=None, ge=1)
    """The CPUs of a job. By default 4, or 1 for a batch of small images."""
    memory_per_worker: Bytes | None = None
    """The memory of a job. By default what the plan needs, and at least 1 GiB a thread."""
    queue: Name | None = None
    """The queue or partition."""
    account: Name | None = None
    """The account or project to charge."""
    walltime: Walltime = "01:00:00"
    """The time limit of a job. A run may take longer, since workers are replaced."""
    lifetime: float | None = Field(default=None, gt=0)
    """The seconds within which a worker retires. By default a little under `walltime`."""
    directives: Annotated[tuple[Directive, ...], Strict(False)] = ()
    """More lines for the queue, without their prefix, such as `--qos=long`."""
    prologue: Annotated[tuple[ShellLine, ...], Strict(False)] = ()
    """Shell commands for each job, such as `module load python`. If one fails, the job fails."""
    log_directory: PlainPath | None = None
    """A folder to keep the jobs' logs in, relative to the config. By default a temporary one."""
    interface: Name | None = None
    """The network interface to listen on, such as `ib0`. Without one, only 127.0.0.1 is used."""
    tls: bool | None = None
    """Whether to use TLS, with certificates made for the run. By default, if `interface` is set."""
    dashboard_port: int = Field(default=0, ge=0, le=65535)
    """The dashboard's port, always on 127.0.0.1. 0 takes any free port."""
    wait: float = Field(default=86400, gt=0)
    """The seconds without any worker after which the run gives up."""

    @property
    def wall_seconds(self) -> int:
        hours, minutes, seconds = map(int, self.walltime.split(":"))
        return 3600 * hours + 60 * minutes + seconds

    @property
    def lifetime_seconds(self) -> float:
        # The margin is for starting Python and handing results over, which a short job needs too.
        wall = self.wall_seconds
        return self.lifetime or wall - max(wall / 10, min(wall / 3, 60))

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.max_workers and self.max_workers < self.workers:
            raise ValueError(f"needs max_workers to be at least workers, which is {self.workers}")
        if self.lifetime and self.lifetime >= self.wall_seconds:
            raise ValueError(f"needs a lifetime under its walltime, which is {self.wall_seconds} s")
        if self.kind == "htcondor" and self.queue:
            raise ValueError("cannot have a 'queue': HTCondor has none")
        for line in self.directives:
            if self.kind == "htcondor":
                if not re.match(r"\+?[\w.]+ *=", line):
                    raise ValueError(f"needs each directive as 'name = value', not {line!r}")
            # OAR gets directives as arguments, and would run a further word as the job.
            elif not line.startswith("-") or (self.kind == "oar" and len(shlex.split(line)) > 2):
                raise ValueError(f"needs each directive as '-option value', not {line!r}")
        return self


class Config(Keys):
    """Where a pipeline runs. A config never changes a pixel."""

    cluster: Annotated[
        Local | Scheduler | JobQueue, Field(discriminator="kind"), BeforeValidator(_with_kind)
    ] = Local()
    """The workers. `kind` picks the other keys, and is `local` by default."""
    scratch: Location | None = None
    """A folder that all workers reach, relative to the config. By default, beside the output."""
