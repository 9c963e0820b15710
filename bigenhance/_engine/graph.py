"""A program's operations as dask tasks, for one frame."""

import hashlib
import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from itertools import chain, count
from typing import Any

import dask.local
from dask.task_spec import DataNode, List, Task, TaskRef

from bigenhance._engine import tasks
from bigenhance._engine.journal import Attempt, Journal, recall
from bigenhance._engine.program import Pass, Program, Route, Solve, needs, pending_values
from bigenhance._engine.samples import Encoder
from bigenhance._formats.scratch import Scratch
from bigenhance._numerics.windows import Window
from bigenhance.steps._shared.recipe import Later

Key = Any  # of a task
MARK = "0b16e000"  # starts the token in every key of ours


@dataclass
class Graph:
    """Tasks with readable keys: ``(name-token, frame, index)``.

    With a ``journal``, marked tasks leave their results under ``scope`` in it, and those that it
    already has are read back instead of being run.
    """

    token: str
    frame: int = 0
    journal: Journal | None = None
    scope: str = ""
    retry: bool = True
    solves: int | None = None  # the most tasks to split a solve into
    brief: bool = False  # so quick that only the last task leaves a mark
    tasks: dict[Key, Any] = field(default_factory=dict)
    counted: dict[Key, str] = field(default_factory=dict)  # tasks that progress counts, by stage
    recalled: Counter[str] = field(default_factory=Counter)  # tasks not added, by stage
    parts: dict[Key, int] = field(default_factory=dict)  # planned tasks that one task stands for
    last: Key = ()
    _groups: int = 0

    def group(
        self,
        name: str,
        label: str | None = None,
        *,
        marked: bool = False,
        few_readers: bool = False,
        first: int = 0,
    ) -> Callable[..., Any]:
        """A function that adds tasks under one name. Progress counts them under ``label``.

        With ``few_readers``, a result in the journal is loaded by each task that takes it.
        Tasks are numbered from ``first``.
        """
        self._groups += 1
        number, indices = self._groups, count(first)

        def add(function: Callable[..., Any], *arguments: Any) -> Any:
            index = next(indices)
            mark = f"{self.scope}/{number}/{index}" if marked and not self.brief else None
            return self._add(
                self._key(name, number, index), label, mark, few_readers, function, arguments
            )

        return add

    def conclude(
        self, name: str, label: str | None, function: Callable[..., Any], *arguments: Any
    ) -> None:
        """Add the last task. Its mark lies outside the scope, whose files can then be deleted."""
        self._add(self._key(name, 0, 0), label, f"results/{self.scope}", False, function, arguments)

    def reduce(
        self,
        name: str,
        merge: Callable[[list[Any]], Any],
        parts: Sequence[Any],
        fan_in: int = 16,
        marked: bool = True,
    ) -> TaskRef:
        # Float addition is not associative: a fixed tree keeps the bits the same on any cluster.
        add = self.group(name)
        while len(parts) > fan_in:
            groups = (parts[i : i + fan_in] for i in range(0, len(parts), fan_in))
            parts = [add(tasks.merge_present, merge, List(*group)) for group in groups]
        return self.group(name, marked=marked)(tasks.merge_present, merge, List(*parts))

    def after(self, name: str, value: Any, parts: Sequence[Any]) -> TaskRef:
        """Add a task that returns ``value`` once all ``parts`` are done."""
        return self.group(name)(_first, value, List(*parts))

    def compute(self, threads: int = 1, ran: Callable[..., None] | None = None) -> Any:
        """The last task's result, in this process. ``ran`` is given each task's key as it ends."""
        given = self.tasks, self.last
        callbacks = [(None, None, None, ran, None)]
        if threads == 1:
            return dask.local.get_sync(*given, callbacks=callbacks)
        # Tasks last milliseconds, so a few are queued ahead: a thread that had to ask dask for its
        # next one would spend a tenth of its time waiting.
        with ThreadPoolExecutor(threads) as pool:
            return dask.local.get_async(pool.submit, 4 * threads, *given, callbacks=callbacks)

    def is_recalled(self, task: TaskRef) -> bool:
        return self.tasks[task.key].func is recall

    def _key(self, name: str, number: int, index: int) -> Key:
        # The dashboard drops words after a hyphen that look to it like part of a token.
        word = re.sub(r"\W", "_", name)
        unique = hashlib.sha256(f"{self.token} {number}".encode()).hexdigest()[:24]
        return f"{word}-{MARK}{unique}", self.frame, index

    def _add(
        self,
        key: Key,
        label: str | None,
        mark: str | None,
        inline: bool,
        function: Callable[..., Any],
        arguments: tuple[Any, ...],
    ) -> Any:
        place = self.journal.mark(mark) if self.journal and mark else None
        if self.journal and mark in self.journal.done:
            self.recalled.update([label] if label else [])
            if inline:
                return Task(None, recall, place)
            self.tasks[key] = Task(key, recall, place)
        else:
            self.tasks[key] = Task(
                key, Attempt(function, place) if self.retry else function, *arguments
            )
            if label:
                self.counted[key] = label
        self.last = key
        return TaskRef(key)


class Builder:
    """Adds a program's tasks to a graph.

    ``access(window, before)`` gives the argument from which a task reads a window of the input;
    ``before`` are the tasks that it waits for anyway.

    ``steadied`` holds the statistics already smoothed over frames, as values or tasks. Building
    stops at the first that is missing. ``unsteady`` has this frame's values before smoothing.
    """

    def __init__(
        self,
        program: Program,
        graph: Graph,
        access: Callable[[Window, tuple[Key, ...]], Any],
        scratch: Callable[[int], Scratch] | None = None,
        steadied: Sequence[Any] = (),
    ) -> None:
        self.program, self.graph = program, graph
        self._access, self._scratch = access, scratch
        self._results: dict[Later, TaskRef] = {}
        self._stores: dict[Pass, TaskRef] = {}
        # Mark only the solves whose results tile tasks or the record take: resuming needs no more.
        ends = [step.given for step in program.result.maps], [[*n.values()] for n in program.notes]
        passes = [needs(op) for op in program.operations if isinstance(op, Pass)]
        self._worth_keeping = set(pending_values([ends, passes, program.span, program.peak]))
        # Progress counts only the build that reaches the output.
        writes = len(steadied) == len(program.steadied) and program.result != Route(None, ())
        labels = stage_labels(program) if writes else {}
        known = dict(zip(program.steadied, steadied, strict=False))
        self.unsteady: list[Any] = []
        for op in program.operations:
            label = labels.get(op)
            if isinstance(op, Pass):
                self._results[op] = self._pass(op, label)
            elif not op.quantiles:
                self._results[op] = self._solve(op, label)
            else:
                self.unsteady.append(self.argument(op.given[0]))
                if op not in known:
                    break
                self._results[op] = self._solve(replace(op, given=(known[op],)), label)

    def argument(self, value: Any) -> Any:
        """``value`` as a task's argument, with each ``Later`` in it replaced by its result."""
        if isinstance(value, Later):
            return self._results[value]
        if isinstance(value, TaskRef):
            return value
        return List(*map(self.argument, value)) if pending_values(value) else DataNode(None, value)

    def renders(
        self, encoder: Encoder, windows: Iterable[Window] | None = None
    ) -> list[tuple[Any, ...]]:
        """For each window, by default the tiles: a ``Render`` and its arguments."""
        route = self.program.result
        rounds = bool(route.maps) and route.maps[-1].rounds and encoder.plain_codes
        render = tasks.Render(self._chain(route), encoder, rounds)
        given, span = self._given(route), self.argument(self.program.span)
        source = route.stored_by is not None and encoder.needs_stored
        return [
            (
                render,
                window,
                self._reader(route, window, ()),
                self._access(window, ()) if source else None,
                given,
                span,
            )
            for window in (self.program.windows() if windows is None else windows)
        ]

    def _pass(self, op: Pass, label: str | None) -> TaskRef:
        store = None
        if op.stores and self._scratch:
            store = self._scratch(self.program.operations.index(op))
        route = op.route
        gather = tasks.Gather(self._chain(route), op.summarise, op.merge, op.halo, store, op.survey)
        rest = self._given(route), self.argument(op.given), self.argument(op.where)
        add, parts = self.graph.group(op.name, label, marked=True, few_readers=True), []
        for window in self.program.windows():
            outer = window.grown(op.halo, self.program.shape)
            parts.append(
                add(gather, window, self._reader(route, outer, (op.given, op.where)), *rest)
            )
        merged = self.graph.reduce(f"{op.name}-merge", op.merge, parts)
        if store:
            # A merge loaded from its mark depends on no tile, so wait for any being stored again.
            again = [part for part in parts if isinstance(part, TaskRef)]
            waits = again if self.graph.is_recalled(merged) else [merged]
            self._stores[op] = self.graph.after(f"{op.name}-stored", store, waits)
        return merged

    def _solve(self, op: Solve, label: str | None) -> TaskRef:
        marked = op in self._worth_keeping
        add = self.graph.group(op.name, label, marked=marked and op.count is None)
        given = [self.argument(value) for value in op.given]
        if op.count is None:
            return add(op.function, *given)
        each = -(-op.count // (self.graph.solves or op.count))
        parts = [
            add(op.function, range(op.count)[i : i + each], *given)
            for i in range(0, op.count, each)
        ]
        for i, part in enumerate(parts):
            self.graph.parts[part.key] = min(each, op.count - i * each)
        return self.graph.group(f"{op.name}-collect", marked=marked)(joined, List(*parts))

    def _chain(self, route: Route) -> tasks.Chain:
        transforms = tuple(step.transform for step in route.maps)
        halos = tuple(step.halo for step in route.maps)
        return tasks.Chain(self.program.shape, self.graph.frame, transforms, halos)

    def _given(self, route: Route) -> Any:
        return self.argument([step.given for step in route.maps])

    def _reader(self, route: Route, window: Window, given: Any) -> Any:
        if route.stored_by:
            return self._stores[route.stored_by]
        waits = pending_values([given, [step.given for step in route.maps]])
        before = tuple(self._results[later].key for later in waits)
        return self._access(window.grown(route.halo, self.program.shape), before)


def stage_labels(program: Program) -> dict[Pass | Solve, str]:
    """A distinct name for each pass, and one for each run of solves between two passes."""
    labels: dict[Pass | Solve, str] = {}
    previous: Pass | Solve | None = None
    for op in program.operations:
        if isinstance(op, Solve) and isinstance(previous, Solve):
            labels[op] = labels[previous]
        else:
            name = op.name if isinstance(op, Pass) else f"{op.name.split('-')[0]}-solve"
            repeats = sum(label.split(" ")[0] == name for label in set(labels.values()))
            labels[op] = f"{name} {repeats + 1}" if repeats else name
        previous = op
    return labels


def _first(value: Any, _: Any) -> Any:
    return value


def joined(parts: list[list[Any]]) -> list[Any]:
    return list(chain.from_iterable(parts))
