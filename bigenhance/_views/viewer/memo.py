"""Solving that can be watched and cancelled, and that repeats nothing which it remembers.

An operation pickles with all the operations that it depends on. So the digest of that pickle is
the same in two pipelines whose steps are the same up to there.
"""

import hashlib
import threading
from collections.abc import Callable, Iterable, Iterator, MutableMapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from math import prod
from typing import Any, TypeVar

import cloudpickle
from dask.sizeof import sizeof
from zict import LRU

from bigenhance._engine import frames
from bigenhance._engine.graph import Graph
from bigenhance._engine.planning.plan import Plan
from bigenhance._engine.planning.program import Exchange, Pass, Program, Shared
from bigenhance._engine.runner import Runner
from bigenhance._engine.sweeps import Inputs, Pool, SharedValue, Work
from bigenhance._formats.base import Samples
from bigenhance._numerics.windows import Window
from bigenhance._views.viewer.images import LocalReader
from bigenhance.steps._shared.recipe import Later

_UNIT = 2**20  # of progress, for one frame
_STAGES = {
    "input-borders": "Finding the picture",
    "input-gaps": "Looking for missing samples",
    "input-cuts": "Finding the cuts",
    "pool": "Measuring frames",
    "steady": "Measuring the shot",
}
_Value = TypeVar("_Value")

Memo = MutableMapping[bytes, Any]


def new_memo(size: int) -> Memo:
    return LRU(size, {}, weight=lambda _, value: _bytes_of(value))


def _bytes_of(value: Any) -> int:
    if isinstance(value, list | tuple):
        return sum(map(_bytes_of, value), sizeof([]))
    return _bytes_of([*vars(value).values()]) if hasattr(value, "__dict__") else sizeof(value)


def digest(*values: Any) -> bytes:
    return hashlib.sha256(cloudpickle.dumps(values)).digest()


def remembered(memo: Memo, key: bytes, find: Callable[[], _Value]) -> _Value:
    try:
        return memo[key]
    except KeyError:
        value = memo[key] = find()
        return value


class Cancelled(Exception):
    """A newer change has made this work useless."""


@dataclass
class Progress:
    """What a solve is doing. As a runner's counter, it stops the runner once it is cancelled."""

    cancelled: threading.Event = field(default_factory=threading.Event)
    give_way: Callable[[int], None] = lambda pixels: None  # until the page has its pictures
    stage: str = "Starting"
    done: int = 0
    total: int = 1

    @property
    def share(self) -> float:
        return min(self.done / self.total, 1)

    def begin(self, stage: str, frames: int) -> None:
        self.stage, self.done, self.total = stage, 0, max(frames, 1) * _UNIT

    def advance(self, stage: str, count: int = 1) -> None:
        self.done += count
        self.check()

    def skip(self, stage: str, count: int) -> None:
        self.done += count

    def start_again(self) -> None:
        self.done = 0

    def check(self) -> None:
        if self.cancelled.is_set():
            raise Cancelled


class Watched:
    """A runner that tells ``progress`` of every task."""

    def __init__(self, run: Any, progress: Progress) -> None:
        self._run: Runner = replace(run, counter=progress)
        self.solves, self.threads, self.in_process = run.solves, run.threads, run.in_process

    def __call__(self, graphs: Iterable[Graph]) -> Iterator[tuple[Graph, Any]]:
        return self._run(map(_counted, graphs))


def _counted(graph: Graph) -> Graph:
    """The graph, with the frames that it serves shared out among all its tasks."""
    each = graph.parts.get(graph.last, 1) * _UNIT // len(graph.tasks)
    graph.counted, graph.parts = dict.fromkeys(graph.tasks, ""), dict.fromkeys(graph.tasks, each)
    return graph


@dataclass(frozen=True)
class Yielding(LocalReader):
    """Before each read, a solve lets the page's pictures go first, and stops if it is cancelled."""

    progress: Progress

    def read(self, frame: int, window: Window) -> Samples:
        self.progress.give_way(prod(window.shape))
        self.progress.check()
        return self.reader.read(frame, window)


@dataclass(frozen=True)
class _Swept:
    """A sweep's results, which are found only if they are read."""

    keys: Sequence[bytes]
    results: Iterator[Any]

    def __iter__(self) -> "_Swept":
        return self

    def __next__(self) -> Any:
        return next(self.results)


@dataclass(kw_only=True)
class Remembering(Work):
    """Work that takes each frame's part in surveys and shared values from a memo, if it can."""

    memo: Memo
    progress: Progress
    source: str  # identifies the input, as it is decoded

    def sweep(
        self,
        plan: Plan,
        label: str,
        build: frames.Build,
        which: Sequence[int],
        inputs: Inputs | None = None,
        name: str | None = None,
        by_tile: bool = False,
    ) -> Iterator[Any]:
        names = build.args[0] if isinstance(build, partial) else ()
        operations = inputs(which[0])[0].operations if inputs else ()
        own = [op.own for op in operations if isinstance(op, Shared) and op.name in names]
        start = self._key_of(plan, build, own)
        keys = [start + _taken(inputs, [frame]) for frame in which]

        def results() -> Iterator[Any]:
            known = {key: self.memo[key] for key in keys if key in self.memo}
            missing = [frame for frame, key in zip(which, keys, strict=True) if key not in known]
            self.progress.begin(_STAGES[label.partition(" ")[0]], len(missing))
            found = self._afresh().sweep(plan, label, build, missing, inputs, name, by_tile)
            for key in keys:
                if key not in known:
                    known[key] = self.memo[key] = next(found)
                yield known.pop(key)

        return _Swept(keys, results())

    def along(
        self, name: str, follow: Callable[..., Any], own: Iterable[Any], count: int
    ) -> Iterator[tuple[bool | None, list[SharedValue]]]:
        assert isinstance(own, _Swept)
        found = super().along
        key = digest(follow, b"".join(own.keys))
        return iter(remembered(self.memo, key, lambda: list(found(name, follow, own, count))))

    def pooled(
        self,
        plan: Plan,
        label: str,
        name: str,
        exchange: Exchange,
        inputs: Inputs,
        pools: Sequence[Pool],
    ) -> list[tuple[Pool, Sequence[SharedValue]]]:
        def find(pool: Pool) -> Sequence[SharedValue]:
            self.progress.begin(_STAGES["pool"], len(pool.frames) * (1 + plan.whole_frames))
            return self._afresh().pooled(plan, label, name, exchange, inputs, [pool])[0][1]

        start = self._key_of(plan, exchange)
        return [
            (pool, remembered(self.memo, start + _taken(inputs, pool.sampled), partial(find, pool)))
            for pool in pools
        ]

    def solved_frame(self, plan: Plan, frame: int, inputs: Inputs) -> tuple[Program, Any]:
        """A frame's program with the results that its output takes, and its ``SolvedFrame``."""
        program, known = inputs(frame)
        start, solved = self._key_of(plan, frame), dict[Later, Any]()
        keys = {}
        for op in program.reach(program.ends):
            taken = [
                known[own.name].token for own in program.reach([op]) if isinstance(own, Shared)
            ]
            keys[op] = start + digest(op, " ".join(taken))
            if keys[op] in self.memo:
                solved[op] = self.memo[keys[op]]
        program = replace(program, solved=solved)

        def sweep(build: frames.Build) -> Any:
            now = replace(program, solved=dict(solved))
            [result] = self._afresh().sweep(plan, "solve", build, [frame], lambda _: (now, known))
            return result

        # A graph for each pass, so that a cancelled solve keeps the passes that it finished.
        stages: list[list[Any]] = [[]]
        for op in program.reach(program.ends):
            if op not in solved and not isinstance(op, Shared):
                is_long = isinstance(op, Pass) and not plan.whole_frames and plan.tiles > 1
                stages += [[]] * bool(is_long and stages[-1])
                stages[-1].append(op)
        for number, stage in enumerate(filter(None, stages), 1):
            which = f", pass {number} of {len(stages)}" if len(stages) > 1 else ""
            self.progress.begin(f"Measuring the image{which}", 1)
            places = [program.operations.index(op) for op in stage]
            for op, value in zip(stage, sweep(partial(frames.results, places)), strict=True):
                solved[op] = self.memo[keys[op]] = value
        return program, sweep(frames.solution)

    def _afresh(self) -> Work:
        """Work with a new token: a scheduler would take tasks with the same keys for the same."""
        return Work(self.run, self.pinned)

    def _key_of(self, plan: Plan, *what: Any) -> bytes:
        setting = plan.region, plan.graded, plan.request.tile, plan.request.managed
        return digest(self.source, str(setting), *what)


def _taken(inputs: Inputs | None, which: Sequence[int]) -> bytes:
    """Identifies these frames and the shared values that they take."""
    tokens = [[own.token for own in inputs(n)[1].values()] if inputs else [] for n in which]
    return hashlib.sha256(f"{list(which)} {tokens}".encode()).digest()
