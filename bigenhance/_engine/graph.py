"""A program's stages as dask tasks, for one frame."""

import hashlib
import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, count
from typing import Any

from dask.task_spec import DataNode, List, Task, TaskRef

from bigenhance._engine import tasks
from bigenhance._engine.journal import Attempt, Journal, recall
from bigenhance._engine.program import Pass, Program, Route, Solve, laters, needs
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
    solves: int | None = None  # the most tasks that it is worth cutting a solve into
    brief: bool = False  # too quick to keep track of: only its conclusion is marked
    tasks: dict[Key, Any] = field(default_factory=dict)
    counted: dict[Key, str] = field(default_factory=dict)  # tasks that progress counts, by stage
    recalled: Counter[str] = field(default_factory=Counter)  # tasks not added, by stage
    last: Key = ()
    _stages: int = 0

    def stage(
        self,
        name: str,
        label: str | None = None,
        *,
        marked: bool = False,
        few_readers: bool = False,
    ) -> Callable[..., Any]:
        """A function that adds tasks under one name. Progress counts them under ``label``.

        A result with ``few_readers`` is read back by its reader, and needs no task of its own.
        """
        self._stages += 1
        number, indices = self._stages, count()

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
        """The last task. Its mark lies outside the scope, whose files can then be deleted."""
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
        add = self.stage(name)
        while len(parts) > fan_in:
            groups = (parts[i : i + fan_in] for i in range(0, len(parts), fan_in))
            parts = [add(tasks.merge_present, merge, List(*group)) for group in groups]
        return self.stage(name, marked=marked)(tasks.merge_present, merge, List(*parts))

    def after(self, name: str, value: Any, parts: Sequence[Any]) -> TaskRef:
        """``value``, once all ``parts`` are done."""
        return self.stage(name)(_first, value, List(*parts))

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

    ``steadied`` holds the values of the program's first steadied statistics. At the first one
    beyond those the builder stops, and ``unsteady`` is that statistic as this frame alone has it.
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
        # A resumed run needs only the results that tiles and the record take.
        ends = [step.given for step in program.result.maps], [[*n.values()] for n in program.notes]
        passes = [needs(stage) for stage in program.stages if isinstance(stage, Pass)]
        self._worth_keeping = set(laters([ends, passes, program.span, program.peak]))
        # Progress counts only the build that reaches the output.
        labels = stage_labels(program) if len(steadied) == len(program.steadied) else {}
        known = dict(zip(program.steadied, steadied, strict=False))
        self.unsteady = None
        for stage in program.stages:
            label = labels.get(stage)
            if isinstance(stage, Pass):
                self._results[stage] = self._pass(stage, label)
            elif stage in known:
                self._results[stage] = self._solve(replace(stage, given=(known[stage],)), label)
            elif stage.shares:
                self.unsteady = self.argument(stage.given[0])
                break
            else:
                self._results[stage] = self._solve(stage, label)

    def argument(self, value: Any) -> Any:
        """``value`` as a task's argument, with each ``Later`` in it replaced by its result."""
        if isinstance(value, Later):
            return self._results[value]
        return List(*map(self.argument, value)) if laters(value) else DataNode(None, value)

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

    def _pass(self, stage: Pass, label: str | None) -> TaskRef:
        store = None
        if stage.stores and self._scratch:
            store = self._scratch(self.program.stages.index(stage))
        route = stage.route
        gather = tasks.Gather(
            self._chain(route), stage.summarise, stage.merge, stage.halo, store, stage.survey
        )
        rest = self._given(route), self.argument(stage.given), self.argument(stage.where)
        add, parts = self.graph.stage(stage.name, label, marked=True, few_readers=True), []
        for window in self.program.windows():
            outer = window.grown(stage.halo, self.program.shape)
            parts.append(
                add(gather, window, self._reader(route, outer, (stage.given, stage.where)), *rest)
            )
        merged = self.graph.reduce(f"{stage.name}-merge", stage.merge, parts)
        if store:
            # A merge that is read back waits for no tile, not even one that must be stored again.
            again = [part for part in parts if isinstance(part, TaskRef)]
            waits = again if self.graph.is_recalled(merged) else [merged]
            self._stores[stage] = self.graph.after(f"{stage.name}-stored", store, waits)
        return merged

    def _solve(self, stage: Solve, label: str | None) -> TaskRef:
        marked = stage in self._worth_keeping
        add = self.graph.stage(stage.name, label, marked=marked and stage.count is None)
        given = [self.argument(value) for value in stage.given]
        if stage.count is None:
            return add(stage.function, *given)
        each = -(-stage.count // (self.graph.solves or stage.count))
        parts = [
            add(stage.function, range(stage.count)[i : i + each], *given)
            for i in range(0, stage.count, each)
        ]
        return self.graph.stage(f"{stage.name}-collect", marked=marked)(joined, List(*parts))

    def _chain(self, route: Route) -> tasks.Chain:
        transforms = tuple(step.transform for step in route.maps)
        halos = tuple(step.halo for step in route.maps)
        return tasks.Chain(self.program.shape, self.graph.frame, transforms, halos)

    def _given(self, route: Route) -> Any:
        return self.argument([step.given for step in route.maps])

    def _reader(self, route: Route, window: Window, given: Any) -> Any:
        if route.stored_by:
            return self._stores[route.stored_by]
        waits = laters([given, [step.given for step in route.maps]])
        before = tuple(self._results[later].key for later in waits)
        return self._access(window.grown(route.halo, self.program.shape), before)


def stage_labels(program: Program) -> dict[Pass | Solve, str]:
    """A distinct name for each pass, and one for each run of solves between two passes."""
    labels: dict[Pass | Solve, str] = {}
    previous: Pass | Solve | None = None
    for stage in program.stages:
        if isinstance(stage, Solve) and isinstance(previous, Solve):
            labels[stage] = labels[previous]
        else:
            name = stage.name if isinstance(stage, Pass) else f"{stage.name.split('-')[0]}-solve"
            repeats = sum(label.split(" ")[0] == name for label in set(labels.values()))
            labels[stage] = f"{name} {repeats + 1}" if repeats else name
        previous = stage
    return labels


def _first(value: Any, _: Any) -> Any:
    return value


def joined(parts: list[list[Any]]) -> list[Any]:
    return list(chain.from_iterable(parts))
