"""How many workers to start, and whether a plan fits in them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from dask.utils import format_bytes

from bigenhance._engine.planning.memory import USABLE, memory_limit
from bigenhance._engine.planning.plan import Plan
from bigenhance._engine.planning.program import in_runs
from bigenhance._engine.planning.stages import Stage
from bigenhance._errors import InputError

IDLE_MEMORY = 300 * 2**20  # a worker with its libraries and compiled kernels loaded
_THREADS = 4  # in one process; with more, they start to queue for Python's lock
_REMOTE_THREADS = 6  # for each core, if tasks spend most of their time waiting for requests
# Fitted, to within 5%, to the command's peak RSS in five runs of ace on Linux, with two workers
# and tiles of 16 pixels. tests/engine/test_limits.py lists them.
_DRIVER_BASE, _DRIVER_TASK, _DRIVER_FRAME = 165 * 2**20, 13_000, 3_100
_DRIVER_TILE = 300  # counted, not fitted: a tile's digest as a string, and in the record's text


@dataclass(frozen=True)
class Workers:
    count: int
    threads: int  # each
    memory: int | None  # bytes each, where there is a limit
    in_process: bool = False


def memory_needed(stages: Sequence[Stage], threads: int) -> int:
    """The least memory limit under which one worker runs every stage."""
    return int((IDLE_MEMORY + max(stage.memory(threads) for stage in stages)) / USABLE)


def driver_memory(plan: Plan) -> int:
    """Bytes that the command's own process needs, with the scheduler in it and no worker."""
    # The scheduler holds the graphs of two frames at a time. Small frames add next to none.
    stages = () if plan.whole_frames else plan.frame_stages(plan.program)
    tasks = sum(len(in_runs(range(stage.tasks))) for stage in stages)
    frame = _DRIVER_FRAME + _DRIVER_TILE * plan.tiles
    return _DRIVER_BASE + _DRIVER_TASK * tasks * min(plan.frames, 2) + frame * plan.frames


def size_local(
    stages: Sequence[Stage],
    count: int | None,
    threads: int | None,
    memory: int | None,
    *,
    processes: bool = False,
) -> Workers:
    """Size local workers. Unset keys follow the CPUs and memory that this process may use."""
    from dask.system import CPU_COUNT

    total = memory_limit()
    # Kernels and codecs release the GIL, so a small machine needs no second process. That saves
    # seconds of start-up, but only a separate process can be held to a memory limit.
    in_process = (
        not processes
        and count is None
        and memory is None
        and (threads or CPU_COUNT) <= _THREADS >= CPU_COUNT
    )
    most = count or max(1, CPU_COUNT // threads if threads else -(-CPU_COUNT // _THREADS))
    if count is None and memory is not None:
        most = max(1, min(most, total // memory))
    choices = [
        Workers(n, each, memory or total // n, in_process and n == 1)
        for n in range(most, (count or 1) - 1, -1)
        for each in ([threads] if threads else range(max(1, CPU_COUNT // most), 0, -1))
    ]
    fitting = [choice for choice in choices if _fits(stages, choice)]
    return max(fitting, key=lambda choice: choice.count * choice.threads, default=choices[-1])


def overlapping(stages: Sequence[Stage], workers: Workers) -> Workers:
    """Local workers with more threads than cores, so that some compute while others wait.

    The threads must fit in half the memory: a batch's images are not known when its workers start.
    """
    half = workers.memory and workers.memory // 2
    counts = (workers.threads * times for times in range(_REMOTE_THREADS, 1, -1))
    fitting = (n for n in counts if _fits(stages, replace(workers, threads=n, memory=half)))
    return replace(workers, threads=next(fitting, workers.threads))


def size_jobs(
    stages: Sequence[Stage], count: int, threads: int | None, memory: int | None
) -> Workers:
    """Size a queue's workers. Unset keys follow the plan, since the nodes are unknown here."""
    threads = threads or _THREADS
    gibibytes = max(threads, -(-memory_needed(stages, threads) // 2**30))
    return Workers(count, threads, memory or gibibytes * 2**30)


def check_fit(stages: Sequence[Stage], workers: Workers) -> None:
    if _fits(stages, workers):
        return
    worst = max(stages, key=lambda stage: stage.memory(workers.threads))
    needed = format_bytes(memory_needed(stages, workers.threads))
    fixes = [f"raise cluster.memory_per_worker to {needed}"]
    if workers.threads > 1 and _fits(stages, replace(workers, threads=1)):
        fixes.append("lower cluster.threads_per_worker")
    if worst.advice and _fits([Stage("", 1, 0)], workers):
        fixes.insert(0, worst.advice)
    raise InputError(
        f"the plan does not fit: '{worst.name}' needs {needed} a worker, and each has "
        f"{format_bytes(workers.memory or 0)}. To run it, {', or '.join(fixes)}"
    )


def _fits(stages: Sequence[Stage], workers: Workers) -> bool:
    return workers.memory is None or memory_needed(stages, workers.threads) <= workers.memory
