"""How much more memory this process may take, and whether a plan fits in it."""

import sys
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

import psutil
from dask.utils import format_bytes

from bigenhance._engine.planning.stages import Stage
from bigenhance._errors import InputError

USABLE = 0.8  # of a memory limit: dask pauses a worker beyond this
_MEMBERSHIP, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# By cgroup controller. Version 2 of cgroups leaves the controller's name empty.
_LIMIT_FILES = {"": "memory.max", "memory": "memory.limit_in_bytes"}


def memory_limit() -> int:
    """Bytes that this process and its children may take in all."""
    limits = [psutil.virtual_memory().total, *_group_limits(_MEMBERSHIP, _GROUPS)]
    if sys.platform == "linux":
        from resource import RLIMIT_RSS, getrlimit

        limits += [limit for limit in getrlimit(RLIMIT_RSS) if limit > 0]
    return min(limits)


def memory_left() -> int:
    """Bytes until the first limit: the machine's, a control group's, or one set by ``ulimit``."""
    used = psutil.Process().memory_info()
    left = [memory_limit() - used.rss]
    if sys.platform == "linux":
        from resource import RLIM_INFINITY, RLIMIT_AS, RLIMIT_DATA, getrlimit

        for kind, taken in (RLIMIT_AS, used.vms), (RLIMIT_DATA, used.data):
            if (limit := getrlimit(kind)[0]) != RLIM_INFINITY:
                left.append(limit - taken)
    return max(min(left), 0)


@cache
def _group_limits(membership: Path, groups: Path) -> list[int]:
    """The memory limits of this process's cgroup and its ancestors, where queues set theirs."""
    limits = []
    with suppress(OSError):
        for line in membership.read_text().splitlines():
            _, controller, group = line.split(":", 2)
            own = PurePosixPath(group.lstrip("/"))
            for folder in (own, *own.parents) if controller in _LIMIT_FILES else ():
                with suppress(OSError, ValueError):  # "max" is no limit
                    file = groups / controller / folder / _LIMIT_FILES[controller]
                    limits.append(int(file.read_text()))
    return limits


def check_fit_here(stages: Sequence[Stage], elsewhere: int = 0) -> None:
    """Refuse stages that one thread of this process cannot run.

    ``elsewhere`` is the memory of another process that may run them instead.
    """
    worst = max(stages, key=lambda stage: stage.memory(1))
    left = int(USABLE * max(memory_left(), elsewhere))
    if worst.memory(1) > left:
        fixes = filter(None, [worst.advice, "run it with more memory"])
        raise InputError(
            f"the plan does not fit: '{worst.name}' needs {format_bytes(worst.memory(1))}, and "
            f"there is room for {format_bytes(left)}. To run it, {', or '.join(fixes)}"
        )
